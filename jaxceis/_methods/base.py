"""What methods have in common, and the two stages of every importance sampling method."""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import numpy as np

from .._checks import show
from .._io.checkpoint import Checkpoint
from .._io.result import Curve, Result
from .._io.stage import Stage
from .._numerics.random import Streams
from .._numerics.tally import Tally
from .._problems.base import Findings, Problem
from .._problems.updated import Updated
from .._proposals.base import Proposal, ProposalPair
from .._proposals.gaussian import GaussianProposal
from .._run.driver import Sampler, draw_until
from .._run.importance import NO_FAILURE, ImportanceSampler, by_products, defensive_share
from .._run.session import Goal, Session
from .._search.survey import is_plain, safeguarded
from .._status import Status, Stopped

MOST_DIMENSIONS = 2000
_FEWEST = 15


@dataclasses.dataclass(frozen=True)
class Job:
    """One call of `estimate`, checked."""

    problem: Problem
    streams: Streams
    goal: Goal
    start: Proposal | ProposalPair | None = None
    batch_size: int | None = None
    checkpoint: Checkpoint = dataclasses.field(default_factory=Checkpoint)
    report: Callable[..., None] = lambda *_: None
    name: str = "failure"  #: of the integral, in the checkpoint

    def resume(self) -> tuple[Session, Stage | None]:
        session = Session(self.problem, self.streams, self.goal, self.batch_size, self.report)
        stage = self.checkpoint.stages.get(self.name)
        if stage is not None:
            session.evaluations, session.broken = stage.evaluations, stage.broken
            session.levels = list(stage.levels)
            self.report(stage.evaluations)
        return session, stage

    def draw(self, session: Session, sampler: Sampler, stage: Stage) -> tuple[Stage, str | None]:
        return draw_until(
            session, sampler, stage, functools.partial(self.checkpoint.update, self.name)
        )


class Method(eqx.Module):
    """A way to estimate a failure probability."""

    budget: ClassVar[int] = 1_000_000  #: evaluations, unless the caller says otherwise
    refused: ClassVar[tuple[str, ...]] = ()  #: options of `estimate` that it cannot honour

    @abc.abstractmethod
    def run(self, job: Job) -> Result: ...

    def describe(self) -> list[str]:
        """Its name and settings, as a checkpoint records them."""
        return _describe(self)

    def conclude(
        self, stage: Stage, log_p: float, cov: float, trouble: str | None, **fields: Any
    ) -> Result:
        return Result(
            log_probability=float(log_p),
            cov=float(cov),
            evaluations=stage.evaluations,
            converged=trouble is None,
            message=trouble or "The goal was met.",
            method=type(self).__name__,
            levels=stage.levels,
            history=stage.history,
            samples=fields.pop("samples", stage.count),
            **fields,
        )


def _describe(value: Any) -> list[str]:
    if not dataclasses.is_dataclass(value):
        return [repr(value.tolist() if isinstance(value, np.ndarray) else value)]
    parts = [_describe(getattr(value, field.name)) for field in dataclasses.fields(value)]
    return [type(value).__name__, *(text for part in parts for text in part)]


def check_broken(session: Session, result: Result) -> Result:
    """Raise if broken samples could move the result; else mention them."""
    broken = session.broken
    if broken.nearest is None:
        return result
    if broken.probability > max(0.1 * min(result.cov, 1) * result.probability, 1e-30):
        raise session.model_error()
    x = session.problem.inputs.from_normal(broken.nearest[0])
    where = ", ".join(f"{name}={show(x[name])}" for name in session.problem.inputs.random_names)
    note = (
        f" The model gave NaN at {broken.count} samples far in the tails, such as {where}. Their "
        f"probability, about {broken.probability:.0e}, is too small to move the result."
    )
    return dataclasses.replace(result, message=result.message + note)


