"""Unbiased samples of one structure's first-passage probability, and of its derivative.

Each picks a response and a step with probabilities from the approximate rates, and then draws
the noise exactly, given an event there. So poor rates cost efficiency and never bias. Responses
are scaled to an upper limit of one. Counting crossings needs float32 only.
"""

import enum
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp, ndtri
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._numerics import random, tails
from .._numerics.linalg import matmul
from .rates import Barrier, Rates
from .response import Extremes, Response

#: Stratified depths past the limit that integrate an entry's probability. They cost no history.
_STRATA = 32
#: Those of them that are simulated, each with the free noise and with its mirror image.
_DEPTHS = 4
#: Defensive shares of the events, which bound the weights where the rates are wrong. The first
#: follows the rates' fourth root, and is larger for a modulated coloured load, whose rates are
#: rough. The last is uniform.
_FLATTENED_SHARE = 0.01
_ROUGH_FLATTENED_SHARE = 0.2
_UNIFORM_SHARE = 1e-3
#: In limits. A response with a smaller standard deviation is not driven at all.
_LEAST_STD = 1e-9
#: In standard deviations. A part of the rise, or of the curvature, below these is rounding error.
_LEAST_RISE = 1e-5
_LEAST_CURVATURE_ROUNDINGS = 30
#: Probabilities whose normal quantiles are finite in float32.
_QUANTILE_RANGE = (1e-37, 1 - 1e-7)
#: In limits. A response seen below this before it overflowed ran away from its upper limit.
_RUNAWAY = -1e6
#: Steps between looks for that. A response takes longer to grow from there to an overflow.
_RUNAWAY_STRIDE = 8
#: In limits: how far rounding may lift a history that only touches its limit.
_TOUCH_ROUNDING = 1e-5


class _Stream(enum.IntEnum):
    NOISE = 1
    UNIFORMS = 2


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


def _event_probabilities(
    response: Response, rates: Rates, log_rates: Float[Array, "sides responses points"]
) -> Float[Array, "sides responses points"]:
    """How often to draw each limit and stride. A stride takes the higher rate of its two ends."""
    earlier = jnp.concatenate([log_rates[..., :1], log_rates[..., :-1]], axis=-1)
    score = jnp.maximum(log_rates, earlier)
    present = np.isfinite(rates.log_steps)
    highest = jnp.where(present, score, -jnp.inf).max()
    root = jnp.where(present, jnp.exp((score - highest) / 4), 0)
    rough = response.colour is not None and response.envelope is not None
    flattened = _ROUGH_FLATTENED_SHARE if rough else _FLATTENED_SHARE
    p = (1 - flattened) * root**4 / (root**4).sum() + flattened * root / root.sum()
    cells = np.count_nonzero(present) * root[..., 0].size
    return p + np.where(present, _UNIFORM_SHARE / cells, 0).astype(log_rates.dtype)


def _draw_event(
    response: Response,
    barrier: Barrier,
    rates: Rates,
    log_rates: Float[Array, "sides responses points"],
    key: PRNGKeyArray,
) -> Event:
    stride = response.length // log_rates.shape[-1]
    dtype = log_rates.dtype
    uniforms = jax.random.uniform(
        random.branch(key, _Stream.UNIFORMS), (6,), dtype, minval=jnp.finfo(dtype).eps
    )
    p = _event_probabilities(response, rates, log_rates).ravel()
    cumulative = jnp.cumsum(p)
    cell = jnp.minimum((cumulative < uniforms[0] * cumulative[-1]).sum(), p.size - 1)
    side, index, point = jnp.unravel_index(cell, log_rates.shape)
    step = point * stride + (uniforms[1] * stride).astype(point.dtype)
    log_p = jnp.log(p[cell] / (cumulative[-1] * stride)) - barrier.log_copies
    return Event(
        response=index,
        step=step,
        level=barrier.levels(response)[side, index],
        log_p=jnp.where(step < response.steps, log_p, jnp.inf),  # the padding has no weight
        uniforms=uniforms[2:],
        noise=random.noise(random.branch(key, _Stream.NOISE), response.noise_shape),
    )


def _unit(vector: Array, least: Array | float) -> tuple[Array, Float[Array, ""]]:
    """A vector's direction and length. One shorter than `least` is rounding error: no direction."""
    length = jnp.sqrt((vector**2).sum())
    return vector * jnp.where(length > least, 1 / length, 0), jnp.maximum(length, least)


