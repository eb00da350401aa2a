"""The final stage: draw batches until the goal is met. Every sampling method stops by this rule."""

import abc
import dataclasses
import math
from collections.abc import Callable

import numpy as np

from .._io.stage import Stage
from .._status import Stopped
from .session import Session


class Sampler(abc.ABC):
    """How a method draws its final samples and judges them."""

    least = 256  #: samples before the first check, so that no lucky early batch can stop a run
    width: int  #: samples that are drawn between two chances to save
    grain = 32  #: checks fall on multiples of this
    cost: int | None = 1  #: evaluations a sample, if that is known beforehand

    @abc.abstractmethod
    def advance(self, stage: Stage, count: int) -> Stage: ...

    def estimate(self, stage: Stage) -> tuple[float, float]:
        """The logarithm of the estimate, and its c.o.v."""
        return stage.tally.log_mean, stage.tally.cov

    def doubt(self, stage: Stage, cov: float | None) -> str | None:
        """Why the c.o.v. itself should not be believed yet, when it is to meet `cov`."""
        return None

    def hopeless(self, stage: Stage, needed: float) -> bool:
        """Whether to stop early, with about `needed` samples in all still called for."""
        return False


def draw_until(
    session: Session, sampler: Sampler, stage: Stage, save: Callable[[Stage], None] = lambda _: None
) -> tuple[Stage, str | None]:
    """The last stage, and None if it met the goal or else what kept it from that.

    Checks fall at sample counts that depend on the samples alone: not on devices or restarts.
    """
    goal = session.goal
    while True:
        target = max(stage.next_check, sampler.least)
        if goal.samples is not None:
            target = min(target, goal.samples)
        room = goal.budget - session.evaluations
        count = min(target - stage.count, sampler.width, room if sampler.cost else sampler.width)
        if count > 0:
            try:
                stage = sampler.advance(stage, count)
            except Stopped as reason:
                return stage, str(reason)
            stage = dataclasses.replace(
                stage,
                count=stage.count + count,
                evaluations=session.evaluations,
                broken=session.broken,
            )
            save(stage)
            continue
        log_p, cov = sampler.estimate(stage)
        if not len(stage.history) or stage.history[-1, 0] < stage.evaluations:
            row = [stage.evaluations, log_p, cov]
            stage = dataclasses.replace(stage, history=np.vstack([stage.history, row]))
        doubt = sampler.doubt(stage, goal.cov)
        precise = goal.cov is None or cov <= goal.cov
        short = None if precise else f"The c.o.v. is {cov:.2%}, above the target of {goal.cov:.2%}."
        if goal.samples is not None and stage.count >= goal.samples:
            return stage, doubt or (short and f"{short} Raise samples.")
        if goal.samples is None and precise and not doubt and stage.count >= sampler.least:
            return stage, None
        if room <= 0:
            spent = f"The budget of {goal.budget:,} evaluations ran out. Raise max_evaluations."
            return stage, " ".join(filter(None, [doubt or short, spent]))
        needed = goal.samples or 1.04 * stage.count * (cov / goal.precision) ** 2
        if sampler.hopeless(stage, needed):
            return stage, doubt or short or "The weights are uneven."
        session.report(
            0, stage.evaluations + needed - stage.count if sampler.cost else math.inf, log_p, cov
        )
        ahead = min(max(needed, (1.25 if doubt else 1.02) * stage.count), 2 * stage.count)
        stage = dataclasses.replace(
            stage, next_check=sampler.grain * math.ceil(ahead / sampler.grain)
        )
