"""RU-SAIS: reliability updating by sequential adaptive importance sampling."""

import functools

import numpy as np

from .._checks import fraction, positive_number, whole_number
from .._numerics.tally import effective_size, weight_cov
from .._proposals.base import Proposal
from .._proposals.families import k_means, moments, responsibilities, steadied
from .._proposals.gaussian import Component, GaussianProposal
from .._run.session import Session
from .._search.tempering import Batch, Temperature, cool, record, relative_cov, run_levels
from .importance_sampling import ImportanceSampling

_REFINED_COV = 0.05
_MOST_REFINEMENTS = 8


class SequentialImportanceSampling(ImportanceSampling):
    """RU-SAIS: temper the indicator and the likelihood together, then refine by cross entropy.

    Each level keeps the c.o.v. of the step's weights at `weight_cov`, and puts equal Gaussians on
    the `components` centres of a weighted K-means. Tempering ends when the likelihood is whole
    and `failure_share` of a level fails. Cross entropy then refines the mixture on levels twice
    as large, until one of them gives a c.o.v. of 5%. The defaults are 10 components, or two a
    dimension up to 40, and 50 samples a component.
    """

    components: int | None
    samples_per_level: int | None
    weight_cov: float
    failure_share: float

    def __init__(
        self,
        components: int | None = None,
        samples_per_level: int | None = None,
        weight_cov: float = 1.0,
        failure_share: float = 0.1,
    ):
        self.components = None if components is None else whole_number("components", components)
        self.samples_per_level = (
            None
            if samples_per_level is None
            else whole_number("samples_per_level", samples_per_level, 2)
        )
        self.weight_cov = positive_number("weight_cov", weight_cov)
        self.failure_share = fraction("failure_share", failure_share)

    def search(self, session: Session, start: Proposal | None) -> Proposal:
        components = self.components or min(max(10, 2 * session.dimension), 40)
        size = self.samples_per_level or 50 * components
        now, refinements = Temperature(), 0

        def temper(batch: Batch, proposal: Proposal) -> tuple[Proposal, int]:
            nonlocal now
            if now.exponent == 1 and np.mean(batch.log_target > -np.inf) >= self.failure_share:
                return proposal, 0
            if start is not None and not session.levels:
                # Earlier samples follow an earlier posterior, not the prior: measure from them.
                now = cool(
                    session, batch, now, lambda t: weight_cov(batch.weights(t)), 3 * self.weight_cov
                )
            now = cool(
                session, batch, now, functools.partial(relative_cov, batch, now), self.weight_cov
            )
            if (weights := batch.weights(now)).any():
                proposal = _clustered(batch.u, weights, components, session.generator)
            smoothing = now.smoothing if session.traits.has_margin else 0.0
            record(session, proposal, weights, exponent=now.exponent, smoothing=smoothing)
            return proposal, size

        def refine(batch: Batch, proposal: Proposal) -> tuple[Proposal, int]:
            nonlocal refinements
            assert isinstance(proposal, GaussianProposal)
            weights, refinements = batch.weights(Temperature(0.0, 1.0)), refinements + 1
            precise = weight_cov(weights) <= _REFINED_COV * np.sqrt(len(weights))
            if weights.any() and not precise:
                proposal = _refined(proposal, batch.u, weights)
            record(session, proposal, weights)
            return proposal, 0 if precise or refinements == _MOST_REFINEMENTS else 2 * size

        rough = run_levels(
            session, start or GaussianProposal.standard(session.dimension), size, temper
        )
        return run_levels(session, rough, 2 * size, refine)


def _clustered(
    u: np.ndarray, weights: np.ndarray, count: int, generator: np.random.Generator
) -> Proposal:
    """Equal Gaussians on the clusters' centres, each as wide as the whole sample, up to one."""
    members, size = k_means(u, weights, count, generator, spread=True), effective_size(weights)
    variances = (size * np.diag(moments(u, weights)[1]) + u.var(0)) / (size + 1)
    scales, axes = np.sqrt(np.minimum(variances, 1)), np.eye(u.shape[1])
    return GaussianProposal.of(
        [Component(c, axes, scales) for c in members.T @ u / members.sum(0)[:, None]]
    )


def _refined(mixture: GaussianProposal, u: np.ndarray, weights: np.ndarray) -> Proposal:
    """One step of Kurtz and Song's update. A component with few points stays near its old shape."""
    members, identity = responsibilities(mixture, u, weights), np.eye(u.shape[1])
    components = [
        steadied(u, column, component.stretch(identity, 2), 2.0 * u.shape[1] + 2)
        if column.sum() > 1e-12
        else component
        for component, column in zip(mixture.components, members.T)
    ]
    return GaussianProposal.of(components, members.sum(0) + 0.05 / len(components))
