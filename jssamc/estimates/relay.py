"""The verdict on chains that cover the range together, though few of them cross it alone.

Their pooled transition counts hold if every stretch of the range is crossed both ways, by chains
enough to disagree; and if those that meet in a region look alike there.
"""

import jax.numpy as jnp
from jax import Array, lax

from jssamc.estimates import mixing
from jssamc.estimates.draws import Draws
from jssamc.estimates.pooling import region_totals

QUORUM = 4  # chains, in every region and across every stretch
FEW_TRIPS = 10  # of a chain, on average. With more, one that misses a region is not just unlucky.
LEAST_WARMUP = 8  # rounds, in which they can have spread out
_MARKS = 16  # along each axis; a stretch runs from one to the next but one
_CHANCE = 10.0  # which puts the F ratio of like groups beyond its tail of 1e-5
_LOCAL_SLACK = 2.0  # on the limit: like particles take long to swap places, which changes nothing
_LEAST_REPEATS = 40  # draws beyond each group's first, to tell the variance within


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

    A local move may leave unused parts of a position as they were. There, a number counts only in
    the draws where it has changed, or if it never does.
    """
    paths, values = mixing.Paths.of(draws, walkers), mixing.coordinates(draws)[..., :-1]
    is_frozen = jnp.all(values == values[:, -1:], (0, 1)) & (values[:, -1] != values[0, -1])
    values = jnp.concatenate([values, (draws.logdensity - draws.logdensity[0, -1])[..., None]], -1)
    values, chains = mixing.by_walker(values, walkers), len(paths.region) // walkers
    counted = jnp.broadcast_to(paths.stored[..., None], values.shape)
    if is_local:
        counted &= (values != jnp.roll(values, 1, 1)).at[..., -1].set(True)

    def of_column(column: tuple[Array, Array]) -> Array:
        within = paths._replace(stored=column[1]).standardised(column[0][..., None])
        return _between_chains(within.reshape(chains, -1), column[1].reshape(chains, -1))

    ratios = lax.map(of_column, (jnp.moveaxis(values, -1, 0), jnp.moveaxis(counted, -1, 0)))
    return jnp.where(
        is_local & is_frozen.any(), jnp.inf, ratios.max() / (_LOCAL_SLACK if is_local else 1)
    )


def camps(draws: Draws, walkers: int, shape: tuple[int, ...]) -> Array:
    """How much it depends on the chain, in the worst region, where a walker is at its next draw.

    Chains on the two branches of a hysteresis loop share some regions, but leave them by their
    own sides. Their counts would join the branches at a ratio that is only that of the chains.
    """
    paths, worst = mixing.Paths.of(draws, walkers), []
    chains = len(paths.region) // walkers
    origins, stored = (x[:, :-1].reshape(chains, -1) for x in (paths.region, paths.stored))
    for places in jnp.unravel_index(paths.region, shape):
        steps = jnp.diff(places.astype(float)).reshape(chains, -1)
        powers = jnp.stack([stored * steps**power for power in range(3)], -1)
        worst.append(_variance_ratio(*region_totals(powers, origins, paths.regions).T).max())
    return jnp.stack(worst).max()


def _between_chains(values: Array, counted: Array) -> Array:
    return _variance_ratio(*(jnp.sum(counted * values**power, -1) for power in range(3)))


def _variance_ratio(counts: Array, sums: Array, squares: Array) -> Array:
    """The variance between the groups on the last axis, beyond chance, over that within them."""
    total, groups = counts.sum(-1), jnp.sum(counts > 0, -1)
    explained = jnp.sum(sums**2 / jnp.maximum(counts, 1), -1)
    between = (explained - sums.sum(-1) ** 2 / total) / (groups - 1)
    within = (squares.sum(-1) - explained) / (total - groups)
    chance = 1 + _CHANCE * (lax.rsqrt(groups - 1.0) + 1 / (groups - 1.0))
    ratio = (between / within - chance) * groups / total
    return jnp.where((groups > 1) & (total - groups >= _LEAST_REPEATS) & (between > 0), ratio, 0)
