"""An integrand that depends on `params`, and lines from the draws to search it along."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jssamc.positions import flatten_reals
from jssamc.support import PyTree, flatten, record, static

LENGTHS = -6, 2  # of a line, as powers of 2 times the distance between two draws
HALVINGS = 24  # the digits of a float32


@record
class Integrand:
    """exp(the sum of `logs`) times `fn`, all of (position, params); or a derivative of that."""

    logs: tuple[Callable[..., Any], ...] = static(default=())
    fn: Callable[..., PyTree] | None = static(default=None)
    derivatives: tuple[tuple[int, ...], ...] = static(default=())  # the leaves that each is in

    def __call__(self, position: PyTree, params: PyTree) -> tuple[Array, Array]:
        """The log density, and the vector that multiplies the density."""
        if not self.derivatives:
            values = 1.0 if self.fn is None else self.fn(position, params)
            log = sum((jnp.asarray(x(position, params), float) for x in self.logs), jnp.zeros(()))
            return log, ravel_pytree(jax.tree.map(lambda x: jnp.asarray(x, float), values))[0]
        lower = Integrand(self.logs, self.fn, self.derivatives[1:])
        (log, values), (score, slopes) = jax.jvp(
            lambda size: lower(position, nudge(params, self.derivatives[0], 0.0, size)),
            [0.0],
            [1.0],
        )
        return log, slopes + values * score


def rise_of(logs: Array, values: Array, top: Array) -> Array:
    """Of the integrand over exp(`top`), from the first of two points to the second."""
    density = jnp.exp(logs - top)[:, None]
    return jnp.diff(jnp.where(density == 0, 0, density * values), axis=0)[0]


def nudge(params: PyTree, moving: tuple[int, ...], relative: Any, absolute: Any) -> PyTree:
    """Each number moves by its own random share, so that a difference of two moves as well."""
    leaves, tree = flatten(params)
    for i in moving:
        x = leaves[i]
        shares = jax.random.uniform(jax.random.key(i), jnp.shape(x), float, 0.5, 1)
        leaves[i] = x + (shares * (relative * abs(x) + absolute)).astype(x.dtype)
    return tree.unflatten(leaves)


def lines(keys: Array, positions: PyTree, stored: Array, count: int) -> tuple[PyTree, Array, Array]:
    """Some draws, their real numbers, and a point some way from each."""
    rows = jax.tree.map(lambda x: x.reshape(stored.size, *x.shape[stored.ndim :]), positions)
    picks = jax.random.choice(keys[0], stored.size, (3, count), p=stored.ravel() / stored.sum())
    starts, a, b = jax.vmap(flatten_reals)(rows)[picks]
    ends = starts + (a - b) * 2 ** jax.random.uniform(keys[1], (count, 1), float, *LENGTHS)
    return jax.tree.map(lambda x: x[picks[0]], rows), starts, ends
