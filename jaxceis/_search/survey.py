"""A wide look at the whole space, for every region where the structure fails."""

import numpy as np
from scipy import special

from .._numerics.tally import Tally
from .._proposals.adaptation import defended, merged
from .._proposals.base import Blend, Proposal
from .._proposals.gaussian import Component, GaussianProposal
from .._run.session import Session
from .._status import Status, Stopped
from .curvature import skirted
from .design_points import Peaks, local_bests
from .pool import Pool
from .tempering import Batch

_ROUNDS = 12  # of descents from points that no known peak explains
_MOST_PEAKS = 300


def is_plain(session: Session) -> bool:
    """Whether the guide is a smooth probability, whose slope leads to failure from afar."""
    return session.traits.bounded and not session.traits.has_margin


def survey(
    session: Session, pool: Pool, effort: float = 1.0, start: Proposal | None = None
) -> GaussianProposal | None:
    """A Gaussian on each peak, weighted by its mass. An earlier proposal halves the breadth."""
    traits, d, plain = session.traits, session.dimension, is_plain(session)
    breadth = effort if start is None else effort / 2
    each = (40 if d > 10 else 96) if plain else 128
    for scale in (2.0, 3.0) if plain else (2.0, 3.0, 4.5):
        explore(session, pool, scale, round(each * breadth))
    # Many overlapping peaks need little curvature each; a sharp likelihood needs all of its own.
    probes = 4 if traits.parts > 16 else 12 if effort < 1.5 else 32
    peaks = Peaks(session, probes if traits.bounded else d)
    peaks.climb(np.zeros((traits.parts, d)), np.arange(traits.parts) if traits.parts > 1 else None)
    if start is not None:
        peaks.climb(start.centres[np.argsort(-start.weights[: start.aimed])[: 4 + traits.parts]])
    _climb_from(peaks, pool.batch, round(breadth * ((2 if d > 10 else 6) if plain else 10)))
    return _census(peaks, pool)


