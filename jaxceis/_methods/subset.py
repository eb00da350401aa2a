"""Subset simulation with adaptive conditional sampling."""

import dataclasses
import math
from typing import ClassVar

import numpy as np

from .._checks import fraction, whole_number
from .._io.result import Result
from .._io.stage import Stage
from .._problems.base import Findings
from .._problems.first_passage import FirstPassage
from .._problems.updated import Updated
from .._run import kernels
from .._run.driver import Sampler
from .._run.importance import NO_FAILURE
from .._run.session import Session
from .._search.survey import second_opinion
from .._status import Status, Stopped
from .base import MOST_DIMENSIONS, Job, Method, check_broken

_MOST_NUMBERS = 200_000_000
_SMALLEST = math.log(1e-40)


class SubsetSimulation(Method):
    """Markov chains through nested events, each `quantile` as probable as the last.

    Whole runs of `samples_per_level` are repeated until the target is met. The c.o.v. comes from
    the independent families that descend from the first samples, so it allows for correlation
    within chains and between levels. Chains can miss a region, so a limit state
    is also surveyed as `Auto` does, and a higher answer from that leaves the run not converged.
    """

    samples_per_level: int
    quantile: float
    budget: ClassVar[int] = 10_000_000
    refused: ClassVar[tuple[str, ...]] = ("samples", "start")

    def __init__(self, samples_per_level: int = 2000, quantile: float = 0.1):
        self.samples_per_level = whole_number("samples_per_level", samples_per_level, 2)
        self.quantile = fraction("quantile", quantile)

    def run(self, job: Job) -> Result:
        if isinstance(job.problem, Updated):
            raise ValueError(
                "SubsetSimulation cannot take data. Use Auto or SequentialImportanceSampling."
            )
        session, stage = job.resume()
        sampler = _Runs(session, self.samples_per_level, self.quantile)
        stage, trouble = job.draw(session, sampler, stage or Stage())
        log_p, cov = sampler.estimate(stage)
        if (
            trouble is None
            and session.traits.has_margin
            and 0 < session.dimension <= MOST_DIMENSIONS
        ):
            trouble = _missed_region(session, log_p, cov)
        stage = dataclasses.replace(stage, evaluations=session.evaluations)
        result = self.conclude(stage, min(log_p, 0), cov, trouble, samples=stage.tally.count)
        result = dataclasses.replace(
            result,
            warnings=job.problem.review(
                Findings(
                    result.beta,
                    result.cov,
                    job.goal.precision,
                    np.empty((0, session.dimension)),
                    np.empty(0),
                )
            ).warnings,
        )
        return check_broken(session, result)


def _missed_region(session: Session, log_p: float, cov: float) -> str | None:
    try:
        other = second_opinion(session)
    except Stopped as reason:
        return str(reason)
    if other.effective_size < 10 or other.log_mean - log_p < 3.5 * math.hypot(cov, other.cov):
        return None
    return (
        f"The chains seem to have missed a failure region: an independent search gives about "
        f"{math.exp(other.log_mean):.1e}. Use Auto."
    )


class _Runs(Sampler):
    """Each sample of the driver is one whole run."""

    least, width, cost, grain = 1, 1, None, 1

    def __init__(self, session: Session, size: int, quantile: float):
        self.session, self.size = session, size
        self.seeds = min(max(round(quantile * size), 1), size - 1)
        problem, extra = session.problem, int(not session.traits.has_margin)
        if isinstance(problem, FirstPassage):
            extra = math.prod(problem.noise_shape)
        self.dimension = session.dimension + extra
        if size * self.dimension > _MOST_NUMBERS:
            raise ValueError(
                f"{size} samples of {self.dimension:,} random numbers are past the limit of "
                f"{_MOST_NUMBERS:,} in all. Lower samples_per_level, or use Auto."
            )
        self.kernel = session.batched(kernels.full_margin)

    def _margins(self, z: np.ndarray, log_mass: float) -> np.ndarray:
        self.session.spend(len(z))
        margin = self.kernel(z).astype(np.float64)
        broken = np.isnan(margin)
        self.session.note_broken(z[:, : self.session.dimension], broken, np.full(len(z), log_mass))
        return np.where(broken, np.inf, margin)

    def advance(self, stage: Stage, count: int) -> Stage:
        generator = self.session.streams.child(3).generator(stage.count)
        z = generator.standard_normal((self.size, self.dimension))
        margin, family, log_mass, step = self._margins(z, 0.0), np.arange(self.size), 0.0, 0.6
        while (margin <= 0).sum() < self.seeds:
            # Strictly below the next order statistic, the level's probability is unbiased.
            threshold = np.partition(margin, self.seeds)[self.seeds]
            seeds = np.flatnonzero(margin < threshold)
            if not len(seeds) or log_mass < _SMALLEST:
                if not stage.tally.found and not (margin <= 0).any():
                    raise Stopped(
                        Status.NO_FAILURE,
                        NO_FAILURE + " Subset simulation also stalls where g is flat.",
                    )
                break
            log_mass += math.log(len(seeds) / self.size)
            order = generator.permutation(seeds)
            states: list[tuple[np.ndarray, ...]] = [(z[order], margin[order], family[order])]
            while (room := self.size - sum(len(state[0]) for state in states)) > 0:
                here, value, owner = (a[:room] for a in states[-1])
                trial = math.sqrt(1 - step**2) * here + step * generator.standard_normal(here.shape)
                tried = self._margins(trial, log_mass)
                moved = tried < threshold
                states.append(
                    (np.where(moved[:, None], trial, here), np.where(moved, tried, value), owner)
                )
                step = min(step * math.exp((moved.mean() - 0.44) / math.sqrt(len(states))), 1.0)
            z, margin, family = (np.concatenate(parts) for parts in zip(*states))
            if stage.count == 0:
                self.session.record(threshold=float(threshold))
        descendants = np.bincount(family[margin <= 0], minlength=self.size)
        tally = stage.tally.add(np.full(self.size, log_mass), descendants[:, None].astype(float))
        return dataclasses.replace(stage, tally=tally, levels=tuple(self.session.levels))

    def doubt(self, stage: Stage, cov: float | None) -> str | None:
        if stage.tally.effective_size >= 30:
            return None
        return "Too few chains reached failure for an error bar to hold. Raise samples_per_level."
