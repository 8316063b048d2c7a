"""Where to put edges: at even steps in the log odds of a statistic's estimated distribution.

In a tail each region then holds a fixed share of the mass of the last, and in the bulk there are a
few regions on either side of the median. Every edge is a value that some particle had, so no region
is empty, however discrete the statistic.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jssamc.planning.smc import Stage

_PADDED_REGIONS = 32
_LEAST_BELOW = 1e-3  # the mass that is guessed below an edge when no particle was there


class Survival(NamedTuple):
    """An estimate of log P(statistic >= level), at each of some rising `levels`."""

    levels: np.ndarray
    log_tails: np.ndarray

    @classmethod
    def of(cls, stages: Sequence[Stage]) -> "Survival":
        """From the stages of multilevel splitting. Each gives the part below the next one."""
        parts, ends = [], [*(stage.target.floor for stage in stages[1:]), None]
        for stage, end in zip(stages, ends, strict=True):
            values, below = np.unique(np.sort(stage.values), return_index=True)
            own = cls(values, stage.log_mass + np.log1p(-below / len(stage.values)))
            parts.append(own if end is None else own.at(values < end))
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    @property
    def log_odds(self) -> np.ndarray:
        """Of being below each level."""
        with np.errstate(divide="ignore"):
            return np.log(-np.expm1(self.log_tails)) - self.log_tails

    @property
    def span(self) -> float:
        """From the first level to the last, in log odds."""
        return float(np.ptp(self.log_odds)) if len(self.levels) > 1 else 0.0

    def at(self, index: Any) -> "Survival":
        return Survival(self.levels[index], self.log_tails[index])

    def up_to(self, threshold: Any, drop: float) -> "Survival":
        """With `threshold` as its last level. If no level is as high, the log tail falls by a
        guessed `drop` on the way there."""
        below = int(np.sum(self.levels < threshold))
        log_tails = np.append(self.log_tails, self.log_tails[-1] - drop)
        return Survival(np.append(self.levels[:below], threshold), log_tails[: below + 1])

    def with_lower_tail(self, negated: "Survival") -> "Survival":
        """Below the median, from the estimate for minus the statistic, which is finer there."""
        upper = self.at(self.log_odds >= 0)
        lower = Survival(-negated.levels[-2::-1], np.log1p(-np.exp(negated.log_tails[:0:-1])))
        lower = lower.at(lower.levels < np.append(upper.levels, np.inf)[0])
        log_tails = np.minimum.accumulate(np.append(lower.log_tails, upper.log_tails))
        both = Survival(np.append(lower.levels, upper.levels), log_tails)
        return both if len(log_tails) else self

    def between(self, low: float, high: float = math.inf) -> "Survival":
        """From the first level whose log odds reach `low` to the first that reach `high`."""
        first, last = np.minimum(np.searchsorted(self.log_odds, [low, high]), len(self.levels) - 1)
        return self.at(slice(first, last + 1))

    def spaced(self, count: int) -> "Survival":
        """The levels nearest to `count` evenly spaced log odds. The last level is among them."""
        if len(self.levels) == 1:
            return self
        odds = self.log_odds
        places = np.interp(np.linspace(odds[-1], odds[0], count), odds, np.arange(len(odds)))
        return self.at(np.unique(np.round(places).astype(int)))

    def log_masses(self) -> np.ndarray:
        """Of the regions that the levels make as edges, which are one more than they."""
        log_tails = np.append(0, np.where(self.log_tails < 0, self.log_tails, -_LEAST_BELOW))
        with np.errstate(divide="ignore"):
            return log_tails + np.log(-np.expm1(np.diff(log_tails, append=-np.inf)))


def padded(edges: np.ndarray, *by_region: np.ndarray) -> tuple[np.ndarray, ...]:
    """`edges` with empty regions in front, and each table `by_region` with entries for those.

    The regions then come in multiples of 32, so that plans from other keys share compiled code.
    """
    count = -(len(edges) + 1) % _PADDED_REGIONS
    if edges.dtype.kind == "i":
        front = np.arange(count, dtype=edges.dtype) + 1 - 2**30
    else:
        front = -np.geomspace(1e38, 1e37, count, dtype=edges.dtype)
    return np.append(front, edges), *(np.pad(table, (count, 0), "edge") for table in by_region)
