"""Helpers that assemble common structural matrices."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._checks import as_array, positive, ratio_of_critical, whole_number
from .._numerics.arrays import Numbers
from .._numerics.linalg import matmul
from .systems import Structure, full, unit_mass


def _matrices(mass: Numbers, stiffness: Numbers) -> tuple[Array, Array]:
    mass, stiffness = as_array("mass", mass), as_array("stiffness", stiffness)
    size = max(len(m) if m.ndim else 1 for m in (mass, stiffness))
    if any(m.shape not in ((), (size,), (size, size)) for m in (mass, stiffness)):
        raise ValueError(
            f"mass and stiffness have shapes {mass.shape} and {stiffness.shape}. Give square "
            "matrices of one size, or their diagonals."
        )
    return full(mass, size), full(stiffness, size)


def _chain(links: Float[Array, " storeys"]) -> Float[Array, "storeys storeys"]:
    """The matrix of springs, or dashpots, that join each floor to the one below."""
    n, above = len(links), jnp.append(links[1:], 0)
    diagonal, up, down = (np.eye(n, k=k, dtype=links.dtype) for k in (0, 1, -1))
    return diagonal * (links + above) - up * above[:, None] - down * above


def shear_building(
    masses: Numbers,
    stiffnesses: Numbers,
    *,
    dashpots: Numbers | None = None,
    damping_ratio: Numbers | None = None,
    storeys: Numbers | None = None,
    floors: Numbers = (),
) -> Structure:
    """A shear building under a ground acceleration; its responses are the storey drifts.

    Arrays run from the ground up. Give either `dashpots`, one across each storey, or a modal
    `damping_ratio`. `storeys` picks the drifts to watch, counting from 1; the default is all.
    `floors` picks absolute accelerations to watch, which follow the drifts among the responses.
    """
    if (dashpots is None) == (damping_ratio is None):
        raise ValueError("Give shear_building exactly one of dashpots and damping_ratio.")
    given = {"masses": masses, "stiffnesses": stiffnesses, "dashpots": dashpots}
    arrays = {name: as_array(name, value) for name, value in given.items() if value is not None}
    n = max(array.size for array in arrays.values())
    if any(array.shape not in ((), (n,)) for array in arrays.values()):
        shapes = {name: array.shape for name, array in arrays.items()}
        raise ValueError(f"Give one number, or one for each storey, to all of {shapes}.")
    masses, springs, *links = (jnp.broadcast_to(array, (n,)) for array in arrays.values())
    stiffness = _chain(springs)
    damping = _chain(links[0]) if links else modal_damping(masses, stiffness, damping_ratio)
    storeys = range(1, n + 1) if storeys is None else storeys
    drifts = _picked("storeys", storeys, np.eye(n) - np.eye(n, k=-1))
    shaken = _picked("floors", floors, np.eye(n))
    displacement = np.vstack([drifts, 0 * shaken])
    acceleration = np.vstack([0 * drifts, shaken]) if len(shaken) else None
    return Structure(
        masses, damping, stiffness, -masses, displacement, None, acceleration, ground=True
    )


def _picked(name: str, numbers: Numbers, rows: np.ndarray) -> np.ndarray:
    picks = [whole_number(name, number) - 1 for number in np.atleast_1d(numbers).tolist()]
    if max(picks, default=0) >= len(rows):
        raise ValueError(f"{name} must lie between 1 and {len(rows)}; got {numbers!r}.")
    return rows[picks]


def rayleigh_damping(
    mass: Numbers, stiffness: Numbers, damping_ratio: Numbers, frequencies: Numbers
) -> Float[Array, "n n"]:
    """a M + b K, with the given ratio (one, or a pair) at two frequencies in rad/s."""
    mass, stiffness = _matrices(mass, stiffness)
    ratio, omega = (
        ratio_of_critical("damping_ratio", damping_ratio),
        positive("frequencies", frequencies),
    )
    if omega.shape != (2,) or ratio.shape not in ((), (2,)):
        raise ValueError(
            f"Rayleigh damping takes two frequencies and one or two ratios; got shapes "
            f"{omega.shape} and {ratio.shape}."
        )
    if ratio.ndim == 0:
        b = 2 * ratio / omega.sum()
        return b * (omega.prod() * mass + stiffness)
    b = 2 * (ratio[1] * omega[1] - ratio[0] * omega[0]) / (omega[1] ** 2 - omega[0] ** 2)
    return (2 * ratio[0] - b * omega[0]) * omega[0] * mass + b * stiffness


def modal_damping(mass: Numbers, stiffness: Numbers, damping_ratio: Numbers) -> Float[Array, "n n"]:
    """The classical damping matrix with one ratio for all modes, or one each from the lowest up.

    It stays differentiable where frequencies repeat, provided that those modes share a ratio.
    """
    lumped = np.ndim(mass) < 2
    mass, stiffness = _matrices(mass, stiffness)
    ratio = ratio_of_critical("damping_ratio", damping_ratio)
    if ratio.shape not in ((), (len(mass),)):
        raise ValueError(
            f"damping_ratio has shape {ratio.shape}. Give one number, or {len(mass)}: one a mode."
        )
    ratio = jnp.broadcast_to(ratio, len(mass))
    if lumped:
        root = jnp.sqrt(jnp.diag(mass))
        return root[:, None] * _unit_mass_damping(stiffness / root[:, None] / root, ratio) * root
    root, scaled = unit_mass(mass, stiffness)
    return matmul(matmul(root, _unit_mass_damping(scaled, ratio)), root.T)


@jax.custom_jvp
def _unit_mass_damping(stiffness: Float[Array, "n n"], ratio: Float[Array, " n"]) -> Array:
    squares, modes = jnp.linalg.eigh(stiffness)
    return matmul(modes * (2 * ratio * jnp.sqrt(jnp.abs(squares))), modes.T)


@_unit_mass_damping.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """Divided differences of 2 ratio omega in omega^2 replace the derivatives of the modes."""
    (stiffness, ratio), (d_stiffness, d_ratio) = primals, tangents
    squares, modes = jnp.linalg.eigh(stiffness)
    omega = jnp.sqrt(jnp.abs(squares))
    total, gap = omega[:, None] + omega, omega[:, None] - omega
    apart = jnp.abs(gap) > 100 * jnp.finfo(omega.dtype).eps * total
    divided = (ratio[:, None] + ratio) / jnp.where(total > 0, total, 1)
    divided += jnp.where(apart, ratio[:, None] - ratio, 0) / jnp.where(apart, gap, 1)
    modal = divided * matmul(matmul(modes.T, (d_stiffness + d_stiffness.T) / 2), modes)
    modal += jnp.diag(2 * d_ratio * omega)
    return matmul(modes * (2 * ratio * omega), modes.T), matmul(matmul(modes, modal), modes.T)
