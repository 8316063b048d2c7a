"""Rules for weights that a plan has nearly right: they stand still, or move by small steps."""

import jax.numpy as jnp
from jax import Array

from jssamc.backends.programs import program
from jssamc.core.rule import Block, Shared, Site, Unweighted
from jssamc.core.state import Chains, Clock, Counts
from jssamc.rules.adaptive import AdaptiveRule, AdaptiveWeights
from jssamc.rules.transitions import balance
from jssamc.support import PyTree, look_up, nearest, record, static

# The share of a run that is warm-up, which is short since the chains start in equilibrium.
_FIXED_WARMUP, _PLANNED_WARMUP, _CAPPED_WARMUP = 0.08, 0.05, 0.1
_LARGEST_INCREMENT = 0.03  # what a visit adds to its log weight


@record
class FixedRule(Unweighted):
    """The multicanonical method (Berg and Neuhaus 1992): the estimate is from the visit counts.

    Each chain is a Markov chain, free of the bias that moving weights give all chains alike.
    """

    fixed: Array  # the log weights
    round_steps: int = static()

    flattens, exact_when_uneven, may_start_over = True, True, False

    def warmup_steps(self, num_steps: int) -> float:
        return _FIXED_WARMUP * num_steps

    def steps_per_round(self, usual: int) -> int:
        return self.round_steps

    def log_weights(self, weights: PyTree) -> Array:
        return self.fixed

    def log_weight(self, weights: PyTree, site: Site) -> tuple[Array, ...]:
        return (look_up(self.fixed, site.region),)

    def log_masses(self, weights: PyTree, ledger: Counts, clock: Clock) -> Array:
        return self.fixed + jnp.log(jnp.maximum(ledger.visits.since(ledger.early_visits), 0.5))


@record
class CappedGainRule(AdaptiveRule):
    """At the usual gain, one long stay in a rare region builds a wall that a short run keeps."""

    shares_weights = False

    def warmup_steps(self, num_steps: int) -> float:
        return _CAPPED_WARMUP * num_steps

    def steps_per_round(self, usual: int) -> int:
        return min(usual, 200)

    def settle(self, weights: AdaptiveWeights, ledger: Counts, clock: Clock) -> AdaptiveWeights:
        weights = super().settle(weights, ledger, clock)
        factor = jnp.minimum(_LARGEST_INCREMENT / jnp.max(weights.increments), 1)
        return weights._replace(increments=factor * weights.increments)


@record
class PlannedRule(AdaptiveRule):
    """Fixed weights with the transition-count estimate, for chains too short to learn their own."""

    explores, may_start_over, shares_weights = False, False, False

    def warmup_steps(self, num_steps: int) -> float:
        return _PLANNED_WARMUP * num_steps

    def steps_per_round(self, usual: int) -> int:
        return 20

    def update(self, weights: AdaptiveWeights, block: Block, clock: Clock) -> AdaptiveWeights:
        return weights

    def revise_all(
        self, weights: AdaptiveWeights, ledger: Counts, shared: Shared
    ) -> AdaptiveWeights:
        return weights._replace(transitions=weights.transitions.carried())

    def settle(self, weights: AdaptiveWeights, ledger: Counts, clock: Clock) -> AdaptiveWeights:
        return weights

    def target_visits(self, weights: AdaptiveWeights, ledger: Counts) -> Array:
        """Nothing steers the visits, and uneven ones bias nothing. Round trips must tell."""
        visits = ledger.visits.since(ledger.early_visits)
        return visits / visits.sum()


@program(one_pass=True)
def pooled_log_masses(chains: Chains) -> Array:
    """From all chains' transitions together, which holds even if each has seen only a few regions.

    A region that none has seen keeps its place beside the nearest that one has.
    """
    weights, visits = chains.weights, chains.ledger.visits.since(chains.ledger.early_visits).sum(-1)
    desired, seen = weights.desired[:, 0], visits > 0
    factors = balance(weights.transitions.value.sum(-1), jnp.zeros_like(visits), seen)
    excess = look_up(jnp.log(factors * visits / desired), nearest(seen))
    return weights.theta.value[:, 0] + jnp.log(desired) + excess
