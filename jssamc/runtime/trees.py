"""Pytrees in files. The structure goes as JSON, so loading runs no code from the file."""

import collections
import dataclasses
import importlib
import inspect
import math
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jssamc.estimates.cautions import Caution
from jssamc.runtime import archive
from jssamc.runtime.host import to_numpy
from jssamc.runtime.migrations import stored_name
from jssamc.support import HoldsFunctions, PyTree, is_key

_SEQUENCES = {"list": list, "tuple": tuple}


class Encoder:
    """To JSON, with the arrays put in `arrays`.

    What is in `given`, such as the user's functions, is stored by its name there. Without `given`,
    results and plans leave their functions out.
    """

    def __init__(self, arrays: dict[str, np.ndarray], given: dict[str, Any] | None = None):
        self._arrays, self._given = arrays, given

    def encoded(self, node: Any, name: str) -> Any:
        def each(items: Any) -> list[Any]:
            return [self.encoded(x, f"{name}.{i}") for i, x in enumerate(items)]

        if type(node) is float and not math.isfinite(node):  # JSON has no such numbers
            return {"float": str(node)}
        if node is None or type(node) in (bool, int, float, str):
            return node
        if isinstance(node, Caution):
            return {"caution": each((str(node), node.code, node.value))}
        if isinstance(node, jax.Array | np.ndarray | np.generic | complex):
            self._arrays[name] = to_numpy(node)
            if is_key(node):
                return {"array": name, "key": str(jax.random.key_impl(jnp.asarray(node)))}
            return {"array": name, "on_device": isinstance(node, jax.Array)}
        if type(node) in _SEQUENCES.values():
            return {"class": type(node).__name__, "items": each(node)}
        if type(node) in (dict, collections.OrderedDict):
            return {"class": type(node).__name__, "items": each(node.items())}
        if isinstance(node, jax.tree_util.PyTreeDef):
            return {"structure": self.encoded(node.unflatten([0] * node.num_leaves), name)}
        if self._given is None:
            node = node.without_functions() if isinstance(node, HoldsFunctions) else node
        elif reference := self._reference(node):
            return reference
        if (fields := _fields(type(node))) is not None:
            try:
                values = {x: self.encoded(getattr(node, x), f"{name}.{x}") for x in fields}
                is_tuple = isinstance(node, tuple)
                return {"class": _name(type(node)), "fields": values, "tuple": is_tuple}
            except TypeError:  # a static field that JSON cannot hold: `like` will supply it
                if _is_ours(_name(type(node))) or jax.tree_util.all_leaves([node]):
                    raise
        if jax.tree_util.all_leaves([node]):
            raise TypeError(
                f"cannot save the {type(node).__name__} at {name}. Use arrays, numbers and pytrees."
            )
        return {"class": _name(type(node)), "children": each(_one_level(node)[0])}

    def _reference(self, node: Any) -> dict[str, str] | None:
        for name, value in (self._given or {}).items():
            if node is value or (type(node) is type(value) and node == value):
                return {"given": name}
        if inspect.isfunction(node) and node.__module__.startswith("jssamc."):
            return {"function": f"{node.__module__}:{node.__qualname__}"}
        return None


