"""A p-value with its error."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._shared import BLUE, ORANGE, Answer


@dataclass(frozen=True, eq=False, repr=False)
class PValue(Answer):
    """`stderr` is the Monte Carlo error of `p`, or NaN for a bound; `statistic` is the data's.

    Example:
        >>> test = permutation.exact([4, 5, 6], [1, 2, 3])
        >>> print(f"{test.statistic:.1f} {test.p:.2f}")
        3.0 0.05
    """

    p: float
    stderr: float
    statistic: float
    alternative: str
    _levels: np.ndarray  # of the statistic, negated for "less" and absolute for "two-sided"
    _tails: np.ndarray  # the share of splits at or beyond each

    def summary(self) -> str:
        """The verdict and the p-value."""
        lines = [
            f"statistic = {self.statistic:.6g}, alternative: {self.alternative}",
            f"p = {self.p:.4g} +- {self.stderr:.2g}",
        ]
        return self._report("Permutation test", lines)

    def plot(self) -> Any:
        """A matplotlib figure: the tail of the permutation distribution, out to the data."""
        figure, (axes,) = self._figure("Share of splits that are at least this extreme")
        levels = -self._levels if self.alternative == "less" else self._levels
        axes.semilogy(levels, self._tails, ".-", color=BLUE)
        label = f"p = {self.p:.3g}"
        axes.errorbar(levels[-1], self.p, 2 * self.stderr, fmt="o", color=ORANGE, label=label)
        axes.set_xlabel("|statistic|" if self.alternative == "two-sided" else "statistic")
        axes.legend(frameon=False)
        return figure

    def __repr__(self) -> str:
        return f"PValue(p={self.p:.4g}, stderr={self.stderr:.2g}, converged={self.converged})"
