"""Named variables, and the map from a standard normal vector to them."""

import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._checks import as_array, one_of
from .._numerics.arrays import Numbers
from .._numerics.switches import Switches
from . import correlation as copula
from .marginals import Marginal, no_switches, real
from .scipy_laws import as_marginal

#: One sample of every variable, by name.
Values = dict[str, Array]
#: A random variable's law, or a fixed one's value.
Variable = Marginal | Array


class Inputs(eqx.Module):
    """The variables of a problem: marginals or frozen SciPy laws, and numbers for the fixed ones.

    The dependence is a Gaussian copula. `correlation` is a dict of pairs or a DataFrame, read by
    name, with zero for the pairs left out; or a matrix in the order of `labels`. An entry of a
    vector variable is named as "k[0]". The matrix may be singular. Its `kind` is "pearson"
    (Nataf), "spearman", "kendall", or "gaussian" for that of the copula's own normals.

        Inputs({"strength": LogNormal(300, 30), "load": Gumbel(150, 30), "area": 1.0})
        Inputs({"snow": Gumbel(2, 0.6), "wind": Gumbel(1, 0.4)}, {("snow", "wind"): 0.7})
    """

    variables: dict[str, Variable]
    correlation: Float[Array, "d d"] | None
    kind: str = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)  # JAX sorts the keys of `variables`
    _factor: Float[Array, "d d"] | None = eqx.field(repr=False)

    def __init__(
        self, variables: Mapping[str, Any], correlation: Any = None, kind: str = "pearson"
    ):
        if not isinstance(variables, Mapping) or not all(isinstance(n, str) for n in variables):
            raise ValueError(
                f"variables must be a dict from names to marginals or numbers; got {variables!r}."
            )
        self.names = tuple(variables)
        self.variables = {name: _variable(name, value) for name, value in variables.items()}
        self.kind = one_of("kind", kind, *copula.KINDS)
        self.correlation = None
        self._factor = None
        if correlation is not None:
            self.correlation = copula.as_matrix(correlation, self.labels)
            copula.check(self.correlation, kind, list(self._random().values()), self.labels)

    def __getitem__(self, name: str) -> Any:
        return self.variables[name]

    def _random(self) -> dict[str, Marginal]:
        return {name: self[name] for name in self.names if isinstance(self[name], Marginal)}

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

    @property
    def is_singular(self) -> bool:
        """Whether the correlation is at the edge of the possible, where it has no derivative."""
        return self.correlation is not None and not copula.is_definite(self.correlation)

    def from_normal(self, u: Numbers) -> Values:
        """All variables at one vector of independent standard normals. Zeros give the medians."""
        normals = self._normals(u)
        return {
            name: self[name].from_normal(normals[name]) if name in normals else self[name]
            for name in self.names
        }

    def switches(self, u: Float[Array, " d"]) -> Switches:
        """Those at which a variable jumps as u moves, in the order of the variables."""
        found = [self[name].switches(normal) for name, normal in self._normals(u).items()]
        return Switches(*(jnp.concatenate(column) for column in zip(no_switches(), *found)))

    def _normals(self, u: Numbers) -> Values:
        """The copula's normals for each random variable, in that variable's shape."""
        u = real(u)
        if u.shape != (self.dimension,):
            raise ValueError(
                f"u must have shape ({self.dimension},); got {u.shape}. Use jax.vmap for many."
            )
        factor = self._copula_factor()
        if factor is not None:
            u = jnp.matmul(factor, u, precision="highest")
        normals = {}
        start = 0
        for name, marginal in self._random().items():
            size = math.prod(marginal.shape)
            normals[name] = u[start : start + size].reshape(marginal.shape)
            start += size
        return normals

    def _copula_factor(self) -> Float[Array, "d d"] | None:
        if self._factor is not None or self.correlation is None or not self.dimension:
            return self._factor
        return copula.copula_factor(self.correlation, self.kind, list(self._random().values()))


def with_factor(inputs: Inputs) -> Inputs:
    """A copy that has solved for its copula once, for runs that take no derivative of it."""
    factor = inputs._copula_factor()
    if factor is None:
        return inputs
    return eqx.tree_at(lambda i: i._factor, inputs, factor, is_leaf=lambda x: x is None)


def label(name: str, index: tuple[int, ...]) -> str:
    """The name of one entry of an array, such as "k[0]"."""
    return f"{name}[{', '.join(map(str, index))}]" if index else name


def _variable(name: str, value: Any) -> Variable:
    value = as_marginal(value)
    if isinstance(value, Marginal):
        return value
    if isinstance(value, list | tuple) and any(isinstance(as_marginal(v), Marginal) for v in value):
        raise ValueError(
            f"variables[{name!r}] is a list of marginals. Give one marginal with array "
            "parameters, as in Normal(mean=[1, 2], std=0.1), or a name to each."
        )
    return as_array(
        f"variables[{name!r}], if it is not a jaxceis marginal or a frozen SciPy law,", value
    )
