"""Cross entropy with adaptive tempering, after Kanjilal, Papaioannou and Straub."""

import functools

import numpy as np

from .._checks import positive_number, whole_number
from .._numerics.tally import weight_cov
from .._proposals.base import Proposal
from .._proposals.families import Family, Gaussian
from .._proposals.gaussian import GaussianProposal
from .._run.session import Session
from .._search.tempering import Batch, Temperature, cool, record, relative_cov, run_levels
from .importance_sampling import ImportanceSampling


def check_family(family: Family) -> Family:
    if not isinstance(family, Family):
        raise ValueError(
            "family must be Gaussian(), GaussianMixture(components) or VonMisesFisherNakagami(); "
            f"got {family!r}."
        )
    return family


class CrossEntropy(ImportanceSampling):
    """The papers' method: fit a `family` to ever sharper targets, then sample by Au and Beck.

    Each level draws `samples_per_level` points and sharpens the target until their weights have
    a c.o.v. of `weight_cov`. A limit state's indicator is smoothed on the way. One Gaussian
    follows one failure region; give a series system a mixture.
    """

    family: Family
    samples_per_level: int
    weight_cov: float

    def __init__(
        self,
        family: Family = Gaussian(),
        samples_per_level: int = 500,
        weight_cov: float = 1.5,
    ):
        self.family = check_family(family)
        self.samples_per_level = whole_number("samples_per_level", samples_per_level, 2)
        self.weight_cov = positive_number("weight_cov", weight_cov)

    def search(self, session: Session, start: Proposal | None) -> Proposal:
        now, limit = Temperature(), self.weight_cov

        def step(batch: Batch, proposal: Proposal) -> tuple[Proposal, int]:
            nonlocal now
            smooth = not session.traits.has_margin
            if not smooth and now.exponent == 1 and _indicator_cov(batch, now) <= limit:
                record(session, proposal, batch.weights(now), **now._asdict())
                return proposal, 0

            def spread(temperature: Temperature) -> float:
                return weight_cov(batch.weights(temperature))

            if spread(coldest := Temperature(0.0, 1.0)) <= limit:
                now = coldest
            elif spread(now) < 0.95 * limit:
                now = cool(session, batch, now, spread, limit)
            else:  # over the limit before any step, so bound the step itself
                now = cool(
                    session, batch, now, functools.partial(relative_cov, batch, now), limit / 3
                )
            if (weights := batch.weights(now)).any():
                proposal = self.family.fit(batch.u, weights, session.generator)
            record(
                session,
                proposal,
                weights,
                exponent=now.exponent,
                smoothing=0 if smooth else now.smoothing,
            )
            done = now.exponent == 1 and (smooth or now.smoothing == 0) and weights.any()
            return proposal, 0 if done else self.samples_per_level

        first = start or GaussianProposal.standard(session.dimension)
        return run_levels(session, first, self.samples_per_level, step)


def _indicator_cov(batch: Batch, now: Temperature) -> float:
    """The c.o.v. of the indicator over its smoothed form: low once the smoothing is slight."""
    failed = batch.log_target > -np.inf
    ratio = np.zeros(len(failed))
    ratio[failed] = np.exp(batch.log_target[failed] - batch.log_softened(now)[failed])
    return weight_cov(ratio)
