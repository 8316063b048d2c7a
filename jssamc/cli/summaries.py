"""Totals and other summary rows, known by their place and their value rather than by a word."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .numbers import is_missing

_FOOT = 8  # the last rows, where a summary needs no odd label to be suspected
_STATISTICS: dict[str, Callable[[np.ndarray], Any]] = {
    **{name: getattr(np, name) for name in ("sum", "mean", "median", "min", "max")},
    "SD": partial(np.std, ddof=1),
    "population SD": np.std,
    "variance": partial(np.var, ddof=1),
    "count": len,
}


class _Proof(NamedTuple):
    """The less a row's label marks it out, the more its value must."""

    statistics: Sequence[str]
    chance: float  # at most, that a true value would match one so closely


_UNDATED = _Proof(list(_STATISTICS), np.inf)
_ODD_WORD = _Proof(["sum", "mean"], np.inf)
_WORD = _Proof(["sum", "mean"], 0.03)
_BARE = _Proof(["sum"], 0.001)


def _statistic(value: float, among: np.ndarray, proof: _Proof) -> str:
    """Which statistic of these values the value is, to the digits that it shows."""
    among = among[np.isfinite(among)]
    if len(among) < 2 or not np.isfinite(value):
        return ""
    digits, exponent = f"{value:.11e}".split("e")
    decimals = max(len(digits.rstrip("0").split(".")[1]), int(abs(value) >= 10))
    unit = 10.0 ** (int(exponent) - decimals)
    with np.errstate(all="ignore"):
        apart = len(among) >= 5 and abs(value - among.mean()) > 2 * np.ptp(among)
        if not apart and unit / (2.5 * among.std()) > proof.chance:
            return ""
        for name in proof.statistics:
            # A sum may be of the values before they were rounded, or corrected.
            slack = 0.02 * abs(value) if apart and name == "sum" else 0
            if abs(_STATISTICS[name](among) - value) <= 0.501 * unit + slack:
                return f"the {name} of other rows"
    return ""


def _odd(cells: Sequence[str]) -> np.ndarray:
    """The labels whose pattern of letters and digits few others have."""
    shapes = re.sub(r"[^\W\d]+", "a", re.sub(r"\d+", "0", "\x00".join(cells))).split("\x00")
    rare = {shape for shape, count in Counter(shapes).items() if 3 * count < len(cells)}
    once = {cell for cell, count in Counter(cells).items() if count == 1}
    once = once if 2 * len(once) < len(cells) else set()  # among names that recur, as months do
    return np.array([s in rare or c in once for s, c in zip(shapes, cells, strict=True)])


def summary_rows(
    values: np.ndarray, times: list[str], labels: list[list[str]], lines: list[int], kept: list[int]
) -> dict[int, str]:
    """Why each such row is left out. `labels` has the columns that name rows, `times` included."""
    n = len(values)
    undated = np.array([not re.search(r"\d", time) for time in times] if times else [False] * n)
    odd = np.any([undated, *map(_odd, labels)], axis=0)
    foot = n - int(np.argmin(undated[::-1]))
    regular, found, group, gaps = ~undated, dict[int, str](), 0, False

    def statistic(row: int, proof: _Proof) -> str:
        """Of the rows since the last summary, or all above; on top, of all below."""
        spans = slice(group, row), slice(row or n)
        return max(_statistic(values[row], values[s][regular[s]], proof) for s in spans)

    # Each check costs O(n), and where hundreds of labels are odd, they are just labels.
    suspects = np.flatnonzero(odd).tolist() if odd.sum() * n < 1e8 else []
    for row in sorted({*suspects, *range(max(n - _FOOT, 0), n)}):
        worded = any(re.search(r"[^\W\d]", column[row]) for column in labels)
        if lines[row] in kept or (times and not odd[row]):
            continue
        if undated[row] and is_missing(times[row]) and (row < foot or gaps):
            why = statistic(row, _BARE)
            regular[row], gaps = True, gaps or not why  # as when only January has its year
        elif undated[row]:
            why, named = statistic(row, _UNDATED), not is_missing(times[row])
            if not why and row >= foot and (named or np.isnan(values[row])):
                why = "a footer"
            within = (values[regular] <= values[row]).any() & (values[regular] >= values[row]).any()
            if not why and np.isfinite(values[row]) and (named or not within):
                raise ValueError(
                    f"Line {lines[row]} has no time, but {values[row]:g} is no sum or other "
                    f"summary of the rows above it. Pass --skip-line {lines[row]} to leave it "
                    f"out, or --keep-line {lines[row]} if it is part of the series."
                )
        else:
            last = row >= n - _FOOT and all(
                _statistic(value, values[:row][regular[:row]], _UNDATED)
                for value in values[row + 1 :]
            )
            proof = _WORD if worded else _BARE
            if worded and last and row - 1 in found:
                proof = _UNDATED
            elif worded and last and not times and (odd[row] or lines[row] - lines[row - 1] > 1):
                proof = _ODD_WORD
            # In the body, a true value with an odd label may well be near the mean.
            why = statistic(row, proof if last else proof._replace(statistics=["sum"]))
            why = why if odd[row] or (last and not odd[row:].any()) else ""
        if why:
            found[row], regular[row], group = why, False, row + 1
    return found
