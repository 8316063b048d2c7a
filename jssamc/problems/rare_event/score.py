"""The user's score, as a function of standard normal numbers."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jssamc.derivatives import has_gradient
from jssamc.interop import host_function

from .inputs import Inputs, transformed


class Setting(NamedTuple):
    """What the engine gets as `params`."""

    inputs: Inputs
    params: Any


@dataclass(frozen=True)
class Score:
    """A value, so that calls with the same function share their compiled code."""

    fn: Callable[..., Any]
    batched: bool

    def __call__(self, x: Array, setting: Setting) -> Array:
        fn = host_function(self.fn, vectorized=True) if self.batched else self.fn
        value = jnp.asarray(fn(setting.inputs(x), *_arguments(setting.params)))
        if value.size != 1 or jnp.iscomplexobj(value):
            raise ValueError(
                f"score_fn must return one real number, but returned {value.dtype} of shape "
                f"{value.shape}. For a system, return the largest of its margins. If the function "
                "scores a batch in NumPy, pass batched=True."
            )
        return value.reshape(()).astype(float)


@dataclass(frozen=True)
class Slope:
    """The score's gradient in the standard normal numbers."""

    score: Score

    def __call__(self, x: Array, setting: Setting) -> Array:
        return jax.grad(self.score)(x, setting)


def _arguments(params: Any) -> tuple[Any, ...]:
    return () if params is None else (params,)


def checked(fn: Any, batched: bool | None, size: int, setting: Setting) -> tuple[Score, int]:
    """The score, and the evaluations that it took to check it."""
    if not callable(fn):
        raise TypeError(f"score_fn must be a function of the inputs, but is {fn!r}.")
    if type(fn).__hash__ is None:
        fn = functools.partial(fn)
    x, untraced = jax.ShapeDtypeStruct((size,), float), None
    if not batched:
        try:
            jax.eval_shape(lambda *args: fn(*args), x, *_arguments(setting.params))
        except Exception as error:
            if batched is not None:
                raise
            untraced = error
        else:
            jax.eval_shape(lambda *args: Score(fn, False)(*args), x, setting)
            return Score(fn, False), 0
    # One call outside the compiled code, where a mistake gives an error that can be read.
    count = 2 + (size == 2)
    rows = transformed(setting.inputs, np.zeros((count, size)), count).astype(float)
    value = np.asarray(fn(rows, *jax.tree.map(np.asarray, _arguments(setting.params))))
    if value.shape != (count,):
        raise ValueError(
            f"score_fn must be written in jax.numpy for one input, or take a NumPy array with a "
            f"row for each input and return a number for each. Given {count} rows, it returned "
            f"the shape {value.shape}."
        ) from untraced
    return Score(fn, True), count


def slope_of(score: Score, size: int, setting: Setting) -> Slope | None:
    """None if JAX cannot differentiate the score, as with a callback or a `while_loop`."""
    return Slope(score) if has_gradient(score, jnp.zeros(size), setting) else None
