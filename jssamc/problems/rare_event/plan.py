"""The plan of a run into a rare event on standard normal inputs.

Two searches enter the event in different ways. Multilevel splitting (subset simulation; Au and Beck
2001) follows the score, and scaled-sigma sampling follows only the event's shape. A mixture is then
fitted to what both found, by adaptive importance sampling. The run mixes Crank-Nicolson steps with
jumps from that mixture, and relies on the jumps only as far as they reach all that was found.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jssamc
from jssamc.mixtures import subspace
from jssamc.mixtures.density import Mixture
from jssamc.moves.jumps import Jumps
from jssamc.planning.climbing import LEAST_TAIL, split
from jssamc.planning.levels import Survival, padded
from jssamc.planning.particles import Particles
from jssamc.planning.paths import PATIENCE
from jssamc.planning.plan import Plan, Recorded
from jssamc.planning.smc import Stage, resample
from jssamc.rules.adaptive import AdaptiveRule
from jssamc.rules.planned import PlannedRule, pooled_log_masses
from jssamc.support import PyTree, as_floats, float_type, generator, record, static
from jssamc.target import Counter
from jssamc.target.batches import Batches

from . import importance, scaled_sigma
from .scaled_sigma import Scores
from .score import Setting

# The most of a budget that each part may take.
_SPLITTING_SHARE, _SCALING_SHARE, _FITTING_SHARE, _TRIAL_SHARE = 0.2, 0.2, 0.18, 0.08
_MOST_BATCHES = 4000  # that those shares are of, which bounds the memory
_PARTICLES = {40_000: 16, 80_000: 32, 400_000: 64, math.inf: 256}  # below each budget
_STEPS = 5  # of a particle at each level
_TRUSTED = 15  # effective draws from the event, for the importance sample to be believed
# Of each search's points in the event, the share that the jumps reach: enough to rely on them, too
# few to take the regions' weights from them, and too few to be worth trying.
_COVERED, _ROUGH, _USELESS = 0.85, 0.6, 0.3
_JUMP_SHARES = 0.85, 0.4, 0.02  # of the steps, if the jumps reach all, some or little of the event
_SPACING, _WIDEST_SPACING = 1.1, 2.2  # of the edges, in log odds
_MOST_FINE_REGIONS = 27  # with the two ends, they fit in one block of padding
_FINE_FROM = 50_000  # evaluations. Every chain must see every region, so short chains get few
_LOWEST_ODDS = -1.8  # a fine partition has edges in the bulk too, for the exceedance curve
_UNKNOWN_DROP = math.log(2)  # nothing is known of a region that no search entered: it gets no push
_LEAST_DESIRED = 0.1  # of a narrow region, in the units of the spacing
_INWARD = 0.8  # the factor that takes a point of the event a little nearer to the origin
_KAPPA, _DRAWS = 10, 256  # the fewest steps between stored draws; and a chain's draws
_LEAST_STARTS, _MOST_ENDS = 64, 256
_STEP_AT_BETA_1 = (
    1.5  # with none tuned, a Crank-Nicolson step is this over the level's depth in SDs
)


@record
class EventPlan(Plan):
    """A run's sampler and starts, and what the searches saw, which its answer must match.

    The last of the `levels` is the threshold, and some at the front may only pad. `points` are
    spread as the run will be.
    """

    directions: Any = None  # (size, rank): in which the event differs from the bulk
    reached: bool = False  # whether either search entered the event
    log_p: float = math.nan  # by importance sampling, which may miss a part; NaN if that failed
    log_p_error: float = math.nan
    hidden: float = 0.0  # the share of scaled-sigma chains in failure modes that the run will miss
    is_rough: bool = False  # whether the jumps miss much of the event
    nan_scores: int = 0
    capped: Any = None  # for each way that ends below the last level: its tails, and their errors
    batch_size: int = static(default=1)

    @property
    def user_params(self) -> PyTree:
        return self.params.params

    def holding(self, params: PyTree) -> Self:
        return replace(self, params=self.params._replace(params=params))

    def with_params(self, params: PyTree) -> Self:
        """The event has moved, so the chains learn their weights, and rely less on the jumps."""
        sampler: Any = self.sampler
        jumping = jnp.minimum(sampler.move.weights[1], _JUMP_SHARES[1])
        move = replace(sampler.move, weights=jnp.stack([1 - jumping, jumping]))
        sampler = replace(sampler, move=move, rule=AdaptiveRule(**vars(sampler.rule)))
        return replace(super().with_params(params), sampler=sampler)


class Searched(NamedTuple):
    """A plan, and what another planner could go on from."""

    plan: EventPlan
    ends: np.ndarray  # points of the event
    sigma: float  # of the inputs, at which the event is common
    efficiency: float  # of the jumps as importance sampling: effective draws from the event, a draw
    reaches: Callable[[np.ndarray], np.ndarray]  # whether the jumps reach each point of the event


def standard_normal(x: Array, *_: PyTree) -> Array:
    return -jnp.sum(x * x) / 2


def plan_event(
    key: Array,
    score: Callable[..., Array],
    gradient_fn: Callable[..., Array] | None,
    setting: Setting,
    threshold: float,
    size: int,
    *,
    budget: int,
    limit: int,
    widest: float,
    num_chains: int,
    backend: str = "auto",
) -> Searched:
    """Plan a run for P(score(x, setting) >= threshold), on `size` standard normal inputs.

    Args:
        gradient_fn: the score's gradient in the inputs, if it has one.
        budget: the evaluations to plan for, of which this takes about a quarter.
        limit: the evaluations that are allowed. Splitting that is slow to arrive takes more.
        widest: the largest standard deviation that scaled-sigma sampling may give the inputs.
        num_chains: that need starts.
    """
    batch = next(count for most, count in _PARTICLES.items() if budget < most)
    batch = min(batch, 64) if size > 2000 else batch  # for the memory
    rng, counter, nans = generator(key), Counter(), []
    batches, most = Batches(score, setting, counter, batch), min(budget / batch, _MOST_BATCHES)

    def scores(points: np.ndarray) -> np.ndarray:
        values = batches(points)
        nans.append(np.isnan(values).sum())
        return values

    shape, calls = (batch, size), int(_SCALING_SHARE * most)
    scaled = scaled_sigma.search(rng, scores, threshold, shape, widest, calls)
    found, allowed = len(scaled.ends) > 0, _SPLITTING_SHARE * budget
    if not found:  # then all rests on the splitting
        allowed += _SCALING_SHARE * budget - counter.total
        allowed = max(allowed, min(_SPLITTING_SHARE * limit, 10 * allowed))
    allowed += counter.total
    starts = rng.standard_normal(shape, float_type())
    if not len(starts := starts[~np.isnan(scores(starts))]):
        raise ValueError(
            f"the score is NaN at all of {batch} random inputs. Check it at one of them."
        )
    model = (
        standard_normal,
        jssamc.per_chain(np.resize(starts, shape)),
        score,
        jssamc.crank_nicolson(),
    )
    particles = Particles.at(jax.random.fold_in(key, 1), *model, setting, batch, backend, counter)
    patience = PATIENCE if found else math.inf
    stages = split(particles, threshold, LEAST_TAIL, _STEPS, 1, allowed, patience)
    reached, goal = found or bool(np.any(stages[-1].values >= threshold)), threshold
    if not reached:  # a bound must be sure, so it goes only as deep as a run can
        stages = [x for x in stages if x.log_mass > -math.sqrt(budget) / 15]
        goal = max(stages[-1].target.floor, stages[-1].values.min())
    points = np.concatenate([x.positions for x in stages])
    values = np.concatenate([x.values for x in stages])

    gradients = points[:0]
    if gradient_fn is not None:
        some = np.r_[points[-batch // 2 :], points[rng.choice(len(points), batch // 2)]]
        gradients = replace(batches, fn=gradient_fn, cost=3)(np.r_[scaled.ends, some])
    calls = int(np.clip(most / 40, 8, 2**24 // (batch * size) + 8))
    rounds = int(np.clip(_FITTING_SHARE * most // calls, importance.FEWEST_ROUNDS, 7))
    fit = importance.fit(
        rng, scores, goal, (points, values), scaled, gradients, batch * calls, rounds
    )

    sample, inside = fit.sample, points[values >= goal][-batch:]
    effective = sample.effective_size(goal)
    trusted = effective >= _TRUSTED
    lost = fit.lost[: (len(scaled.ends) + 1) // 2] | (not trusted)  # of the earliest to arrive
    covered = [np.mean(x) for x in (fit.reaches(inside, goal) & trusted, ~lost) if len(x)]
    is_rough, count = bool(min(covered) < _ROUGH), max(num_chains, _LEAST_STARTS)
    if not is_rough or (stages[-1].target.floor < goal and trusted):
        levels, weights = np.unique(sample.scores), sample.flattened(goal)
        curve = Survival(levels, sample.log_tails(levels))
        starts = sample.points[resample(rng, np.log(weights + 1e-300), count)]
    else:
        curve, starts = Survival.of(stages), np.resize(rng.permutation(points), (count, size))
    edges, log_weights, desired = _regions(curve, goal, threshold, min(covered) > _COVERED, budget)
    # Among many failure modes, some are likely to have been found by neither search.
    complete = min(covered) > _COVERED and fit.failure_modes <= max(4, batch // 8)
    share = _JUMP_SHARES[0 if complete else 1 if max(covered) > _USELESS else 2]
    move = _move(_steps(stages, edges), fit.mixture, share)
    hidden = _hidden(scores, scaled.ends, lost, inside) if found else 0.0
    plan = EventPlan(
        edges,
        log_weights,
        starts[None],
        counter.total,
        sampler=_sampler(score, edges, log_weights, desired, move),
        params=setting,
        recorded=Recorded(num_draws=_DRAWS),
        directions=fit.mixture.shapes.directions,  # type: ignore[union-attr]
        reached=reached,
        log_p=sample.log_tails(np.array([goal]))[0] if reached and trusted else math.nan,
        log_p_error=max(effective, 1) ** -0.5,
        hidden=hidden,
        is_rough=is_rough,
        nan_scores=int(sum(nans)),
        batch_size=batch,
    )
    ends = np.r_[points[values >= threshold][-_MOST_ENDS:], scaled.ends]
    efficiency, reaches = effective / len(sample.scores), partial(fit.reaches, threshold=goal)
    return Searched(plan, ends, scaled.sigma, efficiency, reaches)


def plan_from(
    rng: np.random.Generator,
    score: Callable[..., Array],
    setting: Setting,
    threshold: float,
    sample: importance.Sample,
    basis: np.ndarray,
) -> EventPlan:
    """The same kind of plan from an importance sample, with no evaluations."""
    least = sample.scores[np.isfinite(sample.scores)].min(initial=threshold - 1)
    points, scores = sample.points.astype(float_type()), np.maximum(sample.scores, least)
    sample = sample._replace(points=points, scores=scores)
    goal, levels = min(threshold, sample.scores.max()), np.unique(sample.scores)
    weights = sample.flattened(goal) + 1e-300
    mixture = subspace.fit(rng, sample.points, weights, basis, subspace.MAX_COMPONENTS // 2)
    fit = importance.ImportanceFit(mixture, sample, 0, np.zeros(0, bool))
    inside = resample(rng, np.where(sample.scores >= goal, sample.log_weights, -np.inf))
    covered = np.mean(fit.reaches(sample.points[inside], goal))
    curve = Survival(levels, sample.log_tails(levels))
    edges, log_weights, desired = _regions(curve, goal, threshold, covered > _COVERED, 0)
    log_weights = np.maximum(
        log_weights, math.log(LEAST_TAIL)
    )  # a region's draws may weigh nothing
    steps = np.minimum(_STEP_AT_BETA_1 / np.sqrt(1 - 2 * log_weights), 1)
    move = _move(steps, mixture, _JUMP_SHARES[1])
    return EventPlan(
        edges,
        log_weights,
        sample.points[None, resample(rng, np.log(weights), _LEAST_STARTS)],
        0,
        sampler=_sampler(score, edges, log_weights, desired, move),
        params=setting,
        recorded=Recorded(num_draws=_DRAWS),
        directions=basis.astype(float_type()),
        reached=bool(goal >= threshold),
        is_rough=bool(covered < _ROUGH),
    )


def _move(steps: np.ndarray, mixture: Mixture, jump_share: float) -> Any:
    moves = [jssamc.crank_nicolson(steps), Jumps(subspace.padded(mixture))]
    return jssamc.mix(moves, [1 - jump_share, jump_share])


def _sampler(
    score: Any, edges: np.ndarray, log_weights: np.ndarray, desired: np.ndarray, move: Any
) -> jssamc.Sampler:
    rule = PlannedRule(as_floats(desired / desired.sum()), None, as_floats(log_weights))
    partition = jssamc.by_statistic(score, edges)
    return jssamc.custom(standard_normal, partition, move, rule, kappa=_KAPPA)


def _regions(
    curve: Survival, goal: float, threshold: float, jumping: bool, budget: int
) -> tuple[np.ndarray, ...]:
    """The edges, the regions' log masses, and their desired visits.

    `goal` is the threshold, or the highest level that is known if no search has reached that.
    """
    fine = budget >= _FINE_FROM
    curve = curve.up_to(goal, _UNKNOWN_DROP).between(_LOWEST_ODDS if fine else _WIDEST_SPACING)
    gaps = max(min(curve.span / _SPACING, _MOST_FINE_REGIONS) * fine, curve.span / _WIDEST_SPACING)
    curve = curve.spaced(round(gaps) + 1).up_to(threshold, _UNKNOWN_DROP)
    desired = np.clip(-np.diff(curve.log_tails, prepend=0), _LEAST_DESIRED, _WIDEST_SPACING)
    for_event = desired.sum() * importance.EVENT_SHARE / (1 - importance.EVENT_SHARE)
    desired = np.append(desired, max(for_event * jumping, _SPACING))
    return padded(curve.levels.astype(float_type()), curve.log_masses(), desired)


def _steps(stages: list[Stage], edges: np.ndarray) -> np.ndarray:
    """For each region, the Crank-Nicolson step that the splitting tuned at about that level."""
    angles = np.array([math.log(math.pi / 2), *(float(x.tuning[0]) for x in stages[1:])])
    angles = np.convolve(np.pad(angles, 1, "edge"), np.ones(3) / 3, "valid")
    floors = np.array([x.target.floor for x in stages], float)
    return np.sin(np.exp(angles[np.searchsorted(floors, np.append(edges, np.inf), "right") - 1]))


def _hidden(scores: Scores, ends: np.ndarray, lost: np.ndarray, usual: np.ndarray) -> float:
    """The share of `ends` that the jumps have `lost`, and that steps along the score miss too.

    Just outside such a failure mode the score is far lower than just outside the one that the
    splitting found, whose points are `usual`.
    """
    if lost.sum() < 2 or not len(usual):
        return float(lost.mean() * (lost.sum() >= 2))
    own, usual = (scores(_INWARD * x) for x in (ends[: len(lost)], usual))
    with np.errstate(invalid="ignore"):
        return float(np.mean(lost & (own < 2 * usual.min() - usual.max())))


def after_trial(
    key: Array, plan: EventPlan, num_chains: int, budget: float, backend: str
) -> EventPlan:
    """With the weights that a short run points to, and its last positions as the starts."""
    sampler: Any = plan.own_sampler
    options: dict[str, Any] = {"params": plan.params, "num_draws": _DRAWS, "backend": backend}
    starts, num_steps = plan.starts(num_chains), max(_TRIAL_SHARE * budget // num_chains, 20)
    trial = jssamc.run_chains(key, sampler, starts, num_steps=num_steps, **options)
    guess = np.asarray(pooled_log_masses(trial.state.chains))
    Counter().add(trial.num_evaluations)
    plan = plan.after(trial.num_evaluations)
    if not np.isfinite(guess).all():
        return plan
    rule = replace(sampler.rule, guess=guess - guess.max())
    points = np.resize(np.asarray(trial.draws.position)[:, -1], plan.points.shape)
    return replace(plan, log_weights=guess, points=points, sampler=replace(sampler, rule=rule))
