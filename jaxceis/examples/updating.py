"""The three examples of the RU-SAIS paper, and a monitored oscillator. Units are SI."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erf, erfc
from jaxtyping import Array

import jaxceis as jc

from ._types import Numbers, Sample
from .dynamics import oscillator

#: Above this argument erfc nears underflow in float32, and a short continued fraction is exact.
_FRACTION_FROM = 6.0
_FRACTION_TERMS = 8
#: The concrete's age, in seconds, and the depth of its reinforcement.
_AGE = 3e8
_COVER = 0.05
#: The concentration at which corrosion starts, relative to the surface's.
_CRITICAL_CHLORIDE = 0.3


def _parabola(x: Sample) -> Array:
    return 5 - x["x2"] - 0.5 * (x["x1"] - 0.1) ** 2


def _parabola_readings(x: Sample) -> Array:
    return jnp.stack([x["x2"] - 1.4 * x["x1"], x["x1"] ** 2 + 4.4 * x["x1"] - x["x2"]])


def parabola() -> jc.Updated:
    """Two readings of two normals. A region far from the posterior holds 30% of failure."""
    inputs = jc.Inputs({"x1": jc.Normal(0.0, 1.0), "x2": jc.Normal(0.0, 1.0)})
    data = jc.Measurement(_parabola_readings, [1.6, 2.4], [0.8, 1.0])
    return jc.Updated(jc.LimitState(inputs, _parabola), data)


def _deflection_margin(x: Sample) -> Array:
    influence = np.array(
        [[36, 100, 140, 140, 100, 36], np.sqrt(2) * np.array([2, 6, 10, 10, 6, 2])]
    )
    return 0.14 - jnp.abs(((influence * x["load"]).sum(1) / (x["modulus"] * x["area"])).sum())


def _end_loads(x: Sample) -> Array:
    return x["load"][np.array([0, -1])]


def truss(stage: int = 2) -> jc.Updated:
    """A Warren truss's deflection. Stage 1 measures the bars' areas, and stage 2 adds two loads.

    The first modulus and area are those of the horizontal bars, the second those of the diagonals.
    """
    if stage not in (1, 2):
        raise ValueError(f"stage must be 1 or 2; got {stage!r}.")
    inputs = jc.Inputs(
        {
            "load": jc.Gumbel([6.5e4] * 6, 6.5e3),
            "modulus": jc.LogNormal([2.1e11] * 2, 2.1e10),
            "area": jc.LogNormal([2e-3, 1e-3], [2e-4, 1e-4]),
        }
    )
    data = [
        jc.Measurement("area", [1.85e-3, 0.9e-3], 1e-4),
        jc.Measurement(_end_loads, [8.5e4, 7.5e4], 5e3),
    ]
    return jc.Updated(jc.LimitState(inputs, _deflection_margin), data[:stage])


def _erfcx(z: Array) -> Array:
    """exp(z^2) erfc(z) for z >= 0; JAX's own is wrong on a short stretch."""
    near = jnp.minimum(z, _FRACTION_FROM)
    far = jnp.maximum(z, _FRACTION_FROM)
    tail = far
    for k in range(_FRACTION_TERMS, 0, -1):
        tail = far + k / 2 / tail
    return jnp.where(z < _FRACTION_FROM, jnp.exp(near**2) * erfc(near), 1 / (np.sqrt(np.pi) * tail))


def _chloride(x: Sample, depth: Numbers) -> tuple[Array, Array]:
    """The concentration at a depth relative to the surface's, and the carbonation front."""
    root_time = np.sqrt(_AGE)
    # The front is at the depth k sqrt(t). Chloride diffuses faster in the concrete before it.
    k = jnp.sqrt(4e-5 * x["solubility"] * x["porosity"] ** 2.74 * (1 - x["saturation"]) ** 4.2)
    outer = jnp.sqrt(x["carbonated_diffusivity"])
    inner = jnp.sqrt(x["diffusivity"])
    a = k / (2 * outer)
    b = k / (2 * inner)
    ratio = outer / inner
    amplitude = 1 / (erf(a) + ratio * jnp.exp(-(a**2)) * _erfcx(b))
    z = jnp.maximum(depth / (2 * inner * root_time), b)
    before = 1 - amplitude * erf(depth / (2 * outer * root_time))
    beyond = amplitude * ratio * jnp.exp((b - z) * (b + z) - a**2) * _erfcx(z)
    return jnp.where(depth <= k * root_time, before, beyond), k * root_time


def _chloride_margin(x: Sample) -> Array:
    return _CRITICAL_CHLORIDE - _chloride(x, _COVER)[0]


def _chloride_readings(x: Sample) -> Array:
    concentrations, front = _chloride(x, np.array([0.01, 0.03]))
    return jnp.append(concentrations, front)


def chloride_ingress() -> jc.Updated:
    """Chloride at the reinforcement of carbonating concrete, given two cores and the front."""
    inputs = jc.Inputs(
        {
            "solubility": jc.LogNormal.from_log(1 + np.log(2.4e-5), 1.0),
            "porosity": jc.Uniform(0.05, 0.15),
            "saturation": jc.Uniform(0.5, 0.8),
            "carbonated_diffusivity": jc.LogNormal.from_log(1 + np.log(1e-11), 1.0),
            "diffusivity": jc.LogNormal.from_log(1 + np.log(1.8e-12), 1.0),
        }
    )
    data = jc.Measurement(_chloride_readings, [0.75, 0.35, 0.015], [0.05, 0.35 / 15, 0.0015])
    return jc.Updated(jc.LimitState(inputs, _chloride_margin), data)


def monitored_oscillator(threshold: Numbers = 0.9) -> jc.Updated:
    """`oscillator`, after its frequency was measured as 5.0 ± 0.15 rad/s."""
    return jc.Updated(oscillator(threshold), jc.Measurement("omega", 5.0, 0.15))
