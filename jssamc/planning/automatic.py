"""The plan of a sampler that was given no partition.

Particles settle at the start, are heated and cooled again to reach other modes, and then climb the
energy or the statistic by multilevel splitting. The levels give the edges and the first weights,
the stages give starts in every region, and the modes give jumps.

A run with no length wants only the `posterior`. If Hamiltonian steps and jumps cover that, the
particles do not climb; or else they climb less far.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jssamc.core.sampler import Sampler
from jssamc.core.target import user_args
from jssamc.derivatives import has_gradient
from jssamc.estimates.result import Result
from jssamc.moves.base import Move
from jssamc.moves.default import Learned
from jssamc.moves.mix import mix
from jssamc.moves.tuning import is_periodic
from jssamc.partitions import Unplanned, by_energy, by_statistic
from jssamc.planning import posterior
from jssamc.planning.ascent import ascend
from jssamc.planning.climbing import LEAST_TAIL, split
from jssamc.planning.cooling import anneal
from jssamc.planning.levels import Survival
from jssamc.planning.modes import Modes
from jssamc.planning.particles import Intermediate, Particles, stacked
from jssamc.planning.plan import Plan
from jssamc.planning.rescaling import PROBES, heavy_probes
from jssamc.planning.search import modes_among
from jssamc.planning.smc import decorrelate, equilibrate
from jssamc.planning.trajectories import WarmUp
from jssamc.positions import position_size, real_size
from jssamc.precision import probes_among, require_precision
from jssamc.samplers import with_regions
from jssamc.starting import PerChain, count_and_example, for_start
from jssamc.support import PyTree, is_traced, record
from jssamc.target.batches import take

STARTS_PER_CHAIN = 64
_STEPS = 12  # of each particle, at each stage
_FEW_PARTICLES, _MANY_PARTICLES = 128, 512
_STEPS_IN_ALL, _SHARE = 2000, 0.15  # of a particle, roughly; and the plan's part of the run
_SEARCH_SHARE = 0.08  # of the run, for the search for modes
_KEPT_SHARE, _KEPT_STARTS = 0.25, 16  # of the particles, and at least: they skip the annealing
_MOST_HEATED = 20  # dimensions; beyond, cooling is slow and loses the modes that it finds
_MOST_WITHOUT_JUMPS = 4  # dimensions in which the default move's own jumps do as well
_FEW_MODES, _LEAST_FILLED = 4, 0.1  # if there are no more, and each has so much of its particles
_LIGHT_MODE = 0.15  # with less of the mass, its particles may die out on the way up
_JUMP_SHARE, _LEAST_IN_MODES = 0.25, 0.3  # of the steps, if the modes hold this much of the mass
_ENERGY_TAIL = 1e-15
_POSTERIOR_TAIL = 1e-5  # where only the posterior is wanted, and jumps cross between its modes
_POSTERIOR_SEARCH = 4_000_000  # evaluations at most, which only a search with doubts spends
_FIRST_PASSES = 3  # before the optimiser, so that its descents start apart
_PASSES_BEFORE_HAMILTONIAN = 8  # which cost about as much as its warm-up
# The log odds of the first edge. Low energies hold the modes, and a statistic's bulk holds nothing.
_LOWEST_ENERGY, _LOWEST_STATISTIC = math.log(0.03), math.log(2)
_REGIONS_UNIT = 8  # regions come in eights, so that plans from other keys share compiled code


@record
class Jumping:
    """As a plan's `details`: it jumps between its modes, however few the dimensions."""


def needs_plan(sampler: Any) -> bool:
    return isinstance(sampler, Sampler) and isinstance(sampler.partition, Unplanned)


def is_of_energy(sampler: Sampler) -> bool:
    """Whether it needs a plan, and that is of the energy."""
    return isinstance(sampler.partition, Unplanned) and sampler.partition.fn is None


