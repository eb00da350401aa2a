"""The correlation of underlying normals that gives variables a stated Pearson correlation.

With each standardised variable expanded in orthonormal Hermite polynomials of its own normal,
normals of correlation r give the variables the correlation sum_k c_ik c_jk r^k.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._numerics.arrays import float_type
from .._numerics.roots import increasing_root
from .marginals import Marginal

_TERMS = 64
_NODES = np.linspace(-16, 16, 801)


def _hermite_functions() -> Float[np.ndarray, "terms nodes"]:
    """Orthonormal rows on the nodes; row 0 is the root of the quadrature weights."""
    weights = np.exp(-(_NODES**2) / 2)
    rows = [np.sqrt(weights / weights.sum())]
    rows.append(_NODES * rows[0])
    for k in range(1, _TERMS):
        rows.append((_NODES * rows[k] - np.sqrt(k) * rows[k - 1]) / np.sqrt(k + 1))
    return np.array(rows)


def _coefficients(marginal: Marginal) -> Float[Array, "terms variables"]:
    functions = jnp.asarray(_hermite_functions(), float_type())
    root = functions[0][:, None]
    x = jax.vmap(marginal.from_normal)(jnp.asarray(_NODES, float_type())).reshape(len(_NODES), -1)
    x = root * (x - (root * (root * x)).sum(0))
    size = jax.lax.stop_gradient(jnp.abs(x).max(0))
    # A discrete law may have one outcome. It is correlated with nothing, so any shape will do.
    x = jnp.where(size == 0, functions[1][:, None], x / jnp.where(size == 0, 1, size))
    return jnp.matmul(functions[1:], x / jnp.linalg.norm(x, axis=0), precision="highest")


def _pearson(r: Array, coefficients: Array) -> Array:
    def horner(total: Array, row: Array) -> tuple[Array, None]:
        return r * (total + row[:, None] * row), None

    return jax.lax.scan(horner, jnp.zeros_like(r), coefficients, reverse=True)[0]


@jax.jit
def normal_correlation(
    marginals: list[Marginal], pearson: Float[Array, "d d"]
) -> tuple[Float[Array, "d d"], Float[Array, "d d"], Float[Array, "d d"]]:
    """The normals' correlation, and the least and greatest Pearson value of every pair."""
    coefficients = jnp.concatenate([_coefficients(marginal) for marginal in marginals], axis=1)
    diagonal, one = jnp.eye(len(pearson), dtype=bool), jnp.ones_like(pearson)
    wanted = jnp.where(diagonal, 0, (pearson + pearson.T) / 2)
    solved = increasing_root(
        lambda r, given: _pearson(r, given[0]) - given[1], (coefficients, wanted), wanted, -1, 1
    )
    return jnp.where(diagonal, 1, solved), _pearson(-one, coefficients), _pearson(one, coefficients)
