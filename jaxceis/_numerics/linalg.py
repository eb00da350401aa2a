"""Matrix exponentials, powers and convolutions, from products and FFTs alone."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from jaxtyping import Array, Float, Int

#: They reach a norm of 1e12, far past the stiffest mode of a model times its step.
_MOST_SQUARINGS = 40
#: Up to this many states, a product is quicker written out than called.
_TINY_ORDER = 4
#: Below this many multiplications in a product, needless ones cost less than compiling more.
_SMALL_PRODUCT = 4000
#: Power iterations that balance a norm, and the share of the last scale that keeps each positive.
_BALANCING_STEPS = 2
_BALANCING_FLOOR = 0.01


class _Taylor(NamedTuple):
    degree: int  #: a multiple of four, since terms are summed four at a time
    radius: float  #: the norm up to which the remainder is about a rounding error


_TAYLOR_FLOAT32 = _Taylor(degree=8, radius=0.7)
_TAYLOR_FLOAT64 = _Taylor(degree=12, radius=0.4)


def matmul(a: Float[Array, "... n"], b: Float[Array, "... n m"]) -> Float[Array, "... m"]:
    """a @ b in full precision: recent GPUs would otherwise round float32 factors to TF32."""
    return jnp.matmul(a, b, precision="highest")


def times_square(rows: Float[Array, "... n"], matrix: Float[Array, "n n"]) -> Float[Array, "... n"]:
    """`matmul` inside a loop, where a tiny product is quicker written out than called."""
    if len(matrix) > _TINY_ORDER:
        return matmul(rows, matrix)
    return functools.reduce(jnp.add, (rows[..., i, None] * matrix[i] for i in range(len(matrix))))


def _balanced_norm(a: Float[Array, "n n"]) -> Float[Array, ""]:
    """A norm of `a` after its states are rescaled, so that their units do not inflate it.

    Products round alike under any such scaling, so the matrix itself can stay as it is.
    """
    size = jnp.abs(jax.lax.stop_gradient(a))
    scale = jnp.ones(len(a), a.dtype)
    for _ in range(_BALANCING_STEPS):
        previous = scale / scale.max()
        scale = (size * (size * previous).sum(1)).sum(1) + _BALANCING_FLOOR * previous
    return jnp.sqrt((scale / previous).max())


@jax.custom_batching.custom_vmap
def _batch_maximum(count: Int[Array, ""]) -> Int[Array, ""]:
    """The largest value over any enclosing `vmap`, so that a `cond` on it stays a branch."""
    return count


@_batch_maximum.def_vmap
def _maximum_over_batch(
    size: int, batched: list[bool], count: Int[Array, " batch"]
) -> tuple[Array, bool]:
    return _batch_maximum(count.max()), False


def square(change: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """F^2 - I from F - I. Leaving the identity out keeps slow modes accurate in float32."""
    return 2 * change + times_square(change, change)


def expm1(a: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """exp(a) - I by a Taylor polynomial and repeated squaring."""
    degree, radius = _TAYLOR_FLOAT32 if a.dtype == jnp.float32 else _TAYLOR_FLOAT64
    norm = _balanced_norm(a)
    count = jnp.clip(jnp.nan_to_num(jnp.ceil(jnp.log2(norm / radius))), 0, _MOST_SQUARINGS)
    a = a * jnp.exp2(-count)
    powers = [a, matmul(a, a)]
    powers += [matmul(powers[1], power) for power in powers]

    def terms(first: int) -> Array:
        """a / first! + ... + a^4 / (first + 3)!, for Horner's rule in a^4."""
        return jnp.asarray(sum(p / math.factorial(first + i) for i, p in enumerate(powers)))

    change = terms(degree - 3)
    for first in range(degree - 7, 0, -4):
        change = terms(first) + matmul(powers[3], change)
    needed = _batch_maximum(count.astype(jnp.int32))

    def step(index: Array, change: Array) -> Array:
        return jax.lax.cond(
            index < needed, lambda c: jnp.where(index < count, square(c), c), lambda c: c, change
        )

    return jax.lax.fori_loop(0, _MOST_SQUARINGS, step, change)


def squares(change: Float[Array, "n n"], count: int) -> Float[Array, "count n n"]:
    """F, F^2, F^4, ... from F - I."""
    _, changes = jax.lax.scan(lambda c, _: (square(c), c), change, length=count)
    return changes + np.eye(len(change), dtype=change.dtype)


def orbit(
    rows: Float[Array, "rows n"], powers: Float[Array, "levels n n"]
) -> Float[Array, "2**levels rows n"]:
    """rows F^j for every j below 2^levels, by doubling; `powers` are F, F^2, F^4, ..."""

    def double(known: Array, power: Array) -> Array:
        return jnp.stack([known, times_square(known, power)], axis=1).reshape(-1, *rows.shape)

    if rows.size * rows.shape[1] > _SMALL_PRODUCT and rows.shape[1] > _TINY_ORDER:
        return functools.reduce(double, powers[::-1], rows[None])
    # A loop of fixed size does needless products, but compiles once.
    half = 2 ** (len(powers) - 1)
    start = jnp.broadcast_to(rows, (2 * half, *rows.shape))
    return jax.lax.scan(lambda out, p: (double(out[:half], p), None), start, powers[::-1])[0]


def convolve(
    a: Float[Array, "... n"], b: Float[Array, "... n"], sum_over: int | None = None
) -> Float[Array, "... n"]:
    """The causal convolution along the last axis, by FFT, optionally summed over another axis."""
    length = a.shape[-1]
    size = scipy.fft.next_fast_len(2 * length - 1, real=True)
    product = jnp.fft.rfft(a, size) * jnp.fft.rfft(b, size)
    return jnp.fft.irfft(product if sum_over is None else product.sum(sum_over), size)[..., :length]
