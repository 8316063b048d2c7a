"""Splits of the pooled values as a target: the statistic, its ties, and the swap that moves."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jssamc
from jssamc.backends.programs import program
from jssamc.precision import require_float64
from jssamc.support import as_floats
from jssamc.target import drop_stale_programs
from jssamc.target.functions import hashable

from .._shared import at, finite_array, one_of, pick

MAX_VALUES = 20_000
ALTERNATIVES = ("greater", "less", "two-sided")
_SLACK_MARGIN = 16  # so the slack for ties is under 0.0005 SD, and adds under 1% to any p
_PROBES, _CAPACITIES = 64, (128, 1024, MAX_VALUES)
Statistic = Callable[[Array, Array], Any]


class Split(NamedTuple):
    x: Any
    y: Any
    total: Any = None  # the sum of x in whole units, for the difference of means
    sizes: Any = None  # of x and y, if they are padded


class Problem(NamedTuple):
    """The p-value is the share of splits with `score(split, side) >= threshold`."""

    start: Split
    score: Callable[[Split, Array], Array]
    side: np.ndarray  # 1, -1, or 0 for both
    threshold: Any
    unit: float  # of the score, on the scale of the statistic
    observed: float
    failures: tuple[jssamc.Caution, ...]


def sided(value: Array, side: Array) -> Array:
    return jnp.where(side == 0, jnp.abs(value), value * side.astype(value.dtype))


def logdensity(split: Split, side: Array) -> Array:
    return jnp.zeros(())


def swap(noise: jssamc.Noise, split: Split, side: Array) -> jssamc.Change:
    """Exchange one value of x with one of y. The engine scores the statistic itself."""
    sizes = (len(split.x), len(split.y)) if split.sizes is None else split.sizes
    i, j = pick(noise.uniform[0], sizes[0]), pick(noise.uniform[1], sizes[1])
    leaving, joining = at(split.x, i), at(split.y, j)
    total = None if split.total is None else split.total + (joining - leaving)
    return jssamc.Change(Split(jssamc.Edit(i, joining), jssamc.Edit(j, leaving), total), 0.0)


def in_standard_size(split: Split) -> Split:
    """The difference of means reads no whole sample, so a few shapes serve all sample sizes."""
    if split.total is None:
        return split
    sizes = len(split.x), len(split.y)
    capacity = next(size for size in _CAPACITIES if size >= max(sizes))
    x, y = (np.pad(part, (0, capacity - len(part))) for part in split[:2])
    return Split(x, y, split.total, (np.int32(sizes[0]), np.int32(sizes[1])))


def problem(x: Any, y: Any, statistic: Statistic | None, alternative: str) -> Problem:
    side = np.array(
        (1, -1, 0)[ALTERNATIVES.index(one_of("alternative", alternative, ALTERNATIVES))]
    )
    first, second = finite_array("x", x, 1), finite_array("y", y, 1)
    if (count := len(first) + len(second)) > MAX_VALUES:
        raise ValueError(
            f"x and y can hold {MAX_VALUES:,} values together, but hold {count:,}. At that size, "
            "use an asymptotic test."
        )
    values = np.append(first, second)
    if statistic is None:
        rounding = np.append(_rounding(first, x), _rounding(second, y))
        return _difference_of_means(values, len(first), rounding, side.astype(np.int32))
    if not callable(statistic):
        raise TypeError(f"statistic must be a function of (x, y), but is {statistic!r}.")
    return _any_statistic(values, len(first), statistic, side.astype(np.int32))


def _rounding(values: np.ndarray, given: Any) -> np.ndarray:
    """How far each value may be from the decimal that it stands for."""
    kind = np.float32 if np.asarray(given).dtype == np.float32 else np.float64
    return np.where(values == np.round(values), 0, np.spacing(np.abs(values).astype(kind)) / 2)


def _total(split: Split, side: Array) -> Array:
    return sided(split.total, side)


def _difference_of_means(
    values: np.ndarray, size: int, rounding: np.ndarray, side: np.ndarray
) -> Problem:
    """It grows with the sum of x's centred values. As int32, that sum never drifts."""
    power = np.frexp(np.abs(values).max())[1]  # so that no sum can overflow
    centred = np.ldexp(values, -power) - np.ldexp(np.sort(values)[len(values) // 2], -power)
    typical = np.median(np.abs(centred[centred != 0])) if centred.any() else 1.0
    centred -= centred.mean()
    swaps = min(size, len(values) - size)
    unit = (np.sort(np.abs(centred))[-swaps:].sum() or 1.0) / 2**29
    # The smaller sample is the one summed, so that the fewest rounding errors add up.
    members = slice(size) if size == swaps else slice(size, None)
    sign = 1 if size == swaps else -1
    units = np.round(sign * centred / unit).astype(np.int32)
    errors = 0.5 + np.sort(np.ldexp(rounding, -power))[-swaps:] / unit
    slack = int(min(np.ceil(2 * errors.sum()) + 1, 2**28))  # no true tie differs by more
    total = np.int32(units[members].sum())
    failures: tuple[jssamc.Caution, ...] = ()
    if slack * unit > 0.01 * typical * swaps**0.5:
        text = (
            "Rounding blurs the differences between splits, so unequal ones count as ties and p "
            "may be too large. Subtract a common offset, give float64 data, or if a few values "
            "dwarf the rest, test their ranks or logs."
        )
        failures = (jssamc.Caution(text, "blurred_ties"),)
    start = Split(units[members], np.delete(units, members), total)
    observed = np.ldexp(centred[:size].mean() - centred[size:].mean(), power)
    threshold = np.int32((total * side if side else abs(total)) - slack)
    in_means = np.ldexp(unit, power) * (1 / size + 1 / (len(values) - size))
    return Problem(start, _total, side, threshold, in_means, float(observed), failures)


@dataclass(frozen=True)
class _Score:
    statistic: Statistic

    def __call__(self, split: Split, side: Array) -> Array:
        value = jnp.asarray(self.statistic(split.x, split.y))
        if value.shape or jnp.iscomplexobj(value):
            raise ValueError(
                f"statistic must return one real number, but returned {value.dtype} of shape "
                f"{value.shape}."
            )
        return sided(value.astype(float), side)


@program("score", "size", one_pass=True)
def scores(score: Callable[..., Array], rows: Array, size: int, side: Array) -> Array:
    """The score of each row of pooled values, whose first `size` are x."""
    return jax.vmap(lambda row: score(Split(row[:size], row[size:]), side))(rows)


@program("score", one_pass=True)
def scores_of_draws(score: Callable[..., Array], draws: Split, side: Array) -> Array:
    return jax.vmap(jax.vmap(score, (0, None)), (0, None))(draws, side)


def _any_statistic(given: np.ndarray, size: int, statistic: Statistic, side: np.ndarray) -> Problem:
    """Splits that tie in exact arithmetic differ in floats. How far is measured on the data."""
    score = _Score(hashable(statistic))
    values, rng = as_floats(given), np.random.default_rng(0)
    distinct, which = np.unique(values, return_inverse=True)
    drop_stale_programs(score, Split(values[:size], values[size:]), side)

    def scored(rows: np.ndarray, side: np.ndarray = side) -> np.ndarray:
        try:
            return np.asarray(scores(score, rows.astype(values.dtype), size, side))
        except jax.errors.JAXTypeError as error:
            raise TypeError(
                "statistic must be written with jax.numpy, with no NumPy, SciPy or Python `if` on "
                f"its arguments. It raised {type(error).__name__}."
            ) from error

    def reordered(rows: np.ndarray) -> np.ndarray:
        return np.hstack([rng.permuted(part, axis=1) for part in np.hsplit(rows, [size])])

    copies = np.tile(values, (_PROBES, 1))
    observed, centre = float(scored(copies, np.ones_like(side))[0]), scored(copies)[0]
    if not np.isfinite(observed):
        raise ValueError(f"statistic(x, y) is {observed}, but must be finite.")
    others = np.abs(scored(rng.permuted(copies, axis=1)) - centre)
    others = others[np.isfinite(others)]
    small = 0.003 * np.ptp(np.quantile(others, [0.1, 0.9])) if len(others) else 0.0
    by_order = np.abs(scored(reordered(copies)) - centre)
    # Equal values are nudged together, so that their ties stay. A jump is not rounding.
    nudges = rng.integers(-1, 2, (_PROBES, len(distinct))) * np.spacing(distinct)
    nudged = (distinct + nudges * (distinct != np.round(distinct)))[:, which]
    noise = np.append(by_order, np.abs(scored(reordered(nudged)) - centre))
    slack = 3 * np.max(noise, where=noise <= small, initial=0) + 4 * np.spacing(abs(centre))

    failures: tuple[jssamc.Caution, ...] = ()
    blurred = np.abs(values - given).max() > 1e-3 * given.std() and np.ptp(given) > 0
    if blurred or 0 < small < _SLACK_MARGIN * slack:
        require_float64()
    if blurred or not by_order.max() <= max(small, slack):
        text = (
            f"The statistic depends on the order within a sample, or {values.dtype} is too coarse "
            "for it, so ties cannot be told. Subtract a common offset from the data, or switch on "
            "jax_enable_x64."
        )
        failures = (jssamc.Caution(text, "blurred_ties"),)
    start = Split(values[:size], values[size:])
    return Problem(start, score, side, values.dtype.type(centre - slack), 1.0, observed, failures)
