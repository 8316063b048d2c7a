"""`jax.jit` for programs that take a user's functions, and are freed with those functions.

Their CPU compiler options are set for these programs alone, and never globally.
"""

import dataclasses
import functools
import inspect
import weakref
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jssamc.support import enable_x64, float_type, is_traced, usual_settings

Options = tuple[tuple[str, Any], ...]

# Each of the usual 32 parts has a fixed cost.
IN_TWO_PARTS: Options = (("xla_cpu_parallel_codegen_split_count", 2),)
# The older emitters compile hundreds of small loops in half the time, and run them as fast.
_QUICK_TO_COMPILE: Options = (*IN_TWO_PARTS, ("xla_cpu_use_fusion_emitters", False))
FOR_LOOPS: Options = (
    *_QUICK_TO_COMPILE,
    # Above level 1, LLVM unrolls a loop over chains before it can be vectorised.
    ("xla_backend_optimization_level", 1),
    ("xla_cpu_prefer_vector_width", 512),  # where the CPU has it; XLA's own choice is 256
)
_FOR_ONE_PASS: Options = (*_QUICK_TO_COMPILE, ("xla_backend_optimization_level", 0))


@dataclasses.dataclass(frozen=True)
class _Weak:
    """Stands for a function in JAX's caches, which would otherwise keep it alive."""

    reference: weakref.ref[Any]

    def on_release(self, action: Callable[..., Any], *args: Any) -> None:
        fn: Any = self.reference()
        weakref.finalize(fn.__self__ if inspect.ismethod(fn) else fn, action, *args)


_PROGRAMS: "weakref.WeakSet[Program]" = weakref.WeakSet()
_CODES: dict[_Weak, dict[str, str]] = {}  # what each function last computed, for each signature


class Program:
    """JAX takes options only on the outermost `jit`; inside another, this is a plain one."""

    def __init__(self, fn: Callable[..., Any], static: tuple[str, ...], options: Options):
        names = list(inspect.signature(fn).parameters)
        self._fn, self._options = fn, options
        self._static = tuple(names.index(name) for name in static)
        self._jits: dict[tuple[_Weak, ...], Callable[[Options], Any]] = {}
        _PROGRAMS.add(self)

    def forget(self, fn: _Weak) -> None:
        for key in [key for key in list(self._jits) if fn in key]:
            self._jits.pop(key, None)

    def __call__(self, *args: Any, options: Options | None = None) -> Any:
        jit, weak_args = self._prepared(args)
        with usual_settings():
            return _with_functions(jit(self._usable(options, args))(*weak_args), _strong)

    def compiler(self, *args: Any, options: Options | None = None) -> Callable[[], None]:
        """Traces now. What it returns compiles the same call ahead of time, on any thread."""
        jit, weak_args = self._prepared(args)
        with usual_settings():
            lowered = jit(self._usable(options, args)).lower(*weak_args)
        is_wide = float_type() == np.float64

        def compile_it() -> None:
            with usual_settings(), enable_x64(is_wide):  # JAX keeps it under these
                lowered.compile()

        return compile_it

    def eval_shape(self, *args: Any) -> Any:
        jit, weak_args = self._prepared(args)
        with usual_settings():
            return _with_functions(jit(()).eval_shape(*weak_args), _strong)

    def _usable(self, options: Options | None, args: tuple[Any, ...]) -> Options:
        if is_nested(args) or not _runs_on_cpu(args):
            return ()
        return self._options if options is None else options

    def _prepared(self, args: tuple[Any, ...]) -> tuple[Callable[[Options], Any], list[Any]]:
        found: list[_Weak] = []

        def noted(value: Any) -> Any:
            if isinstance(value := _weak(value), _Weak):
                found.append(value)
            return value

        weak_args = [_with_functions(x, noted, i in self._static) for i, x in enumerate(args)]
        if (key := tuple(found)) not in self._jits:
            self._jits[key] = self._new_jit()
            for weak in key:
                weak.on_release(self._jits.pop, key, None)
        return self._jits[key], weak_args

    def _new_jit(self) -> Callable[[Options], Any]:
        """JAX keeps what it compiles for as long as the function given to `jit` lives."""

        def call(*args: Any) -> Any:
            strong = [_with_functions(x, _strong, i in self._static) for i, x in enumerate(args)]

            def of_inputs(inputs: dict[int, Any]) -> Any:
                return self._fn(*(inputs.get(i, x) for i, x in enumerate(strong)))

            inputs = {i: x for i, x in enumerate(strong) if i not in self._static}
            return _with_functions(_sharded_by_xla(of_inputs, inputs), _weak)

        call.__name__ = self._fn.__name__

        @functools.cache
        def jit(options: Options) -> Any:
            known = {name: value for name, value in options if _exists(name, value)}
            return jax.jit(call, static_argnums=self._static, compiler_options=known or None)

        return jit


