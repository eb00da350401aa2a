"""The model stage of every kernel: from a batch of u to plain arrays, by the user's functions."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._compile.packed import Packed
from .._inputs.inputs import Values
from .._problems.base import Problem


class Realisations(NamedTuple):
    """A batch of `Realisation`s. What is the same for all is held, and worked on, only once."""

    varying: PyTree
    fixed: PyTree

    def map(self, function: Callable[..., PyTree], *rows: PyTree) -> PyTree:
        """function(realisation, *row) for each."""
        return self.map_varying(lambda varying, *row: function(self.whole(varying), *row), *rows)

    def map_varying(self, function: Callable[..., PyTree], *rows: PyTree) -> PyTree:
        return jax.vmap(function)(self.varying, *rows)

    def log_crashed(self, log_ratio: Float[Array, " count"]) -> Float[Array, ""]:
        """The logarithm of the weight of those at which a black box crashed."""
        crashed = self.map(lambda realisation, _: realisation.has_crashed(), log_ratio)
        return jax.nn.logsumexp(log_ratio, where=crashed)

    def whole(self, varying: PyTree) -> PyTree:
        return eqx.combine(varying, self.fixed)


def realise(problem: Problem, u: Float[Array, "count d"]) -> tuple[Realisations, Values]:
    """The realisations, and the random inputs by name."""
    inputs = problem.inputs

    def one(u: Float[Array, " d"]) -> tuple[PyTree, Packed, Values]:
        realisation = problem.realise(u)
        varying, same = eqx.partition(realisation, _varies(realisation))
        x = inputs.from_normal(u)
        return varying, Packed.of(same), {name: x[name] for name in inputs.random_names}

    varying, fixed, x = jax.vmap(one, out_axes=(0, None, 0))(u)
    return Realisations(varying, fixed), x


def pull_back(
    problem: Problem, u: Float[Array, "count d"], slopes: tuple[PyTree, ...]
) -> tuple[Float[Array, "count d"], ...]:
    """Gradients with respect to the varying arrays, as gradients with respect to u."""

    def one(u: Float[Array, " d"], slopes: tuple[PyTree, ...]) -> tuple[Array, ...]:
        def wanted(u: Float[Array, " d"]) -> PyTree:
            return jax.tree.map(
                lambda slope, value: None if slope is None else value,
                slopes[0],
                problem.realise(u),
                is_leaf=lambda node: node is None,
            )

        pull = jax.vjp(wanted, u)[1]
        return tuple(pull(slope)[0] for slope in slopes)

    return jax.vmap(one)(u, slopes)


def _varies(tree: PyTree) -> PyTree:
    """For each leaf, whether it differs along the enclosing `vmap`."""
    leaves, structure = jax.tree.flatten(tree)
    arrays = {index: jnp.asarray(leaf) for index, leaf in enumerate(leaves) if eqx.is_array(leaf)}
    batched: dict[int, bool] = {}

    @jax.custom_batching.custom_vmap
    def probe(arrays: dict[int, Array]) -> None:
        return None

    @probe.def_vmap
    def _(size: int, flags: list[dict[int, bool]], arrays: dict[int, Array]) -> tuple[None, None]:
        batched.update(flags[0])
        return None, None

    probe(arrays)
    return jax.tree.unflatten(structure, [batched.get(i, False) for i in range(len(leaves))])
