"""The one walk over a jaxpr that every rewrite in this package shares."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

Rule = Callable[[JaxprEqn, list[Any]], Sequence[Any]]

# Nothing is differentiated after a rewrite, so custom derivative rules can be dropped.
_CALLS = {
    "jit": "jaxpr",
    "pjit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}


def trace(fn: Callable[..., Any], *args: Any) -> tuple[ClosedJaxpr, Any]:
    """The jaxpr of `fn`, and the tree structure of its output."""
    closed, shapes = jax.make_jaxpr(fn, return_shape=True)(*args)
    return closed, jax.tree.structure(shapes)


def interpret(closed: ClosedJaxpr, args: Sequence[Any], rule: Rule) -> list[Any]:
    """Evaluate `closed` with calls inlined, handing each equation and its inputs to `rule`."""
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *args], strict=True))

    def read(var: Any) -> Any:
        return var.val if isinstance(var, Literal) else values[var]

    for eqn in jaxpr.eqns:
        inputs = [read(var) for var in eqn.invars]
        name = eqn.primitive.name
        outputs: Sequence[Any]
        if name in _CALLS:
            outputs = interpret(eqn.params[_CALLS[name]], inputs, rule)
        elif name == "custom_linear_solve":
            counts = eqn.params["const_lengths"]
            first = counts.matvec + counts.vecmat
            operands = inputs[first : first + counts.solve] + inputs[sum(counts) :]
            outputs = interpret(eqn.params["jaxprs"].solve, operands, rule)
        else:
            outputs = rule(eqn, inputs)
        values.update(zip(eqn.outvars, outputs, strict=True))
    return [read(var) for var in jaxpr.outvars]


def inner_jaxprs(eqn: JaxprEqn) -> Iterator[Any]:
    for param in eqn.params.values():
        yield from (x for x in (param if type(param) is tuple else (param,)) if hasattr(x, "eqns"))


def equations(jaxpr: Any) -> Iterator[JaxprEqn]:
    """All of them, those inside calls, loops and branches too."""
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in inner_jaxprs(eqn):
            yield from equations(inner)


def has_a_side_effect(eqn: JaxprEqn) -> bool:
    """Or is a call to the host. Such code is never rewritten."""
    name = eqn.primitive.name
    return bool(eqn.effects) or "callback" in name or name.endswith("_ref")


def constants(closed: ClosedJaxpr) -> Iterator[Any]:
    """Every number and array that is written into the code, or that it closes over."""
    for inner in (closed, *(x for eqn in equations(closed) for x in inner_jaxprs(eqn))):
        yield from getattr(inner, "consts", ())
        jaxpr = getattr(inner, "jaxpr", inner)
        atoms = [*(x for eqn in jaxpr.eqns for x in eqn.invars), *jaxpr.outvars]
        yield from (x.val for x in atoms if isinstance(x, Literal))


def bind(eqn: JaxprEqn, inputs: Sequence[Any]) -> list[Any]:
    """The rule that changes nothing."""
    params = eqn.primitive.get_bind_params(eqn.params)
    subfunctions, params = params if isinstance(params, tuple) else ((), params)
    outputs = eqn.primitive.bind(*subfunctions, *inputs, **params)
    return list(outputs) if eqn.primitive.multiple_results else [outputs]


def depends_on(fn: Callable[..., Any], args: Any, marked: Sequence[bool]) -> bool:
    """Whether the output of `fn(*args)` is computed from a marked leaf of `args`."""
    taint = object()

    def spread(eqn: JaxprEqn, inputs: list[Any]) -> list[Any]:
        return [taint if any(x is taint for x in inputs) else None] * len(eqn.outvars)

    outputs = interpret(trace(fn, *args)[0], [taint if m else None for m in marked], spread)
    return any(x is taint for x in outputs)
