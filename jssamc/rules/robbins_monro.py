"""Root finding by Robbins and Monro (1951), the paper's (21), with any update and optimiser."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp

from jssamc.core.rule import Block, Shared, Step, Unweighted
from jssamc.core.state import Clock, Counts
from jssamc.core.sums import Sum
from jssamc.partitions import Partition
from jssamc.positions import describe
from jssamc.support import PyTree, record, static

if TYPE_CHECKING:  # optax is slow to import, and whoever has an optimiser has paid for it
    import optax


class RootState(NamedTuple):
    theta: PyTree
    optimizer: "optax.OptState"
    late_totals: list[Sum]  # each leaf of theta, summed over the blocks since the warm-up
    update_totals: list[Sum]  # and of the update function


@record
class RobbinsMonro(Unweighted):
    """It weights no region. Its theta is an argument of the target, and is averaged over time."""

    first: PyTree  # theta at the start
    update_fn: Callable[..., PyTree] = static()
    optimizer: "optax.GradientTransformation" = static()

    def warmup_steps(self, num_steps: int) -> float:
        return num_steps / 2

    def start(self, num_regions: int) -> RootState:
        totals = [Sum.zeros(*leaf.shape) for leaf in jax.tree.leaves(self.first)]
        return RootState(self.first, self.optimizer.init(self.first), totals, totals)

    def arguments(self, weights: RootState) -> tuple[Any, ...]:
        return (weights.theta,)

    def note(self, weights: RootState, step: Step, partition: Partition) -> PyTree:
        return step.walker.position

    def update_all(self, weights: RootState, block: Block, shared: Shared) -> RootState:
        clock = shared.clock

        def totalled(totals: list[Sum], tree: PyTree) -> list[Sum]:
            pairs = zip(totals, jax.tree.leaves(tree), strict=True)
            return [total.plus(jnp.where(clock.warming, 0, leaf)) for total, leaf in pairs]

        def one_chain(weights: RootState, samples: PyTree) -> RootState:
            update = self.update_fn(samples, weights.theta, *shared.args)
            if jax.tree.map(jnp.shape, update) != jax.tree.map(jnp.shape, weights.theta):
                raise ValueError(
                    f"update_fn must return the shape of theta, {describe(weights.theta)}, but "
                    f"returned {describe(update)}. Average it over the samples."
                )
            descent = jax.tree.map(lambda h, x: -jnp.asarray(h, x.dtype), update, weights.theta)
            try:
                updates, optimizer = self.optimizer.update(
                    descent, weights.optimizer, weights.theta
                )
            except TypeError as error:
                raise TypeError(
                    "the optimizer must work from noisy gradients alone, as optax.sgd and adam do. "
                    f"A line search, as in optax.lbfgs, has no objective here. It said: {error}"
                ) from error
            theta = jax.tree.map(lambda x, u: (x + u).astype(x.dtype), weights.theta, updates)
            late = totalled(weights.late_totals, theta), totalled(weights.update_totals, update)
            return RootState(theta, optimizer, *late)

        return shared.each(one_chain, weights, block.notes)

    def settle(self, weights: RootState, ledger: Counts, clock: Clock) -> RootState:
        return weights._replace(
            late_totals=[total.carried() for total in weights.late_totals],
            update_totals=[total.carried() for total in weights.update_totals],
        )
