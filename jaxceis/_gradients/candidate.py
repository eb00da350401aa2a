"""A problem as a function of design values, so that all its kernels compile once."""

from collections.abc import Callable

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._inputs.inputs import Inputs, Values
from .._problems.base import Findings, Problem, Review, SplitProblem, Traits
from .._problems.realisation import WHOLE, Guide, Part, Realisation, Sample


class Candidate(eqx.Module):
    """One design, and the user's function that makes its problem."""

    make: Callable[[PyTree], Problem]
    values: PyTree

    def build(self) -> Problem:
        return self.make(self.values)


class CandidateProblem(Problem):
    """A candidate in the place of the problem it builds, whose fresh closures would retrace."""

    candidate: Candidate
    inputs: Inputs
    traits: Traits = eqx.field(static=True)

    def realise(self, u: Float[Array, " d"]) -> Realisation:
        """A realisation that still held the built problem would hold its traced closures too."""
        built = self.candidate.build()
        return (
            built.realise(u)
            if isinstance(built.unconditioned, SplitProblem)
            else super().realise(u)
        )

    def guide(self, u: Float[Array, " d"], part: Part = WHOLE) -> Guide:
        return self.candidate.build().guide(u, part)

    def sample(self, u: Float[Array, " d"], key: PRNGKeyArray, published: bool = False) -> Sample:
        return self.candidate.build().sample(u, key, published)

    def call_model(self, x: Values) -> PyTree:
        return self.candidate.build().call_model(x)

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
