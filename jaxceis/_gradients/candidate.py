"""A problem as a function of design values, so that all its kernels compile once."""

from collections.abc import Callable

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from .._inputs.inputs import Inputs
from .._problems.base import WHOLE, Findings, Guide, Problem, Review, Sample, Traits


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

    def guide(self, u: Float[Array, " d"], part: Int[Array, ""] | int = WHOLE) -> Guide:
        return self.candidate.build().guide(u, part)

    def sample(self, u: Float[Array, " d"], key: PRNGKeyArray, published: bool = False) -> Sample:
        return self.candidate.build().sample(u, key, published)

    @property
    def times(self) -> Float[np.ndarray, " times"]:
        return self.candidate.build().times

    @property
    def response_names(self) -> tuple[str, ...] | None:
        return self.candidate.build().response_names

    def review(self, findings: Findings) -> Review:
        return self.candidate.build().review(findings)
