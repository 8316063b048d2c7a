"""Robust views of a series' noise: its differences, its outliers and its rounding."""

import numpy as np
from scipy import ndimage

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


def detrended_differences(values: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Between neighbours in a column, less the median slope."""
    steps, gaps = np.diff(values), np.diff(times)
    return steps - np.median(steps / gaps) * gaps


def clipped(steps: np.ndarray) -> np.ndarray:
    """Differences, with those at changes and outliers cut down to the size of the rest."""
    centre = np.median(steps, axis=0)
    limit = 2.5 * np.quantile(np.abs(steps - centre), 0.9, axis=0)
    return steps.clip(centre - limit, centre + limit)


def running_level(series: np.ndarray) -> np.ndarray:
    """Of each column, by a median wide enough to show little of the noise."""
    return np.apply_along_axis(ndimage.median_filter, 0, series, _NEARBY, mode="nearest")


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
    excess = [_excess(values, _OUTLYING, beside=True) for values in series[rows].T]
    return rows[np.any(excess, axis=0)]


def winsorised(values: np.ndarray) -> np.ndarray:
    """A column with its heavy tails pulled in, as they would pass for changes of spread."""
    return values - _excess(values, _TAIL)
