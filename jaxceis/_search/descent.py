"""Local search for the most probable failing point: SQP with a BFGS metric.

It minimises u.u / 2 - log_factor(u), subject to margin(u) <= 0. Each descent is a generator
that yields the points it wants, so that many share one compiled batch.
"""

from collections.abc import Callable, Generator
from typing import Any, NamedTuple

import numpy as np

from .._run.session import Session

_LONGEST_STEP = 3.0
_FARTHEST = 45.0  # beyond this radius, probabilities underflow even in float64


class Probe(NamedTuple):
    """The guide and its gradient at u."""

    u: np.ndarray
    margin: float
    log_factor: float
    d_margin: np.ndarray
    d_log_factor: np.ndarray

    @property
    def cost(self) -> float:
        return 0.5 * self.u @ self.u - self.log_factor

    @property
    def gradient(self) -> np.ndarray:
        return self.u - self.d_log_factor

    def fails(self, slack: float) -> bool:
        """Whether failure is within `slack` standard deviations, to first order."""
        return self.margin <= slack * np.linalg.norm(self.d_margin) and np.isfinite(self.cost)


class Summit(NamedTuple):
    """Where a descent ended."""

    probe: Probe
    inverse_hessian: np.ndarray
    converged: bool


#: Yields points, is sent their probes, and returns what it found.
Walk = Generator[np.ndarray, Any, Any]


def descend(
    start: np.ndarray,
    tolerance: float,
    known: Callable[[Probe], bool] = lambda _: False,
    on_surface: bool = False,
) -> Walk:
    """Walk from `start`; give None if no failing point is found, or once `known` says so.

    `on_surface` asks for margin = 0 even if the origin fails.
    """
    [here] = yield start[None]
    inverse, best, converged = np.eye(len(start)), None, False
    violation = abs if on_surface else lambda margin: max(margin, 0.0)
    for _ in range(100 if on_surface else 25 + 2 * min(len(start), 20)):
        if not np.isfinite(here.cost) or here.margin == np.inf or np.abs(here.u).max() > _FARTHEST:
            break
        if known(here):
            return None
        if here.fails(0.1) and (best is None or here.cost < best.cost):
            best = here
        step, pushed = -inverse @ here.gradient, inverse @ here.d_margin
        steepness, multiplier = here.d_margin @ pushed, 0.0
        if steepness > 0:
            multiplier = (here.margin + here.d_margin @ step) / steepness
            multiplier = multiplier if on_surface else max(multiplier, 0.0)
        elif violation(here.margin) > 0:
            break
        step = step - multiplier * pushed
        force = here.gradient + multiplier * here.d_margin
        if converged := -step @ force < tolerance:
            break
        slope = max(np.linalg.norm(here.d_margin), 1e-100)
        penalty = max(1.5 * abs(multiplier), (np.linalg.norm(here.u) + 1) / slope)
        merit = here.cost + penalty * violation(here.margin)
        descent = here.gradient @ step - penalty * violation(here.margin)
        length = min(1.0, _LONGEST_STEP / np.linalg.norm(step))
        for _ in range(10 if on_surface or here.log_factor else 4):
            [there] = yield (here.u + length * step)[None]
            rise = there.cost + penalty * violation(there.margin) - merit
            if rise < 1e-4 * length * descent:
                break
            parabola = -descent * length / (2 * (rise - length * descent)) if rise < 1e50 else 0.5
            length *= min(max(parabola, 0.15), 0.5)
        else:
            break
        change = there.gradient + multiplier * there.d_margin - force
        inverse, here = _bfgs(inverse, length * step, change, -length * force), there
    if on_surface or (here.fails(0.1) and (converged or best is None or here.cost < best.cost)):
        return Summit(here, inverse, converged)
    return None if best is None or known(best) else Summit(best, inverse, False)


def _bfgs(
    inverse: np.ndarray, step: np.ndarray, change: np.ndarray, expected: np.ndarray
) -> np.ndarray:
    """The update of the inverse Hessian, with Powell's damping where curvature is too low."""
    curvature, assumed = step @ change, step @ expected
    if curvature < 0.2 * assumed:
        change = expected + 0.8 * assumed / (assumed - curvature) * (change - expected)
        curvature = 0.2 * assumed
    if not 0 < curvature < np.inf:
        return inverse
    moved = inverse @ change / curvature
    cross = np.outer(step, moved)
    return inverse - cross - cross.T + (1 + change @ moved) / curvature * np.outer(step, step)


def probe(session: Session, u: np.ndarray, parts: np.ndarray, exact: bool = False) -> list[Probe]:
    """A gradient that is not finite says nothing, and counts as zero."""
    value, slope = session.slopes(u, parts, exact)
    slopes = [np.where(np.isfinite(half), half, 0.0) for half in slope]
    return [Probe(*fields) for fields in zip(u, *value, *slopes)]


def walk_together(session: Session, walks: list[tuple[Walk, int]], exact: bool = False) -> list:
    """Run generators, each on one part of the problem, with their requests batched."""
    results: list = [None] * len(walks)
    replies: dict[int, list[Probe] | None] = dict.fromkeys(range(len(walks)))
    while replies:
        requests = {}
        for index, reply in replies.items():
            try:
                requests[index] = walks[index][0].send(reply)
            except StopIteration as end:
                results[index] = end.value
        if not requests:
            break
        parts = np.concatenate([np.full(len(u), walks[index][1]) for index, u in requests.items()])
        probes = iter(probe(session, np.concatenate(list(requests.values())), parts, exact))
        replies = {index: [next(probes) for _ in u] for index, u in requests.items()}
    return results
