"""Whether walkers mix within a region, which round trips between the regions cannot show."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jssamc.estimates.draws import Draws
from jssamc.estimates.pooling import region_totals
from jssamc.support import is_key, look_up

_MOST_COORDINATES, _MOST_CHAINS = 128, 32
_LEAST_DRAWS = 100  # in a region, over all chains, to judge it by
_TWO_PARTS = 1.6  # kurtosis less squared skewness: 1 for two points, 1.8 if uniform, 3 if normal
_RENEWALS = 50
_LEAPING_TRIPS = 20  # any stay is long beside a trip of one leap, so it is set against the run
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

    def means(self, *values: Array) -> list[Array]:
        """The number of draws in each region, and then the mean of each of `values` there."""
        table = jnp.stack([self.stored, *values], -1).astype(float)
        table = jnp.where(self.stored[..., None], table, 0).reshape(1, self.region.size, -1)
        counts, *totals = region_totals(table, self.region.reshape(1, -1), self.regions)[0].T
        return [counts, *(total / jnp.maximum(counts, 1) for total in totals)]

    def standardised(self, *values: Array) -> Array:
        """Within each region; 0 in one where they differ only by rounding."""
        centres = look_up(jnp.stack(self.means(*values)[1:], -1), self.region)
        centred = jnp.stack(values, -1) - centres
        variances = jnp.stack(self.means(*jnp.moveaxis(centred**2, -1, 0))[1:], -1)
        spread = jnp.sqrt(look_up(variances, self.region))
        return jnp.moveaxis(jnp.where(spread > 1e-4 * jnp.abs(centres), centred / spread, 0), -1, 0)


def measure(
    draws: Draws, walkers: int, round_trips: Array, leaps: bool = False
) -> dict[str, Array]:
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
    main, height = paths.standardised(main, logdensity - logdensity[0, -1])
    neck = _neck(paths, height, jnp.minimum(trips, _LEAPING_TRIPS) if leaps else trips)
    return {"hidden_barrier": _barrier(paths, main, trips), "neck": neck}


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
    region, stored, z = lax.sort((paths.region, paths.stored, z), num_keys=1)
    followed = (region[:, 1:] == region[:, :-1]) & stored[:, 1:] & stored[:, :-1]
    now, pairs = z[:, 1:], _Paths(region[:, 1:], followed, paths.regions)
    counts, correlation, skewness, kurtosis = pairs.means(now * z[:, :-1], now**3, now**4)
    renewals = counts / len(z) * (1 - correlation) / (1 + correlation)
    two_parts = (kurtosis < _TWO_PARTS + 1.1 * skewness**2) & (counts >= _LEAST_DRAWS)
    slow = two_parts & (renewals < jnp.minimum(_RENEWALS, trips / 2))
    return jnp.max(correlation - 2 * lax.rsqrt(counts), where=slow, initial=0)


def _neck(paths: _Paths, z: Array, trips: Array) -> Array:
    """How much likelier than usual a walker is to stay at a region's extreme of the log density.

    Where steps shrink without end, the chains get only so far in, and all stop short alike.
    """
    steps = _Paths(paths.region[:, 1:], paths.stored[:, :-1], paths.regions)
    same = paths.region[:, 1:] == paths.region[:, :-1]
    outer = jnp.stack([z > _OUTER, z < -_OUTER])
    counts, *shares = steps.means(*outer[..., 1:], *(outer[..., 1:] & outer[..., :-1] & same))
    there, stayed = jnp.stack(shares).reshape(2, -1) * jnp.tile(counts, 2)
    chance = jnp.where(there >= _LEAST_DRAWS / 4, stayed / there - there / counts.sum(), jnp.nan)
    worst, draws_a_trip = jnp.nanmax(chance), paths.stored[0].sum() / trips
    usual = jnp.sort(chance)[jnp.sum(~jnp.isnan(chance)) // 2]
    lingers = worst / (1 - worst) > 0.03 * draws_a_trip
    return jnp.where(lingers, worst - 8 * jnp.maximum(usual, 0), 0)
