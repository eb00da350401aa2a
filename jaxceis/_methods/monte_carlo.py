"""Direct simulation: count the failures."""

import dataclasses
import math
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Array

from .._checks import as_array
from .._io.result import Result, WeightedSamples
from .._io.stage import Stage
from .._numerics.arrays import Numbers
from .._numerics.random import Stream
from .._numerics.tally import normalised
from .._run import kernels
from .._run.batches import Batched
from .._run.driver import Sampler
from .._run.job import Integral, Job
from .._run.ratio import unexplained
from .._run.session import Session
from .._status import CONVERGED, Ending, Status
from .base import Method

_POSTERIOR = 16384  # samples kept


class MonteCarlo(Method):
    """Direct simulation, in constant memory, with an exact binomial interval.

    `thresholds` are counted in the same pass and returned in `Result.by_threshold`: each is a
    threshold of a `FirstPassage`, or a level that a `LimitState`'s g must not fall to. For an
    `Updated` problem, samples are weighted by their likelihood.
    """

    thresholds: np.ndarray | None
    budget: ClassVar[int] = 100_000_000
    refused: ClassVar[tuple[str, ...]] = ("start",)
    weighs_data: ClassVar[bool] = True

    def __init__(self, thresholds: Numbers | None = None):
        if thresholds is not None:
            as_array("thresholds", thresholds)
        self.thresholds = None if thresholds is None else np.asarray(thresholds, np.float64)

    def integrate(self, job: Job) -> Integral:
        levels = None if self.thresholds is None else job.problem.check_levels(self.thresholds)
        session, stage = job.resume()
        run = self._count if job.problem.denominator is None else self._weigh
        return Integral(run(job, session, stage or Stage(), levels), session)

    def _count(self, job: Job, session: Session, stage: Stage, levels: Array | None) -> Result:
        stage, ending = job.draw(session, _Counter(session, levels), stage)
        own, *others = [0] if stage.counts is None else stage.counts.tolist()
        further = [self._further(stage, failures, job.goal.cov) for failures in others]
        result = self.conclude(stage, *_binomial(own, stage.count), ending)
        return dataclasses.replace(result, failures=own, by_threshold=tuple(further))

    def _further(self, stage: Stage, failures: int, target: float | None) -> Result:
        """A further threshold did not steer the run, so its c.o.v. is judged afresh."""
        log_p, cov = _binomial(failures, stage.count)
        ending = CONVERGED if target is None or cov <= target else Ending.of(Status.IMPRECISE)
        result = self.conclude(stage, log_p, cov, ending if failures else _NONE)
        return dataclasses.replace(result, failures=failures, history=None)

    def _weigh(self, job: Job, session: Session, stage: Stage, levels: Array | None) -> Result:
        sampler = _Weigher(session, levels)
        stage, ending = job.draw(session, sampler, stage)
        result = self.conclude(stage, *sampler.estimate(stage), ending)
        if not stage.tally.found:
            return unexplained(result.ended(_NONE) if stage.count else result)
        return dataclasses.replace(
            result,
            log_evidence=stage.tally.log_mean,
            evidence_cov=stage.tally.cov,
            posterior_samples=sampler.posterior(stage),
        )


_NONE = Ending(
    Status.NO_FAILURE,
    "No failure was found; interval() gives the upper bound. Draw more samples, or use Auto.",
)


def _binomial(failures: int, count: int) -> tuple[float, float]:
    if failures == 0:
        return -math.inf, math.inf
    return math.log(failures / count), math.sqrt((1 - failures / count) / failures)


class _Counter(Sampler):
    least = 1024

    def __init__(self, session: Session, levels: Any):
        self.session, self.streams = session, session.streams.child(Stream.DIRECT)
        numbers = session.problem.direct_numbers
        self.kernel = session.batched(kernels.simulate, (session.problem, levels), 8192, numbers)
        self.width = self.kernel.capacity * (1 if session.traits.black_box else 8)

    def simulate(self, stage: Stage, count: int) -> tuple[np.ndarray, Any]:
        words = self.streams.sample_keys(stage.count, count)
        self.session.spend(count)
        failed, broken, log_data = self.kernel(words, np.ones(count, bool))
        if broken.any():
            raise self.session.model_error(self.points(words[broken][:1])[0][0])
        return failed, log_data

    def points(self, words: np.ndarray) -> tuple[np.ndarray, dict]:
        return Batched(kernels.direct_values, self.session.problem.inputs, 1024, local=True)(words)

    def advance(self, stage: Stage, count: int) -> Stage:
        counts = self.simulate(stage, count)[0].sum(0, dtype=np.int64)
        return dataclasses.replace(
            stage, counts=counts + (0 if stage.counts is None else stage.counts)
        )

    def estimate(self, stage: Stage) -> tuple[float, float]:
        return _binomial(0 if stage.counts is None else int(stage.counts[0]), stage.count)

    def doubt(self, stage: Stage, cov: float | None) -> Ending | None:
        return None if self.estimate(stage)[0] > -math.inf else _NONE


class _Weigher(_Counter):
    """Failures weighted by the likelihood, over the sum of those weights."""

    def advance(self, stage: Stage, count: int) -> Stage:
        failed, log_data = self.simulate(stage, count)
        log_data = log_data.astype(np.float64)
        tally = stage.tally.add(log_data, np.column_stack([np.ones(count), failed[:, 0]]))
        both = np.logaddexp.reduce(np.where(failed[:, 0], [[1], [2]] * log_data, -np.inf), axis=1)
        kept = stage.kept or {"failing": np.full(2, -np.inf), "log_data": np.empty(0)}
        kept = {
            "failing": np.logaddexp(kept["failing"], both),
            "log_data": np.append(kept["log_data"], log_data[: _POSTERIOR - len(kept["log_data"])]),
        }
        return dataclasses.replace(stage, tally=tally, kept=kept)

    def estimate(self, stage: Stage) -> tuple[float, float]:
        if not stage.tally.found or not (ratios := stage.tally.ratios())[0][0] > 0:
            return -math.inf, math.inf
        ratio, error = ratios[0][0], ratios[1][0]
        return math.log(min(ratio, 1)), math.hypot(error / ratio, 1.5 / stage.tally.effective_size)

    def doubt(self, stage: Stage, cov: float | None) -> Ending | None:
        assert stage.kept is not None
        total, squares = stage.kept["failing"]
        if total > -math.inf and 2 * total - squares >= math.log(25):
            return None
        return Ending(
            Status.DEGENERATE,
            "Too few failing samples agree with the data for an error bar to hold. Draw more "
            "samples, or use Auto.",
        )

    def posterior(self, stage: Stage) -> WeightedSamples | None:
        assert stage.kept is not None
        weights = normalised(stage.kept["log_data"])
        u, x = self.points(self.streams.sample_keys(0, len(weights)))
        return WeightedSamples(x, weights, u) if weights.any() else None
