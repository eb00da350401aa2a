"""Linear systems: a structure by its matrices, or any system in state-space form."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float

from .._checks import as_array
from .._numerics.arrays import Numbers
from .._numerics.linalg import matmul

MOST_DEGREES = 500
_MOST_STATES = 2 * MOST_DEGREES + 100  # leaves room for filters


def _dense(name: str, value: Numbers, limit: int) -> Array:
    shape = getattr(value, "shape", ())
    if max(shape, default=0) > limit and (name in ("mass", "damping", "stiffness", "a")):
        raise ValueError(
            f"{name} has shape {shape}, past the limit of {limit} rows for a model that is solved "
            "whole at every sample. Build a small one with jaxceis.ReducedModel."
        )
    array = as_array(name, value.toarray() if scipy.sparse.issparse(value) else value)
    if array.ndim > 2 or array.size == 0:
        raise ValueError(f"{name} must be a number, a vector or a matrix; got shape {array.shape}.")
    return array


def _check_square(name: str, value: Array, size: int) -> None:
    if value.shape not in ((), (size,), (size, size)):
        raise ValueError(
            f"{name} has shape {value.shape}, but the system has size {size}. Give a {size} x "
            f"{size} matrix, its diagonal, or one number."
        )


def full(value: Array, size: int) -> Float[Array, "size size"]:
    """A matrix from itself, its diagonal, or the one number on its diagonal."""
    return value if value.ndim == 2 else value * np.eye(size, dtype=value.dtype)


def _columns(name: str, value: Array, size: int) -> Float[Array, "size loads"]:
    if size == 1 and value.ndim < 2:
        return value.reshape(1, -1)
    if value.shape[:1] != (size,):
        raise ValueError(
            f"{name} has shape {value.shape}. Give {size} entries, or {size} rows with a column "
            "for each load."
        )
    return value.reshape(size, -1)


def _rows(name: str, value: Array, size: int) -> Float[Array, "responses size"]:
    if value.ndim == 0:
        return full(value, size)
    if value.shape[-1] != size and (size, value.ndim) != (1, 1):
        raise ValueError(
            f"{name} has shape {value.shape}. Give {size} entries, or {size} columns with a row "
            "for each response."
        )
    return value.reshape(-1, size)


class StateSpace(eqx.Module):
    """z' = a z + b f(t), with the responses h = c z + d f(t).

    `b` has a column for each load and `c` a row for each response. A vector stands for a diagonal
    `a`, one column of `b`, or one row of `c`.
    """

    a: Float[Array, "states states"]
    b: Float[Array, "states loads"]
    c: Float[Array, "responses states"]
    d: Float[Array, "responses loads"] | None

    def __init__(self, a: Numbers, b: Numbers, c: Numbers, d: Numbers | None = None):
        a = _dense("a", a, _MOST_STATES)
        size = len(a) if a.ndim else 1
        _check_square("a", a, size)
        self.a = full(a, size)
        self.b = _columns("b", _dense("b", b, _MOST_STATES), size)
        self.c = _rows("c", _dense("c", c, _MOST_STATES), size)
        shape = len(self.c), self.b.shape[1]
        if d is not None and (d := _dense("d", d, _MOST_STATES)).size != shape[0] * shape[1]:
            raise ValueError(f"d has shape {d.shape}. Give it {shape}: responses by loads.")
        self.d = None if d is None else d.reshape(shape)


class Structure(eqx.Module):
    """M x'' + C x' + K x = load f(t), starting from rest.

    `mass`, `damping` and `stiffness` are matrices, their diagonals, or numbers. `load` has a
    column for each load. `displacement`, `velocity` and `acceleration` each have a row for every
    response, and those given are added up.

    `acceleration` is absolute, which depends on what f is. With `ground=True`, f is the
    acceleration of the base and x is relative to it; with `ground=False`, f is a force. Left out,
    f is a ground motion if the excitation is `KanaiTajimi` or `CloughPenzien`, or if `load` is
    -M times a vector of ones, and otherwise a force.
    """

    mass: Array
    damping: Array
    stiffness: Array
    load: Array
    displacement: Array | None
    velocity: Array | None
    acceleration: Array | None
    ground: bool | None = eqx.field(static=True)

    def __init__(
        self,
        mass: Numbers,
        damping: Numbers,
        stiffness: Numbers,
        load: Numbers,
        displacement: Numbers | None = None,
        velocity: Numbers | None = None,
        acceleration: Numbers | None = None,
        *,
        ground: bool | None = None,
    ):
        def given(name: str, value: Numbers) -> Any:
            return None if value is None else _dense(name, value, MOST_DEGREES)

        self.mass = _dense("mass", mass, MOST_DEGREES)
        self.stiffness = _dense("stiffness", stiffness, MOST_DEGREES)
        self.damping = _dense("damping", damping, MOST_DEGREES)
        self.load = _dense("load", load, MOST_DEGREES)
        self.displacement = given("displacement", displacement)
        self.velocity = given("velocity", velocity)
        self.acceleration = given("acceleration", acceleration)
        self.ground = ground
        for name in ("mass", "damping", "stiffness"):
            _check_square(name, getattr(self, name), self.size)
        jax.eval_shape(lambda: (self._outputs(), _columns("load", self.load, self.size)))

    @property
    def size(self) -> int:
        """The number of degrees of freedom."""
        return max(len(m) if m.ndim else 1 for m in (self.mass, self.damping, self.stiffness))

    def _outputs(self) -> list[Array]:
        """The rows for displacement, velocity and acceleration, with zeros for those left out."""
        names = ("displacement", "velocity", "acceleration")
        given = {n: getattr(self, n) for n in names if getattr(self, n) is not None}
        rows = {name: _rows(name, value, self.size) for name, value in given.items()}
        counts = {name: len(value) for name, value in rows.items()}
        if not rows:
            raise ValueError(
                "The Structure has no response. Give displacement, velocity or acceleration a row "
                "for each response to watch."
            )
        if len(set(counts.values())) > 1:
            raise ValueError(
                f"The output matrices are added up, so they need equally many rows; got {counts}. "
                "Fill in rows of zeros."
            )
        return [rows.get(name, jnp.zeros_like(next(iter(rows.values())))) for name in names]

    def state_space(self, ground: bool = False) -> StateSpace:
        """The same system with z = (x, x'). `ground` is what the excitation says of itself."""
        n = self.size
        forces = [-full(self.stiffness, n), -full(self.damping, n), _columns("load", self.load, n)]
        solved = _divide_by_mass(self.mass, jnp.concatenate(forces, axis=1))
        restoring, driving = solved[:, : 2 * n], solved[:, 2 * n :]
        displacement, velocity, acceleration = self._outputs()
        c, d = jnp.concatenate([displacement, velocity], axis=1), None
        if self.acceleration is not None:
            c = c + matmul(acceleration, restoring)
            if not (ground if self.ground is None else self.ground):
                d = matmul(acceleration, driving)
                if self.ground is None:
                    d = jnp.where(jnp.all(jnp.abs(driving + 1) < 1e-5, axis=0), 0, d)
        a = jnp.concatenate([np.eye(n, 2 * n, n, dtype=solved.dtype), restoring])
        return StateSpace(a, jnp.concatenate([jnp.zeros_like(driving), driving]), c, d)

    def frequencies(self) -> Float[Array, " size"]:
        """The undamped natural frequencies in rad/s, rising: the usual data of a `Measurement`."""
        scaled = unit_mass(full(self.mass, self.size), full(self.stiffness, self.size))[1]
        return jnp.sqrt(jnp.maximum(jnp.linalg.eigvalsh(scaled), 0))

    def static_response(self, loads: Numbers) -> Float[Array, " responses"]:
        """The responses to constant loads f, such as the mean of the wind."""
        columns = _columns("load", self.load, self.size)
        force = (columns * as_array("loads", loads)).sum(1)
        x = jnp.linalg.solve(full(self.stiffness, self.size), force)
        return (self._outputs()[0] * x).sum(1)


def unit_mass(mass: Array, stiffness: Array) -> tuple[Array, Array]:
    """L with M = L L', and the stiffness L^-1 K L^-T of the same system with unit masses."""
    root = jnp.linalg.cholesky(mass)
    half = jax.scipy.linalg.solve_triangular(root, stiffness, lower=True)
    return root, jax.scipy.linalg.solve_triangular(root, half.T, lower=True)


def _divide_by_mass(mass: Array, forces: Float[Array, "n k"]) -> Float[Array, "n k"]:
    """M^-1 forces, or NaN if M is singular to working precision."""
    if mass.size == 1 or mass.ndim < 2:
        return forces / mass.reshape(-1, 1)
    scale = jax.lax.stop_gradient(jnp.abs(jnp.diag(mass))) ** -0.5
    factors = jax.scipy.linalg.lu_factor(scale[:, None] * mass * scale)
    solved = scale[:, None] * jax.scipy.linalg.lu_solve(factors, scale[:, None] * forces)
    regular = jnp.abs(jnp.diag(factors[0])).min() > 8 * jnp.finfo(mass.dtype).eps
    return jnp.where(regular, solved, jnp.nan)
