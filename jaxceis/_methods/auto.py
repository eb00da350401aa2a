"""The default method: explore widely, climb to every peak, and refine where the fit is poor."""

from typing import ClassVar

import numpy as np

from .._io.stage import Stage
from .._proposals.adaptation import undefended, with_component, with_guards
from .._proposals.base import Proposal
from .._proposals.gaussian import GaussianProposal
from .._run.session import Session
from .._search.design_points import Peaks
from .._search.pool import Pool
from .._search.refinement import FEW, Refinement
from .._search.survey import explore, is_plain, survey
from .._search.tempering import Batch
from .base import ImportanceSampling


class Auto(ImportanceSampling):
    """The best that the library knows for the problem, with nothing to tune.

    It samples the guide far and wide, descends to the peaks from many starts, and puts a Gaussian
    on each, with a defensive share of wider ones. Cross entropy refines a poor fit. If the final
    samples show that a region was missed, it searches again from there.
    """

    published: ClassVar[bool] = False
    refits: ClassVar[int] = 2

    def search(self, session: Session, start: Proposal | None) -> Proposal:
        traits, d, effort = session.traits, session.dimension, _effort(session)
        plain, pool, prior = is_plain(session), Pool(d), GaussianProposal.standard(d)
        near = explore(session, pool, 1.0, 16 if plain else 96 if traits.bounded else 32)
        # A probability's variance is at most P (1 - P), and the prior can miss no region.
        if traits.bounded and np.exp(near.log_target).mean() >= (0.5 if plain else 0.25):
            session.record(prior)
            return prior
        found = survey(session, pool, effort, start)
        return Refinement(session, pool, found, effort).run(promising=plain and found is not None)

    def repair(self, session: Session, failed: Stage) -> Proposal:
        """Cover the samples that weighed the most, and the peaks that they lead to; then refine."""
        start, kept = failed.proposal, failed.kept
        assert isinstance(start, GaussianProposal) and kept is not None
        peaks, pool, hints = Peaks(session, 32), Pool(session.dimension), kept["largest"]["u"][:3]
        peaks.climb(hints)
        mixture = undefended(start)
        # In many dimensions a sample is mostly noise, and no place for a component.
        for u in hints[: 3 * (session.dimension <= FEW)]:
            mixture = with_component(mixture, u)
        if (found := peaks.mixture()) is not None:
            weights = np.append(mixture.weights, found.weights / 4)
            mixture = GaussianProposal.of(mixture.components + found.components, weights)
        # The samples that exposed the fault go into the new fit.
        u, log_ratio = kept["first"]["u"], start.log_ratio(kept["first"]["u"])
        log_values = kept["first"]["log_weights"] - log_ratio
        pool.add(start, Batch(u, log_ratio, np.full(len(u), -1.0), log_values), failed.count)
        mixture = with_guards(mixture, start, least=0.25)  # only a ridge's has such a share
        return Refinement(session, pool, mixture, 1.5 * _effort(session)).run()


def _effort(session: Session) -> float:
    """A tight target leaves more to spend on the search, and needs smaller regions found."""
    return float(np.clip(0.05 / session.goal.precision, 1, 9) ** 0.5)