def plan_for(
    key: Array,
    sampler: Sampler,
    position: PyTree,
    params: PyTree,
    evaluations: float | None,
    budget: float,
    backend: str = "auto",
) -> Plan:
    """For a run of about so many `evaluations` in all. It takes at most half of the `budget`.

    With None for them, it is for a run that goes on until it has the posterior.
    """
    wish, key = sampler.partition, jax.random.fold_in(key, 2**31)
    assert isinstance(wish, Unplanned)
    if evaluations is None:  # no long run follows, so annealing gets its best chance at the modes
        is_long = position_size(count_and_example(position, None)[1]) <= _MOST_HEATED
    else:
        is_long = _SHARE * evaluations >= _MANY_PARTICLES * _STEPS_IN_ALL
    size = _MANY_PARTICLES if is_long else _FEW_PARTICLES
    particles = Particles.at(
        key, sampler.logdensity_fn, position, wish.fn, sampler.move, params, size, backend
    )
    particles.allowance = budget / 2
    is_default, for_posterior = isinstance(sampler.move, Learned), evaluations is None
    _settle(particles, position, is_default)
    search = _POSTERIOR_SEARCH if evaluations is None else _SEARCH_SHARE * evaluations
    modes, details = _explore(particles, is_default, search)
    probes = probes_among(particles.positions)
    particles.counter.add(require_precision(sampler.logdensity_fn, probes, user_args(params)))
    may_be_hamiltonian = for_posterior and is_default and _is_smooth(particles)
    if may_be_hamiltonian and (plan := posterior.hamiltonian_plan(particles, modes)):
        return plan
    if wish.fn is None:
        tail = _POSTERIOR_TAIL if for_posterior and modes else _ENERGY_TAIL
        stages = split(particles, math.inf, tail, _STEPS, budget=particles.allowance)
        curve = Survival.of(stages).between(_LOWEST_ENERGY, -math.log(tail))
    else:
        threshold = wish.threshold[()]
        stages = split(particles, threshold, LEAST_TAIL, _STEPS)
        if stages[-1].log_mass <= math.log(LEAST_TAIL) and stages[-1].target.floor < threshold:
            raise ValueError(
                f"the threshold {threshold} lies beyond a tail of {LEAST_TAIL:g}, reached at "
                f"{stages[-1].target.floor:.6g}. Check it, or choose the edges yourself with "
                "by_statistic."
            )
        curve = Survival.of(stages).up_to(threshold, math.log(size)).between(_LOWEST_STATISTIC)
    regions = _REGIONS_UNIT * math.ceil((curve.span + 1) / _REGIONS_UNIT)
    edges = curve.spaced(regions - 1 if curve.span > 1 else 1)
    points, tuning = stacked([x.positions for x in stages]), None
    here, regions = take(stages[0].positions, 0), len(edges.levels) + 1
    if particles.sampler.move.slots(here, regions):
        # The move is fitted to all stages, with a third of the points from the bulk.
        chosen = np.maximum(particles.rng.integers(-len(stages) // 2, len(stages), size), 0)
        tuning = particles.first_tuning(here, regions)
        tuning = particles.refitted(tuning, take(points, (chosen, np.arange(size))))
    spent = particles.counter.total
    return Plan(edges.levels, edges.log_masses(), points, spent, modes, tuning, details=details)


def planned(sampler: Sampler, plan: Plan) -> Sampler:
    """With the plan's edges, weights, jumps and tuning."""
    if posterior.is_hamiltonian(plan):
        return posterior.planned(sampler, plan)
    fn, edges = getattr(sampler.partition, "fn", None), np.asarray(plan.levels)
    partition = by_energy(edges) if fn is None else by_statistic(fn, edges)
    sampler = with_regions(sampler, partition, plan.log_weights)
    move = _with_jumps(sampler.move, plan.modes, plan.details)
    return replace(sampler, move=move, tuning=plan.tuning)


def judged(result: Result, probes: int = 0) -> Result:
    """Fail the verdict if some searches missed a mode that matters, or all the chains did.

    If it has `probes` to spend, it also fails for mass at a scale that no chain reached.
    """
    result = posterior.with_divergences(result) if posterior.is_hamiltonian(result.plan) else result
    if (modes := getattr(result.plan, "modes", None)) is not None:
        lost = 0 if is_traced(result.converged) else modes.num_lost(result.draws)
        result = result.noted(mode_missed_by_pilots=modes.num_doubtful, mode_lost=lost)
    if not (probes and result.converged) or is_periodic(result.state.chains.tuning):
        return result
    plan = result.plan
    return result.noted(
        other_scale=heavy_probes(plan.sampler.logdensity_fn, plan.params, result.draws)
    )


def probes_for(sampler: Sampler, is_on_host: bool) -> int:
    """For `judged`. A user's move may keep to a constraint, and a host function's are dear."""
    is_free = is_of_energy(sampler) and isinstance(sampler.move, Learned) and not is_on_host
    return PROBES * is_free


def _with_jumps(move: Move, modes: Modes | None, details: Jumping | None) -> Move:
    if modes is None or len(modes) < 2 or modes.shares.sum() < _LEAST_IN_MODES:
        return move
    if details is None and real_size(take(modes.positions, 0)) <= _MOST_WITHOUT_JUMPS:
        return move
    return mix([move, modes.move()], [1 - _JUMP_SHARE, _JUMP_SHARE])


def _settle(particles: Particles, start: PyTree, is_default: bool) -> None:
    """Bring the particles from their `start` to the bulk: by L-BFGS and HMC, if they are slow."""
    steps = partial(equilibrate, particles, Intermediate(), _STEPS)
    if is_default and _is_smooth(particles):  # a user's move may keep to a constraint
        is_settled, axes = steps(_FIRST_PASSES), start.axes if isinstance(start, PerChain) else 0
        count = math.prod(np.shape(jax.tree.leaves(start)[0])[:axes])
        if (not ascend(particles, count) and is_settled) or steps(_PASSES_BEFORE_HAMILTONIAN):
            return
        if WarmUp.is_affordable(particles):
            window = WarmUp(particles).equilibrate()
            ago, which = np.divmod(np.arange(particles.size), window.logdensities.shape[1])
            particles.place(take(window.positions, (-1 - ago, which)))
    steps()


def _is_smooth(particles: Particles) -> bool:
    """Whether there is a gradient to follow, and no periodic coordinate to follow it round."""
    example, args = take(particles.positions, 0), user_args(particles.params)
    fn = particles.sampler.logdensity_fn
    return not is_periodic(particles.tuning) and has_gradient(fn, example, *args)


def _explore(
    particles: Particles, is_default: bool, budget: float
) -> tuple[Modes | None, Jumping | None]:
    """Spread the particles over all the modes that they can reach, and list those."""
    near_starts, hot, each = particles.positions, None, np.arange(particles.size)
    if not is_default or real_size(take(near_starts, 0)) <= _MOST_HEATED:
        hot = anneal(particles, _STEPS, of_density=True)[0].positions
        # Annealing may lose a narrow mode that the starts were in.
        annealed = (particles.rng.random(particles.size) > _KEPT_SHARE) & (each >= _KEPT_STARTS)
        particles.place(take(stacked([near_starts, particles.positions]), (annealed * 1, each)))
    # A user's move may keep to a constraint that descents and jumps would leave; and a periodic
    # density has endless copies of each mode.
    is_searched = is_default and not is_periodic(particles.tuning)
    modes = modes_among(particles, hot, budget) if is_searched else None
    sampler, positions = particles.sampler, particles.positions
    details = Jumping() if modes and _needs_jumps(modes, positions) else None
    if (move := _with_jumps(sampler.move, modes, details)) is not sampler.move:
        sampler = replace(sampler, move=move)
        particles.sampler = for_start(sampler, take(positions, 0), particles.params)
        particles.tuning = [particles.tuning, None]
        particles.place(positions)
    for _ in range(3):  # jumps between the modes set their shares right
        decorrelate(particles, Intermediate(), _STEPS, passes=2)
    return modes, details


def _needs_jumps(modes: Modes, positions: PyTree) -> bool:
    """The default move's own jumps go only where the particles are, and to a few places."""
    labels = modes.nearest(positions)
    filled = np.bincount(labels, minlength=len(modes)) / len(labels)
    is_at_risk = (filled < _LEAST_FILLED * modes.shares) | (modes.shares < _LIGHT_MODE)
    return len(modes) > _FEW_MODES or bool(is_at_risk.any())
