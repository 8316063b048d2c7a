"""A user's function as JAX calls it: traced if it can be, or else on the host, as NumPy code is."""

import contextlib
import functools
import hashlib
import logging
import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jssamc.backends.programs import forget_if_changed, program
from jssamc.backends.rewriting.interpreter import constants, equations
from jssamc.precision import float64
from jssamc.support import (
    PyTree,
    flatten,
    float_type,
    function,
    is_key,
    is_traced,
    numbers_in,
    refusing_derivatives,
)

_NO_DERIVATIVE = "a NumPy function has no derivative. Write it in jax.numpy."
_AGREEMENT = 1e-9  # between a function's own value and its traced one, in float64
_known_codes: ContextVar[dict[Any, str]] = ContextVar("known_codes")


class Request(NamedTuple):
    """What one callback asks of a host function."""

    groups: list[np.ndarray]  # the numbers of the rows that each call of it takes
    evaluate: Callable[[np.ndarray], np.ndarray]  # a group, or part of one
    columns: list[np.ndarray]  # the inputs that have a row for each position
    shared: list[np.ndarray]  # and the others
    width: int = 1  # the numbers that it returns for a row
    call_for: Callable[[int], Callable[[], np.ndarray]] | None = None  # a row's, to send to a pool


class Watcher(Protocol):
    """What stands between the compiled code and a host function, for the length of a solve."""

    error: BaseException | None  # JAX reports only that a callback failed, so it is kept here

    def values(self, number: int, request: Request) -> list[np.ndarray]:
        """Of the solve's host function with that `number`: flat arrays, in the groups' order."""


# Not a context variable, as XLA may call back from a thread of its own.
_watchers: dict["HostFunction", tuple[Watcher, int]] = {}


@dataclass(frozen=True)
class HostFunction:
    """See `host_function`. Equal ones share their compiled code."""

    fn: Callable[..., Any]
    vectorized: bool
    shape: tuple[int, ...] = ()  # of its value at one position
    is_pooled: bool = True  # whether a solve's pool gets its calls

    def __call__(self, position: PyTree, *args: PyTree) -> Array:
        """Numbers of 64 bits cross as pairs of words, as a callback's thread may narrow them."""
        inputs = refusing_derivatives(
            ValueError, _NO_DERIVATIVE, jax.tree.map(jnp.asarray, (position, args))
        )
        forms = tuple((x.shape, x.dtype) for x in jax.tree.leaves(inputs))
        callback, like = _Callback(self, forms, float_type()), jnp.zeros(self.shape)
        words = jax.eval_shape(_as_words, like), jax.tree.map(_as_words, inputs)
        value = jax.pure_callback(callback, *words, vmap_method="expand_dims")
        return lax.bitcast_convert_type(value, like.dtype)


def _as_words(x: Array) -> Array:
    return lax.bitcast_convert_type(x, jnp.uint32) if _is_wide(x.dtype) else x


def _is_wide(dtype: Any) -> bool:
    return dtype in (np.float64, np.int64)


def host_function(fn: Callable[..., Any], *, vectorized: bool = False) -> Callable[..., Array]:
    """`fn`, as a log density or a statistic. It gets NumPy arrays, with floats as float64.

    `fn(position)`, or `fn(position, params)`, returns one number and has no side effects. If
    `vectorized`, it gets many positions at once, on the first axis of each leaf, and returns one
    number for each. It is not called at a position that is all NaN.

    Example:
        >>> in_numpy = interop.host_function(lambda x: -np.linalg.norm(x))
        >>> print(jax.jit(in_numpy)(jnp.array([3.0, 4.0])))
        -5.0
    """
    return HostFunction(hashable(function("fn", fn)), bool(vectorized))


def on_host(fn: Callable[..., Any]) -> HostFunction:
    """`fn` as a host function of one position, unless it is a host function already."""
    return fn if isinstance(fn, HostFunction) else HostFunction(hashable(fn), False)


def hashable(fn: Callable[..., Any]) -> Callable[..., Any]:
    """Compiled code is looked up by its functions, and a callable dataclass may have no hash."""
    try:
        hash(fn)
    except TypeError:
        return functools.partial(fn)
    return fn


@dataclass(frozen=True)
class TracedFunction:
    """`fn`, with a hash of what it computes now, since that is what gets compiled.

    So new data in a global variable that it reads gives a new program, and not the old answer.
    """

    fn: Callable[..., Any]
    code: str

    def __call__(self, *args: PyTree) -> Any:
        return self.fn(*args)


