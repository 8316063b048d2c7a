"""What is taken out of a series before its segments are scored: a season, and outliers.

A series here has a column for each variable, and NaN in its missing rows.
"""

import numpy as np
from scipy import ndimage

_HARMONICS = 12  # enough for any shape over 24 rows, and too few to pass for a run of steps
_LEAST_CYCLES = 4
_OUTLYING = 4.0  # SDs; about where a 1% share of wild values outweighs Gaussian noise
_WINDOW = 7  # of the running median, so up to three wild points in a row are outliers
_NEARBY = 41  # points whose differences give the local noise, to about 20%
_TAIL = 2.0  # SDs; pulling the rest in to here costs Gaussian noise little
_MAD = 1.4826  # a Gaussian's SD over its median absolute deviation


def resolution(values: np.ndarray) -> float:
    """The step to which a column was rounded, if its values repeat; otherwise 0."""
    distinct = np.unique(values)
    repeats = 2 < len(distinct) <= len(values) / 2
    if len(distinct) == 2:  # zeros and ones, unless they are a few clean steps
        repeats = int(np.count_nonzero(np.diff(values))) > 4
    return float(np.diff(distinct).min()) if repeats else 0.0


def tamed(steps: np.ndarray) -> np.ndarray:
    """Centred differences, with those at changes and outliers cut down to the size of the rest."""
    steps = steps - np.median(steps, axis=0)
    limit = 2.5 * np.quantile(np.abs(steps), 0.9, axis=0)
    return steps.clip(-limit, limit)


def _excess(values: np.ndarray, sds: float, beside: bool = False) -> np.ndarray:
    """How far each value lies beyond this many SDs from the running median.

    The SD is the noise's, nearby or overall, whichever is more. With `beside`, the medians just
    before and after the value may vouch for it too.
    """
    if len(values) < 2 * _WINDOW:
        return np.zeros_like(values)
    steps = np.abs(np.diff(values, prepend=values[1]))
    nearby = ndimage.median_filter(steps, min(_NEARBY, len(values)), mode="mirror")
    noise = np.maximum(nearby, np.median(steps)) * _MAD / 2**0.5
    # Where most neighbours are equal, the median step says nothing of the noise.
    limit = sds * noise.clip(max(resolution(values), np.quantile(steps, 0.9) / 3))
    medians = ndimage.median_filter(values, _WINDOW, mode="mirror")
    if beside:  # next to a step, the centred median is the most extreme point of its side
        padded, far = np.pad(medians, _WINDOW // 2, mode="edge"), _WINDOW - 1
        medians = np.array([medians, padded[far:], padded[:-far]])
        medians = np.choose(np.abs(values - medians).argmin(axis=0), medians)
    return values - medians - (values - medians).clip(-limit, limit)


def outliers(series: np.ndarray) -> np.ndarray:
    """The rows at which any column is wild."""
    rows = np.flatnonzero(np.isfinite(series[:, 0]))
    return rows[
        np.any([_excess(values, _OUTLYING, beside=True) for values in series[rows].T], axis=0)
    ]


def winsorised(values: np.ndarray) -> np.ndarray:
    """A column with its heavy tails pulled in, as they would pass for changes of spread."""
    return values - _excess(values, _TAIL)


def _peaks(series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies, and the log Bayes factor (by BIC) of a sine wave at each.

    The spectrum of the differences is compared with its own running median, so that neither steps
    nor autocorrelation count as a wave.
    """
    n, columns = series.shape
    steps = np.diff(series, axis=0)
    known = np.isfinite(steps[:, 0])
    steps[known], steps[~known] = tamed(steps[known]) if known.any() else 0, 0
    fine = 32 if n < 20_000 else 4
    power = np.abs(np.fft.rfft(steps, fine * n, axis=0)) ** 2
    ratio = np.zeros(len(power))
    for column in power.T:
        usual = ndimage.median_filter(column[::fine], 21, mode="mirror") / np.log(2)
        usual = np.interp(np.arange(len(column)) / fine, np.arange(len(usual)), usual)
        ratio += column / (usual + 1e-6 * column.max() + 1e-300)
    return np.fft.rfftfreq(fine * n), ratio - columns * np.log(n)


def likeliest_period(series: np.ndarray) -> float | None:
    """In rows. None if no wave stands out."""
    n = len(series)
    if n < 4 * _LEAST_CYCLES:
        return None
    frequencies, gains = _peaks(series)
    total = np.where(frequencies * n >= _LEAST_CYCLES, gains, -np.inf)
    for harmonic in range(2, _HARMONICS + 1):
        total[: len(gains[::harmonic])] += gains[::harmonic].clip(0)
    if total.max() < np.log(n) / 2:
        return None
    period = 1 / frequencies[total.argmax()]
    drift = n * abs(1 / period - 1 / round(period))  # in cycles, over the whole series
    return round(period) if drift < 0.15 else float(period)


def check_period(period: float | None, rows: int) -> None:
    if period is not None and not 2 <= period <= rows / 2:
        raise ValueError(
            f"period must be from 2 rows to half of the series' {rows:,}, but is {period:g}."
        )


def deseasoned(series: np.ndarray, period: float) -> tuple[np.ndarray, int]:
    """Each column without its repeating part, and how many coefficients that took.

    The fit is to the differences, in which a change is one outlier and a trend is a constant.
    """
    frequencies, gains = _peaks(series)
    waves = np.arange(1, min(period // 2, _HARMONICS) + 1) / period
    waves = waves[(np.interp(waves, frequencies, gains) > 0) | (waves == waves[0])]
    angles = 2 * np.pi * np.outer(np.arange(len(series)), waves)
    basis = np.hstack([np.cos(angles), np.sin(angles)])
    known = np.isfinite(series[:, 0])
    steps, design = np.diff(series[known], axis=0), np.diff(basis[known], axis=0)
    inverse = np.linalg.pinv(design - design.mean(axis=0), rcond=1e-6)
    coefficients = np.zeros((basis.shape[1], series.shape[1]))
    for _ in range(8):
        coefficients += inverse @ tamed(steps - design @ coefficients)
    rest = series - basis @ coefficients
    only_rounding = np.ptp(rest[known], axis=0) < 1e-9 * np.ptp(series[known], axis=0)
    return np.where(only_rounding, 0 * rest + rest[known][0], rest), coefficients.size
