"""Steps that move with `params`, which the score identity misses.

By Leibniz's rule, the derivative of an integral has a term for each moving step in its integrand,
the edge of the support included. Draws do not give that term, so the derivative is withheld. Only
code with a switch that reads both the position and a differentiated value is searched for a step.
One that has been smoothed too little is sought in `walls.py`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jssamc.backends.programs import program
from jssamc.backends.rewriting import switches
from jssamc.estimates.integrands import HALVINGS, LENGTHS, Integrand, lines, nudge, rise_of
from jssamc.estimates.walls import a_thin_wall_moves
from jssamc.positions import is_real, with_reals
from jssamc.support import PyTree, is_traced, underived, usual_settings

_LINES, _CROSSINGS = 4096, 256  # from the draws; and of those, the ones followed to a switch
_LEAST_STEP = 3e-5  # of the integrand at the draw: above the seams in special functions
_ROUNDING = 4  # in units of the log density's last place
_MARGIN = 16  # widths of the last interval, so that rounding alone does not move a step out of it
_NUDGES = (1e-3, 0.0), (-1e-3, 0.0), (0.1, 0.1), (-0.1, -0.1)  # of params: relative, and absolute
_FAR_BELOW = 50.0  # the draws' highest log density: a place that is lower holds no mass
_SAME_STEP = 0.25  # a step whose height changes by less than this share is still there


@dataclass(frozen=True)
class _Traced:
    """An integrand as a function of the position's real numbers, with its switches laid open."""

    closed: Any
    position: PyTree

    def __call__(self, x: Array, params: PyTree, imposed: Any = None) -> tuple[list[Array], Any]:
        args = jax.tree.leaves((with_reals(self.position, x), params))
        return switches.with_choices(self.closed, args, imposed)

    def flips(self, a: Array, b: Array, params: PyTree) -> Array:
        """For each switch, whether it chooses differently at the two points."""
        pairs = zip(*(jax.tree.leaves(self(x, params)[1]) for x in (a, b)), strict=True)
        return jnp.array([False, *(jnp.any(abs(x * 1.0 - y * 1.0) > 0) for x, y in pairs)])


def leibniz_term(integrand: Integrand, positions: PyTree, stored: Array, params: PyTree) -> Array:
    """Zero, and so is its derivative; but if a step moves, that is refused, or NaN under `jit`.

    `positions` have the leading axes of `stored`. A kink is a step in the first derivative, so it
    withholds the second.
    """
    if not is_traced(params):
        return jnp.zeros(())

    @jax.custom_jvp
    def zero(draws: Any, params: PyTree) -> Array:
        return jnp.zeros(())

    @partial(zero.defjvp, symbolic_zeros=True)
    @usual_settings()
    def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
        (draws, params), slopes = primals, jax.tree.leaves(tangents[1])
        moving = tuple(
            i
            for i, x in enumerate(slopes)
            if not isinstance(x, SymbolicZero) and jnp.issubdtype(jnp.result_type(x), jnp.floating)
        )
        higher = Integrand(integrand.logs, integrand.fn, (moving, *integrand.derivatives))
        term = _term(integrand, moving, *underived((*draws, params)))
        term += leibniz_term(higher, draws[0], draws[1], params)
        return zero(draws, params), term * sum(jnp.sum(slopes[i]).astype(float) for i in moving)

    return zero((positions, stored), jax.tree.map(jnp.asarray, params))


def has_a_step(
    logdensity_fn: Callable[..., Array], points: Array, stored: Array, params: PyTree
) -> Array:
    """Whether a density of vectors has a step or a wall near `points`, or a loop may hide one."""
    integrand = Integrand((_Shifted(logdensity_fn),))
    spread = jnp.std(points, range(stored.ndim), where=stored[..., None])
    shifted = jnp.zeros_like(spread), spread, params
    closed = jax.make_jaxpr(lambda *args: integrand(*args))(spread, shifted)
    sources = [switches.POSITION, switches.PARAMS, *[0] * (len(closed.in_avals) - 2)]
    found = switches.moving_switches(closed, sources)
    if not found or set(map(id, found)) & set(map(id, switches.open_loops(closed))):
        return jnp.array(bool(found))
    return _a_step_moves(integrand, (0,), points, stored, shifted)


