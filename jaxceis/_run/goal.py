"""When a run is to stop."""

import dataclasses

DEFAULT_COV = 0.05


@dataclasses.dataclass(frozen=True)
class Goal:
    """Stop at a c.o.v., or after a number of samples, within a budget of evaluations."""

    cov: float | None
    samples: int | None
    budget: int

    @property
    def precision(self) -> float:
        """The c.o.v. to plan for."""
        return self.cov or min(DEFAULT_COV, (self.samples or 1) ** -0.5)
