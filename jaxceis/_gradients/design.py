"""Reliability-based design: least cost under a bound on the failure probability."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._checks import as_array, fraction, require, whole_number
from .._errors import ReliabilityWarning
from .._estimate import check_problem, estimate
from .._io.result import Result
from .._numerics.random import Streams
from .._problems.base import WHOLE, Findings, Guide, Problem, Review, Sample, Traits
from .._problems.updated import Updated
from .derivatives import check_differentiable, evaluations
from .sensitivity import log_gradient

_LEAST_REACH, _REACH = 0.002, 0.2  # how far a variable may move in a step, as a share of its size
_SLACK = 0.5  # how far log P may stand from its bound on the way


class Design(eqx.Module):
    """The outcome of `design`.

    `check` is an estimate at `values` from samples that played no part in choosing them, and
    `feasible` says whether it meets the bound within two standard errors. `history` has the
    "values" (flattened), "cost", "probability" and "cov" of every step.
    """

    values: PyTree
    cost: float
    check: Result
    feasible: bool
    evaluations: int
    history: dict[str, np.ndarray]

    def __repr__(self) -> str:
        values = jax.tree.map(lambda v: np.array2string(np.asarray(v), precision=4), self.values)
        low, high = self.check.interval()
        rows = {
            "values": values,
            "cost": f"{self.cost:.6g}",
            "probability": f"{self.check.probability:.3e} ({low:.3e} to {high:.3e})",
            "evaluations": f"{self.evaluations:,}",
            "feasible": "yes" if self.feasible else "NO",
        }
        return "\n".join(f"{name:<16}{text}" for name, text in rows.items())


class _Candidate(eqx.Module):
    """A problem as a function of design values, so that all its kernels compile once."""

    make: Callable[[PyTree], Problem]
    values: PyTree

    def build(self) -> Problem:
        return self.make(self.values)


class _Rebuilt(Problem):
    """A candidate in the place of the problem it builds, whose fresh closures would retrace."""

    candidate: _Candidate
    inputs: Any
    traits: Traits = eqx.field(static=True)

    def guide(self, u: Float[Array, " d"], part: Any = WHOLE) -> Guide:
        return self.candidate.build().guide(u, part)

    def sample(self, u: Float[Array, " d"], key: PRNGKeyArray, published: bool = False) -> Sample:
        return self.candidate.build().sample(u, key, published)

    @property
    def times(self) -> np.ndarray:
        return self.candidate.build().times

    def review(self, findings: Findings) -> Review:
        return self.candidate.build().review(findings)


def design(
    make_problem: Callable[[PyTree], Problem],
    cost: Callable[[PyTree], Any],
    initial: PyTree,
    *,
    max_probability: float,
    key: Any,
    bounds: tuple[PyTree, PyTree] | None = None,
    optimizer: Any = None,
    steps: int = 40,
    samples: int = 1024,
    check_cov: float = 0.02,
) -> Design:
    """Minimise `cost(values)` so that `make_problem(values)` fails with at most `max_probability`.

    `initial` is an array or a dict of arrays, and `bounds` a pair (lower, upper) like it, or of
    numbers. Both functions must be differentiable. Each step takes the gradient from `samples`
    samples, lets the optax `optimizer` move along the constraint, and returns onto it by Newton's
    method; a step that overshoots the bound is shortened. The optimiser sees each variable divided
    by its initial size, and the cost by its initial value; the default is Adam with a rate that
    falls from 0.05.
    """
    limit, check_cov = (
        math.log(fraction("max_probability", max_probability)),
        fraction("check_cov", check_cov),
    )
    steps, samples = whole_number("steps", steps), whole_number("samples", samples, 2)
    initial = _arrays("initial", initial)
    start, unravel = ravel_pytree(initial)
    lower, upper = (_like(initial, bound) for bound in bounds or (-np.inf, np.inf))
    require(
        lambda low, value, high: (low <= value) & (value <= high),
        "initial must lie within the bounds",
        lower=lower,
        initial=start,
        upper=upper,
    )
    size = np.where(
        start != 0, np.abs(start), np.where(np.isfinite(upper - lower), upper - lower, 1)
    ).astype(float)
    y, lower, upper = np.asarray(start) / size, lower / size, upper / size
    check_differentiable(first := check_problem(make_problem(initial)))
    unit = abs(float(cost(initial))) or 1.0
    objective = jax.jit(jax.value_and_grad(lambda y: cost(unravel(y * size)) / unit))
    optimizer = optax.with_extra_args_support(
        optimizer or optax.adam(optax.cosine_decay_schedule(0.05, steps, 0.05), b1=0.6, b2=0.8)
    )
    state, streams, spent, rows = optimizer.init(jnp.asarray(y)), Streams(key), 0, []

    def candidate(y: np.ndarray) -> _Candidate:
        return _Candidate(make_problem, unravel(jnp.asarray(y * size, start.dtype)))

    def assess(y: np.ndarray, *stream: int, **options: Any) -> Result:
        nonlocal spent
        problem = make_problem(candidate(y).values)
        if not isinstance(problem, Updated):
            problem = _Rebuilt(candidate(y), problem.inputs, first.traits)
        result = estimate(problem, key=streams.child(*stream).integer(), progress=False, **options)
        spent += result.evaluations
        return result

    # Moves start from `kept`, the last design that was near the bound or the nearest so far.
    kept, least, reach, normal = y, math.inf, np.full(len(y), _REACH), np.zeros(len(y))
    chosen = _Candidate(jax.tree.map(lambda _: False, make_problem), True)
    found: Any = None
    for step in range(steps):
        found = assess(y, 0, step, start=found)  # even a small move can bring in a new region
        source, stream = candidate(y), streams.child(1, step)
        slope = size * log_gradient(first, source, chosen, found.proposal, stream, samples)[2]
        value, gradient = objective(y)
        rows.append((y * size, unit * float(value), found.probability, found.cov))
        excess, last = found.log_probability - limit, y - kept
        if excess > max(least + 3 * found.cov, _SLACK):
            # The variables that raised P the most have met a steep wall: they go on more slowly.
            blame = slope * last
            shorter = np.clip(np.abs(last) / 2, _LEAST_REACH, reach)
            reach = np.where(blame >= blame.max() - abs(blame.max()) * 0.75, shorter, reach)
            y = _restored(y, excess, slope, *_around(kept, reach, lower, upper))
            continue
        kept, least, normal = y, min(least, excess), (normal + slope) / 2 if step else slope
        reduced = jnp.asarray(
            _along_constraint(np.asarray(gradient), normal, y, lower, upper, excess > -_SLACK)
        )
        here = jnp.asarray(y)
        update, state = optimizer.update(
            reduced, state, here, value=value, grad=reduced, value_fn=_model(value, reduced, here)
        )
        move = np.asarray(update, float) * (excess < _SLACK)  # safety first, then cost
        y = _restored(y + move, excess + normal @ move, normal, *_around(y, reach, lower, upper))
        reach = np.clip(reach * np.where(last * (y - kept) < 0, 0.7, 1.2), _LEAST_REACH, _REACH)
    # The steps' own noise is left in the last design: take it out with precise estimates.
    y = kept
    for attempt in range(8):
        found = assess(y, 2, attempt, start=found, target_cov=check_cov / 2)
        excess = found.log_probability + 2 * found.cov - limit  # err on the safe side
        if excess <= -_SLACK:  # the bound is not what holds this design back
            break
        moved = _restored(y, excess, normal, *_around(y, _REACH, lower, upper), either_way=True)
        y, still = moved, np.array_equal(moved, y)
        if still or abs(excess) < 3 * check_cov:
            break
    # A check that fails earns another only by moving the design to the safe side of its result.
    for attempt in range(3):
        check = assess(y, 3 + attempt, target_cov=check_cov)
        excess = check.log_probability - limit
        feasible = bool(check.converged and excess <= 2 * check.cov)
        if feasible or not check.converged or attempt == 2:
            break
        moved = _restored(y, excess + check.cov, normal, *_around(y, _REACH, lower, upper))
        if normal @ (y - moved) < excess:
            break
        y = moved
    if not feasible:
        warnings.warn(
            f"The final design fails with probability {check.probability:.3e}, against a bound "
            f"of {max_probability:.3e}. Widen the bounds, or raise steps or samples.",
            ReliabilityWarning,
            stacklevel=2,
        )
    history = dict(zip(("values", "cost", "probability", "cov"), map(np.array, zip(*rows))))
    values, spent = candidate(y).values, spent + steps * samples * evaluations(first)
    return Design(values, float(cost(values)), check, feasible, spent, history)


def _arrays(name: str, tree: PyTree) -> PyTree:
    if isinstance(tree, dict):
        return {key: _arrays(f"{name}[{key!r}]", value) for key, value in tree.items()}
    return as_array(name, tree, infinite=name != "initial")


def _like(initial: PyTree, bound: PyTree) -> np.ndarray:
    """A bound for every design variable, flattened as they are."""
    try:
        full = jax.tree.map(
            lambda b, part: jax.tree.map(lambda v: jnp.broadcast_to(b, v.shape), part),
            _arrays("bounds", bound),
            initial,
        )
    except ValueError as error:
        raise ValueError(
            f"Each of bounds must be a number or shaped like initial; got {bound!r}."
        ) from error
    return np.asarray(ravel_pytree(full)[0], float)


def _model(value: Array, gradient: Array, here: Array) -> Callable[[Array], Array]:
    """What an optimiser with a line search is shown: the slope, and a unit curvature."""
    return lambda y: value + gradient @ (y - here) + (y - here) @ (y - here) / 2


def _along_constraint(
    gradient: np.ndarray,
    normal: np.ndarray,
    y: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    active: bool,
) -> np.ndarray:
    """The Lagrangian's gradient in the variables that no bound holds back."""
    free = np.ones(len(y), bool)
    for _ in range(3):
        multiplier = max(-(gradient * free) @ normal, 0) / max((normal * free) @ normal, 1e-30)
        reduced = gradient + active * multiplier * normal
        free = ~(((y <= lower) & (reduced > 0)) | ((y >= upper) & (reduced < 0)))
    return reduced * free


def _around(
    y: np.ndarray, reach: Any, lower: np.ndarray, upper: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    return np.maximum(y - reach, lower), np.minimum(y + reach, upper)


def _restored(
    y: np.ndarray,
    excess: float,
    normal: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    either_way: bool = False,
) -> np.ndarray:
    """A Newton step, within the bounds, that removes an excess in log P."""
    inside = np.clip(y, lower, upper)
    y, excess = inside, excess + normal @ (inside - y)
    if not (excess > 0 or either_way):
        return y
    for _ in range(len(y)):
        free = normal * np.where(excess * normal > 0, y > lower, y < upper)
        if abs(excess) < 1e-9 or not free.any():
            break
        moved = np.clip(y - excess * free / (free @ free), lower, upper)
        y, excess = moved, excess + normal @ (moved - y)
    return y
