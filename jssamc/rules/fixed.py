"""Weights that a plan has set, and that stand still: the multicanonical method (Berg 1992)."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jssamc.core.rule import Site, Unweighted
from jssamc.core.state import Clock, Ledger
from jssamc.support import PyTree, look_up, record, static

_BURN_IN = 0.08


@record
class FixedRule(Unweighted):
    """Each chain is then a Markov chain, free of the bias that moving weights give all alike."""

    theta: Array
    round_steps: int = static()

    _flattens: ClassVar[bool] = True
    _exact_when_uneven: ClassVar[bool] = True
    _may_start_over: ClassVar[bool] = False

    def warmup_steps(self, num_steps: int) -> float:
        return _BURN_IN * num_steps

    def _round_steps(self, usual: int) -> int:
        return self.round_steps

    def _log_weight(self, weights: PyTree, site: Site) -> tuple[Array, ...]:
        return (look_up(self.theta, site.region),)

    def _theta(self, weights: PyTree, ledger: Ledger) -> Array:
        return jnp.asarray(self.theta)

    def _log_masses(self, weights: PyTree, ledger: Ledger, clock: Clock) -> Array:
        return self.theta + jnp.log(jnp.maximum(ledger.visits.since(ledger.early_visits), 0.5))
