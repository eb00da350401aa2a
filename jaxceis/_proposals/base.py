"""Sampling densities over the standard normal vector u.

The same formulas serve NumPy, where the methods fit and draw in float64 with nothing to compile,
and JAX, where `log_probability` draws under `jit`.
"""

import abc
import itertools
import math
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._checks import whole_number
from .._numerics.arrays import float_type, namespace
from .._numerics.random import as_key

Points = Float[Any, "... d"]


class _JaxGenerator:
    """The three methods of NumPy's generator that proposals use, from a JAX key."""

    def __init__(self, key: PRNGKeyArray):
        self.keys = (jax.random.fold_in(key, index) for index in itertools.count())

    def standard_normal(self, shape: tuple[int, ...]) -> Array:
        return jax.random.normal(next(self.keys), shape)

    def random(self, shape: tuple[int, ...]) -> Array:
        return jax.random.uniform(next(self.keys), shape)

    def standard_gamma(self, shapes: Array) -> Array:
        return jax.random.gamma(next(self.keys), shapes)


class Proposal(eqx.Module):
    """A mixture density over u, with its components' `weights`."""

    if TYPE_CHECKING:  # a subclass may make it a field or a property

        @property
        def weights(self) -> Float[Any, " components"]: ...

    else:
        weights: eqx.AbstractVar[Float[Any, " components"]]
        # Equinox makes a pytree of a method at every look-up, which doubled the time of a search.
        __getattribute__ = object.__getattribute__

    @property
    @abc.abstractmethod
    def centres(self) -> Float[Any, "components d"]:
        """Where each component sits."""

    @abc.abstractmethod
    def log_components(self, u: Points) -> Float[Any, "... components"]:
        """The logarithm of each component's density times its weight."""

    @abc.abstractmethod
    def draw_from(self, generator: Any, component: Any) -> Float[Any, "count d"]:
        """One point from each of the components listed."""

    @property
    def dimension(self) -> int:
        return self.centres.shape[1]

    @property
    def aimed(self) -> int:
        """How many components aim at the target. Those after them are defensive."""
        return len(self.weights)

    def log_prob(self, u: Points) -> Float[Any, "..."]:
        """The log-density at one point or many."""
        terms, xp = self.log_components(u), namespace(self, u)
        peak = terms.max(-1)
        return peak + xp.log(xp.exp(terms - peak[..., None]).sum(-1))

    def log_ratio(self, u: Points) -> Float[Any, "..."]:
        """The logarithm of the importance weight: the standard normal density over this one."""
        return log_standard(u) - self.log_prob(u)

    def draw(self, generator: Any, count: int) -> tuple[Float[Any, "count d"], Any]:
        """Points, and the component that each came from."""
        uniform = generator.random((count, 1))
        component = (namespace(self).cumsum(self.weights)[:-1] <= uniform).sum(1)
        return self.draw_from(generator, component), component

    def sample(self, key: Any, count: int) -> Float[Array, "count d"]:
        """Independent draws. Works under `jit`."""
        on_device = jax.tree.map(lambda leaf: jax.numpy.asarray(leaf, float_type()), self)
        with jax.default_matmul_precision("highest"):
            return on_device.draw(_JaxGenerator(as_key(key)), whole_number("count", count))[0]


class ProposalPair(eqx.Module):
    """The proposals for the two integrals of an `Updated` problem."""

    failure: Proposal
    evidence: Proposal


def log_standard(u: Points) -> Float[Any, "..."]:
    return -0.5 * ((u * u).sum(-1) + np.shape(u)[-1] * math.log(2 * math.pi))


class Blend(Proposal):
    """A proposal that draws a `share` of its points from a second, defensive one."""

    main: Proposal
    reserve: Proposal
    share: Float[Any, ""]

    @property
    def weights(self) -> Float[Any, " components"]:
        parts = [(1 - self.share) * self.main.weights, self.share * self.reserve.weights]
        return namespace(self).concatenate(parts)

    @property
    def centres(self) -> Float[Any, "components d"]:
        return namespace(self).concatenate([self.main.centres, self.reserve.centres])

    @property
    def aimed(self) -> int:
        return len(self.main.weights)

    def log_components(self, u: Points) -> Float[Any, "... components"]:
        xp = namespace(self, u)
        main = self.main.log_components(u) + xp.log1p(-self.share)
        return xp.concatenate([main, self.reserve.log_components(u) + xp.log(self.share)], axis=-1)

    def draw_from(self, generator: Any, component: Any) -> Float[Any, "count d"]:
        xp, spare = namespace(self), component - self.aimed
        main = self.main.draw_from(generator, xp.where(spare < 0, component, 0))
        return xp.where(
            spare[:, None] < 0, main, self.reserve.draw_from(generator, xp.maximum(spare, 0))
        )
