"""Statistics of weighted points, in fixed shapes: moments, a Gaussian fit, and K-means."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._compat.lapack import eigenvectors
from .._numerics.arrays import namespace
from .base import AnyArray, Proposal
from .gaussian import GaussianProposal

Cloud = Float[AnyArray, "count d"]
Weights = Float[AnyArray, " count"]
Members = Float[AnyArray, "count components"]  #: each point's weight, split among components

#: Lloyd's steps. Clusters only start a fit, so they need not have settled.
_K_MEANS_STEPS = 12
#: A scale spans at least so many roundings of u, so that the points drawn from it differ.
_LEAST_ROUNDINGS = 8
_LEAST_SCALE = 1e-8


def from_logs(log_weights: Weights) -> Weights:
    """Weights that add up to one, or zeros if all are zero."""
    largest = log_weights.max()
    return normalised(jnp.exp(log_weights - jnp.where(largest == -jnp.inf, 0, largest)))


def normalised(weights: Weights) -> Weights:
    total = weights.sum()
    return weights / jnp.where(total > 0, total, 1)


def effective_size(weights: Weights) -> Float[Array, ""]:
    """How many equally weighted points these count for."""
    squares = (normalised(weights) ** 2).sum()
    return jnp.where(squares == 0, 0, 1 / squares)


def mean_of(u: Cloud, weights: Weights) -> Float[AnyArray, " d"]:
    """Summed from the heaviest point, so that a narrow cloud far from zero keeps its digits."""
    heaviest = u[weights.argmax()]
    return heaviest + (weights / weights.sum()) @ (u - heaviest)


def moments(u: Cloud, weights: Weights) -> tuple[Float[AnyArray, " d"], Float[AnyArray, "d d"]]:
    """The mean and the covariance, in NumPy or in JAX."""
    mean = mean_of(u, weights)
    return mean, (u - mean).T * (weights / weights.sum()) @ (u - mean)


def responsibilities(proposal: Proposal, u: Cloud, weights: Weights) -> Members:
    """The expectation step, in NumPy or in JAX."""
    terms = proposal.log_components(u)
    odds = namespace(terms).exp(terms - terms.max(1, keepdims=True))
    return weights[:, None] * odds / odds.sum(1, keepdims=True)


def fitted_gaussians(
    u: Cloud,
    members: Members,
    shares: Float[Array, " components"],
    fallbacks: Float[Array, "#components rows d"],
    pull: float,
) -> GaussianProposal:
    """A Gaussian for each column of `members`, with the weight that `shares` gives it.

    So that no covariance collapses, each is drawn toward F^T F by `pull` points' worth, where F is
    its entry in `fallbacks`.
    """

    def one(weights: Weights, fallback: Float[Array, "rows d"]) -> tuple[Array, Array, Array]:
        mean = mean_of(u, weights)
        size = effective_size(weights)
        own = jnp.sqrt(size * normalised(weights))[:, None] * (u - mean)
        root = jnp.concatenate([own, pull**0.5 * fallback]) / jnp.sqrt(size + pull)
        axes = eigenvectors(root.T @ root)
        # The eigenvalues would lose any variance below 1e-7 of the largest, in float32.
        scales = jnp.linalg.norm(root @ axes, axis=0)
        return mean, axes, resolvable(scales, mean)

    fallbacks = jnp.broadcast_to(fallbacks, (len(shares), *fallbacks.shape[1:]))
    means, axes, scales = jax.vmap(one)(members.T, fallbacks)
    return GaussianProposal(shares, means, axes, scales, rest=scales.max(1))


def resolvable(scales: Float[Array, " d"], mean: Float[Array, " d"]) -> Float[Array, " d"]:
    """The scales, raised to what the working precision can tell apart around the mean."""
    rounding = jnp.finfo(scales.dtype).eps * (jnp.abs(mean).max() + scales.max())
    return jnp.maximum(scales, _LEAST_ROUNDINGS * rounding + _LEAST_SCALE)


def k_means(u: Cloud, weights: Weights, clusters: int, key: PRNGKeyArray, odds: Weights) -> Members:
    """Each point's weight, in the column of its cluster. A cluster may be empty.

    A point becomes one of the first centres with its `odds` times its squared distance from those
    before it, as in k-means++.
    """
    u = u - mean_of(u, weights)

    def assigned(centres: Float[Array, "clusters d"]) -> Members:
        nearest = ((centres**2).sum(1) - 2 * u @ centres.T).argmin(1)
        return jnp.where(nearest[:, None] == jnp.arange(clusters), weights[:, None], 0)

    def moved(_: Array, centres: Float[Array, "clusters d"]) -> Float[Array, "clusters d"]:
        members = assigned(centres)
        masses = members.sum(0)[:, None]
        return jnp.where(masses > 0, members.T @ u / masses, centres)

    first = _first_centres(u, weights, odds, jax.random.uniform(key, (clusters,), u.dtype))
    return assigned(jax.lax.fori_loop(0, _K_MEANS_STEPS, moved, first))


def _first_centres(
    u: Cloud, weights: Weights, odds: Weights, uniforms: Float[Array, " clusters"]
) -> Float[Array, "clusters d"]:
    def add(
        state: tuple[Weights, Weights], uniform: Float[Array, ""]
    ) -> tuple[tuple[Weights, Weights], Float[Array, " d"]]:
        chances, distances = state
        cumulative = jnp.cumsum(chances)
        centre = u[(cumulative > uniform * cumulative[-1]).argmax()]
        distances = jnp.minimum(distances, ((u - centre) ** 2).sum(1))
        return (odds * distances, distances), centre

    return jax.lax.scan(add, (weights, jnp.full_like(weights, jnp.inf)), uniforms)[1]
