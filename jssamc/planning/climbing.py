"""Planners that run sequential Monte Carlo up a statistic, by multilevel splitting, for edges."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from jax import Array

from jssamc.moves.base import Move
from jssamc.planning.levels import Survival
from jssamc.planning.particles import Intermediate, Particles, stacked
from jssamc.planning.paths import PATIENCE, splitting
from jssamc.planning.plan import Plan
from jssamc.planning.smc import (
    MOST_BURN_IN_PASSES,
    MOST_PASSES,
    Stage,
    decorrelate,
    equilibrate,
    smc,
)
from jssamc.support import PyTree, whole_number

LEAST_TAIL = 1e-100
_BURN_IN_SHARE = 0.25  # of a budget, at most
_PILOT_STEPS = 20  # of each particle at each level, in `propose_edges`
_LOWEST_ENERGIES = 0.02  # the energy has a floor, so its lower tail is of no interest


def split(
    particles: Particles,
    threshold: Any,
    tail: float,
    steps: int,
    passes: int = MOST_PASSES,
    budget: float = math.inf,
    patience: float = PATIENCE,
) -> list[Stage]:
    """A stage for each level, from particles that follow their density.

    It ends at `threshold`, at a mass of `tail`, on a plateau, or before the count passes `budget`.
    """
    stages, most = {}, budget - passes * (steps + 2) * particles.step_cost
    move = partial(decorrelate, particles, steps=steps, passes=passes)
    for stage in smc(particles, splitting(particles, threshold, patience), move):
        stages[stage.target.floor] = stage
        if stage.log_mass <= math.log(tail) or particles.counter.total > most:
            break
    return list(stages.values())


def climb(
    key: Array,
    logdensity_fn: Callable[..., Any],
    statistic: Callable[..., Any] | None,
    position: PyTree,
    *,
    threshold: float = math.inf,
    tail: float = LEAST_TAIL,
    move: Move | None = None,
    params: PyTree = None,
    size: int = 256,
    steps: int = 16,
    max_evaluations: float = math.inf,
    backend: str = "auto",
) -> Plan:
    """Edges by multilevel splitting, each with about a third as much mass beyond it as the last.

    Each is a value that some particle had, so however discrete the statistic, no region is empty.

    Args:
        key: a JAX random key.
        logdensity_fn: the log density of a position, up to a constant.
        statistic: a function of the position; None for the energy.
        position: the start, or `per_chain(starts)`.
        threshold: the last edge, unless the mass beyond an earlier one is under `tail`.
        move: by default `learned()`.
        params: a pytree that every user function takes as its last argument.
        size, steps: the particles, and the fewest steps that each takes at a level.
        max_evaluations: where the climb ends at the latest, with a guess at what is left.
        backend: "reference" calls the functions just as they are written.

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
    particles = Particles.at(key, logdensity_fn, position, statistic, move, params, size, backend)
    passes = _BURN_IN_SHARE * max_evaluations / (steps * particles.step_cost)
    equilibrate(particles, Intermediate(), steps, int(min(passes, MOST_BURN_IN_PASSES)))
    stages = split(particles, threshold, tail, steps, budget=max_evaluations)
    tails = [(stage.target.floor, stage.log_mass) for stage in stages]
    if tails[-1][0] < threshold < math.inf and tails[-1][1] > math.log(tail):
        tails.append((threshold, tails[-1][1] - math.log(size)))  # the run may yet reach it
    edges = Survival(*(np.array([pair[i] for pair in tails[1:]]) for i in (0, 1)))
    points = stacked([x.positions for x in stages])
    return Plan(edges.levels, edges.log_masses(), points, particles.counter.total, params=params)


def propose_edges(
    key: Array,
    logdensity_fn: Callable[..., Any],
    position: PyTree,
    *,
    statistic: Callable[..., Any] | None = None,
    move: Move | None = None,
    tail: float = 1e-10,
    num_regions: int | None = None,
    num_steps: int | float = 40_000,
    params: PyTree = None,
    backend: str = "auto",
) -> np.ndarray:
    """Edges for `by_energy`, or for `by_statistic(statistic, ...)`, from a climb each way.

    They are evenly spaced in log odds, and reach out until the open ends hold about `tail` each, or
    the statistic's range ends. The climb takes at least `num_steps` for each factor of 3. By
    default a region spans one unit of log odds. This runs on the host, not under `jit`.

    Example:
        >>> edges = jssamc.propose_edges(key, logdensity_fn, start, move=walk, num_regions=12)
        >>> jssamc.by_energy(edges).num_regions
        12
    """
    if not LEAST_TAIL <= tail < 0.1:
        raise ValueError(f"tail must be between {LEAST_TAIL} and 0.1, but is {tail}.")
    wanted = None if num_regions is None else whole_number("num_regions", num_regions, 3)
    size = int(np.clip(whole_number("num_steps", num_steps) // _PILOT_STEPS, 64, 2**14))

    def survival(fn: Callable[..., Any] | None) -> Survival:
        particles = Particles.at(key, logdensity_fn, position, fn, move, params, size, backend)
        equilibrate(particles, Intermediate(), _PILOT_STEPS)
        return Survival.of(split(particles, math.inf, tail, _PILOT_STEPS))

    curve = survival(statistic)
    if len(curve.levels) < 2:
        raise ValueError(
            f"the pilot found no value but {curve.levels[0]}, so there is nothing to cut. Check "
            "the move and the statistic, or raise num_steps."
        )
    far, low = math.log((1 - tail) / tail), math.log(_LOWEST_ENERGIES)
    if statistic is not None:
        curve, low = curve.with_lower_tail(survival(_Negated(statistic))), -far
    curve = curve.between(low, far)
    return curve.spaced(wanted - 1 if wanted else max(math.ceil(curve.span), 8)).levels


@dataclass(frozen=True)
class _Negated:
    fn: Callable[..., Any]

    def __call__(self, *args: PyTree) -> Array:
        return -1 * self.fn(*args)
