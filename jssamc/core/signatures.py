"""Hashes by which a state knows the target that its counts belong to, even under `jit`."""

import zlib
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jssamc.backends.rewriting.interpreter import constants, equations, trace
from jssamc.core.target import Target
from jssamc.moves.noise import threefry
from jssamc.support import PyTree, is_traced, numbers_in

UNKNOWN = np.uint32(0)
_ONLY_FOR_DERIVATIVES = ("custom_jvp_call", "custom_vjp_call")


def fingerprint(tree: PyTree) -> Array:
    """A 32-bit hash of the numbers in `tree`."""
    rows = [jnp.zeros(1, jnp.uint32)]
    for leaf in map(jnp.asarray, numbers_in(tree)):
        if jnp.iscomplexobj(leaf):
            leaf = jnp.stack([leaf.real, leaf.imag])
        if leaf.dtype.itemsize < 4:
            leaf = leaf.astype(jnp.float32)
        rows.append(lax.bitcast_convert_type(leaf, jnp.uint32).ravel())
    words = jnp.concatenate(rows)
    mixed, _ = threefry(jnp.zeros(2, jnp.uint32), lax.iota(jnp.uint32, words.size), words)
    return jnp.sum(mixed, dtype=jnp.uint32)


def signature(target: Target, position: PyTree, own: PyTree) -> Array:
    """Of the code of the target's functions, and all that they close over.

    Two programs may round one function differently, so its values cannot prove it unchanged. This
    can, unless the function calls code that JAX cannot see.
    """
    closed, _ = trace(target.as_written, position, own)
    parts, names = list(equations(closed)), {x: i for i, x in enumerate(closed.jaxpr.invars)}
    text = []
    for eqn in parts:
        plain = {name: x for name, x in eqn.params.items() if not _holds_code(x)}
        if eqn.effects or any(map(callable, plain.values())):
            if eqn.primitive.name not in _ONLY_FOR_DERIVATIVES:
                return jnp.asarray(UNKNOWN)
            plain = {}
        wiring = [
            "" if hasattr(x, "val") else names.setdefault(x, len(names))
            for x in (*eqn.invars, *eqn.outvars)
        ]
        text.append(f"{eqn.primitive.name}{wiring}{plain}")
    traced, known = [], zlib.crc32("".join(text).encode())
    for value in numbers_in(list(constants(closed))):
        if is_traced(value):
            traced.append(value)
        else:  # here, as XLA would fold a hash of constants very slowly
            known = zlib.crc32(np.asarray(value).tobytes(), known)
    return fingerprint(traced) ^ np.uint32(known)


def _holds_code(param: Any) -> bool:
    return any(
        hasattr(x, "eqns") for x in (param if isinstance(param, tuple) and param else [param])
    )
