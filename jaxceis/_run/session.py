"""A method's access to a problem: batched evaluations, counted against a budget."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from .._checks import show
from .._errors import ModelError
from .._io.result import Level
from .._io.stage import Broken
from .._numerics.random import Streams
from .._problems.base import WHOLE, Guide, Problem
from .._proposals.base import Proposal
from .._status import Status, Stopped
from . import kernels
from .batches import Batched, Kernel, batch_size

Points = Float[np.ndarray, "count d"]

_STEP = 0.01  # of finite differences, in standard deviations
_MIXED = (
    "The BlackBox gave two different values for one sample, so the result may mean nothing. Check "
    "that it never mixes samples, as np.mean(x[name]) does without axis=1."
)


@dataclasses.dataclass(frozen=True)
class Goal:
    """When to stop: at a c.o.v., or after a number of samples, within a budget."""

    cov: float | None
    samples: int | None
    budget: int

    @property
    def precision(self) -> float:
        """The c.o.v. to plan for."""
        return self.cov or min(0.05, (self.samples or 1) ** -0.5)


class Session:
    """Everything that changes while one integral is estimated."""

    def __init__(
        self,
        problem: Problem,
        streams: Streams,
        goal: Goal,
        size: int | None = None,
        report: Callable[..., None] = lambda *_: None,
    ):
        self.problem, self.streams, self.goal = problem, streams, goal
        self.traits, self.dimension = problem.traits, problem.inputs.dimension
        self.size, self.report = size, report
        self.evaluations, self.limit, self.broken = 0, goal.budget, Broken()
        self.generator = streams.generator()
        self.levels: list[Level] = []
        self.doubts: tuple[str, ...] = ()
        self._seen: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}
        self._batched: dict[Kernel, Batched] = {}

    def batched(
        self, kernel: Kernel, shared: Any = None, most: int = 256, numbers: int = 0
    ) -> Batched:
        if kernel not in self._batched:
            opaque, numbers = self.traits.black_box, numbers or self.traits.numbers
            size = self.size or batch_size(numbers, 1024 if opaque else most)
            shared = self.problem if shared is None else shared
            self._batched[kernel] = Batched(kernel, shared, size, numbers, local=opaque)
        return self._batched[kernel]

    def spend(self, count: int) -> None:
        if self.evaluations + count > self.limit:
            raise Stopped(
                Status.BUDGET,
                f"The budget of {self.goal.budget:,} evaluations ran out during the search. "
                "Raise max_evaluations.",
            )
        self.evaluations += count
        self.report(count)

    def record(self, proposal: Proposal | None = None, **facts: float) -> None:
        spent = self.evaluations - sum(level.evaluations for level in self.levels)
        self.levels.append(Level(spent, proposal=proposal, **facts))

    def note_broken(self, u: Points, broken: np.ndarray, log_ratio: Any = None) -> None:
        """`log_ratio` weighs the points as a sample of the prior, if they are one."""
        if broken.any():
            share = 0.0 if log_ratio is None else np.exp(log_ratio[broken]).sum() / len(u)
            self.broken = self.broken.add(u[broken], float(share))
            if self.broken.probability > 0.02:  # enough to move any result
                raise self.model_error()

    def note_final(self, u: Points, broken: np.ndarray, log_ratio: Any, aimed: np.ndarray) -> None:
        """As `note_broken`. Under a likelihood, an `aimed` sample matters whatever its prior."""
        self.note_broken(u, broken, log_ratio)
        if not self.traits.bounded and (broken & aimed).any():
            raise self.model_error(u[broken & aimed][0])

    def model_error(self, u: np.ndarray | None = None) -> ModelError:
        u = self.broken.nearest[0] if u is None else u  # type: ignore[index]
        x = {name: np.asarray(v) for name, v in self.problem.inputs.from_normal(u).items()}
        return ModelError(
            "The model gives NaN (or a singular mass, or an infinite matrix) at "
            + ", ".join(f"{name}={show(value)}" for name, value in x.items())
            + ". Such samples are probable enough to move the result. Make the model hold there, "
            "or choose marginals that exclude them, such as LogNormal or TruncatedNormal.",
            x,
        )

    def _cleaned(self, u: Points, guide: Guide, log_ratio: Any = None) -> Guide:
        margin, log_factor = (np.asarray(half, np.float64) for half in guide)
        broken = np.isnan(margin) | np.isnan(log_factor)
        self.note_broken(u, broken, log_ratio)
        return Guide(np.where(broken, np.inf, margin), np.where(broken, -np.inf, log_factor))

    def guide(self, u: Points, log_ratio: Any = None, parts: Any = WHOLE) -> Guide:
        """The guide at many points. Where the model breaks it says "no failure", and is noted."""
        self.spend(len(u))
        parts = np.broadcast_to(parts, len(u)).astype(np.int32)
        guide = self._cleaned(u, self.batched(kernels.guide)(u, parts), log_ratio)
        if self.traits.black_box and (parts == WHOLE).all():
            self._compare(u, np.nan_to_num(np.column_stack(guide), posinf=0, neginf=0))
        return guide

    def _compare(self, u: Points, values: np.ndarray) -> None:
        """Descents revisit explored points, which tests a black box at no cost."""
        spread = np.median(np.abs(values - np.median(values, 0)), 0)
        for point, value in zip(map(np.ndarray.tobytes, u), values):
            before, allowed = self._seen.get(point, (value, 0 * value))
            if (np.abs(value - before) > allowed).any():
                self.doubts = (_MIXED,)
            if len(self._seen) < 1000:
                self._seen.setdefault(point, (value, 0.02 * spread + 1e-3 * np.abs(value)))

    def slopes(self, u: Points, parts: np.ndarray, exact: bool = False) -> tuple[Guide, Guide]:
        """The guide and its gradient. In few dimensions, differences save compiling a gradient."""
        rough = self.dimension <= 4 and self.traits.bounded and not exact
        if not (rough or self.traits.black_box):
            kernel = self.batched(kernels.slopes, most=16, numbers=4 * self.traits.numbers)
            try:
                value, slope = kernel(u, parts.astype(np.int32))
            except (ValueError, NotImplementedError):  # such as a while loop in the model
                self.traits = self.traits._replace(black_box=True)
            else:
                self.spend(3 * len(u) * max(self.traits.has_margin + self.traits.has_factor, 1))
                return self._cleaned(u, value), jax.tree.map(lambda a: a.astype(float), slope)
        step = _STEP / 10 if exact or not self.traits.bounded else _STEP
        moved = u[:, None] + step * np.eye(self.dimension + 1, self.dimension, -1)
        flat = self.guide(moved.reshape(-1, self.dimension), None, np.repeat(parts, moved.shape[1]))
        halves = [half.reshape(len(u), -1) for half in flat]
        with np.errstate(invalid="ignore"):
            differences = [(half[:, 1:] - half[:, :1]) / step for half in halves]
        return Guide(*(half[:, 0] for half in halves)), Guide(*differences)

    def trace_broken(self) -> None:
        """Look for broken points nearer the origin than those that the search happened on.

        Far samples are improbable in every coordinate, so alone they understate a broken region.
        """
        if self.broken.nearest is None or self.evaluations + 150 > self.limit:
            return
        trials = []
        for u in self.broken.nearest:
            rank = np.argsort(np.argsort(-np.abs(u)))
            trials += [u * (rank == k) for k in range(min(self.dimension, 20))]
            trials += [u * (rank < 2**k) for k in range(1, self.dimension.bit_length())]
        count = self.broken.count
        self.guide(np.array(trials))
        self.guide(np.linspace(0.04, 0.98, 48)[:, None] * self.broken.nearest[0])
        self.broken = dataclasses.replace(self.broken, count=count)
