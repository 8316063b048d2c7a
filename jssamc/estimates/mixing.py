"""Whether walkers mix within a region, which round trips between the regions cannot show."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jssamc.core.layout import LEAST_PATH
from jssamc.estimates.draws import Draws
from jssamc.estimates.pooling import region_totals
from jssamc.support import is_key, look_up

_MOST_COORDINATES, _MOST_CHAINS = 128, 32
_LEAST_DRAWS = 100  # in a region, over all chains, to judge it by
_TWO_PARTS = 1.6  # kurtosis less squared skewness: 1 for two points, 1.8 if uniform, 3 if normal
_RENEWALS = 50
# A stay is set against a round trip. But any is long beside a trip of one leap, and none beside a
# trip that takes most of the run. So the run counts as so many trips; or as so many at least.
_LEAPING_TRIPS, _LEAST_TRIPS = 20, 40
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


def separation(values: Array, stored: Array) -> Array:
    """The largest ratio of the variance between chains to that within them: R-hat^2 - 1."""
    within = jnp.var(values, 1, where=stored[..., None]).mean(0)
    between = jnp.var(jnp.mean(values, 1, where=stored[..., None]), 0, ddof=1)
    ratios = jnp.where(between > 0, between / within, 0)
    return jnp.where(stored[0].sum() >= LEAST_PATH, ratios.max(), 0)


def has_paths(draws: Draws, walkers: int) -> bool:
    return draws.region.shape[1] // walkers >= LEAST_PATH


def by_walker(x: Array, walkers: int) -> Array:
    """From (chains, draws, ...) to a row for each walker, in order of time."""
    length = x.shape[1] // walkers
    x = x[:_MOST_CHAINS, -length * walkers :]
    x = x.reshape(len(x), length, walkers, *x.shape[2:])
    return jnp.swapaxes(x, 1, 2).reshape(len(x) * walkers, length, *x.shape[3:])


class Paths(NamedTuple):
    """Each row has one walker's draws, in order of time."""

    region: Array
    stored: Array
    regions: int

    @classmethod
    def of(cls, draws: Draws, walkers: int) -> "Paths":
        region, stored = (by_walker(x, walkers) for x in (draws.region, draws._stored))
        return cls(region, stored, len(draws._log_probs))

    def means(self, *values: Array) -> list[Array]:
        """The number of draws in each region, and then the mean of each of `values` there."""
        counts, means = self._counts_and_means(jnp.stack(values, -1))
        return [counts, *means.T]

    def standardised(self, values: Array) -> Array:
        """Each column, within each region; 0 in one where it differs only by rounding."""
        centres = look_up(self._counts_and_means(values)[1], self.region)
        centred = values - centres
        spread = jnp.sqrt(look_up(self._counts_and_means(centred**2)[1], self.region))
        return jnp.where(spread > 1e-4 * jnp.abs(centres), centred / spread, 0)

    def _counts_and_means(self, values: Array) -> tuple[Array, Array]:
        table = jnp.concatenate([self.stored[..., None], values], -1).astype(float)
        table = jnp.where(self.stored[..., None], table, 0).reshape(1, self.region.size, -1)
        totals = region_totals(table, self.region.reshape(1, -1), self.regions)[0]
        return totals[:, 0], totals[:, 1:] / jnp.maximum(totals[:, :1], 1)


def measure(draws: Draws, walkers: int, trips: Array, leaps: bool = False) -> dict[str, Array]:
    """The draws are from so many `walkers` of each chain, which make so many round `trips` each."""
    if not has_paths(draws, walkers):
        return {}
    paths = Paths.of(draws, walkers)
    main = _main_direction(by_walker(coordinates(draws), walkers)[..., :-1], paths.stored)
    logdensity = by_walker(draws.logdensity, walkers)
    scores = paths.standardised(jnp.stack([main, logdensity - logdensity[0, -1]], -1))
    counted = jnp.minimum(trips, _LEAPING_TRIPS) if leaps else jnp.maximum(trips, _LEAST_TRIPS)
    neck = _neck(paths, scores[..., 1], counted)
    return {"hidden_barrier": _barrier(paths, scores[..., 0], trips), "neck": neck}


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


def _barrier(paths: Paths, z: Array, trips: Array) -> Array:
    """In a region that has two parts, the correlation of the part from one draw to the next there.

    It counts only if the part is renewed seldom, and more seldom than round trips would explain.
    """
    region, stored, z = lax.sort((paths.region, paths.stored, z), num_keys=1)
    followed = (region[:, 1:] == region[:, :-1]) & stored[:, 1:] & stored[:, :-1]
    now, pairs = z[:, 1:], Paths(region[:, 1:], followed, paths.regions)
    counts, correlation, skewness, kurtosis = pairs.means(now * z[:, :-1], now**3, now**4)
    renewals = counts / len(z) * (1 - correlation) / (1 + correlation)
    two_parts = (kurtosis < _TWO_PARTS + 1.1 * skewness**2) & (counts >= _LEAST_DRAWS)
    slow = two_parts & (renewals < jnp.minimum(_RENEWALS, trips / 2))
    return jnp.max(correlation - 2 * lax.rsqrt(counts), where=slow, initial=0)


def _neck(paths: Paths, z: Array, trips: Array) -> Array:
    """How much likelier than usual a walker is to stay at a region's extreme of the log density.

    Where steps shrink without end, the chains get only so far in, and all stop short alike.
    """
    steps = Paths(paths.region[:, 1:], paths.stored[:, :-1], paths.regions)
    same = paths.region[:, 1:] == paths.region[:, :-1]
    outer = jnp.stack([z > _OUTER, z < -_OUTER])
    counts, *shares = steps.means(*outer[..., 1:], *(outer[..., 1:] & outer[..., :-1] & same))
    there, stayed = jnp.stack(shares).reshape(2, -1) * jnp.tile(counts, 2)
    chance = jnp.where(there >= _LEAST_DRAWS / 4, stayed / there - there / counts.sum(), jnp.nan)
    odds = chance / (1 - chance)  # a stay's length in draws; a chance has no room to be far greater
    worst, draws_a_trip = jnp.nanmax(odds), paths.stored[0].sum() / trips
    usual = jnp.sort(odds)[jnp.sum(~jnp.isnan(odds)) // 2]
    return jnp.where(worst > 0.03 * draws_a_trip, worst - 8 * jnp.maximum(usual, 0), 0)
