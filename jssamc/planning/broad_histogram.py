"""The broad histogram method: region masses from counts of all the moves that were open.

Between two regions, mass_i * (mean moves from i to j) = mass_j * (mean moves from j to i), whatever
the weights and however the positions were sampled (de Oliveira et al. 1996). So the counts are
flows, as if every move had been proposed, and `rules.transitions` learns and estimates from them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import expit

from jssamc.backends.programs import program
from jssamc.core.rule import Pooled
from jssamc.estimates.pooling import left_out_error
from jssamc.estimates.result import Result
from jssamc.rules import transitions
from jssamc.support import as_floats


@dataclass(frozen=True)
class Neighbours:
    """All the small moves from a position, each of which has its reverse among them.

    Args:
        count: `count(position)` gives how many of them change the region by each of `offsets`. It
            takes `params` last if there are any. Where the log density is not flat, count each
            move as min(1, the ratio of densities).
        offsets: whole numbers, not 0, with the negative of each among them.

    Example:
        >>> def count(coins):  # the flips that lose a head, and those that gain one
        ...     return jnp.stack([coins.sum(), len(coins) - coins.sum()])
        >>> neighbours = planning.Neighbours(count, offsets=(-1, 1))
    """

    count: Callable[..., Any]
    offsets: tuple[int, ...]

    def __post_init__(self) -> None:
        offsets = sorted(self.offsets)
        mirrored = offsets == [-k for k in reversed(offsets)]
        if not offsets or 0 in offsets or not mirrored or len(set(offsets)) < len(offsets):
            raise ValueError(
                "offsets must be distinct, not 0, and hold the negative of each, but are "
                f"{self.offsets}."
            )


class Census(NamedTuple):
    """What a run under fixed weights has seen since its burn-in, with a row for each chain.

    Example:
        >>> visits = np.array([[30.0, 10.0], [60.0, 20.0]])  # of two chains, under equal weights
        >>> census = planning.Census(np.zeros(2), visits, visits[..., None], ())
        >>> print(np.exp(census.log_masses()[0]))
        [0.75 0.25]
    """

    theta: np.ndarray  # the log weights
    visits: np.ndarray  # (chains, regions)
    counts: np.ndarray  # (chains, regions, offsets + 1); the last is how often they were counted
    offsets: tuple[int, ...]

    @classmethod
    def of(cls, result: Result, neighbours: Neighbours | None) -> "Census":
        is_early = result.diagnostics["warmup_unfinished"] > 0  # then there is nothing better
        visits = np.asarray(result.visits if is_early else result.late_visits, float)
        theta = np.asarray(result.log_weights, float)[0]
        if neighbours is None:
            return cls(theta, visits, visits[..., None], ())
        sums = result.state.chains.observed
        if sums is None or sums.high.shape[1] != len(neighbours.offsets) + 1:
            raise ValueError(
                f"the run must observe neighbours.count, and that must return one number for each "
                f"of the {len(neighbours.offsets)} offsets."
            )
        counts = np.moveaxis(np.asarray(sums.high, float) + np.asarray(sums.low, float), -1, 0)
        return cls(theta, visits, counts, tuple(neighbours.offsets))

    def log_masses(self, by_visits: bool = False) -> np.ndarray:
        """The estimate from all chains, and then a row without each; -inf where none has been.

        Each row sums to 1. `by_visits` ignores the counts of moves, which makes a check on them.
        """
        with np.errstate(divide="ignore"):
            rows = np.log(_all_and_others(self.visits))
        if self.offsets and not by_visits:
            pooled = self._pooled()
            counted = np.vstack([pooled.log_masses, pooled.left_out])
            rows += np.log(max(self.counts[..., -1].sum(), 1) / self.visits.sum())
            rows = np.where(np.isfinite(counted), counted, rows)
        rows += self.theta
        return rows - np.logaddexp.reduce(rows, 1, keepdims=True)

    def stuck(self) -> np.ndarray:
        """Marks each chain with far fewer ways out of a region than others, which is left out."""
        return np.asarray(self._pooled().is_stuck)

    def _pooled(self) -> Pooled:
        flows, offsets = _flows(self.counts, self.offsets, self.theta)
        # No row may be left with only one direction of a pair, which would empty a region.
        is_shared = np.sum(flows > 0, 0) >= min(len(flows), 2)
        goals = np.clip(np.arange(len(self.theta))[:, None] + offsets, 0, len(self.theta) - 1)
        flows *= is_shared & is_shared[goals, np.arange(len(offsets))[::-1]]
        # A position's moves together tell no more of a chain's luck than one proposal does.
        looks = self.counts[..., -1]
        flows *= looks.sum() / max(self.counts[..., :-1].sum(), looks.sum(), 1)
        return _estimate(as_floats(np.moveaxis(flows, 0, -1)), as_floats(looks.T), offsets)

    @staticmethod
    def stderr(left_out: np.ndarray) -> np.ndarray:
        """The standard error of anything worked out from each row that leaves out a chain.

        It is infinite where a row is, as that rests on one chain, and NaN if there is but one.
        """
        if len(left_out) < 2:
            return np.full(left_out.shape[1:], np.nan)
        found = np.isfinite(left_out)
        return np.where(found.all(0), left_out_error(np.where(found, left_out, 0)), np.inf)

    def unreached(self) -> np.ndarray:
        """Marks each region that a counted move leads into, but that no chain has visited."""
        return led_into(self.counts.sum(0), self.offsets) & (self.visits.sum(0) == 0)


def led_into(counts: np.ndarray, offsets: tuple[int, ...]) -> np.ndarray:
    """Marks each region that a counted move leads into."""
    origins, columns = np.nonzero(counts[:, :-1])
    return np.isin(np.arange(len(counts)), origins + np.asarray(offsets, int)[columns])


def learned(counts: np.ndarray, offsets: tuple[int, ...], rough: np.ndarray) -> np.ndarray:
    """`rough` log masses, which must be finite, corrected by the `counts` of all chains."""
    if not offsets:
        return rough
    flows, offsets = _flows(counts, offsets, rough)
    looks = np.maximum(counts[:, -1] - 1, 0)  # the learner adds one
    return rough + np.asarray(_correction(as_floats(flows), as_floats(looks), offsets), float)


def _flows(
    counts: np.ndarray, offsets: tuple[int, ...], theta: np.ndarray
) -> tuple[np.ndarray, tuple[int, ...]]:
    """A table of flows under the log weights `theta`, by Barker's rule, and its offsets."""
    columns = tuple(sorted({-1, 0, 1, *offsets}))
    flows = np.zeros((*counts.shape[:-1], len(columns)))
    flows[..., np.searchsorted(columns, offsets)] = counts[..., :-1]
    goals = np.arange(len(theta))[:, None] + columns
    inside = np.clip(goals, 0, len(theta) - 1)
    return flows * (goals == inside) * expit(theta[:, None] - theta[inside]), columns


@program("offsets", one_pass=True)
def _correction(flows: Array, looks: Array, offsets: tuple[int, ...]) -> Array:
    return transitions.least_squares(flows, looks, jnp.zeros_like(looks), offsets)


@program("offsets", one_pass=True)
def _estimate(flows: Array, looks: Array, offsets: tuple[int, ...]) -> Pooled:
    zeros = jnp.zeros_like(looks)
    return transitions.pooled_estimate(zeros, zeros, flows, looks, zeros > 0, offsets)


def _all_and_others(visits: np.ndarray) -> np.ndarray:
    total = visits.sum(0)
    return np.vstack([total, total - visits if len(visits) > 1 else total])
