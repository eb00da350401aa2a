"""Frozen `scipy.stats` laws as marginals. SciPy is asked once, and kernels read a table."""

import dataclasses
import sys
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._checks import as_array, positive
from .._numerics.arrays import Numbers
from .discrete import Bernoulli, Discrete, DiscreteMarginal, Poisson
from .marginals import Marginal, real
from .quantile_table import QuantileTable, ScipyLaw

#: The outcomes of a discrete law are listed this far on each side of its median.
_MOST_OUTCOMES = 10_000
#: Outcomes rarer than this are left out of that list.
_NEGLIGIBLE = 1e-30


def as_marginal(value: Any) -> Any:
    """The marginal of a frozen SciPy law. Anything else is returned as it is."""
    # scipy.stats is slow to import, and whoever holds one of its laws has imported it.
    stats = sys.modules.get("scipy.stats")
    family = getattr(value, "dist", value)
    if stats is None or not isinstance(family, stats.rv_continuous | stats.rv_discrete):
        return value
    if family is value and family.numargs:
        raise ValueError(
            f"scipy.stats.{family.name} needs its parameters: write {family.name}({family.shapes})."
        )
    law = family.freeze() if family is value else value
    if np.isnan(law.support()).any():
        raise ValueError(
            f"SciPy does not allow the parameters {law.args or ''}{law.kwds or ''} of its law "
            f"{family.name}. Check their order and signs."
        )
    return _discrete(law) if isinstance(family, stats.rv_discrete) else ScipyMarginal(law)


@dataclasses.dataclass(frozen=True)
class _Parameters:
    shapes: list[Numbers]
    loc: Numbers
    scale: Numbers


def _parameters(law: ScipyLaw) -> _Parameters:
    """Whether they were given by position or by name."""
    names = (law.dist.shapes or "").replace(",", " ").split()
    given = dict(zip([*names, "loc", "scale"], law.args)) | law.kwds
    return _Parameters([given[name] for name in names], given.get("loc", 0), given.get("scale", 1))


class ScipyMarginal(Marginal):
    """A continuous SciPy law: `loc` plus `scale` times a table of its standard form."""

    loc: Float[Array, "..."]
    scale: Float[Array, "..."]
    name: str = eqx.field(static=True)
    #: One for each different set of shape parameters.
    tables: tuple[QuantileTable, ...] = eqx.field(static=True, repr=False)
    #: The table of each entry of the shape parameters, and the shape of their array.
    choices: tuple[int, ...] = eqx.field(static=True, repr=False)
    layout: tuple[int, ...] = eqx.field(static=True, repr=False)

    def __init__(self, law: ScipyLaw):
        given = _parameters(law)
        self.loc = as_array("loc", given.loc)
        self.scale = positive("scale", given.scale)
        self.name = law.dist.name
        shapes = np.broadcast_arrays(*given.shapes)
        self.layout = shapes[0].shape if shapes else ()
        entries = [tuple(shape[i].item() for shape in shapes) for i in np.ndindex(self.layout)]
        different = list(dict.fromkeys(entries))
        self.tables = tuple(QuantileTable(law.dist(*entry)) for entry in different)
        self.choices = tuple(different.index(entry) for entry in entries)

    @property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(super().shape, self.layout)

    @property
    def has_variance(self) -> bool:
        return all(table.has_variance for table in self.tables)

    def _read(self, read: Callable[[QuantileTable], Array]) -> Float[Array, "..."]:
        choices = np.reshape(self.choices, self.layout)
        chosen = [choices == index for index in range(len(self.tables))]
        return jnp.select(chosen, [read(table) for table in self.tables])

    def from_normal(self, u: Numbers) -> Float[Array, "..."]:
        return self.loc + self.scale * self._read(lambda table: table.from_normal(real(u)))

    def log_survival(self, x: Numbers) -> Float[Array, "..."]:
        standard = (real(x) - self.loc) / self.scale
        return self._read(lambda table: table.log_survival(standard))


def _discrete(law: ScipyLaw) -> DiscreteMarginal:
    given = _parameters(law)
    loc = np.asarray(given.loc)
    closed_forms = {"poisson": Poisson, "bernoulli": Bernoulli}
    if law.dist.name in closed_forms and not loc.ndim and loc == 0:
        return closed_forms[law.dist.name](*given.shapes)
    if hasattr(law.dist, "xk"):  # made by rv_discrete(values=...)
        return Discrete(law.dist.xk + loc[..., None], law.dist.pk)
    standard = law.dist(*given.shapes)
    values = np.add.outer(np.arange(-_MOST_OUTCOMES, _MOST_OUTCOMES + 1), standard.median())
    probabilities = np.moveaxis(standard.pmf(values), 0, -1)
    values = np.moveaxis(values, 0, -1)
    kept = (probabilities > _NEGLIGIBLE).reshape(-1, values.shape[-1]).any(0)
    if kept[0] or kept[-1]:
        raise ValueError(
            f"This {law.dist.name} law has outcomes over {_MOST_OUTCOMES:,} from its median, too "
            "many to list. Use a continuous law, or Discrete with the outcomes grouped."
        )
    return Discrete(values[..., kept] + loc[..., None], probabilities[..., kept])
