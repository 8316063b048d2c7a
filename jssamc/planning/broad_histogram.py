"""The broad histogram method: region masses from counts of all the moves that were open.

Between two regions, mass_i * (mean moves from i to j) = mass_j * (mean moves from j to i), whatever
the weights and however the positions were sampled (de Oliveira et al. 1996). The masses are
the weighted least-squares solution of all those equations.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import coo_array, diags_array
from scipy.sparse.linalg import spsolve

from jssamc.estimates.pooling import left_out_error
from jssamc.estimates.result import Result

_ANCHOR = 1e-9  # a trace of weight for the visits, which decides what the moves leave open
_ROUNDING = 1e-14  # and at least this share of a region's equations, lest float64 lose it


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
        visits, counts = self.visits.sum(0), self.counts.sum(0)
        others = [(visits - x, counts - y) for x, y in zip(self.visits, self.counts, strict=True)]
        rows = []
        for seen, moves in [(visits, counts), *(others if len(others) > 1 else [(visits, counts)])]:
            with np.errstate(divide="ignore"):
                row = self.theta + np.log(seen)
            row = row if by_visits else balanced(moves, self.offsets, row)
            rows.append(row - np.logaddexp.reduce(row))
        return np.array(rows)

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


def balanced(counts: np.ndarray, offsets: tuple[int, ...], rough: np.ndarray) -> np.ndarray:
    """`rough` log masses, corrected by weighted least squares on every pair's balance."""
    known, edges = np.isfinite(rough), []
    for column, offset in enumerate(offsets):
        if 0 < offset < len(counts):
            up, down = counts[:-offset, column], counts[offset:, offsets.index(-offset)]
            (low,) = np.nonzero((up > 0) & (down > 0) & known[:-offset] & known[offset:])
            edges.append((low, low + offset, up[low], down[low]))
    if not edges:
        return rough
    low, high, up, down = map(np.concatenate, zip(*edges, strict=True))
    gaps = np.log(up / counts[low, -1] * counts[high, -1] / down) - (rough[high] - rough[low])
    weights, rows = 1 / (1 / up + 1 / down), np.tile(np.arange(len(low)), 2)
    signs = np.repeat([-1.0, 1.0], len(low))
    steps = coo_array((signs, (rows, np.append(low, high))), (len(low), len(counts))).tocsr()
    normal = steps.T @ diags_array(weights) @ steps
    anchors = _ANCHOR * (1 + counts[:, -1]) + _ROUNDING * normal.diagonal()
    return rough + spsolve((normal + diags_array(anchors)).tocsc(), steps.T @ (weights * gaps))
