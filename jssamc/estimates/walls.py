"""Walls that move with `params`, and are smooth, but too thin for the draws to resolve.

A steep sigmoid has a derivative, but all of it lies between the draws. Lines from them are bisected
to where the integrand changes fastest. There a nudge of `params` does what it does at no draw.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jssamc.backends.programs import program
from jssamc.estimates.integrands import HALVINGS, Integrand, lines, nudge, rise_of
from jssamc.positions import with_reals
from jssamc.support import PyTree

_LINES = 1024
_NUDGES = 1e-3, 1e-5  # both relative and absolute
_LEAST_RISE = 0.02  # of the integrand's usual size at the draws
_ROUNDING = 4  # in units of the log density's last place
_ALIKE = 0.1  # a draw that feels this share of what the wall does may lie in it
_FEW = 10  # draws in a wall, which leave its term uncertain by a third


@program("moving", one_pass=True)
def a_thin_wall_moves(
    integrand: Integrand, moving: tuple[int, ...], positions: PyTree, stored: Array, params: PyTree
) -> Array:
    rows = jax.tree.map(lambda x: x.reshape(stored.size, *x.shape[stored.ndim :]), positions)

    def at_draws(size: Any) -> tuple[Array, Array]:
        return jax.vmap(integrand, (0, None))(rows, nudge(params, moving, size, size))

    (_, values), (scores, slopes) = jax.jvp(at_draws, [0.0], [1.0])
    held = stored.reshape(-1, 1)
    sizes = jnp.nan_to_num(jnp.nanmedian(jnp.where(held & (values != 0), abs(values), jnp.nan), 0))

    def height(rise: Array, sizes: Array = sizes) -> Array:
        return jnp.nanmax(jnp.where(sizes > 0, abs(rise) / sizes, 0), -1)

    def follow(draw: PyTree, start: Array, end: Array) -> tuple[Array, Array]:
        """What each nudge does at the line's start, and at its steepest point."""

        def scored(x: Array, params: PyTree) -> tuple[Array, Array]:
            log, values = integrand(with_reals(draw, x), params)
            return jnp.where(jnp.isnan(log), -jnp.inf, log), values

        def halve(_: Any, ends: Any) -> Any:
            middle = ends[0].mean(0)
            point = middle, *scored(middle, params)
            near = jax.tree.map(lambda x, y: x.at[1].set(y), ends, point)
            far = jax.tree.map(lambda x, y: x.at[0].set(y), ends, point)
            top = jnp.maximum(ends[1].max(), point[1])
            rises = [height(rise_of(logs, values, top)) for _, logs, values in (near, far)]
            return jax.tree.map(lambda x, y: jnp.where(rises[0] >= rises[1], x, y), near, far)

        pair = jnp.stack([start, end])
        first = pair, *jax.vmap(scored, (0, None))(pair, params)
        steepest, at_start = lax.fori_loop(0, HALVINGS, halve, first)[0][0], first[1][0]

        def felt(x: Array, size: Array) -> Array:
            both = jax.vmap(lambda y: scored(x, nudge(params, moving, y, y)))
            logs, values = both(jnp.stack([-size, size]))
            rise = rise_of(logs, values, jnp.maximum(logs.max(), at_start))
            found = height(rise, jnp.maximum(sizes, abs(values).max(0)))
            return found - _ROUNDING * jnp.spacing(abs(at_start))

        each = jax.vmap(jax.vmap(felt, (None, 0)), (0, None))
        return tuple(each(jnp.stack([start, steepest]), jnp.array(_NUDGES)))

    keys = jax.random.split(jax.random.key(0))
    usual, steepest = jax.vmap(follow)(*lines(keys, positions, stored, _LINES))
    wall = jnp.nanmax(steepest, 0)
    foreseen = 2 * jnp.array(_NUDGES) * height(slopes + values * scores[:, None])[:, None]
    is_unseen = jnp.sum(held & (foreseen >= _ALIKE * wall), 0) < _FEW
    is_local = jnp.mean(usual >= _ALIKE * wall, 0) < _ALIKE  # or else params alone make the step
    return jnp.any((wall > _LEAST_RISE) & is_unseen & is_local)
