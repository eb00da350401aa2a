"""Cross entropy on quantiles of the limit state, after Kolanek and Jendo."""

import math

import numpy as np

from .._checks import fraction, positive_number, whole_number
from .._numerics.tally import normalised
from .._problems.base import Problem
from .._proposals.base import Proposal
from .._proposals.families import Family, ShiftedNormal
from .._proposals.gaussian import GaussianProposal
from .._run.session import Session
from .._search.tempering import Batch, record, run_levels, stalled
from .cross_entropy import check_family
from .importance_sampling import ImportanceSampling

_FEWEST = 5  # points to fit to


class QuantileCrossEntropy(ImportanceSampling):
    """Fit the points below a `quantile` of g, level by level, until that quantile fails.

    Each threshold must fall by `min_step` times the first. If it does not, the quantile is
    lowered until it does; if none will do, the level is drawn again, `growth` times larger.
    The default `family` shifts the mean of a standard normal, as the paper does.
    """

    quantile: float
    samples_per_level: int
    growth: float
    min_step: float
    family: Family

    def __init__(
        self,
        quantile: float = 0.1,
        samples_per_level: int = 1000,
        *,
        growth: float = 2.0,
        min_step: float = 0.01,
        family: Family | None = None,
    ):
        self.quantile, self.min_step = (
            fraction("quantile", quantile),
            fraction("min_step", min_step),
        )
        self.samples_per_level = whole_number("samples_per_level", samples_per_level, _FEWEST)
        self.growth = positive_number("growth", growth)
        if growth <= 1:
            raise ValueError(f"growth must be above 1; got {growth!r}.")
        self.family = ShiftedNormal() if family is None else check_family(family)

    def check(self, problem: Problem) -> None:
        if problem.traits.has_factor:
            raise ValueError(
                "QuantileCrossEntropy needs a LimitState, since it ranks samples by g. Use Auto or "
                "CrossEntropy."
            )
        super().check(problem)

    def search(self, session: Session, start: Proposal | None) -> Proposal:
        last, step_size, found = math.inf, 0.0, False

        def step(batch: Batch, proposal: Proposal) -> tuple[Proposal, int]:
            nonlocal last, step_size, found
            size, ranked = len(batch.u), np.sort(batch.margin)
            found |= ranked[0] <= 0
            far_enough = int((ranked <= max(last - step_size, 0)).sum())
            if far_enough < _FEWEST:
                session.record(proposal, threshold=last)
                if size > 50 * self.samples_per_level:
                    raise stalled(found)
                return proposal, math.ceil(self.growth * size)
            count = min(max(math.ceil(self.quantile * size), _FEWEST), far_enough)
            last = max(float(ranked[count - 1]), 0.0)
            if step_size == 0 and math.isfinite(last):
                step_size = self.min_step * last
            weights = normalised(np.where(batch.margin <= last, batch.log_ratio, -np.inf))
            proposal = self.family.fit(batch.u, weights, session.generator)
            record(session, proposal, weights, threshold=last)
            return proposal, size if last > 0 else 0

        first = start or GaussianProposal.standard(session.dimension)
        return run_levels(session, first, self.samples_per_level, step)
