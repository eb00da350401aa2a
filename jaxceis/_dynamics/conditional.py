"""Unbiased samples of one structure's first-passage probability, and of its derivative.

Each picks a response and a step with probabilities from the approximate rates, and then draws
the noise exactly, given an event there. So poor rates cost efficiency and never bias. Responses
are scaled to an upper limit of one. Counting crossings needs float32 only.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp, ndtri
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._numerics import random, tails
from .._numerics.linalg import matmul
from .rates import Barrier, Rates
from .response import Response

_STRATA, _DEPTHS = 32, 4


class Failure(NamedTuple):
    """A failing history, whose weight exp(log_value) estimates the probability."""

    log_value: Float[Array, ""]
    step: Int[Array, ""]  #: of the first failure
    response: Int[Array, ""]
    coarseness: Float[Array, ""]  #: beta times the rise over a step in standard deviations, halved


class Event(NamedTuple):
    """A limit and a step, drawn with probability exp(log_p), and fresh random numbers."""

    response: Int[Array, ""]
    step: Int[Array, ""]
    level: Float[Array, ""]
    log_p: Float[Array, ""]
    uniforms: Float[Array, "4"]
    noise: Float[Array, "loads period"]


def _draw_event(
    response: Response, barrier: Barrier, rates: Rates, log_rates: Array, key: PRNGKeyArray
) -> Event:
    stride, dtype = response.length // log_rates.shape[-1], log_rates.dtype
    noise_key, other_key = random.branch(key, 1), random.branch(key, 2)
    uniforms = jax.random.uniform(other_key, (6,), dtype, minval=jnp.finfo(dtype).eps)
    # A stride takes the higher of its two ends; a flatter share covers errors in the rates.
    earlier = jnp.concatenate([log_rates[..., :1], log_rates[..., :-1]], axis=-1)
    score = jnp.maximum(log_rates, earlier)
    present = np.isfinite(rates.log_steps)
    root = jnp.where(present, jnp.exp((score - jnp.where(present, score, -jnp.inf).max()) / 4), 0)
    flat = 0.2 if response.colour is not None and response.envelope is not None else 0.01
    p = (1 - flat) * root**4 / (root**4).sum() + flat * root / root.sum()
    p = (p + (1e-3 * present / (present.sum() * root[..., 0].size)).astype(dtype)).ravel()
    total = jnp.cumsum(p)
    cell = jnp.minimum((total < uniforms[0] * total[-1]).sum(), p.size - 1)
    side, index, point = jnp.unravel_index(cell, score.shape)
    step = point * stride + (uniforms[1] * stride).astype(point.dtype)
    log_p = jnp.log(p[cell] / (total[-1] * stride)) - barrier.log_copies
    return Event(
        index,
        step,
        barrier.levels(response)[side, index],
        jnp.where(step < response.steps, log_p, jnp.inf),
        uniforms[2:],
        random.noise(noise_key, response.noise_shape),
    )


def _unit(vector: Array, least: Array | float) -> tuple[Array, Array]:
    """A vector's direction and length. One shorter than `least` is rounding error: no direction."""
    length = jnp.sqrt((vector**2).sum())
    return vector * jnp.where(length > least, 1 / length, 0), jnp.maximum(length, least)


def _remove(vector: Array, direction: Array) -> tuple[Array, Array]:
    along = (vector * direction).sum()
    return vector - along * direction, along


def _between(lower: Array, upper: Array | float, uniform: Array) -> tuple[Array, Array]:
    """A standard normal given that it lies between two bounds, and the probability of that."""
    flip = lower + upper > 0
    start, stop = (tails.cdf(jnp.where(flip, -a, b)) for a, b in ((upper, lower), (lower, upper)))
    mass = jnp.maximum(stop - start, 0)
    y = ndtri(jnp.clip(start + uniform * mass, 1e-37, 1 - 1e-7))
    return jnp.where(flip, -y, y), mass


def demand(h: Float[Array, "responses ..."], barrier: Barrier) -> Float[Array, "responses ..."]:
    """Responses over the limit on their side, so that one or more is failure."""
    if barrier.lower is None:
        return h
    if barrier.symmetric:
        return jnp.abs(h)
    return jnp.maximum(h, h / barrier.lower.reshape(-1, *[1] * (h.ndim - 1)).astype(h.dtype))


def extremes(h: Float[Array, "responses steps"]) -> tuple[Array, Array, Array]:
    """The highest and lowest finite value of each response, and whether it stayed finite."""
    finite = jnp.where(jnp.isfinite(h), h, 0)
    return finite.max(-1), finite.min(-1), jnp.isfinite(h[:, -1])


