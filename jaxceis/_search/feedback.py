"""The search for a `FeedbackProposal`: cross entropy on a rising level of each response.

Every response is driven up until it reaches its limit, or until even its present level has proved
too improbable to matter. So one that governs only near its limit is not lost on the way.
"""

import dataclasses
import math

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from .._numerics.random import Stream
from .._numerics.tally import effective_size, normalised
from .._proposals.base import Proposal
from .._proposals.feedback import Controllers, FeedbackProposal
from .._proposals.gaussian import Component, GaussianProposal
from .._run.feedback import Batch, Sizes, Steerer
from .._run.session import Session
from .._run.steering import Record
from .._status import Status, Stopped
from .controller import Controller, Passages, fitted, joined
from .parameters import Law

#: Histories in a round: so many, and more for each response that is still being fitted.
_ROUND = 256
_ROUND_EACH = 256
#: The histories that go furthest set a response's next level. A third as many put it at its limit.
_ELITES = 64
#: At the limit, a round's failures are thinned to so many, and those of all rounds to so many.
_MOST_REPLAYED = 128
_MOST_POOLED = 320
#: Weights are flattened until they count as so many, so that no few histories decide a fit.
_LEAST_EFFECTIVE = 20
#: The fit ends with so many effective failures times the root of the responses that matter,
#: between so many rounds at the limit.
_ENOUGH_EFFECTIVE = 120
_ROUNDS_AT_LIMIT = (2, 5)
_MOST_ROUNDS = 30
#: A response is let go when its level is this much less probable than failure; or than any result.
_NEGLIGIBLE = 3e-3
_LOG_IMPOSSIBLE = math.log(1e-40)
#: It has stalled, as a force does that cannot pass its yield value, after so many rounds in which
#: its level neither rose by this factor nor became this much less probable.
_PATIENCE = 3
_LEAST_RISE = 1.01
_LEAST_DROP = math.log(3)
#: If so many unsteered histories fail, there is nothing to gain.
_COMMON = 0.1
#: The shares of the histories that are kept back: for the wide law of the parameters, for no
#: controller at all, and for equal parts among the controllers.
_DEFENSIVE = 0.1
_UNSTEERED = 0.03
_EQUAL_PARTS = 0.1
#: The rest goes by this power of their probabilities: a rarer one was fitted less well.
_SHARE_POWER = 0.75
#: Responses whose peaks are correlated so closely can share a controller.
_ALIKE = 0.8
#: One without a controller may matter if its first level is at least this share of the highest.
_CONTENDING = 0.6
#: A response at so many times its limit is blowing up.
_WILD = 10
#: The most numbers that one response's passages hold, and that one replay does.
_MOST_NUMBERS = 2**24


@dataclasses.dataclass
class _Target:
    """One response, and what is known of how it fails."""

    controller: Controller
    component: Component
    window: int
    level: float = 0.0
    log_mass: float = 0.0  #: of passing that level before anything fails
    idle_rounds: int = 0
    pool: Passages | None = None  #: of all the rounds at the limit
    pooled_rounds: int = 0

    @property
    def effective_size(self) -> float:
        return 0.0 if self.pool is None else effective_size(self.pool.weights)

    def matters(self, log_failure: float) -> bool:
        is_stalled = self.idle_rounds >= _PATIENCE
        least = max(log_failure + math.log(_NEGLIGIBLE), _LOG_IMPOSSIBLE)
        return not is_stalled and self.log_mass > least

    def learn(
        self, passages: Passages, level: float, log_mass: float, law: Law, steps: int
    ) -> None:
        has_risen = level > _LEAST_RISE * self.level or log_mass < self.log_mass - _LEAST_DROP
        self.idle_rounds = 0 if has_risen or level >= 1 else self.idle_rounds + 1
        self.level = level
        if level >= 1:
            passages, log_mass = self._pooled(passages, log_mass)
        self.log_mass = log_mass
        passages = passages._replace(weights=_flattened(passages.weights))
        self.controller, self.window = fitted(self.controller, passages, steps, level >= 1)
        self.component = law.tilted(passages.u, passages.weights)

    def _pooled(self, passages: Passages, log_mass: float) -> tuple[Passages, float]:
        """Each round counts by its effective size."""
        size = effective_size(passages.weights)
        passages = passages._replace(weights=size * passages.weights)
        if self.pool is not None:
            sizes = np.array([self.effective_size, size])
            log_mass = special.logsumexp([self.log_mass, log_mass], b=sizes / sizes.sum())
            passages = joined([self.pool, passages])
        self.pool = passages.take(np.argsort(-passages.weights)[:_MOST_POOLED])
        self.pooled_rounds += 1
        return self.pool, log_mass


