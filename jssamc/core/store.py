"""A thinned record of fixed size, for a run of any length."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jssamc.support import PyTree, when


class Cursor(NamedTuple):
    """When and where a store is next written. All chains share it.

    A full store halves its rate. Entry n goes to slot n mod capacity, and as the capacity is odd,
    the new entries land on every second old one: nothing has to move. An entry is a group of
    walkers, in rows that follow each other.
    """

    times: Array  # the block of each slot's entry; -1 if it has none
    wait: Array  # blocks until the next entry
    stride: Array
    slot: Array
    hop: Array
    entries: Array  # at the present stride

    @classmethod
    def start(cls, size: int, stride: Any, group: int = 1) -> "Cursor":
        zero, stride = jnp.zeros((), jnp.int32), jnp.asarray(stride, jnp.int32)
        times = jnp.full(capacity(size, group), -1.0, float)
        return cls(times, stride, stride, zero, zero + 1, zero)

    def row_times(self, slots: PyTree) -> Array:
        return jnp.repeat(self.times, _group(self, slots))

    def order(self, slots: PyTree, size: int) -> tuple[Array, Array]:
        """The `size` latest rows, oldest first, and their times."""
        times = self.row_times(slots)
        rows = jnp.argsort(times)[-size:]
        return rows, times[rows]


def capacity(size: int, group: int = 1) -> int:
    """In entries."""
    return -(-size // group) | 1


def empty(size: int, row: PyTree, group: int = 1) -> PyTree:
    """Every row starts as a copy of `row`, so that a user's function is safe on all of them."""
    rows = capacity(size, group) * group
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (rows, *x.shape)), row)


def _group(cursor: Cursor, slots: PyTree) -> int:
    return len(jax.tree.leaves(slots)[0]) // len(cursor.times)


def offer(
    cursor: Cursor,
    slots: PyTree,
    active: Any,
    time: Array,
    entry: Callable[[Array, int], PyTree],
    when: Callable[..., Any] = when,
) -> tuple[Cursor, PyTree]:
    """Count one block if `active`, and store `entry(number, rows)` if one is due."""
    group = _group(cursor, slots)

    def write(store: tuple[Cursor, PyTree]) -> tuple[Cursor, PyTree]:
        (times, _, stride, slot, hop, entries), slots = store
        size = len(times)
        times = lax.dynamic_update_index_in_dim(times, time, slot, 0)
        slots = jax.tree.map(
            lambda old, new: lax.dynamic_update_slice_in_dim(old, new, slot * group, 0),
            slots,
            entry(entries, group),
        )
        full = (entries + 1 == size) & (stride < 2**30)
        stride, hop = jnp.where(full, 2 * stride, stride), jnp.where(full, 2 * hop % size, hop)
        entries = jnp.where(full, (size + 1) // 2, entries + 1)
        return Cursor(times, stride, stride, (slot + hop) % size, hop, entries), slots

    cursor = cursor._replace(wait=cursor.wait - jnp.asarray(active, jnp.int32))
    return when(cursor.wait == 0, write, (cursor, slots))


def with_borrowed(own: PyTree, everyones: PyTree, times: Array) -> tuple[PyTree, Array]:
    """Each chain's store, with rows of all chains' in turn; and the times of its rows.

    They fill what is still empty, and at least half. So each chain hears of what any has found.
    """
    size, chains = len(times), jax.tree.leaves(everyones)[0].shape[-1]
    filled, index = jnp.maximum(jnp.sum(times >= 0), 1), jnp.arange(size)
    turn, row = jnp.divmod(index, filled)
    is_own = (turn == 0) & ((row % 2 == 0) | (2 * filled < size))

    def mixed(own: Array, everyones: Array) -> Array:
        borrowed = everyones[row, ..., (row // 2 + turn) % chains]
        return jnp.where(is_own.reshape(-1, *[1] * (own.ndim - 1)), own, borrowed[..., None])

    return jax.tree.map(mixed, own, everyones), jnp.where(turn < chains, times[row], -1)
