"""The switches in a function: comparisons, roundings, poles and the like, where it may have a step.

Each makes a discrete choice from real numbers. The choices can be recorded at one point and imposed
at another, which continues one smooth piece of the function beyond its edge.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from itertools import chain
from operator import or_
from typing import Any

import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jssamc.backends.rewriting.interpreter import bind, equations, inner_jaxprs, interpret

POSITION, PARAMS = 1, 2  # what a value is computed from, as bits
_WHOLE = {"floor", "ceil", "round", "sign"}  # real in type, but discrete in value
_WRAPS = {"rem", "atan2"}  # real, but for a discrete number of turns
_DISCRETE = {"lt", "le", "gt", "ge", "eq", "ne", "lt_to", "le_to", "eq_to", "is_finite"}
_DISCRETE |= {"argmax", "argmin", "sort", "top_k", "convert_element_type"}
_SATURATING = {"logistic", "tanh", "erf", "erfc", "atan", "exp", "exp2", "max", "min", "clamp"}

# These have a pole, or the edge of their domain, where the operand of this number has this value.
_EDGES = {
    "log": (0, 0),
    "log1p": (0, -1),
    "sqrt": (0, 0),
    "rsqrt": (0, 0),
    "pow": (0, 0),
    "div": (1, 0),
}


def _is_real(var: Any) -> bool:
    return bool(jnp.issubdtype(var.aval.dtype, jnp.inexact))


def _is_switch(eqn: JaxprEqn) -> bool:
    name = eqn.primitive.name
    chooses = name in _WHOLE | _WRAPS or (name in _DISCRETE and not _is_real(eqn.outvars[-1]))
    return chooses and _is_real(eqn.invars[0])


def _has_an_edge(eqn: JaxprEqn) -> bool:
    return eqn.primitive.name in _EDGES and jnp.issubdtype(eqn.outvars[0].aval.dtype, jnp.floating)  # type: ignore[attr-defined]


def _with_inner(eqn: JaxprEqn) -> Iterator[JaxprEqn]:
    return chain([eqn], *map(equations, inner_jaxprs(eqn)))


def _holds_a_switch(eqn: JaxprEqn, or_an_edge: bool = True) -> bool:
    return any(_is_switch(x) or (or_an_edge and _has_an_edge(x)) for x in _with_inner(eqn))


def moving_switches(closed: ClosedJaxpr, sources: Sequence[int]) -> list[JaxprEqn]:
    """Those that read both `POSITION` and `PARAMS`, and such loops and branches as hold any."""
    return _reading_both(closed, sources, _holds_a_switch)


def may_saturate(closed: ClosedJaxpr, sources: Sequence[int]) -> bool:
    """Whether something that reads both can level off, and so stand for a step."""

    def levels_off(eqn: JaxprEqn) -> bool:
        return any(x.primitive.name in _SATURATING for x in _with_inner(eqn))

    return bool(_reading_both(closed, sources, levels_off))


def _reading_both(
    closed: ClosedJaxpr, sources: Sequence[int], is_wanted: Callable[[JaxprEqn], bool]
) -> list[JaxprEqn]:
    found = []

    def spread(eqn: JaxprEqn, inputs: list[Any]) -> list[Any]:
        source = reduce(or_, (x.bits for x in inputs if isinstance(x, _Source)), 0)
        read = inputs[_EDGES[eqn.primitive.name][0]] if _has_an_edge(eqn) else _Source(source)
        if getattr(read, "bits", 0) == POSITION | PARAMS and is_wanted(eqn):
            found.append(eqn)
        return [_Source(source)] * len(eqn.outvars)

    interpret(closed, [_Source(x) for x in sources], spread)
    return found


class _Source:
    def __init__(self, bits: int):
        self.bits = bits


def open_loops(jaxpr: Any) -> Iterator[JaxprEqn]:
    """The equations with a `while_loop` that switches: its choices cannot be recorded.

    One under a custom derivative, as in `custom_root`, is taken to compute a smooth function.
    """
    for eqn in jaxpr.eqns:
        if not eqn.primitive.name.startswith("custom_"):
            inner = [x for j in inner_jaxprs(eqn) for x in open_loops(j)]
            yield from inner
            if inner or (eqn.primitive.name == "while" and _holds_a_switch(eqn, or_an_edge=False)):
                yield eqn


def with_choices(
    closed: ClosedJaxpr, args: Sequence[Any], imposed: Sequence[Any] | None = None
) -> tuple[list[Any], list[Any]]:
    """The outputs, and the choices made; or the outputs under the choices that are `imposed`."""
    choices: list[Any] = []

    def rule(eqn: JaxprEqn, inputs: list[Any]) -> Sequence[Any]:
        name, given = eqn.primitive.name, None if imposed is None else imposed[len(choices)]
        choice: Any = None
        if _is_switch(eqn):
            outputs, choice = _switch(eqn, inputs, given)
        elif _has_an_edge(eqn):  # a piece ends there
            (value,), (operand, edge) = bind(eqn, inputs), _EDGES[name]
            choice = jnp.asarray(inputs[operand]) > edge
            outputs = [value if given is None else jnp.where(choice == given, value, jnp.nan)]
        elif not _holds_a_switch(eqn) or eqn.params.get("branches_platforms"):
            outputs = bind(eqn, inputs)
        elif name == "scan":
            outputs, choice = _scan(eqn.params, inputs, given)
        elif name == "cond":
            results = [
                with_choices(branch, inputs[1:], given and given[i])
                for i, branch in enumerate(eqn.params["branches"])
            ]
            each, choice = zip(*results, strict=True)
            outputs = [lax.select_n(inputs[0], *x) for x in zip(*each, strict=True)]
        elif name in ("checkpoint", "remat2"):
            outputs, choice = with_choices(ClosedJaxpr(eqn.params["jaxpr"], ()), inputs, given)
        else:
            outputs = bind(eqn, inputs)
        choices.append(choice)
        return outputs

    return interpret(closed, args, rule), choices


def _switch(eqn: JaxprEqn, inputs: list[Any], given: Any) -> tuple[list[Any], Any]:
    *others, value = bind(eqn, inputs)
    if eqn.primitive.name == "rem":
        turns = jnp.round((inputs[0] - value) / inputs[1])
        return [value if given is None else value + (turns - given) * inputs[1]], turns
    if eqn.primitive.name == "atan2":  # the sides of its cut are 1 and -1
        side = jnp.where(abs(value) > jnp.pi / 2, jnp.sign(value), 0)
        turns = jnp.zeros(()) if given is None else jnp.where(side == -given, given, 0)
        return [value + 2 * jnp.pi * turns], side
    return [*others, value if given is None else given], value


def _scan(params: dict[str, Any], inputs: list[Any], given: Any) -> tuple[list[Any], Any]:
    first, carried = params["num_consts"], params["num_carry"]

    def body(carry: list[Any], row: Any) -> Any:
        args = [*inputs[:first], *carry, *row[0]]
        outputs, choices = with_choices(params["jaxpr"], args, row[1])
        return outputs[:carried], (outputs[carried:], choices)

    start, rows = inputs[first : first + carried], (inputs[first + carried :], given)
    carry, (stacked, choices) = lax.scan(body, start, rows, params["length"], params["reverse"])
    return [*carry, *stacked], choices
