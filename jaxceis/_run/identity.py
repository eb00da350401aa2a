"""What makes two calls the same run, so that a checkpoint is never resumed by another."""

from typing import Any

import jax
import numpy as np

from .._numerics.arrays import float_type
from .._problems.base import Problem
from .batches import Batched


def _outline(problem: Problem, u: Any) -> Any:
    return problem.outline(u)


def identity(problem: Problem, method: list[str], words: list[int]) -> dict[str, Any]:
    """What makes two calls the same run.

    The model is known by its outputs at a few points, which hold across processes, devices and
    releases, as its code does not.
    """
    count, d = 6 if problem.traits.black_box else 64, problem.inputs.dimension
    index = np.arange(count)[:, None]
    u = np.minimum(index, 2 + index % 5) * np.sin(1 + (index + 1.7) * np.arange(1, d + 1) ** 1.5)
    outline = Batched(_outline, problem, 8, local=True)(u)
    numbers = [_digest(leaf) for leaf in jax.tree.leaves(outline)]
    return {
        "problem": [type(problem).__name__, *problem.inputs.labels],
        "key": words,
        "method": method,
        "precision": str(float_type()),
        "model": np.concatenate(numbers),
    }


def _digest(values: np.ndarray) -> np.ndarray:
    """Rows of (number, its size): the entries at one point, and a weighted sum at every point."""
    rows = np.nan_to_num(np.real(values).astype(np.float64), posinf=1e30, neginf=-1e30)
    rows = rows.reshape(len(values), -1)
    weights, entries = 2 + np.sin(np.arange(rows.shape[1])), rows[1, :: 1 + rows.shape[1] // 50_000]
    sums = np.abs(rows) @ weights
    sizes = [np.abs(entries) + 1e-3 * np.abs(rows[1]).max(initial=0), sums + np.median(sums)]
    return np.column_stack([np.append(entries, rows @ weights), np.concatenate(sizes)])
