"""The paper's weight update, (7)-(10) and (18), and its estimator (11)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jssamc.core.rule import Block, Scheme, Shared, Site, Step
from jssamc.core.state import Clock, Counts
from jssamc.core.sums import Sum
from jssamc.gains import Bandwidth, PaperGain
from jssamc.partitions import Partition, Reordered
from jssamc.smoothers.kernel import KernelSmoother, smoothed_visits
from jssamc.support import PyTree, add_at, look_up, record, when

_MANY_REGIONS = 200  # beyond it, a sum over the visits beats one over each window


class PaperWeights(NamedTuple):
    theta: Sum
    owed: Array  # gains whose -gain * pi term is not yet in theta: a block then costs O(kappa)
    late_total: Sum  # theta, summed over the rounds since the warm-up
    smoothed: Sum


@record
class Smoothing:
    smoother: Any
    bandwidth: Bandwidth
    ranges: Any  # Lambda, for each axis

    def cells(self, width: Array, partition: Partition) -> Array:
        """A bandwidth in the units of lambda, in regions: m h / Lambda, from (7)."""
        return width * jnp.asarray(partition.shape, float) / self.ranges

    def reaches(self, cells: Array) -> Array:
        return jnp.max(cells) * self.smoother.cutoff > 1

    def __call__(
        self, visits: Array, frequencies: Array, cells: Array, partition: Partition
    ) -> Array:
        if isinstance(partition, Reordered):
            visits = look_up(partition.rank, visits)
            frequencies = look_up(frequencies, partition.order)
        few_visits = partition.shape[0] > max(_MANY_REGIONS, 4 * len(visits))
        if few_visits and len(partition.shape) == 1 and type(self.smoother) is KernelSmoother:
            smooth = smoothed_visits(self.smoother.kernel, visits, len(frequencies), cells[0])
        else:
            smooth = self.smoother(frequencies.reshape(partition.shape), cells)
        if jnp.shape(smooth) != partition.shape:
            raise ValueError(
                f"the smoother must return the shape it was given, {partition.shape}, but "
                f"returned {jnp.shape(smooth)}."
            )
        smooth = smooth.ravel()
        return look_up(smooth, partition.rank) if isinstance(partition, Reordered) else smooth


@record
class PaperRule(Scheme):
    gain: Callable[[Any], Array]
    desired: Any  # None if uniform, when -gain * pi moves every weight alike
    smoothing: Smoothing | None
    guess: Any = None  # at the regions' log probabilities

    def start(self, num_regions: int) -> PaperWeights:
        theta = zeros = Sum.zeros(num_regions)
        if self.guess is not None:  # (11), solved for theta
            theta = zeros.shifted(self.guess - jnp.log(1 if self.desired is None else self.desired))
        return PaperWeights(theta, jnp.zeros(()), zeros, Sum.zeros())

    def restart(self, weights: PaperWeights) -> PaperWeights:
        return self.start(len(weights.theta.high))._replace(theta=self._paid(weights))

    def log_weight(self, weights: PaperWeights, site: Site) -> tuple[Array, ...]:
        high, low = (look_up(part, site.region) for part in weights.theta)
        if self.desired is not None:
            low -= weights.owed * look_up(self.desired, site.region)
        return high, low

    def note(self, weights: PaperWeights, step: Step, partition: Partition) -> PyTree:
        if self.smoothing is None:
            return None
        walker = step.walker
        return [
            x.astype(float)
            for x in partition.lambda_coordinates(walker.logdensity, walker.statistic)
        ]

    def update_all(self, weights: PaperWeights, block: Block, shared: Shared) -> PaperWeights:
        if self.smoothing is not None:
            weights = self._smooth(self.smoothing, weights, block, shared)
        return super().update_all(weights, block, shared)

    def _smooth(
        self, smoothing: Smoothing, weights: PaperWeights, block: Block, shared: Shared
    ) -> PaperWeights:
        """(7): adds what smoothing changes in the frequencies. `update` adds the raw ones."""
        clock, partition = shared.clock, shared.partition
        # In iteration t, (9) uses gain t and (10) gain t + 1.
        gain_before, gain = self.gain(clock.blocks), self.gain(clock.blocks + 1)

        def smooth(weights: PaperWeights, block: Block) -> PaperWeights:
            widths = jnp.stack([smoothing.bandwidth(gain_before, x) for x in block.notes])
            cells, zeros = smoothing.cells(widths, partition), jnp.zeros(partition.num_regions)
            frequencies = add_at(zeros, block.regions, 1 / clock.block_steps)
            change = smoothing(block.regions, frequencies, cells, partition) - frequencies
            applies = smoothing.reaches(cells)  # never at h = 0, where (7) is 0 / 0
            theta = weights.theta.plus(jnp.where(applies, gain * change, 0))
            return weights._replace(theta=theta, smoothed=weights.smoothed.plus(applies))

        widest = smoothing.cells(smoothing.bandwidth.ceiling(gain_before), partition)
        return when(smoothing.reaches(widest), lambda old: shared.each(smooth, old, block), weights)

    def update(self, weights: PaperWeights, block: Block, clock: Clock) -> PaperWeights:
        """(10), with the raw frequencies (18)."""
        gain = self.gain(clock.blocks + 1)
        theta = weights.theta.plus_at(block.regions, gain / clock.block_steps)
        return weights._replace(theta=theta, owed=weights.owed + gain)

    def _paid(self, weights: PaperWeights) -> Sum:
        theta = weights.theta
        if self.desired is not None:
            theta = theta.plus(-weights.owed * self.desired)
        return theta.shifted(-jnp.max(theta.value)).carried()  # the paper's recentring by c*

    def settle(self, weights: PaperWeights, ledger: Counts, clock: Clock) -> PaperWeights:
        theta, late = self._paid(weights), clock.round > clock.plan.warmup_rounds
        total = weights.late_total.plus(jnp.where(late, theta.high, 0)).carried()
        return PaperWeights(theta, jnp.zeros(()), total, weights.smoothed.carried())

    def log_weights(self, weights: PaperWeights) -> Array:
        return self._paid(weights).value

    def drift(self, weights: PaperWeights, ledger: Counts, clock: Clock) -> Array:
        return self.log_weights(weights) - weights.late_total.value / clock.late_rounds

    def target_visits(self, weights: PaperWeights, ledger: Counts) -> Array:
        seen = ledger.visits.value > 0
        desired = 1 / len(seen) if self.desired is None else self.desired
        nu = jnp.sum(jnp.where(seen, 0, desired)) / jnp.sum(seen)
        return jnp.where(seen, desired + nu, 0)

    def smoothed_blocks(self, weights: PaperWeights) -> Array:
        return weights.smoothed.value

    def is_valid(self) -> Any:
        return super().is_valid() & (not isinstance(self.gain, PaperGain) or self.gain.t0 >= 1)
