"""Cross entropy on quantiles of the limit state, after Kolanek and Jendo."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._checks import fraction, positive_number, whole_number
from .._compile.programs import compiled, engine
from .._problems.base import Problem
from .._proposals.base import Proposal
from .._proposals.families import Family, ShiftedNormal, check_family
from .._proposals.gaussian import GaussianProposal
from .._run.session import Session
from .._search.batch import stalled
from .._search.levels import Levels, Population, Weighting
from .importance_sampling import ImportanceSampling

#: The fewest points to fit to.
_FEWEST = 5
#: A level that has grown to so many times its first size, and still makes no step, has stalled.
_MOST_GROWTH = 50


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
        self.quantile = fraction("quantile", quantile)
        self.min_step = fraction("min_step", min_step)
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
        levels = Levels(session)
        proposal = start or GaussianProposal.standard(session.dimension)
        size = self.samples_per_level
        threshold = math.inf
        least_step = 0.0
        while threshold > 0:
            population = levels.draw(proposal, size)
            wanted = max(math.ceil(self.quantile * size), _FEWEST)
            highest = max(threshold - least_step, 0.0)
            elite = compiled(_elite)(population, np.array(wanted), np.array(highest))
            if int(elite.size) < _FEWEST:
                session.record(proposal, threshold=threshold)
                if size > _MOST_GROWTH * self.samples_per_level:
                    raise stalled(levels.found)
                size = math.ceil(self.growth * size)
                continue
            threshold = float(elite.threshold)
            if least_step == 0 and math.isfinite(threshold):
                least_step = self.min_step * threshold
            proposal = levels.fit(self.family, population, elite.weighting)
            levels.record(proposal, elite.weighting, threshold=threshold)
        return proposal


class _Elite(NamedTuple):
    size: Int[Array, ""]
    threshold: Float[Array, ""]
    weighting: Weighting


@engine
def _elite(population: Population, wanted: Int[Array, ""], highest: Float[Array, ""]) -> _Elite:
    """The `wanted` points of least margin, or as many as lie below `highest`; and all that fail."""
    margin = population.margin
    count = jnp.minimum(wanted, (margin <= highest).sum())
    threshold = jnp.maximum(jnp.sort(margin)[count - 1], 0)
    log_weights = jnp.where(margin <= threshold, population.log_ratio, -jnp.inf)
    return _Elite(count, threshold, Weighting.of(log_weights))
