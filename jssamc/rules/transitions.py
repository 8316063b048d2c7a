"""The transition-matrix estimate (Wang and Swendsen 2002): region masses from counted proposals.

A flow from one region to another is the sum of the acceptance probabilities of such proposals.
`flows[i, band + d]` is that from region i to i + d, and the middle column is what left the band.
With `offsets`, the columns are those values of d alone: see `banded`.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jssamc.core.rule import Pooled
from jssamc.rules.banded import Offsets, at_goals, offsets_of, reversed_flows, stationary

# A trace of flow to the visit counts, which decides what the flows leave open.
_ANCHOR = 1e-6
_LARGEST_TILT = 20.0  # in the log
_LARGEST_EXPONENT = 30.0  # so that sums and products of flows stay within float32
_STUCK, _TELLING = 0.05, 100  # of the flow that the others lead one to expect, if that is so much
_UNSEEN = 0.3  # the flow that a count may have missed by chance
_TIE = 0.05  # the weight with which neighbours keep their difference, where no flow joins them
_SUREST = 300.0  # a pair's weight; more would drown the ties in float32


def band_for(regions: int) -> int:
    """How many regions away a flow is still counted by its destination."""
    return regions - 1 if regions <= 64 else 16 if regions <= 2048 else 4


def reweighted(flows: Array, rise: Array, offsets: Offsets = None) -> Array:
    """`flows` as they stand under log weights that are higher by `rise`.

    The change is split evenly between two directions, which leaves their product as it was.
    """
    fall = (rise[:, None] - at_goals(rise, offsets_of(flows, offsets))) / 2
    return flows * jnp.exp(jnp.clip(fall, -_LARGEST_EXPONENT, _LARGEST_EXPONENT))


def is_stuck(flows: Array, visits: Array, anywhere: bool = False) -> Array:
    """Marks each chain, on the last axis, that leaves its regions far less often than others do.

    Or that does so `anywhere`, on one side of one region. Its visits would pass for mass there.
    """
    band = flows.shape[1] // 2
    leaving = jnp.stack([flows[:, :band].sum(1), flows[:, band], flows[:, band + 1 :].sum(1)])
    others = visits.sum(1, keepdims=True) - visits
    expected = (leaving.sum(2, keepdims=True) - leaving) * visits / (others + 1)
    if not anywhere:
        leaving, expected = (x.sum((0, 1), keepdims=True) for x in (leaving, expected))
    is_slow = jnp.any((expected > _TELLING) & (leaving < _STUCK * expected), (0, 1))
    stuck = is_slow | (leaving.max((0, 1)) == 0) & (visits.sum(0) > _TELLING)
    return stuck & (2 * stuck.sum() < len(stuck))


def balance(flows: Array, log_tilt: Array, visited: Array, offsets: Offsets = None) -> Array:
    """The factor by which each region's visit count should be corrected, for the flows to balance.

    They were counted under fixed reference weights, and `exp(log_tilt)` turns visits into visits
    under those. What left the band is taken to come back as it left, which pulls the answer
    towards the plain visit counts just as far as the flows are unknown.
    """
    band, offsets = flows.shape[1] // 2, offsets_of(flows, offsets)
    scale = jnp.exp(jnp.clip(log_tilt, -_LARGEST_TILT, _LARGEST_TILT))
    flows = jnp.where(visited[:, None] & at_goals(visited, offsets), flows * scale[:, None], 0)
    leaks = flows[:, band] + _ANCHOR * jnp.min(scale, where=visited, initial=1)
    return stationary(flows, leaks, leaks, offsets)


def pooled_estimate(
    theta: Array, shift: Array, flows: Array, visits: Array, seen: Array, offsets: Offsets = None
) -> Pooled:
    """The log masses under which all chains' flows balance, though no one chain need span them.

    The chains are on the last axis. One's `flows` are under its log weights `theta`, and its
    `visits` were made under weights higher by `shift`, on average. It had `seen` more before.
    """
    reference = theta[:, 0] + jnp.mean(theta - theta[:, :1], -1)
    rise = reference[:, None] - theta
    flows = jax.vmap(partial(reweighted, offsets=offsets), -1, -1)(flows, rise)
    stuck = is_stuck(flows, visits, anywhere=True)

    def all_and_others(x: Array) -> Array:
        x = jnp.moveaxis(jnp.where(stuck, 0, x), -1, 0)
        before, after = (lax.cumsum(x, reverse=way) for way in (False, True))  # no subtraction
        none = jnp.zeros_like(x[:1])
        others = jnp.concatenate([none, before[:-1]]) + jnp.concatenate([after[1:], none])
        return jnp.concatenate([before[-1:], others if len(x) > 1 else x])

    def estimate(flows: Array, visits: Array, seen: Array, shift: Array, chains: Array) -> Array:
        tilt = jnp.clip(shift / chains, -_LARGEST_TILT, _LARGEST_TILT)
        factors = balance(flows, tilt, visits > 0, offsets)
        return reference + tilt + jnp.log(jnp.maximum(visits, 0.5 * (seen > 0)) * factors)

    totals = map(all_and_others, (flows, visits, 1.0 * seen, shift - rise, jnp.ones(len(stuck))))
    rows = jax.vmap(estimate)(*totals)
    return Pooled(rows[0], rows[1:], stuck)


def least_squares(flows: Array, visits: Array, guess: Array, offsets: Offsets = None) -> Array:
    """Log masses, less the log weights of the `flows`, that best fit each pair's ratio of rates.

    It is rougher than `balance`, but holds over any range. The `guess` decides what the flows
    leave open, and counts for as much as the flow that left the band.
    """
    band, offsets = flows.shape[1] // 2, offsets_of(flows, offsets)
    back = reversed_flows(flows, offsets)
    weights = jnp.sqrt(flows + _UNSEEN) * jnp.sqrt(back + _UNSEEN) - _UNSEEN
    weights = jnp.maximum(weights, 0) / (1 + weights / _SUREST)
    excess = jnp.log(visits + 1) - guess
    excess = at_goals(excess, offsets) - excess[:, None]
    # A flow near 0 may lack its rare large terms, so it only bounds the ratio.
    least = jnp.log(flows) - jnp.log(back + _UNSEEN) + excess
    most = jnp.log(flows + _UNSEEN) - jnp.log(back) + excess
    sources = -jnp.sum(weights * jnp.clip(0, least, most), 1)
    is_next = at_goals(jnp.ones(len(flows), bool), offsets) & (np.abs(offsets) == 1)
    leaks = weights[:, band] + (jnp.arange(len(flows)) == jnp.argmax(visits))
    return guess + stationary(weights + _TIE * is_next, leaks, sources, offsets)
