"""The weight update: `Rule`, which a user writes, and `Scheme`, which the kernel runs."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jssamc.backends.reference import Backend
from jssamc.core.state import Clock, Counts, Walker
from jssamc.partitions import Partition
from jssamc.support import PyTree, look_up, record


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
    notes: PyTree  # from `Scheme.note`


class Pooled(NamedTuple):
    """Log masses, up to a constant, from the counts of all chains together."""

    log_masses: Array
    left_out: Array  # the same without each chain in turn
    is_stuck: Array  # marks the chains that none of them rests on


class Shared(NamedTuple):
    """What is the same for all chains."""

    clock: Clock
    partition: Partition
    args: tuple[Any, ...]
    backend: Backend
    # Arrays of this device's chains, as those of all the run's. It is given only between rounds.
    of_all_chains: Any = None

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


class Scheme(Rule):
    """A `Rule` as the kernel and the estimates see it. The package's own rules subclass it.

    Methods that take `shared` get all chains at once, on the last axis, so that they can branch on
    the clock. The others get one chain. `log_weights` may be one number for all regions.
    """

    flattens: ClassVar[bool] = True  # whether visits should follow a desired distribution
    exact_when_uneven: ClassVar[bool] = False  # whether the estimate holds if they do not
    explores: ClassVar[bool] = True  # whether it must find out which regions are not empty
    may_start_over: ClassVar[bool] = True  # whether a longer warm-up could mend a run that fails
    shares_weights: ClassVar[bool] = False  # whether its chains learn together, and are pooled so

    # What a step asks.

    def log_weight(self, weights: PyTree, site: Site) -> tuple[Array, ...]:
        """theta[region], as parts that are differenced before they are summed, for precision."""
        return (look_up(self.log_weights(weights), site.region),)

    def power(self, weights: PyTree, log_ratio: Array) -> Array:
        """A ratio of densities, at the power that the chain samples them at."""
        return log_ratio

    def arguments(self, weights: PyTree) -> tuple[Any, ...]:
        """Arguments that the user's functions take before `params`."""
        return ()

    def note(self, weights: PyTree, step: Step, partition: Partition) -> PyTree:
        """What the update needs of each step besides its region, as `block.notes`."""
        return None

    # What follows a block, and a round of them.

    def update_all(self, weights: PyTree, block: Block, shared: Shared) -> PyTree:
        return shared.each(partial(self.update, clock=shared.clock), weights, block)

    def steps_per_round(self, usual: int) -> int:
        """The steps of a chain between calls of `settle`, and between tunings of the move."""
        return usual

    def revise_all(self, weights: PyTree, ledger: Counts, shared: Shared) -> PyTree:
        """Work before `settle` that only some rounds need."""
        return weights

    def settle(self, weights: PyTree, ledger: Counts, clock: Clock) -> PyTree:
        """The update's O(regions) part: at the start, and after each round."""
        return weights

    def restart(self, weights: PyTree) -> PyTree:
        """What a run on a nearby target keeps."""
        return weights

    # What the estimates and their checks ask.

    def theta(self, weights: PyTree, ledger: Counts) -> Array:
        return self.log_weights(weights) + jnp.zeros_like(ledger.visits.high)

    def target_visits(self, weights: PyTree, ledger: Counts) -> Array:
        """The frequencies that visits should settle to, among the regions visited."""
        desired = jnp.where(ledger.visits.value > 0, self.desired_visits(weights), 0)
        return desired / desired.sum()

    def log_masses(self, weights: PyTree, ledger: Counts, clock: Clock) -> Array:
        """The estimate (11), up to a constant, for the regions visited."""
        return self.log_weights(weights) + jnp.log(self.target_visits(weights, ledger))

    def pooled(self, weights: PyTree, ledger: Counts, clock: Clock) -> Pooled | None:
        """Of all chains at once. With None, their own estimates are averaged."""
        return None

    def drift(self, weights: PyTree, ledger: Counts, clock: Clock) -> Array:
        """The log weights, less their average since the warm-up."""
        return jnp.zeros_like(ledger.visits.high)

    def smoothed_blocks(self, weights: PyTree) -> Array:
        return jnp.zeros(())

    def is_valid(self) -> Any:
        """The checks of its settings again, for values that were traced when it was made."""
        desired, guess = (getattr(self, name, None) for name in ("desired", "guess"))
        valid = guess is None or jnp.all(jnp.isfinite(guess))
        return valid & (desired is None or jnp.all(desired > 0))


@record
class UserRule(Scheme):
    """A user's `Rule`, with the defaults of a `Scheme` for all else."""

    rule: Rule

    def start(self, num_regions: int) -> PyTree:
        return self.rule.start(num_regions)

    def log_weights(self, weights: PyTree) -> Array:
        return self.rule.log_weights(weights)

    def update(self, weights: PyTree, block: Block, clock: Clock) -> PyTree:
        return self.rule.update(weights, block, clock)

    def desired_visits(self, weights: PyTree) -> Any:
        return self.rule.desired_visits(weights)

    def warmup_steps(self, num_steps: int) -> float:
        return self.rule.warmup_steps(num_steps)


@record
class Unweighted(Scheme):
    """It steers nothing, which is plain Metropolis-Hastings. The estimate is the visit counts."""

    flattens = False

    def start(self, num_regions: int) -> PyTree:
        return None

    def log_weights(self, weights: PyTree) -> Array:
        return jnp.zeros(())

    def update(self, weights: PyTree, block: Block, clock: Clock) -> PyTree:
        return weights

    def warmup_steps(self, num_steps: int) -> float:
        return num_steps / 10

    def log_weight(self, weights: PyTree, site: Site) -> tuple[Array, ...]:
        return ()

    def target_visits(self, weights: PyTree, ledger: Counts) -> Array:
        return ledger.visits.value / ledger.visits.value.sum()


def site_of(walker: Walker) -> Site:
    return Site(walker.logdensity, walker.statistic, walker.region)
