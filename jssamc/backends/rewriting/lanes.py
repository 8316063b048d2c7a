"""`vmap` over chains, with the chains kept on the last axis of every intermediate array.

Plain `vmap` moves its axis to the front at the first broadcast, which leaves a CPU looping over
two or three coordinates at a time. Batching one equation at a time keeps the chains in vector
lanes. The common equations have rules here that need no transpose; the rest go through `vmap`.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jssamc.backends.rewriting.addresses import (
    SCATTERS,
    as_int32,
    drops_outside,
    gather_addresses,
    is_plain_scatter,
    scatter_addresses,
)
from jssamc.backends.rewriting.interpreter import bind, interpret, trace
from jssamc.support import one_lane

# fmt: off
ELEMENTWISE = frozenset({
    "abs", "add", "add_any", "and", "atan2", "ceil", "clamp", "clz", "convert_element_type", "copy",
    "copy_p", "cos", "div", "eq", "erf", "erf_inv", "erfc", "exp", "exp2", "expm1", "floor", "ge",
    "gt", "integer_pow", "is_finite", "le", "lgamma", "log", "log1p", "logistic", "lt", "max",
    "min", "mul", "ne", "neg", "not", "or", "population_count", "pow", "rem", "round", "rsqrt",
    "select_n", "shift_left", "shift_right_arithmetic", "shift_right_logical", "sign", "sin",
    "sqrt", "square", "stop_gradient", "sub", "tanh", "xor",
})
# fmt: on
REDUCTIONS: dict[str, Callable[[Array, Array], Array]] = {
    "reduce_sum": lax.add,
    "reduce_prod": lax.mul,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}
_RUNNING: dict[str, Callable[[Array, Array], Array]] = {
    "cumsum": lax.add,
    "cumprod": lax.mul,
    "cummax": lax.max,
    "cummin": lax.min,
}
_LONGEST_UNROLL, _LONGEST_RUNNING = 32, 256
_FEW_ROWS = 16  # of a chain's own table: selecting among them stays in lanes, and indexing does not
_LIBRARY_CALLS = ("cholesky", "conv_", "cum", "eig", "fft", "lu", "qr", "sort", "svd", "triangular")


@dataclass(frozen=True)
class _Lanes:
    """A value that differs between chains."""

    array: Array


def across_chains(fn: Callable[..., Any]) -> Callable[..., Any]:
    """The same function as `jax.vmap(fn, in_axes=-1, out_axes=-1)`."""

    def batched(*args: Any) -> Any:
        leaves = jax.tree.leaves(args)
        chains = leaves[0].shape[-1]
        closed, tree = trace(fn, *one_lane(args))
        outputs = interpret(
            closed, [_Lanes(x) for x in leaves], lambda eqn, xs: _batch(eqn, xs, chains)
        )
        return jax.tree.unflatten(tree, [_spread(x, chains) for x in outputs])

    return batched


def stays_in_lanes(eqn: JaxprEqn) -> bool:
    """False for the work that is handed to a library, chain by chain."""
    if eqn.primitive.name == "dot_general":
        return _is_short_product(eqn)
    return _is_short_running(eqn) or not eqn.primitive.name.startswith(_LIBRARY_CALLS)


def _spread(value: Any, chains: int, shape: tuple[int, ...] | None = None) -> Array:
    """`value` with a chain axis, and broadcast to `shape` before it."""
    if isinstance(value, _Lanes):
        array = value.array
    else:
        array = lax.broadcast_in_dim(value, (*jnp.shape(value), chains), range(jnp.ndim(value)))
    if shape is None or array.shape[:-1] == shape:
        return array
    return lax.broadcast_in_dim(array, (*shape, chains), (*range(array.ndim - 1), len(shape)))


def _batch(eqn: JaxprEqn, inputs: list[Any], chains: int) -> Sequence[Any]:
    if not any(isinstance(x, _Lanes) for x in inputs):
        return bind(eqn, inputs)
    name, params = eqn.primitive.name, eqn.params
    result: Any = eqn.outvars[0].aval if eqn.outvars else None
    array: Array | None = None
    if name in ELEMENTWISE:
        (array,) = bind(eqn, [_spread(x, chains, result.shape) for x in inputs])
    elif name == "broadcast_in_dim":
        axes = (*params["broadcast_dimensions"], result.ndim)
        array = lax.broadcast_in_dim(inputs[0].array, (*result.shape, chains), axes)
    elif name in ("reshape", "squeeze") and (name == "squeeze" or params["dimensions"] is None):
        array = inputs[0].array.reshape(*result.shape, chains)
    elif name == "slice":
        limits, strides = (*params["limit_indices"], chains), params["strides"]
        starts = (*params["start_indices"], 0)
        array = lax.slice(inputs[0].array, starts, limits, strides and (*strides, 1))
    elif name == "optimization_barrier":
        return [_Lanes(x) for x in bind(eqn, [_spread(x, chains) for x in inputs])]
    elif name == "transpose":
        array = lax.transpose(inputs[0].array, (*params["permutation"], result.ndim))
    elif name == "dynamic_slice" and any(isinstance(x, _Lanes) for x in inputs[1:]):
        array = _sliced(inputs, result.shape, chains)
    elif name == "gather" and isinstance(inputs[1], _Lanes):
        array = _gathered(eqn, inputs, chains)
    elif name == "gather":
        array = _gathered_rows(eqn, inputs[0].array, inputs[1], result.ndim)
    elif is_plain_scatter(eqn):
        array = _scattered(eqn, inputs, chains)
    elif name == "concatenate":
        array = lax.concatenate([_spread(x, chains) for x in inputs], params["dimension"])
    elif name == "stack":
        array = jnp.stack([_spread(x, chains) for x in inputs], params["axis"])
    elif name in REDUCTIONS and not is_narrow(result.dtype):
        array = _unrolled_reduction(REDUCTIONS[name], inputs[0].array, params["axes"])
    elif name == "dot_general" and _is_short_product(eqn):
        array = _unrolled_product(eqn, [_spread(x, chains) for x in inputs])
    elif _is_short_running(eqn):
        array = _running(_RUNNING[name], inputs[0].array, params["axis"], params["reverse"])
    if array is not None:
        return [_Lanes(array)]
    axes = tuple(-1 if isinstance(x, _Lanes) else None for x in inputs)
    arrays = [x.array if isinstance(x, _Lanes) else x for x in inputs]
    return [_Lanes(x) for x in jax.vmap(lambda *xs: bind(eqn, xs), axes, -1)(*arrays)]


def _flat(operand: Any, addresses: Array) -> tuple[Array, Array] | None:
    """`operand` as one row, and one chain's `addresses` as places in that row."""
    array = operand.array if isinstance(operand, _Lanes) else jnp.asarray(operand)
    if not 0 < array.size < 2**31 or jnp.issubdtype(array.dtype, jax.dtypes.extended):
        return None
    if isinstance(operand, _Lanes):
        lane = lax.broadcasted_iota(jnp.int32, addresses.shape, addresses.ndim - 1)
        addresses = addresses * array.shape[-1] + lane
    return array.ravel(), addresses


