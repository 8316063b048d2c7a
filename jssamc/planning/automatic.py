"""The plan of a sampler that was given no partition."""

import math
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from jssamc.chains import for_start
from jssamc.core.sampler import Sampler
from jssamc.estimates.result import Result
from jssamc.moves.base import Move
from jssamc.moves.default import Learned
from jssamc.moves.mix import mix
from jssamc.partitions import Unplanned, by_energy, by_statistic
from jssamc.planning.climbing import by_region, climbed
from jssamc.planning.cooling import cooled, heated
from jssamc.planning.modes import Modes
from jssamc.planning.plan import Plan
from jssamc.planning.population import Aim, Population, stacked, tuning_for
from jssamc.planning.surveying import surveyed
from jssamc.positions import real_size
from jssamc.samplers import with_regions
from jssamc.support import PyTree

STARTS_PER_CHAIN = 64
_SEARCH_SHARE, _KEPT_STARTS = 0.08, 16
_FEW_NUMBERS, _HEATED_SIZE = 4, 20  # beyond the last, cooling is slow and loses what it finds
_STEPS = 12  # of each walker, at each stage
_STEPS_IN_ALL, _SHARE = 2000, 0.15  # of a walker, roughly; and the plan's part of the run
_ENERGY_TAIL, _LEAST_TAIL = 1e-15, 1e-100
_LOW_ENERGIES = np.array([0.03, 0.1, 0.3])  # shares of the mass, each with an edge above it


def needs_plan(sampler: Any) -> bool:
    return isinstance(sampler, Sampler) and isinstance(sampler.partition, Unplanned)


def plan_for(
    key: Array,
    sampler: Sampler,
    position: PyTree,
    params: PyTree,
    evaluations: float,
    budget: float,
) -> Plan:
    """For a run of about so many `evaluations` in all. It takes at most half of the `budget`."""
    wish = sampler.partition
    assert isinstance(wish, Unplanned)
    size = 512 if _SHARE * evaluations >= 512 * _STEPS_IN_ALL else 128
    keys = jax.random.split(jax.random.fold_in(key, 2**31))
    options: dict[str, Any] = {"move": sampler.move, "params": params, "size": size}
    options["allowance"] = budget / 2
    population = Population(keys[0], sampler.logdensity_fn, position, statistic=wish.fn, **options)
    modes = _find_modes(population, isinstance(sampler.move, Learned), _SEARCH_SHARE * evaluations)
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
    population.place(_first(plan.points))
    stage = np.maximum(population.rng.integers(-stages // 2, stages, size), 0)
    points = jax.tree.map(lambda x: x[stage, np.arange(size)], plan.points)
    tuning = tuning_for(population, len(plan.log_weights), points)
    return replace(plan, modes=modes, tuning=tuning, num_evaluations=population.num_evaluations)


def planned(sampler: Sampler, plan: Plan) -> Sampler:
    fn, edges = getattr(sampler.partition, "fn", None), np.asarray(plan.levels)
    partition = by_energy(edges) if fn is None else by_statistic(fn, edges)
    sampler = with_regions(sampler, partition, plan.log_weights)
    return replace(sampler, move=_with_jumps(sampler.move, plan.modes), tuning=plan.tuning)


def judged(result: Result) -> Result:
    """No length of run makes up for a search whose pilots disagree."""
    modes = getattr(result.plan, "modes", None)
    return result if modes is None else result.noted(mode_missed_by_pilots=modes.num_doubtful)


def _with_jumps(move: Move, modes: Modes | None) -> Move:
    """In a few dimensions the default move's own jumps do as well."""
    if modes is None or len(modes) < 2 or modes.shares.sum() < 0.3:
        return move
    if sum(x[0].size for x in jax.tree.leaves(modes.positions)) <= _FEW_NUMBERS:
        return move
    return mix([move, modes.move()], [0.75, 0.25])


def _find_modes(population: Population, is_default: bool, budget: float) -> Modes | None:
    """Flatten the target and cool it again. What the starts led to is kept, lest it be lost."""
    population.settle(Aim(), _STEPS)
    near_starts, hot = population.walkers.position, None
    if not is_default or real_size(population.take(0)) <= _HEATED_SIZE:
        plan = cooled(population, heated(population, _STEPS), _STEPS, of_density=True)
        both, hot = stacked([near_starts, population.walkers.position]), _first(plan.points)
        chosen = population.rng.random(population.size) > 0.25
        chosen[:_KEPT_STARTS] = False
        population.place(jax.tree.map(lambda x: x[chosen * 1, np.arange(len(chosen))], both))
    # A user's move may keep to a constraint that descents and jumps would leave.
    modes = surveyed(population, hot, budget) if is_default else None
    sampler, positions = population.sampler, population.walkers.position
    if (move := _with_jumps(sampler.move, modes)) is not sampler.move:
        population.sampler = for_start(
            replace(sampler, move=move), _first(positions), population.params
        )
        population.tuning = [population.tuning, None]
        population.place(positions)
    for _ in range(3):  # jumps between them set their shares right
        population.renew(Aim(), _STEPS, 2)
    return modes


def _first(stack: PyTree) -> PyTree:
    return jax.tree.map(lambda x: x[0], stack)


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
