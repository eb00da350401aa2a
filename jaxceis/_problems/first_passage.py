"""First passage of a linear structure under a Gaussian load."""

import functools
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from .._checks import as_array, one_of, positive, positive_number, require
from .._compat.float64 import detached
from .._dynamics import conditional, stepping
from .._dynamics.condensation import Massless
from .._dynamics.excitations import Grid, Recurrence
from .._dynamics.rates import Barrier, Rates, crossing_rates, log_inside
from .._dynamics.reduction import ReducedModel, ReducedStructure
from .._dynamics.response import BLOCK, Response
from .._inputs.inputs import Inputs, Values
from .._numerics import random, tails
from .._numerics.arrays import Numbers, as_node
from . import description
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
from .conditioning import conditioning
from .description import Description, Given, Limit, Load, Resolved, System, describe, value_at
from .fitting import fitted
from .review import aliasing, review
from .tracing import inspect

_MOST_HISTORY = 20_000_000  # steps x responses x loads
#: The probability so far is reported after each of this many stretches of time.
_TIMES = 100
#: A duration that rounding leaves this share short of a whole step still includes that step.
_ROUNDING = 1e-7
#: Where failure is common the rates can vanish, as in a response that starts near its limit.
_LEAST_IF_LIKELY = 0.15

#: Further limits for direct simulation to count: each row is one number, or one for each response.
Levels = Float[Array, "levels _responses"] | None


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

    def settle(self, value: Float[Array, "*shape"], if_certain: float) -> Float[Array, "*shape"]:
        """The value, unless failure is certain or the model is broken."""
        return jnp.where(self.sound, jnp.where(self.certain, if_certain, value), jnp.nan)


