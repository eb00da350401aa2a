"""The inputs that get an index, each as directions in standard normal space."""

import math
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from .._inputs.conditional import Conditional, normal_shape
from .._inputs.inputs import Inputs, with_factor
from .._inputs.marginals import Marginal
from .._proposals.low_rank import Rows

#: Every index costs two evaluations a sample. A longer vector gets one only as a whole,
_LONGEST_ITEMISED = 20
#: and there are at most so many in all.
_MOST_GROUPS = 200
#: A direction that moves the copula's normals by less is the rounding of a singular correlation.
_RANK_TOLERANCE = 1e-3


class Group(NamedTuple):
    """One variable, or one entry of it. For an independent one, both spans are its own axes."""

    held: Rows  #: orthonormal directions that fix its value
    own: Rows  #: those that leave every other input as it is


def groups_of(inputs: Inputs) -> dict[str, Group]:
    for name in inputs.random_names:
        if isinstance(inputs[name], Conditional):
            raise ValueError(
                f"sobol_indices cannot take {name!r}, whose law depends on other inputs. Declare a "
                "standard normal in its place, and transform that in the limit state."
            )
    positions = _positions(inputs)
    if len(positions) > _MOST_GROUPS:
        raise ValueError(
            f"{len(positions)} Sobol indices are past the limit of {_MOST_GROUPS}. Join inputs "
            f"into vectors: one of over {_LONGEST_ITEMISED} entries gets a single index."
        )
    if inputs.correlation is None or not inputs.correlation.size:
        axes = np.eye(inputs.dimension)
        return {name: Group(axes[rows], axes[rows]) for name, rows in positions.items()}
    factor = _factor(inputs, positions)
    return {name: _correlated(factor, rows) for name, rows in positions.items()}


def _positions(inputs: Inputs) -> dict[str, slice]:
    """Where each variable lies in u, and each entry of a short vector that is not a field."""
    labels = inputs.labels
    positions = {}
    start = 0
    for name in inputs.random_names:
        stop = start + math.prod(normal_shape(inputs[name]))
        positions[name] = slice(start, stop)
        if isinstance(inputs[name], Marginal) and stop - start <= _LONGEST_ITEMISED:
            positions |= {labels[index]: slice(index, index + 1) for index in range(start, stop)}
        start = stop
    return positions


def _correlated(factor: Float[np.ndarray, "d d"], rows: slice) -> Group:
    held = scipy.linalg.orth(factor[rows].T, _RANK_TOLERANCE)
    own = scipy.linalg.null_space(np.delete(factor, rows, axis=0), _RANK_TOLERANCE)
    return Group(held.T, own.T)


def _factor(inputs: Inputs, positions: dict[str, slice]) -> Float[np.ndarray, "d d"]:
    """The matrix from u to the normals of all variables. A field takes no part in the copula."""
    names = [name for name in inputs.random_names if isinstance(inputs[name], Marginal)]
    joined = np.r_[*(positions[name] for name in names)]
    factor = np.eye(inputs.dimension)
    factor[np.ix_(joined, joined)] = with_factor(inputs)._factor
    is_correlated = np.zeros(inputs.dimension, bool)
    is_correlated[joined] = np.count_nonzero(np.asarray(inputs.correlation), axis=1) > 1
    for name in names:
        # The value of a discrete input does not fix its normal, on which the others depend.
        if inputs[name].has_atoms and is_correlated[positions[name]].any():
            raise ValueError(
                f"sobol_indices cannot take {name!r}, which is correlated and may be discrete. "
                "Write the dependence into the limit state, in terms of independent inputs."
            )
    return factor
