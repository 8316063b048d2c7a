"""A first-order transition: where ln g lies below its concave hull, two phases coexist."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq, isotonic_regression

from jssamc.planning import Census

# A narrower or shallower dip is the jaggedness of the lowest levels, or noise.
_LEAST_LEVELS, _LEAST_SHARE, _LEAST_DEPTH, _LEAST_ERRORS = 8, 0.1, 0.05, 4
_LEAST_RISE = 5  # in ln g; less is a few stray states under the rest, and no phase


class Transition(NamedTuple):
    """The latent heat is per site: the difference between the mean energies of the two peaks."""

    temperature: float
    latent_heat: float
    temperature_stderr: float
    latent_heat_stderr: float


def transition_of(
    energy: np.ndarray, log_g: np.ndarray, left_out: np.ndarray, sites: int
) -> Transition | None:
    rows = np.vstack([log_g, left_out])
    found = np.isfinite(rows).all(0)
    energy, rows = energy[found], rows[:, found]
    if (dip := _deepest_dip(energy, rows)) is None:
        return None
    valley, slope = dip
    # The valley's own level is shared, so that a step aside of it changes little.
    upper = (np.sign(np.arange(len(energy)) - valley) + 1) / 2

    def estimates(row: np.ndarray) -> tuple[float, float]:
        def probs(beta: float) -> np.ndarray:
            log_weights = row - beta * energy
            return np.exp(log_weights - np.logaddexp.reduce(log_weights))

        reach = 50 * (slope + 1 / np.diff(energy).min())
        beta = brentq(lambda beta: probs(beta) @ upper - 0.5, -reach, reach, xtol=1e-14)
        return 1 / beta, 2 * probs(beta) @ ((2 * upper - 1) * energy) / sites

    table = np.array([estimates(row) for row in rows])
    return Transition(*map(float, (*table[0], *Census.stderr(table[1:]))))


def _deepest_dip(energy: np.ndarray, rows: np.ndarray) -> tuple[int, float] | None:
    """The level at the bottom of the valley, and the slope of the hull above it."""
    if len(energy) <= _LEAST_LEVELS:
        return None
    gaps = np.diff(energy)
    hull = isotonic_regression(np.diff(rows[0]) / gaps, weights=gaps, increasing=False)
    dips = []
    for low, high in zip(hull.blocks, hull.blocks[1:], strict=False):
        if high - low < max(_LEAST_LEVELS, _LEAST_SHARE * len(energy)) or hull.x[low] <= 0:
            continue
        middle = np.arange(low + (high - low) // 3, high - (high - low) // 3 + 1)
        if rows[0, middle].min() < rows[0, low] + _LEAST_RISE:
            continue
        share = (energy[middle] - energy[low]) / (energy[high] - energy[low])
        depths = rows[:, [low]] * (1 - share) + rows[:, [high]] * share - rows[:, middle]
        errors = np.nan_to_num(Census.stderr(depths[1:]))
        if np.all(depths[0] > np.maximum(_LEAST_DEPTH, _LEAST_ERRORS * errors)):
            dips.append((depths[0].min(), int(middle[depths[0].argmax()]), float(hull.x[low])))
    return max(dips)[1:] if dips else None
