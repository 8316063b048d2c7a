"""The appendix's general algorithm (21), for a user's own update function and optimiser."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp

from jssamc.core.rule import Block, Scene, Step, Unweighted
from jssamc.core.state import Clock, Ledger
from jssamc.core.sums import Sum
from jssamc.partitions import Partition
from jssamc.positions import describe
from jssamc.support import PyTree, record, static

if TYPE_CHECKING:  # optax is slow to import, and whoever has an optimiser has paid for it
    import optax


class FieldWeights(NamedTuple):
    theta: PyTree
    optimizer: "optax.OptState"
    late_totals: list[Sum]  # each leaf of theta, summed over the blocks since the warm-up
    field_totals: list[Sum]  # and of the update function


@record
class FieldRule(Unweighted):
    theta: PyTree  # where it starts
    update_fn: Callable[..., PyTree] = static()
    optimizer: "optax.GradientTransformation" = static()

    def warmup_steps(self, num_steps: int) -> float:
        return num_steps / 2

    def start(self, num_regions: int) -> FieldWeights:
        totals = [Sum.zeros(*leaf.shape) for leaf in jax.tree.leaves(self.theta)]
        return FieldWeights(self.theta, self.optimizer.init(self.theta), totals, totals)

    def _arguments(self, weights: FieldWeights) -> tuple[Any, ...]:
        return (weights.theta,)

    def _note(self, weights: FieldWeights, step: Step, partition: Partition) -> PyTree:
        return step.walker.position

    def _update_all(self, weights: FieldWeights, block: Block, scene: Scene) -> FieldWeights:
        clock = scene.clock

        def totalled(totals: list[Sum], tree: PyTree) -> list[Sum]:
            pairs = zip(totals, jax.tree.leaves(tree), strict=True)
            return [total.plus(jnp.where(clock.warming, 0, leaf)) for total, leaf in pairs]

        def one_chain(weights: FieldWeights, samples: PyTree) -> FieldWeights:
            field = self.update_fn(samples, weights.theta, *scene.args)
            if jax.tree.map(jnp.shape, field) != jax.tree.map(jnp.shape, weights.theta):
                raise ValueError(
                    f"update_fn must return the shape of theta, {describe(weights.theta)}, but "
                    f"returned {describe(field)}. Average it over the samples."
                )
            descent = jax.tree.map(lambda h, x: -jnp.asarray(h, x.dtype), field, weights.theta)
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
            late = totalled(weights.late_totals, theta), totalled(weights.field_totals, field)
            return FieldWeights(theta, optimizer, *late)

        return scene.each(one_chain, weights, block.notes)

    def _settle(self, weights: FieldWeights, ledger: Ledger, clock: Clock) -> FieldWeights:
        return weights._replace(
            late_totals=[total.carried() for total in weights.late_totals],
            field_totals=[total.carried() for total in weights.field_totals],
        )
