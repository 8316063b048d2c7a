"""How far a step can go from a point, at whatever scale the position is in."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

_TRIALS, _STRIDE = 12, 3.0  # so that scales from 1e-15 to 1e15 are in reach
_MOST_DIRECTIONS = 32


def probing_cost(size: int) -> int:
    return 1 + 2 * _TRIALS * (size if size <= _MOST_DIRECTIONS else 1)


def log_scales(logdensity_fn: Callable[[Array], Array], x: Array) -> Array:
    """For each coordinate, the step over which the log density bends by about 1/2.

    It is 0 where that is near 0 anyway, or where the density never bends. Many coordinates are
    tried together.
    """
    size, here = len(x), logdensity_fn(x)
    together = jnp.where(jnp.arange(size) % 2, 1, -1)[None] / size**0.5
    directions = jnp.eye(size) if size <= _MOST_DIRECTIONS else together

    def search(direction: Array) -> Array:
        def trial(state: Any, _: None) -> tuple[Any, None]:
            length, stride, found = state
            steps = jnp.exp(length) * jnp.stack([direction, -direction])
            drops = here - jax.vmap(logdensity_fn)(x + steps)
            inside = jnp.isfinite(drops)  # at the edge of the support, one side has to do
            bend = jnp.abs(jnp.sum(drops, where=inside)) / inside.sum()
            way = jnp.where(bend < 0.5 + 1e-5 * jnp.abs(here), 1.0, -1.0)
            found |= way * stride < 0
            stride = way * jnp.where(found, jnp.abs(stride) / 2, _STRIDE)
            return (length + stride, stride, found), None

        zero = jnp.zeros((), x.dtype)
        (length, _, found), _ = lax.scan(trial, (zero, zero, False), length=_TRIALS)
        return jnp.where(found & (jnp.abs(length) > 2.5), length, 0)

    return jnp.broadcast_to(jax.vmap(search)(directions), (size,))
