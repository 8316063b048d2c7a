"""Tables of flows between regions, and the state in which such flows balance.

`flows[i, k]` is the flow from region i to i + `offsets[k]`. The offsets rise, and hold 0 and the
negative of each. By default they are all whole numbers from -band to band.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jssamc.support import PyTree

Offsets = tuple[int, ...] | None
_WIDEST_BAND = 64  # beyond it, a table with gaps is far quicker to solve as a sparse matrix


def offsets_of(flows: Array, offsets: Offsets = None) -> tuple[int, ...]:
    band = flows.shape[1] // 2
    return tuple(range(-band, band + 1)) if offsets is None else offsets


def _padded_goals(regions: int, offsets: tuple[int, ...]) -> Array:
    return jnp.arange(regions)[:, None] + np.add(offsets, offsets[-1])


def at_goals(values: Array, offsets: tuple[int, ...]) -> Array:
    """For each entry of a table of flows, the value of the region that it leads to; 0 if none."""
    return jnp.pad(values, offsets[-1])[_padded_goals(len(values), offsets)]


def reversed_flows(flows: Array, offsets: Offsets = None) -> Array:
    """For each entry, the flow in the other direction."""
    offsets = offsets_of(flows, offsets)
    padded = jnp.pad(flows, ((offsets[-1], offsets[-1]), (0, 0)))
    return padded[_padded_goals(len(flows), offsets), np.arange(len(offsets))[::-1]]


def stationary(flows: Array, leaks: Array, sources: Array, offsets: tuple[int, ...]) -> Array:
    """The x at which each region loses, by its flows and its leak, what flows and its source bring.

    Only offsets far apart, as between the rows of a table of cells, need the host.
    """
    width = 2 * offsets[-1] + 1
    if len(offsets) == width:
        return _by_elimination(flows, leaks, sources)
    if offsets[-1] > _WIDEST_BAND:
        solve = partial(_by_sparse_solve, offsets)
        return jax.pure_callback(solve, sources, flows, leaks, sources, vmap_method="sequential")
    whole = jnp.zeros((len(flows), width)).at[:, np.add(offsets, offsets[-1])].set(flows)
    return _by_elimination(whole, leaks, sources)


def _by_sparse_solve(offsets: tuple[int, ...], *table: Array) -> np.ndarray:
    from scipy.sparse import dia_array
    from scipy.sparse.linalg import spsolve

    (flows, leaks, sources), band = (np.array(x, float) for x in table), len(offsets) // 2
    flows[:, band] = 0
    flows[:, band] = -flows.sum(1) - leaks
    losses = dia_array((-flows.T, np.negative(offsets)), shape=(len(flows),) * 2)
    return spsolve(losses.tocsc(), sources).astype(table[0].dtype)


def _by_elimination(flows: Array, leaks: Array, sources: Array) -> Array:
    """With no subtraction (Grassmann, Taksar and Heyman 1985), so it is accurate in float32.

    It takes O(regions * band^2).
    """
    regions, band = len(flows), flows.shape[1] // 2
    if not band:
        return sources / leaks

    # The window holds the flows among regions k - band .. k; each pass drops one and adds one.
    outward = jnp.pad(flows[:, :band], ((0, band), (0, 0)))
    inward = jnp.pad(reversed_flows(flows)[:, :band], ((0, band), (0, 0)))
    leaks, sources = (jnp.pad(x, (0, band), constant_values=1) for x in (leaks, sources))

    def eliminate(carry: PyTree, new: PyTree) -> tuple[PyTree, PyTree]:
        window, leak, source = carry
        window = jnp.pad(window, (0, 1)).at[band, :band].set(new[0]).at[:band, band].set(new[1])
        leak, source = jnp.append(leak, new[2]), jnp.append(source, new[3])
        leaving, arriving = window[0, 1:], window[1:, 0] / (window[0, 1:].sum() + leak[0])
        own = source[0] / (leaving.sum() + leak[0])
        window = window[1:, 1:] + arriving[:, None] * leaving
        return (window, leak[1:] + arriving * leak[0], source[1:] + own * leaving), (own, arriving)

    def substitute(later: Array, row: PyTree) -> tuple[Array, Array]:
        factor = row[0] + jnp.sum(row[1] * later)
        return jnp.append(factor, later[:-1]), factor

    start = jnp.zeros((band, band)), jnp.ones(band), jnp.ones(band)
    _, rows = lax.scan(eliminate, start, (outward, inward, leaks, sources), length=regions + band)
    return lax.scan(substitute, jnp.zeros(band), rows, reverse=True)[1][band:]
