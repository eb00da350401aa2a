"""Studies made of several estimates."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from ._checks import as_array
from ._estimate import estimate
from ._io.result import Curve, Result
from ._methods.auto import Auto
from ._methods.base import Method
from ._numerics.arrays import Numbers, float_type
from ._numerics.random import Key, Streams
from ._problems.base import Problem
from ._problems.lifetime import Lifetime, Scheduled

#: Every sample holds one number for each period.
_MOST_PERIODS = 1_000_000
#: Lets 0.1 x 50 count as five periods, however float32 has rounded it.
_ROUNDING = 1e-6


def fragility(
    make_problem: Callable[[float], Problem],
    values: Numbers,
    method: Method = Auto(),
    *,
    key: Key,
    **options: Any,
) -> Curve:
    """The probability at each of `values`, such as thresholds or intensities.

    Each search sets out from the last one's proposal. `options` go to `estimate`.

        fragility(examples.oscillator, [0.7, 0.8, 0.9], key=0)
    """
    if as_array("values", values).ndim != 1 or not callable(make_problem):
        raise ValueError(
            "fragility takes a function from one number to a problem, and a list of such numbers; "
            f"got {make_problem!r} and {values!r}."
        )
    if "checkpoint" in options:
        raise ValueError("fragility cannot honour checkpoint. Call estimate for each value.")
    points = np.asarray(values, float)
    streams = Streams(key)
    start = options.pop("start", None)
    results: list[Result] = []
    for index, value in enumerate(points.tolist()):
        seed = streams.child(index).integer()
        result = estimate(make_problem(value), method, key=seed, start=start, **options)
        results.append(result)
        start = result.proposal if result.converged else None
    p = np.array([result.probability for result in results])
    cov = np.array([result.cov for result in results])
    return Curve(points, p, np.where(p > 0, p, np.nan) * cov, tuple(results))


def simplifications(problem: Lifetime, *, key: Key, **options: Any) -> dict[str, Result]:
    """What three common shortcuts make of a `Lifetime`, for comparison with its true probability.

    All put one pulse at the end of each period 1 / rate. "point_in_time" counts only the last
    pulse, "with_memory" all of them, and "time_integrated" repeats the first period's probability
    as if periods were independent and nothing deteriorated. `options` go to `estimate`.
    """
    if not isinstance(problem, Lifetime) or callable(problem.rate):
        raise ValueError(f"simplifications needs a Lifetime with a fixed rate; got {problem!r}.")
    rate = float(problem.rate)
    duration = float(problem.duration)
    periods = math.floor(rate * duration * (1 + _ROUNDING))
    if not 1 <= periods <= _MOST_PERIODS:
        raise ValueError(f"rate x duration must lie between 1 and 1e6; got {rate * duration:g}.")
    pulses = np.arange(1, periods + 1) / rate
    schedules = {"point_in_time": [duration], "with_memory": pulses, "time_integrated": pulses[:1]}
    results = {}
    for index, (name, when) in enumerate(schedules.items()):
        scheduled = Scheduled(problem, jnp.asarray(when, float_type()))
        results[name] = estimate(scheduled, key=Streams(key).child(index).integer(), **options)
    results["time_integrated"] = _repeated(results["time_integrated"], periods)
    return results


def _repeated(once: Result, periods: int) -> Result:
    """Failure in any of so many independent periods, each like the one given."""
    p = once.probability
    if not 0 < p < 1:
        return once
    total = -math.expm1(periods * math.log1p(-p))
    cov = once.cov * periods * p * (1 - p) ** (periods - 1) / total
    return dataclasses.replace(once, log_probability=math.log(total), cov=cov, history=None)
