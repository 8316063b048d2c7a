"""The user's score, as a function of standard normal numbers."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jssamc.derivatives import has_gradient
from jssamc.runtime.pools import Pool, outcomes
from jssamc.target import HostFunction, callable_in_jax, host_function, traced

from .inputs import Inputs


class Setting(NamedTuple):
    """What the engine gets as `params`."""

    inputs: Inputs
    params: Any


@dataclass(frozen=True)
class Margins:
    """The user's function as a vector. A value, so that calls share their compiled code."""

    fn: Callable[..., Any]

    def __call__(self, x: Array, setting: Setting) -> Array:
        value = jnp.asarray(self.fn(setting.inputs(x), *_arguments(setting.params)))
        if value.squeeze().ndim > 1 or not value.size or jnp.iscomplexobj(value):
            raise ValueError(
                "score_fn must return one real number, or a vector of margins, but returned "
                f"{value.dtype} of shape {value.shape}. If it scores a batch in NumPy, pass "
                "batched=True."
            )
        return value.ravel().astype(float)


@dataclass(frozen=True)
class Score:
    """The largest of the margins."""

    fn: Callable[..., Any]

    def __call__(self, x: Array, setting: Setting) -> Array:
        margins = Margins(self.fn)(x, setting)
        return margins.max() if len(margins) > 1 else margins[0]


@dataclass(frozen=True)
class Slope:
    """The score's gradient in the standard normal numbers."""

    score: Score

    def __call__(self, x: Array, setting: Setting) -> Array:
        return jax.grad(self.score)(x, setting)


def _arguments(params: Any) -> tuple[Any, ...]:
    return () if params is None else (params,)


def checked(
    fn: Any, batched: bool | None, size: int, setting: Setting, pool: Pool | None
) -> tuple[Score, int, int]:
    """The score, the number of its margins, and the evaluations that it took to learn that."""
    if not callable(fn):
        raise TypeError(f"score_fn must be a function of the inputs, but is {fn!r}.")
    example, tries = (middle(size, setting), *_arguments(setting.params)), 0
    if not isinstance(fn, HostFunction):
        if batched or pool is not None:
            fn = host_function(fn, vectorized=bool(batched))
        elif batched is None:
            fn = callable_in_jax(fn, *example, vectorized=True)
        else:
            fn = traced(fn, *example)
    if isinstance(fn, HostFunction):
        fn, tries = _tried_out(fn, example, pool)
    margins = jax.eval_shape(Margins(fn), example[0], setting._replace(inputs=Inputs()))
    return Score(fn), margins.size, tries


def middle(size: int, setting: Setting) -> np.ndarray:
    """The inputs' medians."""
    normals, values = setting.inputs.normals, setting.inputs.values
    if normals is None:
        return np.zeros(size)
    return values[np.arange(len(values)), np.argmax(normals > 0, 1) - 1][setting.inputs.rows]


def _tried_out(
    fn: HostFunction, example: tuple[Any, ...], pool: Pool | None
) -> tuple[HostFunction, int]:
    """With the shape of its value, from one call; and the evaluations in that."""
    x, *params = (jax.tree.map(_in_numpy, part) for part in example)
    # No square batch, which would hide a function that takes the inputs for the rows.
    rows = (2 + (len(x) == 2) if pool is None else 1,) if fn.vectorized else ()
    call = partial(fn.fn, np.tile(x, (*rows, 1)), *params)
    (value,) = [call()] if pool is None else outcomes(pool, [call])
    if isinstance(value, Exception):
        raise value
    shape = np.shape(value)
    if shape[: len(rows)] != rows or len(shape) > len(rows) + 1 or 0 in shape:
        wanted = (
            "be written in jax.numpy for one input, or take a NumPy array with a row for each "
            f"input and return a number for each, or a row of margins. Given {rows[0]} rows"
            if rows
            else "return one real number, or a vector of margins. Given one input"
        )
        raise ValueError(f"score_fn must {wanted}, it returned the shape {shape}.")
    return replace(fn, shape=shape[len(rows) :]), math.prod(rows)


def _in_numpy(leaf: Any) -> np.ndarray:
    array = np.asarray(leaf)
    return array.astype(float) if array.dtype.kind == "f" else array


def slope_of(score: Score, size: int, setting: Setting) -> Slope | None:
    """None if JAX cannot differentiate the score, as with a callback or a `while_loop`."""
    return Slope(score) if has_gradient(score, jnp.zeros(size), setting) else None