@dataclass(frozen=True)
class _Shifted:
    """Every step moves with its first param, a shift in units of the second."""

    logdensity_fn: Callable[..., Array]

    def __call__(self, point: Array, params: tuple[Array, Array, PyTree]) -> Array:
        return self.logdensity_fn(point + params[0] * params[1], params[2])


@program("logdensity_fn", one_pass=True)
def has_grown(
    logdensity_fn: Callable[..., Array], positions: PyTree, stored: Array, old: PyTree, new: PyTree
) -> Array:
    """Whether the `new` params put mass beside the draws where the `old` allowed none."""
    keys = jax.random.split(jax.random.key(0))
    picks = jax.random.choice(keys[0], stored.size, (3, _LINES), p=stored.ravel() / stored.sum())
    lengths = 2 ** jax.random.uniform(keys[1], (_LINES,), float, *LENGTHS)

    def line(leaf: Array) -> Array:
        start, a, b = leaf.reshape(stored.size, *leaf.shape[stored.ndim :])[picks]
        if not jnp.issubdtype(leaf.dtype, jnp.number):
            return jnp.stack([start, start])
        end = start + ((a - b).T * lengths).T.astype(leaf.dtype)
        return jnp.stack([start, end])

    both = jax.vmap(jax.vmap(logdensity_fn, (0, None)), (0, None))
    before, after = (both(jax.tree.map(line, positions), x) for x in (old, new))
    return jnp.any(~(before[1] > -jnp.inf) & (after[1] > after[0].max() - _FAR_BELOW))


def _term(
    integrand: Integrand, moving: tuple[int, ...], positions: PyTree, stored: Array, params: PyTree
) -> Array:
    position = jax.tree.map(lambda x: x[(0,) * stored.ndim], positions)
    sources = [switches.POSITION * is_real(x) for x in jax.tree.leaves(position)]
    sources += [switches.PARAMS * (i in moving) for i in range(len(jax.tree.leaves(params)))]
    closed = jax.make_jaxpr(lambda *args: integrand(*args))(position, params)
    found = switches.moving_switches(closed, sources)
    what = "the log density" if integrand.fn is None else "the function that is averaged"
    if set(map(id, found)) & set(map(id, switches.open_loops(closed))):
        raise ValueError(
            f"this cannot be differentiated, because a while_loop in {what} may hide a step that "
            "moves with params. Use scan, fori_loop with fixed bounds, or lax.custom_root."
        )
    search = integrand, moving, positions, stored, params
    moves = _a_step_moves(*search) if found else False
    if not is_traced(moves) and moves:
        raise ValueError(
            f"this derivative is refused, because {what} has a "
            f"{'kink' if integrand.derivatives else 'step, or an edge of its support,'} that moves "
            "with the params that are differentiated. Smooth it, shift a cut potential to 0 at the "
            "cut, or change variables so that it stays put."
        )
    if not integrand.derivatives and (found or switches.may_saturate(closed, sources)):
        moves |= a_thin_wall_moves(*search)
    if not is_traced(moves) and moves:
        raise ValueError(
            f"this derivative is refused, because {what} has a wall that moves with the params "
            "that are differentiated, and is so thin that next to no draw lies in it. Widen it, "
            "raise num_draws, or change variables so that it stays put."
        )
    return jnp.where(moves, jnp.nan, 0.0)


