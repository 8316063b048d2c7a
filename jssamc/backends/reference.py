"""What the kernel asks of a back end. These plain answers are the definition of right."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from jssamc.backends.programs import IN_TWO_PARTS, Options
from jssamc.support import PyTree, T, add_at, when


@dataclass(frozen=True)
class Backend:
    """Plain `vmap` and `scan`. Every other back end takes the same steps from the same noise."""

    name: ClassVar[str] = "reference"
    options: ClassVar[Options] = IN_TWO_PARTS  # of the CPU compiler
    rewrites: ClassVar[bool] = False  # the user's functions; if so, it is checked against them
    noise_by_step: ClassVar[bool] = False  # or else it is drawn a block at a time

    def across_chains(self, fn: Callable[..., Any]) -> Callable[..., Any]:
        """Map `fn` over the last axis of its arguments."""
        return jax.vmap(fn, -1, -1)

    def heavy_across_chains(self, fn: Callable[[Any], Any], inputs: PyTree) -> PyTree:
        """Map over the first axis, for rare work that takes many times its inputs' memory."""
        return lax.map(fn, inputs)

    def for_loop(self, fn: Callable[[Any], Any], example: PyTree) -> Callable[[Any], Any]:
        """The user's `fn`, ready to be called at every step."""
        return fn

    def run_round(self, blocks: ClosedJaxpr, *inputs: Array) -> list[Array]:
        """Evaluate the loop over a round's blocks."""
        return jaxpr_as_fun(blocks)(*inputs)

    def scan_steps(self, step: Callable[..., Any], carry: T, inputs: PyTree) -> tuple[T, PyTree]:
        """The loop over a block's steps."""
        return lax.scan(step, carry, inputs)

    def lanes(self, chains: int) -> int:
        """How many chains to run, with copies of the last to fill up."""
        return chains

    def nested(self) -> "Backend":
        """This back end inside an outer `jit`, where its `options` do not apply."""
        return self

    def when(self, condition: Any, update: Callable[[T], T], value: T) -> T:
        """`update(value)` if `condition` holds, for an update that is made in most blocks."""
        return when(condition, update, value)

    def add_at(self, table: Array, index: Any, amounts: Array) -> Array:
        """Add unequal `amounts` at places that may repeat."""
        return add_at(table, index, amounts)

    def hold(self, value: T) -> T:
        """Mark a value that should be worked out once, and not again for each of its users."""
        return value


REFERENCE = Backend()
