"""What the kernel asks of a weight update."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jssamc.backends.reference import Backend
from jssamc.core.state import Clock, Ledger, Walker
from jssamc.partitions import Partition
from jssamc.support import PyTree, look_up


class Site(NamedTuple):
    """What a weight may depend on."""

    logdensity: Array
    statistic: PyTree
    region: Array


class Step(NamedTuple):
    """One Metropolis-Hastings step, as a rule sees it."""

    origin: Array  # the regions that the proposal was from and to
    goal: Array
    log_ratio: Array  # without the weights; -inf for an invalid proposal
    gaps: list[Array]  # theta[origin] - theta[goal], part by part
    walker: Walker  # afterwards


class Block(NamedTuple):
    """The steps of all a chain's walkers since the last update, on the first axis."""

    regions: Array
    notes: PyTree  # from `Rule._note`


class Scene(NamedTuple):
    """What is the same for all chains."""

    clock: Clock
    partition: Partition
    args: tuple[Any, ...]
    backend: Backend

    def each(self, fn: Callable[..., Any], *args: Any) -> Any:
        """`fn` of one chain, for all of them."""
        return self.backend.across_chains(fn)(*args)


class Rule:
    """The stochastic approximation (21): what steers a chain, and how each block updates it.

    Subclass it, define `start`, `log_weights` and `update`, and give it to `jssamc.custom`. The
    chain targets the density over exp(log_weights[region]). See docs/extending.md.

    Example:
        >>> class Harmonic(jssamc.Rule):
        ...     def start(self, num_regions):
        ...         return jnp.zeros(num_regions)
        ...
        ...     def log_weights(self, weights):
        ...         return weights
        ...
        ...     def update(self, weights, block, clock):
        ...         return weights.at[block.regions].add(10 / (clock.steps + 100))
        >>> own = jssamc.custom(logdensity_fn, partition, walk, Harmonic())
    """

    _flattens: ClassVar[bool] = True  # whether visits should follow a desired distribution
    _exact_when_uneven: ClassVar[bool] = False  # whether the estimate holds if they do not
    _explores: ClassVar[bool] = True  # whether it must find out which regions are not empty
    _may_start_over: ClassVar[bool] = True  # whether a longer warm-up could mend a run that fails

    def start(self, num_regions: int) -> PyTree:
        """One chain's `weights`: any pytree of arrays, whose shapes and types then stay."""
        raise TypeError(f"{type(self).__name__} must define start(num_regions).")

    def log_weights(self, weights: PyTree) -> Array:
        """The paper's theta, with an entry for each region."""
        raise TypeError(f"{type(self).__name__} must define log_weights(weights).")

    def update(self, weights: PyTree, block: Block, clock: Clock) -> PyTree:
        """The weights after a block, which visited `block.regions`; `clock.steps` came before."""
        raise TypeError(f"{type(self).__name__} must define update(weights, block, clock).")

    def desired_visits(self, weights: PyTree) -> Any:
        """The frequencies that `update` steers to, up to a constant; by default equal ones."""
        return 1.0

    def warmup_steps(self, num_steps: int) -> float:
        """The steps in which moves are tuned, and that draws and checks leave out."""
        return num_steps / 2

    # The rest is for the engine's own rules. The methods that take a `Scene` get all chains at
    # once, on the last axis, so that they can branch on the shared clock.

    def _update_all(self, weights: PyTree, block: Block, scene: Scene) -> PyTree:
        return scene.each(partial(self.update, clock=scene.clock), weights, block)

    def _revise_all(self, weights: PyTree, ledger: Ledger, scene: Scene) -> PyTree:
        """Work before `_settle` that only some rounds need."""
        return weights

    def _settle(self, weights: PyTree, ledger: Ledger, clock: Clock) -> PyTree:
        """The update's O(regions) part: at the start, and after each round."""
        return weights

    def _restart(self, weights: PyTree) -> PyTree:
        """What a run on a nearby target keeps."""
        return weights

    def _arguments(self, weights: PyTree) -> tuple[Any, ...]:
        """Arguments that the user's functions take before `params`."""
        return ()

    def _log_weight(self, weights: PyTree, site: Site) -> tuple[Array, ...]:
        """theta[region], as parts that are differenced before they are summed, for precision."""
        return (look_up(self.log_weights(weights), site.region),)

    def _power(self, weights: PyTree, log_ratio: Array) -> Array:
        """A ratio of densities, at the power that the chain samples them at."""
        return log_ratio

    def _round_steps(self, usual: int) -> int:
        """The steps of a chain between calls of `_settle`, and between tunings of the move."""
        return usual

    def _note(self, weights: PyTree, step: Step, partition: Partition) -> PyTree:
        return None

    def _theta(self, weights: PyTree, ledger: Ledger) -> Array:
        return self.log_weights(weights)

    def _drift(self, weights: PyTree, ledger: Ledger, clock: Clock) -> Array:
        """The log weights, less their average since the warm-up."""
        return jnp.zeros_like(ledger.visits.high)

    def _desired(self, weights: PyTree, ledger: Ledger) -> Array:
        """The frequencies that visits should settle to, among the regions visited."""
        desired = jnp.where(ledger.visits.value > 0, self.desired_visits(weights), 0)
        return desired / desired.sum()

    def _log_masses(self, weights: PyTree, ledger: Ledger, clock: Clock) -> Array:
        """The estimate (11), up to a constant, for the regions visited."""
        return self._theta(weights, ledger) + jnp.log(self._desired(weights, ledger))

    def _smoothed_blocks(self, weights: PyTree) -> Array:
        return jnp.zeros(())

    def _is_valid(self) -> Any:
        """The factories' checks again, for values that were traced then."""
        return True


class Unweighted(Rule):
    """It steers nothing, which is plain Metropolis-Hastings. The estimate is the visit counts."""

    _flattens: ClassVar[bool] = False

    def start(self, num_regions: int) -> PyTree:
        return None

    def update(self, weights: PyTree, block: Block, clock: Clock) -> PyTree:
        return weights

    def warmup_steps(self, num_steps: int) -> float:
        return num_steps / 10

    def _log_weight(self, weights: PyTree, site: Site) -> tuple[Array, ...]:
        return ()

    def _theta(self, weights: PyTree, ledger: Ledger) -> Array:
        return jnp.zeros_like(ledger.visits.high)

    def _desired(self, weights: PyTree, ledger: Ledger) -> Array:
        return ledger.visits.value / ledger.visits.value.sum()


def site_of(walker: Walker) -> Site:
    return Site(walker.logdensity, walker.statistic, walker.region)
