"""Derivatives of the failure probability by parameter name, with standard errors."""

import dataclasses
import math
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._checks import whole_number
from .._errors import ReliabilityWarning
from .._estimate import check_problem, check_proposal, estimate
from .._inputs.inputs import label
from .._io.result import table
from .._io.stage import Stage
from .._numerics import random
from .._numerics.tally import Tally
from .._problems.base import Problem
from .._problems.updated import Updated
from .._proposals.base import Proposal, ProposalPair
from .._run.driver import Sampler, draw_until
from .._run.goal import Goal
from .._run.importance import defensive_share, indexed_draws, weight_doubt
from .._run.session import Session
from .._status import Ending
from .derivatives import check_differentiable, evaluations, log_terms, normal_directions
from .log_probability import weighted_sum

_LARGEST_LEAF = 1000  # arrays with more entries are tables, not parameters


class Derivative(eqx.Module):
    """How the probability P answers to one parameter p of the given `value`.

    `derivative` is dP / dp and `elasticity` is d ln P / d ln p. Their standard errors are
    `derivative_error` and `elasticity_error`.
    """

    value: float
    derivative: float
    derivative_error: float
    elasticity: float
    elasticity_error: float


class Sensitivities(Mapping[str, Derivative]):
    """A mapping from parameter names to their `Derivative`, ranked by the size of the elasticity.

    It also has the `probability` and its `cov` from the same samples, and the `evaluations`.
    """

    def __init__(
        self, rows: dict[str, Derivative], probability: float, cov: float, evaluations: int
    ):
        self._rows = dict(sorted(rows.items(), key=lambda row: -abs(row[1].elasticity)))
        self.probability, self.cov, self.evaluations = probability, cov, evaluations

    def __getitem__(self, name: str) -> Derivative:
        if name not in self._rows:
            raise KeyError(f"No parameter is named {name!r}. The names are {list(self._rows)}.")
        return self._rows[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)

    def _cells(self) -> list[list[str]]:
        return [["parameter", "value", "elasticity", "dP/dp"]] + [
            [
                name,
                f"{row.value:.4g}",
                f"{row.elasticity:.3g} ± {row.elasticity_error:.2g}",
                f"{row.derivative:.3e} ± {row.derivative_error:.1e}",
            ]
            for name, row in self._rows.items()
        ]

    def __repr__(self) -> str:
        cells = self._cells()
        widths = [max(map(len, column)) for column in zip(*cells)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
        return "\n".join([*lines, f"probability {self.probability:.3e}, c.o.v. {self.cov:.2%}"])

    def _repr_html_(self) -> str:
        header, *rows = self._cells()
        return table(header, rows)


def _gradient_kernel(
    shared: tuple[PyTree, PyTree, bool, Array], u: Array, log_ratio: Array, words: Array
) -> Any:
    """A sample and its derivatives, in units of exp(scale)."""
    chosen, rest, evidence, directions = shared

    def carrier(chosen: PyTree) -> tuple[Array, tuple[Array, Array]]:
        source = eqx.combine(chosen, rest)
        problem: Any = source if isinstance(source, Problem) else source.build()
        problem = problem.evidence if evidence else problem
        terms = log_terms(problem, u, log_ratio, directions, random.sample_key(words))
        scale = jnp.maximum(jnp.maximum(terms.log_weights.max(), terms.log_value), -1e30)
        total = weighted_sum(jnp.exp(terms.log_weights - scale), terms.carriers)
        return total, (scale, terms.log_value)

    gradient, (scale, log_value) = jax.grad(carrier, has_aux=True)(chosen)
    flat = jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(gradient)])
    return scale, log_value, jnp.where(scale <= -1e30, 0, flat)


class _Gradients(Sampler):
    """Tallies the samples of a probability, with their derivatives as further columns."""

    def __init__(self, session: Session, proposal: Proposal, shared: tuple[PyTree, PyTree, bool]):
        directions = np.zeros((8, proposal.dimension))
        directions[: len(proposal.weights)] = normal_directions(proposal.weights, proposal.centres)
        self.session, self.proposal = session, proposal
        self.kernel = session.batched(_gradient_kernel, (*shared, directions))
        self.width = 16 * self.kernel.capacity

    def advance(self, stage: Stage, count: int) -> Stage:
        u, defensive, words = indexed_draws(self.session, self.proposal, 0, stage.count, count)
        log_ratio = self.proposal.log_ratio(u)
        scale, log_value, gradient = self.kernel(u, log_ratio, words)
        self.session.note_final(u, broken := np.isnan(log_value), log_ratio, ~defensive)
        if not np.isfinite(gradient[~broken]).all() or np.isnan(scale[~broken]).any():
            raise ValueError(
                "The probability has no derivative that can be estimated here: the model's own "
                "gradient is not finite, or it jumps inside a loop or a lax.cond. Write jumps with "
                "jnp.where outside of those, and state hard information with Inequality."
            )
        scale = np.where(broken | (scale <= -1e30), -np.inf, scale.astype(float))
        with np.errstate(invalid="ignore"):
            columns = np.column_stack([np.exp(log_value - scale), gradient])
            return dataclasses.replace(stage, tally=stage.tally.add(scale, columns, defensive))

    def doubt(self, stage: Stage, cov: float | None) -> Ending | None:
        return weight_doubt(stage, cov)


