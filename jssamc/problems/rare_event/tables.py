"""Tables from a standard normal number to an input's value, checked against its distribution.

A quantile function is used where the distribution's own `cdf` and `sf` bear it out. Many go wrong
in a far tail, and the density is then integrated from each end. Mass is never renormalised: a table
that does not hold it all is refused, and one that stops short says where.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from .laws import Columns, Law

KNOTS = 4096
_REACH, _END = 37.0, 50.0  # in SDs: where float64's probabilities end; and a stand-in for infinity
_GOOD_REACH, _LEAST_REACH = 13.0, 4.3  # tails of 1e-38 and 1e-5
_PROBES = np.array([-_LEAST_REACH, -3, -2, -0.5, 0.5, 2, 3, _LEAST_REACH])
_TOLERANCE, _PROBE_TOLERANCE, _LOST_MASS = 2e-3, 1e-2, 2e-3  # of a tail, twice; and of the whole
_GRID, _ROUGH_GRID, _MOST_ZOOMS = 2**13, 2**11, 30  # points at which a density is evaluated
_FARTHEST, _RESOLVED = 690.0, 1e-11  # the log of a value; and the least distance over a bound
_FLANK_KNOTS = 200  # across each component of a mixture, however light
_GROWTH = 1.004  # of the gaps between whole numbers, far from the middle and the bounds


class Table(NamedTuple):
    """Knots to interpolate between; by whole steps if it `is_whole`."""

    normals: np.ndarray
    values: np.ndarray
    is_whole: bool = False

    def __call__(self, normals: np.ndarray) -> np.ndarray:
        values = np.interp(normals, self.normals, self.values)
        return self.values[0] + np.floor(values - self.values[0]) if self.is_whole else values

    def bends(self) -> np.ndarray:
        """For each cell, a monotone cubic's slope at both ends, over its mean slope, less 1.

        Straight lines would make the density a staircase, which a sharp likelihood can see. A slope
        is the harmonic mean of its two cells', and at most 3 times each (Fritsch and Carlson 1980).
        """
        with np.errstate(all="ignore"):
            widths = np.diff(self.normals)
            slopes = np.diff(self.values) / widths
            near, ratios = widths[1:] / (widths[:-1] + widths[1:]), slopes[:-1] / slopes[1:]
            ends = 1 / (near + (1 - near) * ratios)
            is_smooth = np.isfinite(ratios) & (ratios > 0) & (not self.is_whole)
            starts, ends = (np.where(is_smooth, x.clip(0, 3) - 1, 0) for x in (ends * ratios, ends))
        return np.c_[np.append(0, starts), np.append(ends, 0)]


def tables_of(law: Law) -> list[Table]:
    """One for each column."""
    with np.errstate(all="ignore"):
        found: list[Table | None] = [None] * len(law.lower)
        for route in _routes(law):
            if None in found:
                found = [old or new for old, new in zip(found, route(law), strict=True)]
    if None in found:
        raise ValueError(
            f"the input {law.name} has invalid parameters, or its density, quantiles and tails "
            "disagree with each other. Check them, or transform a normal input inside the score."
        )
    return [x for x in found if x]


def _routes(law: Law) -> list[Callable[[Law], list[Table | None]]]:
    if law.atoms is not None:
        return [_of_atoms]
    if law.parts:
        return [_of_components]
    if law.is_discrete:
        return [_of_whole_numbers]
    if law.quantiles is None:
        return [_of_density]
    if law.has_slow_quantiles:
        return [_of_density, _of_quantiles]
    return [_of_good_quantiles, _of_density, _of_quantiles]


def _spaced_normals(count: int) -> np.ndarray:
    """Six times closer in the middle than at the ends."""
    return _REACH * np.sinh(np.linspace(-2.5, 2.5, count)) / np.sinh(2.5)


def _by_tail(
    functions: tuple[Columns, Columns], normals: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    return np.concatenate([functions[0](rows[normals < 0]), functions[1](rows[normals >= 0])])


def _agree(law: Law, normals: np.ndarray, values: np.ndarray, tolerance: float) -> np.ndarray:
    """Whether each value's own tail is that of its normal number, or at an atom spans it."""
    if law.tails is None:
        return np.isfinite(values)
    outward = np.sign(normals)[:, None] * (0.5 if law.is_discrete else 8 * np.spacing(abs(values)))
    middle = values - 0.5 * law.is_discrete  # some take only whole numbers
    less, more = (_by_tail(law.tails, normals, middle + x) for x in (outward, -outward))
    wanted = special.ndtr(-abs(normals))[:, None]
    slack = np.clip(tolerance * (normals[:, None] / 6) ** 4, tolerance, 0.1)  # knots thin out
    return np.isfinite(values) & (less <= wanted * (1 + slack)) & (more >= wanted * (1 - slack))


