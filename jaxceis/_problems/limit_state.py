"""Static limit states, alone or joined into systems."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._checks import as_array
from .._inputs.inputs import Inputs, Values
from .base import WHOLE, Guide, Problem, Traits, check_function, check_inputs, scalar, selected
from .tracing import inspect


class System(eqx.Module):
    """Limit states, or capacities, joined in series (the least) or in parallel (the greatest)."""

    members: tuple[Callable[..., Any], ...]
    in_series: bool = eqx.field(static=True)

    def __call__(self, *arguments: Any, part: Int[Array, ""] | int = WHOLE) -> Float[Array, ""]:
        values = jnp.stack([scalar("Each member", member(*arguments)) for member in self.members])
        if not self.in_series:
            return values.max()
        least = jnp.where(selected(len(values), part), values, jnp.inf).min()
        return jnp.where(jnp.isnan(values).any(), jnp.nan, least)


def _joined(members: tuple[Any, ...], in_series: bool) -> System:
    if len(members) == 1 and isinstance(members[0], list | tuple):
        members = tuple(members[0])
    if not members:
        raise ValueError("A system needs at least one member function.")
    return System(tuple(check_function("Each member", member) for member in members), in_series)


def series(*members: Callable[..., Any]) -> System:
    """A system that fails when any member does. Members are limit states, capacities or systems."""
    return _joined(members, True)


def parallel(*members: Callable[..., Any]) -> System:
    """A system that fails only when all its members do, with no sharing of load between them."""
    return _joined(members, False)


def count_parts(function: Any) -> int:
    return len(function.members) if isinstance(function, System) and function.in_series else 1


def call_part(name: str, function: Any, part: Any, *arguments: Any) -> Float[Array, ""]:
    if count_parts(function) > 1:
        return function(*arguments, part=part)
    return scalar(name, function(*arguments))


class LimitState(Problem):
    """Failure is g(x) <= 0, for a function g of one sample.

    LimitState(inputs, lambda x: x["strength"] - x["load"])
    """

    inputs: Inputs
    g: Any
    traits: Traits = eqx.field(static=True, repr=False)

    def __init__(self, inputs: Inputs, g: Callable[..., Any]):
        self.inputs, self.g = check_inputs(inputs), check_function("g", g)
        traits = inspect(inputs, lambda g, x: call_part("g", g, WHOLE, x), g)[1]
        self.traits = traits._replace(has_margin=True, parts=count_parts(g))

    def guide(self, u: Float[Array, " d"], part: Int[Array, ""] | int = WHOLE) -> Guide:
        margin = call_part("g", self.g, part, self.inputs.from_normal(u))
        return Guide(margin, jnp.zeros_like(margin))

    def call_model(self, x: Values) -> Any:
        return self.g(x)

    def simulate(self, u: Float[Array, " d"], key: PRNGKeyArray, levels: Any) -> Float[Array, " n"]:
        margin = self.guide(u).margin[None]
        return margin if levels is None else jnp.concatenate([margin, margin - levels])

    def check_levels(self, levels: Any) -> Array:
        return as_array("thresholds", levels).ravel()
