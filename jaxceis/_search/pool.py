"""Every point that a search has evaluated, weighted as one sample of the mixture of its sources."""

import math

import numpy as np
from scipy import special

from .._numerics.tally import effective_size, normalised
from .._proposals.base import Proposal, log_standard
from .tempering import Batch, Temperature


class Pool:
    """Wide early samples stay in it, so a region that later levels neglect keeps its weight."""

    def __init__(self, dimension: int):
        self.sources: list[tuple[Proposal, int]] = []
        self.batch = Batch(np.empty((0, dimension)), *np.empty((3, 0)))
        self._log_sum = np.empty(0)

    def add(self, proposal: Proposal, new: Batch, drawn: int | None = None) -> None:
        """`drawn` counts the points too that were left out of `new` for having no weight."""
        self.sources.append((proposal, drawn := drawn or len(new.u)))
        old = np.logaddexp(self._log_sum, math.log(drawn) + proposal.log_prob(self.batch.u))
        terms = [math.log(count) + source.log_prob(new.u) for source, count in self.sources]
        self._log_sum = np.concatenate([old, np.logaddexp.reduce(terms)])
        batch = Batch(*map(np.concatenate, zip(self.batch, new)))
        self.batch = batch._replace(log_ratio=log_standard(batch.u) - self._log_sum)

    def log_aim(self, tails: float) -> np.ndarray:
        """The target over the prior, with a share `tails` of it flattened.

        A fit to the target itself never learns of the arms and ridges that it fails to sample.
        A power of the density has the same peaks, with those arms raised into view.
        """
        log_target, log_ratio = self.batch.log_target, self.batch.log_ratio
        if not tails or not np.any(log_target > -np.inf):
            return log_target
        log_prior, power = (
            log_standard(self.batch.u),
            1 / (1 + 3.5 / math.sqrt(self.batch.u.shape[1])),
        )
        log_flat = power * (log_target + log_prior) - log_prior
        return np.logaddexp(
            math.log(1 - tails) + log_target - special.logsumexp(log_target + log_ratio),
            math.log(tails) + log_flat - special.logsumexp(log_flat + log_ratio),
        )

    def weights(self, log_aim: np.ndarray) -> np.ndarray:
        return normalised(self.batch.log_ratio + log_aim)

    def waste(self, proposal: Proposal, log_aim: np.ndarray) -> np.ndarray:
        """Each point's part in the mean square of the proposal's weights, over their mean squared.

        The sum is one for a perfect proposal, and one plus its weights' squared c.o.v. otherwise.
        """
        counts, out = log_aim > -np.inf, np.zeros(len(log_aim))
        log_mass = log_aim[counts] + self.batch.log_ratio[counts]
        log_square = log_mass + log_aim[counts] + proposal.log_ratio(self.batch.u[counts])
        out[counts] = np.exp(np.minimum(log_square - 2 * special.logsumexp(log_mass), 300))
        return out

    def softened(
        self, log_aim: np.ndarray, wanted: float, has_factor: bool
    ) -> tuple[np.ndarray, float, float]:
        """Weights for the hardest target that leaves `wanted` effective points.

        The margin's threshold is raised first, and then the factor's exponent lowered. Returns
        the weights, the exponent and the threshold.
        """
        batch = self.batch
        weights, power = _flattened(batch.log_ratio + log_aim, wanted)
        if power > 0.3 and effective_size(weights) >= wanted:  # a few heavy points, no more
            return weights, power, 0.0
        order = np.argsort(batch.margin)
        margin = np.maximum(batch.margin[order], 0)
        ends = np.append(margin[1:] > margin[:-1], True) & np.isfinite(margin)  # ties go together
        for exponent in 0.6 ** np.arange(80 if has_factor else 1):
            logs = batch.log_ratio + batch.log_softened(Temperature(math.inf, exponent))
            with np.errstate(invalid="ignore"):
                sizes = 2 * np.logaddexp.accumulate(logs[order]) - np.logaddexp.accumulate(
                    2 * logs[order]
                )
            if (enough := ends & (sizes >= math.log(wanted))).any():
                threshold = float(margin[enough.argmax()])
                plateau = (
                    threshold > 0 and (margin == threshold).sum() > 2 and margin[0] < threshold
                )
                if not plateau:
                    return (
                        normalised(np.where(batch.margin <= threshold, logs, -np.inf)),
                        exponent,
                        threshold,
                    )
                threshold = float(margin[margin < threshold][-1])
                break
        else:
            threshold = float(margin[min(int(wanted), len(margin) - 1)])
        weights, power = _flattened(np.where(batch.margin <= threshold, logs, -np.inf), wanted)
        return weights, exponent * power, threshold


def _flattened(log_weights: np.ndarray, wanted: float) -> tuple[np.ndarray, float]:
    """Weights to a power low enough to leave `wanted` effective points: a step part of the way."""
    for power in 0.8 ** np.arange(50):
        weights = normalised(power * log_weights)
        if effective_size(weights) >= min(wanted, 0.5 * np.isfinite(log_weights).sum()):
            break
    return weights, power
