"""The marginal density of a Gaussian mixture, across some directions that are integrated out."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from .base import log_standard
from .gaussian import Component, GaussianProposal
from .low_rank import Rows


def across(directions: Rows, u: Float[np.ndarray, "... d"]) -> Float[np.ndarray, "... d"]:
    """The part of u that is normal to the orthonormal `directions`."""
    return u - u @ directions.T @ directions


class Projected(NamedTuple):
    directions: Rows
    mixture: GaussianProposal  #: along the directions, each component has mean 0 and scale `rest`

    @staticmethod
    def of(mixture: GaussianProposal, directions: Rows) -> "Projected":
        components = [_projected(component, directions) for component in mixture.components]
        return Projected(directions, GaussianProposal.of(components, mixture.weights))

    def log_ratio(self, u: Float[np.ndarray, "count d"]) -> Float[np.ndarray, " count"]:
        """The logarithm of the importance weight of the part of u across the directions."""
        free = across(self.directions, u)
        terms = self.mixture.log_components(free) + len(self.directions) * np.log(self.mixture.rest)
        return log_standard(free) - special.logsumexp(terms, axis=1)


def _projected(component: Component, directions: Rows) -> Component:
    mean, axes, scales, rest = component
    basis, overlaps = np.linalg.qr(across(directions, axes.T).T)
    extra, turn = np.linalg.eigh(overlaps * (scales**2 - rest**2) @ overlaps.T)
    least = scales.min(initial=rest) ** 2  # no marginal is thinner, except by rounding
    variances = np.maximum(rest**2 + extra, least)
    return Component(across(directions, mean), basis @ turn, np.sqrt(variances), rest)
