"""The state of a chain, and the posterior density over it.

A state is k and one vector of standard normal numbers: the shared parameters, then the k active
components, then zeros. The components are kept in the order of one of their numbers, so a state
stands for all k! labellings, and has k! times the density of each.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._shared import at
from ..rare_event.inputs import Inputs


class State(NamedTuple):
    k: Any
    x: Any


class Setting(NamedTuple):
    """What the engine gets as `params`."""

    prior: Inputs
    shared: Inputs
    log_factors: Any  # for each k from 0: the log of k! times its prior probability
    lowest: Any  # the k of region 0
    params: Any


@dataclass(frozen=True)
class Shape:
    """A state's vector has `shared` numbers, and then `numbers` for each of `slots` components."""

    slots: int
    numbers: int
    shared: int

    def size(self, k: Any = None) -> Any:
        """Of the vector; or of the part of it that k components use."""
        return self.shared + self.numbers * (self.slots if k is None else k)

    def split(self, x: Any) -> tuple[Any, Any]:
        """The shared parameters and the components, of vectors on the last axis."""
        rows = x[..., self.shared :].reshape(*x.shape[:-1], self.slots, self.numbers)
        return x[..., : self.shared], rows

    def joined(self, shared: Any, components: Any) -> Any:
        flat = components.reshape(*components.shape[:-2], self.slots * self.numbers)
        return flat.__array_namespace__().concatenate([shared, flat], axis=-1)

    def in_order(self, states: State, column: int) -> State:
        """A stack of NumPy states, with the active components sorted and the others zero."""
        shared, rows = self.split(states.x)
        active = np.arange(self.slots) < states.k[:, None]
        order = np.argsort(np.where(active, rows[..., column], np.inf), axis=1)
        rows = np.where(active[..., None], np.take_along_axis(rows, order[..., None], 1), 0)
        return State(states.k, self.joined(shared, rows))


@dataclass(frozen=True)
class LogLikelihood:
    """A value, so that calls with the same function share their compiled code."""

    fn: Callable[..., Any]
    shape: Shape

    def __call__(self, state: State, setting: Setting) -> Array:
        components, shared = values(self.shape, state.x, setting)
        active = jnp.arange(self.shape.slots) < state.k
        value = jnp.asarray(self.fn(*arguments(components, active, shared, setting.params)))
        if value.size != 1 or jnp.iscomplexobj(value):
            raise ValueError(
                f"log_likelihood must return one real number, but returned {value.dtype} of shape "
                f"{value.shape}. Sum over the data."
            )
        return value.reshape(()).astype(float)


@dataclass(frozen=True)
class LogPosterior:
    likelihood: LogLikelihood

    def __call__(self, state: State, setting: Setting) -> Array:
        log_prior = at(setting.log_factors, state.k) - jnp.sum(state.x**2) / 2
        return log_prior + self.likelihood(state, setting)


def region_of(state: State, setting: Setting) -> Array:
    return state.k - setting.lowest


def values(shape: Shape, x: Array, setting: Setting) -> tuple[Array, Array]:
    """The components and the shared parameters, in the user's units."""
    shared, rows = shape.split(x)
    return jax.vmap(setting.prior.__call__)(rows), setting.shared(shared)


def arguments(components: Any, active: Any, shared: Any, params: Any) -> tuple[Any, ...]:
    """Those of the user's function."""
    optional = [shared] * bool(len(shared)) + [params] * (params is not None)
    return components, active, *optional