def traced(fn: Callable[..., Any], *arguments: Any) -> TracedFunction:
    """It raises whatever `fn` raises on JAX's abstract arrays."""
    code = _code_of(fn, arguments)
    if float_type() == np.float32:  # data may differ only in digits that a retry will use
        with float64(), contextlib.suppress(Exception):
            code += _code_of(fn, arguments)
    return TracedFunction(hashable(fn), code)


@contextlib.contextmanager
def functions_unchanged() -> Iterator[None]:
    """Within one call of ours, a user's function is traced for its code only once."""
    token = _known_codes.set(_known_codes.get({}))
    try:
        yield
    finally:
        _known_codes.reset(token)


def drop_stale_programs(fn: Callable[..., Any], *arguments: Any) -> None:
    """Of `fn`, if a global variable or an attribute that it reads has changed since they ran."""
    if code := code_digest(fn, *arguments):
        forget_if_changed(fn, _signature(arguments), code)


def code_digest(fn: Callable[..., Any], *arguments: Any) -> str:
    """Of what `fn` computes now. It is empty if `fn` fails, or closes over traced values."""
    with contextlib.suppress(Exception):  # the caller's own checks follow, and name the cause
        known, key = _known_codes.get({}), (hashable(fn), _signature(arguments))
        if key not in known:
            known[key] = _code_of(fn, arguments)
        return known[key]
    return ""


def _signature(arguments: tuple[Any, ...]) -> str:
    return str((float_type(), jax.eval_shape(lambda *args: args, *arguments)))


def _code_of(fn: Callable[..., Any], arguments: tuple[Any, ...]) -> str:
    closed = jax.make_jaxpr(lambda *args: fn(*args))(*arguments)  # a new function is not cached
    code = hashlib.sha256(re.sub(" at 0x[0-9a-f]+", "", str(closed)).encode())
    for value in numbers_in(list(constants(closed))):
        code.update(np.asarray(value).tobytes())
    return code.hexdigest()


def callable_in_jax(
    fn: Callable[..., Any], *arguments: Any, vectorized: bool = False
) -> Callable[..., Any]:
    """`fn` traced at `arguments`; or its `host_function`, if that fails or changes its value."""
    try:
        function = traced(fn, *arguments)
    except Exception:
        return host_function(fn, vectorized=vectorized)
    return (
        function if _traces_truly(function, arguments) else host_function(fn, vectorized=vectorized)
    )


def _traces_truly(fn: TracedFunction, arguments: tuple[Any, ...]) -> bool:
    """Code in NumPy alone may trace and yet differ, as where it branches on `isinstance`."""
    arrays, own = jax.tree.map(lambda x: x if is_key(x) else _in_numpy(x, None), arguments), []
    with float64(), np.errstate(all="ignore"), contextlib.suppress(Exception):
        jax.eval_shape(lambda: own.extend(jax.tree.leaves(fn(*arrays))))  # JAX's work is put off
        if not is_traced(own):
            pairs = zip(own, jax.tree.leaves(_value(fn, arrays)), strict=True)
            return all(np.allclose(*x, _AGREEMENT, _AGREEMENT, equal_nan=True) for x in pairs)
    return True


@program("fn", one_pass=True)
def _value(fn: TracedFunction, arguments: tuple[Any, ...]) -> Any:
    return fn(*arguments)


def host_functions_in(fn: Callable[..., Any], *arguments: Any) -> list[HostFunction]:
    """Those that `fn(*arguments)` calls, in an order that is the same in every process."""
    try:
        closed = jax.make_jaxpr(fn)(*arguments)
    except Exception:  # the caller's own checks follow, and name the cause
        return []
    callbacks = (getattr(x.params.get("callback"), "callback_func", 0) for x in equations(closed))
    return [x.function for x in callbacks if isinstance(x, _Callback)]


@contextlib.contextmanager
def watched(functions: Sequence[HostFunction], watcher: Watcher) -> Iterator[None]:
    """Within it, `functions` are evaluated through `watcher`, and raise their own exceptions."""

    def is_news(record: logging.LogRecord) -> bool:
        return watcher.error is None

    own = {fn: (watcher, number) for number, fn in enumerate(dict.fromkeys(functions))}
    _watchers.update(own)
    (logger := logging.getLogger("jax._src.callback")).addFilter(is_news)
    try:
        with own_exceptions(watcher):
            yield
    finally:
        logger.removeFilter(is_news)
        for fn in own:
            _watchers.pop(fn, None)


