"""A user's function over any number of positions, by one compiled program, and counted."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jssamc.backends.programs import program
from jssamc.support import PyTree
from jssamc.target.counter import Counter
from jssamc.target.functions import host_functions_in

_REMAINDERS = 16, 4, 1  # the widths that a host function's last batch is cut into


@dataclass(frozen=True)
class Batches:
    """`fn(row, params)` for each row of a stack, in batches of one `width`.

    The number of rows compiles nothing. A JAX function's last batch is filled up with copies, which
    are counted. A host function gets no copies, and one batch in each compiled call.

    Attributes:
        fn: a module-level function or a frozen dataclass, since its program is looked up by it.
        cost: the evaluations that `counter` is charged for a row.
        per_call: the batches of a JAX function in one compiled call. More suit a cheap function.
    """

    fn: Callable[[PyTree, PyTree], PyTree]
    params: PyTree
    counter: Counter
    width: int
    cost: int = 1
    per_call: int = 1

    def __call__(self, rows: PyTree) -> Any:
        """The values, as NumPy arrays with a row for each of the one or more `rows`."""
        count, capacity = len(jax.tree.leaves(rows)[0]), self.width * self.per_call
        parts, done = [], 0
        while done < count:
            buffer = take(rows, np.minimum(done + np.arange(capacity), count - 1))
            found = _mapped(self.fn, self.width, buffer, min(count - done, capacity), self.params)
            values, evaluated = jax.device_get(found)
            parts.append(take(values, slice(min(evaluated, count - done))))
            done += int(evaluated)
            self.counter.add(self.cost * int(evaluated))
        return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def take(rows: PyTree, index: Any) -> PyTree:
    """`rows[index]`, in every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], rows)


@program("fn", "width")
def _mapped(
    fn: Callable[..., PyTree], width: int, buffer: PyTree, count: Array, params: PyTree
) -> tuple[PyTree, Array]:
    """A table of values for the start of `buffer`, and how many rows were evaluated."""
    of_row, first = jax.jit(lambda row: fn(row, params)), take(buffer, 0)
    capacity = len(jax.tree.leaves(buffer)[0])
    shapes = jax.eval_shape(of_row, first)
    table = jax.tree.map(lambda x: jnp.zeros((capacity, *x.shape), x.dtype), shapes)

    def fill(size: int, carry: tuple[PyTree, Array]) -> tuple[PyTree, Array]:
        table, done = carry
        rows = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, done, size), buffer)
        # Or XLA may lift the call out of its loop, and make it even if the loop does not run.
        rows, done = lax.optimization_barrier((rows, done))
        write = partial(lax.dynamic_update_slice_in_dim, start_index=done, axis=0)
        return jax.tree.map(write, table, jax.vmap(of_row)(rows)), done + size

    carry, sizes, last = (table, jnp.int32(0)), [width], count + width - 1
    if host_functions_in(of_row, first):
        sizes, last = [width, *(x for x in _REMAINDERS if x < width)], jnp.minimum(count, width)
    for size in sizes:
        carry = lax.while_loop(lambda c, n=size: c[1] + n <= last, partial(fill, size), carry)  # type: ignore[misc]
    return carry
