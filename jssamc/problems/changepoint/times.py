"""The times of a series, counted in its usual step: for even times, the row numbers."""

from typing import Any

import numpy as np

_JITTER = 0.25  # of a step: times that all lie this near to whole steps are taken to be on them


def _as_numbers(times: Any) -> np.ndarray:
    """Dates that keep to one week of the month count in months, whose lengths differ."""
    times = np.asarray(times.to_timestamp() if hasattr(times, "to_timestamp") else times)
    if getattr(times[0], "tzinfo", None):  # NumPy has no time zones, so these become UTC
        times = np.array([time.replace(tzinfo=None) - time.utcoffset() for time in times])
    if times.dtype.kind in "iuf":
        return times.astype(float)
    if times.dtype.kind == "m" or hasattr(times[0], "total_seconds"):
        return times.astype("timedelta64[us]") / np.timedelta64(1, "s")
    times = times.astype("datetime64[us]")
    months = times.astype("datetime64[M]")
    if np.ptp(times - months) < np.timedelta64(7, "D") and np.diff(months).astype(bool).all():
        return months.astype(float)
    return (times - np.datetime64(0, "s")) / np.timedelta64(1, "s")


def first_disorder(times: np.ndarray) -> int:
    """The first row that does not carry on the way that most times go, or 0 if there is none."""
    signs = np.sign(np.diff(times).astype(float))
    return int(np.argmax(np.append(False, signs != (1 if signs.sum() >= 0 else -1))))


def in_steps(times: Any, rows: int) -> np.ndarray:
    """The time since the first row, which rises even if the times fall."""
    if times is None:
        return np.arange(float(rows))
    if np.shape(times) != (rows,):
        raise ValueError(f"times has shape {np.shape(times)}. Give one for each of {rows:,} rows.")
    try:
        numbers = _as_numbers(times)
    except (TypeError, ValueError) as error:
        raise TypeError(f"times must be numbers, dates or ISO 8601 strings: {error}") from None
    for row in np.flatnonzero(~np.isfinite(numbers))[:1]:
        raise ValueError(f"The time of row {row} is missing. Fill it in, or remove the row.")
    if row := first_disorder(numbers):
        remedy = "Sort the rows, and give each series a call or a column of its own."
        raise ValueError(f"The time of row {row} is repeated or out of order. {remedy}")
    gaps = np.abs(np.diff(numbers))
    median = np.quantile(gaps, 0.5, method="lower")
    steps = np.abs(numbers - numbers[0]) / gaps[np.abs(gaps / median - 1) < _JITTER].mean()
    whole = np.rint(steps)
    return whole if np.abs(steps - whole).max() < _JITTER and np.diff(whole).all() else steps
