"""A problem as a function of design values, so that all its kernels compile once."""

from collections.abc import Callable

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._inputs.inputs import Inputs
from .._problems.base import Findings, Problem, Review, SplitProblem, Traits
from .._problems.realisation import Realisation


class Candidate(eqx.Module):
    """One design, and the user's function that makes its problem."""

    make: Callable[[PyTree], Problem]
    values: PyTree

    def build(self) -> Problem:
        return self.make(self.values)


class CandidateProblem(SplitProblem):
    """A candidate in the place of the problem it builds, whose fresh closures would retrace."""

    candidate: Candidate
    inputs: Inputs
    traits: Traits = eqx.field(static=True)

    def realise(self, u: Float[Array, " d"]) -> Realisation:
        return self.candidate.build().realise(u)

    @property
    def noise_shape(self) -> tuple[int, ...]:
        return self.candidate.build().noise_shape

    @property
    def times(self) -> Float[np.ndarray, " times"]:
        return self.candidate.build().times

    @property
    def response_names(self) -> tuple[str, ...] | None:
        return self.candidate.build().response_names

    def review(self, findings: Findings) -> Review:
        return self.candidate.build().review(findings)
