"""Mixtures of Gaussians whose covariances are a multiple of the identity plus a few axes."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float

from .._numerics.arrays import namespace
from .base import Points, Proposal


class Component(NamedTuple):
    """One Gaussian, with standard deviations `scales` along `axes` and `rest` elsewhere."""

    mean: Float[np.ndarray, " d"]
    axes: Float[np.ndarray, "d rank"]
    scales: Float[np.ndarray, " rank"]
    rest: float = 1.0

    @staticmethod
    def round(mean: np.ndarray, scale: float = 1.0) -> "Component":
        return Component(mean, np.zeros((len(mean), 0)), np.zeros(0), scale)

    @staticmethod
    def of(mean: np.ndarray, covariance: np.ndarray, tolerance: float = 0.0) -> "Component":
        """Directions whose scale is within `tolerance` of the median one need no axis."""
        variances, axes = np.linalg.eigh(covariance)
        scales = np.sqrt(np.maximum(variances, max(1e-12 * variances[-1], 1e-16)))
        rest = float(np.median(scales))
        own = np.abs(np.log(scales / rest)) >= tolerance
        return Component(mean, axes[:, own], scales[own], 1.0 if own.all() else rest)

    def stretch(self, z: np.ndarray, power: float = 1.0) -> np.ndarray:
        """z times the covariance to half that power."""
        rest = self.rest**power
        return rest * z + (z @ self.axes) * (self.scales**power - rest) @ self.axes.T


class GaussianProposal(Proposal):
    """A Gaussian mixture over u. The last `defensive` components guard against a poor fit."""

    weights: Float[Any, " components"]
    means: Float[Any, "components d"]
    axes: Float[Any, "components d rank"]
    scales: Float[Any, "components rank"]
    rest: Float[Any, " components"]
    defensive: int = eqx.field(static=True, default=0)

    @staticmethod
    def of(
        components: Sequence[Component], weights: Any = None, defensive: int = 0
    ) -> "GaussianProposal":
        weights = np.ones(len(components)) if weights is None else np.maximum(weights, 1e-12)
        rank, rest = (
            max(len(component.scales) for component in components),
            np.array([b.rest for b in components]),
        )
        axes = np.zeros((len(components), len(components[0].mean), rank))
        scales = np.repeat(rest[:, None], rank, axis=1)
        for k, component in enumerate(components):
            axes[k, :, : len(component.scales)], scales[k, : len(component.scales)] = (
                component.axes,
                component.scales,
            )
        means = np.array([component.mean for component in components])
        return GaussianProposal(weights / weights.sum(), means, axes, scales, rest, defensive)

    @staticmethod
    def standard(dimension: int, scale: float = 1.0) -> "GaussianProposal":
        return GaussianProposal.of([Component.round(np.zeros(dimension), scale)])

    @property
    def components(self) -> list[Component]:
        parts = zip(self.means, self.axes, self.scales, self.rest, self.axes.any(1))
        return [
            Component(mean, axes[:, own], s[own], float(rest)) for mean, axes, s, rest, own in parts
        ]

    @property
    def centres(self) -> Float[Any, "components d"]:
        return self.means

    @property
    def aimed(self) -> int:
        return len(self.weights) - self.defensive

    def log_components(self, u: Points) -> Float[Any, "... components"]:
        xp = namespace(self, u)
        u, rest = xp.asarray(u), self.rest[:, None]
        if xp is np:  # with no array of points by components by dimensions
            along = (u @ _side_by_side(self.axes)).reshape(*u.shape[:-1], *self.scales.shape)
            along = along - (self.means[:, :, None] * self.axes).sum(1)
            distance = (u * u).sum(-1)[..., None] - 2 * u @ self.means.T + (self.means**2).sum(1)
            square = distance / self.rest**2 + (along**2 * (self.scales**-2 - rest**-2)).sum(-1)
        else:  # with no difference of large squares, which float32 would lose if it is narrow
            gap = u[..., None, :] - self.means
            along = xp.einsum("...kd,kdr->...kr", gap, self.axes, precision="highest")
            gap = gap - xp.einsum("...kr,kdr->...kd", along, self.axes, precision="highest")
            square = ((gap / rest) ** 2).sum(-1) + ((along / self.scales) ** 2).sum(-1)
        log_volume = xp.log(self.scales / rest).sum(1) + self.dimension * xp.log(self.rest)
        constant = 0.5 * self.dimension * math.log(2 * math.pi)
        return xp.log(self.weights) - log_volume - constant - 0.5 * square

    def draw_from(self, generator: Any, component: Any) -> Float[Any, "count d"]:
        count, axes = len(component), _side_by_side(self.axes)
        z = generator.standard_normal((count, self.dimension))
        chosen = component[:, None, None] == np.arange(len(self.weights))[:, None]
        extra = (chosen * (self.scales - self.rest[:, None])).reshape(count, self.scales.size)
        return self.means[component] + self.rest[component, None] * z + (z @ axes) * extra @ axes.T


def _side_by_side(axes: Float[Any, "components d rank"]) -> Float[Any, "d components*rank"]:
    return axes.transpose(1, 0, 2).reshape(axes.shape[1], axes.shape[0] * axes.shape[2])
