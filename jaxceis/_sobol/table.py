"""What `sobol_indices` returns."""

import html
from collections.abc import Iterator, Mapping

import equinox as eqx

from .._io.tables import aligned, table

#: A printed table fits on a screen.
_MOST_ROWS = 30


class SobolIndex(eqx.Module):
    """The shares of the failure indicator's variance that one input accounts for.

    `first` is the share that knowing this input alone would remove, on average. `total` is the
    share that would be left if all the others were known. Their standard errors are `first_error`
    and `total_error`.
    """

    first: float
    first_error: float
    total: float
    total_error: float


class SobolIndices(Mapping[str, SobolIndex]):
    """A mapping from the names of random inputs to their `SobolIndex`, ranked by the total index.

    It also has the failure `probability` and its `cov`, the `evaluations`, and `converged`, which
    is False if the errors are in doubt.
    """

    def __init__(
        self,
        rows: dict[str, SobolIndex],
        probability: float,
        cov: float,
        evaluations: int,
        converged: bool,
    ):
        self._rows = dict(sorted(rows.items(), key=lambda row: -row[1].total))
        self.probability = probability
        self.cov = cov
        self.evaluations = evaluations
        self.converged = converged

    @property
    def first(self) -> dict[str, float]:
        """The first-order indices by name."""
        return {name: row.first for name, row in self.items()}

    @property
    def total(self) -> dict[str, float]:
        """The total indices by name."""
        return {name: row.total for name, row in self.items()}

    def __getitem__(self, name: str) -> SobolIndex:
        if name not in self._rows:
            raise KeyError(f"{name!r} has no Sobol index. The names are {list(self)}.")
        return self._rows[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)

    def _cells(self) -> list[list[str]]:
        return [["input", "first", "total"]] + [
            [
                name,
                f"{row.first:.3g} ± {row.first_error:.2g}",
                f"{row.total:.3g} ± {row.total_error:.2g}",
            ]
            for name, row in list(self.items())[:_MOST_ROWS]
        ]

    def _footer(self) -> list[str]:
        lines = [f"and {len(self) - _MOST_ROWS} more"] if len(self) > _MOST_ROWS else []
        lines.append(f"probability {self.probability:.3e}, c.o.v. {self.cov:.2%}")
        return lines if self.converged else [*lines, "NOT CONVERGED"]

    def __repr__(self) -> str:
        return "\n".join([aligned(self._cells()), *self._footer()])

    def _repr_html_(self) -> str:
        header, *rows = self._cells()
        footer = "<br>".join(map(html.escape, self._footer()))
        return f"{table(header, rows)}<p>{footer}</p>"