def _split(vector: Array, direction: Array) -> tuple[Array, Float[Array, ""]]:
    """The part of a vector across a unit direction, and its coordinate along it."""
    along = (vector * direction).sum()
    return vector - along * direction, along


def _without(vector: Array, *directions: Array) -> Array:
    """The part of a vector across some orthonormal directions."""
    for direction in directions:
        vector, _ = _split(vector, direction)
    return vector


def _truncated_normal(lower: Array, upper: Array | float, uniform: Array) -> tuple[Array, Array]:
    """A standard normal given that it lies between two bounds, and the probability of that."""
    mirrored = lower + upper > 0  # Phi is accurate in the lower tail only
    start = tails.cdf(jnp.where(mirrored, -upper, lower))
    stop = tails.cdf(jnp.where(mirrored, -lower, upper))
    mass = jnp.maximum(stop - start, 0)
    y = ndtri(jnp.clip(start + uniform * mass, *_QUANTILE_RANGE))
    return jnp.where(mirrored, -y, y), mass


def demand(h: Float[Array, "responses ..."], barrier: Barrier) -> Float[Array, "responses ..."]:
    """Responses over the limit on their side, so that one or more is failure."""
    if barrier.lower is None:
        return h
    if barrier.symmetric:
        return jnp.abs(h)
    return jnp.maximum(h, h / barrier.lower.reshape(-1, *[1] * (h.ndim - 1)).astype(h.dtype))


def extremes(h: Float[Array, "responses steps"]) -> Extremes:
    finite = jnp.where(jnp.isfinite(h), h, 0)
    return Extremes(finite.max(-1), finite.min(-1), jnp.isfinite(h[:, -1]))


def peaks(
    high: Float[Array, " responses"],
    low: Float[Array, " responses"],
    finite: Bool[Array, " responses"],
    barrier: Barrier,
) -> Float[Array, " responses"]:
    """The highest demand on each response, from its `extremes`.

    A response that overflowed has passed any limit, unless it was seen to run off away from its
    only one, as a buckling structure's can.
    """
    highest = jnp.maximum(demand(high, barrier), demand(low, barrier))
    return jnp.where(finite | (low < _RUNAWAY), highest, jnp.inf)


def _failure(
    h: Float[Array, "responses steps"], barrier: Barrier, log_value: Array, coarseness: Array
) -> Failure:
    demands = demand(h, barrier)
    reached = ~(demands < 1)  # an overflow counts
    steps = h.shape[1]
    step = jnp.where(reached.any(0), np.arange(steps, dtype=h.dtype), steps - 1).min()
    step = step.astype(jnp.int32)
    return Failure(log_value, step, demands[:, step].argmax(), coarseness)


class _EntryPlane(NamedTuple):
    """With y_i = e_i . noise: h_k = std y1, and h_k - h_(k-1) = along y1 + across y2."""

    e1: Float[Array, "loads period"]
    e2: Float[Array, "loads period"]
    std: Float[Array, ""]
    along: Float[Array, ""]
    across: Float[Array, ""]


def _entry_plane(response: Response, event: Event) -> _EntryPlane:
    now, before = response.rows(event.response, event.step, (0, -1)) / event.level
    e1, std = _unit(now, _LEAST_STD)
    rest, along = _split(now - before, e1)
    e2, across = _unit(rest, _LEAST_RISE * std)
    return _EntryPlane(e1, e2, std, along, across)


class Exceedance(NamedTuple):
    """A noise that is beyond a limit at a random step."""

    noise: Float[Array, "loads period"]
    log_weight: Float[Array, ""]
    coarseness: Float[Array, ""]


def au_beck_noise(
    response: Response, barrier: Barrier, rates: Rates, key: PRNGKeyArray
) -> Exceedance:
    """Draw from Au and Beck's density; where failure is likely, the noise stays free."""
    event = _draw_event(response, barrier, rates, rates.beyond, key)
    plane = _entry_plane(response, event)
    log_tail = tails.log_cdf(-1 / plane.std)
    y1 = -tails.lower_quantile(log_tail + jnp.log(event.uniforms[0]))
    noise = (_without(event.noise, plane.e1) + y1 * plane.e1).astype(jnp.float32)
    return Exceedance(
        noise=jnp.where(rates.likely, event.noise, noise),
        log_weight=log_tail - event.log_p,
        coarseness=jnp.hypot(plane.along, plane.across) / (2 * plane.std**2),
    )


