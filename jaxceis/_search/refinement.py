"""How `Auto` turns Gaussians on the peaks into a proposal: cross entropy, while it pays."""

import numpy as np
from scipy import special

from .._numerics.tally import effective_size
from .._proposals.adaptation import broadened, defended, refit, undefended, with_component
from .._proposals.base import Proposal
from .._proposals.gaussian import GaussianProposal
from .._run.session import Session
from .pool import Pool
from .tempering import Batch, Temperature, record, run_levels, stalled

FEW = 12  # dimensions in which single points are good places for components
_PATIENCE = 8  # levels without progress


class Refinement:
    """Each level adds a batch to the pool, and refits the mixture to the whole pool.

    A proposal's *waste* is how many of its samples are worth one of a perfect proposal.
    """

    def __init__(self, session: Session, pool: Pool, peaks: GaussianProposal | None, effort: float):
        self.session, self.pool, self.peaks, self.effort = session, pool, peaks, effort
        traits, d = session.traits, session.dimension
        self.mixture = undefended(peaks or GaussianProposal.standard(d))
        self.anchors, self.begun = self.mixture.components, session.evaluations
        self.share = 0.1 if traits.bounded and not traits.has_margin else 0.2
        self.posterior = d <= FEW and not traits.bounded  # one whose arms can be followed
        self.tails = 0.75 if self.posterior else 0.1 * (d <= FEW)
        self.size = round(effort * max(160, 4 * d, 20 * self._components))
        self.waited, self.best, self.last_waste = 0, np.array([0.0, -np.inf, 0.0]), np.inf

    def run(self, promising: bool = False) -> Proposal:
        """A `promising` mixture first gets a small batch, which may show it to be good as it is."""
        self.session.record(first := self._defended(self.mixture))
        size = round(self.effort * max(48, 4 * self._components)) if promising else self.size
        return run_levels(self.session, first, size, self._step)

    @property
    def _components(self) -> float:
        """How many really count."""
        return float(np.exp(special.entr(self.mixture.weights).sum()))

    def _defended(self, mixture: GaussianProposal) -> GaussianProposal:
        return defended(mixture, self.peaks, self.share)

    def _step(self, batch: Batch, tried: Proposal) -> tuple[Proposal, int]:
        session, pool, d = self.session, self.pool, self.session.dimension
        assert isinstance(tried, GaussianProposal)
        pool.add(tried, batch)
        log_aim, waste = pool.log_aim(self.tails), pool.waste(tried, pool.batch.log_target).sum()
        if self._good_as_it_is(waste, len(batch.u)):
            record(session, tried, batch.weights(Temperature(0.0, 1.0)))
            return tried, 0
        have = effective_size(pool.weights(log_aim))
        wanted = max(30, min(d, 100))
        weights, exponent, threshold = pool.softened(log_aim, wanted, session.traits.has_factor)
        if weights.any():
            self.mixture = refit(self.mixture, self.anchors, pool.batch.u, weights)
        if threshold == 0 and d <= FEW and have > 0:
            self._grow(log_aim, weights)
        fitted, arrived = self._defended(self.mixture), exponent == 1 and threshold == 0
        record(session, fitted, weights, exponent=exponent, threshold=threshold)
        if arrived and self._done(tried, log_aim, waste, have):
            if self.posterior:
                chosen = self._sharpened()
            else:
                chosen = min(fitted, tried, key=lambda q: pool.waste(q, log_aim).sum())
            record(session, chosen := _patched(chosen, pool) if d <= FEW else chosen, weights)
            return chosen, 0
        progress = np.array([exponent, -threshold, have])
        self.waited = 0 if (progress > self.best * [1, 0.99, 1.03]).any() else self.waited + 1
        self.best, spent = np.maximum(self.best, progress), session.evaluations - self.begun
        if self.waited == _PATIENCE and not arrived:
            raise stalled(have > 0)
        if self.waited == _PATIENCE or (arrived and spent > 40 * self.size):
            return fitted, 0
        return fitted, max(self.size, spent // 3 * arrived)

    def _good_as_it_is(self, waste: float, drawn: int) -> bool:
        room = max(0.08, min(0.4 * self.size * self.session.goal.precision**2, 0.3))
        return (
            not self.session.traits.has_margin
            and 0 < waste < 1 + self.share + room
            and effective_size(self.pool.weights(self.pool.batch.log_target)) > 0.5 * drawn
        )

    def _done(self, tried: Proposal, log_aim: np.ndarray, waste: float, have: float) -> bool:
        """Whether `have` effective points support the fit, and more would not pay.

        It spends up to half of what the final stage would still cost. The `waste` of the proposal
        just drawn from is an honest figure for that; the new fit's would be hopeful.
        """
        session, d, components = self.session, self.session.dimension, self._components
        each = 20 + 16 * d * (2 < d <= FEW)
        enough = self.effort * min(max(100, 4 * d) + each * (components - 1) + 30, 2000)
        final = (waste - 1) / session.goal.precision**2
        spent = min(session.evaluations - self.begun, 20 * self.size) + self.size
        lenient = final <= spent and (d > FEW or (session.traits.bounded and components > 6))
        supported = have >= enough / (3 if lenient else 1)
        settled, self.last_waste = waste > 0.9 * self.last_waste and have > 2 * enough, waste
        # A posterior whose flattened form is still poorly covered has arms yet to be found.
        if self.posterior and spent < 20 * self.size:
            supported &= self.pool.waste(tried, log_aim).sum() < 3.3
        return supported and (final < 2 * spent or settled)

    def _grow(self, log_aim: np.ndarray, weights: np.ndarray) -> None:
        """Add components where the mixture is thinnest, while the points can support them."""
        pool, d, have = self.pool, self.session.dimension, effective_size(weights)
        waste = pool.waste(self._defended(self.mixture), log_aim)
        # A component's parameters flatter the fit by this much on the points that it is fitted to.
        flattery = 1.5 * (1 + d * (d + 3) / 2) / have
        for _ in range(3):
            if have < (len(self.mixture.weights) + 1) * (15 + 4 * d):
                break
            larger = with_component(self.mixture, pool.batch.u[waste.argmax()])
            trial = refit(larger, [], pool.batch.u, weights)
            trial_waste = pool.waste(self._defended(trial), log_aim)
            if trial_waste.sum() > (0.95 - flattery) * waste.sum():
                break
            self.mixture, waste = trial, trial_waste

    def _sharpened(self) -> GaussianProposal:
        """A fit to the posterior itself, with as much of the flattened one as its tails need."""
        pool, broad, log_aim = self.pool, self.mixture, self.pool.log_aim(0.05)
        sharp = refit(broad, self.anchors, pool.batch.u, pool.weights(pool.batch.log_target))
        blends = [
            GaussianProposal.of(
                sharp.components + broad.components,
                np.append((1 - share) * sharp.weights, share * broad.weights),
            )
            for share in (0.3, 0.5, 0.75)
        ]
        choices = map(self._defended, [*blends, broad])
        return min(choices, key=lambda q: pool.waste(q, log_aim).sum())


def _patched(proposal: GaussianProposal, pool: Pool) -> GaussianProposal:
    """Small defensive Gaussians on the known failing points that would still weigh the most.

    A few points cannot support a fit, but they do show a region that the final stage would meet
    too seldom for its error bar to know of.
    """
    log_target = pool.batch.log_target
    mass = pool.weights(log_target)
    for _ in range(24):
        waste = pool.waste(proposal, log_target)
        if mass[thin := waste > 25 * mass].sum() < 0.002:
            break
        u = pool.batch.u[point := np.where(thin, waste, 0).argmax()]
        component = proposal.components[int(proposal.log_components(u)[: proposal.aimed].argmax())]
        patch = GaussianProposal.of([broadened(component._replace(mean=u))])
        # The share that brings this point's weight down to three times the mean.
        share = waste[point] / (3 * mass[point]) * np.exp(proposal.log_prob(u) - patch.log_prob(u))
        weights = np.append(proposal.weights, np.clip(share, 0.002, 0.03))
        proposal = GaussianProposal.of(
            proposal.components + patch.components, weights, proposal.defensive + 1
        )
    return proposal