class FeedbackSearch:
    def __init__(self, session: Session, sizes: Sizes, law: Law, effort: float):
        self.session = session
        self.sizes = sizes
        self.law = law
        self.effort = effort
        self.streams = session.streams.child(Stream.SEARCH, int(session.generator.integers(2**31)))
        self.targets: list[_Target] = []
        self.drawn = 0

    def run(self, start: Proposal | None) -> FeedbackProposal:
        proposal = self._first_proposal(start)
        for _ in range(_MOST_ROUNDS):
            steerer = Steerer(self.session, self.sizes, proposal)
            steerer.prepare()
            batch = self._histories(steerer)
            if not self.targets:
                if self._is_common(proposal, batch):
                    self.session.record(proposal)
                    return proposal
                self.targets = self._first_targets(proposal, batch)
            self._learn(steerer, batch)
            is_done = self._is_done()
            proposal = self._proposal(is_done)
            size = sum(target.effective_size for target in self.targets)
            level = max(target.level for target in self.targets)
            self.session.record(proposal, threshold=1 - level, effective_size=size)
            if is_done:
                break
        if self._log_failure == -np.inf:
            raise Stopped(Status.NO_FAILURE)
        if any(target.pool is None for target in self._open):
            raise Stopped(Status.STALLED)
        return proposal

    @property
    def _log_failure(self) -> float:
        masses = [target.log_mass for target in self.targets if target.pool is not None]
        return float(np.logaddexp.reduce(masses, initial=-np.inf))

    @property
    def _open(self) -> list[_Target]:
        return [target for target in self.targets if target.matters(self._log_failure)]

    def _is_done(self) -> bool:
        if not self._open:
            return True
        rounds = min(target.pooled_rounds for target in self._open)
        size = sum(target.effective_size for target in self._open)
        is_enough = size >= _ENOUGH_EFFECTIVE * self.effort * math.sqrt(len(self._open))
        fewest, most = _ROUNDS_AT_LIMIT
        return rounds >= (fewest if is_enough else most)

    def _histories(self, steerer: Steerer) -> Batch:
        fitting = len(self._open) if self.targets else 1
        count = int(self.effort * (_ROUND + _ROUND_EACH * fitting))
        self.drawn += count
        return steerer.run(self.streams, self.drawn - count, count)

    def _first_proposal(self, start: Proposal | None) -> FeedbackProposal:
        if isinstance(start, FeedbackProposal) and self.sizes.suits(start):
            return start
        return self.sizes.unsteered(self._defended([self.law.bulk], np.ones(1)))

    def _is_common(self, proposal: FeedbackProposal, batch: Batch) -> bool:
        if proposal.choices[:, :-1].any() or self.session.problem.denominator is not None:
            return False
        return bool(np.exp(batch.log_weights).mean() >= _COMMON)

    def _first_targets(self, proposal: FeedbackProposal, batch: Batch) -> list[_Target]:
        fields = [getattr(proposal.controllers, name) for name in Controller._fields]
        controllers = [Controller(*row) for row in zip(*fields)]
        if len(controllers) < self.sizes.responses and not proposal.choices[:, :-1].any():
            chosen = _contenders(batch.outcome.peaks[~batch.plans.is_defensive], len(controllers))
            controllers = [one._replace(responses=own) for one, own in zip(controllers, chosen)]
        return [_Target(one, self.law.bulk, self.sizes.steps) for one in controllers]

    def _learn(self, steerer: Steerer, batch: Batch) -> None:
        """Replay the histories that went furthest, and fit each open target to its own."""
        targets = self._open
        chosen = [self._elites(batch, target.controller.responses) for target in targets]
        replayed = np.unique(np.concatenate([rows for _, rows, _ in chosen]))
        each = self.sizes.steps * (self.sizes.states + self.sizes.responses)
        found: list[list[Passages]] = [[] for _ in targets]
        for rows in np.array_split(replayed, 1 + len(replayed) * each // _MOST_NUMBERS):
            if not len(rows):
                continue
            some = batch.take(rows)
            record = steerer.replay(some.plans)
            for target, (level, own, log_boosts), parts in zip(targets, chosen, found):
                picks = np.flatnonzero(np.isin(rows, own))
                part = self._passages(steerer, some.take(picks), record, picks, target, level)
                parts.append(part._replace(weights=part.weights + log_boosts[rows[picks]]))
        for target, (level, *_), parts in zip(targets, chosen, found):
            passages = joined(parts) if parts else None
            if passages is None or not np.any(passages.weights > -np.inf):
                target.idle_rounds += 1
                continue
            log_mass = special.logsumexp(passages.weights) - math.log(len(batch.plans.u))
            passages = passages._replace(weights=normalised(passages.weights))
            passages = passages.take(np.flatnonzero(passages.weights))
            target.learn(passages, level, log_mass, self.law, self.sizes.steps)

    def _elites(
        self, batch: Batch, response: int
    ) -> tuple[float, Int[np.ndarray, " elites"], Float[np.ndarray, " count"]]:
        """The level, the histories that pass it, and what thinning adds to each log-weight."""
        peaks = np.where(batch.log_parameters > -np.inf, batch.outcome.peaks[:, response], 0)
        ranked = np.sort(peaks[~batch.plans.is_defensive])[::-1]
        count = min(int(self.effort * _ELITES), len(ranked) - 1)
        level = 1.0 if ranked[count // 3] >= 1 else float(ranked[count])
        rows = np.flatnonzero((peaks >= level) & (peaks > 0))
        chances = np.ones(len(peaks))
        most = int(self.effort * _MOST_REPLAYED)
        if len(rows) > most:
            weights = normalised(batch.log_weights[rows]) if level >= 1 else np.ones(len(rows))
            chances[rows] = _thinning(weights, most)
            rows = rows[self.session.generator.random(len(rows)) < chances[rows]]
        return level, rows, -np.log(chances)

    def _passages(
        self,
        steerer: Steerer,
        batch: Batch,
        record: Record,
        rows: Int[np.ndarray, " count"],
        target: _Target,
        level: float,
    ) -> Passages:
        """From those rows of a record, with the logarithms of their weights."""
        index = next(i for i, other in enumerate(self.targets) if other is target)
        demand = record.demand[rows, :, target.controller.responses]
        # A replay is compiled apart, and can round a peak to just below the level.
        end = (demand >= np.minimum(level, demand.max(1, keepdims=True))).argmax(1)
        still_off = np.maximum(1 - np.cumsum(steerer.starts, axis=1), np.finfo(float).tiny)
        log_densities = np.logaddexp(record.log_densities[rows, end], np.log(still_off.T[end]))
        room = _MOST_NUMBERS // (_MOST_POOLED * self.sizes.states)
        steps = end[:, None] + np.arange(1 - min(target.window, max(room, 1)), 1)
        at = (rows[:, None], np.maximum(steps, 0))
        # The last steps of a history that blows up are no pattern to learn from.
        is_usable = (steps >= 0) & (np.abs(record.response[*at, index]) < _WILD)
        is_usable &= np.isfinite(record.state[at]).all(2)

        def usable(values: np.ndarray) -> np.ndarray:
            return np.where(is_usable if values.ndim == 2 else is_usable[..., None], values, 0)

        return Passages(
            u=batch.plans.u,
            weights=batch.log_ratio(log_densities),
            end=end,
            state=usable(record.state[at]),
            noise=record.noise[at],
            reach=usable(record.reach[at]),
            response=usable(record.response[*at, index]),
            rise=usable(record.rise[*at, index]),
        )

    def _proposal(self, is_final: bool) -> FeedbackProposal:
        """While the search goes on, the open targets share alike; then by their probabilities."""
        shares = np.array([target.matters(self._log_failure) for target in self.targets], float)
        if is_final and self._log_failure > -np.inf:
            masses = [t.log_mass if t.pool is not None else -np.inf for t in self.targets]
            shares = normalised(_SHARE_POWER * np.array(masses))
        shares = (1 - _EQUAL_PARTS) * shares / max(shares.sum(), 1) + _EQUAL_PARTS / len(shares)
        shares /= shares.sum()
        mixture = self._defended([target.component for target in self.targets], shares)
        steered = np.vstack([np.eye(len(shares)), np.tile(shares, (mixture.defensive, 1))])
        unsteered = np.full((len(steered), 1), _UNSTEERED)
        choices = np.hstack([(1 - _UNSTEERED) * steered, unsteered])
        fields = zip(*(target.controller for target in self.targets))
        controllers = Controllers(*map(np.array, fields))
        return FeedbackProposal.joining(mixture, controllers, choices)

    def _defended(self, components: list[Component], shares: np.ndarray) -> GaussianProposal:
        if not self.session.dimension:
            return GaussianProposal.of(components, shares)
        guards = self.law.guards
        weights = np.append((1 - _DEFENSIVE) * shares, _DEFENSIVE * guards.weights)
        return GaussianProposal.of(components + guards.components, weights, len(guards.weights))


def _flattened(weights: Float[np.ndarray, " count"]) -> Float[np.ndarray, " count"]:
    wanted = min(_LEAST_EFFECTIVE, len(weights) / 2)
    powers = np.linspace(1, 0, 21)
    return next(weights**power for power in powers if effective_size(weights**power) >= wanted)


def _thinning(weights: Float[np.ndarray, " count"], most: int) -> Float[np.ndarray, " count"]:
    """Chances to be kept, in proportion to the weights but at most one, that add up to `most`."""
    rising = np.sort(weights)
    certain = np.arange(len(weights))[::-1]
    cuts = np.cumsum(rising) / np.maximum(most - certain, np.finfo(float).eps)
    return np.clip(weights / max(cuts.min(), np.finfo(float).tiny), np.finfo(float).tiny, 1)


def _contenders(peaks: Float[np.ndarray, "count responses"], most: int) -> list[int]:
    """The responses nearest their limits, those first that move unlike any before them."""
    peaks = np.minimum(peaks, 1).astype(float)
    levels = np.sort(peaks, axis=0)[-min(_ELITES, len(peaks))]
    centred = peaks - peaks.mean(0)
    units = centred / np.maximum(np.linalg.norm(centred, axis=0), np.finfo(float).tiny)
    distinct: list[int] = []
    alike: list[int] = []
    for response in np.argsort(-levels, kind="stable").tolist():
        is_alike = np.any(units[:, response] @ units[:, distinct] > _ALIKE)
        (alike if is_alike else distinct).append(response)
    if np.any(levels[distinct[most:]] >= _CONTENDING * levels.max()):
        raise Stopped(
            Status.MISSED_REGION,
            f"More than {most} responses may fail, each in its own way. Use SubsetSimulation.",
        )
    return (distinct + alike)[:most]