def _few_rows(operand: Any) -> Array | None:
    """A small table of each chain's own, as (rows, chains)."""
    if not isinstance(operand, _Lanes) or jnp.issubdtype(operand.array.dtype, jax.dtypes.extended):
        return None
    *shape, chains = operand.array.shape
    return operand.array.reshape(-1, chains) if 0 < math.prod(shape) <= _FEW_ROWS else None


def _read(operand: Any, addresses: Array) -> Array | None:
    if (table := _few_rows(operand)) is not None:
        rows, bit = [lax.broadcast(row, addresses.shape[:-1]) for row in _slices(table, [0])], 1
        while len(rows) > 1:
            odd = addresses & bit != 0
            pairs = [lax.select(odd, b, a) for a, b in zip(rows[::2], rows[1::2], strict=False)]
            rows, bit = pairs + rows[2 * len(pairs) :], 2 * bit
        return rows[0]
    if (flat := _flat(operand, addresses)) is None:
        return None
    places = flat[1].astype(jnp.uint32)[..., None]  # XLA clamps a signed index at both ends
    dims = lax.GatherDimensionNumbers((), (0,), (0,))
    return lax.gather(flat[0], places, dims, (1,), mode="promise_in_bounds")


def _sliced(inputs: list[Any], sizes: tuple[int, ...], chains: int) -> Array | None:
    operand = inputs[0]
    shape = operand.array.shape[:-1] if isinstance(operand, _Lanes) else operand.shape
    addresses = jnp.zeros((*sizes, chains), jnp.int32)
    for axis, start in enumerate(inputs[1:]):
        start = jnp.clip(as_int32(_spread(start, chains, sizes)), 0, shape[axis] - sizes[axis])
        offset = lax.broadcasted_iota(jnp.int32, addresses.shape, axis)
        addresses = addresses * shape[axis] + start + offset
    return _read(operand, addresses)


def _gathered(eqn: JaxprEqn, inputs: list[Any], chains: int) -> Array | None:
    addresses, inside = across_chains(partial(gather_addresses, eqn))(inputs[1].array)
    values = _read(inputs[0], addresses)
    if values is None or not drops_outside(eqn):
        return values
    return jnp.where(inside, values, jnp.asarray(eqn.params["fill_value"], values.dtype))


def _gathered_rows(eqn: JaxprEqn, operand: Array, indices: Array, ndim: int) -> Array:
    """Indices that all chains share fetch whole rows of lanes, where `vmap` would transpose."""
    dims = eqn.params["dimension_numbers"]
    params = {
        "dimension_numbers": dims._replace(offset_dims=(*dims.offset_dims, ndim)),
        "slice_sizes": (*eqn.params["slice_sizes"], operand.shape[-1]),
    }
    return lax.gather_p.bind(operand, indices, **eqn.params | params)


