"""The compiled kernels, each for one sample. `Batched` maps them over rows."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, UInt32

from .._inputs.inputs import Inputs, Values
from .._numerics import random, tails
from .._problems.base import Guide, Problem, Sample
from .._problems.first_passage import FirstPassage

Point = Float[Array, " d"]
Words = UInt32[Array, "2"]


def values(inputs: Inputs, u: Point) -> Values:
    x = inputs.from_normal(u)
    return {name: x[name] for name in inputs.random_names}


def guide(problem: Problem, u: Point, part: Int[Array, ""]) -> Guide:
    return problem.guide(u, part)


def slopes(problem: Problem, u: Point, part: Int[Array, ""]) -> tuple[Guide, Guide]:
    """The guide and its gradient, taken only for the halves that the problem has."""
    value, pull = jax.vjp(lambda u: problem.guide(u, part), u)
    one, zero = jnp.ones((), u.dtype), jnp.zeros((), u.dtype)
    return value, Guide(
        pull(Guide(one, zero))[0] if problem.traits.has_margin else 0 * u,
        pull(Guide(zero, one))[0] if problem.traits.has_factor else 0 * u,
    )


def sample(shared: tuple[Problem, bool], u: Point, words: Words) -> tuple[Sample, Values]:
    problem, published = shared
    return problem.sample(u, random.sample_key(words), published), values(problem.inputs, u)


def direct_point(inputs: Inputs, words: Words) -> Point:
    key = random.branch(random.sample_key(words), 5)
    return random.normal(key, (inputs.dimension,), jnp.zeros(()).dtype)


def direct_values(inputs: Inputs, words: Words) -> tuple[Point, Values]:
    u = direct_point(inputs, words)
    return u, values(inputs, u)


def simulate(
    shared: tuple[Problem, Any], words: Words, real: Bool[Array, ""]
) -> tuple[Bool[Array, " levels"], Bool[Array, ""], Float[Array, ""] | None]:
    """One direct sample: whether it fails, whether the model broke, and its log-likelihood."""
    problem, levels = shared
    u, key = jnp.where(real, direct_point(problem.inputs, words), jnp.nan), random.sample_key(words)
    margins = problem.simulate(u, key, levels)
    if problem.denominator is None:
        return margins <= 0, jnp.isnan(margins[0]), None
    log_data = problem.denominator.sample(u, key).log_value
    return (
        margins <= 0,
        jnp.isnan(log_data) | (jnp.isnan(margins[0]) & (log_data > -jnp.inf)),
        log_data,
    )


def full_margin(problem: Problem, z: Float[Array, " all"]) -> Float[Array, ""]:
    """A margin over every random number, the load's included, for subset simulation."""
    u, rest = z[: problem.inputs.dimension], z[problem.inputs.dimension :]
    if isinstance(problem, FirstPassage):
        return problem.margins(u, lambda shape: rest.astype(jnp.float32).reshape(shape))[0]
    if problem.traits.has_margin:
        return problem.guide(u).margin
    unused = random.sample_key(jnp.zeros(2, jnp.uint32))  # a lifetime's sample is exact
    return tails.log_cdf(rest[0]) - problem.sample(u, unused).log_value
