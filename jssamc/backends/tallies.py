"""Sums at repeated indices whose bits do not depend on the order of the terms.

An accelerator adds them with atomics, in whatever order its threads arrive. Floats would round
differently each time; integers and maxima do not.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jssamc.support import add_at, look_up


def add_in_any_order(table: Array, index: Any, amounts: Array) -> Array:
    """`table.at[index].add(amounts)`, in fixed point at the scale of each place's largest term."""
    amounts = amounts.astype(table.dtype)
    if jnp.iscomplexobj(table):
        real = add_in_any_order(table.real, index, amounts.real)
        return lax.complex(real, add_in_any_order(table.imag, index, amounts.imag))
    finite, zeros = jnp.isfinite(amounts), jnp.zeros_like(table)
    sizes = jnp.where(finite, jnp.abs(amounts), 0)
    largest = zeros.at[index].max(sizes, mode="promise_in_bounds", wrap_negative_indices=False)
    # Dividing by the largest term rounds each term by itself, which no order can change.
    rest = jnp.where(sizes > 0, amounts / look_up(largest, index), 0)
    bits = min(30 - (jax.tree.leaves(index)[0].size - 1).bit_length(), 24)  # so that none overflow
    limbs = []
    for _ in range(-(-jnp.finfo(table.dtype).nmant // bits)):
        limbs.append(jnp.round(rest * 2.0**bits))
        rest = rest * 2.0**bits - limbs[-1]
    counts = jnp.zeros((*table.shape, len(limbs)), jnp.int32)
    counts = add_at(counts, index, jnp.stack(limbs, -1).astype(jnp.int32)).astype(table.dtype)
    total = sum(counts[..., i] * 2.0 ** (-bits * (i + 1)) for i in range(len(limbs)))
    return add_at(table + total * largest, index, jnp.where(finite, 0, amounts))


@jax.custom_jvp
def repeatable_add_at(table: Array, index: Array, amounts: Array) -> Array:
    """For work outside the kernel, where the platform is known only on lowering."""
    return lax.platform_dependent(table, index, amounts, cpu=add_at, default=add_in_any_order)


@repeatable_add_at.defjvp
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return repeatable_add_at(*primals), add_at(tangents[0], primals[1], tangents[2])