@program("moving", one_pass=True)
def _a_step_moves(
    integrand: Integrand, moving: tuple[int, ...], positions: PyTree, stored: Array, params: PyTree
) -> Array:
    """Lines from the draws are searched for switches that flip. Each switch has an equal share."""
    keys = jax.random.split(jax.random.key(0), 3)
    draws, starts, ends = lines(keys, positions, stored, _LINES)
    closed = jax.make_jaxpr(lambda *args: integrand(*args))(
        jax.tree.map(lambda x: x[0], draws), params
    )
    flips = jax.vmap(lambda draw, a, b: _Traced(closed, draw).flips(a, b, params))(
        draws, starts, ends
    )
    shares = (flips / jnp.maximum(flips.sum(0), 1)).T.ravel()
    switch, line = jnp.divmod(
        jax.random.choice(keys[2], flips.size, (_CROSSINGS,), p=shares), _LINES
    )
    draws = jax.tree.map(lambda x: x[line], draws)
    sizes = jnp.nanmax(abs(jax.vmap(integrand, (0, None))(draws, params)[1]), 0)

    def follow(draw: PyTree, start: Array, end: Array, switch: Array) -> Array:
        fn = _Traced(closed, draw)

        def halve(_: Any, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            beyond = fn.flips(start, middle, params)[switch]
            return jnp.where(beyond, ends[0], middle), jnp.where(beyond, middle, ends[1])

        near, far = lax.fori_loop(0, HALVINGS, halve, (start, end))
        steps = _steps(fn, params, jnp.stack([near, far]), integrand(draw, params)[0], sizes)
        wide = jnp.stack([near, far]) + _MARGIN * jnp.stack([near - far, far - near])
        return jnp.any(steps & _leaves(fn, params, moving, wide, switch))

    return jnp.any(flips[line, switch] & jax.vmap(follow)(draws, starts[line], ends[line], switch))


def _steps(fn: _Traced, params: PyTree, pair: Array, log_at_draw: Array, sizes: Array) -> Array:
    """Whether each value has a step between a close `pair` of points, rather than a kink.

    The smooth pieces on the two sides are both evaluated at each point, so rounding in what they
    share drops out. At a kink they cross between the points; at a step they stay apart.
    """
    (logs, values), choices = jax.vmap(fn, (0, None))(pair, params)
    logs = jnp.where(jnp.isnan(logs), -jnp.inf, logs)
    top = jnp.minimum(jnp.maximum(logs.max(), log_at_draw), jnp.finfo(logs.dtype).max)
    rise = rise_of(logs, values, top)

    def gap(x: Array) -> Array:
        logs, values = jax.vmap(fn, (None, None, 0))(x, params, choices)[0]
        return rise_of(logs, values, top)

    gaps = jax.vmap(gap)(pair)
    gaps = jnp.where(jnp.isnan(gaps), rise, gaps)  # a piece need not exist beyond its edge
    least = sizes * (_LEAST_STEP + _ROUNDING * jnp.spacing(abs(log_at_draw)))
    return ~(abs(rise) <= least) & ~jnp.any(gaps * jnp.sign(rise) <= least, 0)


def _leaves(
    fn: _Traced, params: PyTree, moving: tuple[int, ...], pair: Array, switch: Array
) -> Array:
    """Whether a change of params takes both the switch and its step out from between the `pair`."""

    def at(sizes: Array) -> tuple[Array, Array, Array]:
        nudged = nudge(params, moving, *sizes)
        logs, values = jax.vmap(fn, (0, None))(pair, nudged)[0]
        logs = jnp.where(jnp.isnan(logs), -jnp.inf, logs)
        flips = fn.flips(pair[0], pair[1], nudged)[switch]
        return flips, rise_of(logs, values, logs.max()), logs.max() > -jnp.inf

    flips, rises, are_valid = jax.vmap(at)(jnp.array([(0.0, 0.0), *_NUDGES]))
    stays = abs(rises[1:] - rises[0]) < _SAME_STEP * abs(rises[0])
    return jnp.any((are_valid & ~flips)[1:, None] & ~stays, 0)
