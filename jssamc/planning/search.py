"""The two ways into the search for modes: from a user's starts, and from a planner's particles."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jssamc.planning.catalogue import Mode, log_mass_of
from jssamc.planning.density import MAX_PARAMETERS, Data, FlatTarget, flat_model, rows_of
from jssamc.planning.descent import BATCH
from jssamc.planning.modes import Modes
from jssamc.planning.multistart import PILOTS, Search
from jssamc.planning.particles import Particles
from jssamc.positions import is_real
from jssamc.support import PyTree, function, generator, whole_number
from jssamc.target import Counter
from jssamc.target.batches import take

_LEAST_BUDGET = 20_000  # for a search among particles
LIGHTEST_SAMPLED = 1e-4  # of the mass: a lighter mode is worth about one of a run's draws
_INFLATION = 16  # about what heating would do to a normal


def find_modes(
    key: Array,
    logdensity_fn: Callable[..., Any],
    starts: PyTree,
    *,
    params: PyTree = None,
    known: PyTree = None,
    num_pilots: int = PILOTS,
    max_evaluations: int | float | None = None,
) -> Modes:
    """Search for the modes of a density, and fit a normal shape to each.

    Args:
        key: a JAX random key.
        logdensity_fn: the log density of a pytree of real numbers, up to a constant.
        starts: positions that span where modes may be, such as draws from the prior, stacked on
            the first axis of each leaf. Many more starts are drawn from their spread.
        params: a pytree that `logdensity_fn` takes as its last argument.
        known: positions in modes that you know of, stacked likewise.
        num_pilots: independent searches. They go on until all have found each mode that matters.
        max_evaluations: roughly the most to spend. A gradient counts as 3. By default it is 2e7 up
            to 5 numbers, and falls to 4e6 at 25. Only a search with doubts spends that much.

    Example:
        >>> modes = planning.find_modes(key, two_modes, 5 * jax.random.normal(key, (100, 2)))
        >>> modes.positions.round().tolist()
        [[4.0, 4.0], [-4.0, -4.0]]
    """
    first = jax.tree.map(lambda x: x[0] if np.ndim(x) else x, starts)
    model, _ = flat_model(None, function("logdensity_fn", logdensity_fn), first)
    target, pool = FlatTarget(model, Data(params), Counter()), rows_of("starts", starts, first)
    budget, pilots = budget_of(max_evaluations), whole_number("num_pilots", num_pilots)
    search = Search(target, generator(key), pool, budget, pilots)
    if known is not None:
        search.follow(rows_of("known", known, first), is_known=True)
    search.run_round()
    search.run(lambda: search.doubts(search.found.log_total))
    if search.found.log_total == -np.inf:
        raise ValueError("logdensity_fn is -inf or NaN at every start. Start inside its support.")
    return search.report(search.found.log_total)


def budget_of(max_evaluations: int | float | None) -> float:
    return math.inf if max_evaluations is None else whole_number("max_evaluations", max_evaluations)


def modes_among(
    particles: Particles, hot: PyTree | None, budget: float, of_density: bool = True
) -> Modes | None:
    """The modes that `particles` are in, and any that pilots find among the positions `hot`.

    The target is their density; or unless `of_density`, that times exp(statistic). None if the
    `budget` is too small, if the positions are not a few hundred real numbers at most, or if the
    particles are in nothing like a mode.
    """
    sampler, example = particles.sampler, take(particles.positions, 0)
    leaves = jax.tree.leaves(example)
    is_flat = all(map(is_real, leaves)) and sum(x.size for x in leaves) <= MAX_PARAMETERS
    if budget < _LEAST_BUDGET or not is_flat:
        return None
    density, statistic = sampler.logdensity_fn, getattr(sampler.partition, "fn", None)
    prior, likelihood = (None, density) if of_density else (density, statistic)
    model, _ = flat_model(prior, likelihood, example)
    target = FlatTarget(model, Data(particles.params), particles.counter)
    points = rows_of("position", particles.positions, example)
    centre = np.median(points, 0)
    pool = centre + _INFLATION * (points - centre) if hot is None else rows_of("hot", hot, example)
    search = Search(target, particles.rng, pool, budget)
    found = search.found

    def occupied() -> list[Mode]:
        """Annealing has found these, whatever the pilots did."""
        return [m for m, own in zip(found.modes, found.members(points), strict=True) if own.any()]

    search.follow(points[:BATCH], is_known=True)
    if len(strays := points[~found.members(points).any(0)]):
        search.follow(strays[:BATCH], is_known=True)
    if not occupied():
        return None
    log_total = log_mass_of(occupied())
    log_total -= np.log(found.members(points).any(0).mean())
    search.run(lambda: search.doubts(log_total, occupied()))
    return search.report(log_total, occupied(), LIGHTEST_SAMPLED)
