"""The samples that a final stage keeps: the first that fail, and the few that weigh the most.

The first are a fair weighted sample of failure. The heaviest show where a proposal is too thin.
"""

import math
from typing import TypedDict

import jax
import numpy as np
from jaxtyping import Float

from .._inputs.inputs import Inputs
from .._io.result import WeightedSamples
from .._numerics.arrays import float_type
from .._numerics.tally import normalised

HEAVIEST = 6
#: Enough for a histogram; fewer in many dimensions, so that a checkpoint stays at some 10 MB.
_MOST_FIRST = 8192
_MOST_NUMBERS = 2**20

Points = Float[np.ndarray, "count d"]
LogWeights = Float[np.ndarray, " count"]


class Heaviest(TypedDict):
    u: Points
    log_weights: LogWeights


class First(Heaviest):
    x: dict[str, np.ndarray]


class Kept(TypedDict):
    first: First
    largest: Heaviest


def nothing(inputs: Inputs) -> Kept:
    u = np.empty((0, inputs.dimension))
    x = {name: np.empty((0, *inputs[name].shape), float_type()) for name in inputs.random_names}
    return Kept(
        first=First(u=u, x=x, log_weights=np.empty(0)),
        largest=Heaviest(u=u, log_weights=np.empty(0)),
    )


def room(kept: Kept | None, dimension: int) -> int:
    """How many more of the first samples are wanted."""
    values = [] if kept is None else kept["first"]["x"].values()
    width = sum(math.prod(value.shape[1:]) for value in values)  # a field has more than its terms
    most = min(_MOST_FIRST, _MOST_NUMBERS // max(dimension, width, 1))
    return most if kept is None else most - len(kept["first"]["u"])


def with_first(kept: Kept, batches: list[tuple[Points, dict[str, np.ndarray], LogWeights]]) -> Kept:
    wanted = room(kept, kept["first"]["u"].shape[1])
    if wanted <= 0 or not batches:
        return kept
    u, x, log_weights = jax.tree.map(lambda *parts: np.concatenate(parts), *batches)
    rows = np.flatnonzero(log_weights > -np.inf)[:wanted]
    new = First(u=u, x=x, log_weights=log_weights)
    first = jax.tree.map(lambda old, more: np.concatenate([old, more[rows]]), kept["first"], new)
    return Kept(first=first, largest=kept["largest"])


def with_heaviest(kept: Kept, batches: list[tuple[Points, Float[np.ndarray, " more"]]]) -> Kept:
    """Each batch gives its heaviest points, and its largest log-weights in the same order."""
    old = kept["largest"]
    u = np.concatenate([old["u"], *(points for points, _ in batches)])
    log_weights = np.concatenate([old["log_weights"], *(logs[: len(p)] for p, logs in batches)])
    rows = np.argsort(-log_weights, kind="stable")[:HEAVIEST]
    rows = rows[log_weights[rows] > -np.inf]
    return Kept(first=kept["first"], largest=Heaviest(u=u[rows], log_weights=log_weights[rows]))


def weighted_samples(kept: Kept | None) -> WeightedSamples | None:
    if kept is None or not len(kept["first"]["u"]):
        return None
    first = kept["first"]
    return WeightedSamples(first["x"], normalised(first["log_weights"]), first["u"])