@contextlib.contextmanager
def own_exceptions(watcher: Watcher) -> Iterator[None]:
    """Raise what a callback raised, in place of XLA's report that one failed."""
    try:
        yield
    except Exception as report:
        error, watcher.error = watcher.error, None
        if error is None and "callback" in str(report).lower() and "KeyboardInt" in str(report):
            error = KeyboardInterrupt()  # it came in JAX's part of the callback
        if error is None:
            raise
        raise error from error.__cause__


@dataclass(frozen=True)
class _Callback:
    function: HostFunction
    forms: tuple[tuple[tuple[int, ...], Any], ...]  # each leaf's shape and dtype
    dtype: Any

    def __call__(self, inputs: PyTree) -> np.ndarray:
        watcher, number = _watchers.get(self.function, (None, 0))
        try:
            return self._values(inputs, watcher, number)
        except BaseException as error:
            if watcher is not None:
                watcher.error = watcher.error or error
            raise

    def _values(self, inputs: PyTree, watcher: Watcher | None, number: int) -> np.ndarray:
        """Each `vmap` has put an axis before every leaf, of length 1 if it does not map it."""
        (leaves, tree), (shapes, dtypes) = flatten(inputs), zip(*self.forms, strict=True)
        leaves = [*map(_in_numpy, leaves, dtypes)]
        rank, own = leaves[0].ndim - len(shapes[0]), len(jax.tree.leaves(inputs[0]))
        batch = np.broadcast_shapes(*(x.shape[:rank] for x in leaves))
        count = int(np.prod(batch))
        columns = {
            i: np.broadcast_to(x, batch + shape).reshape(count, *shape)
            for i, (x, shape) in enumerate(zip(leaves, shapes, strict=True))
            if i < own or np.prod(x.shape[:rank]) > 1
        }
        shared = {i: x.reshape(shapes[i]) for i, x in enumerate(leaves) if i not in columns}

        def call_of(rows: np.ndarray) -> Callable[[], np.ndarray]:
            chosen = rows if self.function.vectorized else rows[0]
            taken = {i: x.take(chosen if i < own else rows[0], 0) for i, x in columns.items()}
            position, args = tree.unflatten(x for _, x in sorted((taken | shared).items()))
            shape = np.shape(chosen) + self.function.shape
            return functools.partial(_checked, self.function.fn, (position, *args), shape)

        def evaluate(rows: np.ndarray) -> np.ndarray:
            return call_of(rows)()

        def call_for(row: int) -> Callable[[], np.ndarray]:
            return call_of(np.array([row]))

        are_nan = [np.isnan(columns[i]).reshape(count, -1).all(1) for i in range(own)]
        asked = np.flatnonzero(~np.all(are_nan, 0))
        together = self.function.vectorized and len(columns) == own and len(asked)
        groups = [asked] if together else list(asked[:, None])
        width = math.prod(self.function.shape)
        if watcher is None:
            values = [evaluate(rows) for rows in groups]
        else:
            given = [*columns.values()], [*shared.values()]
            pooled = call_for if self.function.is_pooled else None
            request = Request(groups, evaluate, *given, width, pooled)
            values = watcher.values(number, request)
        table, shape = np.full((count, width), np.nan, self.dtype), batch + self.function.shape
        table[asked] = np.concatenate([[], *values]).reshape(-1, width)
        words = table.view(np.uint32).reshape(*shape, -1)
        return words if _is_wide(self.dtype) else table.reshape(shape)


def _in_numpy(leaf: Any, dtype: Any) -> np.ndarray:
    array = np.ascontiguousarray(leaf).view(dtype)[..., 0] if _is_wide(dtype) else np.asarray(leaf)
    return array.astype(np.float64 if array.dtype.kind == "f" else array.dtype)


def _checked(fn: Callable[..., Any], args: tuple[Any, ...], shape: tuple[int, ...]) -> np.ndarray:
    """`fn(*args)`, in one row."""
    value = np.asarray(fn(*args))
    if value.shape != shape or value.dtype.kind not in "biuf":
        raise ValueError(
            f"the host function must return one real number for each position, shape {shape}, "
            f"but returned {value.dtype} of shape {value.shape}."
        )
    return value.astype(float).reshape(-1)