def log_gradient(
    problem: Problem,
    source: PyTree,
    chosen: PyTree,
    proposal: Any,
    streams: random.Streams,
    samples: int,
) -> tuple[float, float, np.ndarray, np.ndarray, str | None]:
    """log P and its c.o.v., the gradient of log P and its standard errors, and any doubt.

    `source` is the problem, or has a `build` that makes it; `chosen` marks its leaves to
    differentiate.
    """

    def integral(proposal: Proposal, evidence: bool) -> tuple[Tally, str | None]:
        session = Session(problem, streams.child(int(evidence)), Goal(None, samples, samples))
        sampler = _Gradients(session, proposal, (*eqx.partition(source, chosen), evidence))
        stage, ending = draw_until(session, sampler, Stage(tally=Tally(defensive_share(proposal))))
        if not (tally := stage.tally).found:
            raise ValueError("No sample failed, so there is no gradient. Refresh the proposal.")
        error = tally.cov * math.exp(min(tally.log_mean, 0))
        if problem.traits.bounded and session.broken.probability > 0.1 * error:
            raise session.model_error()
        return tally, None if ending.converged else ending.message

    pair = isinstance(proposal, ProposalPair)
    joint, doubt = integral(proposal.failure if pair else proposal, False)
    log_p, cov, (gradient, error) = joint.log_mean, joint.cov, joint.ratios()
    if pair:
        evidence, other = integral(proposal.evidence, True)
        log_p, cov, doubt = log_p - evidence.log_mean, math.hypot(cov, evidence.cov), doubt or other
        gradient, error = gradient - evidence.ratios()[0], np.hypot(error, evidence.ratios()[1])
    return log_p, cov, gradient, error, doubt


def _place(path: tuple[Any, ...]) -> str:
    """Such as "inputs.omega.mean", "threshold", "intensity" or "system.stiffness"."""
    words = [str(getattr(k, "name", getattr(k, "key", getattr(k, "idx", k)))) for k in path]
    words = words[words[0] == "problem" :]
    if words[0] == "inputs":
        return ".".join(["inputs", *words[2:]] if words[2:] else words[1:])
    return ".".join(words[words[0] == "excitation" and len(words) > 1 :])


def sensitivity(
    problem: Problem, *, key: Any, samples: int = 20_000, start: Any = None
) -> Sensitivities:
    """The derivative of the probability with respect to every parameter of the problem.

    Names follow the problem: "omega.mean", "stiffness.std[2]", "mass" for a fixed input,
    "threshold", "intensity", "correlation[0, 1]". An input whose name the problem uses too
    becomes "inputs.rate". Each derivative holds the other parameters fixed.
    `start` is a result for this very problem, whose proposal is then used as it is.
    Numbers that a model function closes over have no name here; `log_probability` reaches them.
    """
    check_differentiable(check_problem(problem))
    samples, streams, spent = whole_number("samples", samples, 2), random.Streams(key), 0
    if start is None:
        start = estimate(problem, key=streams.child(0).integer())
        spent = start.evaluations
    proposal = check_proposal("start", start, problem)
    if isinstance(problem, Updated) != isinstance(proposal, ProposalPair):
        raise ValueError("start must be a result for this problem: one is Updated and one is not.")

    def wanted(path: tuple[Any, ...], leaf: Any) -> bool:
        name = _place(path)
        if not eqx.is_inexact_array(leaf) or name.startswith("system.matrices"):
            return False
        tabulated = name in ("envelope", "frequencies") or leaf.size > _LARGEST_LEAF
        return name.startswith(("inputs.", "correlation")) or not tabulated

    chosen = jax.tree.map_with_path(wanted, problem)
    leaves = jax.tree.leaves_with_path(eqx.filter(problem, chosen))
    if not leaves:
        raise ValueError("The problem has no parameters. Make the numbers of interest Inputs.")
    log_p, cov, gradient, error, doubt = log_gradient(
        problem, problem, chosen, proposal, streams.child(1), samples
    )
    if doubt:
        warnings.warn(doubt, ReliabilityWarning, stacklevel=2)
    p, rows, position = math.exp(min(log_p, 0)), {}, iter(zip(gradient.tolist(), error.tolist()))
    places = [_place(path) for path, _ in leaves]
    for place, (_, leaf) in zip(places, leaves):
        name = place if (short := place.removeprefix("inputs.")) in places else short
        for (index, value), (slope, noise) in zip(
            np.ndenumerate(np.asarray(leaf, float)), position
        ):
            if place == "correlation" and len(index) == 2:
                if index[0] >= index[1]:
                    continue
                slope, noise = 2 * slope, 2 * noise  # the pair moves together
            if math.isfinite(value) and (value or not place.startswith("system.")):
                rows[label(name, index)] = Derivative(
                    float(value),
                    p * slope,
                    p * math.hypot(noise, slope * cov),
                    float(value * slope) + 0.0,  # never -0
                    float(abs(value) * noise),
                )
    return Sensitivities(rows, p, cov, spent + samples * evaluations(problem))
