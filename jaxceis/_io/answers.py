"""What `risk` and `inverse` return."""

import math

import equinox as eqx
import numpy as np
from jaxtyping import Float
from scipy import special

from .._checks import fraction
from .._status import Status
from .curve import Curve
from .tables import aligned, table


def _errors_within(level: float) -> float:
    return float(special.ndtri((1 + fraction("level", level)) / 2))


class _Answer:
    evaluations: int
    status: Status
    message: str
    warnings: tuple[str, ...]

    @property
    def converged(self) -> bool:
        """Whether the goal was met, with no known doubt about the number."""
        return self.status is Status.CONVERGED

    def _rows(self) -> list[tuple[str, str]]:
        return [
            ("evaluations", f"{self.evaluations:,}"),
            ("converged" if self.converged else "NOT CONVERGED", self.message),
            *(("warning", text) for text in self.warnings),
        ]

    def __repr__(self) -> str:
        return aligned(self._rows())

    def _repr_html_(self) -> str:
        return table([], self._rows())


class Risk(_Answer, eqx.Module):
    """The annual `rate` of failure, and its `cov` from both sampling and interpolation.

    `fragility` is the `Curve` at the intensities that were estimated, each only as finely as the
    rate needed. `intensities` and `rates` are the hazard curve. `evaluations`, `converged`,
    `status`, `message` and `warnings` are as for a `Result`.
    """

    rate: float
    cov: float
    fragility: Curve
    intensities: Float[np.ndarray, " rows"]
    rates: Float[np.ndarray, " rows"]
    evaluations: int
    status: Status = eqx.field(static=True)
    message: str
    warnings: tuple[str, ...] = ()

    __repr__ = _Answer.__repr__

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """A confidence interval for the rate, normal in its logarithm."""
        if not math.isfinite(self.cov):
            return 0.0, math.inf
        factor = math.exp(_errors_within(level) * self.cov)
        return self.rate / factor, self.rate * factor

    def _rows(self) -> list[tuple[str, str]]:
        return [
            ("annual rate", f"{self.rate:.3e}"),
            ("95% interval", "{:.3e} to {:.3e}".format(*self.interval())),
            ("c.o.v.", f"{self.cov:.2%}"),
            *super()._rows(),
        ]


class Inverse(_Answer, eqx.Module):
    """The `value` at which a problem fails with `probability`, and its `standard_error`.

    `curve` has the estimates made on the way. `evaluations`, `converged`, `status`, `message` and
    `warnings` are as for a `Result`.
    """

    value: float
    standard_error: float
    probability: float
    curve: Curve
    evaluations: int
    status: Status = eqx.field(static=True)
    message: str
    warnings: tuple[str, ...] = ()

    __repr__ = _Answer.__repr__

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """A confidence interval for the value."""
        half = _errors_within(level) * self.standard_error
        return self.value - half, self.value + half

    def _rows(self) -> list[tuple[str, str]]:
        return [
            ("value", f"{self.value:.6g} ± {self.standard_error:.2g}"),
            ("95% interval", "{:.6g} to {:.6g}".format(*self.interval())),
            ("probability", f"{self.probability:.3e}"),
            *super()._rows(),
        ]
