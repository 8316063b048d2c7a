"""The transition-matrix estimate (Wang and Swendsen 2002): a stationary vector of counted moves.

A flow from one region to another is the sum of the acceptance probabilities of such proposals.
"""

import jax.numpy as jnp
from jax import Array, lax

from jssamc.support import PyTree

# A trace of flow to the visit counts, which decides what the flows leave open.
_ANCHOR = 1e-6


def band_for(regions: int) -> int:
    """How many regions away a flow is still counted by its destination."""
    return regions - 1 if regions <= 64 else 16 if regions <= 2048 else 4


def balance(flows: Array, log_tilt: Array, visited: Array) -> Array:
    """The factor by which each region's visit count should be corrected.

    `flows[i, band + d]` sums the acceptance probabilities of proposals from region i to i + d,
    under fixed reference weights, and `exp(log_tilt)` turns visits into visits under those. The
    middle column holds the flow that left the band. That is taken to come back as it left, which
    pulls the answer towards the plain visit counts just as far as the flows are unknown.

    The solve is a banded elimination with no subtraction (Grassmann, Taksar and Heyman 1985), so
    it is accurate in float32, in O(regions * band^2).
    """
    regions, band = len(flows), flows.shape[1] // 2
    if not band:
        return jnp.ones(regions)
    scale = jnp.exp(jnp.clip(log_tilt, -20, 20))
    offsets = jnp.arange(-band, band + 1)
    goals = jnp.arange(regions)[:, None] + offsets
    open_ = visited[:, None] & jnp.pad(visited, band)[goals + band]
    flows = jnp.where(open_, flows * scale[:, None], 0)
    leaks = flows[:, band] + _ANCHOR * scale

    # The window holds the flows among regions k - band .. k; each pass drops one and adds one.
    padded, back = jnp.pad(flows, ((band, band + 1), (0, 0))), jnp.arange(band)
    entering = jnp.arange(regions + band)[:, None]
    outward = padded[band : regions + 2 * band, :band]
    inward = padded[entering + back, 2 * band - back]
    leaks = jnp.pad(leaks, (0, band), constant_values=1)

    def eliminate(carry: PyTree, new: PyTree) -> tuple[PyTree, PyTree]:
        window, leak, source = carry
        window = jnp.pad(window, (0, 1)).at[band, :band].set(new[0]).at[:band, band].set(new[1])
        leak, source = jnp.append(leak, new[2]), jnp.append(source, new[2])
        leaving, arriving = window[0, 1:], window[1:, 0] / (window[0, 1:].sum() + leak[0])
        own = source[0] / (leaving.sum() + leak[0])
        window = window[1:, 1:] + arriving[:, None] * leaving
        return (window, leak[1:] + arriving * leak[0], source[1:] + own * leaving), (own, arriving)

    def substitute(later: Array, row: PyTree) -> tuple[Array, Array]:
        factor = row[0] + jnp.sum(row[1] * later)
        return jnp.append(factor, later[:-1]), factor

    start = jnp.zeros((band, band)), jnp.ones(band), jnp.ones(band)
    _, rows = lax.scan(eliminate, start, (outward, inward, leaks))
    return lax.scan(substitute, jnp.zeros(band), rows, reverse=True)[1][band:]
