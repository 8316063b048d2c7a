"""Long steps under a flat histogram, from an update that only knows a fixed temperature."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jssamc.moves.base import Context, Move, Proposal
from jssamc.moves.noise import Needs, Noise
from jssamc.support import PyTree, as_floats, function, look_up, record, static, whole_number


@record
class Tilted(Move):
    """Draws a slope near that of the log weights here, and updates the position under it.

    The update cancels the weights to first order, and a slope whose variance is their curvature
    cancels them to second order. So a step that crosses many regions is still accepted.
    """

    update: Callable[..., PyTree] = static()
    uniforms: int = static()
    slopes: Any  # for each region, as is the next
    spreads: Any

    def needs(self, position: PyTree) -> Needs:
        return Needs(normals=1, uniforms=self.uniforms)

    def propose(self, noise: Noise, position: PyTree, context: Context) -> Proposal:
        if self.slopes is None:
            raise TypeError("a tilted move gets its slopes from planning.Flattening. Run it there.")
        here, normal = context.region, noise.normal[0]
        spread = look_up(self.spreads, here)
        slope = look_up(self.slopes, here) + spread * normal

        def log_ratio(there: Array) -> Array:
            spread_back = look_up(self.spreads, there)
            back = (slope - look_up(self.slopes, there)) / spread_back
            choice = (normal**2 - back**2) / 2 + jnp.log(spread / spread_back)
            return slope * (there - here) + choice

        return Proposal(self.update(noise.uniform, position, slope, *context.args), log_ratio)

    def aimed(self, slopes: np.ndarray, spreads: np.ndarray) -> "Tilted":
        return replace(self, slopes=as_floats(slopes), spreads=as_floats(spreads))


def tilted(update: Callable[..., PyTree], *, uniforms: int) -> Move:
    """A move for `Flattening` that may cross many regions at once, such as a sweep of a lattice.

    Args:
        update: `update(uniform, position, slope)` returns a new position. It must be reversible
            under the density exp(-slope * region), and takes `params` last if there are any.
        uniforms: the length of `uniform`, whose numbers are in (0, 1).

    Example:
        >>> def toss(uniform, coins, slope):  # all 60 afresh, in regions of the number of heads
        ...     return (uniform < jax.nn.sigmoid(-slope)).astype(int)
        >>> move, heads = planning.tilted(toss, uniforms=60), jssamc.by_index(jnp.sum, 61)
        >>> plan = planning.Flattening(lambda coins: 0.0, heads, move, jnp.arange(60) % 2)
    """
    return Tilted(function("update", update), whole_number("uniforms", uniforms), None, None)
