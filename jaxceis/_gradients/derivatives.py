"""One sample of the probability and of its derivative, for any problem.

The factor's own derivative comes from `Problem.tangent`. The rest lives on surfaces across which
the integrand jumps: margin = 0, and the model's switches. A short random segment finds them.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._numerics import random
from .._numerics.switches import HALVINGS, Switches, crossing
from .._problems.base import Problem, Tangent, log_indicator
from .._problems.black_box import NO_DERIVATIVE
from .._problems.updated import Updated

_STEPS, _SHIFTS = 8, 16
_ACROSS, _ALONG = 0.7, 0.8  # the segment's random length, in any direction and toward a component


def check_differentiable(problem: Problem) -> None:
    if problem.traits.black_box:
        raise ValueError(NO_DERIVATIVE)


def log_terms(
    problem: Problem,
    u: Float[Array, " d"],
    log_ratio: Float[Array, ""],
    directions: Float[Array, "k d"],
    key: PRNGKeyArray,
) -> Tangent:
    """A sample, weighted by `log_ratio`. Only the carriers have derivatives.

    Where the model breaks, the value is NaN and the carriers have no weight.

    `directions` roughly span the surface's normals; they affect the variance alone.
    """
    # Even at no weight, a broken sample would put NaN into the gradient of a sum.
    broken = jax.lax.stop_gradient(problem.broken(u))
    u = jnp.where(broken, 0, u)
    log_value, log_weights, carriers = problem.tangent(u, key)
    terms = []
    if problem.traits.has_margin:
        inside = log_indicator(jax.lax.stop_gradient(problem.guide(u).margin))
        log_value, log_weights = (_within(inside, logs) for logs in (log_value, log_weights))
        terms.append((_margin_term, 3))
    if problem.switches(u).level.size:
        terms.append((_switch_term, 6))
    for term, stream in terms if len(u) else []:
        log_weight, carrier = term(problem, u, directions, random.branch(key, stream))
        log_weights, carriers = jnp.append(log_weights, log_weight), jnp.append(carriers, carrier)
    log_value, log_weights = jax.lax.stop_gradient((log_value + log_ratio, log_weights + log_ratio))
    return Tangent(
        jnp.where(broken, jnp.nan, log_value), jnp.where(broken, -jnp.inf, log_weights), carriers
    )


def _within(inside: Array, logs: Array) -> Array:
    return jnp.where(inside == -jnp.inf, inside, logs + inside)


class _Patch(NamedTuple):
    """A random point at which an edge changes level, on the way out from a sample."""

    found: Array
    log_weight: Array  #: for the integral of prior / |gradient|, relative to the sample's weight
    ends: Float[Array, "2 d"]
    gap: Array  #: the edge's change between the ends, over its slope
    carrier: Array  #: the edge, with the sign that makes the sample's side grow


def _patch(
    problem: Problem,
    edges: Callable[[Problem, Array], Switches],
    u: Array,
    directions: Array,
    key: PRNGKeyArray,
) -> _Patch:
    """Cauchy and Crofton's formula.

    A Gaussian step a passes through a patch of normal n at the known rate E[max(a . n, 0)], so
    dividing by that rate leaves an unbiased surface integral. The same crossing is found from
    several starts along the step; they share it in proportion to the target density there, which
    keeps the weights bounded. Near a corner, the start of its piece can lie outside the target and
    hide it, so a crossing that is found also stands for those that such a shift would hide.
    """
    d, dtype, fixed = len(u), u.dtype, _frozen(problem)
    z = random.normal(key, (d + len(directions) + 1,), dtype)
    step = (_ACROSS / math.sqrt(d) * z[:d] + _ALONG * z[d:-1] @ directions) / _STEPS

    def look(times: Array) -> tuple[Array, Switches]:
        points = u + times[:, None] * step
        (margins, log_factors), values = jax.lax.stop_gradient(
            jax.vmap(lambda u: (fixed.guide(u), edges(fixed, u)))(points)
        )
        inside = (margins <= 0) & ~jnp.isnan(log_factors)
        return jnp.where(inside, log_factors - (points**2).sum(1) / 2, -jnp.inf), values

    heights, values = look(jnp.arange(1 - _STEPS, _STEPS + 1, dtype=dtype))
    found = crossing(
        lambda t: edges(fixed, u + t * step),
        Switches(*(column[_STEPS - 1 :] for column in values)),
        (heights[_STEPS - 1 : -1] > -jnp.inf).astype(dtype),
        jax.scipy.special.ndtr(z[-1]),
    )
    shifted = (jnp.floor(_SHIFTS * found.ends[0]) - jnp.arange(_SHIFTS, dtype=dtype)) / _SHIFTS
    visible = jnp.maximum((look(shifted)[0] > -jnp.inf).mean(dtype=dtype), 1 / _SHIFTS)
    root = jnp.where(found.found, u + found.upper_end * step, u)
    normal = jax.lax.stop_gradient(jax.grad(lambda u: edges(fixed, u).value[found.which])(root))
    size = jnp.abs(normal).max()
    normal = normal / size
    spread = jnp.sqrt(
        _ACROSS**2 / d * normal @ normal + _ALONG**2 * ((directions @ normal) ** 2).sum()
    )
    log_rate = jnp.log(size * spread / (_STEPS * math.sqrt(2 * math.pi)))
    starts = jax.lax.dynamic_slice_in_dim(heights, found.piece, _STEPS)
    log_share = heights[_STEPS - 1] - jax.nn.logsumexp(starts)
    return _Patch(
        found.found & (heights[_STEPS - 1] > -jnp.inf),
        log_share - found.log_p - jnp.log(visible) - log_rate + (u @ u - root @ root) / 2,
        u + found.ends[:, None] * step,
        jnp.abs(jnp.diff(found.at_ends.value)[0]) / size,
        -jnp.sign(jnp.diff(found.at_ends.level)[0]) * edges(problem, root).value[found.which],
    )


def _margin(problem: Problem, u: Array) -> Switches:
    margin = problem.guide(u).margin[None]
    return Switches(margin, (margin > 0).astype(margin.dtype))


def _margin_term(
    problem: Problem, u: Array, directions: Array, key: PRNGKeyArray
) -> tuple[Array, Array]:
    patch, fixed = _patch(problem, _margin, u, directions, key), _frozen(problem)
    log_weight = patch.log_weight + fixed.tangent(patch.ends[0], random.branch(key, 4)).log_value
    # Across a jump the margin's own derivative says nothing of how the surface moves. A switch
    # does, and counts it in its own term; with none in sight, there is no derivative to be had.
    before, after = jax.vmap(fixed.switches)(patch.ends).level
    log_weight = jnp.where(patch.gap < 0.02, log_weight, jnp.nan)
    return jnp.where(patch.found & (before == after).all(), log_weight, -jnp.inf), patch.carrier


def _switch_term(
    problem: Problem, u: Array, directions: Array, key: PRNGKeyArray
) -> tuple[Array, Array]:
    """Each jump is counted on the way down, from the side on which the samples lie."""
    patch, fixed = _patch(problem, type(problem).switches, u, directions, key), _frozen(problem)

    def integrand(u: Array) -> tuple[Array, Array]:
        margin, log_factor = fixed.guide(u)
        log_value, inside = fixed.tangent(u, random.branch(key, 4)).log_value, log_indicator(margin)
        return _within(inside, log_factor), _within(inside, log_value)

    rough, logs = jax.lax.stop_gradient(jax.vmap(integrand)(patch.ends))
    counts = patch.found & (rough[0] > rough[1]) & jnp.isfinite(patch.log_weight + logs.max())
    drop = jnp.where(counts, -jnp.diff(jnp.exp(logs - logs.max()))[0], 0)
    return jnp.where(counts, patch.log_weight + logs.max(), -jnp.inf), drop * patch.carrier


def evaluations(problem: Problem) -> int:
    """How many evaluations of the model one gradient sample costs."""
    switched = jax.eval_shape(problem.switches, jnp.zeros(problem.inputs.dimension)).level.size > 0
    own = 3 + (problem.traits.has_margin + switched) * (2 * _STEPS + _SHIFTS + HALVINGS + 8)
    return own + (evaluations(problem.evidence) if isinstance(problem, Updated) else 0)


def _frozen(problem: Problem) -> Problem:
    return jax.tree.map(
        lambda a: jax.lax.stop_gradient(a) if isinstance(a, jax.Array) else a, problem
    )


def normal_directions(weights: Any, centres: Any, count: int = 8) -> Any:
    """Unit vectors toward a proposal's heaviest components, times the roots of their weights."""
    heaviest = (-weights).argsort()[:count]
    centres = centres[heaviest]
    return centres * (weights[heaviest] / ((centres**2).sum(1) + 0.1))[:, None] ** 0.5
