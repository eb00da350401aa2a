"""The static limit states of Kolanek and Jendo."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import jaxceis as jc

from ._types import Numbers, Sample


def _hyperplane(x: Sample) -> Array:
    return x["beta"] - x["u"].sum() / np.sqrt(x["u"].size)


def hyperplane(beta: Numbers = 5.0, dimension: int = 10) -> jc.LimitState:
    """A half-space of standard normals, with the probability Phi(-beta)."""
    inputs = jc.Inputs({"u": jc.Normal(np.zeros(dimension), 1.0), "beta": beta})
    return jc.LimitState(inputs, _hyperplane)


def _exponential_sum(x: Sample) -> Array:
    return x["limit"] - jnp.sign(x["limit"]) * x["x"].sum()


def exponential_sum(limit: Numbers = -8.951, dimension: int = 20) -> jc.LimitState:
    """A sum of unit exponentials, failing above a positive limit or below minus a negative one."""
    inputs = jc.Inputs({"x": jc.Exponential(np.ones(dimension)), "limit": limit})
    return jc.LimitState(inputs, _exponential_sum)


def _noisy(x: Sample) -> Array:
    noise = 0.001 * jnp.sin(x["frequency"] * x["x"]).sum()
    return (np.array([1, 2, 2, 1, -5, -5]) * x["x"]).sum() + noise


def noisy_limit_state(frequency: Numbers = 1.0) -> jc.LimitState:
    """A plastic frame's collapse, with a small ripple of the given frequency on g."""
    x = jc.LogNormal([120, 120, 120, 120, 50, 40], [12, 12, 12, 12, 15, 12])
    return jc.LimitState(jc.Inputs({"x": x, "frequency": frequency}), _noisy)
