"""What a user says of a first-passage problem: resolved at a sample, checked, and put on a grid."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._checks import as_array, require
from .._dynamics.excitations import Excitation, Grid, WhiteNoise
from .._dynamics.response import BLOCK
from .._dynamics.spectra import SpectralLoad, choose_padding
from .._dynamics.systems import StateSpace, Structure
from .._inputs.inputs import Inputs, Values
from .._numerics.arrays import known


def value_at(value: Any, x: Values) -> Any:
    return value(x) if callable(value) else value


class Given(NamedTuple):
    """What the user describes, each a value or a function of x."""

    system: Any
    excitation: Any
    threshold: Any
    lower: Any


def resolve(given: Given, x: Values) -> tuple[StateSpace, Excitation, Array, Array | None]:
    system, excitation = value_at(given.system, x), value_at(given.excitation, x)
    if not isinstance(system, Structure | StateSpace):
        raise ValueError(f"system must be, or return, a Structure or StateSpace; got {system!r}.")
    if not isinstance(excitation, Excitation):
        raise ValueError(
            f"excitation must be, or return, a load such as WhiteNoise; got {excitation!r}."
        )
    if isinstance(system, Structure):
        system = system.state_space(excitation.ground)

    def limit(name: str, value: Any) -> Array:
        array = as_array(name, value_at(value, x))
        if array.shape not in ((), (1,), (len(system.c),)):
            raise ValueError(
                f"{name} has shape {array.shape}, but the system has {len(system.c)} "
                "responses. Give one number, or one for each."
            )
        return jnp.broadcast_to(array, len(system.c))

    lower = None if given.lower is None else limit("lower", given.lower)
    return system, excitation, limit("threshold", given.threshold), lower


def describe(grid: Grid, given: Given, x: Values) -> dict[str, Any]:
    """Everything that the user's functions compute, for `inspect`."""
    given = Given(*(value_at(part, x) for part in given))
    system, excitation, upper, lower = resolve(given, x)
    if isinstance(excitation, WhiteNoise):
        system = excitation.behind_noise(system)
    return {
        "system": system,
        "load": excitation.strength(system, grid),
        "envelope": excitation.envelope_on(grid),
        "limits": (upper, lower),
        "given": eqx.filter((given.system, excitation), eqx.is_array),
    }


def refine_grid(inputs: Inputs, given: Given, grid: Grid, shapes: dict[str, Any]) -> Grid:
    """Checks and choices that need values; they are made at the medians, unless traced."""
    coloured = isinstance(shapes["given"][1], SpectralLoad)
    direct = shapes["system"].d is not None and not coloured
    span = float(grid.steps)
    with jax.ensure_compile_time_eval():
        x: Values = {}
        if direct or (callable(given.excitation) and (coloured or shapes["envelope"] is not None)):
            x = inputs.from_normal(np.zeros(inputs.dimension))
        if direct:
            _refuse_direct_noise(*resolve(given, x)[:2])
        if coloured:
            return grid._replace(padding=choose_padding(value_at(given.excitation, x), grid))
        if shapes["envelope"] is not None:
            envelope = known(value_at(given.excitation, x).envelope_on(grid))
            if envelope is None:
                return grid
            require(np.any, "envelope must not be zero throughout", envelope=envelope)
            power = (envelope / np.abs(envelope).max()) ** 2
            span = power.sum() / power.max()
    # At least 100 rates over the time for which the load is strong.
    return grid._replace(stride=min(2 ** int(math.log2(max(span / 100, 1))), BLOCK))


def _refuse_direct_noise(system: StateSpace, excitation: Any) -> None:
    direct = known(excitation.behind_noise(system).d)
    if direct is not None and direct.any():
        raise ValueError(
            f"White noise reaches response {np.flatnonzero(direct.any(1))[0]} directly (an "
            "acceleration under a white-noise force), so that response has no finite variance. "
            "Filter the load, as FilteredNoise does; or, if the load is a ground acceleration, "
            "pass ground=True to the Structure."
        )