def au_beck(response: Response, barrier: Barrier, rates: Rates, key: PRNGKeyArray) -> Failure:
    """Au and Beck's estimator: one exceedance, over the number of steps beyond a limit."""
    noise, log_weight, coarseness = au_beck_noise(response, barrier, rates, key)
    h = response(noise[None])[:, 0, : response.steps]
    count = jnp.maximum((demand(h, barrier) >= 1).sum(dtype=h.dtype), 1)
    direct = jnp.where(peaks(*extremes(h), barrier).max() >= 1, 0, -jnp.inf)
    log_value = jnp.where(rates.likely, direct, log_weight - jnp.log(count))
    return _failure(h, barrier, log_value, jnp.where(rates.likely, 0, coarseness))


class _Entries(NamedTuple):
    """Points of the entry plane at which a response has just entered its failure region."""

    y1: Float[Array, " depths"]
    y2: Float[Array, " depths"]
    log_probability: Float[Array, ""]  #: an unbiased estimate of that of any entry at this step


def _draw_entries(plane: _EntryPlane, uniforms: Float[Array, "3"]) -> _Entries:
    """An entry is y1 = beta + x with x >= 0, and y2 above a bound that rises with x.

    Stratified values of x integrate its probability; a few are kept, each with an exact draw of
    y2. For a step so coarse that neighbours are independent the bound drops away, leaving Au and
    Beck's estimator.
    """
    beta = 1 / plane.std
    dtype = beta.dtype
    slope = (plane.std - plane.along) / plane.across
    offset = plane.along * beta / plane.across
    # x is drawn from an exponential law that decays about as the integrand does. `reach` is a fit
    # to the mean of t under Phi(offset - t); an error in it costs variance only.
    reach = jnp.where(offset > 0, 0.63 + offset / 2, 1 / (1.6 + jnp.abs(offset)))
    decay = jnp.hypot(jnp.hypot(beta, 1), 0.8 * jnp.maximum(slope, 0) / reach)
    x = -jnp.log((np.arange(_STRATA, dtype=dtype) + uniforms[0]) / _STRATA) / decay
    log_terms = tails.log_pdf(beta + x) + tails.log_cdf(offset - slope * x) + decay * x

    strata = np.arange(_DEPTHS, dtype=dtype)
    cumulative = jnp.cumsum(jax.nn.softmax(log_terms))
    kept = x[(cumulative[:-1] < (strata[:, None] + uniforms[1]) / _DEPTHS).sum(1)]
    y2, _ = _truncated_normal(slope * kept - offset, jnp.inf, (uniforms[2] + strata / _DEPTHS) % 1)
    return _Entries(beta + kept, y2, logsumexp(log_terms) - jnp.log(_STRATA * decay))


def entry_sample(response: Response, barrier: Barrier, rates: Rates, key: PRNGKeyArray) -> Failure:
    """One entry (h_(k-1) < 1 <= h_k), over the number of entries.

    Where failure is likely, plain simulation is the better estimator: the noise stays free.
    """
    event = _draw_event(response, barrier, rates, rates.entry, key)
    plane = _entry_plane(response, event)
    entries = _draw_entries(plane, event.uniforms[:3])

    # Every history is a combination of three: those of the free noise, of e1 and of e2.
    e1 = jnp.where(rates.likely, 0, plane.e1).astype(jnp.float32)
    e2 = jnp.where(rates.likely, 0, plane.e2).astype(jnp.float32)
    basis = response(jnp.stack([_without(event.noise, e1, e2), e1, e2]))
    signs = np.repeat(np.array([1, -1], plane.std.dtype), _DEPTHS)
    conditioned = jnp.stack([signs, jnp.tile(entries.y1, 2), jnp.tile(entries.y2, 2)], axis=1)
    free = np.outer(signs, [1, 0, 0]).astype(signs.dtype)
    combinations = jnp.where(rates.likely, free, conditioned).astype(jnp.float32)
    h = matmul(combinations, basis)[..., : response.steps]

    counts = _count_entries(h, barrier)
    ran_away = (h[..., ::_RUNAWAY_STRIDE] < _RUNAWAY).any((0, 2))
    overflowed = ~jnp.isfinite(h[..., -1]).all(0) & ~ran_away
    failed = ((counts > 0) | overflowed).astype(counts.dtype)
    weights = jnp.where(rates.likely, failed, 1 / jnp.maximum(counts, 1))
    log_scale = jnp.where(rates.likely, 0, entries.log_probability - event.log_p)

    cumulative = jnp.cumsum(weights)
    reported = h[:, (cumulative[:-1] < event.uniforms[3] * cumulative[-1]).sum()]
    beta = 1 / plane.std
    coarseness = jnp.where(rates.likely, 0, jnp.hypot(plane.along, plane.across) * beta**2 / 2)
    return _failure(reported, barrier, log_scale + jnp.log(weights.mean()), coarseness)


