"""A check of the proposal by Markov chains, which share none of its assumptions.

They start wide, and keep to the part of the target that no design point explains; others follow
the slope from the prior. If they arrive with mass where the proposal is too thin, the final samples
would seldom meet it, and their error bar would not know of it.
"""

from typing import NamedTuple

import numpy as np

from .._problems.base import Guide
from .._proposals.adaptation import joined, refit
from .._proposals.base import Proposal
from .._proposals.gaussian import Component, GaussianProposal
from .._proposals.low_rank import unit
from .._run.session import Points, Session
from . import settings
from .batch import Batch
from .chains import Chains, shrinking_steps
from .curvature import with_bends
from .design_points import explained_height, mixture_of
from .exploration import affordable_evaluations, is_cheap
from .pool import Pool
from .survey import Survey


class Missed(NamedTuple):
    """A sample of the mass that a proposal lacks."""

    particles: Batch
    share: float  #: of all the mass, its own included


def particles_for(session: Session, jumped: bool) -> int:
    """None for a costly model, unless a jump has shown that slopes can mislead."""
    affordable = affordable_evaluations(session.traits)
    if not is_cheap(session.traits) and not jumped:
        return 0
    rounds = 2 + shrinking_steps(session.dimension, settings.AUDIT_SCALE)
    spare = (session.limit - session.evaluations) / 2  # the rest is for the final stage
    least, most = settings.AUDIT_PARTICLES
    if spare < least * rounds:
        return 0
    return int(np.clip(min(affordable, spare) / rounds, least, most))


def audit(session: Session, found: Survey, proposal: Proposal, pool: Pool) -> Missed | None:
    """The mass that the proposal lacks, if that could matter."""
    size = particles_for(session, found.jumps.jumped)
    if not size:
        return None
    session.announce("auditing")
    sound = [point for point in found.points.found if point.converged]

    def unexplained(u: Points) -> Guide:
        margin, log_factor = session.guide(u)
        excess = log_factor - 0.5 * (u**2).sum(1) - explained_height(sound, u)
        counts = (margin <= 0) & (excess > settings.UNEXPLAINED_HEIGHT)
        return Guide(np.where(counts, -1.0, np.inf), log_factor)

    shape = (size, session.dimension)
    wide = Chains(unexplained, session.generator, shape, settings.AUDIT_SCALE)
    is_suspect = (wide.particles.margin <= 0).any()
    missed = _missed_by(wide, session, proposal, pool)
    if missed is None and is_suspect and session.dimension > settings.FEW_DIMENSIONS:
        # Among many variables, wide points can all fail in a way that the prior's never do.
        missed = _missed_by(
            Chains(session.guide, session.generator, shape), session, proposal, pool
        )
    session.record(proposal)
    return missed


def _missed_by(chains: Chains, session: Session, proposal: Proposal, pool: Pool) -> Missed | None:
    if not chains.run(floor=pool.log_mass + np.log(settings.AUDIT_NEGLIGIBLE)):
        return None
    heaviest = pool.log_mass + np.log(_heaviest_seen(session, proposal, pool))

    def missed() -> Missed | None:
        particles = chains.particles
        is_missed = particles.log_factor + proposal.log_ratio(particles.u) > heaviest
        if not is_missed.any():
            return None
        log_missed = chains.log_mass + np.log(is_missed.mean())
        share = float(np.exp(log_missed - np.logaddexp(log_missed, pool.log_mass)))
        counts = share >= settings.MISSED_SHARE * session.goal.precision
        return Missed(particles.take(is_missed), share) if counts else None

    if missed() is None:
        return None
    chains.mix(settings.MIXING_MOVES)
    return missed()


def _heaviest_seen(session: Session, proposal: Proposal, pool: Pool) -> float:
    """The weight, over the mean, above which the final stage cannot be relied on to meet points."""
    cov = session.goal.precision
    samples = (pool.second_moment(proposal, pool.batch.log_target) - 1) / cov**2
    samples = min(samples, settings.USUAL_SECOND_MOMENT / cov**2)
    return max(settings.MISSED_INFLUENCE * cov * samples, settings.MISSED_WEIGHT)


def covering(found: Survey, missed: Batch) -> GaussianProposal:
    """Gaussians on the design points that missed points lead to, and over those left over."""
    points = found.points
    before = len(points.found)
    found.jumps.explain(missed, settings.MISSED_STARTS)
    points.descend_from_unexplained(missed, settings.MISSED_STARTS)
    new = [point for point in points.found[before:] if point.converged]
    mixture = mixture_of(new)
    if mixture is None:
        return mixture_over(missed.u)
    mixture = with_bends(points.session, new, mixture)
    left = missed.height > explained_height(new, missed.u) + settings.UNEXPLAINED_HEIGHT
    if left.sum() <= settings.FIT_POINTS[0]:
        return mixture
    return joined(mixture, mixture_over(missed.u[left]), left.mean())


def mixture_over(u: Points) -> GaussianProposal:
    """A Gaussian on each cluster of the points, where a cluster shares a direction."""
    components = []
    counts = []
    left = u
    while len(left) and len(components) < settings.MOST_CLUSTERS:
        members = _cluster(left)
        components.append(_component_over(left[members]))
        counts.append(members.sum())
        left = left[~members]
    return GaussianProposal.of(components, np.array(counts, float))


def _component_over(u: Points) -> Component:
    """Related particles span fewer directions than their region, so in many only a mean is safe."""
    count, d = u.shape
    if d > settings.FULL_FIT_DIMENSIONS or count <= settings.FIT_POINTS[0]:
        return Component.round(u.mean(0))
    return refit(GaussianProposal.standard(d), [], u, np.ones(count)).components[0]


def _cluster(u: Points) -> np.ndarray:
    """The points that reach at least half as far as their own mean does, in its direction."""
    centre = u[0]
    members = u @ centre >= min(np.median(u @ centre), centre @ centre)
    for _ in range(settings.CLUSTER_STEPS):
        centre = u[members].mean(0)
        members = u @ unit(centre) >= np.linalg.norm(centre) / 2
    return members
