"""Exact p-values: by counting sums of whole numbers, or by trying every split."""

import itertools
import math
from typing import Any

import numpy as np

from jssamc.precision import in_float64_if_possible, until_float64_is_needed

from .._shared import finite_array
from . import splits
from .answer import PValue

_MOST_SPLITS, _MOST_CELLS, _MOST_COUNTED = 2_000_000, 2e7, 1000


def exact(
    x: Any, y: Any, *, statistic: splits.Statistic | None = None, alternative: str = "greater"
) -> PValue:
    """The p-value that `p_value` estimates, with the same arguments.

    It needs at most 2,000,000 splits; or the default statistic and small whole numbers.

    Example:
        >>> print(f"{permutation.exact([4, 5, 6], [1, 2, 3], alternative='two-sided').p:.2f}")
        0.10
    """
    with until_float64_is_needed():
        return _counted(x, y, statistic, alternative)
    return in_float64_if_possible(lambda: _counted(x, y, statistic, alternative))


def _counted(x: Any, y: Any, statistic: splits.Statistic | None, alternative: str) -> PValue:
    problem = splits.problem(x, y, statistic, alternative)
    x, y = finite_array("x", x, 1), finite_array("y", y, 1)
    values, size = np.append(x, y), min(len(x), len(y))
    cells = size * np.sort(values - values.min())[-size:].sum()
    countable = cells <= _MOST_CELLS and len(values) <= _MOST_COUNTED
    failures: tuple[Any, ...] = ()
    if statistic is None and countable and np.all(values == np.round(values)):
        scores, counts, threshold, unit = _by_sums(x, y, int(problem.side))
    elif math.comb(len(values), size) <= _MOST_SPLITS:
        scores, counts = np.unique(_every_score(problem), return_counts=True)
        scores, counts = scores[~np.isnan(scores)], counts[~np.isnan(scores)]
        threshold, unit, failures = problem.threshold, problem.unit, problem.failures
    else:
        raise ValueError(
            f"samples of {len(x)} and {len(y)} have more than {_MOST_SPLITS:,} splits, and are not "
            "small whole numbers with the default statistic. Use p_value."
        )
    order = np.argsort(scores)
    tails = np.cumsum(counts[order][::-1])[::-1]
    last = np.searchsorted(scores[order], threshold)
    shown = np.unique(np.linspace(0, last, 200).astype(int))
    return PValue(
        p=float(tails[last] / tails[0]),
        stderr=0.0,
        statistic=problem.observed,
        alternative=alternative,
        _levels=scores[order][shown] * unit,
        _tails=tails[shown] / tails[0],
        converged=not failures,
        warnings=failures,
    )


def _by_sums(x: np.ndarray, y: np.ndarray, side: int) -> tuple[Any, ...]:
    """The scores, how many splits have each, the data's score, and the scores' unit."""
    small, large, sign = (x, y, 1) if len(x) <= len(y) else (y, x, -1)
    values = np.append(small, large)
    values, size = (values - values.min()).astype(int), len(small)
    width = np.sort(values)[-size:].sum() + 1
    ways = np.zeros((size + 1, width))  # by the number of values taken, and their sum
    ways[0, 0] = 1
    for value in values:
        ways[1:, value:] += ways[:-1, : width - value].copy()
    scores = sign * (len(values) * np.arange(width) - size * values.sum())
    scores = scores * side if side else np.abs(scores)
    found = ways[size] > 0
    return scores[found], ways[size, found], scores[values[:size].sum()], 1 / (len(x) * len(y))


def _every_score(problem: splits.Problem) -> np.ndarray:
    values, size = np.append(problem.start.x, problem.start.y), len(problem.start.x)
    fewer = min(size, len(values) - size)
    subsets, parts = itertools.combinations(range(len(values)), fewer), []
    while batch := list(itertools.islice(subsets, 2**21 // len(values))):
        if problem.start.total is not None:
            totals = values[np.array(batch)].sum(1)
            parts.append(totals * problem.side if problem.side else np.abs(totals))
            continue
        chosen = np.zeros((len(batch), len(values)), bool)
        np.put_along_axis(chosen, np.array(batch), True, 1)
        rows = values[np.argsort(chosen != (fewer == size), 1, kind="stable")]
        parts.append(splits.scores(problem.score, rows, size, problem.side))
    return np.concatenate(parts)