def program(*static: str, one_pass: bool = False) -> Callable[[Callable[..., Any]], Program]:
    """A decorator like `jax.jit`, for positional arguments, of which those named are `static`.

    `one_pass` marks a program that would take longer to optimise than it takes to run. A function
    is seen as a static argument, or in a static field of a record. One that wraps a user's should
    be a frozen dataclass with `__call__`, so that equal wrappers share their compiled code.
    """
    return lambda fn: Program(fn, static, _FOR_ONE_PASS if one_pass else FOR_LOOPS)


def forget_if_changed(fn: Callable[..., Any], signature: str, code: str) -> None:
    """Drop the programs of `fn`, if its `code` for that `signature` is not what it was."""
    found: list[Any] = []
    _with_functions(fn, lambda part: found.append(_weak(part)), True)
    for weak in (x for x in found if isinstance(x, _Weak)):
        if weak not in _CODES:
            weak.on_release(_CODES.pop, weak, None)
        if _CODES.setdefault(weak, {}).get(signature, code) != code:
            for each in _PROGRAMS:
                each.forget(weak)
        _CODES[weak][signature] = code


def is_nested(args: Any) -> bool:
    """Whether a program called now, with `args`, would be part of an outer one."""
    return is_traced((_constant(), args))


def default_platform() -> str:
    device = jax.config.values["jax_default_device"]
    return getattr(device, "platform", device) or jax.default_backend()


def _runs_on_cpu(args: Any) -> bool:
    """A program follows those of its arguments that were placed on a device."""
    if jax.default_backend() == "cpu":
        return True
    placed = (x for x in jax.tree.leaves(args) if getattr(x, "committed", False))
    return next((d.platform for x in placed for d in x.devices()), default_platform()) == "cpu"


def _sharded_by_xla(fn: Callable[[Any], Any], inputs: Any) -> Any:
    """`fn(inputs)`. On a mesh of explicit axes, each look-up would have to name its sharding."""
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(inputs)]
    for mesh in (jax.sharding.get_abstract_mesh(), *meshes):
        if mesh.explicit_axes:
            whole = jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec())
            return jax.sharding.auto_axes(fn, axes=mesh.explicit_axes, out_sharding=whole)(inputs)
    return fn(inputs)


def _weak(value: Any) -> Any:
    if inspect.ismethod(value):
        reference: Any = weakref.WeakMethod
    elif callable(value) and type(value).__eq__ is object.__eq__:
        reference = weakref.ref
    else:  # a value's program must outlive it, to serve the equal values that follow
        return value
    try:
        weak = _Weak(reference(value))
        hash(weak)
    except TypeError:
        return value
    return weak


def _strong(value: Any) -> Any:
    return value.reference() if isinstance(value, _Weak) else value


def _with_functions(value: Any, swap: Callable[[Any], Any], static: bool = False) -> Any:
    """`value` with `swap` applied to what this package's records hold as static."""
    if type(value) is tuple:
        return tuple(_with_functions(item, swap, static) for item in value)
    cls: Any = type(value)
    fields = _fields(cls, static)
    if fields is None:
        return swap(value) if static else value
    copy = object.__new__(cls)
    for name, is_static in fields:
        object.__setattr__(copy, name, _with_functions(getattr(value, name), swap, is_static))
    return copy


@functools.lru_cache(maxsize=256)
def _fields(cls: type, static: bool) -> tuple[tuple[str, bool], ...] | None:
    ours = dataclasses.is_dataclass(cls) and cls.__module__.startswith("jssamc.")
    if not ours or cls is _Weak or (static and cls.__eq__ is object.__eq__):
        return None
    return tuple((x.name, static or "static" in x.metadata) for x in dataclasses.fields(cls))


@jax.jit
def _constant() -> int:
    """Traced just when an outer `jit` or loop is being traced."""
    return 0


@functools.cache
def _exists(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda x: x, compiler_options={name: value}).lower(0).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
