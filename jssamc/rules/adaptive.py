"""The weight update of `adaptive`: self-adjusted mixture sampling (Tan 2017), with a set gain.

The gain falls geometrically through the warm-up, and as 1 / t after it. From then on every proposal
adds its acceptance probability to a table of transition counts, which gives the estimate.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jssamc.core.rule import Block, Scheme, Shared, Site, Step
from jssamc.core.state import Clock, Counts
from jssamc.core.sums import Sum
from jssamc.partitions import Partition
from jssamc.rules import warmup
from jssamc.rules.transitions import balance, band_for
from jssamc.rules.warmup import Note
from jssamc.support import look_up, record, select, static, when

WARMUP_SHARE = 0.2
KAPPA = 20
_LARGEST_SHIFT = 15.0  # of a log weight since the warm-up, beyond which its counts say nothing
_BULK_FROM = 0.7  # of the warm-up; from then on half the desired visits follow the target
_ROUNDS_PER_HOLD = 16  # after the warm-up, when the gain is small


class AdaptiveWeights(NamedTuple):
    """After the warm-up `theta.high` stands still: transitions are counted under it."""

    theta: Sum
    desired: Array  # sums to 1 over the known regions
    known: Array  # visited, in this run or in the one that it started from
    increments: Array  # what a visit adds in this round
    refusals: warmup.Refusals
    late_total: Sum  # theta.low, summed over the rounds since the warm-up
    transitions: Sum  # (regions, 2 band + 1): see `balance`


@record
class AdaptiveRule(Scheme):
    desired: Any  # None for half uniform, half the target's own probabilities
    warmup: int | None = static()
    guess: Any = None  # at the regions' log probabilities

    exact_when_uneven = True

    def warmup_steps(self, num_steps: int) -> float:
        return WARMUP_SHARE * num_steps if self.warmup is None else self.warmup

    def start(self, num_regions: int) -> AdaptiveWeights:
        regions = num_regions
        desired = jnp.full(regions, 1 / regions, float) if self.desired is None else self.desired
        zeros, counts = Sum.zeros(regions), Sum.zeros(regions, 2 * band_for(regions) + 1)
        known, refusals = jnp.zeros(regions, bool), warmup.Refusals.start(zeros.low)
        theta = zeros if self.guess is None else zeros.shifted(self.guess - jnp.log(desired))
        return AdaptiveWeights(theta, desired, known, zeros.low, refusals, zeros, counts)

    def restart(self, weights: AdaptiveWeights) -> AdaptiveWeights:
        fresh = self.start(len(weights.known))
        desired = weights.desired if self.desired is None else fresh.desired
        theta = weights.theta.plus(jnp.log(weights.desired / desired))
        return fresh._replace(theta=theta, desired=desired, known=weights.known)

    def log_weight(self, weights: AdaptiveWeights, site: Site) -> tuple[Array, ...]:
        return tuple(look_up(part, site.region) for part in weights.theta)

    def note(self, weights: AdaptiveWeights, step: Step, partition: Partition) -> Note:
        return Note.of(step)

    def update(self, weights: AdaptiveWeights, block: Block, clock: Clock) -> AdaptiveWeights:
        added = look_up(weights.increments, block.regions)
        return weights._replace(theta=weights.theta.plus_at(block.regions, added))

    def update_all(self, weights: AdaptiveWeights, block: Block, shared: Shared) -> AdaptiveWeights:
        notes, band, backend = block.notes, band_for(shared.partition.num_regions), shared.backend

        def steer(theta: Sum, increments: Array, regions: Array) -> Sum:
            own = weights._replace(theta=theta, increments=increments)
            return self.update(own, Block(regions, None), shared.clock).theta

        def tally(old: warmup.Refusals) -> warmup.Refusals:
            return shared.each(warmup.Refusals.tallied, old, notes)

        def count(counts: Sum, notes: Note) -> Sum:
            # Any acceptance rule balances; Barker's has the least variance (Bennett 1976).
            chance = 1 / (1 + jnp.exp(jnp.minimum(-notes.log_ratio, 80)))
            chance = jnp.where(notes.offset != 0, chance, 0)
            column = band + jnp.where(jnp.abs(notes.offset) <= band, notes.offset, 0)
            return Sum(counts.high, backend.add_at(counts.low, (notes.origin, column), chance))

        warming = shared.clock.warming
        return weights._replace(
            theta=shared.each(steer, weights.theta, weights.increments, block.regions),
            refusals=backend.when(warming, tally, weights.refusals),
            transitions=backend.when(
                ~warming, lambda old: shared.each(count, old, notes), weights.transitions
            ),
        )

    def revise_all(
        self, weights: AdaptiveWeights, ledger: Counts, shared: Shared
    ) -> AdaptiveWeights:
        clock = shared.clock

        def learn(weights: AdaptiveWeights, ledger: Counts) -> AdaptiveWeights:
            desired, known = weights.desired, weights.known | (ledger.visits.high > 0)
            refusals, drop = warmup.flooding(weights.refusals, weights.theta.low, ledger, clock)
            change = -drop
            if self.desired is None:
                log_masses = weights.theta.value + jnp.log(desired)
                probs = jnp.where(known, jax.nn.softmax(log_masses + change, where=known), 0)
                desired = jnp.where(
                    clock.progress > _BULK_FROM, (1 / known.sum() + probs) / 2, desired
                )
                change += jnp.log(weights.desired / desired)
            return weights._replace(
                theta=weights.theta.plus(change), desired=desired, refusals=refusals
            )

        learning = clock.round <= clock.plan.warmup_rounds
        weights = when(learning, lambda old: shared.each(learn, old, ledger), weights)
        sinking = learning | (clock.round % _ROUNDS_PER_HOLD == 0)
        hold = partial(self._hold_unknown, clock=clock)
        weights = when(sinking, lambda old: shared.each(hold, old, ledger), weights)
        # A large table is carried less often, to spread its cost.
        size = weights.transitions.low[..., 0].size // (4 * clock.round_blocks * clock.block_steps)
        due = clock.round % min(max(4 * size, 1), 32) == 0
        return weights._replace(transitions=when(due, Sum.carried, weights.transitions))

    def _known_and_gain(
        self, weights: AdaptiveWeights, ledger: Counts, clock: Clock
    ) -> tuple[Array, ...]:
        """The regions known, their number, their desired visits, and the gain."""
        known = weights.known | (ledger.visits.high > 0)
        desired = weights.desired / jnp.where(known.any(), jnp.sum(weights.desired, where=known), 1)
        gain = warmup.gain_at(clock, len(known), clock.plan.warm | (self.guess is not None))
        return known, jnp.maximum(jnp.sum(known), 1), desired, gain

    def _hold_unknown(
        self, weights: AdaptiveWeights, ledger: Counts, clock: Clock
    ) -> AdaptiveWeights:
        """Unknown regions sink as the rest rise.

        Hold each close enough to its guess that today's gain can fill the pit, should a chain fall
        into it; unless it is known to need more.
        """
        theta, (known, count, desired, gain) = (
            weights.theta,
            self._known_and_gain(weights, ledger, clock),
        )
        base = (0 if self.guess is None else self.guess) - jnp.log(desired)
        guess = warmup.extrapolated(theta.value - base, known) + base
        depth = jnp.where(ledger.proposed > 0, jnp.inf, 1 + gain * count * clock.warmup_steps / 50)
        held = Sum(jnp.clip(theta.value, guess - depth, guess), jnp.zeros_like(guess))
        return weights._replace(theta=select(~known & known.any(), held, theta))

    def settle(self, weights: AdaptiveWeights, ledger: Counts, clock: Clock) -> AdaptiveWeights:
        theta, (known, count, desired, gain) = (
            weights.theta,
            self._known_and_gain(weights, ledger, clock),
        )
        late = clock.round > clock.plan.warmup_rounds
        settled = theta.shifted(-jnp.max(theta.value)).carried()
        theta = select(late, theta.plus(-jnp.sum(theta.low, where=known) / count), settled)
        return weights._replace(
            theta=theta,
            desired=desired,
            known=known,
            increments=jnp.minimum(gain / desired, KAPPA / clock.block_steps),
            late_total=weights.late_total.plus(jnp.where(late, theta.low, 0)).carried(),
        )

    def log_weights(self, weights: AdaptiveWeights) -> Array:
        return weights.theta.value

    def drift(self, weights: AdaptiveWeights, ledger: Counts, clock: Clock) -> Array:
        return weights.theta.low - weights.late_total.value / clock.late_rounds

    def desired_visits(self, weights: AdaptiveWeights) -> Array:
        return weights.desired

    def log_masses(self, weights: AdaptiveWeights, ledger: Counts, clock: Clock) -> Array:
        visits = ledger.visits.since(ledger.early_visits)
        shift = weights.late_total.value / clock.late_rounds
        by_visits = weights.theta.high + shift + jnp.log(jnp.maximum(visits, 0.5))
        factors = balance(weights.transitions.value, shift, visits > 0)
        sound = jnp.max(jnp.abs(shift), where=visits > 0, initial=0) < _LARGEST_SHIFT
        by_transitions = by_visits + jnp.where(sound, jnp.log(factors), 0)
        by_weights = weights.theta.value + jnp.log(weights.desired)
        return jnp.where(clock.steps > clock.warmup_steps, by_transitions, by_weights)
