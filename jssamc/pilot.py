"""Edges for a user who has none."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import Array

from jssamc.moves.base import Move
from jssamc.planning.climbing import ascent
from jssamc.planning.population import Aim, Population
from jssamc.support import PyTree, function, whole_number

_STEPS = 20  # of each walker, at each level
_LOWEST_ENERGIES = 0.02  # the energy has a floor, so its lower tail is of no interest


@dataclass(frozen=True)
class _Negated:
    fn: Callable[..., Any]

    def __call__(self, *args: PyTree) -> Array:
        return -1 * self.fn(*args)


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
    """Edges for `by_energy`, or for `by_statistic(statistic, ...)`, from a climb each way.

    They are evenly spaced in log odds, and reach out until the open ends hold about `tail` each, or
    the statistic's range ends. The climb takes at least `num_steps` for each factor of 3. By
    default a region spans one unit of log odds. This runs on the host, not under `jit`.

    Example:
        >>> edges = jssamc.propose_edges(key, logdensity_fn, start, move=walk, num_regions=12)
        >>> jssamc.by_energy(edges).num_regions
        12
    """
    if not 1e-100 <= tail < 0.1:
        raise ValueError(f"tail must be between 1e-100 and 0.1, but is {tail}.")
    wanted = None if num_regions is None else whole_number("num_regions", num_regions, 3)
    size = int(np.clip(whole_number("num_steps", num_steps) // _STEPS, 64, 2**14))

    def climb(fn: Callable[..., Any] | None) -> tuple[np.ndarray, np.ndarray]:
        """The values that the walkers had, and the log of the mass at or beyond each."""
        options: dict[str, Any] = {"statistic": fn, "move": move, "params": params, "size": size}
        population = Population(key, logdensity_fn, position, **options)
        population.settle(Aim(), _STEPS)
        stages, levels, log_tails = ascent(population, math.inf, tail, _STEPS), [], []
        for stage, end in zip(stages, [*(x.floor for x in stages[1:]), np.inf], strict=True):
            values, lower = np.unique(np.sort(stage.values), return_index=True)
            levels.append(values[values < end])
            log_tails.append(stage.log_tail + np.log1p(-lower[values < end] / size))
        return np.concatenate(levels), np.concatenate(log_tails)

    levels, above = climb(None if statistic is None else function("statistic", statistic))
    if len(levels) < 2:
        raise ValueError(
            f"the pilot found no value but {levels[0]}, so there is nothing to cut. Check the move "
            "and the statistic, or raise num_steps."
        )
    levels, odds = levels[1:], np.log(-np.expm1(above[1:])) - above[1:]
    if statistic is not None:
        # An edge has the mass of the values before it below it.
        falling, below = climb(_Negated(statistic))
        low, own = -falling[:-1][::-1], (below[1:] - np.log(-np.expm1(below[1:])))[::-1]
        if (upper := odds >= 0).any():
            lower = (own < 0) & (low < levels[upper][0])
            low, own = np.append(low[lower], levels[upper]), np.append(own[lower], odds[upper])
        levels, odds = (low, own) if len(low) else (levels, odds)
    far = math.log((1 - tail) / tail)
    ends = np.clip(odds[[0, -1]], math.log(_LOWEST_ENERGIES) if statistic is None else -far, far)
    count = wanted - 1 if wanted else max(math.ceil(ends[1] - ends[0]), 8)
    chosen = np.searchsorted(odds, np.linspace(ends[0], ends[1], count))
    return np.unique(levels[np.minimum(chosen, len(levels) - 1)])
