"""A population that cools, from a prior or from a flattened target."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from jssamc.components.moves import Move
from jssamc.planning.plan import Plan
from jssamc.planning.population import Aim, Population, stacked
from jssamc.support import PyTree

MAX_STAGES = 512
_OVERLAP = 0.4  # the share of a stage's points that count, in effect, at the next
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
        move: by default `learned()`.
        params: a pytree that every user function takes as its last argument.
        size, steps: the walkers, and the fewest steps that each takes at a power.
    """
    population = Population(
        key, logdensity_fn, position, statistic=log_likelihood, move=move, params=params, size=size
    )
    population.settle(Aim(), steps)
    of_density = log_likelihood is None
    return cooled(population, heated(population, steps) if of_density else 0.0, steps, of_density)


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
    while power < 1:
        if len(powers) == MAX_STAGES:
            raise ValueError(
                f"the ladder has its limit of {MAX_STAGES} rungs at a power of {power:.2g}. Check "
                "that the likelihood is bounded, or narrow the prior."
            )
        heights = np.asarray(
            population.walkers.logdensity if of_density else population.values, float
        )
        rise = _next_rise(heights, 1 - power)
        power = 1.0 if rise == 1 - power else power + rise
        population.resample(rise * heights)
        population.renew(Aim(power) if of_density else Aim(tilt=power), steps, _MOST_PASSES)
        powers.append(power)
        log_masses.append(
            log_masses[-1] + np.logaddexp.reduce(rise * heights) - np.log(len(heights))
        )
        stages.append(population.walkers.position)
    return Plan(np.array(powers), np.array(log_masses), stacked(stages), population.num_evaluations)


def _next_rise(heights: np.ndarray, most: float) -> float:
    """In the power, by bisection on its log."""
    centred = heights - heights.max()
    wanted = _OVERLAP * np.sum(centred > -np.inf)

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
