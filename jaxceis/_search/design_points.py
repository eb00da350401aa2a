"""Finding every failure region: descents from many starts, and a Gaussian on each peak."""

from typing import NamedTuple

import numpy as np
from scipy import special

from .._problems.base import WHOLE
from .._proposals.gaussian import Component, GaussianProposal
from .._run.session import Session
from .descent import Probe, Summit, Walk, descend, walk_together
from .tempering import Batch

_TOGETHER = 16  # descents at a time, each with a d x d matrix
_NEGLIGIBLE = 14.0  # a peak this far below the highest, in log-mass, holds nothing
_LOWEST_SHOULDER = 7.0  # in log-density, below the highest peak


class Peak(NamedTuple):
    probe: Probe
    part: int
    component: Component
    log_mass: float
    uncut: Component  # Laplace's Gaussian, before a margin or a step reshapes it


def _shape(session: Session, summit: Summit, part: int, probes: int) -> Walk:
    """The Peak at a summit: Laplace's Gaussian, cut off by the margin if that is near."""
    here, d = summit.probe, session.dimension
    hessian = np.eye(d)
    if session.traits.has_factor:
        hessian += yield from _curvature(session, summit, probes)
    values, axes = np.linalg.eigh(hessian)
    covariance = axes / np.maximum(values, 0.3) @ axes.T
    uncut = Component.of(here.u, covariance, 0.02)
    mean, log_mass = here.u, -here.cost - 0.5 * np.log(np.maximum(values, 0.3)).sum()
    pushed = covariance @ here.d_margin
    if (spread := np.sqrt(max(here.d_margin @ pushed, 0))) > 0:
        # The free Gaussian would be centred `pull` deviations outside; keep its failing tail.
        pull, inside = max(-here.gradient @ pushed / spread, 0.0), max(-here.margin / spread, 0.0)
        pull = pull * (inside < 1)
        edge = np.clip(pull - inside, -8, 1e3)
        hazard = np.sqrt(2 / np.pi) / special.erfcx(edge / np.sqrt(2))
        variance = np.clip(1.5 * (1 - hazard * (hazard - edge)), 1e-6, 1)
        mean = mean - pushed / spread * (hazard - min(pull, 1e3))
        covariance = covariance - (1 - variance) * np.outer(pushed, pushed) / spread**2
        log_mass += min(pull, 1e3) ** 2 / 2 + special.log_ndtr(-edge)
    elif session.traits.bounded and (radius := np.linalg.norm(here.u)) > 1:
        # A probability that rises like a step has a sharp peak, and behind it the prior's tail.
        outward, tail = here.u / radius, min(1.3 / radius, 0.5)
        if (width := np.sqrt(outward @ covariance @ outward)) < tail:
            [behind] = yield (here.u + 2 * tail * outward)[None]
            if behind.log_factor > here.log_factor - 0.5:
                mean = mean + 0.6 * (tail - width) * outward
                covariance = covariance + (tail**2 - width**2) * np.outer(outward, outward)
                log_mass += np.log(tail / width)
    return Peak(here, part, Component.of(mean, covariance, 0.02), log_mass, uncut)


def _curvature(session: Session, summit: Summit, probes: int) -> Walk:
    """Minus the Hessian of the log-factor, from gradients along a block Krylov basis.

    That basis finds the strongest curvatures first. Directions outside it keep the prior's.
    """
    here, d = summit.probe, session.dimension
    basis, products = np.empty((0, d)), np.empty((0, d))
    wanted = session.generator.standard_normal((d if probes >= d else 4, d))
    wanted[0] = here.u + 1e-6 * wanted[0]
    while len(basis) < min(probes, d):
        wanted = wanted + 1e-4 * session.generator.standard_normal(wanted.shape)
        fresh = np.linalg.qr(np.vstack([basis, wanted])[:d].T)[0].T[len(basis) :]
        stiffness = (fresh * np.linalg.solve(summit.inverse_hessian, fresh.T).T).sum(1)
        steps = np.minimum(0.3, np.maximum(stiffness, 1e-9) ** -0.5)[:, None]
        near = yield here.u + steps * fresh
        changes = [(here.d_log_factor - p.d_log_factor) * np.isfinite(p.log_factor) for p in near]
        wanted = np.array(changes) / steps
        basis, products = np.vstack([basis, fresh]), np.vstack([products, wanted])
    inner = products @ basis.T
    across = basis.T @ (products - inner @ basis)
    return basis.T @ (inner + inner.T) @ basis / 2 + (across + across.T) * (np.abs(inner).max() < 1)


def _plane(u: np.ndarray, peak: np.ndarray, top: float) -> np.ndarray:
    """The height at u if the log-target were its tangent plane at a peak of height `top`."""
    return top - 0.5 * ((u - peak) ** 2).sum(1)


