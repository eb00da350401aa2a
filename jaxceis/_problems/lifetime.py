"""A deteriorating capacity under loads that arrive as Poisson pulses."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._checks import positive
from .._inputs.inputs import Inputs, Values
from .._inputs.marginals import CensoredNormal, Marginal
from .._numerics import random, tails
from .._numerics.arrays import Numbers, as_node
from .._numerics.quadrature import PANELS, log_panel_integrals
from .._numerics.switches import Switches, crossing, switches
from .base import (
    WHOLE,
    Guide,
    Problem,
    Sample,
    Tangent,
    Traits,
    check_function,
    check_inputs,
    scalar,
)
from .limit_state import call_part, count_parts
from .tracing import inspect

_PULSES = 32  # simulated at a time
_KNOTS = 240  # stretches of the life that are searched for jumps


def ductile(strengths: Numbers) -> Float[Array, ""]:
    """The capacity of parallel members that keep their load when they yield: the sum."""
    return jnp.asarray(strengths).sum()


def brittle(strengths: Numbers) -> Float[Array, ""]:
    """The capacity of parallel members that share the load equally and break (a Daniels system)."""
    rising = jnp.sort(jnp.asarray(strengths).ravel())
    return (rising * np.arange(len(rising), 0, -1, dtype=rising.dtype)).max()


def _pulses(load: Any, rate: Any, x: Values) -> tuple[Marginal, Array]:
    load, rate = (value(x) if callable(value) else value for value in (load, rate))
    if not isinstance(load, Marginal) or load.shape:
        raise ValueError(f"load must be one marginal, such as Gumbel(300, 60); got {load!r}.")
    return load, scalar("rate", rate)


class Lifetime(Problem):
    """Some load pulse exceeds `capacity(x, t)` within the service life.

    Pulses arrive at `rate` per unit of time for `duration`, with independent sizes drawn from the
    marginal `load`. `load` and `rate` may also be functions of x. `capacity` takes one sample and
    one time; `series` joins several capacities.
    """

    inputs: Inputs
    capacity: Any
    load: Any
    rate: Any
    duration: Float[Array, ""]
    traits: Traits = eqx.field(static=True, repr=False)

    def __init__(
        self,
        inputs: Inputs,
        capacity: Callable[..., Any],
        load: Any,
        *,
        rate: Any,
        duration: Numbers,
    ):
        self.inputs, self.capacity = check_inputs(inputs), check_function("capacity", capacity)
        self.load, self.duration = as_node(load), positive("duration", duration)
        if self.duration.ndim:
            raise ValueError(
                f"duration must be one number; got {duration!r}. The result's `over_time` has the "
                "probability at every time up to it."
            )
        self.rate = as_node(rate) if callable(rate) else positive("rate", rate)
        traits = inspect(
            inputs,
            lambda given, x: (
                _pulses(given[0], given[1], x),
                call_part("capacity", given[2], WHOLE, x, given[3]),
            ),
            (self.load, self.rate, capacity, self.duration),
        )[1]
        self.traits = traits._replace(
            has_factor=True, parts=count_parts(capacity), numbers=40 * PANELS * traits.numbers
        )

    def _capacity(self, x: Values, t: Array, part: Any = WHOLE) -> Array:
        return call_part("capacity", self.capacity, part, x, t)

    def broken(self, u: Float[Array, " d"]) -> Bool[Array, ""]:
        x, times = self.inputs.from_normal(u), self.duration * jnp.linspace(0, 1, 11)
        return jnp.isnan(jax.vmap(self.log_exceedance, (None, 0))(x, times)).any()

    def call_model(self, x: Values, t: Array | None = None) -> Any:
        load = _pulses(self.load, self.rate, x)[0]
        capacity = self._capacity(x, self.duration if t is None else t)
        has_atoms = isinstance(load, CensoredNormal) or not load.is_built_in
        return load.log_survival(capacity) if has_atoms else capacity

    def outline(self, u: Float[Array, " d"]) -> Any:
        x = self.inputs.from_normal(u)
        (load, rate), times = (
            _pulses(self.load, self.rate, x),
            self.duration * jnp.linspace(0, 1, 2001),
        )
        sizes = load.from_normal(jnp.arange(-3.0, 6.0))
        capacities = jax.vmap(lambda t: self._capacity(x, t))(times)
        return x, rate, times, sizes, capacities

    def log_exceedance(
        self, x: Values, t: Array, part: Any = WHOLE, sloped: bool = False
    ) -> Float[Array, ""]:
        """The log-probability that one pulse at time t is too much.

        `sloped` continues it past the end of a bounded load, so that a search can find its way.
        """
        capacity, load = self._capacity(x, t, part), _pulses(self.load, self.rate, x)[0]
        within, fall = capacity, jnp.zeros_like(capacity)
        if sloped:
            median, top = jax.vmap(load.from_normal)(jnp.array([0.0, 12.0], capacity.dtype))
            margin = jnp.maximum(0.01 * (top - median), 1e-5 * jnp.abs(top))
            bounded = jnp.isfinite(top) & (load.log_survival(top + margin) == -jnp.inf)
            beyond = bounded & (capacity > top - margin)
            within = jnp.where(beyond, top - margin, capacity)
            fall = jnp.where(beyond, (capacity - within) / jnp.where(beyond, 5 * margin, 1), 0)
        return jnp.where(jnp.isnan(capacity), jnp.nan, load.log_survival(within) - fall)

    @property
    def times(self) -> Float[np.ndarray, " times"]:
        return np.linspace(0, float(self.duration), PANELS + 1)

    def _log_so_far(
        self, u: Array, part: Any = WHOLE, sloped: bool = False
    ) -> Float[Array, " panels"]:
        x = self.inputs.from_normal(u)
        logs = log_panel_integrals(
            lambda s: self.log_exceedance(x, s * self.duration, part, sloped)
        )
        peak = jax.lax.stop_gradient(logs.max())
        total = jnp.cumsum(jnp.exp(logs - jnp.where(peak == -jnp.inf, 0, peak)))
        log_total = jnp.where(total == 0, -jnp.inf, jnp.log(jnp.where(total == 0, 1, total)) + peak)
        return tails.log_one_minus_exp(
            log_total + jnp.log(_pulses(self.load, self.rate, x)[1] * self.duration)
        )

    def guide(self, u: Float[Array, " d"], part: Int[Array, ""] | int = WHOLE) -> Guide:
        return Guide(-jnp.ones((), u.dtype), self._log_so_far(u, part, sloped=True)[-1])

    def sample(self, u: Float[Array, " d"], key: PRNGKeyArray, published: bool = False) -> Sample:
        so_far = self._log_so_far(u)
        return Sample(so_far[-1], jnp.pad(jnp.exp(so_far - so_far[-1]), (1, 0)))

    def tangent(self, u: Float[Array, " d"], key: PRNGKeyArray) -> Tangent:
        """A jump of the capacity in time, such as a repair, adds a term as its moment moves."""
        log_p, x = self._log_so_far(u)[-1], self.inputs.from_normal(u)
        smooth = Tangent(log_p, log_p[None], log_p[None])
        step, knots = self.duration / _KNOTS, jnp.arange(_KNOTS + 1, dtype=u.dtype)

        def along(knot: Array) -> Switches:
            return switches(lambda: self.call_model(x, knot * step))

        def exceedances(knots: Array) -> tuple[Array, Array]:
            logs = jax.lax.stop_gradient(jax.vmap(self.log_exceedance, (None, 0))(x, knots * step))
            peak = jnp.maximum(logs.max(), -1e30)
            return jnp.exp(logs - peak), peak

        if not (values := jax.lax.stop_gradient(jax.vmap(along)(knots))).level.size:
            return smooth
        p = exceedances(knots)[0]
        odds = jnp.abs(jnp.diff(p)) + 0.05 * p[1:] + 1e-6
        uniform = tails.cdf(random.normal(random.branch(key, 1), (), u.dtype))
        jump = crossing(along, values, odds, uniform)
        switch, speed = jax.jvp(
            lambda knot: along(knot).value[jump.which], (jump.upper_end,), (jnp.ones_like(step),)
        )
        (before, after), log_size = exceedances(jump.ends)
        counts = jump.found & (speed != 0)
        shift = jnp.where(counts, (after - before) / speed, 0)
        log_weight = jnp.log(-jnp.expm1(smooth.log_value) * _pulses(self.load, self.rate, x)[1])
        log_weight += log_size + jnp.log(step) - jump.log_p
        return Tangent(
            smooth.log_value,
            jnp.append(smooth.log_weights, jnp.where(counts, log_weight, -jnp.inf)),
            jnp.append(smooth.carriers, jax.lax.stop_gradient(shift) * switch),
        )

    def simulate(self, u: Float[Array, " d"], key: PRNGKeyArray, levels: Any) -> Float[Array, " n"]:
        x = self.inputs.from_normal(u)
        load, rate = _pulses(self.load, self.rate, x)

        def pulses(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            now, margin, index = state
            gaps, sizes = random.normal(random.branch(key, 2**16 + index), (2, _PULSES), u.dtype)
            times = now - jnp.cumsum(tails.log_cdf(gaps)) / rate
            capacity = jax.vmap(lambda t: self._capacity(x, t))(jnp.minimum(times, self.duration))
            # A pulse must exceed the capacity, not just meet it.
            spare = capacity - load.from_normal(sizes)
            spare = jnp.where((times > self.duration) | (spare == 0), jnp.inf, spare)
            least = jnp.where(jnp.isnan(spare).any(), jnp.nan, jnp.minimum(margin, spare.min()))
            return times[-1], least, index + 1

        def running(state: tuple[Array, Array, Array]) -> Array:
            return (state[0] <= self.duration) & (state[1] > 0)

        margin = jnp.where((rate >= 0) & ~jnp.isnan(u).any(), jnp.inf, jnp.nan).astype(u.dtype)
        return jax.lax.while_loop(running, pulses, (jnp.zeros((), u.dtype), margin, jnp.array(0)))[
            1
        ][None]


class Scheduled(Problem):
    """A `Lifetime` whose pulses come at fixed times, for the simplified methods."""

    lifetime: Lifetime
    when: Float[Array, " pulses"]

    @property
    def inputs(self) -> Inputs:
        return self.lifetime.inputs

    @property
    def traits(self) -> Traits:
        return self.lifetime.traits._replace(numbers=self.lifetime.traits.numbers + len(self.when))

    def prepared(self, target_cov: float) -> "Scheduled":
        return Scheduled(self.lifetime.prepared(target_cov), self.when)

    def guide(self, u: Float[Array, " d"], part: Int[Array, ""] | int = WHOLE) -> Guide:
        return Guide(-jnp.ones((), u.dtype), self._log_probability(u, part, True))

    def sample(self, u: Float[Array, " d"], key: PRNGKeyArray, published: bool = False) -> Sample:
        return Sample(self._log_probability(u, WHOLE, False), jnp.zeros(0, u.dtype))

    def _log_probability(self, u: Array, part: Any, sloped: bool) -> Float[Array, ""]:
        x = self.inputs.from_normal(u)
        log_p = jax.vmap(lambda t: self.lifetime.log_exceedance(x, t, part, sloped))(self.when)
        hazard = -jnp.log1p(-jnp.exp(jnp.clip(log_p, -30.0, -1e-7)))
        log_total = jax.nn.logsumexp(jnp.where(log_p < -30, log_p, jnp.log(hazard)))
        return tails.log_one_minus_exp(log_total)
