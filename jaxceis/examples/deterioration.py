"""Corroding members under yearly live loads. Times are in years."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array

import jaxceis as jc

from ._types import Numbers, Sample

#: Corrosion starts after this time, and then takes LOSS * (time since)^GROWTH of the strength.
_ONSET = 15.91
_LOSS = 0.0135
_GROWTH = 0.858
_DEAD_LOAD = 228.0


def _remaining(t: Array) -> Array:
    """The share of its strength that a corroding member keeps."""
    corroding = t > _ONSET
    elapsed = jnp.where(corroding, t - _ONSET, 1)  # the power has no finite gradient at zero
    return 1 - _LOSS * jnp.where(corroding, elapsed**_GROWTH, 0)


def _lifetime(
    variables: dict[str, jc.Marginal],
    capacity: Callable[[Sample, Array], Array],
    years: Numbers,
    rate: Numbers = 1.0,
) -> jc.Lifetime:
    load = jc.Normal(301.1, 120.44)
    return jc.Lifetime(jc.Inputs(variables), capacity, load, rate=rate, duration=years)


def _component(x: Sample, t: Array) -> Array:
    return x["resistance"] * _remaining(t) - x["dead_load"]


def deteriorating_component(years: Numbers = 50.0, rate: Numbers = 1.0) -> jc.Lifetime:
    """One member with an uncertain resistance and dead load."""
    variables: dict[str, jc.Marginal] = {
        "resistance": jc.LogNormal(1790.1, 283.37),
        "dead_load": jc.Normal(_DEAD_LOAD, 22.8),
    }
    return _lifetime(variables, _component, years, rate)


_THREE_MEMBERS = jc.series(
    lambda x, t: x["resistance"][0] * _remaining(t) - _DEAD_LOAD,
    lambda x, t: (x["resistance"][1] * (1 - 0.005 * jnp.maximum(t - 10, 0)) - 205) / 0.9,
    lambda x, t: (x["resistance"][2] * (1 - 8e-5 * t**2) - 180) / 0.8,
)


def deteriorating_series(years: Numbers = 50.0) -> jc.Lifetime:
    """Three members that deteriorate differently; any one can bring the structure down."""
    resistance = jc.LogNormal([1790.1, 1600, 1450], [283.37, 240, 217.5])
    return _lifetime({"resistance": resistance}, _THREE_MEMBERS, years)


def _ductile(x: Sample, t: Array) -> Array:
    return _remaining(t) * jc.ductile(x["resistance"]) - _DEAD_LOAD


def _brittle(x: Sample, t: Array) -> Array:
    return _remaining(t) * jc.brittle(x["resistance"]) - _DEAD_LOAD


def deteriorating_parallel(years: Numbers = 50.0, *, brittle: bool = False) -> jc.Lifetime:
    """Three bars that share the load."""
    resistance = jc.LogNormal([600.0] * 3, 120.0)
    return _lifetime({"resistance": resistance}, _brittle if brittle else _ductile, years)
