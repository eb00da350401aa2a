"""The linear map from standard normal noise to the responses of one structure.

Time is cut into blocks of L steps. With F = exp(A dt), the impulse response at lag L i + j is
(C F^j) (F^(L i) B), and both factors come from doubling. A response is a short convolution inside
each block, plus the free motion from the state that earlier blocks left. So everything is matrix
products of logarithmic depth, and strictly causal: a response that overflows late is still right
early, which an FFT's is not.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from .._numerics.linalg import convolve, matmul, orbit, squares, times_square
from .driven import Recurrence

#: L, a power of two. Longer blocks cost more in the convolution, and shorter ones in the states.
BLOCK = 64


class Extremes(NamedTuple):
    """The highest and lowest finite value of each response, and whether it stayed finite."""

    high: Float[Array, " responses"]
    low: Float[Array, " responses"]
    finite: Bool[Array, " responses"]


class Response(eqx.Module):
    """One structure under its load. Time runs over `length` steps, `steps` rounded up to blocks."""

    impulse: Float[Array, "responses loads length"]
    observed: Float[Array, "block responses states"]  #: C F^j
    driven: Float[Array, "block loads states"]  #: F^(j+1) B
    leaps: Float[Array, "levels states states"]  #: F^(L 2^i), transposed
    envelope: Float[Array, " length"] | None
    colour: Complex[Array, "frequencies loads loads"] | None  #: a factor of the load's spectrum
    steps: int = eqx.field(static=True)

    def __init__(self, recurrence: Recurrence, steps: int):
        blocks = math.ceil(steps / BLOCK)
        b = recurrence.b
        envelope = recurrence.envelope
        colour = recurrence.colour
        # Move the load's scale into b, so that the impulse response has the size of the response.
        if envelope is not None:
            peak = _scale(jnp.abs(envelope).max())
            b = b * peak
            envelope = jnp.pad(envelope / peak, (0, blocks * BLOCK - steps))
        if colour is not None:
            size = _scale(jnp.sqrt((jnp.abs(colour) ** 2).sum(2).mean(0)))
            b = b * size
            colour = colour / size[:, None]
        self.envelope = envelope
        self.colour = colour
        self.steps = steps

        doublings_within = BLOCK.bit_length() - 1
        doublings_across = max(blocks - 1, 1).bit_length()
        powers = squares(recurrence.change, doublings_within + doublings_across)
        self.leaps = powers[doublings_within:].mT
        self.observed = orbit(recurrence.c, powers[:doublings_within])
        self.driven = orbit(matmul(powers[0], b).T, powers[:doublings_within].mT)

        states, loads = b.shape
        responses = len(recurrence.c)
        starts = orbit(b.T, self.leaps)[:blocks]
        product = matmul(starts.reshape(-1, states), self.observed.reshape(-1, states).T)
        product = product.reshape(blocks, loads, BLOCK, responses).transpose(3, 1, 0, 2)
        self.impulse = product.reshape(responses, loads, -1)

    @property
    def length(self) -> int:
        return self.impulse.shape[-1]

    @property
    def noise_shape(self) -> tuple[int, int]:
        period = self.length if self.colour is None else 2 * (len(self.colour) - 1)
        return self.impulse.shape[1], period

    @property
    def free_shape(self) -> tuple[int, int]:
        """`noise_shape` without the padding, which drives nothing."""
        return self.noise_shape if self.colour is not None else (self.impulse.shape[1], self.steps)

    def padded(self, noise: Float[Array, "loads instants"]) -> Float[Array, "loads period"]:
        return _fit(noise, self.noise_shape[1])

    def load(self, noise: Float[Array, "draws loads period"]) -> Float[Array, "draws loads length"]:
        """The load that each noise stands for, up to the scale that went into the impulse."""
        if self.colour is not None:
            noise = _fit(_filter(self.colour, noise), self.length)
        return noise if self.envelope is None else noise * self.envelope.astype(noise.dtype)

    def __call__(
        self, noise: Float[Array, "draws loads period"]
    ) -> Float[Array, "responses draws length"]:
        """The responses to each noise, in the noise's precision."""
        responses, loads, length = self.impulse.shape
        draws = len(noise)
        blocks = length // BLOCK
        pieces = self.load(noise).reshape(draws, loads, blocks, BLOCK).transpose(2, 0, 1, 3)
        pieces = pieces.reshape(blocks * draws, loads * BLOCK)
        # A block's responses are linear in its piece of the load and in the state at its start.
        causes = jnp.concatenate([pieces, self._initial_states(pieces, draws)], axis=1)
        causes = causes.reshape(blocks, draws, -1).swapaxes(0, 1)
        free_motion = self.observed.transpose(1, 2, 0).astype(noise.dtype)
        effects = jnp.concatenate([self._toeplitz(noise.dtype), free_motion], axis=1)
        h = matmul(causes.reshape(draws * blocks, -1), effects)
        return h.reshape(responses, draws, length)

    def _initial_states(
        self, pieces: Float[Array, "pieces forces"], draws: int
    ) -> Float[Array, "pieces states"]:
        """The state at the start of each piece, by a prefix sum. Pieces go by block, then draw."""
        states = self.observed.shape[-1]
        to_block_end = self.driven[::-1].transpose(1, 0, 2).reshape(-1, states).astype(pieces.dtype)

        def add_earlier(state: Array, level: tuple[Array, Array]) -> tuple[Array, None]:
            leap, gap = level
            moved = jnp.concatenate([jnp.zeros_like(state), times_square(state, leap)])
            return state + jax.lax.dynamic_slice_in_dim(moved, len(state) - gap, len(state)), None

        gaps = draws << np.arange(len(self.leaps), dtype=np.int32)
        levels = (self.leaps.astype(pieces.dtype), jnp.asarray(gaps))
        at_ends, _ = jax.lax.scan(add_earlier, matmul(pieces, to_block_end), levels)
        return jnp.concatenate([jnp.zeros_like(at_ends[:draws]), at_ends[:-draws]])

    def _toeplitz(self, dtype: np.dtype) -> Float[Array, "responses forces block"]:
        """The convolution inside one block, as a matrix for each response."""
        head = jnp.pad(self.impulse[..., :BLOCK].astype(dtype), ((0, 0), (0, 0), (BLOCK, 0)))

        def window(start: Array) -> Array:
            return jax.lax.dynamic_slice_in_dim(head, start, BLOCK, axis=2)

        windows = jax.vmap(window, out_axes=2)(jnp.asarray(BLOCK - np.arange(BLOCK)))
        return windows.reshape(len(head), -1, BLOCK)

    def rows(
        self, response: Int[Array, ""], step: Int[Array, ""], offsets: tuple[int, ...]
    ) -> Float[Array, "offsets loads period"]:
        """The vectors r with h[response, step + offset] = r . noise, for offsets of -1, 0 or 1."""
        backward = jnp.pad(self.impulse[response, :, ::-1], ((0, 0), (1, self.length + 1)))
        window = jax.lax.dynamic_slice_in_dim(
            backward, self.length - 1 - step, self.length + 2, axis=1
        )
        rows = jnp.stack([window[:, 1 - offset :][:, : self.length] for offset in offsets])
        rows = rows if self.envelope is None else rows * self.envelope
        if self.colour is None:
            return rows
        return _filter(self.colour.conj().mT, _fit(rows, self.noise_shape[1]))

    def correlated(
        self, impulse: Float[Array, "responses loads length"]
    ) -> Float[Array, "responses loads length"]:
        """The partner p for which impulse * p, summed up to lag k, is the variance at step k."""
        if self.colour is None:
            return impulse
        density = (self.colour[:, :, None] * self.colour[:, None].conj()).sum(-1)
        covariance = _fit(jnp.fft.irfft(density.transpose(2, 1, 0)), self.length)
        both_signs = np.where(np.arange(self.length) > 0, 2, 1)  # of every lag but zero
        covariance = covariance * both_signs.astype(impulse.dtype)
        return convolve(covariance, impulse[:, None], sum_over=2)

    def accumulate(self, sums: Float[Array, "... points"]) -> Float[Array, "... points"]:
        """A second moment at the end of every stride, from its increments summed over each.

        Summing, where one might skip steps, avoids aliasing. The result is exact under a constant
        envelope; under any other it is exact for a stride of 1 and a load from white noise.
        """
        if self.envelope is None:
            return jnp.cumsum(sums, axis=-1)
        held = jnp.pad(self.envelope[: self.steps], (0, self.length - self.steps), mode="edge")
        return convolve(sums, (held**2).reshape(sums.shape[-1], -1).mean(-1))


