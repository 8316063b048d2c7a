"""Which back end serves a step."""

import math
from collections.abc import Iterator
from typing import Any

from jax.extend.core import ClosedJaxpr

from jssamc.backends.cpu import Cpu, Hoisted
from jssamc.backends.gpu import Gpu
from jssamc.backends.reference import REFERENCE, Backend
from jssamc.backends.rewriting.interpreter import equations, has_a_side_effect, inner_jaxprs
from jssamc.backends.rewriting.lanes import ELEMENTWISE, REDUCTIONS, stays_in_lanes

PLAIN = Hoisted()
NAMES = ("auto", "reference", "cpu", "gpu")
_DEAR_STEP = 20_000  # operations for one walker, beyond which XLA's own code is the faster
_LIBRARY_GAIN = 6  # of a matrix product over the same one written out
_LARGE_ARRAY = 1024  # numbers for one walker; these vectorise well enough along themselves


def checked_name(name: Any) -> str:
    if not isinstance(name, str) or name not in NAMES:
        raise ValueError(f"backend must be one of {', '.join(map(repr, NAMES))}, but is {name!r}.")
    return name


def backend_for(name: str, platform: str, step: ClosedJaxpr) -> Backend:
    """`step` is one walker's, less the work that does not depend on its position."""
    parts = list(equations(step.jaxpr))
    if name == "reference" or any(map(has_a_side_effect, parts)):
        return REFERENCE
    if name == "gpu" or (name == "auto" and platform != "cpu"):
        return Gpu()
    if name == "auto" and sum(_work(step.jaxpr)) > _DEAR_STEP:
        return PLAIN
    return Cpu(padded=all(map(stays_in_lanes, parts)))


def _work(jaxpr: Any) -> Iterator[int]:
    """Of the operations on large arrays."""
    for eqn in jaxpr.eqns:
        name, sizes = eqn.primitive.name, [x.aval.size for x in (*eqn.invars, *eqn.outvars)]
        for inner in inner_jaxprs(eqn):
            yield eqn.params.get("length", 1) * sum(_work(inner))
        if name == "dot_general":
            (summed, _), _ = eqn.params["dimension_numbers"]
            products = sizes[-1] * math.prod(eqn.invars[0].aval.shape[axis] for axis in summed)
            yield _LIBRARY_GAIN * products if products > _LARGE_ARRAY else 0
        elif (name in ELEMENTWISE or name in REDUCTIONS) and max(sizes) > _LARGE_ARRAY:
            yield max(sizes)