def _count_entries(
    h: Float[Array, "responses histories steps"], barrier: Barrier
) -> Float[Array, " histories"]:
    now = h[..., 1:]
    before = h[..., :-1]
    entered = (now >= 1) & (before < 1)
    if barrier.lower is not None:
        lower = barrier.lower[:, None, None].astype(h.dtype)
        entered |= (now <= lower) & (before > lower)
    at_first_step = (demand(h[..., 0], barrier) >= 1).astype(h.dtype)
    return (entered.sum(-1, dtype=h.dtype) + at_first_step).sum(0)


class _Peak(NamedTuple):
    """A noise given that a response has a local peak on its limit: `fixed` plus or minus `free`."""

    fixed: Float[Array, "loads period"]
    free: Float[Array, "loads period"]
    log_density: Float[Array, ""]  #: of such a peak, per unit of h / level


def _draw_peak(response: Response, event: Event) -> _Peak:
    """Fix the level along e1; then draw the curvature along e2, and the rise along e3."""
    now, before, after = response.rows(event.response, event.step, (0, -1, 1)) / event.level
    after = jnp.where(event.step + 1 < response.steps, after, 0)
    e1, std = _unit(now, _LEAST_STD)
    beta = 1 / std
    least = _LEAST_CURVATURE_ROUNDINGS * jnp.finfo(std.dtype).eps * std
    # Each vector is made orthogonal twice, since most of it cancels the first time.
    rest, curvature_1 = _split((now - before) + (now - after), e1)
    e2, curvature_2 = _unit(_without(rest, e1), least)
    rest, rise_1 = _split(now - before, e1)
    rest, rise_2 = _split(rest, e2)
    e3, rise_3 = _unit(_without(rest, e1, e2), least)

    # At a peak the curvature is positive, and the rise lies between zero and the curvature.
    y2, mass_2 = _truncated_normal(-curvature_1 * beta / curvature_2, jnp.inf, event.uniforms[0])
    curvature = curvature_1 * beta + curvature_2 * y2
    mean_rise = rise_1 * beta + rise_2 * y2
    y3, mass_3 = _truncated_normal(
        -mean_rise / rise_3, (curvature - mean_rise) / rise_3, event.uniforms[1]
    )
    return _Peak(
        fixed=beta * e1 + y2 * e2 + y3 * e3,
        free=_without(event.noise, e1, e2, e3),
        log_density=tails.log_pdf(beta) + jnp.log(beta * mass_2 * mass_3),
    )


def touch_sample(
    response: Response, barrier: Barrier, rates: Rates, key: PRNGKeyArray
) -> tuple[Float[Array, ""], Event]:
    """A history that just touches a limit, at one step, and nowhere exceeds one.

    dP is the mean of exp(log_weight) d(h / level) there, with the event's noise held fixed.
    Drawing the step as a local peak makes most histories count.
    """
    event = _draw_event(response, barrier, rates, rates.entry, key)
    peak = _draw_peak(response, event)
    noises = jnp.stack([peak.fixed + peak.free, peak.fixed - peak.free])
    demands = demand(response(noises.astype(jnp.float32))[..., : response.steps], barrier)
    # Twin responses tie: the first takes the credit. Neighbours are below by construction.
    is_highest = demands.max(-1).argmax(0) == event.response
    neighbours = jnp.abs(np.arange(response.steps) - event.step) <= 1
    elsewhere = jnp.where(neighbours, 0, demands[event.response]).max(-1)
    touches = is_highest & (elsewhere < 1 + _TOUCH_ROUNDING)
    log_weight = peak.log_density - event.log_p - math.log(len(noises))
    log_weight = jnp.where(touches.any() & ~jnp.isnan(log_weight), log_weight, -jnp.inf)
    return log_weight, event._replace(noise=jnp.where(touches[:, None, None], noises, 0).sum(0))
