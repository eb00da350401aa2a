"""Any pytree as arrays and a hashable rest, so that it can be the argument of a program."""

from collections.abc import Hashable
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .._numerics.arrays import float_type


class _ByIdentity:
    """Stands for a leaf that cannot be hashed."""

    def __init__(self, value: object):
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.value is self.value


class _Rest(NamedTuple):
    structure: jax.tree_util.PyTreeDef
    leaves: tuple[Hashable, ...]  #: None where an array belongs


@jax.tree_util.register_pytree_node_class
class Packed:
    """Its only leaves are arrays, and it flattens at once however deep the tree inside is."""

    def __init__(self, rest: _Rest, arrays: tuple[object, ...]):
        self.rest = rest
        self.arrays = arrays

    @staticmethod
    def of(tree: PyTree) -> "Packed":
        leaves, structure = jax.tree.flatten(tree)
        rest = _Rest(structure, tuple(map(_static, leaves)))
        return Packed(rest, tuple(_rounded(leaf) for leaf in leaves if eqx.is_array(leaf)))

    def unpack(self) -> PyTree:
        arrays = iter(self.arrays)
        leaves = [next(arrays) if leaf is None else _unwrapped(leaf) for leaf in self.rest.leaves]
        return jax.tree.unflatten(self.rest.structure, leaves)

    def tree_flatten(self) -> tuple[tuple[object, ...], _Rest]:
        return self.arrays, self.rest

    @classmethod
    def tree_unflatten(cls, rest: _Rest, arrays: tuple[object, ...]) -> "Packed":
        return cls(rest, tuple(arrays))


def unpacked(tree: PyTree) -> PyTree:
    """The tree with every `Packed` in it opened."""

    def is_packed(node: object) -> bool:
        return isinstance(node, Packed)

    return jax.tree.map(
        lambda node: node.unpack() if is_packed(node) else node, tree, is_leaf=is_packed
    )


def _static(leaf: object) -> Hashable:
    if eqx.is_array(leaf):
        return None
    return leaf if isinstance(leaf, Hashable) else _ByIdentity(leaf)


def _unwrapped(leaf: Hashable) -> object:
    return leaf.value if isinstance(leaf, _ByIdentity) else leaf


def _rounded(array: np.ndarray | jax.Array) -> np.ndarray | jax.Array:
    """In the working precision, whichever one it was made in."""
    is_real = jax.dtypes.issubdtype(array.dtype, np.floating)
    if is_real and array.dtype != float_type() and not isinstance(array, jax.core.Tracer):
        return np.asarray(array, float_type())
    return array
