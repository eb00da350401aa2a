"""Direct simulation by stepping in time, with samples side by side in the vector lanes.

For a few states this beats convolution, whose matrix products are then mostly overhead.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .driven import Recurrence
from .response import Extremes

#: Steps between looks at the responses. Looking at every step would split the inner loop into
#: several kernels.
_BURST = 16
#: Multiplications in a step. They are written out one by one, so past this convolution wins.
_MOST_PRODUCTS = 100


def suits(states: int, loads: int, responses: int) -> bool:
    """Whether a system is small enough for stepping to be the faster way."""
    return states * (states + loads + responses) <= _MOST_PRODUCTS


def stepped_extremes(recurrence: Recurrence, noise: Float[Array, "loads steps"]) -> Extremes:
    """The extremes of the responses to one noise, in the noise's precision."""
    dtype = noise.dtype
    load = noise if recurrence.envelope is None else noise * recurrence.envelope.astype(dtype)
    return _extremes(
        recurrence.change.astype(dtype),
        recurrence.b.astype(dtype),
        recurrence.c.astype(dtype),
        load,
    )


class _Progress(NamedTuple):
    state: Float[Array, "states lanes"]
    high: Float[Array, "responses lanes"]
    low: Float[Array, "responses lanes"]


def _times(
    matrix: Float[Array, "m n lanes"], vectors: Float[Array, "*steps n lanes"]
) -> Float[Array, "*steps m lanes"]:
    terms = (matrix[:, j] * vectors[..., None, j, :] for j in range(matrix.shape[1]))
    return functools.reduce(jnp.add, terms)


def _in_lanes(*batches: Array) -> Extremes:
    """`_extremes` of a batch. The samples are on the first axis outside, and the last inside."""
    change, b, c, load = (jnp.moveaxis(batch, 0, -1) for batch in batches)

    def step(state: Array, force: Array) -> tuple[Array, Array]:
        state = state + _times(change, state) + _times(b, force)
        return state, state

    def burst(so_far: _Progress, forces: Array) -> tuple[_Progress, None]:
        state, states = jax.lax.scan(step, so_far.state, forces)
        h = _times(c, states)
        h = jnp.where(jnp.isnan(h), 0, h)
        high = jnp.maximum(so_far.high, h.max(0))
        low = jnp.minimum(so_far.low, h.min(0))
        return _Progress(state, high, low), None

    # Padding goes in front, where a structure at rest stays at rest.
    padding = -load.shape[1] % _BURST
    load = jnp.pad(load.swapaxes(0, 1), ((padding, 0), (0, 0), (0, 0)))
    at_rest = _Progress(jnp.zeros_like(b[:, 0]), jnp.zeros_like(c[:, 0]), jnp.zeros_like(c[:, 0]))
    end, _ = jax.lax.scan(burst, at_rest, load.reshape(-1, _BURST, *load.shape[1:]))
    return Extremes(end.high.T, end.low.T, jnp.isfinite(_times(c, end.state)).T)


@jax.custom_batching.custom_vmap
def _extremes(
    change: Float[Array, "states states"],
    b: Float[Array, "states loads"],
    c: Float[Array, "responses states"],
    load: Float[Array, "loads steps"],
) -> Extremes:
    batch_of_one = _in_lanes(change[None], b[None], c[None], load[None])
    return jax.tree.map(lambda values: values[0], batch_of_one)


@_extremes.def_vmap
def _batched_extremes(size: int, batched: list[bool], *arrays: Array) -> tuple[Extremes, Extremes]:
    """`vmap` itself would put the samples on the first axis, across the lanes."""
    batches = [
        array if is_batched else jnp.broadcast_to(array, (size, *array.shape))
        for array, is_batched in zip(arrays, batched)
    ]
    extremes = _in_lanes(*batches)
    return extremes, jax.tree.map(lambda _: True, extremes)
