"""The verdict on chains that cover the range together, though few of them cross it alone.

Their pooled transition counts hold if every stretch of the range is crossed both ways, by chains
enough to disagree; and if those that meet in a region look alike there.
"""

import jax.numpy as jnp
from jax import Array, lax

from jssamc.estimates import mixing
from jssamc.estimates.draws import Draws

QUORUM = 4  # chains, in every region and across every stretch
FEW_TRIPS = 10  # of a chain, on average. With more, one that misses a region is not just unlucky.
LEAST_WARMUP = 8  # rounds, in which they can have spread out
_MARKS = 16  # along each axis; a stretch runs from one to the next but one


def missing_crossings(draws: Draws, walkers: int, shape: tuple[int, ...]) -> Array:
    """How far short of the quorum the chains fall, on the stretch that fewest crossed both ways."""
    paths, fewest = mixing.Paths.of(draws, walkers), []
    seen = jnp.isfinite(draws._log_probs)
    for places, along in zip(
        *(jnp.unravel_index(x, shape) for x in (paths.region, jnp.arange(len(seen)))), strict=True
    ):
        low, high = jnp.min(along, where=seen, initial=len(seen)), jnp.max(along * seen)
        marks = low + (high - low) * (jnp.arange(_MARKS) + 0.5) / _MARKS
        below = paths.stored & (places <= jnp.floor(marks[:-2, None, None]))
        above = paths.stored & (places >= jnp.ceil(marks[2:, None, None]))
        both_ways = _follows(below, above) & _follows(above, below) | (high == low)
        fewest.append(both_ways.reshape(len(both_ways), -1, walkers).any(2).sum(1).min())
    return min(QUORUM, len(draws.region)) - jnp.stack(fewest).min()


def _follows(first: Array, then: Array) -> Array:
    return jnp.any((lax.cummax(first.astype(jnp.int32), 2) > 0) & then, 2)


def separation(draws: Draws, walkers: int, is_local: bool) -> Array:
    """`mixing.separation` within regions, of the log density and of the position.

    A local move renews a large position bit by bit, and may leave unused parts of it as they were.
    There, only a number that never changes counts.
    """
    paths, values = mixing.Paths.of(draws, walkers), mixing.coordinates(draws)[..., :-1]
    apart = jnp.zeros(())
    if is_local:
        is_frozen = jnp.all(values == values[:, -1:], (0, 1))
        apart = jnp.where(jnp.any(is_frozen & (values[:, -1] != values[0, -1])), jnp.inf, 0)
        values = values[..., :0]
    values = jnp.concatenate([values, (draws.logdensity - draws.logdensity[0, -1])[..., None]], -1)
    within = paths.standardised(mixing.by_walker(values, walkers))
    chains = len(within) // walkers
    by_chain = within.reshape(chains, -1, within.shape[-1]), paths.stored.reshape(chains, -1)
    return jnp.maximum(apart, mixing.separation(*by_chain))
