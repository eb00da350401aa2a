"""The one verb."""

import dataclasses
import math
import warnings
from typing import Any

import jax

from ._checks import fraction, whole_number
from ._errors import ReliabilityWarning
from ._io.checkpoint import Checkpoint
from ._io.result import Result
from ._io.storage import FilePath
from ._methods.auto import Auto
from ._methods.base import Job, Method
from ._numerics.random import Streams
from ._problems.base import Problem
from ._problems.updated import Updated
from ._proposals.base import Proposal, ProposalPair
from ._run.identity import identity
from ._run.progress import Progress
from ._run.session import Goal


class _Default(float):
    """A default value that can be told from the same number passed on purpose."""


def check_problem(problem: Any) -> Problem:
    if not isinstance(problem, Problem):
        raise ValueError(
            f"problem must be a FirstPassage, LimitState, Lifetime or Updated; got {problem!r}."
        )
    return problem


def check_proposal(name: str, given: Any, problem: Problem) -> Proposal | ProposalPair:
    proposal = given.proposal if isinstance(given, Result) else given
    if not isinstance(proposal, Proposal | ProposalPair):
        raise ValueError(
            f"{name} must be the result of an importance sampling method such as Auto, or its "
            f"proposal; got {type(given).__name__} with none."
        )
    dimension = (proposal.failure if isinstance(proposal, ProposalPair) else proposal).dimension
    if dimension != problem.inputs.dimension:
        raise ValueError(
            f"{name} is for {dimension} random variables, but the problem has "
            f"{problem.inputs.dimension}. Take it from a problem with the same inputs."
        )
    return proposal


def estimate(
    problem: Problem,
    method: Method = Auto(),
    *,
    key: Any,
    target_cov: float = _Default(0.05),
    samples: int | None = None,
    max_evaluations: int | None = None,
    start: Result | Proposal | ProposalPair | None = None,
    checkpoint: FilePath | None = None,
    progress: bool | None = None,
    batch_size: int | None = None,
) -> Result:
    """Estimate a failure probability.

        result = estimate(problem, key=0, target_cov=0.01)

    Args:
        key: A JAX key or an integer. The same key gives the same result on any number of devices.
        target_cov: Stop at this standard error, relative to the probability.
        samples: Fix the size of the final stage instead, whatever c.o.v. that gives. A
            `target_cov` passed with it only decides whether the result counts as converged.
        max_evaluations: The budget for all stages. The default is 1e6, or 1e7 for
            `SubsetSimulation` and 1e8 for `MonteCarlo`, on top of any `samples`.
        start: An earlier result for the same inputs, from whose proposal the search sets out.
        checkpoint: A file to save to every few seconds. The same call resumes from it, and a
            larger budget or a tighter target extends it.
        progress: Show a bar. By default one appears on long runs in a terminal or a notebook.
        batch_size: Samples at a time on each device. By default it follows the device's memory.

    A run that falls short returns what it has, with `converged=False` and a `ReliabilityWarning`.
    """
    # Under jit even a constant is traced.
    values = jax.tree.leaves((check_problem(problem), key, jax.device_put(0)))
    if problem.traits.traced or any(isinstance(value, jax.core.Tracer) for value in values):
        raise ValueError(
            "estimate runs on the host, so it cannot be under jit, vmap or grad. Call it outside, "
            "and pass its proposal to log_probability, which can; or use sensitivity."
        )
    if not isinstance(method, Method):
        raise ValueError(
            f"method must be an instance, such as Auto() or MonteCarlo(); got {method!r}."
        )
    chosen = None if isinstance(target_cov, _Default) else target_cov
    options = {"target_cov": chosen, "samples": samples, "start": start, "checkpoint": checkpoint}
    for name in method.refused:
        if options[name] is not None:
            raise ValueError(
                f"{type(method).__name__} cannot honour {name}. Leave it out, or change method."
            )
    samples = None if samples is None else whole_number("samples", samples, 2)
    cov = None if samples and chosen is None else fraction("target_cov", target_cov)
    budget = method.budget + 2 * (samples or 0)  # an Updated problem has two final stages
    if max_evaluations is not None:
        budget = whole_number("max_evaluations", max_evaluations, 2)
    job = Job(
        problem.prepared(Goal(cov, samples, budget).precision),
        Streams(key),
        Goal(cov, samples, budget),
        None if start is None else check_proposal("start", start, problem),
        None if batch_size is None else whole_number("batch_size", batch_size),
    )
    if checkpoint is not None:
        store = Checkpoint(checkpoint, identity(problem, method, job.streams.words))
        job = dataclasses.replace(job, checkpoint=store)
    bar = Progress(progress, budget)
    try:
        with job.checkpoint.guarded():
            result = method.run(dataclasses.replace(job, report=bar))
    finally:
        bar.close()
    if isinstance(problem, Updated) and math.isfinite(result.log_evidence or 0.0):
        conflicts = problem.evidence.conflicts(result.log_evidence or 0.0)
        result = dataclasses.replace(result, warnings=result.warnings + conflicts)
    if result.converged and result.probability > 0.9 and problem.traits.has_margin:
        hint = " Nearly every sample fails: if that is unexpected, mind that failure is g <= 0."
        result = dataclasses.replace(result, message=result.message + hint)
    for text in ([] if result.converged else [result.message]) + list(result.warnings):
        warnings.warn(text, ReliabilityWarning, stacklevel=2)
    return result
