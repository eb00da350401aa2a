"""The families that cross entropy fits to weighted points."""

import abc
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float
from scipy import special

from .._checks import whole_number
from .._numerics.tally import effective_size
from .base import Proposal
from .gaussian import Component, GaussianProposal
from .polar import PolarProposal

Cloud = Float[np.ndarray, "count d"]
Weights = Float[np.ndarray, " count"]


def moments(u: Cloud, weights: Weights) -> tuple[np.ndarray, np.ndarray]:
    weights = weights / weights.sum()
    mean = weights @ u
    return mean, (u - mean).T * weights @ (u - mean)


def steadied(u: Cloud, weights: Weights, fallback: np.ndarray, pull: float) -> Component:
    """The weighted Gaussian fit. `pull` points' worth of `fallback` keep it from collapsing."""
    (mean, covariance), size = moments(u, weights), effective_size(weights)
    return Component.of(mean, (size * covariance + pull * fallback) / (size + pull))


def k_means(
    u: Cloud, weights: Weights, count: int, generator: np.random.Generator, *, spread: bool = False
) -> Float[np.ndarray, "count clusters"]:
    """Each point's weight, in the column of its cluster. Clusters left empty are dropped.

    With `spread`, the first centres are picked regardless of weight, so that a light but distant
    group keeps a cluster.
    """
    pull = (weights > 0) * 1.0 if spread else weights
    centres: list[np.ndarray] = []
    odds = weights
    while len(centres) < count and odds.sum() > 0:
        centres.append(u[generator.choice(len(u), p=odds / odds.sum())])
        distance = pull * ((u - centres[-1]) ** 2).sum(1)
        odds = distance if len(centres) == 1 else np.minimum(odds, distance)
    means = np.array(centres)
    for _ in range(20):
        nearest = ((means**2).sum(1) - 2 * u @ means.T).argmin(1)
        members = weights[:, None] * (nearest[:, None] == np.arange(len(means)))
        members = members[:, members.sum(0) > 0]
        means = members.T @ u / members.sum(0)[:, None]
    return members


def responsibilities(proposal: Proposal, u: Cloud, weights: Weights) -> np.ndarray:
    return weights[:, None] * special.softmax(proposal.log_components(u), axis=1)


class Family(eqx.Module):
    """A family of densities that can be fitted to weighted points by maximum likelihood."""

    @abc.abstractmethod
    def fit(self, u: Cloud, weights: Weights, generator: np.random.Generator) -> Proposal: ...


class _Mixture(Family):
    components: int = eqx.field(static=True)

    def __init__(self, components: int):
        self.components = whole_number("components", components)

    @abc.abstractmethod
    def _maximise(self, u: Cloud, members: np.ndarray) -> Proposal: ...

    def fit(self, u: Cloud, weights: Weights, generator: np.random.Generator) -> Proposal:
        """Weighted expectation-maximisation, from K-means."""
        members, previous = k_means(u, weights, self.components, generator), -np.inf
        for _ in range(50):
            alive = np.array([effective_size(column) >= 2 for column in members.T])
            alive &= members.sum(0) > 1e-4 * weights.sum()
            proposal = self._maximise(u, members[:, alive] if alive.any() else weights[:, None])
            score = weights @ proposal.log_prob(u) / weights.sum()
            if len(proposal.weights) == 1 or score < previous + 1e-3:
                break
            members, previous = responsibilities(proposal, u, weights), score
        return proposal


class GaussianMixture(_Mixture):
    """Several Gaussians with full covariances, for separate failure regions."""

    def _maximise(self, u: Cloud, members: np.ndarray) -> Proposal:
        sampled, pull = moments(u, np.ones(len(u)))[1], 1 + u.shape[1] / 2
        sampled = sampled + 1e-3 * max(np.trace(sampled), 1e-9) / u.shape[1] * np.eye(u.shape[1])
        components = [steadied(u, column, sampled, pull) for column in members.T]
        return GaussianProposal.of(components, members.sum(0))


class Gaussian(GaussianMixture):
    """One Gaussian with a full covariance. It suits up to about ten variables."""

    def __init__(self) -> None:
        self.components = 1


class ShiftedNormal(Family):
    """The standard normal density with only its mean fitted."""

    def fit(self, u: Cloud, weights: Weights, generator: np.random.Generator) -> Proposal:
        return GaussianProposal.of([Component.round(weights @ u / weights.sum())])


class VonMisesFisherNakagami(_Mixture):
    """A direction and a radius, with d + 3 parameters a component. It suits many variables."""

    def __init__(self, components: int = 1):
        super().__init__(components)

    def _maximise(self, u: Cloud, members: np.ndarray) -> Proposal:
        square, d = np.maximum((u * u).sum(1), 1e-300), u.shape[1]

        def part(weights: Weights) -> Any:
            size, weights = effective_size(weights), weights / weights.sum()
            resultant = weights / np.sqrt(square) @ u
            length, spread = np.linalg.norm(resultant), weights @ square
            chi = min(float(length), 0.95)
            # One point's worth of the standard normal's scatter keeps the shape finite.
            scatter = (size * weights @ (square / spread - 1) ** 2 + 2 / d) / (size + 1)
            direction = resultant / length if length > 0 else np.eye(1, d)[0]
            return direction, chi * (d - chi**2) / (1 - chi**2), max(1 / scatter, 0.5), spread

        return PolarProposal.of([part(column) for column in members.T], members.sum(0))