def peaks(high: Array, low: Array, finite: Array, barrier: Barrier) -> Float[Array, " responses"]:
    """The highest demand on each response, from its `extremes`.

    A response that overflowed has passed any limit, unless it was seen to run off away from its
    only one, as a buckling structure's can.
    """
    highest = jnp.maximum(demand(high, barrier), demand(low, barrier))
    return jnp.where(finite | (low < -1e6), highest, jnp.inf)


def _failure(
    h: Float[Array, "responses steps"], barrier: Barrier, log_value: Array, coarseness: Array
) -> Failure:
    demands = demand(h, barrier)
    reached = ~(demands < 1)
    step = jnp.where(reached.any(0), np.arange(h.shape[1], dtype=h.dtype), h.shape[1] - 1).min()
    step = step.astype(jnp.int32)
    return Failure(log_value, step, demands[:, step].argmax(), coarseness)


def _entry_geometry(response: Response, event: Event) -> tuple[Array, ...]:
    """With h_k = std y1 and h_k - h_(k-1) = along y1 + across y2: e1, e2, std, along, across."""
    now, before = response.rows(event.response, event.step, (0, -1)) / event.level
    e1, std = _unit(now, 1e-9)
    rest, along = _remove(now - before, e1)
    e2, across = _unit(rest, 1e-5 * std)
    return e1, e2, std, along, across


def au_beck_noise(
    response: Response, barrier: Barrier, rates: Rates, key: PRNGKeyArray
) -> tuple[Float[Array, "loads period"], Array, Array]:
    """A noise that exceeds a limit at a random step, its log-weight, and the coarseness."""
    event = _draw_event(response, barrier, rates, rates.beyond, key)
    e1, _, std, along, across = _entry_geometry(response, event)
    log_tail = tails.log_cdf(-1 / std)
    depth = -tails.lower_quantile(log_tail + jnp.log(event.uniforms[0]))
    noise = (_remove(event.noise, e1)[0] + depth * e1).astype(jnp.float32)
    coarseness = jnp.hypot(along, across) / (2 * std**2)
    return jnp.where(rates.likely, event.noise, noise), log_tail - event.log_p, coarseness


def au_beck(response: Response, barrier: Barrier, rates: Rates, key: PRNGKeyArray) -> Failure:
    """Au and Beck's estimator: one exceedance, over the number of steps beyond a limit."""
    noise, log_weight, coarseness = au_beck_noise(response, barrier, rates, key)
    h = response(noise[None])[:, 0, : response.steps]
    count = jnp.maximum((demand(h, barrier) >= 1).sum(dtype=h.dtype), 1)
    direct = jnp.where(peaks(*extremes(h), barrier).max() >= 1, 0, -jnp.inf)
    log_value = jnp.where(rates.likely, direct, log_weight - jnp.log(count))
    return _failure(h, barrier, log_value, jnp.where(rates.likely, 0, coarseness))


def entry_sample(response: Response, barrier: Barrier, rates: Rates, key: PRNGKeyArray) -> Failure:
    """One entry (h_(k-1) < 1 <= h_k), over the number of entries.

    An entry is y1 = beta + x with x >= 0, and y2 above a bound that rises with x. Stratified
    values of x integrate its probability; a few are kept, each with an exact draw of y2. For a
    step so coarse that neighbours are independent the bound drops away, leaving Au and Beck's.
    """
    event = _draw_event(response, barrier, rates, rates.entry, key)
    e1, e2, std, along, across = _entry_geometry(response, event)
    beta, dtype = 1 / std, std.dtype
    slope, offset = (std - along) / across, along * beta / across
    reach = jnp.where(offset > 0, 0.63 + offset / 2, 1 / (1.6 + jnp.abs(offset)))
    decay = jnp.hypot(jnp.hypot(beta, 1), 0.8 * jnp.maximum(slope, 0) / reach)
    x = -jnp.log((np.arange(_STRATA, dtype=dtype) + event.uniforms[0]) / _STRATA) / decay
    log_terms = tails.log_pdf(beta + x) + tails.log_cdf(offset - slope * x) + decay * x
    log_entry = logsumexp(log_terms) - jnp.log(_STRATA * decay)
    strata = np.arange(_DEPTHS, dtype=dtype)
    total = jnp.cumsum(jax.nn.softmax(log_terms))
    x = x[(total[:-1] < (strata[:, None] + event.uniforms[1]) / _DEPTHS).sum(1)]
    y2, _ = _between(slope * x - offset, jnp.inf, (event.uniforms[2] + strata / _DEPTHS) % 1)

    # Where failure is likely, plain simulation is the better estimator: the noise stays free.
    e1, e2 = (jnp.where(rates.likely, 0, e).astype(jnp.float32) for e in (e1, e2))
    free = _remove(_remove(event.noise, e1)[0], e2)[0]
    parts = response(jnp.stack([free, e1, e2]))
    signs = np.repeat(np.array([1, -1], dtype), _DEPTHS)
    mixes = jnp.stack([signs, jnp.tile(beta + x, 2), jnp.tile(y2, 2)], axis=1)
    mixes = jnp.where(rates.likely, signs[:, None] * np.eye(1, 3, dtype=dtype), mixes).astype(
        jnp.float32
    )
    h = matmul(mixes, parts)[..., : response.steps]
    counts = _entries(h, barrier)
    overflowed = ~jnp.isfinite(h[..., -1]).all(0) & ~(h[..., ::8] < -1e6).any((0, 2))
    weights = jnp.where(rates.likely, (counts > 0) | overflowed, 1 / jnp.maximum(counts, 1))
    log_value = jnp.where(rates.likely, 0, log_entry - event.log_p) + jnp.log(weights.mean())
    total = jnp.cumsum(weights)
    kept = h[:, (total[:-1] < event.uniforms[3] * total[-1]).sum()]
    coarseness = jnp.where(rates.likely, 0, jnp.hypot(along, across) * beta**2 / 2)
    return _failure(kept, barrier, log_value, coarseness)


