"""The plan of a run into a rare event on standard normal inputs, from two pilots that differ.

A climb follows the score, and scouts follow only the event's shape. Jumps are fitted to what both
found, and are relied on only as far as they reach it all.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jssamc.backends.programs import program
from jssamc.chains import per_chain
from jssamc.core.sampler import Sampler
from jssamc.estimates.result import Result
from jssamc.moves.crank_nicolson import SubspaceJumps, crank_nicolson
from jssamc.moves.mix import mix
from jssamc.partitions import by_statistic
from jssamc.planning import jumps
from jssamc.planning.climbing import Stage, ascent, by_region, padded
from jssamc.planning.population import Population
from jssamc.planning.scouting import Scouts, scout
from jssamc.rules.planned import PlannedRule, pooled_log_masses
from jssamc.samplers import custom
from jssamc.support import PyTree, as_floats, float_type, generator

# The most of a budget that each part may take.
_CLIMBING, _SCOUTING, _FITTING = 0.2, 0.2, 0.18
_STEPS, _SPACING, _WIDEST_SPACING = 5, 1.1, 2.2  # a climber's at a level; a region's in log p
_TRUSTED = 15  # effective draws from the event
_IN_THE_BULK = 0.15, 0.5  # minus the log tails of two more edges, for the curve's sake
_MOST_BATCHES = 4000  # that those shares are of, which bounds the memory
_FINE_FROM = 50_000  # evaluations
_KAPPA = 10  # steps between stored draws, at least
_SHADOW = 0.8


def standard_normal(x: Array, *_: PyTree) -> Array:
    return -jnp.sum(x * x) / 2


@dataclass
class Meter:
    """Scores and gradients of any number of points, in batches of one shape, and their cost.

    Example:
        >>> meter = planning.Meter(lambda x, params: x.sum(), None, batch=4)
        >>> print(meter.scores(np.ones((3, 2))), meter.num_evaluations)
        [2. 2. 2.] 4
    """

    score_fn: Callable[..., Array]
    params: PyTree
    batch: int
    num_evaluations: int = 0
    not_numbers: int = 0

    def scores(self, points: np.ndarray) -> np.ndarray:
        values = self.mapped(self.score_fn, points, 1)
        self.not_numbers += int(np.isnan(values).sum())
        return values

    def mapped(self, fn: Callable[..., PyTree], points: np.ndarray, cost: int) -> Any:
        """`fn(point, params)` for each point. A last batch that is not full costs as much."""
        batches = -(-len(points) // self.batch)
        self.num_evaluations += cost * batches * self.batch
        filled = np.resize(points, (batches, self.batch, points.shape[1]))
        parts = jax.device_get([_mapped(fn, part, self.params) for part in filled])
        return jax.tree.map(lambda *x: np.concatenate(x)[: len(points)], *parts)


@program("fn")
def _mapped(fn: Callable[..., PyTree], points: Array, params: PyTree) -> PyTree:
    return jax.vmap(fn, (0, None))(points, params)


class Approach(NamedTuple):
    """A run's sampler and starts, and what the pilots saw that its answer must match.

    Example:
        >>> meter = planning.Meter(margin, None, batch=16)
        >>> plan = planning.approach(key, meter, None, 4.0, 2, 20_000, 6.0, 20_000)
        >>> print(plan.reached, plan.edges[-1])
        True 4.0
    """

    sampler: Sampler
    edges: np.ndarray  # the last is the threshold; some at the front may only pad
    starts: np.ndarray  # rows in random order, spread as the run will be
    directions: np.ndarray  # (size, rank): in which the event differs from the bulk
    reached: bool  # whether either pilot entered the event
    log_p: float  # by importance sampling, which may miss a part; NaN if that failed
    log_p_error: float
    hidden: float  # the share of scouts in a way that neither the climb nor the jumps reach
    is_rough: bool  # whether the jumps miss much of the event, so that the weights are a guess

    def after(self, trial: Result) -> "Approach":
        """With the weights that a short run of `sampler` points to, and its last positions."""
        guess = np.asarray(pooled_log_masses(trial.state.chains))
        if not np.isfinite(guess).all():
            return self
        rule = replace(self.sampler.rule, guess=guess - guess.max())  # type: ignore[type-var]
        starts = np.asarray(trial.draws.position)[:, -1]
        return self._replace(sampler=replace(self.sampler, rule=rule), starts=starts)


def approach(
    key: Array,
    meter: Meter,
    gradient_fn: Callable[..., Array] | None,
    threshold: float,
    size: int,
    budget: int,
    widest: float,
    limit: int,
) -> Approach:
    """Plan a run for P(score >= threshold), on `size` standard normal inputs.

    Args:
        key: a JAX random key.
        meter: it holds the score, and counts its evaluations.
        gradient_fn: the score's gradient, if it has one.
        budget: the evaluations to plan for, of which this takes about a quarter.
        widest: how many times the scouts may widen the inputs.
        limit: the evaluations that are allowed. A climb that is slow to arrive takes more of them.

    Example:
        >>> meter = planning.Meter(margin, None, batch=16)
        >>> plan = planning.approach(key, meter, None, 4, 2, budget=20_000, widest=6, limit=20_000)
        >>> print(abs(plan.log_p - np.log(3.17e-5)) < 1)
        True
    """
    batch, kind, rng = meter.batch, float_type(), generator(key)
    most = min(budget / batch, _MOST_BATCHES)
    scouts = scout(rng, meter.scores, threshold, (batch, size), widest, int(_SCOUTING * most), kind)
    found = len(scouts.ends) > 0
    allowed = (_CLIMBING + _SCOUTING) * budget - meter.num_evaluations
    allowed = _CLIMBING * budget if found else max(allowed, min(_CLIMBING * limit, 10 * allowed))
    stages = _climb(jax.random.fold_in(key, 1), rng, meter, threshold, size, allowed, found)
    reached = found or bool(np.any(stages[-1].values >= threshold))
    goal = threshold
    if not reached:  # a bound must be sure, so it goes only as deep as a run can
        stages = [x for x in stages if x.log_tail > -math.sqrt(budget) / 15]
        goal = max(stages[-1].floor, stages[-1].values.min())
    points = np.concatenate([x.positions for x in stages])
    values = np.concatenate([x.values for x in stages])

    gradients = np.zeros((0, size), kind)
    if gradient_fn is not None:
        some = np.r_[points[-batch // 2 :], points[rng.choice(len(points), batch // 2)]]
        gradients = meter.mapped(gradient_fn, np.r_[scouts.ends, some], 3)
    batches = int(np.clip(most / 40, 8, 2**24 // (batch * size) + 8))
    rounds = int(np.clip(_FITTING * most // batches, jumps.FEWEST_ROUNDS, 7))
    fit = jumps.fitted(
        rng, meter.scores, goal, (points, values), scouts, gradients, batch, batches, rounds
    )

    worth, sample = fit.sample.effective_size(goal), fit.sample
    inside, early = points[values >= goal], slice((len(scouts.ends) + 1) // 2)
    lost = fit.lost[early] | (worth < _TRUSTED)
    within_reach = fit.reaches(inside[-batch:], goal) & (worth >= _TRUSTED), ~lost
    covered = [np.mean(pilot) for pilot in within_reach if len(pilot)]
    # Among many ways, some are likely to have been found by neither pilot.
    complete = min(covered) > 0.85 and fit.ways <= max(4, batch // 8)
    is_rough = bool(min(covered) < 0.6)
    if not is_rough or (stages[-1].floor < goal and worth >= _TRUSTED):
        levels = np.unique(np.append(sample.scores[sample.scores < goal], goal))
        curve = levels, sample.log_tails(levels)
        weights = sample.flattened(goal)
        starts = sample.points[rng.choice(len(weights), 1024, p=weights / weights.sum())]
    else:
        curve = np.array([x.floor for x in stages]), np.array([x.log_tail for x in stages])
        starts = points[rng.permutation(len(points))[:1024]]
    edges, log_weights, desired = _regions(*curve, threshold, reached, min(covered) > 0.85, budget)
    share = 0.85 if complete else 0.4 if max(covered) > 0.3 else 0.02
    local = crank_nicolson(_steps(stages, edges))
    move = mix([local, SubspaceJumps(fit.mixture.padded())], [1 - share, share])
    rule = PlannedRule(as_floats(desired / desired.sum()), None, as_floats(log_weights))
    log_p = sample.log_tails(np.array([goal]))[0] if reached and worth >= _TRUSTED else np.nan
    hidden = _hidden(meter, scouts, lost, inside[-batch:]) if found else 0.0
    return Approach(
        custom(standard_normal, by_statistic(meter.score_fn, edges), move, rule, kappa=_KAPPA),
        edges,
        starts,
        fit.mixture.directions,
        reached,
        log_p,
        max(worth, 1) ** -0.5,
        hidden,
        is_rough,
    )


def _climb(
    key: Array,
    rng: np.random.Generator,
    meter: Meter,
    threshold: float,
    size: int,
    budget: float,
    may_give_up: bool,
) -> list[Stage]:
    starts, before = rng.standard_normal((meter.batch, size), float_type()), meter.num_evaluations
    starts = starts[~np.isnan(meter.scores(starts))]
    if not len(starts):
        raise ValueError(
            f"the score is NaN at all of {meter.batch} random inputs. Check it at one of them."
        )
    options: dict[str, Any] = {
        "move": crank_nicolson(),
        "params": meter.params,
        "size": meter.batch,
    }
    population = Population(
        key, standard_normal, per_chain(starts), statistic=meter.score_fn, **options
    )
    budget -= meter.num_evaluations - before
    patience = 12 if may_give_up else math.inf
    stages = ascent(population, threshold, 1e-100, _STEPS, 1, budget, patience)
    meter.num_evaluations += population.num_evaluations
    return stages


def _regions(
    levels: np.ndarray,
    log_tails: np.ndarray,
    threshold: float,
    reached: bool,
    jumping: bool,
    budget: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Edges about evenly spaced in the log tail, the regions' log weights, and desired visits."""
    if levels[-1] < threshold:  # nothing is known of the last region, so it gets no push
        levels, log_tails = np.append(levels, threshold), np.append(log_tails, log_tails[-1] - 0.7)
    depth = -log_tails[-1]
    # Every chain must see every region, so short ones get few.
    fine = budget >= _FINE_FROM
    count = round(max(min(depth / _SPACING, 26) * fine, depth / _WIDEST_SPACING, 1))
    wanted = np.append(_IN_THE_BULK * fine, np.arange(1, count) * depth / count)
    chosen = np.round(np.interp(wanted, -log_tails, np.arange(len(levels)))).astype(int)
    if not reached:
        chosen = np.append(chosen, len(levels) - 2)
    chosen = chosen[(log_tails[chosen] < -0.05) & (log_tails[chosen] > log_tails[-1] + 0.3)]
    chosen = np.unique(np.append(chosen, len(levels) - 1))
    log_tails = np.append(0, np.minimum(log_tails[chosen], -1e-3))
    log_weights, desired = by_region(log_tails), np.clip(-np.diff(log_tails), 0.1, _WIDEST_SPACING)
    for_event = desired.sum() * jumps.EVENT_SHARE / (1 - jumps.EVENT_SHARE)
    desired = np.append(desired, max(for_event * jumping, _SPACING))
    edges = padded(levels[chosen].astype(float_type()))
    front = len(edges) - len(chosen), 0
    return edges, np.pad(log_weights, front, "edge"), np.pad(desired, front, "edge")


def _steps(stages: list[Stage], edges: np.ndarray) -> np.ndarray:
    """For each region, the climb's own step at about that level."""
    angles = np.array([math.log(math.pi / 2), *(float(x.tuning[0]) for x in stages[1:])])
    angles = np.convolve(np.pad(angles, 1, "edge"), np.ones(3) / 3, "valid")
    floors = np.array([x.floor for x in stages], float)
    return np.sin(np.exp(angles[np.searchsorted(floors, np.append(edges, np.inf), "right") - 1]))


def _hidden(meter: Meter, scouts: Scouts, lost: np.ndarray, climbed: np.ndarray) -> float:
    """A way that a climb cannot see has a far lower score, a little nearer to the origin."""
    if lost.sum() < 2 or not len(climbed):
        return float(lost.mean() * (lost.sum() >= 2))
    own, usual = (meter.scores(_SHADOW * x) for x in (scouts.ends[: len(lost)], climbed))
    with np.errstate(invalid="ignore"):
        return float(np.mean(lost & (own < 2 * usual.min() - usual.max())))