def _census(peaks: Peaks, pool: Pool) -> GaussianProposal | None:
    """Where a few hundred points led to many regions, there are more: look until none is new."""
    session, parts = peaks.session, peaks.session.traits.parts
    while (mixture := peaks.mixture()) is not None:
        if (count := _rivals(mixture)) < parts + 3:
            break
        if count >= parts + 32 and _is_ridge(session, mixture, count):
            return _across(mixture, count, parts)
        if len(peaks.found) > _MOST_PEAKS + parts:
            session.record(mixture)
            raise Stopped(
                Status.MISSED_REGION,
                f"There are over {_MOST_PEAKS} separate failure regions, and no search can vouch "
                "for finding them all. Name them with jaxceis.series, or use SubsetSimulation.",
            )
        # At this width, a region like those known gets five points, few of them in another too.
        reach = np.median(np.linalg.norm(mixture.means[:count], axis=1))
        seen = explore(session, pool, max(reach / -special.ndtri(0.5 / count), 1.0), 12 * count)
        before = len(peaks.found)
        for _ in range(2 + count // 4):
            if not peaks.climb(peaks.unexplained(seen, 8)):
                break
        least = max(peak.log_mass for peak in peaks.found) + np.log(0.01)
        if not any(peak.log_mass > least for peak in peaks.found[before:]):
            break
    shoulders = peaks.add_shoulders()
    if (mixture := peaks.mixture()) is None:
        return None
    count = _rivals(mixture)
    if shoulders > 2 or (count >= parts + 5 and _is_ridge(session, mixture, count)):
        mixture = _across(mixture, count, parts)
    return skirted(peaks, mixture)


def _rivals(mixture: GaussianProposal) -> int:
    return int((mixture.weights > 0.01 * mixture.weights.max()).sum())


def _neighbours(mixture: GaussianProposal, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The common centre of the peaks, and the arms from it to the heaviest and to their nearest."""
    centre = mixture.means[:count].mean(0)
    arms = mixture.means[:count] - centre
    gaps = np.linalg.norm(arms[:12, None] - arms, axis=2) + 1e9 * np.eye(count)[:12]
    return centre, np.stack([arms[:12], arms[gaps.argmin(1)]])


def _is_ridge(session: Session, mixture: GaussianProposal, count: int) -> bool:
    """Whether the peaks lie on a ring or a shell: arcs between neighbours stay about as high."""
    centre, pairs = _neighbours(mixture, count)
    between = pairs.sum(0) / (np.linalg.norm(pairs.sum(0), axis=1, keepdims=True) + 1e-9)
    radii = np.linalg.norm(pairs, axis=2).mean(0) + np.array([-0.5, -0.2, 0.05, 0.25, 0.6])[:, None]
    u = centre + np.vstack([pairs[0], *(radii[..., None] * between)])
    tops, *arcs = np.split(Batch.at(session, mixture, u).log_target - (u**2).sum(1) / 2, 6)
    return bool(np.mean(np.max(arcs, axis=0) > tops - 4) >= 0.75)


def _across(mixture: GaussianProposal, count: int, parts: int) -> GaussianProposal:
    """Peaks on a ridge have no end, and leave gaps. One Gaussian across them all covers those."""
    centre, pairs = _neighbours(mixture, count)
    if count < parts + 32 or np.median(np.linalg.norm(pairs[0] - pairs[1], axis=1)) < 4:
        # It is defensive, since a fit to points that seldom land in the gaps would starve it.
        across, share, kept, defensive = merged(mixture).components[0], 0.5, 40 + parts, 1
    else:  # peaks so far apart cover next to nothing, and show only which variables it spans
        spread = mixture.means[:count].var(0)
        spans = spread > 0.05 * spread.mean()
        variance = np.sqrt(max(spread[spans].mean(), 1) * (1 + spread[spans].mean()))
        mean = np.where(centre**2 > 9 * spread / count, centre, 0)
        across = Component.of(mean, np.diag(np.where(spans, variance, 1)), 0.02)
        share, kept, defensive = 0.8, 2 + parts, 0
    weights = (1 - share) * mixture.weights[:kept] / mixture.weights[:kept].sum()
    return GaussianProposal.of(
        [*mixture.components[:kept], across], np.append(weights, share), defensive
    )


def explore(session: Session, pool: Pool, scale: float, count: int) -> Batch:
    """A Latin hypercube, so that no stretch of any one variable goes unvisited."""
    generator, d = session.generator, session.dimension
    cells = generator.permuted(np.tile(np.arange(count), (d, 1)), axis=1).T
    u = scale * special.ndtri((cells + generator.uniform(1e-9, 1 - 1e-9, cells.shape)) / count)
    wide = GaussianProposal.standard(d, scale)
    pool.add(wide, batch := Batch.at(session, wide, u))
    return batch


def _climb_from(peaks: Peaks, seen: Batch, count: int) -> None:
    """Descend from the best points of their neighbourhoods, then from those still unexplained."""
    traits, log_prior = peaks.session.traits, -0.5 * (seen.u**2).sum(1)
    merits = [seen.log_target + log_prior]
    if traits.has_factor:
        merits += [seen.log_factor] + [seen.log_factor + log_prior] * traits.has_margin
    if traits.has_margin:
        merits.append(np.where(seen.margin <= 0, -np.inf, -seen.margin))
    peaks.climb(local_bests(seen, count, merits))
    barren = 0
    for _ in range(_ROUNDS):
        barren = 0 if peaks.climb(peaks.unexplained(seen, min(max(count, 4), 8))) else barren + 1
        if barren > (seen.u.shape[1] > 10):  # in many dimensions, a pick is a poorer guess
            break


def safeguarded(session: Session, fitted: Proposal) -> Proposal:
    """A published method's proposal, with a share of its samples sent to what it may have missed.

    Tempering follows the slope near the origin. It can lose a region altogether, and a Gaussian
    that is fitted to a cut-off tail is thinner than that tail; neither shows in the weights.
    """
    peaks = survey(session, Pool(session.dimension))
    if peaks is None:
        return fitted
    u, _ = peaks.draw(session.generator, 256)
    missed = np.mean(peaks.log_prob(u) - fitted.log_prob(u) > np.log(20))
    blend = Blend(fitted, defended(peaks, None, 0.4), np.array(np.clip(missed, 0.1, 0.5)))
    session.record(blend)
    return blend


def second_opinion(session: Session, count: int = 512) -> Tally:
    """A rough, independent estimate from the peaks that a survey finds."""
    if (peaks := survey(session, Pool(session.dimension))) is None:
        return Tally()
    proposal = defended(peaks, None, 0.4)
    batch = Batch.at(session, proposal, proposal.draw(session.generator, count)[0])
    return Tally().add(batch.log_ratio + batch.log_target, np.ones((count, 1)))
