"""Checking a user's series, and simulating the paper's."""

from typing import Any, NamedTuple

import numpy as np

MAX_POINTS = 2_000_000
MAX_COLUMNS = 20

# Section 4: where each segment ends, its mean, and its standard deviation.
_ENDS = 120, 210, 460, 530, 615, 710, 800, 950, 1000
_MEANS = -0.5, 0.5, 0.0, -1.0, 0.5, 1.0, 0.0, 0.5, 1.0
_SDS = 1.0, 0.5, 1.5, 1.0, 2.0, 1.0, 1.0, 0.5, 1.0


class Simulated(NamedTuple):
    series: np.ndarray
    changes: np.ndarray


def simulate(seed: int = 0) -> Simulated:
    """The 1,000 points of the paper's section 4, and the 8 rows at which a segment starts.

    Example:
        >>> series, changes = changepoint.simulate(seed=1)
        >>> len(series), len(changes)
        (1000, 8)
    """
    means, sds = (np.repeat(each, np.diff(_ENDS, prepend=0)) for each in (_MEANS, _SDS))
    return Simulated(np.random.default_rng(seed).normal(means, sds), np.array(_ENDS[:-1]))


def checked(series: Any, drop_missing: bool, several_columns: bool) -> np.ndarray:
    """The series in float64, a column for each variable, with NaN in the rows to be dropped."""
    if np.iscomplexobj(series):
        raise TypeError("The series is complex. Pass its real part, or its modulus.")
    try:
        if hasattr(series, "to_numpy") and hasattr(series, "isna"):
            series = series.to_numpy(dtype=np.float64, na_value=np.nan)
        values = np.ma.filled(np.ma.asarray(series, dtype=np.float64), np.nan)
    except (TypeError, ValueError) as error:
        raise TypeError(f"The series must be a sequence of numbers: {error}") from None
    if values.ndim == 1 or (values.ndim == 2 and 1 in values.shape):
        values = values.reshape(-1, 1)
    if values.ndim != 2 or not 1 <= values.shape[1] <= (MAX_COLUMNS if several_columns else 1):
        raise ValueError(
            f"The series has shape {values.shape}, but must be one column of numbers, or up to "
            f"{MAX_COLUMNS} columns for --model auto, level or line (`Regression`)."
        )
    if values.size > MAX_POINTS:
        raise ValueError(f"The series is too long: the limit is {MAX_POINTS:,} values. Split it.")
    finite = np.asarray(np.isfinite(values).all(axis=1))
    if not drop_missing and not finite.all():
        row = int(np.argmin(finite))
        raise ValueError(
            f"The series has {values[row].squeeze()} at row {row} (counted from 0), and "
            f"{np.sum(~finite)} missing or infinite values in all. Pass drop_missing=True to "
            "leave them out; the other rows keep their numbers."
        )
    if finite.sum() < 2:
        found = "only one value" if finite.any() else "no values"
        raise ValueError(f"The series has {found}. A change point needs at least two.")
    return np.where(finite[:, None], values, np.nan)


def magnitude(values: np.ndarray) -> np.ndarray:
    """A power of two for each column. Dividing by it is exact, and keeps squares in range."""
    return 2.0 ** (np.frexp(np.nanmax(np.abs(values), axis=0))[1] - 1)


def standardised(values: np.ndarray) -> np.ndarray:
    """Each column at mean 0 and SD 1 (with n - 1). A constant one becomes zeros."""
    scaled = np.asfortranarray(values / magnitude(values))
    centred = np.where(np.ptp(scaled, axis=0) > 0, scaled - scaled.mean(axis=0), 0)
    return centred / centred.std(axis=0, ddof=1).clip(1e-300)
