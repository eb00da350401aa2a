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
from ._numerics.random import Streams
from ._problems.base import Problem
from ._problems.lifetime import Lifetime, Scheduled


def fragility(
    make_problem: Callable[[float], Problem],
    values: Numbers,
    method: Method = Auto(),
    *,
    key: Any,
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
    points, streams, start = np.asarray(values, float), Streams(key), options.pop("start", None)
    results: list[Result] = []
    for index, value in enumerate(points.tolist()):
        seed = streams.child(index).integer()
        results.append(estimate(make_problem(value), method, key=seed, start=start, **options))
        start = results[-1].proposal if results[-1].converged else None
    p, cov = np.array([(result.probability, result.cov) for result in results]).reshape(-1, 2).T
    return Curve(points, p, np.where(p > 0, p, np.nan) * cov, tuple(results))


def simplifications(problem: Lifetime, *, key: Any, **options: Any) -> dict[str, Result]:
    """What three common shortcuts make of a `Lifetime`, for comparison with its true probability.

    All put one pulse at the end of each period 1 / rate. "point_in_time" counts only the last
    pulse, "with_memory" all of them, and "time_integrated" repeats the first period's probability
    as if periods were independent and nothing deteriorated. `options` go to `estimate`.
    """
    if not isinstance(problem, Lifetime) or callable(problem.rate):
        raise ValueError(f"simplifications needs a Lifetime with a fixed rate; got {problem!r}.")
    rate, duration = float(problem.rate), float(problem.duration)
    if not 1 <= (periods := math.floor(rate * duration * (1 + 1e-6))) <= 1_000_000:
        raise ValueError(f"rate x duration must lie between 1 and 1e6; got {rate * duration:g}.")
    pulses = np.arange(1, periods + 1) / rate
    schedules = {"point_in_time": [duration], "with_memory": pulses, "time_integrated": pulses[:1]}
    results = {}
    for index, (name, when) in enumerate(schedules.items()):
        scheduled = Scheduled(problem, jnp.asarray(when, float_type()))
        results[name] = estimate(scheduled, key=Streams(key).child(index).integer(), **options)
    once = results["time_integrated"]
    if 0 < (p := once.probability) < 1:
        total = -math.expm1(periods * math.log1p(-p))
        cov = once.cov * periods * p * (1 - p) ** (periods - 1) / total
        results["time_integrated"] = dataclasses.replace(
            once, log_probability=math.log(total), cov=cov, history=None
        )
    return results
