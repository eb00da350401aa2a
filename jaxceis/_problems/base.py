"""What every problem offers to the methods.

A problem is an integral over a standard normal vector u of 1[margin(u) <= 0] times a
non-negative factor. Its kernels are pure functions of one u, and return NaN for a broken model.
"""

import abc
import math
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._inputs.inputs import Inputs, Values, with_factor
from .._numerics.arrays import as_node, float_type
from .._numerics.switches import Switches, switches
from .._status import CONVERGED, Ending

#: The `part` that stands for the whole problem.
WHOLE = -1


class Guide(NamedTuple):
    """Where failure is likely: a cheap stand-in for the integrand."""

    margin: Any  #: failure needs this at or below zero; -1 if the problem has none
    log_factor: Any  #: the factor, or a smooth approximation of it


class Sample(NamedTuple):
    """An unbiased sample exp(log_value) of the integrand, and how it divides."""

    log_value: Any
    fractions: Any  #: the parts of it that belong to each of `times`, then of `shares`
    coarseness: Any = 0.0  #: how coarse the time step is here; see `FirstPassage.review`


class Tangent(NamedTuple):
    """The factor's derivative is exp(log_weights) . d(carriers)."""

    log_value: Any
    log_weights: Float[Array, " terms"]
    carriers: Float[Array, " terms"]


class Traits(NamedTuple):
    """The static facts that methods choose by."""

    signature: str  #: of the traced model, so that a changed closure is never served stale code
    black_box: bool  #: whether it calls code that JAX cannot see into
    traced: bool  #: whether it closes over a value that JAX is tracing
    has_margin: bool = False
    has_factor: bool = False
    bounded: bool = True  #: whether the integrand is a probability
    parts: int = 1  #: failure modes in series, which `guide` can single out
    shares: int = 0
    numbers: int = 0  #: roughly how many numbers one sample holds in memory


class Findings(NamedTuple):
    """What a finished run tells `Problem.review`. Direct simulation has no points to show."""

    beta: float
    cov: float  #: that the run reached
    target_cov: float  #: that it aimed for
    points: Float[np.ndarray, "count d"]  #: failing values of u
    weights: Float[np.ndarray, " count"]
    coarseness: float | None = None  #: the mean of `Sample.coarseness`, if the run drew samples


class Review(NamedTuple):
    warnings: tuple[str, ...] = ()
    reduction_error: float | None = None
    evaluations: int = 0
    ending: Ending = CONVERGED  #: anything else overrules the run's own convergence


