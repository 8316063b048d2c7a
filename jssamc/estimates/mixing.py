"""Whether walkers mix within a region, which round trips between the regions cannot show."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jssamc.estimates.draws import Draws
from jssamc.estimates.pooling import region_totals
from jssamc.support import is_key

_MOST_COORDINATES, _MOST_CHAINS = 128, 32
_LEAST_DRAWS = 100  # in a region, over all chains, to judge it by
_TWO_PARTS = 1.6  # kurtosis less squared skewness: 1 for two points, 1.8 if uniform, 3 if normal
_RENEWALS = 50
_OUTER = 1.2  # standard deviations from a region's mean


def coordinates(draws: Draws) -> Array:
    """Some of the position's numbers, and the region, as (chains, draws, columns)."""
    columns = []
    for leaf in jax.tree.leaves((draws.position, draws.region)):
        if not is_key(leaf):
            flat = leaf.reshape(*leaf.shape[:2], -1)
            columns.append(
                flat[..., :: max(flat.shape[-1] // _MOST_COORDINATES, 1)].real.astype(float)
            )
    values = jnp.concatenate(columns, -1)
    return values - values[0, -1]  # against cancellation


class _Paths(NamedTuple):
    """Each row has one walker's draws, in order of time."""

    region: Array
    stored: Array
    regions: int

    def totals(self, values: Array) -> Array:
        kept = jnp.where(self.stored, values, 0).astype(float)
        return region_totals(kept.reshape(1, -1), self.region.reshape(1, -1), self.regions)[0]

    def means(self, values: Array) -> Array:
        return self.totals(values) / jnp.maximum(self.totals(self.stored), 1)

    def standardised(self, values: Array) -> Array:
        """Within each region; 0 in one where they differ only by rounding."""
        centred = values - self.means(values)[self.region]
        spread = jnp.sqrt(self.means(centred**2))[self.region]
        return jnp.where(spread > 1e-4 * jnp.abs(values - centred), centred / spread, 0)


def measure(draws: Draws, walkers: int, round_trips: Array) -> dict[str, Array]:
    """Draws come from the walkers in turn, so a wide chain has no paths to judge."""
    length = draws.region.shape[1] // walkers
    if length < 20:
        return {}

    def by_walker(x: Array) -> Array:
        x = x[:_MOST_CHAINS, -length * walkers :]
        x = x.reshape(len(x), length, walkers, *x.shape[2:])
        return jnp.swapaxes(x, 1, 2).reshape(-1, length, *x.shape[3:])

    paths = _Paths(by_walker(draws.region), by_walker(draws._stored), len(draws._log_probs))
    trips = round_trips.mean() / walkers
    main = _main_direction(by_walker(coordinates(draws))[..., :-1], paths.stored)
    logdensity = by_walker(draws.logdensity)
    return {
        "hidden_barrier": _barrier(paths, paths.standardised(main), trips),
        "neck": _neck(paths, paths.standardised(logdensity - logdensity[0, -1]), trips),
    }


def _main_direction(values: Array, stored: Array) -> Array:
    """The first principal component, along which separate parts of the target lie."""
    centred = jnp.where(stored[..., None], values - values.mean((0, 1), where=stored[..., None]), 0)
    scale = jnp.abs(centred).mean((0, 1))
    rows = jnp.where(scale > 0, centred / scale, 0).reshape(-1, values.shape[-1])
    gram = rows.T @ rows

    def sharpen(_: Array, direction: Array) -> Array:
        direction = gram @ direction
        return direction / (jnp.abs(direction).max() + 1e-30)

    start = jnp.cos(jnp.arange(len(gram), dtype=gram.dtype))
    return (rows @ lax.fori_loop(0, 30, sharpen, start)).reshape(stored.shape)


def _barrier(paths: _Paths, z: Array, trips: Array) -> Array:
    """In a region that has two parts, the correlation of the part from one draw to the next there.

    It counts only if the part is renewed seldom, and more seldom than round trips would explain.
    """
    order = jnp.argsort(paths.region, 1)
    region, stored, z = (jnp.take_along_axis(x, order, 1) for x in (*paths[:2], z))
    grouped = _Paths(region, stored, paths.regions)
    followed = (region[:, 1:] == region[:, :-1]) & stored[:, 1:] & stored[:, :-1]
    pairs = _Paths(region[:, 1:], followed, paths.regions)
    correlation = pairs.means(z[:, 1:] * z[:, :-1])
    counts, shape = pairs.totals(followed), grouped.means(z**4) - grouped.means(z**3) ** 2
    renewals = counts / len(z) * (1 - correlation) / (1 + correlation)
    two_parts = (shape < _TWO_PARTS + 0.1 * grouped.means(z**3) ** 2) & (counts >= _LEAST_DRAWS)
    slow = two_parts & (renewals < jnp.minimum(_RENEWALS, trips / 2))
    return jnp.max(correlation - 2 * lax.rsqrt(counts), where=slow, initial=0)


def _neck(paths: _Paths, z: Array, trips: Array) -> Array:
    """How much likelier than usual a walker is to stay at a region's extreme of the log density.

    Where steps shrink without end, the chains get only so far in, and all stop short alike.
    """
    steps = _Paths(paths.region[:, 1:], paths.stored[:, :-1], paths.regions)
    same = paths.region[:, 1:] == paths.region[:, :-1]
    chances = []
    for outer in (z > _OUTER, z < -_OUTER):
        there, stayed = (
            steps.totals(outer[:, 1:]),
            steps.totals(outer[:, 1:] & outer[:, :-1] & same),
        )
        chance = stayed / there - there / steps.stored.sum()
        chances.append(jnp.where(there >= _LEAST_DRAWS / 4, chance, jnp.nan))
    chance = jnp.concatenate(chances)
    worst, draws_a_trip = jnp.nanmax(chance), paths.stored[0].sum() / trips
    lingers = worst / (1 - worst) > 0.03 * draws_a_trip
    return jnp.where(lingers, worst - 8 * jnp.maximum(jnp.nanmedian(chance), 0), 0)
