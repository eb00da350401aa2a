"""Telling a jump of the guide from a smooth change, and finding the direction across it."""

from typing import NamedTuple

import numpy as np

from .._proposals.low_rank import Rows, unit
from .._run.session import Points, Session
from . import settings
from .descent import Probe

UP = 1  #: a move toward failure
DOWN = -1


class Jump(NamedTuple):
    move: np.ndarray
    size: float  #: in log-probability


class Scan:
    """Moves from one point, judged by how far they take the guide `UP` or `DOWN`."""

    def __init__(self, session: Session, base: Probe, sense: int):
        self.session = session
        self.base = base
        self.sense = sense
        slope = max(float(np.linalg.norm(base.d_margin)), settings.FLAT_SLOPE * abs(base.margin))
        self._weight = settings.TYPICAL_BETA / slope if slope else 1.0
        self._at_base = sense * (base.log_factor - self._weight * base.margin)
        self._gradient = sense * (base.d_log_factor - self._weight * base.d_margin)

    def changes(self, moves: Points) -> np.ndarray:
        """In log-probability. NaN where the model breaks."""
        margin, log_factor = self.session.guide(self.base.u + moves)
        with np.errstate(invalid="ignore"):
            change = self.sense * (log_factor - self._weight * margin) - self._at_base
        return np.where(margin < np.inf, np.minimum(change, settings.LARGEST_JUMP), np.nan)

    def jumps(self, moves: Rows) -> list[Jump]:
        """The moves whose change no slope explains, the largest first."""
        sizes = self._unexplained(moves)
        return [Jump(moves[k], sizes[k]) for k in np.argsort(-sizes) if sizes[k] > 0]

    def _unexplained(self, moves: Rows) -> np.ndarray:
        """A convex or a concave change lies between what the slopes at its two ends predict."""
        sizes = np.zeros(len(moves))
        if not len(moves):
            return sizes
        change = self.changes(moves)
        least = settings.LEAST_JUMP + settings.JUMP_SHARE * np.maximum(change, 0)
        excess = change - np.maximum(moves @ self._gradient, 0)
        suspects = np.flatnonzero(excess > least)
        if len(suspects):
            share = settings.SLOPE_STEP / np.linalg.norm(moves[suspects], axis=1)
            beyond = self.changes((1 + share[:, None]) * moves[suspects])
            predicted = np.nan_to_num((beyond - change[suspects]) / share, neginf=0)
            sizes[suspects] = np.minimum(excess[suspects], change[suspects] - predicted)
        return np.where(sizes > least, sizes, 0)

    def jumps_along_axes(self, shifts: np.ndarray) -> list[Jump]:
        """Each variable is moved alone by its shift; where there are many, in groups first."""
        moving = np.flatnonzero(np.abs(shifts) > settings.SLOPE_STEP)
        if len(moving) > settings.SCAN_MOVES:
            groups = np.arange(len(moving)) % settings.SCAN_MOVES
            moves = np.zeros((settings.SCAN_MOVES, len(shifts)))
            moves[groups, moving] = shifts[moving]
            jumped = self._unexplained(moves) > 0
            moving = moving[jumped[groups]][: settings.SCAN_MOVES]
        moves = np.zeros((len(moving), len(shifts)))
        moves[np.arange(len(moving)), moving] = shifts[moving]
        return self.jumps(moves)

    def normal(self, jump: Jump) -> np.ndarray:
        """Of the surface that a move crosses: its own direction, unless others shift it too."""
        along = unit(jump.move)
        ends = np.array([0.0, np.linalg.norm(jump.move)])
        values = np.append(0.0, self.changes(jump.move[None]))
        while ends[1] - ends[0] > settings.JUMP_WIDTH:
            [middle] = self.changes(ends.mean() * along[None])
            replaced = int(middle > values.mean())
            ends[replaced] = ends.mean()
            values[replaced] = middle
        if not values[1] - values[0] > settings.LEAST_JUMP:  # many small steps, as of a count
            return along
        level = values.mean()
        if self._stays(ends[:, None] * along, along, level):
            return along
        return self._tilted(ends.mean(), along, level)

    def _stays(self, sides: Points, along: np.ndarray, level: float) -> bool:
        """Whether two points keep their sides when the other variables are shaken."""
        shakes = self.session.generator.standard_normal((settings.SHAKES, len(along)))
        sloped = unit(self._gradient - along * (along @ self._gradient))
        shakes -= np.outer(shakes @ along, along) + np.outer(shakes @ sloped, sloped)
        shakes *= settings.SHAKE
        near, far = (self.changes(side + shakes) for side in sides)
        return not ((near > level).any() or (far < level).any())

    def _tilted(self, crossing: float, along: np.ndarray, level: float) -> np.ndarray:
        """From how far the crossing moves when each variable does, found by bisection."""
        d = len(along)
        nudges = settings.TILT_STEP * np.eye(d + 1, d, -1)
        crossings = np.full(d + 1, crossing)
        step = settings.STEEPEST_TILT * settings.TILT_STEP
        for _ in range(settings.TILT_HALVINGS):
            step /= 2
            is_past = self.changes(nudges + crossings[:, None] * along) > level
            crossings += np.where(is_past, -step, step)
        shifts = crossings[0] - crossings[1:]
        return unit(np.where(np.abs(shifts) > 2 * step, shifts, 0)) if shifts.any() else along