class Peaks:
    """The peaks found so far."""

    def __init__(self, session: Session, probes: int):
        self.session, self.probes = session, probes
        self.found: list[Peak] = []
        self.tried: list[tuple[np.ndarray, float]] = []
        self.trail: list[tuple[Probe, int]] = []  # the failing points that descents passed

    def climb(self, starts: np.ndarray, parts: np.ndarray | None = None) -> int:
        """Descend from each start; how many new peaks that gave."""
        parts, before = np.full(len(starts), WHOLE) if parts is None else parts, len(self.found)
        for first in range(0, len(starts), _TOGETHER):
            ended: list[tuple[Summit, int]] = []
            group = zip(starts[first : first + _TOGETHER], parts[first:])
            self._keep([(self._walk(u, part, ended), part) for u, part in group])
        return len(self.found) - before

    def _walk(self, start: np.ndarray, part: int, ended: list[tuple[Summit, int]]) -> Walk:
        def known(here: Probe) -> bool:
            if here.fails(0.1):
                self.trail.append((here, part))
            gaps = [
                max(np.linalg.norm(gap), np.linalg.norm(p.component.stretch(gap, -1)) / 4)
                for p in self.found
                if part in (WHOLE, p.part)
                for gap in [here.u - p.probe.u]
            ]
            gaps += [
                np.linalg.norm(here.u - s.probe.u)
                for s, other in ended
                if part in (WHOLE, other) and here.cost > s.probe.cost - 1
            ]
            return bool(min(gaps, default=np.inf) < 0.7)

        summit = yield from descend(start, 0.03, known)
        if summit is None:
            return None
        ended.append((summit, part))
        return (yield from _shape(self.session, summit, part, self.probes))

    def unexplained(self, pool: Batch, count: int) -> np.ndarray:
        """Points that stand above the tangent planes of the log-target at all known peaks.

        One log-concave region lies under its own plane, so these are signs of another. Picks
        alternate between the point that stands out most and the most probable one. Each gets a
        plane too, so that later picks differ from it.
        """
        height = pool.log_target - 0.5 * (pool.u**2).sum(1)
        covered = np.full(len(height), -1e30)
        for u, top in [(peak.probe.u, -peak.probe.cost) for peak in self.found] + self.tried:
            covered = np.logaddexp(covered, _plane(pool.u, u, top))
        picks: list[int] = []
        while len(picks) < count and (open_ := height > covered + 0.5).any():
            merit = height if len(picks) % 2 else height - covered
            picks.append(int(np.where(open_, merit, -np.inf).argmax()))
            self.tried.append((pool.u[picks[-1]], height[picks[-1]] + 2))
            covered = np.maximum(covered, _plane(pool.u, *self.tried[-1]))
        return pool.u[picks]

    def add_shoulders(self) -> int:
        """Gaussians on the high points of the trail that stand above all tangent planes; how many.

        A failure surface that bends around the origin holds mass far from its peak. Descents roll
        along it, and in many dimensions they alone see it: samples there are mostly noise.
        """
        if not self.found or not self.trail:
            return 0
        u = np.array([here.u for here, _ in self.trail])
        height = -np.array([here.cost for here, _ in self.trail])
        covered = np.logaddexp.reduce([_plane(u, p.probe.u, -p.probe.cost) for p in self.found])
        least = -min(peak.probe.cost for peak in self.found) - _LOWEST_SHOULDER
        walks: list[tuple[Walk, int]] = []
        while len(walks) < 32 and (open_ := (height > covered + 1) & (height > least)).any():
            here, part = self.trail[pick := int(np.where(open_, height, -np.inf).argmax())]
            covered = np.logaddexp(covered, _plane(u, here.u, height[pick]))
            summit = Summit(here, np.eye(len(here.u)), False)
            walks.append((_shape(self.session, summit, part, self.probes), part))
        return self._keep(walks)

    def _keep(self, walks: list[tuple[Walk, int]]) -> int:
        peaks = walk_together(self.session, walks)
        self.found += (new := [p for p in peaks if p is not None and np.isfinite(p.log_mass)])
        return len(new)

    def mixture(self) -> GaussianProposal | None:
        if not self.found:
            return None
        peaks = sorted(self.found, key=lambda peak: -peak.log_mass)
        peaks = [peak for peak in peaks if peak.log_mass > peaks[0].log_mass - _NEGLIGIBLE]
        return GaussianProposal.of(
            [p.component for p in peaks], special.softmax([p.log_mass for p in peaks])
        )


def local_bests(pool: Batch, count: int, merits: list[np.ndarray]) -> np.ndarray:
    """Points that beat all their neighbours in one of the merits, taking the merits in turn."""
    u = pool.u
    distance = (u**2).sum(1) - 2 * u @ u.T
    near = min(2 * u.shape[1] + 6, 16, len(u) - 1)
    neighbours = np.argpartition(distance, near, axis=1)[:, : near + 1]
    ranks = np.full(len(u), np.inf)
    for merit in merits:
        others = merit[neighbours]
        best = np.flatnonzero((merit >= others.max(1)) & (merit > others.min(1)))
        best = best[np.argsort(-merit[best])]
        ranks[best] = np.minimum(ranks[best], np.arange(len(best)))
    return u[np.argsort(ranks, kind="stable")[: min(count, int(np.isfinite(ranks).sum()))]]
