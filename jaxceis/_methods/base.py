"""What every method offers to `estimate`."""

import abc
import dataclasses
import math
from typing import ClassVar

import equinox as eqx
import numpy as np

from .._io.result import Result
from .._io.stage import Stage
from .._problems.base import Problem
from .._run.job import Integral, Job
from .._status import Ending, Status


class Method(eqx.Module):
    """A way to estimate one integral. Given data, `estimate` asks for two and divides them."""

    budget: ClassVar[int] = 1_000_000  #: evaluations, unless the caller says otherwise
    refused: ClassVar[tuple[str, ...]] = ()  #: options of `estimate` that it cannot honour
    weighs_data: ClassVar[bool] = False  #: whether it gets that ratio from one set of samples

    @abc.abstractmethod
    def integrate(self, job: Job) -> Integral: ...

    def check(self, problem: Problem) -> None:
        """Raise a ValueError if the method does not suit the problem."""

    def describe(self) -> list[str]:
        """Its name and settings, as a checkpoint records them."""
        return _describe(self)

    def conclude(self, stage: Stage, log_p: float, cov: float, ending: Ending) -> Result:
        """The fields that every method has. A run with no sample does not claim a zero."""
        unsampled = ending.status in (Status.TIME, Status.BUDGET) and not stage.count
        return Result(
            log_probability=math.nan if unsampled else float(log_p),
            cov=float(cov),
            evaluations=stage.evaluations,
            converged=ending.converged,
            message=ending.message,
            method=type(self).__name__,
            status=ending.status,
            samples=stage.count,
            levels=stage.levels,
            history=stage.history,
            crash_probability=stage.crash_probability,
        )


def _describe(value: object) -> list[str]:
    if not dataclasses.is_dataclass(value):
        return [repr(value.tolist() if isinstance(value, np.ndarray) else value)]
    parts = [_describe(getattr(value, field.name)) for field in dataclasses.fields(value)]
    return [type(value).__name__, *(text for part in parts for text in part)]
