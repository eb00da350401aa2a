"""The one place where a kernel for one sample meets batches, compilation and devices."""

import functools
import math
import os
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from .._compat.compiler import compiler_options
from .._compat.lapack import unshared
from .._numerics.arrays import float_type
from .._problems import black_box

#: kernel(shared, *row) computes one sample. It must be a module-level function.
Kernel = Callable[..., PyTree]

_CPU_BYTES = 6 * 2**20  # larger batches fall out of the cache
_MOST_THREADS, _THREAD_BYTES = 16, 2**28  # the bytes are for all threads together


def batch_size(numbers: int, most: int, device: Any = None) -> int:
    """A power of two that suits the device, for samples that hold so many numbers each."""
    device, room = device or jax.local_devices()[0], _CPU_BYTES
    if device.platform != "cpu":
        room, most = (device.memory_stats() or {}).get("bytes_limit", 8 * 2**30) // 16, 64 * most
    return 2 ** int(math.log2(min(max(room / (4 * max(numbers, 1)), 1), most)))


def _threads(numbers: int) -> int:
    """How many batches of so many numbers a CPU runs at once. One alone leaves most cores idle."""
    if numbers < 2**16:  # done before a thread could start
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(min(cores or 1, _MOST_THREADS, _THREAD_BYTES // (4 * numbers)), 1)


class _Static:
    """The non-array part of a pytree, as a key for the compilation cache."""

    def __init__(self, tree: PyTree):
        self.structure: Any = jax.tree.structure(tree)
        leaves = jax.tree.leaves(tree)
        self.leaves = [None if eqx.is_array(leaf) else leaf for leaf in leaves]
        self.key = tuple(leaf if isinstance(leaf, Hashable) else id(leaf) for leaf in self.leaves)
        self.hash = hash((self.structure, self.key))

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: Any) -> bool:
        return self.key == other.key and self.structure == other.structure

    def rebuild(self, arrays: list[Any]) -> PyTree:
        given = iter(arrays)
        return self.structure.unflatten([next(given) if s is None else s for s in self.leaves])


@functools.cache
def compiled(kernel: Kernel, devices: tuple[Any, ...]) -> Any:
    def batch(static: _Static, arrays: list[Any], rows: tuple[Any, ...]) -> PyTree:
        @unshared
        def local(arrays: list[Any], rows: tuple[Any, ...]) -> PyTree:
            with jax.default_matmul_precision("highest"):
                return jax.vmap(functools.partial(kernel, static.rebuild(arrays)))(*rows)

        if len(devices) == 1:
            return local(arrays, rows)
        split = PartitionSpec("samples")
        spread = jax.shard_map(
            local,
            mesh=_mesh(devices),
            in_specs=(PartitionSpec(), split),
            out_specs=split,
            check_vma=False,
        )
        # Every host gets every result, so that all take the same decisions.
        return jax.lax.with_sharding_constraint(spread(arrays, rows), _sharding(devices))

    options = compiler_options(devices[0].platform) or None
    return jax.jit(batch, static_argnums=0, compiler_options=options)


def _mesh(devices: tuple[Any, ...]) -> Mesh:
    return Mesh(np.array(devices), ("samples",))


def _sharding(devices: tuple[Any, ...], *axes: str) -> NamedSharding:
    return NamedSharding(_mesh(devices), PartitionSpec(*axes))


class Batched:
    """A kernel over any number of rows, in batches of a fixed size spread over all devices.

    Each device runs the same program on `size` rows, however many devices there are. A lone CPU
    runs several batches at once, as far as the `numbers` that each row holds allow. A `local`
    kernel runs on one device, one batch at a time.
    """

    def __init__(
        self, kernel: Kernel, shared: PyTree, size: int, numbers: int = 0, *, local: bool = False
    ):
        self.devices = tuple(jax.local_devices()[:1] if local else jax.devices())
        self.function, self.static = compiled(kernel, self.devices), _Static(shared)
        self.arrays = [self._place(leaf) for leaf in jax.tree.leaves(shared) if eqx.is_array(leaf)]
        self.width = size * len(self.devices)
        lone = not local and [device.platform for device in self.devices] == ["cpu"]
        self.threads = _threads(size * numbers) if lone else 1
        self.capacity = self.width * self.threads  #: rows that keep the machine busy

    def _place(self, array: Any, *axes: str) -> Any:
        if array.dtype != float_type() and jax.dtypes.issubdtype(array.dtype, np.floating):
            array = np.asarray(array, float_type())
        if len(self.devices) == 1:
            return array
        array = np.asarray(array)
        return jax.make_array_from_callback(
            array.shape, _sharding(self.devices, *axes), array.__getitem__
        )

    def __call__(self, *rows: np.ndarray) -> PyTree:
        """Results in NumPy. The last batch is padded with NaN, which a `BlackBox` never sees."""
        count = len(rows[0])
        padded = [_pad(row, -count % self.width) for row in rows]
        x64 = float_type() == np.float64

        def run(start: int) -> PyTree:
            batch = tuple(self._place(row[start : start + self.width], "samples") for row in padded)
            result = self.function(self.static, self.arrays, batch)
            # Dispatch runs ahead of one device; collectives of overlapping calls can deadlock.
            return result if len(self.devices) == 1 else jax.block_until_ready(result)

        def in_thread(start: int) -> PyTree:
            with jax.enable_x64(x64):  # a thread does not inherit it
                return jax.block_until_ready(run(start))

        results, starts = [run(0)], range(self.width, count, self.width)  # the first compiles
        if self.threads > 1 and starts:
            with ThreadPoolExecutor(self.threads) as pool:
                results += pool.map(in_thread, starts)
        else:
            results += map(run, starts)
        out = jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)
        if black_box.raised:
            error = black_box.raised[0]
            black_box.raised.clear()
            raise error
        return out


def _pad(rows: np.ndarray, extra: int) -> np.ndarray:
    fill = np.nan if rows.dtype.kind == "f" else 0
    return np.concatenate([rows, np.full((extra, *rows.shape[1:]), fill, rows.dtype)])
