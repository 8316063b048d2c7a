"""The numbers of a run's draws by name, such as "beta[0]", for a table or a plot."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jssamc.backends.programs import program
from jssamc.core.target import user_args
from jssamc.positions import name_of
from jssamc.support import PyTree, is_key
from jssamc.target import drop_stale_programs

_MOST_ENTRIES = 256  # of one array


def by_name(
    positions: PyTree, transform: Callable[..., PyTree] | None, params: PyTree
) -> dict[str, np.ndarray]:
    """Of `positions` with the shape (chains, draws, ...), or of their `transform`."""
    one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[2:], x.dtype), positions)
    if transform is None:
        leaves = (x if is_key(x) else np.asarray(x) for x in jax.tree.leaves(positions))
        tables = [_entries(x, 2) for x in leaves]
    else:
        drop_stale_programs(transform, one, *user_args(params))
        tables = jax.device_get(_transformed(transform, positions, params))
        one = jax.eval_shape(transform, one, *user_args(params))
    columns = {}
    for (path, leaf), table in zip(jax.tree.leaves_with_path(one), tables, strict=True):
        for i, place in enumerate(() if table is None else _places(leaf.shape)):
            index = ",".join(map(str, np.unravel_index(place, leaf.shape)))
            columns[name_of(path) + f"[{index}]" * bool(index)] = table[..., i].astype(float)
    return columns


def _places(shape: tuple[int, ...]) -> np.ndarray:
    size = math.prod(shape)
    return np.linspace(0, size - 1, min(size, _MOST_ENTRIES)).round().astype(int)


def _entries(leaf: Any, axes: int) -> Any:
    """Beyond its first `axes`, in a row. None if it holds no real numbers."""
    if is_key(leaf) or jnp.iscomplexobj(leaf) or not leaf.size:
        return None
    return leaf.reshape(*leaf.shape[:axes], -1)[..., _places(leaf.shape[axes:])]


@program("transform", one_pass=True)
def _transformed(transform: Callable[..., PyTree], positions: PyTree, params: PyTree) -> list[Any]:
    """A chain at a time, since a model with much data takes memory for each draw."""

    def entries(position: PyTree) -> list[Any]:
        leaves = jax.tree.leaves(transform(position, *user_args(params)))
        return [_entries(jnp.asarray(x), 0) for x in leaves]

    return lax.map(jax.vmap(entries), positions)
