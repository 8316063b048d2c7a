"""A population that climbs along a statistic, by multilevel splitting."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jssamc.moves.base import Move
from jssamc.planning.plan import Plan
from jssamc.planning.population import Aim, Population, stacked
from jssamc.support import PyTree, whole_number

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
    max_evaluations: float = math.inf,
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
        max_evaluations: where the climb ends at the latest, with a guess at what is left.

    Example:
        >>> plan = planning.climb(key, logdensity_fn, None, start, threshold=8.0, move=walk)
        >>> print(plan.levels[-1], abs(plan.log_weights[-1] + 8) < 2)
        8.0 True
    """
    steps = whole_number("steps", steps)
    if not 0 < tail < 1:
        raise ValueError(f"tail must be between 0 and 1, but is {tail}.")
    if math.isnan(threshold):
        raise ValueError("threshold is NaN. Leave it out to climb as far as tail.")
    population = Population(
        key, logdensity_fn, position, statistic=statistic, move=move, params=params, size=size
    )
    population.settle(
        Aim(), steps, int(min(max_evaluations / (4 * steps * population.step_cost), 40))
    )
    return climbed(population, threshold, tail, steps, max_evaluations)


def climbed(
    population: Population, threshold: Any, tail: float, steps: int, budget: float = math.inf
) -> Plan:
    """From a population that follows its target."""
    stages = ascent(population, threshold, tail, steps, budget=budget)
    edges, log_tails = [x.floor for x in stages[1:]], [x.log_tail for x in stages]
    stalled = stages[-1].floor < threshold < math.inf and log_tails[-1] > math.log(tail)
    if stalled:  # it may yet be reached by the run
        edges.append(threshold)
        log_tails.append(log_tails[-1] - math.log(population.size))
    points = stacked([x.positions for x in stages])
    return Plan(np.array(edges), by_region(log_tails), points, population.num_evaluations)


class Stage(NamedTuple):
    """The population at or above a `floor`, which leaves the share exp(log_tail) of the mass."""

    floor: Any
    log_tail: float
    positions: PyTree
    values: np.ndarray
    tuning: PyTree


def ascent(
    population: Population,
    threshold: Any,
    tail: float,
    steps: int,
    passes: int = _MOST_PASSES,
    budget: float = math.inf,
    patience: float = _PATIENCE,
) -> list[Stage]:
    """It ends at `threshold` or `tail`, at the `budget`, or after `patience` tries on a plateau."""
    aim, log_tail, stalled = Aim(), 0.0, 0

    def stage() -> Stage:
        positions = population.walkers.position
        return Stage(aim.floor, log_tail, positions, population.values, population.tuning)

    stages, reserve = [stage()], passes * (steps + 2) * population.step_cost
    while stalled < patience and aim.floor < threshold and log_tail > math.log(tail):
        if population.num_evaluations + reserve > budget:
            break
        values = population.values
        higher = np.sort(values if values.min() >= threshold else values[values > values.min()])
        if len(higher):
            aim = Aim(floor=min(higher[-min(int(_KEPT * len(values)), len(higher))], threshold))
            log_tail += math.log(np.mean(values >= aim.floor))
            population.resample(np.where(values >= aim.floor, 0, -np.inf))
        stalled = 0 if len(higher) else stalled + 1
        population.renew(aim, steps, passes)
        if not stalled:
            stages.append(stage())
    return stages


def by_region(log_tails: Any) -> np.ndarray:
    """Log probabilities, from those of being at or beyond the start of each region."""
    with np.errstate(divide="ignore"):
        return log_tails + np.log(-np.expm1(np.diff(log_tails, append=-np.inf)))
