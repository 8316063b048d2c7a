"""A search for a failure mode that another hides, both in the score and among widened draws.

A surrogate that is fitted to widened draws learns the modes that set the score there. A draw that
fails although the surrogate is sure that it is safe belongs to some other mode. Scaled-sigma chains
follow such draws inwards, and are kept out of the surrogate's event, which would soon take them.
"""

import numpy as np

from jssamc.support import float_type

from . import kriging, scaled_sigma
from .scaled_sigma import Scores

_CHUNK = 32  # batches that are drawn at a time; the first chunk trains the surrogate
_SURE = 8.0  # its median errors below the threshold: far out even for errors with long tails


def search(
    rng: np.random.Generator,
    margin: Scores,
    sigma: float,
    shape: tuple[int, int],
    draws: float,
    most_calls: int,
) -> np.ndarray:
    """Points where `margin` reaches 0, from about so many `draws` and then calls of `shape`."""
    (count, size), dtype = shape, float_type()
    found, chunk = np.zeros((0, size), dtype), min(_CHUNK * count, int(draws / 3) // count * count)
    if sigma <= 1 or not chunk:
        return found
    x = sigma * rng.standard_normal((chunk, size), dtype)
    if (model := kriging.fit(rng, x / sigma, margin(x))) is None:
        return found
    for _ in range(int(draws // chunk) - 1):
        x = sigma * rng.standard_normal((chunk, size), dtype)
        x = x[margin(x) >= 0]
        found = np.r_[found, x[model(x / sigma) < -_SURE * model.error]]
    if not len(found):
        return found

    def unexplained(x: np.ndarray) -> np.ndarray:
        return np.where(model(x / sigma) < -model.error, margin(x), -np.inf)

    starts = np.resize(found[np.argsort(model(found / sigma))] / sigma, shape)
    sigmas = np.full(count, sigma, dtype)
    return scaled_sigma.narrowed(rng, unexplained, 0.0, starts, sigmas, most_calls).ends
