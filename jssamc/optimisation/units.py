"""The unit in which a search measures energy, so that a function need not be scaled."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jssamc.backends.programs import program
from jssamc.core.metropolis import metropolis_step
from jssamc.core.sampler import Sampler
from jssamc.core.target import Target
from jssamc.moves.noise import Span, draw
from jssamc.moves.tuning import first_tuning
from jssamc.rules.adaptive import AdaptiveRule
from jssamc.support import PyTree, record

_PROPOSALS = 512  # over all chains
# A quantile of the changes that the move proposes, and the units in it. Many continuous steps are
# far too short to leave a basin, where even the least of discrete ones may.
_CONTINUOUS, _DISCRETE = (0.4, 1), (0.03, 4)


@record
class InUnits(AdaptiveRule):
    """The rule of `adaptive` at the temperature `unit`: it samples the log density over that."""

    unit: Any = 1.0

    shares_weights = False  # each chain's own weights drive it out of its own traps

    def power(self, weights: PyTree, log_ratio: Array) -> Array:
        return log_ratio / self.unit


@program(one_pass=True)
def typical_change(key: Array, sampler: Sampler, positions: PyTree, params: PyTree) -> Array:
    """The size of a modest change that the move makes to the log density; NaN if it makes none.

    `sampler` is plain Metropolis-Hastings, and `positions` has the chains on its first axis.
    """
    move, example = sampler.move, jax.tree.map(lambda x: x[0], positions)
    target, chains = Target(sampler, params, example), len(jax.tree.leaves(positions)[0])
    tuning = first_tuning(move, example, 1, target.logdensity)
    words, others = jax.random.bits(key, (2,), jnp.uint32), positions if move.sees_others else None
    walkers, _ = jax.vmap(lambda x: target.walker(x, None, tuning))(positions)

    def change(walker: Any, noise: Any) -> Array:
        moved, *_ = metropolis_step(target, None, tuning, others, walker, (), noise, -jnp.inf)  # type: ignore[arg-type]
        return jnp.abs(moved.logdensity - walker.logdensity)

    def from_each(number: Array) -> Array:
        noise, _ = draw(words, move.needs(example), Span(number, 0, 1, chains, 0, chains))
        return jax.vmap(change)(walkers, noise)

    changes = lax.map(from_each, jnp.arange(-(-_PROPOSALS // chains)))
    quantile, units = _CONTINUOUS if move.is_continuous else _DISCRETE
    return (
        jnp.nanquantile(jnp.where(changes > 0, changes, jnp.nan), quantile, method="lower") / units
    )
