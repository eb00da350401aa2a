"""The default method: explore widely, descend to every design point, and refine a poor fit."""

from typing import ClassVar

import numpy as np

from .._io.stage import Stage
from .._proposals.adaptation import undefended, with_component, with_guards
from .._proposals.base import Proposal
from .._proposals.gaussian import GaussianProposal
from .._run.session import Session
from .._search import settings
from .._search.design_points import DesignPoints
from .._search.exploration import exploration_for, explore, has_smooth_guide
from .._search.pool import Pool
from .._search.refinement import Refinement
from .._search.survey import survey
from .._search.tempering import Batch
from .importance_sampling import ImportanceSampling


class Auto(ImportanceSampling):
    """The best that the library knows for the problem, with nothing to tune.

    It samples the guide far and wide, descends to the design points from many starts, and puts a
    Gaussian on each, with a defensive share of wider ones. Cross entropy refines a poor fit. If the
    final samples show that a region was missed, it searches again from there.
    """

    published: ClassVar[bool] = False
    refits: ClassVar[int] = 2

    def search(self, session: Session, start: Proposal | None) -> Proposal:
        exploration = exploration_for(session.traits, session.dimension)
        pool = Pool(session.dimension)
        near = explore(session, pool, 1.0, exploration.prior_points)
        # A probability's variance is at most P (1 - P), and the prior can miss no region.
        if session.traits.bounded and np.exp(near.log_target).mean() >= exploration.common:
            prior = GaussianProposal.standard(session.dimension)
            session.record(prior)
            return prior
        effort = _effort(session)
        found = survey(session, pool, effort, start)
        promising = has_smooth_guide(session.traits) and found is not None
        return Refinement(session, pool, found, effort).run(promising)

    def repair(self, session: Session, failed: Stage) -> Proposal:
        """Cover the samples that weighed the most, and the design points that they lead to."""
        start = failed.proposal
        assert isinstance(start, GaussianProposal) and failed.kept is not None
        heaviest = failed.kept["largest"]["u"][: settings.REPAIR_STARTS]
        points = DesignPoints(session, settings.CURVATURE_PROBES[-1])
        points.descend_from(heaviest)
        mixture = undefended(start)
        if session.dimension <= settings.FEW_DIMENSIONS:
            for u in heaviest:
                mixture = with_component(mixture, u)
        found = points.mixture()
        if found is not None:
            weights = np.append(mixture.weights, settings.REPAIR_WEIGHT * found.weights)
            mixture = GaussianProposal.of(mixture.components + found.components, weights)
        mixture = with_guards(mixture, start, least=settings.RIDGE_GUARD_SHARE)
        effort = settings.REPAIR_EFFORT * _effort(session)
        return Refinement(session, _pool_of(failed), mixture, effort).run()


def _pool_of(stage: Stage) -> Pool:
    """The samples of a final stage, for a new fit."""
    assert stage.proposal is not None and stage.kept is not None
    u = stage.kept["first"]["u"]
    log_ratio = stage.proposal.log_ratio(u)
    log_values = stage.kept["first"]["log_weights"] - log_ratio
    pool = Pool(stage.proposal.dimension)
    pool.add(stage.proposal, Batch(u, log_ratio, np.full(len(u), -1.0), log_values), stage.count)
    return pool


def _effort(session: Session) -> float:
    """A tight target leaves more to spend on the search, and needs smaller regions found."""
    tightening = settings.USUAL_COV / session.goal.precision
    return float(np.clip(tightening**0.5, 1, settings.MOST_EFFORT))
