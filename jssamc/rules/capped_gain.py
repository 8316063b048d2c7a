"""`adaptive`'s rule with a small gain, for weights that a plan has nearly right."""

import jax.numpy as jnp

from jssamc.core.state import Clock, Ledger
from jssamc.rules.adaptive import AdaptiveRule, AdaptiveWeights
from jssamc.support import record

_LARGEST_INCREMENT, _WARMUP_SHARE = 0.03, 0.1


@record
class GentleRule(AdaptiveRule):
    """At the usual gain, one long stay in a rare region builds a wall that a short run keeps."""

    def warmup_steps(self, num_steps: int) -> float:
        return _WARMUP_SHARE * num_steps

    def _round_steps(self, usual: int) -> int:
        return min(usual, 200)

    def _settle(self, weights: AdaptiveWeights, ledger: Ledger, clock: Clock) -> AdaptiveWeights:
        weights = super()._settle(weights, ledger, clock)
        factor = jnp.minimum(_LARGEST_INCREMENT / jnp.max(weights.increments), 1)
        return weights._replace(increments=factor * weights.increments)