class ImportanceSampling(Method):
    """A search for a proposal density, then independent weighted samples from it."""

    published: ClassVar[bool] = True  #: whether to use the papers' conditional estimator
    refits: ClassVar[int] = 0  #: how often a proposal that proves poor is searched for again

    @abc.abstractmethod
    def search(self, session: Session, start: Proposal | None) -> Proposal: ...

    def repair(self, session: Session, failed: Stage) -> Proposal:
        """Search again, after a final stage whose weights proved poor."""
        return self.search(session, failed.proposal)

    def run(self, job: Job) -> Result:
        if job.problem.inputs.dimension > MOST_DIMENSIONS:
            raise ValueError(
                f"{job.problem.inputs.dimension} random variables are past the limit of "
                f"{MOST_DIMENSIONS} for importance sampling. Use SubsetSimulation or MonteCarlo."
            )
        pair = job.start if isinstance(job.start, ProposalPair) else None
        job = dataclasses.replace(job, start=pair.failure) if pair else job
        if not isinstance(job.problem, Updated):
            return _finished(*self._integrate(job))
        goal = job.goal
        evidence_job = dataclasses.replace(
            job,
            problem=job.problem.evidence,
            streams=job.streams.child(7),
            goal=Goal(goal.cov and goal.cov / 2, goal.samples, goal.budget // 2),
            start=pair.evidence if pair else None,
            name="evidence",
        )
        evidence_session, evidence, _ = self._integrate(evidence_job)
        if evidence.log_probability == -math.inf:
            searched = evidence.message.startswith(NO_FAILURE)
            reason = None if searched else f"For the evidence: {evidence.message}"
            return check_broken(evidence_session, unexplained(evidence, reason))
        rest = goal.cov and math.sqrt(goal.cov**2 - min(evidence.cov, goal.cov / 2) ** 2)
        goal = Goal(rest, goal.samples, goal.budget - evidence.evaluations)
        session, joint, coarseness = self._integrate(dataclasses.replace(job, goal=goal))
        if session.broken.probability < evidence_session.broken.probability:
            session.broken = evidence_session.broken
        _weigh_broken(session, evidence)
        joint = dataclasses.replace(joint, evaluations=session.evaluations)
        session.doubts = session.doubts or evidence_session.doubts
        return _finished(session, _ratio(joint, evidence), coarseness)

    def _integrate(self, job: Job) -> tuple[Session, Result, float]:
        """One integral, which for an evidence need not be below one; and the mean coarseness."""
        session, stage = job.resume()
        trouble = None
        if stage is None:
            stage, trouble = self._searched(job, session, None)
        while True:
            searched = sum(level.evaluations for level in stage.levels)
            can_refit = stage.attempt < self.refits and trouble is None
            spare = session.goal.budget - session.evaluations - (job.goal.samples or 0)
            can_refit &= spare > 4 * searched
            sampler = ImportanceSampler(
                session, self.published, searched if can_refit else math.inf
            )
            if self.refits:  # a target that was hard to fit has rare, heavy weights to be seen
                sampler.least = max(
                    sampler.least,
                    sum(lv.evaluations for lv in stage.levels if lv.effective_size > 0) // 2,
                )
            if trouble is not None:
                # Show what the unfinished search gives, but keep it out of the checkpoint.
                session.goal = Goal(None, job.goal.samples or 2048, job.goal.budget)
                if trouble != NO_FAILURE:
                    stage = draw_until(session, sampler, stage)[0]
                break
            stage, trouble = job.draw(session, sampler, stage)
            if trouble is None or not sampler.gave_up:
                break
            stage, trouble = self._searched(job, session, stage)
        fields, coarseness = by_products(session, stage)
        log_p, cov = sampler.estimate(stage)
        return (
            session,
            self.conclude(stage, log_p, cov, trouble, proposal=stage.proposal, **fields),
            coarseness,
        )

    def _searched(
        self, job: Job, session: Session, failed: Stage | None
    ) -> tuple[Stage, str | None]:
        start: Any = failed.proposal if failed else job.start
        goal, trouble, attempt = job.goal, None, failed.attempt + 1 if failed else 0
        final = min(goal.samples, goal.budget // 2) if goal.samples else min(goal.budget // 4, 2048)
        session.limit = goal.budget - final
        session.generator = job.streams.child(0, attempt).generator()
        proposal: Proposal = GaussianProposal.standard(session.dimension)
        try:
            if session.dimension:
                proposal = self.repair(session, failed) if failed else self.search(session, start)
                if self.published and session.levels[-1].effective_size < _FEWEST:
                    raise Stopped(
                        Status.DEGENERATE,
                        f"The proposal was fitted to fewer than {_FEWEST} effective samples, so it "
                        "may be too narrow for the error bar to hold. Raise samples_per_level.",
                    )
                if self.published and not is_plain(session):
                    proposal = safeguarded(session, proposal)
        except Stopped as reason:
            fitted = [level.proposal for level in session.levels if level.proposal is not None]
            proposal, trouble = (fitted[-1] if fitted else start or proposal), str(reason)
        session.trace_broken()
        session.limit = goal.budget
        stage = Stage(
            evaluations=session.evaluations,
            tally=Tally(defensive_share(proposal)),
            proposal=proposal,
            attempt=attempt,
            levels=tuple(session.levels),
            broken=session.broken,
        )
        if trouble is None:
            job.checkpoint.update(job.name, stage)
        return stage, trouble


def unexplained(result: Result, reason: str | None = None) -> Result:
    message = reason or (
        "No sample can explain the data: the likelihood was zero wherever it was tried. Check the "
        "measurements, their units and their errors, and that the prior allows them."
    )
    return dataclasses.replace(
        result,
        log_probability=math.nan,
        log_evidence=-math.inf,
        cov=math.inf,
        converged=False,
        message=message,
        proposal=None,
    )


def _weigh_broken(session: Session, evidence: Result) -> None:
    """Broken samples were noted by their prior probability; given the data it may be far higher."""
    if not (broken := session.broken).count or (posterior := evidence.failure_samples) is None:
        return
    if session.traits.bounded:
        share = broken.probability / max(math.exp(evidence.log_probability), 1e-300)
    else:
        room = min(session.limit - session.evaluations, 256)
        weights = posterior.weights[:room]
        lost = session.guide(posterior.u[:room]).margin == np.inf if room else []
        share = weights[lost].sum() / weights.sum() if session.broken.count > broken.count else 0
    probability = max(float(share), broken.probability)
    session.broken = dataclasses.replace(session.broken, probability=probability)


def _ratio(joint: Result, evidence: Result) -> Result:
    """The two estimates are independent, so their relative variances add."""
    assert isinstance(joint.proposal, Proposal) and isinstance(evidence.proposal, Proposal)
    assert joint.history is not None
    curve = joint.over_time
    if curve is not None:
        error = np.hypot(curve.standard_error, evidence.cov * curve.probability)
        curve = dataclasses.replace(curve, standard_error=error)
    spent, log_p, cov = joint.history.T
    history = [
        spent + evidence.evaluations,
        log_p - evidence.log_probability,
        np.hypot(cov, evidence.cov),
    ]
    return dataclasses.replace(
        joint,
        log_probability=joint.log_probability - evidence.log_probability,
        cov=math.hypot(joint.cov, evidence.cov),
        evaluations=joint.evaluations + evidence.evaluations,
        converged=joint.converged and evidence.converged,
        message=joint.message if evidence.converged else f"For the evidence: {evidence.message}",
        proposal=ProposalPair(joint.proposal, evidence.proposal),
        levels=evidence.levels + joint.levels,
        history=np.column_stack(history),
        over_time=curve,
        log_evidence=evidence.log_probability,
        evidence_cov=evidence.cov,
        posterior_samples=evidence.failure_samples,
    )


def _finished(session: Session, result: Result, coarseness: float) -> Result:
    """Cap the probability at one, scale the curve by it, and let the problem raise its doubts."""
    result = dataclasses.replace(result, log_probability=min(result.log_probability, 0.0))
    if (curve := result.over_time) is not None:
        p = result.probability
        result = dataclasses.replace(
            result, over_time=Curve(curve.points, p * curve.probability, p * curve.standard_error)
        )
    result = dataclasses.replace(check_broken(session, result), warnings=session.doubts)
    if (samples := result.failure_samples) is None:
        return result
    review = session.problem.review(
        Findings(
            result.beta, result.cov, session.goal.precision, samples.u, samples.weights, coarseness
        )
    )
    return dataclasses.replace(
        result,
        warnings=result.warnings + review.warnings,
        reduction_error=review.reduction_error,
        evaluations=result.evaluations + review.evaluations,
    )
