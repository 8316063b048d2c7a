"""One Metropolis-Hastings step of one walker, on the target (4)."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jssamc.core.rule import Site, Step
from jssamc.core.state import ACCEPTED, INFINITE, NOT_A_NUMBER, OUTSIDE, Walker
from jssamc.core.target import Target
from jssamc.moves.base import Change, Context, Move
from jssamc.moves.mix import offer, require_all_moved
from jssamc.moves.noise import Noise
from jssamc.positions import patched
from jssamc.support import PyTree, same_structure, select

REJECTED, IMPOSSIBLE = 4, 5  # outcomes that are not tallied


class Report(NamedTuple):
    """What the block's tallies need to know of a step."""

    region: Array
    goal: Array
    outcome: Array
    slot: Array | None
    notes: PyTree
    extra_evaluations: Array | None


def metropolis_step(
    target: Target,
    weights: PyTree,
    tuning: PyTree,
    others: PyTree,
    walker: Walker,
    log_weight: tuple[Array, ...],
    noise: Noise,
    log_uniform: Array,
) -> tuple[Walker, tuple[Array, ...], Report]:
    """`log_weight` is that of the walker's region; carrying it saves looking it up."""
    partition, move, rule = target.sampler.partition, target.sampler.move, target.sampler.rule
    own = rule.arguments(weights)

    def gaps_to(parts: tuple[Array, ...]) -> list[Array]:
        return [here - there for here, there in zip(log_weight, parts, strict=True)]

    def weighted_logdensity(position: PyTree) -> Array:
        logdensity, statistic = target.as_written(position, own)
        site = Site(logdensity, statistic, partition.locate_in_range(logdensity, statistic)[0])
        return rule.power(weights, logdensity) + sum(gaps_to(rule.log_weight(weights, site)))

    context = Context(
        args=(*own, *target.args),
        region=walker.region,
        tuning=tuning,
        memo=walker.memo,
        weighted_logdensity=weighted_logdensity,
        logdensity_fn=partial(target.logdensity, own=own),
        logdensity=walker.logdensity,
        statistic=walker.statistic,
        others=others,
    )
    proposal = offer(move, noise, walker.position, context)
    require_all_moved(move, proposal)
    scored: Any = None
    if proposal.position is not None:
        if proposal.logdensity is None:
            logdensity, statistic = target.score(proposal.position, own)
        else:
            logdensity, statistic = proposal.logdensity, target.statistic(proposal.position, own)
        scored = logdensity - walker.logdensity, logdensity, statistic
    for chosen, change in proposal.changes:
        local = _after(change, walker, target, context.args)
        scored = local if scored is None else select(chosen, local, scored)
    gain, logdensity, statistic = scored

    goal, known = partition.locate_in_range(logdensity, statistic)
    log_ratio = rule.power(weights, gain) + proposal.log_ratio(goal)
    valid = known & jnp.isfinite(logdensity) & (log_ratio > -jnp.inf)
    goal_weight = rule.log_weight(weights, Site(logdensity, statistic, goal))
    gaps = gaps_to(goal_weight)
    accept = valid & (log_uniform < log_ratio + sum(gaps))
    outcome = jnp.where(accept, ACCEPTED, jnp.where(valid, REJECTED, OUTSIDE))
    outcome = jnp.where(logdensity == jnp.inf, INFINITE, outcome)
    outcome = jnp.where(jnp.isnan(log_ratio), NOT_A_NUMBER, outcome)
    outcome = jnp.where((logdensity == -jnp.inf) | (log_ratio == -jnp.inf), IMPOSSIBLE, outcome)
    outcome = target.backend.hold(outcome.astype(jnp.int32))
    accept = outcome == ACCEPTED

    position = walker.position
    if proposal.position is not None:
        position = select(accept & proposal.whole, proposal.position, position)
    for chosen, change in proposal.changes:
        position = patched(position, change.patch, accept & chosen)
    rest = select(accept, (logdensity, statistic, goal, proposal.memo), walker[1:])
    moved = Walker(position, *rest)
    step = Step(walker.region, goal, jnp.where(valid, log_ratio, -jnp.inf), gaps, moved)
    slot = jnp.asarray(proposal.slot, jnp.int32) if jax.tree.leaves(tuning) else None
    notes = rule.note(weights, step, partition)
    report = Report(moved.region, goal, outcome, slot, notes, proposal.extra_evaluations)
    return moved, select(accept, goal_weight, log_weight), report


def stepped_together(move: Move, step: Callable[..., Any], walkers: Walker, *rest: Any) -> Any:
    """`step(others, walkers, *rest)`, which maps `metropolis_step` over the first axis.

    A proposal may depend only on walkers that stand still. So if it reads them, one half moves and
    then the other (Foreman-Mackey et al. 2013).
    """
    if not move.sees_others:
        return step(None, walkers, *rest)
    half = len(walkers.region) // 2
    first, second = (
        jax.tree.map(lambda x, part=part: x[part], (walkers, *rest))
        for part in (slice(half), slice(half, None))
    )
    first = step(second[0].position, *first)
    second = step(first[0].position, *second)
    return jax.tree.map(lambda *halves: jnp.concatenate(halves), first, second)


def _after(change: Change, walker: Walker, target: Target, args: PyTree) -> tuple[Any, ...]:
    """The change in log density, the new log density and the new statistic."""
    partition = target.sampler.partition
    statistic = partition.statistic_after(walker.statistic, change.statistic)
    if not same_structure(statistic, walker.statistic):
        statistic = partition.measure(patched(walker.position, change.patch, True), *args)
    return change.logdensity, walker.logdensity + change.logdensity, statistic