def _of_quantiles(law: Law, between_knots: bool = False) -> list[Table | None]:
    """As far out as they agree with the tails; at the knots, or between them too."""
    assert law.quantiles is not None
    normals = _spaced_normals(KNOTS)
    if not between_knots:  # the last resort, so it asks for no more than is likely to work
        normals = np.linspace(-7, 7, KNOTS // 2)
    tails = special.ndtr(-abs(normals))[:, None] * np.ones(len(law.lower))
    values = _by_tail(law.quantiles, normals, tails)
    points = normals, values
    if between_knots:
        points = (normals[1:] + normals[:-1]) / 2, values[1:] / 2 + values[:-1] / 2
    tables: list[Table | None] = []
    for column, agrees in zip(values.T, _agree(law, *points, _TOLERANCE).T, strict=True):
        wrong = points[0][~agrees]
        low, high = wrong[wrong < 0].max(initial=-_END), wrong[wrong >= 0].min(initial=_END)
        kept = (normals > low) & (normals < high)
        is_enough = min(-low, high) >= (_GOOD_REACH if between_knots else _LEAST_REACH)
        tables.append(Table(normals[kept], column[kept]) if is_enough else None)
    return tables


def _of_good_quantiles(law: Law) -> list[Table | None]:
    return _of_quantiles(law, between_knots=True)


def _of_atoms(law: Law) -> list[Table | None]:
    """Two knots at each step from one value to the next."""
    assert law.atoms is not None
    values, masses = law.atoms
    if len(values) > KNOTS // 2:
        raise ValueError(
            f"an input may list {KNOTS // 2:,} values, but one has {len(values):,}. Use "
            "scipy.stats.rv_histogram."
        )
    return [Table(np.repeat(_borders(np.log(masses)), 2)[1:-1], np.repeat(values, 2))]


def _of_components(law: Law) -> list[Table | None]:
    """From the table of each, as a grid for the whole could step over a light and distant one."""
    own = [table for part in law.parts for table in tables_of(part)]
    mixtures = zip(law.part_of, law.shares, strict=True)
    return [_mixed([own[i] for i in chosen], shares) for chosen, shares in mixtures]


def _mixed(tables: list[Table], shares: np.ndarray) -> Table:
    values = np.unique(np.concatenate([x.values for x in tables]))
    normals = np.array([np.interp(values, x.values, x.normals) for x in tables])
    borders = np.pad(normals, ((0, 0), (1, 1)), constant_values=(-_END, _END))
    below, above = (np.diff(special.ndtr(sign * borders)) for sign in (1, -1))
    masses = shares.astype(float) @ np.where(borders[:, 1:] < 0, below, -above).clip(0)
    count = min(_FLANK_KNOTS, KNOTS // (8 * len(tables)))
    flanks = np.ravel([x(np.linspace(-_GOOD_REACH, _GOOD_REACH, count)) for x in tables])
    values = values[np.r_[0, : len(values), -1]]
    return _thinned(values, np.log(masses), tables[0].is_whole, np.searchsorted(values, flanks))


def _of_whole_numbers(law: Law) -> list[Table | None]:
    """Every number near the middle and the bounds, and the trapezoid rule between the others."""
    powers = 2.0 ** np.arange(53)[:, None]
    has_mass = [law.log_density(law.middle + x).max(1) > -_FARTHEST for x in (powers, -powers)]
    extent = 2 * powers[np.any(has_mass, 0)].max(initial=1)
    steps = np.unique(np.floor(_GROWTH ** np.arange(np.log(2 * extent) / np.log(_GROWTH))))
    steps = np.append(0, steps)[:, None]
    low, high = np.fmax(law.lower, law.middle - extent), np.fmin(law.upper, law.middle + extent)
    counts = np.concatenate([law.middle + steps, law.middle - steps, low + steps, high - steps])
    counts = np.vstack([np.sort(counts.clip(low, high), 0), high + 1])
    logs, gaps = np.nan_to_num(law.log_density(counts), nan=-np.inf), np.diff(counts, axis=0)
    sides = logs[:-1] + np.log((gaps + 1) / 2), logs[1:] + np.log((gaps - 1).clip(0) / 2)
    return _checked(law, counts, np.where(gaps > 0, np.logaddexp(*sides), -np.inf))


def _of_density(law: Law) -> list[Table | None]:
    """Integrated in an unbounded coordinate, on a grid that is dense wherever the tail changes."""
    if law.quantiles is not None:
        quartiles = np.vstack([fn(np.full((1, len(law.lower)), 0.25)) for fn in law.quantiles])
        (low, high), centre = _unbounded(law, quartiles), _unbounded(law, law.middle)
    if law.quantiles is None or not np.isfinite([low, high, centre]).all():
        low, centre, high = np.zeros((3, len(law.lower))) + np.array([[-0.5], [0], [0.5]])
        for _ in range(_MOST_ZOOMS):
            free = _grid(law, centre, width := high - low, _ROUGH_GRID)
            borders = _normals_on(law, free)
            rows = np.argmax(borders[:, None] > [[-0.7], [0], [0.7]], 2) + np.array([-1, 0, 1])
            low, centre, high = np.take_along_axis(free.T, rows.clip(0, len(free) - 1), 1).T
            if not np.any(abs(np.log((high - low) / width)) > 1):
                break
    free = _grid(law, centre, high - low, _ROUGH_GRID)
    columns = zip(_normals_on(law, free), free.T, strict=True)
    even = np.array([np.interp(_spaced_normals(_GRID), *column) for column in columns]).T
    values, log_masses = _cells(law, np.sort([*even, *_grid(law, centre, high - low, _GRID)], 0))
    return _checked(law, values[np.r_[0, : len(values), -1]], log_masses)


def _unbounded(law: Law, values: np.ndarray) -> np.ndarray:
    above, below = np.log(values - law.lower), np.log(law.upper - values)
    free = np.where(law.lower > -np.inf, above, 0) - np.where(law.upper < np.inf, below, 0)
    return np.where((law.lower > -np.inf) | (law.upper < np.inf), free, values)


def _grid(law: Law, centre: np.ndarray, scale: np.ndarray, count: int) -> np.ndarray:
    """Of the unbounded coordinate, as far as floats tell the values from the bounds."""
    has_lower, has_upper = law.lower > -np.inf, law.upper < np.inf
    is_bounded, width = has_lower | has_upper, law.upper - law.lower
    unit = np.where(has_lower & has_upper, width, 1)
    first, last = (
        np.where(is_bounded, np.log(np.where(has, _RESOLVED * abs(bound) / unit, 0)), -np.inf)
        for has, bound in ((has_lower, law.lower), (has_upper, law.upper))
    )
    least = np.where(is_bounded, -_FARTHEST, -np.inf)
    grid = np.linspace(-30, 30, count)[:, None]
    free = centre + scale * np.sinh(grid * (1 + (grid / 20) ** 4))
    return free.clip(first.clip(least), -last.clip(least))


def _normals_on(law: Law, free: np.ndarray) -> np.ndarray:
    """The normal quantile of each point of a grid, with a row for each column."""
    return np.array([_borders(x) for x in _cells(law, free)[1].T])[:, 1:-1]


def _cells(law: Law, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A grid's values, and the log masses before its first point, between each two and after."""
    has_lower, has_upper, width = law.lower > -np.inf, law.upper < np.inf, law.upper - law.lower
    kinds = [has_lower & has_upper, has_lower, has_upper]
    inside = np.where(
        free < 0, law.lower + width * special.expit(free), law.upper - width * special.expit(-free)
    )
    values = np.select(kinds, [inside, law.lower + np.exp(free), law.upper - np.exp(-free)], free)
    squeeze = np.log(width) + special.log_expit(free) + special.log_expit(-free)
    logs = law.log_density(values) + np.select(kinds, [squeeze, free, -free], 0)
    logs = np.where(np.isfinite(logs), logs, -np.inf)
    # Within a cell the log density is taken as a line, which is exact in an exponential tail.
    drop = abs(np.diff(logs, axis=0))
    shares = np.where(np.isfinite(drop), special.exprel(-drop), 0.5)
    cells = np.maximum(logs[1:], logs[:-1]) + np.log(shares * np.diff(free, axis=0))
    before, after = (_beyond(free[::x], logs[::x]) for x in (1, -1))
    return values, np.vstack([before, cells, after])


def _beyond(free: np.ndarray, logs: np.ndarray) -> np.ndarray:
    """The log mass of the exponential tail that goes on from the first row."""
    inner = np.argmax(abs(free - free[0]) > 1, 0), np.arange(free.shape[1])
    slope = (logs[inner] - logs[0]) / abs(free[inner] - free[0])
    return np.where((slope > 0) & np.isfinite(slope), logs[0] - np.log(slope), -np.inf)


def _borders(log_masses: np.ndarray) -> np.ndarray:
    """The normal quantile at each border of the cells, from whichever tail is smaller."""
    log_masses = log_masses - special.logsumexp(log_masses)
    below = np.append(-np.inf, np.logaddexp.accumulate(log_masses))
    above = np.append(np.logaddexp.accumulate(log_masses[::-1])[::-1], -np.inf)
    normals = np.where(below < above, 1, -1) * special.ndtri_exp(np.minimum(below, above))
    return np.maximum.accumulate(normals.clip(-_END, _END))


def _thinned(values: np.ndarray, log_masses: np.ndarray, is_whole: bool, also: Any = ()) -> Table:
    """Of the cells between `values`, within KNOTS. It `also` keeps the cells that end at those."""
    normals, spaced = _borders(log_masses), _spaced_normals(KNOTS // 2 - 2 - len(also))
    after = np.append(np.searchsorted(normals, [1e-9 - _END, *spaced, _END]), also).astype(int)
    kept = np.unique([after - 1, after]).clip(0, len(normals) - 1)
    if kept[-1] - kept[0] < KNOTS:
        kept = np.arange(kept[0], kept[-1] + 1)
    return Table(normals[kept], values[kept], is_whole)


def _checked(law: Law, values: np.ndarray, log_masses: np.ndarray) -> list[Table | None]:
    """Tables of the cells between `values`, if they hold all the mass and have the right tails."""
    columns = zip(values.T, log_masses.T, strict=True)
    tables = [_thinned(*column, law.is_discrete) for column in columns]
    probed = np.array([table(_PROBES) for table in tables]).T
    is_far = law.is_discrete & (abs(probed - law.middle) > 1e6)  # a `cdf` may add up every term
    if not law.is_discrete:  # a vague prior has mass beyond the range of float64
        is_far = abs(np.log(abs(probed))) > _FARTHEST - 1
    agrees = _agree(law, _PROBES, np.where(is_far, law.middle, probed), _PROBE_TOLERANCE) | is_far
    most_lost = _LOST_MASS if law.tails else _LOST_MASS / 20  # if nothing else vouches for it
    is_sound = agrees.all(0) & (abs(special.logsumexp(log_masses, 0)) < most_lost)
    return [table if sound else None for table, sound in zip(tables, is_sound, strict=True)]
