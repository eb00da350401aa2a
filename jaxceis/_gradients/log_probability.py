"""The final stage as a pure function, with the gradient of the true probability."""

import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, PRNGKeyArray

from .._checks import whole_number
from .._compat.lapack import unshared
from .._estimate import check_problem, check_proposal
from .._numerics import random
from .._numerics.arrays import float_type, no_derivative
from .._problems.base import Problem, Tangent
from .._problems.updated import Updated
from .._proposals.base import Proposal, ProposalPair
from .._run.batches import batch_size
from .derivatives import check_differentiable, log_terms, normal_directions


def log_probability(problem: Problem, proposal: Any, *, key: Any, samples: int) -> Float[Array, ""]:
    """The logarithm of an estimate from `samples` draws of `proposal`, or of a result's.

    It works under `jit`, `vmap` and `grad`. The gradient estimates that of the true probability,
    with respect to any number that the problem was built from; second derivatives raise. There
    are no diagnostics here: the proposal must suit the problem, and a model that breaks
    where that matters gives NaN.

        jax.grad(lambda b: log_probability(oscillator(b), proposal, key=0, samples=4096))(0.9)
    """
    proposal = check_proposal("proposal", proposal, check_problem(problem))
    check_differentiable(problem)
    if isinstance(problem, Updated) != isinstance(proposal, ProposalPair):
        raise ValueError(
            "An Updated problem needs the proposal of an Updated problem, and no other takes one. "
            "Use estimate(problem, ...).proposal."
        )
    key, samples = random.as_key(key), whole_number("samples", samples)
    proposal = jax.tree.map(lambda leaf: jnp.asarray(leaf, float_type()), proposal)
    if isinstance(problem, Updated) and isinstance(proposal, ProposalPair):
        first, second = jax.random.split(key)
        joint = _log_integral(problem, proposal.failure, first, samples)
        return joint - _log_integral(problem.evidence, proposal.evidence, second, samples)
    return _log_integral(problem, proposal, key, samples)


@eqx.filter_jit
def _log_integral(problem: Problem, proposal: Proposal, key: PRNGKeyArray, samples: int) -> Array:
    proposal = jax.lax.stop_gradient(proposal)
    size = min(batch_size(problem.traits.numbers, 1024), samples)
    directions = normal_directions(proposal.weights, proposal.centres)

    points, noises = jax.random.split(key)
    base = jax.random.bits(noises, (2,), jnp.uint32)

    def batch(index: Array, value_only: bool) -> tuple[Array, Array, Array]:
        """The logarithms of its sum and its broken weight; a scale and a carrier for the sum."""
        u = proposal.sample(jax.random.fold_in(points, index), size)
        numbers, log_ratio = index * size + jnp.arange(size), proposal.log_ratio(u)
        keys = base + jnp.outer(numbers, jnp.array([1, 0])).astype(base.dtype)

        def one(u: Array, log_ratio: Array, words: Array) -> Tangent:
            key = random.sample_key(words)
            if value_only:
                return Tangent(problem.sample(u, key).log_value + log_ratio, *jnp.zeros((2, 1)))
            return log_terms(problem, u, log_ratio, directions, key)

        terms, real = jax.vmap(one)(u, log_ratio, keys), numbers < samples
        log_weights = jnp.where(real[:, None], terms.log_weights, -jnp.inf)
        scale = jnp.maximum(log_weights.max(), jnp.finfo(u.dtype).min)
        carrier = weighted_sum(jnp.exp(log_weights - scale), terms.carriers)
        broken = jnp.isnan(terms.log_value)
        logs = jnp.where(
            jnp.stack([~broken, broken]) & real, jnp.stack([terms.log_value, log_ratio]), -jnp.inf
        )
        return logsumexp(logs, axis=1), scale, carrier

    # Tracing turns all that a batch closes over, the model's own closures too, into arguments.
    with jax.default_matmul_precision("highest"):
        try:
            program = jax.make_jaxpr(functools.partial(batch, value_only=False))(jnp.array(0))
            constants = list(program.consts)
        except (ValueError, NotImplementedError) as error:  # such as a while loop in the model
            program = jax.make_jaxpr(functools.partial(batch, value_only=True))(jnp.array(0))
            reason = f"JAX cannot differentiate the model: {error}"
            constants = no_derivative(list(program.consts), ValueError, reason)

    def on(constants: list[Any], index: Array) -> Any:
        return jaxpr_as_fun(ClosedJaxpr(jaxpr, constants))(index)

    jaxpr = program.jaxpr
    log_sum, log_broken = _log_sum(on, -(-samples // size), constants)
    # As in `estimate`, broken samples are left out only if they are too improbable to matter.
    sound = log_broken < log_sum + math.log(0.1 / math.sqrt(samples))
    return (log_sum - math.log(samples)) * jnp.where(sound | (log_broken == -jnp.inf), 1, jnp.nan)


def weighted_sum(weights: Array, carriers: Array) -> Array:
    """A carrier of no weight may be infinite, and must not spoil the sum."""
    return (weights * jnp.where(weights == 0, 0, carriers)).sum()


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _log_sum(batch: Callable, count: int, constants: list[Any]) -> Array:
    one = unshared(lambda index: batch(constants, index)[0])
    return logsumexp(jax.lax.map(one, jnp.arange(count)), 0)


@functools.partial(_log_sum.defjvp, symbolic_zeros=True)
def _(batch: Callable, count: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The gradient is added up batch by batch, so nothing is stored or computed twice."""
    reason = (
        "log_probability has first derivatives only. Take differences of its gradient, or "
        "differentiate rice_approximation, which is smooth."
    )
    moving = [not isinstance(tangent, SymbolicZero) for tangent in tangents[0]]
    chosen, rest = eqx.partition(no_derivative(primals[0], NotImplementedError, reason), moving)

    def carrier(chosen: list[Any], index: Array) -> tuple[Array, tuple[Array, Array]]:
        log_sum, scale, value = batch(eqx.combine(chosen, rest), index)
        return value, (log_sum, scale)

    def add(state: tuple[Array, Any], index: Array) -> tuple[tuple[Array, Any], Array]:
        gradient, (log_sum, scale) = unshared(jax.grad(carrier, has_aux=True))(chosen, index)
        new = jnp.maximum(state[0], scale)
        old, own = jnp.exp(state[0] - new), jnp.exp(scale - new)
        return (
            new,
            jax.tree.map(lambda a, b: (old * a + own * b).astype(a.dtype), state[1], gradient),
        ), log_sum

    start = jnp.full((), -jnp.inf, float_type()), jax.tree.map(jnp.zeros_like, chosen)
    with jax.default_matmul_precision("highest"):
        (scale, gradient), log_sums = jax.lax.scan(add, start, jnp.arange(count))
    total = logsumexp(log_sums, 0)
    change = sum((g * t).sum() for g, t, used in zip(gradient, tangents[0], moving) if used)
    return total, jnp.array([1, 0], total.dtype) * jnp.exp(scale - total[0]) * change
