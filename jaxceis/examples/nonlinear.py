"""First passage of structures that stiffen or yield. The masses are one, and the units SI."""

import jax.numpy as jnp
import numpy as np

import jaxceis as jc

from ._types import Numbers, Sample


def duffing(threshold: Numbers = 1.3) -> jc.FirstPassage:
    """Duffing's oscillator, with the force omega^2 (x + x^3), under white noise for 15 s."""
    omega = 2 * np.pi
    linear = jc.Structure(1.0, 0.1 * omega, omega**2, load=-1.0, displacement=1.0)
    system = jc.Nonlinear(linear, jc.Cubic(rows=1.0, coefficient=omega**2))
    load = jc.WhiteNoise(spectral_density=1.0)
    return jc.FirstPassage(jc.Inputs({}), system, load, threshold, duration=15.0, dt=0.02)


def bouc_wen(threshold: Numbers = 1.2) -> jc.FirstPassage:
    """A hysteretic oscillator that yields at 0.3, under white noise for 10 s."""
    linear = jc.Structure(1.0, 0.5, 7.0, load=-1.0, displacement=1.0)
    system = jc.Nonlinear(linear, jc.BoucWen(rows=1.0, stiffness=63.0, yield_displacement=0.3))
    load = jc.WhiteNoise(spectral_density=1.0)
    return jc.FirstPassage(jc.Inputs({}), system, load, threshold, duration=10.0, dt=0.02)


def _yielding_frame(x: Sample) -> jc.Nonlinear:
    return jc.shear_building(
        1.0,
        x["stiffness"],
        dashpots=x["dashpots"],
        yield_displacement=x["yield_drift"],
        hardening=0.1,
        exponent=1,
    )


def _shaking(t: Numbers) -> Numbers:
    """It builds up for 2 s, and dies away after 7 s."""
    return jnp.minimum((t / 2) ** 2, jnp.exp(-0.3 * jnp.maximum(t - 7, 0)))


def five_storey(threshold: Numbers = 0.06, cov: float = 0.0) -> jc.FirstPassage:
    """The drifts of a frame whose storeys yield at 0.02, in a 10 s earthquake.

    With a `cov`, each storey's stiffness and yield drift are lognormal.
    """

    def scattered(mean: Numbers) -> Numbers:
        return jc.LogNormal(mean, cov * mean) if cov else mean

    stiffness = np.array([900.0, 850.0, 750.0, 600.0, 400.0])
    inputs = jc.Inputs(
        {
            "stiffness": scattered(stiffness),
            "yield_drift": scattered(np.full(5, 0.02)),
            "dashpots": 0.006 * stiffness,
        }
    )
    quake = jc.KanaiTajimi(15.0, 0.6, intensity=0.1, envelope=_shaking)
    return jc.FirstPassage(inputs, _yielding_frame, quake, threshold, duration=10.0, dt=0.01)
