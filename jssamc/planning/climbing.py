"""A population that climbs along a statistic, by multilevel splitting."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from jssamc.components.moves import Move
from jssamc.planning.plan import Plan
from jssamc.planning.population import Aim, Population, stacked
from jssamc.support import PyTree

_KEPT, _PATIENCE, _MOST_PASSES = 1 / 3, 12, 4


def climb(
    key: Array,
    logdensity_fn: Callable[..., Any],
    statistic: Callable[..., Any] | None,
    position: PyTree,
    *,
    threshold: float = math.inf,
    tail: float = 1e-100,
    move: Move | None = None,
    params: PyTree = None,
    size: int = 256,
    steps: int = 16,
) -> Plan:
    """Edges, each with about a third as much mass beyond it as the last.

    Each is a value that some walker had, so however discrete the statistic, no region is empty.

    Args:
        key: a JAX random key.
        logdensity_fn: the log density of a position, up to a constant.
        statistic: a function of the position; None for the energy.
        position: the start, or `per_chain(starts)`.
        threshold: the last edge, unless the mass beyond an earlier one is under `tail`.
        move: by default `learned()`.
        params: a pytree that every user function takes as its last argument.
        size, steps: the walkers, and the fewest steps that each takes at a level.
    """
    population = Population(
        key, logdensity_fn, position, statistic=statistic, move=move, params=params, size=size
    )
    population.settle(Aim(), steps)
    return climbed(population, threshold, tail, steps)


def climbed(population: Population, threshold: Any, tail: float, steps: int) -> Plan:
    """From a population that follows its target."""
    edges, log_tails, stages = [], [0.0], [population.walkers.position]
    aim, stalled = Aim(), 0
    while stalled < _PATIENCE and aim.floor < threshold and log_tails[-1] > math.log(tail):
        values = population.values
        higher = np.sort(values[values > values.min()])
        if values.min() >= threshold:
            higher = values
        if len(higher):
            aim = Aim(floor=min(higher[-min(int(_KEPT * len(values)), len(higher))], threshold))
            edges.append(aim.floor)
            log_tails.append(log_tails[-1] + math.log(np.mean(values >= aim.floor)))
            population.resample(np.where(values >= aim.floor, 0, -np.inf))
        stalled = 0 if len(higher) else stalled + 1  # on a plateau
        population.renew(aim, steps, _MOST_PASSES)
        if not stalled:
            stages.append(population.walkers.position)
    if stalled and math.isfinite(threshold):  # it may yet be reached by the run
        edges.append(threshold)
        log_tails.append(log_tails[-1] - math.log(population.size))
    return Plan(np.array(edges), by_region(log_tails), stacked(stages), population.num_evaluations)


def by_region(log_tails: Any) -> np.ndarray:
    """Log probabilities, from those of being at or beyond the start of each region."""
    with np.errstate(divide="ignore"):
        return log_tails + np.log(-np.expm1(np.diff(log_tails, append=-np.inf)))
