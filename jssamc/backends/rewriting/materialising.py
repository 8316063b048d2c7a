"""Chooses the values that a CPU kernel should write to memory once, and then read.

XLA gives each array that a loop body produces a loop of its own, and works out all the cheap
operations behind it again there: once for each user, for each row of a broadcast, and in scalar
code inside a gather. A Metropolis step is mostly such operations.
"""

import math
from collections import defaultdict
from typing import Any

from jax.extend.core import Jaxpr, JaxprEqn, Var

from jssamc.backends.rewriting.lanes import ELEMENTWISE

_VIEWS = frozenset({"broadcast_in_dim", "concatenate", "reshape", "slice", "squeeze", "transpose"})
_NEVER_REPEATED = frozenset({"div", "exp", "expm1", "log", "log1p", "pow", "rsqrt", "sqrt", "tanh"})
_WORTH_A_LOOP = 16  # operations that holding a value must save
_WORTH_A_NESTED_LOOP = 400  # with its usual options, LLVM turns a short loop into scalar code
_SCALAR_COST = 8  # of an operation inside a gather, against a vectorised one


def values_to_hold(jaxpr: Jaxpr, nested: bool) -> set[Var]:
    """`jaxpr` must have its calls inlined. Loops and branches within it are not looked into."""
    work, worth = _work_behind(jaxpr), _WORTH_A_NESTED_LOOP if nested else _WORTH_A_LOOP
    held: set[Var] = set()
    # For each value, the loops that would work it out, and at what multiple of the least cost.
    loops: dict[Var, dict[Any, int]] = defaultdict(dict)
    for var in _variables(jaxpr.outvars):
        loops[var][var] = 1
    for number, eqn in reversed(list(enumerate(jaxpr.eqns))):
        name = eqn.primitive.name
        users = {number: _SCALAR_COST if name == "gather" else 1}
        if _is_fused(eqn):
            result = eqn.outvars[0]
            wasted = (sum(loops[result].values()) - 1) * work[result]
            kept_by_xla = name in _NEVER_REPEATED and len(loops[result]) > 1
            if name in ELEMENTWISE and wasted >= worth and not kept_by_xla:
                held.add(result)
            elif not kept_by_xla:
                users = loops[result]
        for var in _variables(eqn.invars):
            rows = _size(eqn.outvars[0]) // max(_size(var), 1) if name == "broadcast_in_dim" else 1
            for loop, cost in users.items():
                loops[var][loop] = max(loops[var].get(loop, 0), cost * rows)
    return held


def _work_behind(jaxpr: Jaxpr) -> dict[Var, int]:
    """How many elementwise operations on arrays lead up to each value."""
    behind: dict[Var, int] = defaultdict(int)  # a bit for each equation
    for number, eqn in enumerate(jaxpr.eqns):
        if _is_fused(eqn) and _size(result := eqn.outvars[0]) > 1:
            behind[result] = (eqn.primitive.name in ELEMENTWISE) << number
            for var in _variables(eqn.invars):
                behind[result] |= behind[var]
    return defaultdict(int, {var: bits.bit_count() for var, bits in behind.items()})


def _is_fused(eqn: JaxprEqn) -> bool:
    return eqn.primitive.name in ELEMENTWISE or eqn.primitive.name in _VIEWS


def _variables(atoms: Any) -> list[Var]:
    return [atom for atom in atoms if isinstance(atom, Var)]


def _size(var: Any) -> int:
    return math.prod(var.aval.shape)
