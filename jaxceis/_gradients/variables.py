"""The design variables as one vector y, in which each is divided by its initial size."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from .._checks import as_array, require

Vector = Float[np.ndarray, " variables"]


class Box(NamedTuple):
    """Bounds on y."""

    lower: Vector
    upper: Vector

    def around(self, y: Vector, move_limit: Vector | float) -> "Box":
        """The part that is within a move of y."""
        return Box(np.maximum(y - move_limit, self.lower), np.minimum(y + move_limit, self.upper))

    def clip(self, y: Vector) -> Vector:
        return np.clip(y, self.lower, self.upper)


class Variables:
    """Translates between y and the values as the user shapes them."""

    def __init__(self, initial: PyTree, bounds: tuple[PyTree, PyTree] | None):
        self.initial = _as_arrays("initial", initial, infinite=False)
        flat, self._unravel = ravel_pytree(self.initial)
        self._dtype = flat.dtype
        lower, upper = (_flat_bound(self.initial, bound) for bound in bounds or (-np.inf, np.inf))
        require(
            lambda low, value, high: (low <= value) & (value <= high),
            "initial must lie within the bounds",
            lower=lower,
            initial=flat,
            upper=upper,
        )
        width = np.where(np.isfinite(upper - lower), upper - lower, 1)
        self.size = np.where(flat != 0, np.abs(flat), width).astype(float)
        self.start = np.asarray(flat) / self.size
        self.box = Box(lower / self.size, upper / self.size)

    def values(self, y: Vector | Float[Array, " variables"]) -> PyTree:
        return self._unravel(jnp.asarray(y * self.size, self._dtype))


def _as_arrays(name: str, tree: PyTree, infinite: bool) -> PyTree:
    """Arrays at the ends of any dicts. A list is one array, and not a tree of numbers."""
    if isinstance(tree, dict):
        return {key: _as_arrays(f"{name}[{key!r}]", part, infinite) for key, part in tree.items()}
    return as_array(name, tree, infinite=infinite)


def _flat_bound(initial: PyTree, bound: PyTree) -> Vector:
    """A bound for every design variable, flattened as they are."""

    def spread(limit: Array, part: PyTree) -> PyTree:
        return jax.tree.map(lambda value: jnp.broadcast_to(limit, value.shape), part)

    try:
        full = jax.tree.map(spread, _as_arrays("bounds", bound, infinite=True), initial)
    except ValueError as error:
        raise ValueError(
            f"Each of bounds must be a number or shaped like initial; got {bound!r}."
        ) from error
    flat, _ = ravel_pytree(full)
    return np.asarray(flat, float)
