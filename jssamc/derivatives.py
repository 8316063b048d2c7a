"""Whether a function of the position can be differentiated, and what that costs."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jssamc.backends.rewriting.interpreter import depends_on
from jssamc.positions import flatten_reals, with_reals
from jssamc.support import PyTree

GRADIENT_COST = 3  # in evaluations, its value included


def gradient_at(position: PyTree, fn: Callable[[PyTree], Any]) -> tuple[Array, Array]:
    """The value, and the gradient in the real leaves with 0 for what is not finite."""
    value, slope = jax.value_and_grad(lambda x: fn(with_reals(position, x)))(
        flatten_reals(position)
    )
    return value, jnp.where(jnp.isfinite(slope), slope, 0)


def has_gradient(fn: Callable[..., Any], position: PyTree, *args: Any) -> bool:
    """In the real leaves. A host function has none, and nor has a `while_loop`."""

    def gradient(position: PyTree, *args: Any) -> Any:
        def value(x: Any) -> Any:
            return jnp.asarray(fn(with_reals(position, x), *args)).astype(float)

        return jax.grad(value)(flatten_reals(position))

    try:
        jax.eval_shape(gradient, position, *args)
    except (ValueError, TypeError, NotImplementedError):
        return False
    return True


def reads(fn: Callable[..., Any], arrays: list[Any], place: int) -> bool:
    """Whether `fn(*arrays)` is computed from the one at that `place`."""
    return depends_on(fn, arrays, [i == place for i in range(len(arrays))])