class Problem(eqx.Module):
    """A failure probability to estimate: `FirstPassage`, `LimitState`, `Lifetime` or `Updated`."""

    if TYPE_CHECKING:  # a subclass may make each a field or a property

        @property
        def inputs(self) -> Inputs: ...

        @property
        def traits(self) -> Traits: ...

    else:
        inputs: eqx.AbstractVar[Inputs]
        traits: eqx.AbstractVar[Traits]

    @abc.abstractmethod
    def guide(self, u: Float[Array, " d"], part: Int[Array, ""] | int = WHOLE) -> Guide: ...

    def simulate(self, u: Float[Array, " d"], key: PRNGKeyArray, levels: Any) -> Float[Array, " n"]:
        """Margins of one direct simulation: the problem's own, then one for each of `levels`."""
        raise ValueError(f"{type(self).__name__} has no direct simulation. Choose another method.")

    def sample(self, u: Float[Array, " d"], key: PRNGKeyArray, published: bool = False) -> Sample:
        """`published` asks for the papers' estimator where the library has a better one."""
        margin, log_factor = self.guide(u)
        return Sample(log_indicator(margin) + log_factor, jnp.zeros(0, u.dtype))

    def tangent(self, u: Float[Array, " d"], key: PRNGKeyArray) -> Tangent:
        """The factor and its derivative, leaving the margin aside."""
        log_factor = self.guide(u).log_factor
        return Tangent(log_factor, log_factor[None], log_factor[None])

    def broken(self, u: Float[Array, " d"]) -> Bool[Array, ""]:
        return jnp.isnan(jnp.stack(self.guide(u))).any()

    def switches(self, u: Float[Array, " d"]) -> Switches:
        """Those of the user's functions and marginals, at which the integrand may jump in u."""
        x = self.inputs.from_normal(u)
        found = self.inputs.switches(u), switches(lambda: self.call_model(x))
        return Switches(*(jnp.concatenate(column) for column in zip(*found)))

    def call_model(self, x: Values) -> Any:
        """Call each of the user's functions once."""

    def outline(self, u: Float[Array, " d"]) -> Any:
        """Arrays that tell this problem from others, however the library comes to solve it."""
        return self.inputs.from_normal(u), self.guide(u)

    @property
    def denominator(self) -> "Problem | None":
        """The integral that this one is divided by: given data, their evidence."""
        return None

    @property
    def unconditioned(self) -> "Problem":
        """The same problem without its data."""
        return self

    @property
    def noise_shape(self) -> tuple[int, ...]:
        """Of the standard normal numbers, besides u, that decide whether one structure fails."""
        return (1,) if self.traits.has_factor else (0,)

    @property
    def full_dimension(self) -> int:
        return self.inputs.dimension + math.prod(self.noise_shape)

    @property
    def times(self) -> Float[np.ndarray, " times"]:
        """When the probability so far is reported."""
        return np.empty(0)

    @property
    def response_names(self) -> tuple[str, ...] | None:
        """What the user calls each of the `traits.shares`."""
        return None

    def prepared(self, target_cov: float) -> Self:
        """A copy that has done once what every sample would repeat. Not for differentiation."""
        return eqx.tree_at(lambda p: p.inputs, self, with_factor(self.inputs))

    @property
    def direct_numbers(self) -> int:
        """Roughly how many numbers one direct simulation holds in memory."""
        return self.traits.numbers

    def check_levels(self, levels: Any) -> Array:
        """`MonteCarlo`'s further thresholds, in the form that `simulate` takes."""
        raise ValueError(f"A {type(self).__name__} has no thresholds to count. Leave them out.")

    def conflicts(self, log_evidence: float) -> tuple[str, ...]:
        """For a `denominator`: warnings that the data do not fit the model."""
        return ()

    def review(self, findings: Findings) -> Review:
        """Doubts about the model itself, which more samples would not settle."""
        return Review()


def log_indicator(margin: Array) -> Array:
    return jnp.where(jnp.isnan(margin), jnp.nan, jnp.where(margin <= 0, 0, -jnp.inf)).astype(
        margin.dtype
    )


def selected(count: int, part: Int[Array, ""] | int) -> Bool[Array, " count"]:
    return (part == WHOLE) | (jnp.arange(count) == part)


def check_inputs(inputs: Any) -> Inputs:
    if not isinstance(inputs, Inputs):
        raise ValueError(f"inputs must be a jaxceis.Inputs({{name: marginal}}); got {inputs!r}.")
    return inputs


def check_function(name: str, function: Any) -> Any:
    if not callable(function):
        raise ValueError(f"{name} must be a function of one sample x; got {function!r}.")
    return as_node(function)


def scalar(name: str, value: Any) -> Float[Array, ""]:
    if value is None:
        raise ValueError(f"{name} must return one real number; got None. Add a return statement.")
    if (array := jnp.asarray(value)).dtype == bool:
        raise ValueError(
            f"{name} must return one real number, not a comparison. Return a difference, as in "
            "resistance - load."
        )
    if array.size != 1:
        raise ValueError(
            f"{name} must return one real number for one sample; got shape {array.shape}. Add up "
            "or reduce the array, or join several limit states with jaxceis.series or parallel."
        )
    return jnp.asarray(value, float_type()).reshape(())
