"""The member of a family under which importance sampling has the least variance."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

from .._compile.programs import compiled, engine
from .._numerics.arrays import float_type
from .._numerics.random import sample_key
from .base import AnyArray, Proposal
from .families import Family, on_host
from .weighted import Cloud, Weights

#: The descent ends when a step changes the second moment by less than this share, or after so many.
_LEAST_CHANGE = 1e-5
_MOST_STEPS = 60
#: What the length of a step is multiplied by, after one that gained and after one that lost.
_LONGER = 1.3
_SHORTER = 0.3


class _Trial(NamedTuple):
    proposal: Proposal
    weights: Weights  #: that it was fitted to
    shares: Weights  #: of each point in its second moment
    log_moment: Float[Array, ""]


def least_variance(
    family: Family, u: Cloud, log_weights: Weights, words: UInt32[np.ndarray, "2"]
) -> Proposal:
    """The q that minimises the sum of w phi / q, for failing points u with importance weights w.

    At the minimum, q is the likeliest fit to each point's share of that sum. Starting from the
    cross-entropy fit, the weights move part of the way toward those shares. In an exponential
    family that is a step of the natural gradient, and the objective is convex.
    """

    def trial(weights: Weights, toward: Weights, length: float) -> _Trial:
        return compiled(_trial)(family, u, log_weights, weights, toward, np.array(length), words)

    nothing = np.zeros(len(u), float_type())
    best = trial(nothing, nothing, 0.0)
    length = 1.0
    for _ in range(_MOST_STEPS):
        new = trial(best.weights, best.shares, length)
        gain = float(best.log_moment) - float(new.log_moment)
        if gain > 0:
            best = new
        if abs(gain) < _LEAST_CHANGE:
            break
        length = min(length * (_LONGER if gain > 0 else _SHORTER), 1.0)
    return on_host(best.proposal)


@engine
def _trial(
    family: Family,
    u: Cloud,
    log_weights: Weights,
    weights: Weights,
    toward: Weights,
    length: Float[Array, ""],
    words: UInt32[AnyArray, "2"],
) -> _Trial:
    """With no `weights` yet, this is the cross-entropy fit."""
    weights = weights + length * (toward - weights)
    weights = jnp.where(weights.any(), weights, jax.nn.softmax(log_weights))
    proposal = family.update(u, weights, sample_key(words))
    log_terms = jnp.where(log_weights > -jnp.inf, log_weights + proposal.log_ratio(u), -jnp.inf)
    return _Trial(proposal, weights, jax.nn.softmax(log_terms), jax.nn.logsumexp(log_terms))
