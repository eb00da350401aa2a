"""The design points found so far, and which other points they do not explain."""

import numpy as np
from scipy import special

from .._problems.base import WHOLE
from .._proposals.gaussian import GaussianProposal
from .._run.session import Points, Session
from . import settings
from .descent import Probe, Summit, Walk, descend, walk_together
from .laplace import DesignPoint, design_point
from .tempering import Batch

_FLOOR = -1e30  # below any height, yet safe to subtract


def tangent_plane(u: Points, point: np.ndarray, height: float) -> np.ndarray:
    """The log-density at u if the log-target were its tangent plane at a design point."""
    return height - 0.5 * ((u - point) ** 2).sum(1)


class DesignPoints:
    """Descents from many starts, each of which ends on a new design point or joins a known one."""

    def __init__(self, session: Session, probes: int):
        self.session = session
        self.probes = probes  #: gradients for the curvature at each
        self.found: list[DesignPoint] = []
        self._tried: list[tuple[np.ndarray, float]] = []  # starts, and the heights they claim
        self._paths: list[tuple[Probe, int]] = []  # the failing points that descents passed

    def descend_from(self, starts: Points, parts: np.ndarray | None = None) -> int:
        """How many new design points the starts lead to."""
        if parts is None:
            parts = np.full(len(starts), WHOLE)
        before = len(self.found)
        for first in range(0, len(starts), settings.DESCENTS_TOGETHER):
            ended: list[tuple[Probe, int]] = []
            group = zip(starts[first : first + settings.DESCENTS_TOGETHER], parts[first:])
            self._keep([(self._walk(u, part, ended), part) for u, part in group])
        return len(self.found) - before

    def _walk(
        self, start: np.ndarray, part: int, ended: list[tuple[Probe, int]]
    ) -> Walk[DesignPoint | None]:
        """`ended` holds the ends of the descents that run beside this one."""

        def known(here: Probe) -> bool:
            if here.fails:
                self._paths.append((here, part))
            gaps = [_gap(here, point) for point in self.found if part in (WHOLE, point.part)]
            gaps += [
                float(np.linalg.norm(here.u - end.u))
                for end, other in ended
                if part in (WHOLE, other) and here.cost > end.cost - settings.OVERTAKING
            ]
            return min(gaps, default=np.inf) < settings.SAME_POINT

        end = yield from descend(start, settings.DESCENT_TOLERANCE, known)
        if end is None:
            return None
        ended.append((end.probe, part))
        return (yield from design_point(self.session, end, part, self.probes))

    def unexplained(self, seen: Batch, count: int) -> Points:
        """Points that stand above the tangent planes of the log-target at all design points.

        One log-concave region lies under its own plane, so these are signs of another. Picks
        alternate between the point that stands out most and the most probable one. Each gets a
        plane too, so that later picks differ from it.
        """
        height = seen.log_target - 0.5 * (seen.u**2).sum(1)
        covered = np.full(len(height), _FLOOR)
        for u, top in [(point.probe.u, -point.probe.cost) for point in self.found] + self._tried:
            covered = np.logaddexp(covered, tangent_plane(seen.u, u, top))
        picks: list[int] = []
        while len(picks) < count:
            stands_out = height > covered + settings.UNEXPLAINED_HEIGHT
            if not stands_out.any():
                break
            merit = height if len(picks) % 2 else height - covered
            pick = int(np.where(stands_out, merit, -np.inf).argmax())
            picks.append(pick)
            self._tried.append((seen.u[pick], height[pick] + settings.TRIED_HEIGHT))
            covered = np.maximum(covered, tangent_plane(seen.u, *self._tried[-1]))
        return seen.u[picks]

    def add_path_points(self) -> int:
        """Gaussians on the points of descents' paths that stand above all planes; how many.

        A failure surface that bends around the origin holds mass far from its design point.
        Descents roll along it, and in many dimensions they alone see it.
        """
        if not self.found or not self._paths:
            return 0
        u = np.array([here.u for here, _ in self._paths])
        height = -np.array([here.cost for here, _ in self._paths])
        planes = [tangent_plane(u, point.probe.u, -point.probe.cost) for point in self.found]
        covered = np.logaddexp.reduce(planes)
        least = -min(point.probe.cost for point in self.found) - settings.PATH_POINT_DEPTH
        walks = []
        for _ in range(settings.MOST_PATH_POINTS):
            stands_out = (height > covered + settings.PATH_POINT_HEIGHT) & (height > least)
            if not stands_out.any():
                break
            pick = int(np.where(stands_out, height, -np.inf).argmax())
            here, part = self._paths[pick]
            covered = np.logaddexp(covered, tangent_plane(u, here.u, height[pick]))
            end = Summit(here, np.eye(len(here.u)), False)
            walks.append((design_point(self.session, end, part, self.probes), part))
        return self._keep(walks)

    def _keep(self, walks: list[tuple[Walk, int]]) -> int:
        ends = walk_together(self.session, walks)
        new = [point for point in ends if point is not None and np.isfinite(point.log_mass)]
        self.found += new
        return len(new)

    @property
    def by_mass(self) -> list[DesignPoint]:
        """The heaviest first."""
        return sorted(self.found, key=lambda point: -point.log_mass)

    def mixture(self) -> GaussianProposal | None:
        """A Gaussian on each design point, weighted by its mass, the heaviest first."""
        if not self.found:
            return None
        points = self.by_mass
        points = [p for p in points if p.log_mass > points[0].log_mass - settings.NEGLIGIBLE]
        masses = special.softmax([point.log_mass for point in points])
        return GaussianProposal.of([point.component for point in points], masses)


def _gap(here: Probe, point: DesignPoint) -> float:
    gap = here.u - point.probe.u
    deviations = np.linalg.norm(point.component.stretch(gap, -1))
    return float(max(np.linalg.norm(gap), deviations / settings.SAME_POINT_DEVIATIONS))


def significant(mixture: GaussianProposal) -> int:
    """How many components hold a share worth counting."""
    return int((mixture.weights > settings.SIGNIFICANT * mixture.weights.max()).sum())