class FirstPassage(Problem):
    """Some response of a linear system reaches its limit at one of the times 0, dt, ..., duration.

        FirstPassage(inputs, frame, quake, [0.2, 0.04], duration=20.0, dt=0.01,
                     names=["roof", "top drift"])

    `system` (a `Structure` or `StateSpace`), `excitation` and `threshold` are each a value or a
    function of one sample x. `threshold` is one positive number, or one for each response.
    A "double" `barrier` also fails at -threshold, or at `lower` (negative) if that is given;
    a "single" one only at +threshold. `names` calls the responses by name in results and plots.

    `approximation` picks the crossing rate that guides the sampling of a series system: the
    "sum" over responses, or the "extended" rate of leaving the safe box. Neither biases a result.
    """

    inputs: Inputs
    system: System
    excitation: Load
    threshold: Limit
    lower: Limit | None
    barrier: str = eqx.field(static=True)
    approximation: str = eqx.field(static=True)
    names: tuple[str, ...] | None = eqx.field(static=True)
    grid: Grid = eqx.field(static=True)
    reduced: bool = eqx.field(static=True, repr=False)
    #: Set for a structure that is brought to its modes in float64 at each sample.
    massless: Massless | None = eqx.field(static=True, repr=False)
    stepped: bool = eqx.field(static=True, repr=False)  #: in direct simulation
    traits: Traits = eqx.field(static=True, repr=False)

    def __init__(
        self,
        inputs: Inputs,
        system: System,
        excitation: Load,
        threshold: Limit,
        *,
        duration: float,
        dt: float,
        barrier: str = "double",
        lower: Limit | None = None,
        approximation: str = "sum",
        names: Iterable[str] | None = None,
    ):
        self.inputs = check_inputs(inputs)
        self.system = as_node(system)
        self.excitation = as_node(excitation)
        self.barrier = one_of("barrier", barrier, "double", "single")
        self.approximation = one_of("approximation", approximation, "sum", "extended")
        self.threshold = (
            as_node(threshold) if callable(threshold) else positive("threshold", threshold)
        )
        self.lower = _checked_lower(lower, barrier)
        given = Given(self.system, self.excitation, self.threshold, self.lower)
        grid = _grid(duration, dt)
        shapes, traits = inspect(inputs, functools.partial(describe, grid), given)
        responses, states = shapes.system.c.shape
        loads = shapes.system.b.shape[1]
        _check_history(grid.steps, responses, loads)
        if shapes.has_spectrum and approximation == "extended":
            raise ValueError("approximation='extended' needs a load made from white noise.")
        self.names = description.checked_names(names, responses)
        self.reduced = isinstance(shapes.given_system, ReducedStructure)
        self.massless = conditioning(inputs, self.system, shapes.given_system, traits)
        is_direct = shapes.system.d is not None or (self.massless and self.massless.loaded)
        if is_direct and not shapes.has_spectrum:
            description.refuse_direct_noise(inputs, given, self.massless, self.names)
        self.grid = description.refine_grid(inputs, self.excitation, grid, shapes)
        self.stepped = stepping.suits(states, loads, responses) and not shapes.has_spectrum
        self.traits = traits._replace(
            has_factor=True, parts=responses, shares=responses, numbers=_numbers(self.grid, shapes)
        )

    @property
    def _given(self) -> Given:
        return Given(self.system, self.excitation, self.threshold, self.lower)

    @property
    def response_names(self) -> tuple[str, ...] | None:
        return self.names

    def parts(self, x: Values) -> Resolved:
        """The system, the excitation, and the upper and lower limits at one sample."""
        return description.resolve(self._given, x, self.massless)

    def broken(self, u: Float[Array, " d"]) -> Bool[Array, ""]:
        return ~self.model(self.inputs.from_normal(u)).sound

    def call_model(self, x: Values) -> Given:
        given = self._given
        if self.massless is None:
            return given.at(x)
        # These are traced in float64 too, for which their constants must stay free.
        found = detached(lambda: given._replace(excitation=None).at(x))
        return found._replace(excitation=value_at(given.excitation, x))

    def outline(self, u: Float[Array, " d"]) -> PyTree:
        x = self.inputs.from_normal(u)
        given = self.call_model(x)
        if isinstance(given.system, ReducedStructure):
            given = given._replace(system=given.system.fingerprint())
        found = describe(self.grid._replace(padding=2), given, x)
        timing = jnp.array([self.dt, self.duration, self.barrier == "double"])
        arrays: list[PyTree] = [found.system, found.strength, found.envelope, found.limits]
        if self.massless is not None and self.massless.viscous + self.massless.static:
            arrays.append(found.given_system)  # since M^-1 K does not exist
        return x, timing, arrays

    def prepared(self, target_cov: float) -> Self:
        problem = super().prepared(target_cov)
        if not isinstance(self.system, ReducedModel) or not self.system.can_grow:
            return problem
        return eqx.tree_at(lambda p: p.system, problem, fitted(problem, self.system, target_cov))

    def review(self, findings: Findings) -> Review:
        return review(self, findings)

    @property
    def dt(self) -> float:
        return self.grid.dt

    @property
    def duration(self) -> float:
        return self.grid.dt * (self.grid.steps - 1)

    @property
    def _reported_steps(self) -> Int[np.ndarray, " times"]:
        return np.unique(np.linspace(0, self.grid.steps - 1, _TIMES + 1).round().astype(np.int32))

    @property
    def times(self) -> Float[np.ndarray, " times"]:
        return self.grid.dt * self._reported_steps

    def model(self, x: Values) -> Model:
        system, excitation, upper, lower = self.parts(x)
        recurrence = excitation.drive(system, self.grid)
        # Under a spectrum, the recurrence's b overflows for a sample that is merely unstable.
        driving = system.b if recurrence.slope is None else recurrence.b
        arrays = [driving, upper, lower, recurrence.c, recurrence.envelope, recurrence.colour]
        sound = jnp.stack([jnp.isfinite(a).all() for a in arrays if a is not None]).all()
        at_rest = upper <= 0 if lower is None else (upper <= 0) | (lower >= 0)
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
        log_p = jnp.where(
            rates.likely & (part == WHOLE), jnp.fmax(log_p, math.log(_LEAST_IF_LIKELY)), log_p
        )
        return Guide(-jnp.ones((), u.dtype), model.settle(jnp.where(jnp.isnan(log_p), 0, log_p), 0))

    def sample(self, u: Float[Array, " d"], key: PRNGKeyArray, published: bool = False) -> Sample:
        model, response, rates = self.analyse(self.inputs.from_normal(u))
        estimator = conditional.au_beck if published else conditional.entry_sample
        found = estimator(response, model.barrier, rates, key)
        so_far = jnp.where(model.certain, 0, found.step) <= self._reported_steps
        governing = jnp.where(model.certain, model.at_rest.argmax(), found.response)
        whose = governing == jnp.arange(self.traits.parts)
        fractions = jnp.concatenate([so_far, whose])
        coarseness = found.coarseness * aliasing(model.recurrence, response)
        return Sample(model.settle(found.log_value, 0), fractions, coarseness)

    def tangent(self, u: Float[Array, " d"], key: PRNGKeyArray) -> Tangent:
        model = self.model(self.inputs.from_normal(u))
        recurrence, lower = jax.lax.stop_gradient((model.recurrence, model.barrier.lower))
        barrier = model.barrier._replace(lower=lower)
        response = Response(recurrence, self.grid.steps)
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

    def simulate(
        self, u: Float[Array, " d"], key: PRNGKeyArray, levels: Levels
    ) -> Float[Array, " n"]:
        return self.margins(u, lambda shape: random.noise(key, shape), levels)

    @property
    def direct_numbers(self) -> int:
        """The noise and its copies; or else a sample's share that is not rates and rows."""
        return 4 * self.grid.steps if self.stepped else self.traits.numbers // 3

    @property
    def noise_shape(self) -> tuple[int, int]:
        """Of the standard normal array that drives one history: loads by instants."""
        x = jax.eval_shape(self.inputs.from_normal, np.zeros(self.inputs.dimension))
        return jax.eval_shape(
            lambda x: Response(self.model(x).recurrence, self.grid.steps), x
        ).free_shape

    def margins(
        self,
        u: Float[Array, " d"],
        noise: Callable[[tuple[int, int]], Array],
        levels: Levels = None,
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

    def check_levels(self, levels: Numbers) -> Float[Array, "levels _responses"]:
        levels = positive("thresholds", levels)
        if levels.ndim == 0 or levels.shape[1:] not in ((), (self.traits.parts,)):
            raise ValueError(
                f"thresholds has shape {levels.shape}. Give a list whose entries are each one "
                f"number or {self.traits.parts}, like the problem's own threshold."
            )
        return levels.reshape(len(levels), -1)


def _checked_lower(lower: Limit | None, barrier: str) -> Limit | None:
    if lower is None:
        return None
    if barrier == "single":
        raise ValueError("A single barrier has no lower limit. Drop `lower` or `barrier`.")
    if callable(lower):
        return as_node(lower)
    array = as_array("lower", lower)
    require(lambda v: v < 0, "lower must be negative: it is the limit itself", lower=lower)
    return array


def _grid(duration: float, dt: float) -> Grid:
    duration = positive_number("duration", duration)
    dt = positive_number("dt", dt)
    if not 1 <= duration / dt < _MOST_HISTORY:
        raise ValueError(
            f"duration / dt must lie between 1 and {_MOST_HISTORY:,}; got duration={duration:g}, "
            f"dt={dt:g}. Take about 20 steps to the shortest period that matters."
        )
    return Grid(dt, math.floor(duration / dt * (1 + _ROUNDING)) + 1)


def _check_history(steps: int, responses: int, loads: int) -> None:
    if steps * responses * loads > _MOST_HISTORY:
        raise ValueError(
            f"{steps} steps x {responses} responses x {loads} loads is past the limit of "
            f"{_MOST_HISTORY:,}. Watch fewer responses, or lengthen dt."
        )


def _numbers(grid: Grid, shapes: Description) -> int:
    """Roughly how many numbers one sample holds. Each factor counts the arrays of that size."""
    responses, states = shapes.system.c.shape
    loads = shapes.system.b.shape[1]
    histories = grid.steps * (responses * (8 + loads) + 6 * loads + states // 8)
    powers_of_the_step = 24 * states**2
    convolutions = BLOCK**2 * responses * loads
    spectra = grid.padding * grid.steps * loads * (3 * loads + 20) if shapes.has_spectrum else 0
    return histories + powers_of_the_step + convolutions + spectra
