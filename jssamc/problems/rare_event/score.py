"""The user's score, as a function of standard normal numbers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jssamc.derivatives import has_gradient
from jssamc.target import HostFunction, callable_in_jax, host_function, traced

from .inputs import Inputs


class Setting(NamedTuple):
    """What the engine gets as `params`."""

    inputs: Inputs
    params: Any


@dataclass(frozen=True)
class Score:
    """A value, so that calls with the same function share their compiled code."""

    fn: Callable[..., Any]

    def __call__(self, x: Array, setting: Setting) -> Array:
        value = jnp.asarray(self.fn(setting.inputs(x), *_arguments(setting.params)))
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


def checked(fn: Any, batched: bool | None, size: int, setting: Setting) -> Score:
    if not callable(fn):
        raise TypeError(f"score_fn must be a function of the inputs, but is {fn!r}.")
    example = middle(size, setting), *_arguments(setting.params)
    if batched is None:
        fn = callable_in_jax(fn, *example, vectorized=True)
    else:
        fn = host_function(fn, vectorized=True) if batched else traced(fn, *example)
    jax.eval_shape(Score(fn), example[0], setting._replace(inputs=Inputs()))
    return Score(fn)


def middle(size: int, setting: Setting) -> np.ndarray:
    """The inputs' medians."""
    normals, values = setting.inputs.normals, setting.inputs.values
    if normals is None:
        return np.zeros(size)
    return values[np.arange(len(values)), np.argmax(normals > 0, 1) - 1][setting.inputs.rows]


def tried_out(score: Score, size: int, setting: Setting) -> int:
    """One call of a NumPy score, for a message on a mistake of shape. Returns its evaluations."""
    if not isinstance(score.fn, HostFunction):
        return 0
    count = 2 + (size == 2)
    rows = np.tile(middle(size, jax.device_get(setting)), (count, 1)).astype(float)
    value = np.asarray(score.fn.fn(rows, *jax.tree.map(np.asarray, _arguments(setting.params))))
    if value.shape != (count,):
        raise ValueError(
            f"score_fn must be written in jax.numpy for one input, or take a NumPy array with a "
            f"row for each input and return a number for each. Given {count} rows, it returned "
            f"the shape {value.shape}."
        )
    return count


def slope_of(score: Score, size: int, setting: Setting) -> Slope | None:
    """None if JAX cannot differentiate the score, as with a callback or a `while_loop`."""
    return Slope(score) if has_gradient(score, jnp.zeros(size), setting) else None
