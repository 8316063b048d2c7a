"""What the ready-made problems have in common: checks of their arguments, and small idioms."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jssamc.estimates.answer import Answer, Estimates, verdict
from jssamc.runtime.solve import Length, Options, Solve, host_functions_of
from jssamc.support import look_up as at
from jssamc.support import whole_number

__all__ = [
    "Answer",
    "Estimates",
    "Length",
    "Options",
    "Solve",
    "at",
    "host_functions_of",
    "verdict",
    "whole_number",
]

BLUE, ORANGE = "#1f6fb2", "#d1541c"


def positive_number(name: str, value: Any) -> float:
    try:
        valid = not isinstance(value, bool | str) and 0 < float(value) < math.inf
    except (TypeError, ValueError):
        valid = False
    if not valid:
        raise ValueError(f"{name} must be a positive, finite number, but is {value!r}.")
    return float(value)


def one_of(name: str, value: Any, choices: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(
            f"{name} must be one of {', '.join(map(repr, choices))}, but is {value!r}."
        )
    return value


def finite_array(name: str, value: Any, ndim: int) -> np.ndarray:
    """Data in float64. A single column counts as a row, and a row as a single column."""
    if isinstance(value, jax.core.Tracer):
        raise TypeError(
            f"{name} is traced, but this function plans its run from the data. Call it outside jit."
        )
    try:
        if np.iscomplexobj(value):
            raise TypeError("it is complex")
        array = np.ma.filled(np.ma.asarray(value, float), np.nan).view(np.ndarray)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be an array of real numbers, but {error}.") from None
    if {array.ndim, ndim} == {1, 2} and array.shape[1:] in ((), (1,)):
        array = array[:, 0] if ndim == 1 else array[:, None]
    if array.ndim != ndim or not array.size:
        kind = "a row of one or more numbers" if ndim == 1 else "a table with a row for each case"
        raise ValueError(f"{name} must be {kind}, but has shape {array.shape}.")
    for index in np.argwhere(~np.isfinite(array))[:1]:
        raise ValueError(
            f"{name} must be finite, but {name}{index.tolist()} is {array[tuple(index)]}. Drop or "
            "fill the missing values."
        )
    return array


def pick(uniform: jax.Array, count: Any) -> jax.Array:
    """One of 0 .. count - 1."""
    return jnp.minimum((uniform * count).astype(jnp.int32), count - 1).astype(jnp.int32)


def rounded_up(count: int, unit: int) -> int:
    """Shapes come in a few sizes, so that similar data share their compiled code."""
    return -(-count // unit) * unit
