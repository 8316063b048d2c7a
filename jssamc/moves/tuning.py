"""What a run does for the default move, alone or in a mix, beyond the hooks of any `Move`.

It gives the move its form, measures first scales at the start, and fits the affine step.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jssamc.derivatives import GRADIENT_COST
from jssamc.moves import affine, langevin, periodic
from jssamc.moves.base import MOST_REFITS, Move
from jssamc.moves.default import Form, Learned, Tuning
from jssamc.moves.mix import Mix, parts
from jssamc.positions import flatten_reals, real_size, with_reals
from jssamc.support import PyTree

_TRIALS, _STRIDE = 12, 3.0  # so that scales from 1e-15 to 1e15 are in reach
_MOST_DIRECTIONS = 32
_ROUNDING = 1e-5  # of a log density, relative
_NEAR_ONE = 2.5  # a log scale that tuning soon reaches unaided


def defaults(move: Move) -> list[Learned]:
    return [part for part in parts(move) if isinstance(part, Learned)]


def fits_only_jumps(move: Move, position: PyTree) -> bool:
    """Whether all that it fits is the default move's mixture, which suits draws of many modes."""
    tuned = [part for part in parts(move) if part.slots(position, 1)]
    return all(isinstance(x, Learned) and not x.form_for(position).langevin for x in tuned)


def with_form(move: Move, form: Form | None, alone: bool = True) -> Move:
    if isinstance(move, Mix):
        return Mix(tuple(with_form(part, form, False) for part in move.moves), move.weights)
    return replace(move, form=form, alone=alone) if isinstance(move, Learned) else move


def first_tuning(
    move: Move, position: PyTree, regions: int, logdensity_fn: Any, centre: PyTree = None
) -> PyTree:
    """`move.initial_tuning`, with the default move's scales measured around `position`.

    Its periodic coordinates are kept near `centre`, which all chains share; by default `position`.
    """
    centre, moves = position if centre is None else centre, iter(defaults(move))

    def measured(tuning: Tuning) -> Tuning:
        given, middle = next(moves).periods, flatten_reals(centre)
        if tuning.circles is not None:
            periods = (
                periodic.found(lambda x: logdensity_fn(with_reals(centre, x)), middle)
                if given is None
                else periodic.declared(given, centre)
            )
            tuning = replace(tuning, circles=periodic.Circles(periods, middle))
        x, guided = flatten_reals(position), tuning.langevin
        logs = _log_scales(lambda x: logdensity_fn(with_reals(position, x)), x)
        if guided is not None:
            guided = guided._replace(
                scales=jnp.exp(logs), centre=None if guided.centre is None else x
            )
        by_region = tuning.region_scale + logs.mean()
        return replace(
            tuning, region_scale=by_region, coordinate_scale=logs - logs.mean(), langevin=guided
        )

    return _for_defaults(measured, move.initial_tuning(position, regions))


def found_circles(move: Move, tuning: PyTree) -> list[periodic.Circles]:
    """Those that were sought, and not declared."""
    pairs = zip(defaults(move), _of_defaults(tuning), strict=True)
    return [x.circles for part, x in pairs if x.circles is not None and part.periods is None]


def is_periodic(tuning: PyTree) -> bool:
    """Whether some coordinate is, by the default move's declared or found periods."""
    return any(x.circles is not None and np.any(x.circles.periods) for x in _of_defaults(tuning))


def setup_cost(move: Move, position: PyTree) -> int:
    """A chain's evaluations in `first_tuning`, and at most in refitting its Langevin steps."""
    size = real_size(position)
    probes = 1 + 2 * _TRIALS * (size if size <= _MOST_DIRECTIONS else 1)
    refits = MOST_REFITS * langevin.FITTED_POINTS * GRADIENT_COST
    forms = [part.form_for(position) for part in defaults(move)]
    return sum(
        probes + refits * x.gradients + periodic.search_cost(size) * x.periodic for x in forms
    )


def refit_affine(tuning: PyTree, positions: PyTree, logdensities: Array, fn: Any) -> PyTree:
    """Unlike `Move.refit`, it reads the draws' `logdensities`; -inf leaves a draw out."""

    def refitted(own: Tuning) -> Tuning:
        return replace(
            own, affine=own.affine and affine.fit(own.affine, positions, logdensities, fn)
        )

    return _for_defaults(refitted, tuning)


def affine_points(move: Move, position: PyTree) -> int:
    """The gradients that each `refit_affine` takes."""
    count = sum(part.form_for(position).affine for part in defaults(move))
    return count * affine.fitted_points(real_size(position))


def _is_default(node: Any) -> bool:
    return isinstance(node, Tuning)


def _of_defaults(tuning: PyTree) -> list[Tuning]:
    return list(filter(_is_default, jax.tree.leaves(tuning, _is_default)))


def _for_defaults(fn: Callable[[Tuning], Tuning], tuning: PyTree) -> PyTree:
    return jax.tree.map(lambda x: fn(x) if _is_default(x) else x, tuning, is_leaf=_is_default)


def _log_scales(logdensity_fn: Callable[[Array], Array], x: Array) -> Array:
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
            way = jnp.where(bend < 0.5 + _ROUNDING * jnp.abs(here), 1.0, -1.0)
            found |= way * stride < 0
            stride = way * jnp.where(found, jnp.abs(stride) / 2, _STRIDE)
            return (length + stride, stride, found), None

        zero = jnp.zeros((), x.dtype)
        (length, _, found), _ = lax.scan(trial, (zero, zero, False), length=_TRIALS)
        return jnp.where(found & (jnp.abs(length) > _NEAR_ONE), length, 0)

    return jnp.broadcast_to(jax.vmap(search)(directions), (size,))
