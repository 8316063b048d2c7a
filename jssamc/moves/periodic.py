"""Coordinates in which the density is periodic, and how to find those that were not declared.

Along such a coordinate the density has no finite integral, so a walker would drift for ever. The
default move keeps it within half a period of the start.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jssamc.backends.rewriting.interpreter import equations
from jssamc.positions import describe, flatten_reals, is_real, with_reals
from jssamc.support import PyTree

_MOST_SOUGHT = 128  # coordinates
_PERIODS = 2 * math.pi, 360.0
_TURNS = 1, -1e3, 1e6  # so far that a vague prior, or a wide box, shows
# The start may be special: a 0 there switches off each term that it multiplies. So all coordinates
# are also moved, by so much of a period along the one that is tried, and of their size otherwise.
_NEARBY = 0, 0.003, 0.37
_REPEATING = {"sin", "cos", "tan", "rem", "round", "floor", "complex"}
_SAME, _ROUNDING = 1e-3, 1e-5  # in a log density: absolutely, and relatively


class Circles(NamedTuple):
    """For each real number of the position, its period or 0, and the middle of its range."""

    periods: Array
    centres: Array

    def turns(self, x: Array) -> Array:
        """What to subtract from `x` to bring it into range."""
        whole = jnp.floor((x - self.centres) / self.periods + 0.5)
        return jnp.where(self.periods > 0, whole * self.periods, 0)

    def shortened(self, step: Array) -> Array:
        """The same step, less any whole turns, which would cost the position its digits."""
        return jnp.where(self.periods > 0, jax.lax.rem(step, self.periods), step)


def turned(position: PyTree, turns: Array, periods: Array) -> PyTree:
    """So many whole periods further on, in each real number."""
    return with_reals(position, flatten_reals(position) + turns * periods)


def may_repeat(logdensity_fn: Callable[[PyTree], Any], position: PyTree) -> bool:
    """Whether its code has an operation that repeats, which makes it worth trying."""
    if sum(x.size for x in jax.tree.leaves(position)) > _MOST_SOUGHT:
        return False
    closed = jax.make_jaxpr(logdensity_fn)(position)
    return any(eqn.primitive.name in _REPEATING for eqn in equations(closed))


def declared(periods: PyTree, position: PyTree) -> Array:
    """One for each real number, from the user's: a number, or arrays like the position."""

    def spread(period: Any, part: PyTree) -> PyTree:
        return jax.tree.map(lambda x: jnp.full(x.shape, period, float) if is_real(x) else x, part)

    try:
        return flatten_reals(jax.tree.map(spread, periods, position))
    except (ValueError, TypeError):
        raise ValueError(
            f"periods has shape {describe(periods)}, which does not fit the position's "
            f"{describe(position)}. Give one number, or periods for each leaf, with 0 for none."
        ) from None


def search_cost(size: int) -> int:
    return size * len(_PERIODS) * len(_NEARBY) * len(_TURNS) * 5


def found(logdensity_fn: Callable[[Array], Array], x: Array) -> Array:
    """The period of each coordinate of `x`, in radians or degrees; 0 if it has neither."""
    tries = np.meshgrid(np.arange(len(x)), _PERIODS, _NEARBY, _TURNS, indexing="ij")
    aside = jnp.maximum(jnp.abs(x), 1) * (1 + np.cos(np.arange(len(x))) / 2).astype(x.dtype)

    def tried(axis: Array, period: Array, offset: Array, turns: Array) -> tuple[Array, Array]:
        near = x[axis] + offset * period
        far = near + turns * period
        blur = 2 * jnp.abs(jnp.spacing(far))
        places = jnp.stack([near, far, near - blur, near + blur, near + _NEARBY[-1] * period])
        values = jax.vmap(lambda at: logdensity_fn((x + offset * aside).at[axis].set(at)))(places)
        values = jnp.where(jnp.isnan(values), -jnp.inf, values)
        gaps = jnp.where(values == values[0], 0, jnp.abs(values - values[0]))
        # Far out, rounding may land anywhere in a period, so only a vast change tells.
        slack = _SAME + _ROUNDING * jnp.abs(values[0]) + (gaps[2] + gaps[3]) * (1 + 100 * blur)
        return gaps[4] > _SAME, gaps[1] <= slack

    rows = (jnp.asarray(y.ravel(), int if i == 0 else float) for i, y in enumerate(tries))
    varies, repeats = (y.reshape(tries[0].shape) for y in jax.vmap(tried)(*rows))
    return jnp.max((repeats.all((2, 3)) & varies.any((2, 3))) * jnp.array(_PERIODS), 1)
