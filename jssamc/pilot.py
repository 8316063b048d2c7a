"""Edges for a user who has none."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jssamc.chains import per_chain, run_chains
from jssamc.components.moves import Move
from jssamc.components.partitions import Binned
from jssamc.estimates.gradients import over_draws
from jssamc.samplers import adaptive
from jssamc.support import PyTree, as_floats, function, whole_number

_CHAINS, _PILOT_EDGES, _MOST_PASSES = 8, 31, 60
_END_SHARE = 0.2  # of the visits, for each open end: that is where a pass learns something new
_TRUSTED_DRAWS = 10  # beyond the last quantile that is believed
_LOWEST_ENERGIES = 0.02  # the energy has a floor, so its lower tail is of no interest


def propose_edges(
    key: Array,
    logdensity_fn: Callable[..., Any],
    position: PyTree,
    *,
    statistic: Callable[..., Any] | None = None,
    move: Move | None = None,
    tail: float = 1e-10,
    num_regions: int | None = None,
    num_steps: int | float = 40_000,
    params: PyTree = None,
) -> np.ndarray:
    """Edges for `by_energy`, or for `by_statistic(statistic, ...)`, from short pilot runs.

    They are evenly spaced in log odds, and reach out until the open ends hold about `tail` each, or
    the statistic's range ends. Each pilot of `num_steps` reaches about 100 times further than the
    last. By default a region spans one unit of log odds. This runs on the host, not under `jit`.
    """
    if not 1e-100 <= tail < 0.1:
        raise ValueError(f"tail must be between 1e-100 and 0.1, but is {tail}.")
    wanted = None if num_regions is None else whole_number("num_regions", num_regions, 3)
    value_of = logdensity_fn if statistic is None else function("statistic", statistic)
    sign, far = (-1 if statistic is None else 1), math.log((1 - tail) / tail)
    limits = (math.log(_LOWEST_ENERGIES) if statistic is None else -far, far)
    inner = [(1 - 2 * _END_SHARE) / (_PILOT_EDGES - 1)] * (_PILOT_EDGES - 1)

    edges, reach = np.full(_PILOT_EDGES, np.inf), np.zeros(2)  # at first, one region
    for number in range(_MOST_PASSES):
        # Not `by_statistic`: a discrete statistic repeats edges, and one shape compiles once.
        partition = Binned(as_floats(edges), statistic, False)
        sampler = adaptive(logdensity_fn, partition, move, desired=[_END_SHARE, *inner, _END_SHARE])
        draws = run_chains(
            jax.random.fold_in(key, number),
            sampler,
            position,
            num_chains=_CHAINS,
            num_steps=num_steps,
            params=params,
        ).draws
        position = per_chain(jax.tree.map(lambda x: x[:, -1], draws.position))
        values = sign * np.asarray(over_draws(value_of, draws.position, params))
        levels, odds = _log_odds(values.ravel(), np.asarray(draws.log_weight, float).ravel())
        before, reach = reach, np.clip([odds[0], odds[-1]], *limits)
        edges = _at_odds(levels, odds, np.linspace(reach[0], reach[1], _PILOT_EDGES))
        if number and np.all((reach == limits) | (np.abs(reach) < np.abs(before) + 0.5)):
            break
    count = wanted - 1 if wanted else max(math.ceil(reach[1] - reach[0]), 8)
    return np.unique(_at_odds(levels, odds, np.linspace(reach[0], reach[1], count)))


def _log_odds(values: np.ndarray, log_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Values in order, with the log odds of falling below each."""
    order = np.argsort(values)
    order = order[np.isfinite(log_weights[order])]
    levels, firsts = np.unique(values[order], return_index=True)
    trusted = (firsts >= _TRUSTED_DRAWS) & (firsts <= len(order) - _TRUSTED_DRAWS)
    if not trusted.any():
        raise ValueError(
            f"the pilot found almost no values but {levels[len(levels) // 2]}, so there is nothing "
            "to cut. Check the move and the statistic, or raise num_steps."
        )
    below = np.logaddexp.accumulate(log_weights[order])[firsts[trusted] - 1]
    above = np.logaddexp.accumulate(log_weights[order][::-1])[::-1][firsts[trusted]]
    return levels[trusted], below - above


def _at_odds(levels: np.ndarray, odds: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    return levels[np.minimum(np.searchsorted(odds, wanted), len(levels) - 1)]
