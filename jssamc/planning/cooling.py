"""A population that cools, from a prior or from a flattened target."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from jssamc.moves.base import Move
from jssamc.planning.plan import Plan
from jssamc.planning.population import Aim, Population, stacked
from jssamc.planning.surveying import surveyed
from jssamc.support import PyTree, whole_number

MAX_STAGES = 512
OVERLAP = 0.4  # the share of a stage's points that count, in effect, at the next
_HEATINGS, _HEAT_RATIO, _MOST_PASSES = 5, 3.0, 4


def cool(
    key: Array,
    logdensity_fn: Callable[..., Any],
    position: PyTree,
    *,
    log_likelihood: Callable[..., Any] | None = None,
    move: Move | None = None,
    params: PyTree = None,
    size: int = 512,
    steps: int = 16,
) -> Plan:
    """Powers up to 1, each of which overlaps the last.

    Args:
        key: a JAX random key.
        logdensity_fn: the target, which is first flattened by a power of about 1 / 250. Or the
            log prior, if there is a `log_likelihood`: the powers are then of that, from 0.
        position: the start, or `per_chain(starts)`.
        move: by default `learned()`, and then the plan also has the `modes`.
        params: a pytree that every user function takes as its last argument.
        size, steps: the walkers, and the fewest steps that each takes at a power.

    Example:
        >>> plan = planning.cool(key, logdensity_fn, start, move=walk, size=256)
        >>> print(plan.levels[0] < 1, plan.levels[-1])
        True 1.0
    """
    steps = whole_number("steps", steps)
    population = Population(
        key, logdensity_fn, position, statistic=log_likelihood, move=move, params=params, size=size
    )
    population.settle(Aim(), steps)
    of_density = log_likelihood is None
    if population.values.max() == -np.inf:
        raise ValueError(
            f"log_likelihood is -inf at all of {population.size} draws from the prior. Raise size, "
            "or use temper."
        )
    plan = cooled(population, heated(population, steps) if of_density else 0.0, steps, of_density)
    if move is not None:  # it may keep to a constraint that a descent would leave
        return plan
    hot = jax.tree.map(lambda x: x[0], plan.points)
    modes = surveyed(population, hot, population.num_evaluations, of_density)
    return replace(plan, modes=modes, num_evaluations=population.num_evaluations)


def heated(population: Population, steps: int) -> float:
    """Flatten the target step by step, while it keeps a finite mass. Returns the power reached."""
    power = 1.0
    for _ in range(_HEATINGS):
        before = population.walkers, population.tuning
        population.renew(Aim(power / _HEAT_RATIO), steps, _MOST_PASSES)
        if not population.settle(Aim(power / _HEAT_RATIO), steps, _MOST_PASSES):
            population.walkers, population.tuning = before  # heavy tails: it would never come back
            break
        power /= _HEAT_RATIO
    return power


def cooled(population: Population, power: float, steps: int, of_density: bool) -> Plan:
    """From a population that follows its target at `power`, of its density or its statistic."""
    powers, log_masses, stages = [power], [0.0], [population.walkers.position]

    def heights() -> np.ndarray:
        return np.asarray(population.walkers.logdensity if of_density else population.values, float)

    for reached, log_weights in rises(heights, power):
        population.resample(log_weights)
        population.renew(Aim(reached) if of_density else Aim(tilt=reached), steps, _MOST_PASSES)
        powers.append(reached)
        gain = np.logaddexp.reduce(log_weights) - np.log(len(log_weights))
        log_masses.append(log_masses[-1] + gain)
        stages.append(population.walkers.position)
    return Plan(np.array(powers), np.array(log_masses), stacked(stages), population.num_evaluations)


def rises(
    heights: Callable[[], np.ndarray], power: float, in_haste: Callable[[], bool] = lambda: False
) -> Iterator[tuple[float, np.ndarray]]:
    """Each next power up to 1, and the log weights there of walkers that now have `heights()`.

    In haste, a few wide steps end the ladder.
    """
    for _ in range(MAX_STAGES - 1):
        if power == 1:
            return
        now = heights()
        rise = min(max(next_rise(now, 1 - power), in_haste() * 10 * power), 1 - power)
        power = 1.0 if rise == 1 - power else power + rise
        yield power, rise * now
    if power < 1:
        raise ValueError(
            f"the ladder has its limit of {MAX_STAGES} rungs at a power of {power:.2g}. Check "
            "that the likelihood is bounded, or narrow the prior."
        )


def next_rise(heights: np.ndarray, most: float) -> float:
    """In the power, by bisection on its log."""
    centred = heights - heights.max()
    wanted = OVERLAP * np.sum(centred > -np.inf)

    def overlaps(rise: float) -> bool:
        weights = np.exp(rise * centred)
        return bool(weights.sum() ** 2 >= wanted * np.sum(weights**2))

    if overlaps(most):
        return most
    low, high = -80.0, np.log(most)
    for _ in range(20):
        middle = (low + high) / 2
        low, high = (middle, high) if overlaps(np.exp(middle)) else (low, middle)
    return float(np.exp(low))
