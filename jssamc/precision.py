"""Whether rounding in float32 shows in a user's function, and a call in float64 if it does.

Float64 is switched on by JAX's context manager, for one thread and the length of one call. That
works only on the host: under an outer `jit`, the program would be lowered after the context ends.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.experimental
import jax.numpy as jnp
import numpy as np
from jax import Array

from jssamc.backends.programs import is_nested, program
from jssamc.backends.rewriting.interpreter import equations
from jssamc.support import PyTree, float_type, is_key

# It left `jax.experimental` in jax 0.8.
_enable_x64 = vars(jax if hasattr(jax, "enable_x64") else jax.experimental)["enable_x64"]


def in_float64(fn: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """`fn(*args)` in float64. The arrays of the result come back in the caller's precision."""
    with _enable_x64(True):
        result = fn(*_widened(args))
    return jax.tree.map(lambda x: x if is_key(x) else jnp.asarray(np.asarray(x)), result)


def avoidable_rounding(fn: Callable[..., Any], positions: PyTree, args: tuple[Any, ...]) -> float:
    """The typical error of `fn(position, *args)` in float32, over the first axis of `positions`.

    It is measured against float64, so it shows terms that cancel as well as a large value. It is 0
    where `in_float64` cannot help: if float64 is on already, under a transformation, on a TPU, or
    if `fn` needs float32. So does any that calls the host, from a thread outside the context.
    """
    if float_type() == np.float64 or is_nested((positions, args)) or jax.default_backend() == "tpu":
        return 0.0
    with _enable_x64(True):
        inputs = _widened((positions, args))
        try:
            traced = jax.make_jaxpr(lambda *xs: _values(fn, *xs))(*inputs)
        except (TypeError, ValueError):  # such as a loop that carries float32
            return 0.0
        calls_host = any("callback" in eqn.primitive.name for eqn in equations(traced.jaxpr))
        if calls_host or traced.out_avals[0].dtype != np.float64:
            return 0.0
        precise = np.asarray(_values(fn, *inputs))
    rounded = np.asarray(_values(fn, positions, args), np.float32)
    # A value may be exact by chance, while its neighbours are not.
    return float(np.median(np.fmax(np.abs(rounded - precise), np.spacing(np.abs(rounded)) / 2)))


@program("fn", one_pass=True)
def _values(fn: Callable[..., Any], positions: PyTree, args: tuple[Any, ...]) -> Array:
    return jax.vmap(lambda x: jnp.asarray(fn(x, *args)))(positions)


def _widened(tree: PyTree) -> PyTree:
    return jax.tree.map(
        lambda x: x.astype(np.float64) if getattr(x, "dtype", None) == np.float32 else x, tree
    )
