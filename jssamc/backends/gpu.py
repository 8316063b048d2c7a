"""The back end for GPUs and TPUs, in plain JAX. It also runs on a CPU.

There each kernel is launched from the host, and each branch waits for the device. So a step is
written as elementwise work that XLA can fuse, noise included, and a block has few branches.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
from jax import Array, lax

from jssamc.backends.cpu import Hoisted
from jssamc.backends.programs import FOR_LOOPS, Options
from jssamc.backends.rewriting import lanes
from jssamc.backends.tallies import add_in_any_order
from jssamc.support import PyTree, T, num_bytes, select, when

_CHEAPER_THAN_A_BRANCH = 2**22  # bytes to read and write again
_HEAVY_INPUT_BYTES = 2**25  # at a time; the work takes some 50 times as much


@dataclass(frozen=True)
class Gpu(Hoisted):
    name: ClassVar[str] = "gpu"
    options: ClassVar[Options] = FOR_LOOPS
    noise_by_step: ClassVar[bool] = True  # cheaper than reading it from memory

    def across_chains(self, fn: Callable[..., Any]) -> Callable[..., Any]:
        return lanes.across_chains(fn)  # short sums and products are written out, and so fuse

    def heavy_across_chains(self, fn: Callable[[Any], Any], inputs: PyTree) -> PyTree:
        batches = -(-num_bytes(inputs) // _HEAVY_INPUT_BYTES)
        if batches == 1:
            return jax.vmap(fn)(inputs)
        return lax.map(fn, inputs, batch_size=-(-len(jax.tree.leaves(inputs)[0]) // batches))

    def when(self, condition: Any, update: Callable[[T], T], value: T) -> T:
        if num_bytes(value) > _CHEAPER_THAN_A_BRANCH:
            return when(condition, update, value)
        return select(condition, update(value), value)

    def add_at(self, table: Array, index: Any, amounts: Array) -> Array:
        return add_in_any_order(table, index, amounts)
