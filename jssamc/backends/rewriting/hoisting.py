"""Moves the work that does not depend on the position, such as a Cholesky factor, out of loops."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn

from jssamc.backends.rewriting.interpreter import bind, interpret, trace
from jssamc.backends.rewriting.substitution import is_small_solve, substituted


class _Later:
    """Stands for a value that waits on the argument."""


def hoist(fn: Callable[[Any], Any], example: Any) -> Callable[[Any], Any]:
    """Do now all the work of `fn` that is the same for every argument shaped like `example`."""
    closed, tree = trace(fn, example)
    program: list[tuple[Callable[..., Sequence[Any]], list[Any], list[_Later]]] = []

    def split(eqn: JaxprEqn, inputs: list[Any]) -> Sequence[Any]:
        if not eqn.effects and not any(isinstance(x, _Later) for x in inputs):
            return bind(eqn, inputs)
        operation = partial(substituted if is_small_solve(eqn) else bind, eqn)
        outputs = [_Later() for _ in eqn.outvars]
        program.append((operation, inputs, outputs))
        return outputs

    arguments = [_Later() for _ in jax.tree.leaves(example)]
    results = interpret(closed, arguments, split)

    def remainder(argument: Any) -> Any:
        values = dict(zip(arguments, jax.tree.leaves(argument), strict=True))

        def read(items: list[Any]) -> list[Any]:
            return [values[x] if isinstance(x, _Later) else x for x in items]

        for operation, inputs, outputs in program:
            values.update(zip(outputs, operation(read(inputs)), strict=True))
        return jax.tree.unflatten(tree, [jnp.asarray(x) for x in read(results)])

    return remainder
