"""A free test of a black box: searches revisit points, and must get the same values there."""

import numpy as np
from jaxtyping import Float

#: The points that a search revisits are among its first.
_MOST_POINTS = 1000
#: A solver's own noise may reach these shares of the values' spread, and of a value itself.
_SPREAD_TOLERANCE = 0.02
_RELATIVE_TOLERANCE = 1e-3

WARNING = (
    "The BlackBox gave two different values for one sample, so the result may mean nothing. Check "
    "that it never mixes samples, as np.mean(x[name]) does without axis=1."
)


class Repeats:
    def __init__(self) -> None:
        self._first_values: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}
        self.differ = False

    def compare(
        self, u: Float[np.ndarray, "count d"], values: Float[np.ndarray, "count outputs"]
    ) -> None:
        values = np.nan_to_num(values, posinf=0, neginf=0)
        spread = np.median(np.abs(values - np.median(values, 0)), 0)
        for point, value in zip(map(np.ndarray.tobytes, u), values):
            if point in self._first_values:
                before, tolerance = self._first_values[point]
                self.differ |= bool((np.abs(value - before) > tolerance).any())
            elif len(self._first_values) < _MOST_POINTS:
                tolerance = _SPREAD_TOLERANCE * spread + _RELATIVE_TOLERANCE * np.abs(value)
                self._first_values[point] = (value, tolerance)
