"""Positions as pytrees: flattening them, patching them, and checking what a proposal returns."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jssamc.support import PyTree, float_type, is_key, same_structure, select


class Edit(NamedTuple):
    """A write in place: `leaf[index] = value`.

    Example:
        >>> patch = {"spins": jssamc.Edit((2, 3), -1), "field": None}  # spins[2, 3] = -1
        >>> change = jssamc.Change(patch, logdensity=-4.0)
    """

    index: Any
    value: Any


def is_real(leaf: Any) -> bool:
    return bool(jnp.issubdtype(leaf.dtype, jnp.floating))


def position_size(position: PyTree) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(position))


def real_size(position: PyTree) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(position) if is_real(leaf))


def flatten_reals(position: PyTree) -> Array:
    leaves = [leaf.ravel() for leaf in jax.tree.leaves(position) if is_real(leaf)]
    return jnp.concatenate(leaves).astype(float_type())


def with_reals(position: PyTree, vector: Array) -> PyTree:
    """`position` with its real leaves read from `vector`."""
    leaves, tree = jax.tree.flatten(position)
    start = 0
    for i, leaf in enumerate(leaves):
        if is_real(leaf):
            leaves[i] = vector[start : start + leaf.size].reshape(leaf.shape).astype(leaf.dtype)
            start += leaf.size
    return jax.tree.unflatten(tree, leaves)


def name_of(path: Any) -> str:
    """A leaf's dotted path. A bare array is `x`, and a sequence's are `x.0`, `x.1`..."""
    name = jax.tree_util.keystr(path, simple=True, separator=".")
    return f"x.{name}" if name[:1].isdigit() else name or "x"


def patched(position: PyTree, patch: PyTree, apply: Any) -> PyTree:
    """`position`, with `patch` written into it if `apply`."""

    def written(entry: Any, old: Any) -> Any:
        if entry is None:
            return old
        if not isinstance(entry, Edit):
            return select(apply, like(old, entry), old)
        kept = old[entry.index]
        value = jnp.asarray(entry.value)
        if is_real(value) and not is_real(old):
            like(kept, value)
        return old.at[entry.index].set(jnp.where(apply, _cast(value, old), kept))

    return jax.tree.map(
        written, patch, position, is_leaf=lambda x: x is None or isinstance(x, Edit)
    )


def like(position: PyTree, proposed: PyTree) -> PyTree:
    """`proposed`, which must have the structure, shapes and kinds of number of `position`."""

    def fits(old: Array, new: Array) -> bool:
        # Under x64, default draws widen a float32 or int32 start; that is narrowed again.
        if is_key(old) or is_key(new):
            return old.shape == new.shape and old.dtype == new.dtype
        widened = new.dtype.kind == old.dtype.kind and new.dtype.itemsize == 8
        same_kind = new.dtype.kind == old.dtype.kind and new.weak_type
        return old.shape == new.shape and (old.dtype == new.dtype or widened or same_kind)

    proposed = jax.tree.map(jnp.asarray, proposed)
    same_tree = same_structure(position, proposed)
    if not (same_tree and jax.tree.all(jax.tree.map(fits, position, proposed))):
        raise ValueError(
            f"a proposal must keep the position's shape and dtype, {describe(position)}, but it "
            f"returned {describe(proposed)}. Cast the start or the proposal so that they match."
        )
    return jax.tree.map(lambda old, new: _cast(new, old), position, proposed)


def _cast(new: Array, old: Array) -> Array:
    return new if is_key(old) else new.astype(old.dtype)


def scalar(name: str, value: Any) -> Array:
    if not jax.tree_util.all_leaves([value]) or jnp.shape(value):
        raise ValueError(
            f"{name} must be a scalar, shape (), but is {describe(value)}. Sum it over its terms."
        )
    return jnp.asarray(value).astype(float_type())


def describe(tree: PyTree) -> str:
    shapes = jax.tree.map(lambda x: f"{jnp.result_type(x)} of shape {jnp.shape(x)}", tree)
    return str(shapes).replace("'", "")
