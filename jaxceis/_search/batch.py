"""Points at which the guide has been evaluated, and the record of a level fitted to them."""

from typing import NamedTuple

import numpy as np

from .._numerics.tally import effective_size, weight_cov
from .._proposals.base import Proposal
from .._run.session import Points, Session
from .._status import Status, Stopped


class Batch(NamedTuple):
    """Weighted points, with the guide at each."""

    u: Points
    log_ratio: np.ndarray
    margin: np.ndarray
    log_factor: np.ndarray

    @staticmethod
    def at(session: Session, proposal: Proposal, u: Points) -> "Batch":
        log_ratio = proposal.log_ratio(u)
        return Batch(u, log_ratio, *session.guide(u, log_ratio))

    def log_tempered(self, exponent: float) -> np.ndarray:
        """The factor to a power, whatever the margin. A zero factor is zero at every exponent."""
        possible = (self.log_factor > -np.inf) & (self.margin < np.inf)
        return np.where(possible, exponent * np.where(possible, self.log_factor, 0), -np.inf)

    @property
    def log_target(self) -> np.ndarray:
        """The target over the prior."""
        return np.where(self.margin <= 0, self.log_factor, -np.inf)

    @property
    def height(self) -> np.ndarray:
        """The log-density of the target, up to a constant."""
        return self.log_target - 0.5 * (self.u**2).sum(1)

    def take(self, rows: np.ndarray | slice) -> "Batch":
        return Batch(*(column[rows] for column in self))

    def joined(self, *others: "Batch") -> "Batch":
        return Batch(*map(np.concatenate, zip(self, *others)))


def stalled(found: bool) -> Stopped:
    return Stopped(Status.STALLED if found else Status.NO_FAILURE)


def record(session: Session, proposal: Proposal, weights: np.ndarray, **target: float) -> None:
    session.record(
        proposal, weight_cov=weight_cov(weights), effective_size=effective_size(weights), **target
    )
