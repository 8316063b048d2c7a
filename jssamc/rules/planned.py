"""`adaptive`'s flow counts under a plan's weights, for chains too short to learn their own."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jssamc.backends.programs import program
from jssamc.core.rule import Block, Scene
from jssamc.core.state import Chains, Clock, Ledger
from jssamc.rules.adaptive import AdaptiveRule, AdaptiveWeights
from jssamc.rules.transitions import balance
from jssamc.support import look_up, nearest, record

_BURN_IN, _ROUND_STEPS = 0.05, 20


@record
class PlannedRule(AdaptiveRule):
    """The weights stand still. Moving ones would bias all short chains alike."""

    _explores: ClassVar[bool] = False
    _may_start_over: ClassVar[bool] = False

    def warmup_steps(self, num_steps: int) -> float:
        return _BURN_IN * num_steps

    def _round_steps(self, usual: int) -> int:
        return _ROUND_STEPS

    def update(self, weights: AdaptiveWeights, block: Block, clock: Clock) -> AdaptiveWeights:
        return weights

    def _revise_all(
        self, weights: AdaptiveWeights, ledger: Ledger, scene: Scene
    ) -> AdaptiveWeights:
        return weights._replace(flows=weights.flows.carried())

    def _settle(self, weights: AdaptiveWeights, ledger: Ledger, clock: Clock) -> AdaptiveWeights:
        return weights

    def _desired(self, weights: AdaptiveWeights, ledger: Ledger) -> Array:
        """Nothing steers the visits, and uneven ones bias nothing. Round trips must tell."""
        visits = ledger.visits.since(ledger.early_visits)
        return visits / visits.sum()


@program(one_pass=True)
def pooled_log_masses(chains: Chains) -> Array:
    """From all chains' flows together, which holds even if each has seen only a few regions.

    A region that none has seen keeps its place beside the nearest that one has.
    """
    weights, visits = chains.weights, chains.ledger.visits.since(chains.ledger.early_visits).sum(-1)
    desired, seen = weights.desired[:, 0], visits > 0
    factors = balance(weights.flows.value.sum(-1), jnp.zeros_like(visits), seen)
    excess = look_up(jnp.log(factors * visits / desired), nearest(seen))
    return weights.theta.value[:, 0] + jnp.log(desired) + excess
