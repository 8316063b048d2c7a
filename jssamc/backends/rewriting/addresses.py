"""Any gather or scatter as one flat index for each element that it moves."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

# Each primitive, with its method of `array.at[...]`.
SCATTERS = {"scatter": "set"} | {
    f"scatter{dash}{how}": how for dash in "-_" for how in ("add", "max")
}


def is_plain_scatter(eqn: JaxprEqn) -> bool:
    """`array.at[i].apply(f)` has the primitive of `set`, with a function of its own."""
    how = SCATTERS.get(eqn.primitive.name)
    return how is not None and (how != "set" or eqn.params["update_jaxpr"] is None)


def gather_addresses(eqn: JaxprEqn, indices: Array) -> tuple[Array, Array]:
    """For each output element, its place in the flattened operand and whether it is in bounds."""
    dims = eqn.params["dimension_numbers"]
    return _addresses(
        eqn,
        _shape(eqn.outvars[0]),
        indices,
        dims.offset_dims,
        dims.collapsed_slice_dims,
        dims.start_index_map,
        dict(zip(dims.operand_batching_dims, dims.start_indices_batching_dims, strict=True)),
    )


def scatter_addresses(eqn: JaxprEqn, indices: Array) -> tuple[Array, Array]:
    """The same, for each element of a scatter's updates."""
    dims = eqn.params["dimension_numbers"]
    return _addresses(
        eqn,
        _shape(eqn.invars[2]),
        indices,
        dims.update_window_dims,
        dims.inserted_window_dims,
        dims.scatter_dims_to_operand_dims,
        dict(zip(dims.operand_batching_dims, dims.scatter_indices_batching_dims, strict=True)),
    )


def drops_outside(eqn: JaxprEqn) -> bool:
    return eqn.params["mode"] == lax.GatherScatterMode.FILL_OR_DROP


def as_int32(index: Array) -> Array:
    """An index that is out of range stays so, on the same side."""
    limits = jnp.iinfo(index.dtype)
    if limits.max >= 2**31:
        index = jnp.clip(index, max(limits.min, -1), 2**31 - 1)
    return index.astype(jnp.int32)


def _shape(var: Any) -> tuple[int, ...]:
    return var.aval.shape


def _addresses(
    eqn: JaxprEqn,
    moved: tuple[int, ...],
    indices: Array,
    window_axes: Sequence[int],
    collapsed: Sequence[int],
    indexed: Sequence[int],
    batched: dict[int, int],
) -> tuple[Array, Array]:
    """`moved` has `window_axes`, which run along the operand, and the axes of `indices`."""
    operand = _shape(eqn.invars[0])
    index_axes = [axis for axis in range(len(moved)) if axis not in window_axes]
    along = [axis for axis in range(len(operand)) if axis not in (*collapsed, *batched)]
    windows = dict(zip(along, window_axes, strict=True))
    counted = windows | {axis: index_axes[source] for axis, source in batched.items()}
    strides = [math.prod(operand[axis + 1 :]) for axis in range(len(operand))]

    address, inside = jnp.zeros(indices.shape[:-1], jnp.int32), jnp.ones(indices.shape[:-1], bool)
    for k, axis in enumerate(indexed):
        index = as_int32(lax.index_in_dim(indices, k, -1, keepdims=False))
        last = operand[axis] - (moved[windows[axis]] if axis in windows else 1)
        start = jnp.clip(index, 0, last)
        address, inside = address + start * strides[axis], inside & (start == index)
    address, inside = (lax.broadcast_in_dim(x, moved, index_axes) for x in (address, inside))
    for axis, source in counted.items():
        address += lax.broadcasted_iota(jnp.int32, moved, source) * strides[axis]
    return address, inside
