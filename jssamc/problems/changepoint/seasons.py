"""Finding a season, and taking it out.

A series here has a column for each variable, and NaN in its missing rows. Times are in steps.
"""

import numpy as np
from scipy import ndimage

from .noise import clipped, detrended_differences

_HARMONICS = 12  # enough for any shape over 24 steps, and too few to pass for a run of changes
_LEAST_CYCLES = 4
_LONGEST_GRID = 2**22  # of the Fourier transform, however long the gaps are


def _peaks(series: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies, and the log Bayes factor (by BIC) of a sine wave at each.

    The periodogram of the differences, each placed at its nearest step, is compared with its own
    running median, so that neither changes nor autocorrelation count as a wave.
    """
    cells = np.rint(times[1:] - times[0]).astype(int)
    fine = 32 if cells[-1] < 20_000 else 4
    size = min(fine * (cells[-1] + 1), _LONGEST_GRID)
    # Frequencies closer than this are not independent, as gaps add nothing to the data.
    stride, ratio = max(size // len(times), 1), np.zeros(size // 2 + 1)
    for values in series.T:
        steps = clipped(detrended_differences(values, times))
        power = np.abs(np.fft.rfft(np.bincount(cells % size, steps, size))) ** 2
        usual = ndimage.median_filter(power[::stride], 21, mode="mirror") / np.log(2)
        usual = np.interp(np.arange(len(power)) / stride, np.arange(len(usual)), usual)
        ratio += power / (usual + 1e-6 * power.max() + 1e-300)
    return np.fft.rfftfreq(size), ratio - series.shape[1] * np.log(len(times))


def likeliest_period(series: np.ndarray, times: np.ndarray) -> float | None:
    """In steps. None if no wave stands out."""
    known = np.isfinite(series[:, 0])
    n, span = known.sum(), np.ptp(times[known]) + 1
    if n < 4 * _LEAST_CYCLES:
        return None
    frequencies, gains = _peaks(series[known], times[known])
    total = np.where(frequencies * span >= _LEAST_CYCLES, gains, -np.inf)
    for harmonic in range(2, _HARMONICS + 1):
        total[: len(gains[::harmonic])] += gains[::harmonic].clip(0)
    if total.max() < np.log(n) / 2:
        return None
    period = 1 / frequencies[total.argmax()]
    drift = span * abs(1 / period - 1 / round(period))  # in cycles, over the whole series
    return round(period) if drift < 0.15 else float(period)


def _fitted(series: np.ndarray, times: np.ndarray, waves: np.ndarray) -> np.ndarray:
    """Sine waves, by Huber's regression on the differences, in which a change is one outlier."""
    known, angles = np.isfinite(series[:, 0]), 2 * np.pi * np.outer(times, waves)
    basis = np.column_stack([np.cos(angles), np.sin(angles), times])
    steps, design = np.diff(series[known], axis=0), np.diff(basis[known], axis=0)
    lengths = np.sqrt(design[:, -1:].clip(1))  # much else may happen in a long gap
    inverse = np.linalg.pinv(design / lengths, rcond=1e-6)
    coefficients = np.zeros((basis.shape[1], series.shape[1]))
    for _ in range(8):
        coefficients += inverse @ clipped((steps - design @ coefficients) / lengths)
    return basis[:, :-1] @ coefficients[:-1]


def season(series: np.ndarray, times: np.ndarray, period: float) -> tuple[np.ndarray, int]:
    """The repeating part of each column, and how many coefficients it has.

    Harmonics are added while any stands out in what is left, since in a series with gaps a strong
    one hides the weak.
    """
    if not 2 <= period <= (span := times[-1] + 1) / 2:
        raise ValueError(f"period must be from 2 steps to half of the series' {span:,.0f}.")
    waves = np.arange(1, min(period // 2, _HARMONICS) + 1) / period
    known, used, part = np.isfinite(series[:, 0]), np.zeros(len(waves), bool), 0 * series
    while True:
        gains = np.interp(waves, *_peaks((series - part)[known], times[known]))
        wanted = used | (gains > 0) | (waves == waves[0])
        if (wanted == used).all():
            return part, 2 * used.sum() * series.shape[1]
        used, part = wanted, _fitted(series, times, waves[wanted])
