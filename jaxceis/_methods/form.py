"""The first-order reliability method."""

import dataclasses
import math
from typing import ClassVar

import numpy as np
from scipy import special

from .._io.result import Result
from .._io.stage import Stage
from .._problems.base import WHOLE
from .._problems.limit_state import LimitState
from .._search.descent import Summit, descend, walk_together
from .._status import Stopped
from .base import Job, Method, check_broken


class FORM(Method):
    """The probability of the half-space that touches a `LimitState` at its design point.

    It is an approximation with no error bar: `cov` is NaN and `interval()` is (0, 1). The result
    has `design_point`, and `importance_factors`, the squared direction cosines of the independent
    normals by variable.
    """

    refused: ClassVar[tuple[str, ...]] = ("target_cov", "samples", "start", "checkpoint")

    def run(self, job: Job) -> Result:
        if not isinstance(job.problem, LimitState) or not job.problem.inputs.dimension:
            raise ValueError(
                "FORM needs a LimitState with random inputs. Use Auto for other problems."
            )
        session, inputs = job.resume()[0], job.problem.inputs
        # Starts off the origin get past a zero gradient or a saddle, and can show a second point.
        offset = job.streams.generator().standard_normal(session.dimension)
        offset /= np.linalg.norm(offset)
        walks = [(descend(u, 1e-6, on_surface=True), WHOLE) for u in (0 * offset, offset, -offset)]
        try:
            summits = [s for s in walk_together(session, walks, exact=True) if _on_surface(s)]
            trouble = "FORM found no design point: g may be flat, kinked or never zero. Use Auto."
        except Stopped as reason:
            summits, trouble = [], str(reason)
        stage = Stage(evaluations=session.evaluations)
        if not summits:
            if session.broken.count:
                raise session.model_error()
            return self.conclude(stage, math.nan, math.nan, trouble)
        summits.sort(key=lambda summit: summit.probe.cost)
        best = summits[0].probe
        direction = -best.d_margin / np.linalg.norm(best.d_margin)
        beta = direction @ best.u + best.margin / np.linalg.norm(best.d_margin)
        rivals = [
            s
            for s in summits
            if np.linalg.norm(s.probe.u - best.u) > 0.5 and s.probe.cost < best.cost + 3
        ]
        doubt = (
            "FORM found several design points and counts one, so its probability is off. Use Auto."
        )
        result = self.conclude(
            stage,
            special.log_ndtr(-beta),
            math.nan,
            None,
            design_point={name: np.asarray(v) for name, v in inputs.from_normal(best.u).items()},
            importance_factors=dict(zip(inputs.labels, (direction**2).tolist())),
            warnings=(doubt,) if rivals else (),
        )
        message = "A first-order approximation, with no error bar. Check it with Auto."
        return check_broken(session, dataclasses.replace(result, message=message))


def _on_surface(summit: Summit) -> bool:
    """Whether u lies on the surface and along its normal, as far as the precision shows."""
    here = summit.probe
    if not np.isfinite(here.margin) or not (slope := np.linalg.norm(here.d_margin)) > 0:
        return False
    normal = here.d_margin / slope
    sideways = np.linalg.norm(here.u - normal * (normal @ here.u))
    return bool(abs(here.margin) < 1e-3 * slope and sideways < 0.02 * (1 + np.linalg.norm(here.u)))
