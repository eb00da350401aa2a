"""First passage of a linear structure under a Gaussian load."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._checks import as_array, one_of, positive, positive_number, require
from .._dynamics import conditional, stepping
from .._dynamics.excitations import Excitation, Grid, Recurrence
from .._dynamics.rates import Barrier, Rates, crossing_rates, log_inside
from .._dynamics.reduction import ReducedStructure
from .._dynamics.response import BLOCK, Response, rise
from .._dynamics.spectra import SpectralLoad
from .._dynamics.systems import StateSpace, Structure
from .._inputs.inputs import Inputs, Values
from .._numerics import random, tails
from .._numerics.arrays import Numbers, as_node
from .._numerics.linalg import matmul
from .base import (
    WHOLE,
    Findings,
    Guide,
    Problem,
    Review,
    Sample,
    Tangent,
    Traits,
    check_inputs,
    selected,
)
from .description import Given, describe, refine_grid, resolve, value_at
from .tracing import inspect

_MOST_HISTORY = 20_000_000  # steps x responses x loads
_TIMES = 100
#: The share of crossings that fall between steps is about coarseness^2 / 6: here an eighth.
_MOST_COARSENESS = 0.9


class Model(NamedTuple):
    """One sample in discrete time, its responses scaled to an upper limit of one."""

    recurrence: Recurrence
    barrier: Barrier
    upper: Float[Array, " responses"]
    at_rest: Bool[Array, " responses"]  #: a limit on the wrong side of zero is reached at once
    sound: Bool[Array, ""]

    @property
    def certain(self) -> Bool[Array, ""]:
        return self.at_rest.any()

    def settle(self, value: Array, if_certain: float) -> Array:
        return jnp.where(self.sound, jnp.where(self.certain, if_certain, value), jnp.nan)


class FirstPassage(Problem):
    """Some response of a linear system reaches its limit at one of the times 0, dt, ..., duration.

    `system` (a `Structure` or `StateSpace`), `excitation` and `threshold` are each a value or a
    function of one sample x. `threshold` is one positive number, or one for each response.
    A "double" `barrier` also fails at -threshold, or at `lower` (negative) if that is given;
    a "single" one only at +threshold.

    `approximation` picks the crossing rate that guides the sampling of a series system: the
    "sum" over responses, or the "extended" rate of leaving the safe box. Neither biases a result.
    """

    inputs: Inputs
    system: Any
    excitation: Any
    threshold: Any
    lower: Any
    barrier: str = eqx.field(static=True)
    approximation: str = eqx.field(static=True)
    grid: Grid = eqx.field(static=True)
    reduced: bool = eqx.field(static=True, repr=False)
    stepped: bool = eqx.field(static=True, repr=False)  #: in direct simulation
    traits: Traits = eqx.field(static=True, repr=False)

    def __init__(
        self,
        inputs: Inputs,
        system: Any,
        excitation: Any,
        threshold: Any,
        *,
        duration: float,
        dt: float,
        barrier: str = "double",
        lower: Any = None,
        approximation: str = "sum",
    ):
        self.inputs, self.system, self.excitation = (
            check_inputs(inputs),
            as_node(system),
            as_node(excitation),
        )
        self.barrier = one_of("barrier", barrier, "double", "single")
        self.approximation = one_of("approximation", approximation, "sum", "extended")
        self.threshold = (
            as_node(threshold) if callable(threshold) else positive("threshold", threshold)
        )
        self.lower = (
            as_node(lower) if lower is None or callable(lower) else as_array("lower", lower)
        )
        if lower is not None and barrier == "single":
            raise ValueError("A single barrier has no lower limit. Drop `lower` or `barrier`.")
        if lower is not None and not callable(lower):
            require(lambda v: v < 0, "lower must be negative: it is the limit itself", lower=lower)
        duration, dt = positive_number("duration", duration), positive_number("dt", dt)
        if not 1 <= duration / dt < _MOST_HISTORY:
            raise ValueError(
                f"duration / dt must lie between 1 and {_MOST_HISTORY:,}; got duration={duration:g}"
                f", dt={dt:g}. Take about 20 steps to the shortest period that matters."
            )
        grid = Grid(dt, math.floor(duration / dt * (1 + 1e-7)) + 1)
        shapes, traits = inspect(inputs, functools.partial(describe, grid), self._given)
        (responses, states), loads = shapes["system"].c.shape, shapes["system"].b.shape[1]
        if grid.steps * responses * loads > _MOST_HISTORY:
            raise ValueError(
                f"{grid.steps} steps x {responses} responses x {loads} loads is past the limit of "
                f"{_MOST_HISTORY:,}. Watch fewer responses, or lengthen dt."
            )
        self.grid = refine_grid(inputs, self._given, grid, shapes)
        self.reduced = isinstance(shapes["given"][0], ReducedStructure)
        numbers = grid.steps * (responses * (8 + loads) + 6 * loads + states // 8) + 24 * states**2
        numbers += BLOCK**2 * responses * loads
        coloured = isinstance(shapes["given"][1], SpectralLoad)
        if coloured and approximation == "extended":
            raise ValueError("approximation='extended' needs a load made from white noise.")
        self.stepped = stepping.suits(states, loads, responses) and not coloured
        if coloured:
            numbers += self.grid.padding * grid.steps * loads * (3 * loads + 20)
        self.traits = traits._replace(
            has_factor=True, parts=responses, shares=responses, numbers=numbers
        )

    @property
    def _given(self) -> Given:
        return Given(self.system, self.excitation, self.threshold, self.lower)

    def parts(self, x: Values) -> tuple[StateSpace, Excitation, Array, Array | None]:
        """The system, the excitation, and the upper and lower limits at one sample."""
        return resolve(self._given, x)

    def broken(self, u: Float[Array, " d"]) -> Bool[Array, ""]:
        return ~self.model(self.inputs.from_normal(u)).sound

    def call_model(self, x: Values) -> Any:
        return [value_at(part, x) for part in self._given]

    def outline(self, u: Float[Array, " d"]) -> Any:
        x = self.inputs.from_normal(u)
        parts = describe(self.grid._replace(padding=2), self._given, x)
        timing = jnp.array([self.dt, self.duration, self.barrier == "double"])
        return x, timing, [parts[name] for name in ("system", "load", "envelope", "limits")]

    @property
    def dt(self) -> float:
        return self.grid.dt

    @property
    def duration(self) -> float:
        return self.grid.dt * (self.grid.steps - 1)

    @property
    def _reported_steps(self) -> np.ndarray:
        return np.unique(np.linspace(0, self.grid.steps - 1, _TIMES + 1).round().astype(np.int32))

    @property
    def times(self) -> Float[np.ndarray, " times"]:
        return self.grid.dt * self._reported_steps

    def model(self, x: Values) -> Model:
        system, excitation, upper, lower = self.parts(x)
        recurrence = excitation.drive(system, self.grid)
        numbers = [recurrence.b if recurrence.slope is not None else system.b, upper, lower]
        numbers += [recurrence.c, recurrence.envelope, recurrence.colour]
        sound = jnp.stack([jnp.isfinite(n).all() for n in numbers if n is not None]).all()
        at_rest = (upper <= 0) | (False if lower is None else lower >= 0)
        upper = jnp.where(at_rest, 1, upper)
        if lower is not None:
            barrier = Barrier(jnp.where(at_rest, -1, lower) / upper, False)
        elif self.barrier == "double":
            barrier = Barrier(-jnp.ones_like(upper), True)
        else:
            barrier = Barrier(None, False)
        recurrence = recurrence._replace(c=recurrence.c / upper[:, None])
        return Model(recurrence, barrier, upper, at_rest, sound)

    def analyse(self, x: Values, stride: int | None = None) -> tuple[Model, Response, Rates]:
        model = self.model(x)
        response = Response(model.recurrence, self.grid.steps)
        return model, response, crossing_rates(response, model.barrier, stride or self.grid.stride)

    def guide(self, u: Float[Array, " d"], part: Int[Array, ""] | int = WHOLE) -> Guide:
        model, response, rates = self.analyse(self.inputs.from_normal(u))
        log_rates = rates.entry + rates.log_steps
        if self.approximation == "extended":
            log_rates += jnp.where(
                part == WHOLE, log_inside(response, model.barrier, self.grid.stride), 0
            )
        counted = selected(self.traits.parts, part)[:, None] & np.isfinite(rates.log_steps)
        log_p = tails.log_one_minus_exp(logsumexp(log_rates, where=counted))
        log_p = jnp.where(rates.likely & (part == WHOLE), jnp.fmax(log_p, math.log(0.15)), log_p)
        return Guide(-jnp.ones((), u.dtype), model.settle(jnp.where(jnp.isnan(log_p), 0, log_p), 0))

    def sample(self, u: Float[Array, " d"], key: PRNGKeyArray, published: bool = False) -> Sample:
        model, response, rates = self.analyse(self.inputs.from_normal(u))
        estimator = conditional.au_beck if published else conditional.entry_sample
        found = estimator(response, model.barrier, rates, key)
        so_far = jnp.where(model.certain, 0, found.step) <= self._reported_steps
        whose = jnp.where(model.certain, model.at_rest.argmax(), found.response) == jnp.arange(
            self.traits.parts
        )
        fractions = jnp.concatenate([so_far, whose])
        coarseness = found.coarseness * _aliasing(model.recurrence, response)
        return Sample(model.settle(found.log_value, 0), fractions, coarseness)

    def tangent(self, u: Float[Array, " d"], key: PRNGKeyArray) -> Tangent:
        model = self.model(self.inputs.from_normal(u))
        recurrence, lower = jax.lax.stop_gradient((model.recurrence, model.barrier.lower))
        barrier, response = (
            model.barrier._replace(lower=lower),
            Response(recurrence, self.grid.steps),
        )
        rates = crossing_rates(response, barrier, self.grid.stride)
        log_value = conditional.entry_sample(response, barrier, rates, key).log_value
        log_weight, event = conditional.touch_sample(response, barrier, rates, key)
        # A response that overflows has failed whatever the parameters; keep it out of the gradient.
        tame = jnp.isfinite(response.impulse).all() & ~model.certain
        change = jnp.where(tame, model.recurrence.change, 0)
        watched = model.recurrence._replace(
            change=change, c=model.recurrence.c[event.response, None]
        )
        row = Response(watched, self.grid.steps).rows(jnp.array(0), event.step, (0,))[0]
        moving = model.barrier.lower
        level = 1 if moving is None else jnp.where(event.level > 0, 1, moving[event.response])
        return Tangent(
            model.settle(log_value, 0),
            jnp.where(tame, log_weight, -jnp.inf)[None],
            ((row * event.noise).sum() / level)[None],
        )

    def simulate(self, u: Float[Array, " d"], key: PRNGKeyArray, levels: Any) -> Float[Array, " n"]:
        return self.margins(u, lambda shape: random.noise(key, shape), levels)

    @property
    def direct_numbers(self) -> int:
        return 4 * self.grid.steps if self.stepped else self.traits.numbers // 3

    @property
    def noise_shape(self) -> tuple[int, int]:
        """Of the standard normal array that drives one history: loads by instants."""
        x = jax.eval_shape(self.inputs.from_normal, np.zeros(self.inputs.dimension))
        return jax.eval_shape(
            lambda x: Response(self.model(x).recurrence, self.grid.steps), x
        ).free_shape

    def margins(
        self, u: Float[Array, " d"], noise: Callable[[tuple[int, int]], Array], levels: Any = None
    ) -> Float[Array, " n"]:
        """One less the peak response over its limit, for the problem's limits and for `levels`.

        `noise` makes the standard normal array of a given shape that drives the history.
        """
        model = self.model(self.inputs.from_normal(u))
        if self.stepped:
            forces = noise((model.recurrence.b.shape[1], self.grid.steps))
            extremes = stepping.stepped_extremes(model.recurrence, forces)
        else:
            response = Response(model.recurrence, self.grid.steps)
            h = response(response.padded(noise(response.free_shape))[None])
            extremes = conditional.extremes(h[:, 0, : self.grid.steps])
        demand = conditional.peaks(*extremes, model.barrier).astype(u.dtype)
        own = model.settle(1 - demand.max(keepdims=True), -1)
        if levels is None:
            return own
        return jnp.concatenate([own, 1 - (demand * model.upper / levels).max(1)])

    def _median_coarseness(self, beta: float) -> float:
        if not math.isfinite(beta):
            return 0.0
        u = np.zeros(self.inputs.dimension)
        turn = float(_turn(self, u))
        # One peak must be rarer than the whole duration, which holds many.
        peak = math.sqrt(
            max(beta, 0) ** 2 + 2 * math.log1p(min(turn, 1) * self.grid.steps / math.pi)
        )
        return peak * turn / 2

    def check_levels(self, levels: Any) -> Array:
        levels = positive("thresholds", levels)
        if levels.ndim == 0 or levels.shape[1:] not in ((), (self.traits.parts,)):
            raise ValueError(
                f"thresholds has shape {levels.shape}. Give a list whose entries are each one "
                f"number or {self.traits.parts}, like the problem's own threshold."
            )
        return levels.reshape(len(levels), -1)

    def review(self, findings: Findings) -> Review:
        beta, cov, _, points, weights, coarseness = findings
        if coarseness is None:
            coarseness = self._median_coarseness(beta)
        doubts = []
        if coarseness > _MOST_COARSENESS:
            doubts.append(
                f"dt={self.dt:g} is too coarse for this response: peaks fall between steps, so the "
                f"probability in continuous time is higher. "
                f"Try dt={self.dt * 0.3 / coarseness:.1g}."
            )
        if not len(points) or not self.reduced:
            return Review(tuple(doubts))
        # Typical failing samples: equally spaced in the weights, so each region has its share.
        picks = np.searchsorted(np.cumsum(weights), (np.arange(4) + 0.5) / 4)
        picks = np.unique(np.minimum(picks, len(points) - 1))
        error = float(np.mean([abs(self._reduction_error(u)) for u in points[picks]]))
        if error > max(cov, 0.01):
            doubts.append(
                f"Where the structure fails, the reduced model changes the probability by about "
                f"{error:.0%}, more than its c.o.v. of {cov:.1%}. Raise the ReducedModel's size."
            )
        return Review(tuple(doubts), error, 2 * len(picks))

    def _reduction_error(self, u: np.ndarray) -> float:
        reduced = _structure_at(self, u)
        log_p = [_guide_with(self, s, u) for s in (reduced, reduced.reference())]
        return math.expm1(min(float(log_p[0] - log_p[1]), 50))


@eqx.filter_jit
def _structure_at(problem: FirstPassage, u: Numbers) -> ReducedStructure:
    return value_at(problem.system, problem.inputs.from_normal(u))


@eqx.filter_jit
def _guide_with(problem: FirstPassage, system: Structure, u: Numbers) -> Array:
    return eqx.tree_at(lambda p: p.system, problem, system).guide(u).log_factor


@eqx.filter_jit
def _turn(problem: FirstPassage, u: Numbers) -> Array:
    """About omega dt: the rise over a step in standard deviations, for the fastest response."""
    recurrence = problem.model(problem.inputs.from_normal(u)).recurrence
    response = Response(recurrence, problem.grid.steps)
    g, partner = response.impulse, response.correlated(response.impulse)
    ratio = (rise(g) * rise(partner)).sum((1, 2)) / (g * partner).sum((1, 2))
    return jnp.sqrt(jnp.nan_to_num(ratio).max()) * _aliasing(recurrence, response)


def _aliasing(recurrence: Recurrence, response: Response) -> Array | float:
    """How much faster the responses really move than their steps show; one if they are resolved."""
    if recurrence.slope is None:
        return 1.0
    shown = matmul(response.observed, matmul(recurrence.change, recurrence.b))
    real = matmul(response.observed, recurrence.slope)
    return jnp.sqrt(jnp.clip(jnp.nan_to_num((real**2).sum() / (shown**2).sum()), 1, 1e4))