def _scattered(eqn: JaxprEqn, inputs: list[Any], chains: int) -> Array | None:
    operand, indices, updates = (_spread(x, chains) for x in inputs)
    addresses, inside = across_chains(partial(scatter_addresses, eqn))(indices)
    table, how = _few_rows(_Lanes(operand)), SCATTERS[eqn.primitive.name]
    if table is not None and 0 < updates.size <= _LONGEST_UNROLL * chains and how == "add":
        addresses = jnp.where(inside, addresses, -1) if drops_outside(eqn) else addresses
        row, axes = lax.broadcasted_iota(jnp.int32, table.shape, 0), range(updates.ndim - 1)
        for address, update in zip(_slices(addresses, axes), _slices(updates, axes), strict=True):
            table = jnp.where(row == address[None], table + update[None], table)
        return table.reshape(operand.shape)
    if (flat := _flat(_Lanes(operand), addresses)) is None:
        return None
    row, addresses = flat
    if drops_outside(eqn):
        addresses = jnp.where(inside, addresses, row.size)
    write = getattr(row.at[addresses.ravel()], how)
    row = write(updates.ravel(), mode=eqn.params["mode"], wrap_negative_indices=False)
    return row.reshape(operand.shape)


def _slices(array: Array, axes: Sequence[int]) -> list[Array]:
    """One slice for each index of `axes`; none if there are too many to write out."""
    count = math.prod(array.shape[axis] for axis in axes)
    if count > _LONGEST_UNROLL:
        return []
    slices = [array]
    for done, axis in enumerate(axes):
        axis -= sum(earlier < axis for earlier in axes[:done])
        slices = [
            lax.index_in_dim(x, i, axis, keepdims=False)
            for x in slices
            for i in range(x.shape[axis])
        ]
    return slices


def _fold(combine: Callable[[Array, Array], Array], terms: list[Array]) -> Array | None:
    """Pairwise, so that the terms do not wait on each other."""
    while len(terms) > 1:
        paired = [combine(a, b) for a, b in zip(terms[::2], terms[1::2], strict=False)]
        terms = paired + terms[2 * len(paired) :]
    return terms[0] if terms else None


def _unrolled_reduction(
    combine: Callable[[Array, Array], Array], array: Array, axes: Sequence[int]
) -> Array | None:
    return _fold(combine, _slices(array, axes))


def _is_short_running(eqn: JaxprEqn) -> bool:
    if eqn.primitive.name not in _RUNNING:
        return False
    result: Any = eqn.outvars[0].aval
    return result.shape[eqn.params["axis"]] <= _LONGEST_RUNNING and not is_narrow(result.dtype)


def _running(
    combine: Callable[[Array, Array], Array], array: Array, axis: int, reverse: bool
) -> Array:
    """A cumulative sum or the like, by shifts that double (Hillis and Steele 1986)."""
    size, cut = array.shape[axis], partial(lax.slice_in_dim, axis=axis)
    for shift in (1 << bit for bit in range(max(size - 1, 0).bit_length())):
        joined = combine(cut(array, 0, size - shift), cut(array, shift, size))
        parts = (
            [joined, cut(array, size - shift, size)] if reverse else [cut(array, 0, shift), joined]
        )
        array = lax.optimization_barrier(lax.concatenate(parts, axis))
    return array


def is_narrow(dtype: Any) -> bool:
    """XLA may sum such floats in wider ones, so a sum that is written out could lose more."""
    return bool(jnp.issubdtype(dtype, jnp.floating) and dtype.itemsize < 4)


def _is_short_product(eqn: JaxprEqn) -> bool:
    left: Any = eqn.invars[0].aval
    result: Any = eqn.outvars[0].aval
    terms = math.prod(left.shape[axis] for axis in eqn.params["dimension_numbers"][0][0])
    return 0 < terms <= _LONGEST_UNROLL and result.dtype != bool and not is_narrow(result.dtype)


def _unrolled_product(eqn: JaxprEqn, operands: list[Array]) -> Array | None:
    """A short contraction as multiplications and additions, which fuse with their neighbours."""
    contracted, shared = eqn.params["dimension_numbers"]
    result: Any = eqn.outvars[0].aval
    shape = (*result.shape, operands[0].shape[-1])
    factors, free = [], len(shared[0])
    for operand, summed, batch in zip(operands, contracted, shared, strict=True):
        rest = [a for a in range(operand.ndim - 1) if a not in summed and a not in batch]
        ordered = operand.transpose(*summed, *batch, *rest, operand.ndim - 1).astype(result.dtype)
        axes = (*range(len(batch)), *range(free, free + len(rest)), result.ndim)
        factors.append(
            [lax.broadcast_in_dim(x, shape, axes) for x in _slices(ordered, range(len(summed)))]
        )
        free += len(rest)
    return _fold(lax.add, [a * b for a, b in zip(*factors, strict=True)])
