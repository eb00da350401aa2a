"""The state of a run between two batches."""

import dataclasses
import math
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from .._numerics.arrays import Numbers
from .._numerics.tally import Tally
from .._proposals.base import Proposal
from .result import Level

#: Broken points that are remembered, so that one odd point does not hide a nearer region.
NEAREST_KEPT = 3


@dataclasses.dataclass(frozen=True)
class Broken:
    """The samples at which the model gave NaN, and a guess at their probability."""

    count: int = 0
    nearest: Float[np.ndarray, "kept d"] | None = None
    probability: float = 0.0

    @property
    def nearest_point(self) -> Float[np.ndarray, " d"]:
        assert self.nearest is not None
        return self.nearest[0]

    def add(self, u: Float[np.ndarray, "count d"], probability: float) -> "Broken":
        kept = u if self.nearest is None else np.concatenate([self.nearest, u])
        kept = kept[np.argsort((kept**2).sum(1))[:NEAREST_KEPT]]
        plane = float(special.ndtr(-np.linalg.norm(kept[0])))  # as if a half-space began there
        return Broken(self.count + len(u), kept, max(self.probability, probability, plane))


@dataclasses.dataclass(frozen=True)
class Stage:
    """All that a run needs to go on: what a checkpoint holds."""

    count: int = 0
    next_check: int = 0
    evaluations: int = 0
    tally: Tally = dataclasses.field(default_factory=Tally)
    counts: Int[np.ndarray, " levels"] | None = None
    proposal: Proposal | None = None
    attempt: int = 0
    levels: tuple[Level, ...] = ()
    broken: Broken = dataclasses.field(default_factory=Broken)
    kept: Any = None  #: whatever samples the `Sampler` keeps, as dicts of arrays
    history: Float[np.ndarray, "checks 3"] = dataclasses.field(
        default_factory=lambda: np.empty((0, 3))
    )
    log_crashed: float = -np.inf  #: of the summed weights of samples at which a black box crashed

    def with_crashed(self, log_weights: list[Numbers]) -> "Stage":
        total = np.logaddexp.reduce(np.array([self.log_crashed, *log_weights], float))
        return dataclasses.replace(self, log_crashed=float(total))

    @property
    def crash_probability(self) -> float | None:
        return math.exp(self.log_crashed) / self.count if self.log_crashed > -np.inf else None
