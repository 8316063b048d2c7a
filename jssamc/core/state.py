"""Everything that a run carries. The fields' names are the checkpoint format."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jssamc.core.store import Cursor
from jssamc.core.sums import Sum
from jssamc.moves.default import Form
from jssamc.support import PyTree, record, static

# What can become of a proposal, besides a plain rejection.
ACCEPTED, NOT_A_NUMBER, INFINITE, OUTSIDE = range(4)


class Walker(NamedTuple):
    """One position of a chain, with what is known of it. `memo` is its move's."""

    position: PyTree
    logdensity: Array
    statistic: PyTree
    region: Array
    memo: PyTree


class Best(NamedTuple):
    """The position of highest log density, with that value."""

    position: PyTree
    logdensity: Array


class Draw(NamedTuple):
    position: PyTree
    logdensity: Array
    region: Array


class Counts(NamedTuple):
    """One chain's counts."""

    visits: Sum
    early_visits: Sum  # as they stood when the warm-up ended
    found_at: Array  # the round of each region's first visit; -1 if it has had none
    proposed: Array  # positive for a region that is known not to be empty
    outcomes: Sum
    ends: Array  # the lowest and highest regions found
    last_end: Array  # for each walker: -1 or 1 for the end it last touched
    passages: Array  # from one end to the other, since the warm-up
    mismatch: Array  # how far local moves strayed from a full score, in units of what is tolerated
    bad_start: Array
    extra_evaluations: Sum | None = None  # of a move whose cost varies


class Chains(NamedTuple):
    """The replicates. Every leaf has them on its last axis."""

    walkers: Walker  # walkers on the first axis
    best: Best  # likewise
    weights: PyTree  # the sampler's rule owns this
    tuning: PyTree  # and its move this
    feedback: Array | None  # (2, slots): this round's proposals and their acceptance
    ledger: Counts
    draws: Draw
    warmup_draws: Draw | None  # from the warm-up, for a move that learns
    trace: tuple[Draw, Array] | None  # with the log weights
    observed: Sum | None  # (regions, size + 1): totals of `observe`, and a count


class Timetable(NamedTuple):
    """What is set from the length that the run was planned for."""

    warmup_rounds: Any
    draw_stride: Any  # in blocks, as is the next
    trace_stride: Any
    warm: Any  # whether the run began from weights already learned


@record
class Clock:
    """Time in rounds and blocks, so that it passes 2^31 steps.

    A block is kappa steps of each walker, and a weight update. A round is at least some hundreds
    of steps, after which comes the work that costs O(regions) or O(position).
    """

    round: Array
    block: Array  # within the round
    plan: Timetable
    round_blocks: int = static()
    block_steps: int = static()

    @property
    def blocks(self) -> Array:
        return self.round.astype(float) * self.round_blocks + self.block

    @property
    def steps(self) -> Array:
        return self.blocks * self.block_steps

    @property
    def warming(self) -> Array:
        return self.round < self.plan.warmup_rounds

    @property
    def warmup_steps(self) -> Array:
        return self.plan.warmup_rounds.astype(float) * (self.round_blocks * self.block_steps)

    @property
    def late_rounds(self) -> Array:
        """How many rounds have been settled since the warm-up; at least 1, as a divisor."""
        return jnp.maximum(self.round - self.plan.warmup_rounds, 1)

    @property
    def progress(self) -> Array:
        """The share of the warm-up that is done."""
        return jnp.minimum(self.steps / jnp.maximum(self.warmup_steps, 1), 1)


class Cursors(NamedTuple):
    draws: Cursor
    warmup_draws: Cursor | None
    trace: Cursor | None


@dataclass(frozen=True)
class Recording:
    """What a run keeps besides its counts."""

    num_draws: int
    trace: int
    observe: Callable[..., Any] | None
    observe_every: int
    code: str = ""  # a digest of what `observe` computes, with the globals that it reads


@record
class State:
    """Where a run stands. It is opaque: pass it to `run_chains` or `step` to go on.

    Example:
        >>> state = jssamc.run_chains(key, sampler, start, num_steps=100_000).state
        >>> jssamc.run_chains(key, sampler, state, num_steps=100_000).num_steps
        200000
    """

    chains: Chains
    clock: Clock
    cursors: Cursors
    fingerprint: Array  # see `identity`, as for the next
    signature: Array
    recording: Recording = static()
    form: Form | None = static(default=None)  # of the default move, if the sampler has it


def steps_taken(state: State) -> int:
    """By each chain, exactly. The state must hold values."""
    clock = state.clock
    return (int(clock.round) * clock.round_blocks + int(clock.block)) * clock.block_steps


def num_chains_in(state: State) -> int:
    return state.chains.walkers.region.shape[-1]
