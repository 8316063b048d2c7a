"""The plan of a sampler that was given no partition."""

import math
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from jssamc.components.partitions import Unplanned, by_energy, by_statistic
from jssamc.core.sampler import Sampler
from jssamc.planning.climbing import by_region, climbed
from jssamc.planning.cooling import cooled, heated
from jssamc.planning.plan import Plan
from jssamc.planning.population import Aim, Population, stacked, tuning_for
from jssamc.samplers import with_regions
from jssamc.support import PyTree

STARTS_PER_CHAIN = 64
_STEPS = 12  # of each walker, at each stage
_STEPS_IN_ALL, _SHARE = 2000, 0.15  # of a walker, roughly; and the plan's part of the run
_ENERGY_TAIL, _LEAST_TAIL = 1e-15, 1e-100
_LOW_ENERGIES = np.array([0.03, 0.1, 0.3])  # shares of the mass, each with an edge above it


def needs_plan(sampler: Any) -> bool:
    return isinstance(sampler, Sampler) and isinstance(sampler.partition, Unplanned)


def plan_for(
    key: Array, sampler: Sampler, position: PyTree, params: PyTree, evaluations: float
) -> Plan:
    """For a run of about so many `evaluations` in all."""
    wish = sampler.partition
    assert isinstance(wish, Unplanned)
    size = 512 if _SHARE * evaluations >= 512 * _STEPS_IN_ALL else 128
    keys = jax.random.split(jax.random.fold_in(key, 2**31))
    options: dict[str, Any] = {"move": sampler.move, "params": params, "size": size}
    population = Population(keys[0], sampler.logdensity_fn, position, statistic=wish.fn, **options)
    _find_modes(population)
    bulk = population.values
    if wish.fn is None:
        plan = _with_low_energies(climbed(population, math.inf, _ENERGY_TAIL, _STEPS), bulk)
    else:
        plan = climbed(population, wish.threshold[()], _LEAST_TAIL, _STEPS)
        if plan.levels[-1] < wish.threshold:
            raise ValueError(
                f"the threshold {wish.threshold} lies beyond a tail of {_LEAST_TAIL:g}, reached at "
                f"{plan.levels[-1]:.6g}. Check it, or choose the edges yourself with by_statistic."
            )
    if len(np.unique(bulk)) > 0.7 * len(bulk) and len(plan.levels) > 1:
        plan = _evenly_in_log(plan)
    stages = len(jax.tree.leaves(plan.points)[0])
    population.place(jax.tree.map(lambda x: x[0], plan.points))
    stage = np.maximum(population.rng.integers(-stages // 2, stages, size), 0)
    points = jax.tree.map(lambda x: x[stage, np.arange(size)], plan.points)
    tuning = tuning_for(population, len(plan.log_weights), points)
    return replace(plan, tuning=tuning, num_evaluations=population.num_evaluations)


def planned(sampler: Sampler, plan: Plan) -> Sampler:
    fn, edges = getattr(sampler.partition, "fn", None), np.asarray(plan.levels)
    partition = by_energy(edges) if fn is None else by_statistic(fn, edges)
    return replace(with_regions(sampler, partition, plan.log_weights), tuning=plan.tuning)


def _find_modes(population: Population) -> None:
    """Flatten the target and cool it again. What the starts led to is kept, lest it be lost."""
    population.settle(Aim(), _STEPS)
    near_starts = population.walkers.position
    cooled(population, heated(population, _STEPS), _STEPS, of_density=True)
    both = stacked([near_starts, population.walkers.position])
    chosen = population.rng.random(population.size) > 0.25
    population.place(jax.tree.map(lambda x: x[chosen * 1, np.arange(len(chosen))], both))
    for _ in range(3):  # jumps between them set their shares right
        population.renew(Aim(), _STEPS, 2)


def _log_tails(plan: Plan) -> np.ndarray:
    return np.logaddexp.accumulate(plan.log_weights[::-1])[::-1][1:]


def _with_low_energies(plan: Plan, bulk: np.ndarray) -> Plan:
    """A climb's first edge has most of the mass below it."""
    low = np.unique(np.quantile(bulk, _LOW_ENERGIES, method="higher"))
    low = low[(low > bulk.min()) & (low < np.min(plan.levels, initial=np.inf))]
    if not len(low) + len(plan.levels):  # a flat density
        return replace(plan, levels=bulk[:1] - 1, log_weights=np.zeros(2))
    tails = [0, *np.log(np.mean(bulk >= low[:, None], 1)), *_log_tails(plan)]
    return replace(plan, levels=np.append(low, plan.levels), log_weights=by_region(tails))


def _evenly_in_log(plan: Plan) -> Plan:
    """For a continuous statistic: the regions come in eights, so that keys share a program."""
    tails = _log_tails(plan)
    odds = np.log(-np.expm1(np.minimum(tails, -1e-3))) - tails
    wanted = np.linspace(odds[0], odds[-1], 8 * math.ceil((odds[-1] - odds[0] + 1) / 8) - 1)
    levels = np.interp(wanted, odds, plan.levels).astype(plan.levels.dtype)
    if not np.all(np.diff(levels) > 0):
        return plan
    return replace(plan, levels=levels, log_weights=by_region([0, *-np.logaddexp(0, wanted)]))
