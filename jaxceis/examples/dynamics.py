"""The first-passage benchmarks of Kanjilal, Papaioannou and Straub. Units are SI."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxceis as jc

from ._types import Numbers, Sample


def _oscillator(x: Sample) -> jc.Structure:
    m = x["mass"]
    w = x["omega"]
    return jc.Structure(m, 2 * x["zeta"] * w * m, m * w**2, load=1.0, displacement=1.0)


def oscillator(threshold: Numbers = 0.9) -> jc.FirstPassage:
    """One mass with uncertain frequency and damping, under white noise for 20 s."""
    inputs = jc.Inputs(
        {
            "omega": jc.LogNormal(mean=2 * np.pi, std=0.2 * np.pi),
            "zeta": jc.LogNormal(mean=0.05, std=0.005),
            "mass": 1.0,
        }
    )
    load = jc.WhiteNoise(intensity=1.0)
    return jc.FirstPassage(
        inputs, _oscillator, load, threshold, duration=20.0, dt=0.01, barrier="single"
    )


def _two_storey(x: Sample) -> jc.Structure:
    return jc.shear_building(x["mass"], x["stiffness"], damping_ratio=x["zeta"])


def two_storey(threshold: Numbers = (0.0052, 0.0037)) -> jc.FirstPassage:
    """A two-storey frame that fails when either drift reaches its limit: a series system."""
    inputs = jc.Inputs({"stiffness": jc.Uniform([12e6, 12e6], 28e6), "mass": 30e3, "zeta": 0.04})
    load = jc.WhiteNoise(spectral_density=1e-4)
    return jc.FirstPassage(inputs, _two_storey, load, threshold, duration=15.0, dt=0.01)


@functools.cache  # the same function for the same storeys, so that nothing is compiled twice
def _frame(storeys: tuple[int, ...]) -> Callable[[Sample], jc.Structure]:
    def frame(x: Sample) -> jc.Structure:
        mass = x["mass"]
        stiffness = x["stiffness"]
        dashpots = 2 * x["zeta"] * jnp.sqrt(mass * stiffness)
        return jc.shear_building(mass, stiffness, dashpots=dashpots, storeys=storeys)

    return frame


def _scattered(mean: Numbers) -> jc.Marginal:
    """A c.o.v. of 10%, censored at five standard deviations."""
    return jc.CensoredNormal(mean, 0.1 * mean, 0.5 * mean, 1.5 * mean)


def ten_storey(
    threshold: Numbers = 0.057,
    storey: Numbers = 1,
    case: int = 2,
    *,
    barrier: str = "single",
    stiffness: Numbers = (40e6,) * 3 + (36e6,) * 3 + (32e6,) * 4,
) -> jc.FirstPassage:
    """The drift of a ten-storey frame in a 20 s earthquake.

    `storey` counts from 1, and several make a series system. In case 1 the stiffnesses are
    uncertain; in case 2 the masses and damping ratios too. `stiffness` gives their means.
    """
    if case not in (1, 2):
        raise ValueError(f"case must be 1 or 2; got {case!r}.")
    stiffness = jnp.asarray(stiffness)
    mass = np.full(len(stiffness), 1e4)
    zeta = np.full(len(stiffness), 0.04)
    inputs = jc.Inputs(
        {
            "stiffness": _scattered(stiffness),
            "mass": _scattered(mass) if case == 2 else mass,
            "zeta": _scattered(zeta) if case == 2 else zeta,
        }
    )
    duration = 20.0
    dt = 0.005
    t = dt * np.arange(round(duration / dt) + 1)
    # The shaking builds up for 2 s, and dies away after 10 s.
    envelope = np.minimum(t / 2, np.exp(-0.1 * np.maximum(t - 10, 0)))
    earthquake = jc.CloughPenzien(
        frequency=15.0,
        damping_ratio=0.8,
        high_pass_frequency=0.3,
        high_pass_damping_ratio=0.995,
        intensity=0.08,
        envelope=envelope,
    )
    frame = _frame(tuple(np.atleast_1d(storey).tolist()))
    return jc.FirstPassage(
        inputs, frame, earthquake, threshold, duration=duration, dt=dt, barrier=barrier
    )


def ten_drifts(**options: Any) -> jc.FirstPassage:
    """The ten-storey frame as a series system of all its drifts, with a double barrier."""
    limits = 0.06 * np.array([1, 0.97, 0.92, 0.95, 0.87, 0.77, 0.73, 0.58, 0.42, 0.23])
    return ten_storey(limits, range(1, 11), barrier="double", **options)
