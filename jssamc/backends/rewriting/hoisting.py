"""Moves the work that does not depend on the position, such as a Cholesky factor, out of loops."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn

from jssamc.backends.rewriting.interpreter import (
    bind,
    equations,
    has_a_side_effect,
    interpret,
    trace,
)
from jssamc.backends.rewriting.substitution import is_small_solve, substituted


class _Later:
    """Stands for a value that waits on the argument."""


def hoist(fn: Callable[[Any], Any], example: Any) -> Callable[[Any], Any]:
    """Do now all the work of `fn` that is the same for every argument shaped like `example`."""
    closed, tree = trace(fn, example)
    if any(map(has_a_side_effect, equations(closed))):
        return fn
    program: list[tuple[JaxprEqn, list[Any], list[_Later]]] = []

    def split(eqn: JaxprEqn, inputs: list[Any]) -> Sequence[Any]:
        if not any(isinstance(x, _Later) for x in inputs):
            return bind(eqn, inputs)
        if is_small_solve(eqn):  # what it does to the matrix alone is hoisted in turn
            written_out, _ = trace(partial(substituted, eqn), *(var.aval for var in eqn.invars))
            return interpret(written_out, inputs, split)
        outputs = [_Later() for _ in eqn.outvars]
        program.append((eqn, inputs, outputs))
        return outputs

    arguments = [_Later() for _ in jax.tree.leaves(example)]
    results = interpret(closed, arguments, split)

    def remainder(argument: Any) -> Any:
        values = dict(zip(arguments, jax.tree.leaves(argument), strict=True))

        def read(items: list[Any]) -> list[Any]:
            return [values[x] if isinstance(x, _Later) else x for x in items]

        for eqn, inputs, outputs in program:
            values.update(zip(outputs, bind(eqn, read(inputs)), strict=True))
        return jax.tree.unflatten(tree, [jnp.asarray(x) for x in read(results)])

    return remainder
