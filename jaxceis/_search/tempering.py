"""The loop over levels, and the path of softened targets that leads from the prior to failure."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from .._numerics.tally import effective_size, normalised, weight_cov
from .._proposals.base import Proposal
from .._run.session import Points, Session
from .._status import Status, Stopped
from . import settings

_HALVINGS = 30
_SMOOTHING_RANGE = 1e3  # how far past the margins seen a smoothing can still make a difference
_LEAST_EXPONENT = 1e-30


class Temperature(NamedTuple):
    """The target Phi(-margin / smoothing) factor^exponent, times the prior."""

    smoothing: float = math.inf
    exponent: float = 0.0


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

    def log_softened(self, temperature: Temperature) -> np.ndarray:
        """The target over the prior. A zero factor is zero at every exponent."""
        smoothing, exponent = temperature
        possible = (self.log_factor > -np.inf) & (self.margin < np.inf)
        soft = 0.0
        if smoothing == 0:
            possible &= self.margin <= 0
        elif smoothing < math.inf:
            soft = special.log_ndtr(-self.margin / smoothing)
        return np.where(possible, soft + exponent * np.where(possible, self.log_factor, 0), -np.inf)

    @property
    def log_target(self) -> np.ndarray:
        return self.log_softened(Temperature(0.0, 1.0))

    def weights(self, temperature: Temperature) -> np.ndarray:
        return normalised(self.log_ratio + self.log_softened(temperature))


#: Takes a batch and the proposal it came from; returns the next proposal and the size of the
#: next batch, which is zero when the search is done.
Step = Callable[[Batch, Proposal], tuple[Proposal, int]]


def run_levels(session: Session, proposal: Proposal, size: int, step: Step) -> Proposal:
    found = False
    for _ in range(settings.MOST_LEVELS):
        batch = Batch.at(session, proposal, proposal.draw(session.generator, size)[0])
        found |= bool((batch.log_target > -np.inf).any())
        proposal, size = step(batch, proposal)
        if size == 0:
            return proposal
    raise stalled(found)


def stalled(found: bool) -> Stopped:
    return Stopped(Status.STALLED if found else Status.NO_FAILURE)


def relative_cov(batch: Batch, old: Temperature, new: Temperature) -> float:
    """The c.o.v. of the new target over the old one, under the old one."""
    before = batch.weights(old)
    after = batch.weights(new)
    if not after.any():
        return math.inf
    seen = before > 0
    return math.sqrt(max((after[seen] ** 2 / before[seen]).sum() - 1, 0))


def _farthest(exceeds: Callable[[float], bool], near: float, far: float) -> float:
    """The point from `near` toward `far`, on a logarithmic scale, where `exceeds` turns true."""
    for _ in range(_HALVINGS):
        middle = math.sqrt(near) * math.sqrt(far)
        if exceeds(middle):
            far = middle
        else:
            near = middle
    return near


def cool(
    session: Session,
    batch: Batch,
    old: Temperature,
    spread: Callable[[Temperature], float],
    limit: float,
) -> Temperature:
    """The coldest temperature whose `spread` stays within the limit.

    When both can move, the smoothing gets half of the room and the exponent the rest.
    """
    smoothing = old.smoothing
    exponent = old.exponent if session.traits.has_factor else 1.0
    if session.traits.has_margin and smoothing > 0:
        room = limit if exponent == 1 else (spread(old) + limit) / 2
        smoothing = _sharpest(batch, smoothing, lambda s: spread(Temperature(s, exponent)) > room)
    if exponent == 1 or spread(Temperature(smoothing, 1.0)) <= limit:
        return Temperature(smoothing, 1.0)
    least = max(exponent, _LEAST_EXPONENT)
    highest = _farthest(lambda e: spread(Temperature(smoothing, e)) > limit, least, 1.0)
    return Temperature(smoothing, highest)


def _sharpest(batch: Batch, smoothing: float, exceeds: Callable[[float], bool]) -> float:
    """The least smoothing, from the present one down, at which `exceeds` is still false."""
    sizes = np.abs(batch.margin[np.isfinite(batch.margin) & (batch.margin != 0)])
    if not exceeds(0.0) or not len(sizes):
        return 0.0
    widest = min(smoothing, _SMOOTHING_RANGE * sizes.max())
    narrowest = min(1 / _SMOOTHING_RANGE * sizes.min(), widest)
    return _farthest(exceeds, widest, narrowest)


def record(session: Session, proposal: Proposal, weights: np.ndarray, **target: float) -> None:
    session.record(
        proposal, weight_cov=weight_cov(weights), effective_size=effective_size(weights), **target
    )