def summed(values: Float[Array, "... loads length"], stride: int) -> Float[Array, "... points"]:
    """The sums over all loads and over every `stride` steps."""
    return values.reshape(*values.shape[:-1], -1, stride).sum((-3, -1))


def rise(values: Float[Array, "... length"]) -> Float[Array, "... length"]:
    """The change over each step, from rest."""
    return values - jnp.concatenate([jnp.zeros_like(values[..., :1]), values[..., :-1]], axis=-1)


def _scale(size: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """A constant that is safe to divide by."""
    size = jax.lax.stop_gradient(size)
    return jnp.where(size == 0, 1, size)


def _fit(values: Array, length: int) -> Array:
    """Cut the last axis, or pad it with zeros."""
    missing = max(length - values.shape[-1], 0)
    return jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, missing)])[..., :length]


def _filter(
    factor: Complex[Array, "frequencies loads loads"], signal: Float[Array, "draws loads period"]
) -> Float[Array, "draws loads period"]:
    """Multiply each frequency of a periodic signal by its matrix."""
    spectrum = jnp.fft.rfft(signal)
    mixed = (factor.transpose(1, 2, 0).astype(spectrum.dtype) * spectrum[:, None]).sum(2)
    return jnp.fft.irfft(mixed, signal.shape[-1])
