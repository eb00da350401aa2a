"""The first-order reliability method."""

import dataclasses
import math
from typing import ClassVar

import numpy as np
from scipy import special

from .._io.result import Result
from .._io.stage import Stage
from .._problems.base import WHOLE, Problem
from .._run.job import Integral, Job
from .._run.session import Session
from .._search.descent import Probe, descend, walk_together
from .._status import Ending, Status, Stopped
from .base import Method

#: A descent ends when it expects to gain less than this in beta^2 / 2.
_TOLERANCE = 1e-6
#: A design point lies this near the surface, in standard deviations, and within this angle of
#: its normal. A descent that ends elsewhere has met a kink or a jump.
_OFF_SURFACE = 1e-3
_OFF_NORMAL = 0.02
#: Design points this far apart are distinct, and within this much in beta^2 / 2 both matter.
_DISTINCT = 0.5
_COMPARABLE = 3

_APPROXIMATE = Ending(
    Status.CONVERGED, "A first-order approximation, with no error bar. Check it with Auto."
)
_SEVERAL = "FORM found several design points and counts one, so its probability is off. Use Auto."


class FORM(Method):
    """The probability of the half-space that touches a `LimitState` at its design point.

    It is an approximation with no error bar: `cov` is NaN and `interval()` is (0, 1). The result
    has `design_point`, and `importance_factors`, the squared direction cosines of the independent
    normals by variable.
    """

    refused: ClassVar[tuple[str, ...]] = ("target_cov", "samples", "start", "checkpoint")

    def check(self, problem: Problem) -> None:
        traits = problem.traits
        is_limit_state = traits.has_margin and not traits.has_factor and not problem.denominator
        if not is_limit_state or not problem.inputs.dimension:
            raise ValueError(
                "FORM needs a LimitState with random inputs. Use Auto for other problems."
            )

    def integrate(self, job: Job) -> Integral:
        session, _ = job.resume()
        session.announce("finding the design point")
        try:
            points = _design_points(session)
        except Stopped as stop:
            if session.broken.count:
                raise session.model_error() from None
            stage = Stage(evaluations=session.evaluations)
            return Integral(self.conclude(stage, math.nan, math.nan, stop.ending), session)
        return Integral(self._result(session, points), session)

    def _result(self, session: Session, points: list[Probe]) -> Result:
        best, *others = points
        slope = np.linalg.norm(best.d_margin)
        direction = -best.d_margin / slope
        beta = direction @ best.u + best.margin / slope
        several = any(
            np.linalg.norm(other.u - best.u) > _DISTINCT and other.cost < best.cost + _COMPARABLE
            for other in others
        )
        inputs = session.problem.inputs
        stage = Stage(evaluations=session.evaluations)
        return dataclasses.replace(
            self.conclude(stage, special.log_ndtr(-beta), math.nan, _APPROXIMATE),
            design_point={name: np.asarray(x) for name, x in inputs.from_normal(best.u).items()},
            importance_factors=dict(zip(inputs.labels, (direction**2).tolist())),
            warnings=(_SEVERAL,) if several else (),
        )


def _design_points(session: Session) -> list[Probe]:
    """The most probable first. Starts off the origin get past a zero gradient or a saddle."""
    offset = session.generator.standard_normal(session.dimension)
    offset /= np.linalg.norm(offset)
    starts = (0 * offset, offset, -offset)
    walks = [(descend(u, _TOLERANCE, on_surface=True), WHOLE) for u in starts]
    ends = [end.probe for end in walk_together(session, walks, exact=True)]
    points = sorted(filter(_is_design_point, ends), key=lambda point: point.cost)
    if not points:
        raise Stopped(Status.NO_DESIGN_POINT)
    return points


def _is_design_point(here: Probe) -> bool:
    slope = np.linalg.norm(here.d_margin)
    if not np.isfinite(here.margin) or not slope > 0:
        return False
    normal = here.d_margin / slope
    sideways = np.linalg.norm(here.u - normal * (normal @ here.u))
    on_surface = abs(here.margin) < _OFF_SURFACE * slope
    return bool(on_surface and sideways < _OFF_NORMAL * (1 + np.linalg.norm(here.u)))
