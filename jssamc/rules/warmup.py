"""The gain of `adaptive`'s warm-up, and two shortcuts that let that gain be modest.

A gain large enough to cross any span of weights leaves walls and pits that the smaller gains after
it cannot level. So large distances are covered without it: flooding takes down a wall by the
height that the proposals show, and regions not yet seen continue the slope of those that are.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jssamc.core.rule import Step
from jssamc.core.state import Clock
from jssamc.support import add_at, look_up, nearest, select

_FIRST_INCREMENT = 0.25  # what a visit adds to its log weight
_WARM_GAIN, _LAST_GAIN = 100.0, 3.0  # times 1 / warm-up steps
_LAST_SHARED_GAIN = 1.5  # weights that all chains learned need less, and a push biases slow walkers
_FLOODING_ENDS = 0.7  # of the warm-up, for known regions: later, a mistake could not be made good
_IN_REACH = -8  # a log acceptance ratio that plain steps soon overcome
_REFUSALS = 100, 15  # before a region is lowered by 1: beyond the round's range, and within it


class Note(NamedTuple):
    """What `adaptive` keeps of a proposal."""

    origin: Array
    offset: Array  # to the region proposed; 0 if it was invalid
    log_ratio: Array  # under the weights as they stood after the last round of the warm-up so far

    @classmethod
    def of(cls, step: Step) -> "Note":
        offset = jnp.where(step.log_ratio > -jnp.inf, step.goal - step.origin, 0)
        return cls(step.origin, offset, step.log_ratio + step.gaps[0])

    @property
    def chance(self) -> Array:
        """Of leaving the region. Barker's rule gives the least variance (Bennett 1976)."""
        return jnp.where(self.offset != 0, 1 / (1 + jnp.exp(jnp.minimum(-self.log_ratio, 80))), 0)


class Refusals(NamedTuple):
    """The refused proposals into each region since it was last in reach."""

    arrivals: Array
    best_arrival: Array  # the largest log acceptance ratio
    visits: Array  # the ledger's, when the round began

    @classmethod
    def start(cls, visits: Array) -> "Refusals":
        return cls(jnp.zeros_like(visits), jnp.full_like(visits, -jnp.inf), visits)

    def tallied(self, notes: Note) -> "Refusals":
        goal = notes.origin + notes.offset
        best = self.best_arrival.at[goal].max(notes.log_ratio, mode="promise_in_bounds")
        return self._replace(arrivals=add_at(self.arrivals, goal, 1.0), best_arrival=best)


def gain_at(clock: Clock, regions: int, warm: Any, is_shared: bool) -> Array:
    """A visit to region i adds gain / pi_i to its weight.

    The gain falls geometrically through the warm-up. Then it goes on as c / t, the form of SAMS
    (Tan 2017), which is efficient for every region as the update is divided by pi_i. It starts
    lower if the weights are `warm`: learned before, or guessed.
    """
    length = jnp.maximum(clock.warmup_steps, clock.round_blocks * clock.block_steps)
    cold = jnp.maximum(_FIRST_INCREMENT / regions, 4 * _LAST_GAIN / length)
    first = jnp.where(warm, jnp.minimum(_WARM_GAIN / length, cold), cold)
    descent = first * (_LAST_GAIN / (length * first)) ** clock.progress
    last = _LAST_SHARED_GAIN if is_shared else _LAST_GAIN
    return jnp.where(clock.warming, descent, last / jnp.maximum(clock.steps, length))


def extrapolated(log_masses: Array, known: Array) -> Array:
    """A guess for the unknown regions: their nearest known one, and on down the slope there.

    The slope is the gentler of two stretches, lest a pit at the edge breed a deeper one.
    """
    index, edge, reach = jnp.arange(len(known)), nearest(known), 3 + len(known) // 32
    inwards = reach * jnp.sign(edge - index)
    points = [look_up(edge, jnp.clip(edge + k * inwards, 0, len(known) - 1)) for k in range(3)]
    logs = [look_up(log_masses, point) for point in points]
    slopes = [
        (logs[k] - logs[k + 1]) / jnp.maximum(jnp.abs(points[k] - points[k + 1]), 1)
        for k in range(2)
    ]
    return logs[0] + jnp.minimum(jnp.maximum(*slopes), 0) * jnp.minimum(
        jnp.abs(index - edge), reach
    )


def flooding(
    refusals: Refusals, risen: Any, visits: Array, known: Array, clock: Clock, chains: int = 1
) -> tuple[Refusals, Array]:
    """The evidence to keep, and how far to lower the regions that stay out of reach.

    All those beyond one end of the round's range go down together, as far as the lowest of them
    needs. That keeps their own steps, and means that a wild proposal alone is never believed.
    `risen` is what the round has added to the log weights in its `visits`. The arrivals may be
    the mean of so many `chains`.
    """
    visited, index = visits > 0, jnp.arange(len(visits))
    below = index < jnp.where(visited, index, len(index)).min()
    above = index > jnp.where(visited, index, 0).max()
    own_best = refusals.best_arrival + jnp.sum(risen * visits) / visits.sum()
    arrivals, best, any_known = refusals.arrivals, own_best, known
    for side in (below, above):
        arrivals = jnp.where(side, jnp.sum(arrivals, where=side), arrivals)
        best = jnp.where(side, jnp.max(best, where=side, initial=-jnp.inf), best)
        any_known = jnp.where(side, jnp.any(known & side), any_known)

    # The rare good way into a known region may not have come yet, so a deep drop takes many
    # refusals. A lone spike among visited regions gets few proposals, and needs fewer.
    needed = jnp.where(below | above, *_REFUSALS)
    evidence = arrivals * chains**0.5  # chains that share their weights are not quite independent
    cautious = jnp.minimum(-best - 4 - 100 / evidence, (evidence / needed) ** 4)
    drop = jnp.where(any_known, cautious * (clock.progress <= _FLOODING_ENDS), -best - 1)
    drop = jnp.where(~visited & (arrivals >= 4), jnp.clip(drop, 0, 1e4), 0)
    kept = refusals._replace(best_arrival=own_best + drop)
    in_reach = visited | (own_best + drop > _IN_REACH)
    return select(in_reach, Refusals.start(kept.visits), kept), drop
