"""Compiling a function for given shapes: in the background, once, and within bounded memory."""

import collections
import functools
import threading
from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import jax
from jaxtyping import PyTree

from .._compat.compiler import compiler_options
from .._compat.lapack import unshared
from . import disk
from .packed import Packed, unpacked

#: A module-level function of pytrees. Whatever else it depends on must be among its arguments.
Step = Callable[..., PyTree]

#: The programs that each device keeps. A large one holds 10 MB and 130 memory mappings, and Linux
#: allows a process 65,530 of those. A run uses about ten.
MOST_PROGRAMS = 120
#: JAX's settings that a user may change between two runs, and that change a program.
_SETTINGS = ("jax_enable_x64", "jax_debug_nans", "jax_numpy_dtype_promotion")
#: XLA releases Python's lock while it compiles, so the programs of one run compile side by side.
_COMPILERS = ThreadPoolExecutor(8, thread_name_prefix="jaxceis-compile")

_engine_steps: set[Step] = set()
_lock = threading.Lock()
_kept: dict[jax.Device, collections.OrderedDict[Hashable, "Program"]] = {}


def engine(step: Step) -> Step:
    """Mark a step that is worth keeping on disk, as it does not change with the user's model."""
    _engine_steps.add(step)
    return step


class Program(NamedTuple):
    """A step for one device and one set of shapes. Its executable takes the arguments' leaves."""

    outputs: PyTree  #: their shapes, which are known before the executable is
    executable: Future


def program(step: Step, arguments: PyTree, device: jax.Device, owner: Hashable = None) -> Program:
    """Start compiling step(*arguments), unless that was done. Only the shapes of arrays count.

    A program with an `owner` serves no other.
    """
    leaves, structure = jax.tree.flatten(arguments)
    shapes = tuple((leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype)) for leaf in leaves)
    description = (step, structure, shapes)
    key = (description, owner, *(getattr(jax.config, name) for name in _SETTINGS))
    with _lock:
        kept = _kept.setdefault(device, collections.OrderedDict())
        found = kept.get(key)
    if found is None or _has_failed(found):
        path = disk.path_of(description, device) if step in _engine_steps else None
        found = _stored(path, device) or _compiling(step, structure, shapes, device, path)
    with _lock:
        kept[key] = found
        kept.move_to_end(key)
        while len(kept) > MOST_PROGRAMS:
            kept.popitem(last=False)
    return found


def compiled(step: Step) -> Step:
    """Like `equinox.filter_jit`, for calls from the host, but its programs count to the bound."""

    @functools.wraps(step)
    def call(*arguments: PyTree) -> PyTree:
        packed = tuple(map(Packed.of, arguments))
        device = jax.local_devices()[0]
        executable = program(step, packed, device).executable.result()
        return executable(*jax.tree.leaves(packed))

    return call


def is_compiling() -> bool:
    with _lock:
        return any(not one.executable.done() for kept in _kept.values() for one in kept.values())


def _has_failed(found: Program) -> bool:
    return found.executable.done() and found.executable.exception() is not None


def _stored(path: Path | None, device: jax.Device) -> Program | None:
    executable = None if path is None else disk.load(path, device)
    if executable is None:
        return None
    ready: Future = Future()
    ready.set_result(executable)
    return Program(executable.out_info, ready)


def _compiling(
    step: Step,
    structure: jax.tree_util.PyTreeDef,
    shapes: tuple[tuple[tuple[int, ...], jax.typing.DTypeLike], ...],
    device: jax.Device,
    path: Path | None,
) -> Program:
    """The step is traced here, in the caller's thread, so that its errors and settings apply."""

    def run(*leaves: jax.Array) -> PyTree:
        with jax.default_matmul_precision("highest"):
            return step(*unpacked(jax.tree.unflatten(structure, leaves)))

    on_device = jax.sharding.SingleDeviceSharding(device)
    leaves = [jax.ShapeDtypeStruct(*shape, sharding=on_device) for shape in shapes]
    lowered = jax.jit(unshared(run), out_shardings=on_device).lower(*leaves)
    options = compiler_options(device.platform) or None

    def compile_and_store() -> jax.stages.Compiled:
        executable = lowered.compile(options)
        # jaxlib finds LAPACK while it lowers a call to it, which a stored program never is.
        if path is not None and "lapack" not in lowered.as_text():
            disk.store(path, executable)
        return executable

    return Program(lowered.out_info, _COMPILERS.submit(compile_and_store))
