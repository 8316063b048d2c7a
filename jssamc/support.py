"""Small pieces that every layer uses: pytree records, argument checks and array idioms."""

import contextlib
import dataclasses
import functools
import math
import pickle
from collections.abc import Callable, Iterator
from typing import Any, Self, TypeVar, dataclass_transform

import jax
import jax.experimental
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

PyTree = Any
T = TypeVar("T")


def static(**options: Any) -> Any:
    """A field that is part of the compiled program, not an input to it."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def record(cls: type[T]) -> type[T]:
    """A frozen dataclass that is a pytree."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


class HoldsFunctions:
    """A record with a user's functions in it. A file never gets them; a pickle does if it can."""

    def without_functions(self) -> Self:
        raise NotImplementedError

    def __getstate__(self) -> dict[str, Any]:
        try:
            pickle.dumps(vars(self))
        except (pickle.PicklingError, AttributeError, TypeError):  # a lambda, or a local function
            return vars(self.without_functions())
        return vars(self)


def as_pytree(part: T) -> T:
    """A user's own move, partition or rule. Its arrays are inputs; the rest is compiled in."""
    if jax.tree_util.all_leaves([part]):
        cls = type(part)

        def unflatten(fixed: Any, children: Any) -> Any:
            node = object.__new__(cls)
            vars(node).update(zip(fixed[0], children, strict=True), _inputs=fixed[0])
            vars(node).update(fixed[1])
            return node

        jax.tree_util.register_pytree_node(cls, _attributes, unflatten)
    return part


def _attributes(part: Any) -> tuple[list[Any], Any]:
    def is_input(value: Any) -> bool:
        arrays = any(isinstance(x, Array | np.ndarray) for x in jax.tree.leaves(value))
        return arrays or isinstance(value, list | dict) or dataclasses.is_dataclass(value)

    own = dict(vars(part))
    inputs = own.pop("_inputs", None) or tuple(name for name in own if is_input(own[name]))
    return [own.pop(name) for name in inputs], (inputs, tuple(own.items()))


# It left `jax.experimental` in jax 0.8.
enable_x64 = vars(jax if hasattr(jax, "enable_x64") else jax.experimental)["enable_x64"]


def float_type() -> Any:
    """float64 if the caller has switched it on, or else float32."""
    return jax.dtypes.canonicalize_dtype(float)


@contextlib.contextmanager
def usual_settings() -> Iterator[None]:
    """NumPy's broadcasting and promotion, which jssamc relies on, even if the caller forbids them.

    Also full precision in matrix products unless the caller has asked for another: an accelerator's
    default is coarse enough to move a sharp log density.
    """
    precision = jax.config.values["jax_default_matmul_precision"] or "highest"
    with (
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        jax.default_matmul_precision(precision),
    ):
        yield


def is_key(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def numbers_in(tree: PyTree) -> list[Any]:
    """Its leaves, with each random key as its words."""
    return [jax.random.key_data(x) if is_key(x) else x for x in jax.tree.leaves(tree)]


def num_bytes(tree: PyTree) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def one_lane(tree: PyTree) -> PyTree:
    """The shapes in `tree` without their last axis."""
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[:-1], x.dtype), tree)


def checked_key(key: Any) -> Any:
    is_old_style = getattr(key, "dtype", None) == "uint32" and key.ndim == 1
    if not (is_old_style or (is_key(key) and not key.ndim)):
        raise TypeError(f"key must be a JAX random key, but is {key!r}. Use jax.random.key(seed).")
    return key


def generator(key: Any) -> np.random.Generator:
    """NumPy's random numbers, as a function of the JAX key."""
    return np.random.default_rng(np.asarray(_seed_of(checked_key(key))))


@jax.jit
def _seed_of(key: Any) -> Array:
    return jax.random.bits(key, (4,), jnp.uint32)


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def underived(tree: T) -> T:
    """The chain's path has no derivative; the result supplies the true one."""
    return jax.tree.map(lambda x: lax.stop_gradient(x) if is_traced(x) else x, tree)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def refusing_derivatives(error: type[Exception], message: str, value: Any) -> Any:
    """`value`, for a place where a derivative would silently be 0: asking for one raises."""
    return value


@refusing_derivatives.defjvp
def _(error: type[Exception], message: str, *_: Any) -> Any:
    raise error(message)


def as_floats(value: Any) -> Any:
    """A float array. Concrete values stay in NumPy, where they can be checked even under `jit`."""
    return (jnp if is_traced(value) else np).asarray(value, float_type())


def whole_number(name: str, value: Any, least: int = 1, most: float = math.inf) -> int:
    """`value` as an int; 1e6 is accepted."""
    if is_traced(value):
        raise TypeError(f"{name} must be a plain number, but is traced. Mark it static in jax.jit.")
    try:
        valid = not isinstance(value, bool | str) and value == int(value) and least <= value <= most
    except (TypeError, ValueError, OverflowError):
        valid = False
    if not valid:
        span = f"of at least {least}" if most == math.inf else f"from {least} to {most:,}"
        raise ValueError(f"{name} must be a whole number {span}, but is {value!r}.")
    return int(value)


def positive(name: str, value: Any) -> Any:
    """`value` as floats, all of which must be finite and above 0."""
    array = as_floats(value)
    if not is_traced(array):
        for index in np.argwhere(~(np.isfinite(array) & (array > 0)))[:1]:
            where = f"{name}{index.tolist()} =" if array.ndim else "is"
            raise ValueError(
                f"{name} must be positive and finite, but {where} {array[tuple(index)]}."
            )
    return array


def function(name: str, value: T) -> T:
    if not callable(value):
        raise TypeError(f"{name} must be a function, but is {type(value).__name__}.")
    return value


def flatten(tree: PyTree) -> tuple[list[Any], Any]:
    """`jax.tree.flatten`, whose declared type for the structure mypy cannot use."""
    return jax.tree.flatten(tree)


def same_structure(a: PyTree, b: PyTree) -> bool:
    return bool(flatten(a)[1] == flatten(b)[1])


def select(condition: Any, new: T, old: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), new, old)


def all_finite(tree: PyTree) -> Array:
    return jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)]).all()


def when(condition: Any, update: Callable[[T], T], value: T) -> T:
    """`update(value)` if `condition` holds.

    Unlike `cond`, a loop of at most one pass copies no buffer, and still skips work under `vmap`.
    """
    done = jnp.zeros((), bool)
    return lax.while_loop(lambda c: c[0], lambda c: (done, update(c[1])), (condition, value))[1]


def look_up(table: Any, index: Any) -> Array:
    """`table[index]` for an index known to be in range, without the checks."""
    return jnp.asarray(table).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def add_at(table: Array, index: Any, amount: Any) -> Array:
    return table.at[index].add(amount, mode="promise_in_bounds", wrap_negative_indices=False)


def nearest(marked: Array) -> Array:
    """For each index, the nearest one that is marked."""
    size = marked.shape[0]
    index = jnp.arange(size, dtype=jnp.int32)
    before = lax.cummax(jnp.where(marked, index, -2 * size))
    after = lax.cummin(jnp.where(marked, index, 3 * size), reverse=True)
    return jnp.clip(jnp.where(index - before <= after - index, before, after), 0, size - 1)


def systematic(weights: Any, count: int, offset: Any = 0.5) -> Any:
    """Indices by systematic resampling, in NumPy or JAX. `offset` is in [0, 1)."""
    xp = weights.__array_namespace__()
    bounds = xp.cumsum(weights)
    marks = (xp.arange(count) + offset) / count * bounds[-1]
    return xp.searchsorted(bounds[:-1], marks, side="right")
