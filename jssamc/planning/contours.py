"""The smooth shape of log masses that are jagged, and known only in part."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import correlate1d, distance_transform_edt

_LEAST_WIDTH = 2.0  # regions
_FALL = 1.0  # how far a guess falls for each cell that it is from the known part of a table


class Contour(NamedTuple):
    """For each region in a row.

    Beyond those known, the height goes on down the last slope, but not far: were that slope too
    steep, walkers would fall to the end, and leave a gap behind them.
    """

    height: np.ndarray
    slope: np.ndarray
    spread: np.ndarray  # of the slopes that suit a region: the root of the curvature, or more


def contour(log_masses: np.ndarray) -> Contour:
    """A local quadratic fit, over about as many regions as hold the bulk of the mass."""
    known, index = np.isfinite(log_masses), np.arange(len(log_masses))
    values = np.where(known, log_masses - log_masses[known].max(), 0)
    probs = known * np.exp(values) / np.exp(values[known]).sum()
    width = max(np.sqrt(probs @ (index - probs @ index) ** 2), _LEAST_WIDTH)
    x = np.arange(-np.ceil(4 * width), np.ceil(4 * width) + 1) / width

    def moment(of: np.ndarray, power: int) -> np.ndarray:
        return correlate1d(of, np.exp(-(x**2) / 2) * x**power, mode="constant")[known]

    sums = np.stack([moment(known.astype(float), power) for power in range(5)], -1)
    normal = sums[:, np.add.outer(range(3), range(3))] + np.diag([0, 1e-3, 1e-2])
    targets = np.stack([moment(values, power) for power in range(3)], -1)
    height, slope, bend = np.linalg.solve(normal, targets[..., None])[..., 0].T
    spread = np.sqrt(2 * np.abs(bend) + 1 / 16)
    height, slope, spread = (
        np.interp(index, index[known], y) for y in (height, slope / width, spread / width)
    )
    edge = np.clip(index, *index[known][[0, -1]])
    beyond = values[edge] + np.minimum(slope * np.clip(index - edge, -2 * width, 2 * width), 0)
    return Contour(np.where(index == edge, height, beyond) + log_masses[known].max(), slope, spread)


def filled(log_masses: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """With a guess for each region not known. It errs low, which draws walkers in."""
    known = np.isfinite(log_masses)
    if len(shape) == 1:
        return np.where(known, log_masses, contour(log_masses).height - _FALL)
    distance, nearest = distance_transform_edt(~known.reshape(shape), return_indices=True)
    return (log_masses.reshape(shape)[tuple(nearest)] - _FALL * distance).ravel()
