"""The final stage of importance sampling: weighted samples, their diagnostics and by-products."""

import dataclasses

import jax
import numpy as np

from .._io.result import Curve, Result, WeightedSamples
from .._io.stage import Stage
from .._numerics.random import Stream
from .._numerics.tally import normalised
from .._problems.base import Problem
from .._proposals.base import Proposal
from .._status import Ending, Status
from . import kernels
from .driver import Sampler
from .session import Points, Session

_BLOCK = 256  # points drawn from one generator, whatever the batch size
_KEPT = 8192


def indexed_draws(
    session: Session, proposal: Proposal, attempt: int, start: int, count: int
) -> tuple[Points, np.ndarray, np.ndarray]:
    """Points start, start + 1, ... of a proposal, which are defensive, and their key data."""
    streams, first = session.streams.child(Stream.FINAL_STAGE, attempt), start // _BLOCK
    blocks = range(first, (start + count - 1) // _BLOCK + 1)
    drawn = [proposal.draw(streams.generator(block), _BLOCK) for block in blocks]
    u, component = (np.concatenate(part)[start % _BLOCK :][:count] for part in zip(*drawn))
    return u, component >= proposal.aimed, streams.sample_keys(start, count)


def defensive_share(proposal: Proposal) -> float:
    return float(np.sum(proposal.weights[proposal.aimed :]))


def weight_doubt(stage: Stage, cov: float | None) -> Ending | None:
    tally = stage.tally
    if not tally.found:
        return Ending.of(Status.NO_FAILURE)
    # No one sample may hold more than a quarter of the variance, and far less under a heavy tail.
    allowed = (0.1 if tally.tail_index > 0.7 else 0.5) * (cov or 0.3)
    if tally.effective_size < (50 if cov else 25) or tally.largest_share > allowed:
        return Ending(
            Status.DEGENERATE,
            f"The weights are degenerate: {tally.count:,} samples count as "
            f"{tally.effective_size:.0f}, and one holds {tally.largest_share:.1%} of the estimate, "
            "so the error bar may be too small. Draw more samples. Under a published method, also "
            "try Auto, more samples_per_level, or a family that suits the problem.",
        )
    return None


class ImportanceSampler(Sampler):
    def __init__(self, session: Session, published: bool, refit_above: float):
        """A proposal counts as poor if more than `refit_above` further samples are called for."""
        self.session, self.refit_above, self.gave_up = session, refit_above, False
        self.kernel = session.batched(kernels.sample, (session.problem, published))
        self.width = 16 * self.kernel.capacity if not session.traits.black_box else _BLOCK

    def advance(self, stage: Stage, count: int) -> Stage:
        assert stage.proposal is not None
        u, defensive, words = indexed_draws(
            self.session, stage.proposal, stage.attempt, stage.count, count
        )
        self.session.spend(count)
        (log_value, fractions, coarseness), x = self.kernel(u, words)
        log_ratio, broken = stage.proposal.log_ratio(u), np.isnan(log_value)
        log_share = np.log(count / (stage.count + count))
        self.session.note_final(u, broken, log_ratio + log_share, ~defensive)
        log_weights = np.where(broken, -np.inf, log_value + log_ratio)
        columns = np.column_stack(
            [np.ones(count), np.minimum(np.nan_to_num(coarseness), 10), fractions]
        )
        tally = stage.tally.add(log_weights, columns, defensive)
        return dataclasses.replace(stage, tally=tally, kept=keep(stage.kept, u, x, log_weights))

    def doubt(self, stage: Stage, cov: float | None) -> Ending | None:
        return weight_doubt(stage, cov)

    def hopeless(self, stage: Stage, needed: float) -> bool:
        tally = stage.tally
        uneven = tally.count > (8 + self.session.dimension / 2) * tally.effective_size
        self.gave_up = tally.found and uneven and needed - stage.count > self.refit_above
        degenerate = tally.effective_size < 1e-3 * tally.count and tally.count >= 20_000
        barren = not tally.found and tally.count >= 4096
        return self.gave_up or (self.session.goal.samples is None and (degenerate or barren))


def keep(kept: dict | None, u: Points, x: dict, log_weights: np.ndarray) -> dict:
    """The first samples that count, as a fair weighted sample; and the few that weigh the most."""
    counts = log_weights > -np.inf
    new = jax.tree.map(lambda a: a[counts], {"u": u, "x": x, "log_weights": log_weights})

    def joined(name: str) -> dict:
        return new if kept is None else jax.tree.map(lambda *a: np.concatenate(a), kept[name], new)

    most = min(_KEPT, 2**20 // max(u.shape[1], 1))
    full = kept is not None and len(kept["first"]["u"]) >= most
    first = kept["first"] if kept and full else jax.tree.map(lambda a: a[:most], joined("first"))
    candidates = joined("largest")
    order = np.argsort(-candidates["log_weights"])[:6]
    return {"first": first, "largest": jax.tree.map(lambda a: a[order], candidates)}


def kept_samples(stage: Stage) -> WeightedSamples | None:
    if stage.kept is None or not len((first := stage.kept["first"])["u"]):
        return None
    return WeightedSamples(first["x"], normalised(first["log_weights"]), first["u"])


def with_by_products(result: Result, problem: Problem, stage: Stage) -> tuple[Result, float]:
    """The result with the fields that come from the same samples, and their mean coarseness."""
    tally = stage.tally
    result = dataclasses.replace(
        result, effective_size=tally.effective_size, tail_index=tally.tail_index
    )
    if not tally.found:
        return result, 0.0
    times = problem.times
    means, errors = tally.columns()
    coarseness, so_far, shares = np.split(means, [1, 1 + len(times)])
    result = dataclasses.replace(
        result,
        over_time=Curve(times, so_far, errors[1 : 1 + len(times)]) if len(times) else None,
        shares=shares if problem.traits.shares else None,
        failure_samples=kept_samples(stage),
    )
    return result, float(coarseness[0])