class Decoder:
    def __init__(self, arrays: dict[str, np.ndarray], like: PyTree, given: Any = None):
        """Without `given`, functions come back as None."""
        self._arrays, self._given = arrays, given
        self._examples: dict[str, Any] = {}
        self._stand_ins: dict[tuple[str, ...], Any] = {}
        pending = [like]
        while pending:
            node = pending.pop()
            if not jax.tree_util.all_leaves([node]):
                self._examples[_name(type(node))] = node
                pending += _one_level(node)[0]

    def decoded(self, entry: Any) -> Any:
        if not isinstance(entry, dict):
            return entry
        if "array" in entry:
            return self._array(entry)
        if "float" in entry:
            return float(entry["float"])
        if "caution" in entry:
            return Caution(*map(self.decoded, entry["caution"]))
        if "structure" in entry:
            return jax.tree.structure(self.decoded(entry["structure"]))
        if "given" in entry:
            return self._given and self._given[entry["given"]]
        if "function" in entry:
            return None if self._given is None else _own_function(entry["function"])
        name = entry["class"]
        if "items" in entry:
            kinds: Any = _SEQUENCES | {"dict": dict, "OrderedDict": collections.OrderedDict}
            return kinds[name](map(self.decoded, entry["items"]))
        if "fields" in entry:
            return self._record(name, entry)
        if name not in self._examples:
            raise _unknown(name)
        return _one_level(self._examples[name])[1].unflatten(map(self.decoded, entry["children"]))

    def _array(self, entry: dict[str, Any]) -> Any:
        array = self._arrays[entry["array"]]
        if "key" in entry:
            return jax.random.wrap_key_data(jnp.asarray(array), impl=entry["key"])
        if not entry["on_device"]:
            return array
        if jax.dtypes.canonicalize_dtype(array.dtype) != array.dtype:
            raise archive.Refusal(
                f"this result holds {array.dtype}, which JAX would now round to 32 bits. Call "
                "jax.config.update('jax_enable_x64', True) before loading it."
            )
        return jax.device_put(array)

    def _record(self, name: str, entry: dict[str, Any]) -> Any:
        values = {field: self.decoded(x) for field, x in entry["fields"].items()}
        cls = type(self._examples[name]) if name in self._examples else _imported(name)
        if isinstance(cls, type) and dataclasses.is_dataclass(cls):  # fields added since
            own = dataclasses.fields(cls)
            values = {
                x.name: x.default for x in own if x.default is not dataclasses.MISSING
            } | values
        values = getattr(cls, "_field_defaults", {}) | values  # the same for a named tuple
        if set(_fields(cls) or ()) != set(values) or cls is None:
            if _is_ours(name):
                raise archive.Refusal(
                    f"this result's {name} differs from this jssamc's. Use the one that wrote it."
                )
            if not entry["tuple"]:
                raise _unknown(name)
            stand_in = collections.namedtuple(name.replace(":", ".").split(".")[-1], values)  # type: ignore[misc]
            cls = self._stand_ins.setdefault((name, *values), stand_in)
        if issubclass(cls, tuple):
            return tuple.__new__(cls, [values[field] for field in _fields(cls) or ()])
        node = object.__new__(cls)  # no constructor is run on what a file says
        for field, value in values.items():
            object.__setattr__(node, field, value)
        return node


def _unknown(name: str) -> ValueError:
    return archive.Refusal(
        f"this result holds a {name}, which cannot be rebuilt from the file alone. Pass an example "
        "of one: load(path, like=(position, params))."
    )


def _fields(cls: Any) -> tuple[str, ...] | None:
    """Of a named tuple or a dataclass."""
    if not isinstance(cls, type):
        return None
    if dataclasses.is_dataclass(cls):
        return tuple(field.name for field in dataclasses.fields(cls))
    return getattr(cls, "_fields", None) if issubclass(cls, tuple) else None


def _one_level(node: Any) -> tuple[list[Any], Any]:
    return jax.tree.flatten(node, is_leaf=lambda x: x is not node)


def _name(cls: type) -> str:
    return stored_name(cls.__module__, cls.__qualname__)


def _is_ours(name: str) -> bool:
    return name.startswith("jssamc:")


def _own_function(name: str) -> Any:
    module, _, own = name.partition(":")
    function = vars(sys.modules[module])[own]
    if not (inspect.isfunction(function) and function.__module__.startswith("jssamc.")):
        raise ValueError(name)
    return function


def _imported(name: str) -> Any:
    """The class of that name, if it is there already. A file cannot make Python import anything
    but this package's ready-made problems."""
    module, _, qualified = name.partition(":")
    if module == "jssamc" or module.startswith("jssamc.problems."):
        importlib.import_module("jssamc._exports" if module == "jssamc" else module)
        inside = [x for key, x in list(sys.modules.items()) if f"{key}.".startswith(f"{module}.")]
        classes = (vars(x).get(qualified) for x in inside)
        return next((x for x in classes if isinstance(x, type) and _name(x) == name), None)
    found = sys.modules.get(module)
    for part in qualified.split("."):
        found = getattr(found, "__dict__", {}).get(part)
    return found
