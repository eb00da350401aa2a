"""A float64 stretch inside a float32 program.

`jax.enable_x64` inside a function breaks reverse mode, since JAX runs the backward pass after the
context has closed. This can go once a program keeps its own precision under transposition.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jaxtyping import Array, PyTree

Tree = TypeVar("Tree")


def widened(tree: Tree) -> Tree:
    """Every floating-point array of a pytree in float64. Call it where 64-bit mode is on."""
    return _cast(tree, np.float64)


def _cast(tree: Tree, dtype: type) -> Tree:
    def cast(leaf: object) -> object:
        if isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jnp.floating):
            return leaf.astype(dtype)
        return leaf

    return jax.tree.map(cast, tree)


def in_float64(function: Callable[[], Tree]) -> Tree:
    """The arrays that `function` returns with 64-bit mode on, rounded to the working precision.

    NumPy constants in it keep all their digits. It may close over traced values, and has
    reverse-mode derivatives with respect to them.
    """
    if jax.config.jax_enable_x64:
        return function()
    with jax.enable_x64(True):
        trace = jax.make_jaxpr(lambda: _cast(function(), np.float32), return_shape=True)
        program, shapes = trace()
    traced = [value for value in program.consts if isinstance(value, jax.core.Tracer)]

    def run(values: list[Array]) -> list[Array]:
        given = iter(values)
        constants = [next(given) if isinstance(c, jax.core.Tracer) else c for c in program.consts]
        return jaxpr_as_fun(ClosedJaxpr(program.jaxpr, constants))()

    def pull_back(values: list[Array], cotangents: list[Array]) -> tuple[list[Array]]:
        return jax.vjp(run, values)[1](cotangents)

    def forward(values: list[Array]) -> tuple[list[Array], list[Array]]:
        return _in_64_bit_mode(run)(values), values

    differentiable = jax.custom_vjp(_in_64_bit_mode(run))
    differentiable.defvjp(forward, _in_64_bit_mode(pull_back))
    return jax.tree.unflatten(jax.tree.structure(shapes), differentiable(traced))


def _in_64_bit_mode(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """The same function, traced in 64-bit mode even by a `vmap` that comes to it later."""

    @jax.custom_batching.custom_vmap
    def wide(*arguments: PyTree) -> Tree:
        with jax.enable_x64(True):
            return function(*arguments)

    @wide.def_vmap
    def _(size: int, batched: PyTree, *arguments: PyTree) -> tuple[Tree, PyTree]:
        axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, tuple(batched))
        results = _in_64_bit_mode(jax.vmap(function, axes, axis_size=size))(*arguments)
        return results, jax.tree.map(lambda _: True, results)

    return lambda *arguments: wide(*arguments)
