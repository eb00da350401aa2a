"""Named variables, and the map from a standard normal vector to them."""

import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._checks import as_array, require, show
from .._numerics.arrays import Numbers, float_type, known
from .marginals import Marginal
from .nataf import normal_correlation

#: One sample of every variable, by name.
Values = dict[str, Array]


class Inputs(eqx.Module):
    """The variables of a problem: marginals for the random ones, numbers for the fixed ones.

    `correlation` is the Pearson matrix of the random variables, flattened in the order in which
    they were declared; the dependence is a Gaussian copula (Nataf).

        Inputs({"strength": LogNormal(300, 30), "load": Gumbel(150, 30), "area": 1.0})
    """

    variables: dict[str, Any]
    correlation: Float[Array, "d d"] | None
    names: tuple[str, ...] = eqx.field(static=True)  # JAX sorts the keys of `variables`
    _factor: Float[Array, "d d"] | None = eqx.field(repr=False)

    def __init__(self, variables: Mapping[str, Any], correlation: Numbers | None = None):
        if not isinstance(variables, Mapping) or not all(isinstance(n, str) for n in variables):
            raise ValueError(
                f"variables must be a dict from names to marginals or numbers; got {variables!r}."
            )
        self.names = tuple(variables)
        self.variables = {name: _variable(name, value) for name, value in variables.items()}
        self.correlation = None if correlation is None else as_array("correlation", correlation)
        self._factor = None
        if self.correlation is not None:
            _check_correlation(self.correlation, list(self._random().values()), self.labels)

    def __getitem__(self, name: str) -> Any:
        return self.variables[name]

    def _random(self) -> dict[str, Marginal]:
        return {n: self.variables[n] for n in self.names if isinstance(self.variables[n], Marginal)}

    @property
    def random_names(self) -> tuple[str, ...]:
        """The names of the variables that have a marginal."""
        return tuple(self._random())

    @property
    def dimension(self) -> int:
        """The number of scalar random variables."""
        return sum(math.prod(marginal.shape) for marginal in self._random().values())

    @property
    def labels(self) -> list[str]:
        """A name for every scalar random variable, in the order of `u` and of `correlation`."""
        random = self._random().items()
        return [label(name, i) for name, marginal in random for i in np.ndindex(marginal.shape)]

    def from_normal(self, u: Float[Numbers, " dimension"]) -> Values:
        """All variables at one vector of independent standard normals. Zeros give the medians."""
        u = jnp.asarray(u, float_type())
        if u.shape != (self.dimension,):
            raise ValueError(
                f"u must have shape ({self.dimension},); got {u.shape}. Use jax.vmap for many."
            )
        if self.correlation is not None:
            u = jnp.matmul(self._cholesky(), u, precision="highest")
        values, start = dict(self.variables), 0
        for name, marginal in self._random().items():
            size = math.prod(marginal.shape)
            values[name] = marginal.from_normal(u[start : start + size].reshape(marginal.shape))
            start += size
        return {name: values[name] for name in self.names}

    def _cholesky(self) -> Array:
        if self._factor is not None:
            return self._factor
        marginals = list(self._random().values())
        return jnp.linalg.cholesky(normal_correlation(marginals, self.correlation)[0])


def with_factor(inputs: Inputs) -> Inputs:
    """A copy that has solved for its copula once, for runs that take no derivative of it."""
    if inputs.correlation is None:
        return inputs
    return eqx.tree_at(lambda i: i._factor, inputs, inputs._cholesky(), is_leaf=lambda x: x is None)


def label(name: str, index: tuple[int, ...]) -> str:
    return f"{name}[{', '.join(map(str, index))}]" if index else name


def _variable(name: str, value: Any) -> Marginal | Array:
    if isinstance(value, Marginal):
        return value
    if isinstance(value, list | tuple) and any(isinstance(v, Marginal) for v in value):
        raise ValueError(
            f"variables[{name!r}] is a list of marginals. Give one marginal with array "
            "parameters, as in Normal(mean=[1, 2], std=0.1), or a name to each."
        )
    return as_array(f"variables[{name!r}], if it is not a jaxceis marginal,", value)


def _check_correlation(correlation: Array, marginals: list[Marginal], labels: list[str]) -> None:
    if correlation.shape != (len(labels),) * 2:
        raise ValueError(
            f"correlation must be {len(labels)} x {len(labels)}, one row for each random variable "
            f"in the order {labels[:12]}; got shape {correlation.shape}."
        )
    require(
        lambda c: np.allclose(c, c.T, atol=1e-6) and np.allclose(np.diag(c), 1, atol=1e-6),
        "correlation must be symmetric with ones on its diagonal",
        correlation=correlation,
    )
    require(
        lambda c: np.linalg.eigvalsh(c)[0] > 0,
        "correlation must be positive definite, with entries strictly between -1 and 1: weaken "
        "the pairs that contradict each other, or use one variable for a perfect pair",
        correlation=correlation,
    )
    pearson = known(correlation)
    if pearson is None or any(known(leaf) is None for leaf in jax.tree.leaves(marginals)):
        return
    with jax.ensure_compile_time_eval():
        normal, least, greatest = map(np.asarray, normal_correlation(marginals, correlation))
    for i, j in np.argwhere(np.triu((pearson < least) | (pearson > greatest), 1)):
        raise ValueError(
            f"correlation[{i}, {j}] = {pearson[i, j]:.4g} is impossible for the marginals of "
            f"{labels[i]} and {labels[j]}. Choose a value in their possible range, "
            f"{least[i, j]:.2g} to {greatest[i, j]:.2g}."
        )
    if not np.linalg.eigvalsh(normal)[0] > 0:
        raise ValueError(
            f"correlation = {show(pearson)} needs a correlation of the underlying normals that is "
            "not positive definite. Weaken its strongest entries."
        )
