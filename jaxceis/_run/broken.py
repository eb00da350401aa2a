"""Samples at which the model gives NaN: harmless far in the tails, and an error anywhere else."""

import dataclasses
import math

import numpy as np
from jaxtyping import Bool, Float

from .._checks import show
from .._errors import ModelError
from .._inputs.inputs import Inputs
from .._io.result import Result
from .._io.stage import Broken
from .goal import DEFAULT_COV

#: Broken samples this probable would move any result, so there is no point in going on.
_FATAL_PROBABILITY = 0.02
#: They may hold this share of the result's standard error, and still be left out.
_HARMLESS_SHARE = 0.1
#: With no failure found there is no standard error; below this they count for nothing.
_NEGLIGIBLE = 1e-30
#: The largest coordinates of a broken point that are tried alone.
_MOST_COORDINATES = 20
#: Where to look between the origin and the nearest broken point.
RAY = np.linspace(0.04, 0.98, 48)


def noted(
    so_far: Broken,
    inputs: Inputs,
    u: Float[np.ndarray, "count d"],
    is_broken: Bool[np.ndarray, " count"],
    log_ratio: Float[np.ndarray, " count"] | None = None,
) -> Broken:
    """The record with these points too. `log_ratio` weighs them as a sample of the prior."""
    if not is_broken.any():
        return so_far
    share = 0.0 if log_ratio is None else np.exp(log_ratio[is_broken]).sum() / len(u)
    return unless_fatal(so_far.add(u[is_broken], float(share)), inputs)


def unless_fatal(broken: Broken, inputs: Inputs) -> Broken:
    if broken.probability > _FATAL_PROBABILITY:
        raise model_error(inputs, broken.nearest_point)
    return broken


def model_error(inputs: Inputs, u: Float[np.ndarray, " d"]) -> ModelError:
    x = {name: np.asarray(value) for name, value in inputs.from_normal(u).items()}
    where = ", ".join(f"{name}={show(value)}" for name, value in x.items())
    return ModelError(
        f"The model gives NaN (or a singular mass, or an infinite matrix) at {where}. Such samples "
        "are probable enough to move the result. Make the model hold there, or choose marginals "
        "that exclude them, such as LogNormal or TruncatedNormal.",
        x,
    )


def simplified_points(points: Float[np.ndarray, "kept d"]) -> Float[np.ndarray, "trials d"]:
    """Each point with only one, or only a few, of its largest coordinates.

    A far sample is improbable in every coordinate, so by itself it understates a broken region.
    """
    dimension = points.shape[1]
    trials = []
    for u in points:
        rank = np.argsort(np.argsort(-np.abs(u)))
        trials += [u * (rank == k) for k in range(min(dimension, _MOST_COORDINATES))]
        trials += [u * (rank < 2**k) for k in range(1, dimension.bit_length())]
    return np.array(trials)


def reported(broken: Broken, inputs: Inputs, result: Result) -> Result:
    """Raise if the broken samples could move the result; else mention them in its message."""
    if not broken.count:
        return result
    cov = DEFAULT_COV if math.isnan(result.cov) else min(result.cov, 1)  # FORM has none
    standard_error = cov * result.probability
    if broken.probability > max(_HARMLESS_SHARE * standard_error, _NEGLIGIBLE):
        raise model_error(inputs, broken.nearest_point)
    x = inputs.from_normal(broken.nearest_point)
    where = ", ".join(f"{name}={show(x[name])}" for name in inputs.random_names)
    note = (
        f" The model gave NaN at {broken.count} samples far in the tails, such as {where}. Their "
        f"probability, about {broken.probability:.0e}, is too small to move the result."
    )
    return dataclasses.replace(result, message=result.message + note)