def _entries(h: Float[Array, "responses histories steps"], barrier: Barrier) -> Array:
    now, before = h[..., 1:], h[..., :-1]
    entered = (now >= 1) & (before < 1)
    if barrier.lower is not None:
        lower = barrier.lower[:, None, None].astype(h.dtype)
        entered |= (now <= lower) & (before > lower)
    return (entered.sum(-1, dtype=h.dtype) + (demand(h[..., 0], barrier) >= 1)).sum(0)


def touch_sample(
    response: Response, barrier: Barrier, rates: Rates, key: PRNGKeyArray
) -> tuple[Array, Event]:
    """A history that just touches a limit, at one step, and nowhere exceeds one.

    dP is the mean of exp(log_weight) d(h / level) there, with the event's noise held fixed.
    Drawing the step as a local peak, first its curvature and then its rise, makes most count.
    """
    event = _draw_event(response, barrier, rates, rates.entry, key)
    now, before, after = response.rows(event.response, event.step, (0, -1, 1)) / event.level
    after = jnp.where(event.step + 1 < response.steps, after, 0)
    e1, std = _unit(now, 1e-9)
    beta, least = 1 / std, 30 * jnp.finfo(std.dtype).eps * std
    bend, bend_1 = _remove((now - before) + (now - after), e1)
    e2, bend_2 = _unit(_remove(bend, e1)[0], least)
    climb, climb_1 = _remove(now - before, e1)
    climb, climb_2 = _remove(climb, e2)
    e3, climb_3 = _unit(_remove(_remove(climb, e1)[0], e2)[0], least)
    y2, mass_2 = _between(-bend_1 * beta / bend_2, jnp.inf, event.uniforms[0])
    curvature, expected = bend_1 * beta + bend_2 * y2, climb_1 * beta + climb_2 * y2
    y3, mass_3 = _between(-expected / climb_3, (curvature - expected) / climb_3, event.uniforms[1])

    fixed = beta * e1 + y2 * e2 + y3 * e3
    free = _remove(_remove(_remove(event.noise, e1)[0], e2)[0], e3)[0]
    noises = jnp.stack([fixed + free, fixed - free])
    demands = demand(response(noises.astype(jnp.float32))[..., : response.steps], barrier)
    highest = demands.max(-1)
    # Twin responses tie: the first takes the credit. Neighbours are below by construction, and
    # the allowance is for their rounding.
    neighbours = jnp.abs(np.arange(response.steps) - event.step) <= 1
    apart = jnp.where(neighbours, 0, demands[event.response]).max(-1)
    alone = (highest.argmax(0) == event.response) & (apart < 1 + 1e-5)
    log_weight = tails.log_pdf(beta) + jnp.log(beta * mass_2 * mass_3) - event.log_p - math.log(2)
    log_weight = jnp.where(alone.any() & ~jnp.isnan(log_weight), log_weight, -jnp.inf)
    return log_weight, event._replace(noise=jnp.where(alone[:, None, None], noises, 0).sum(0))
