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
_TOO_COMMON, _NARROWING = 0.6, 1.15  # sigma falls by the factor while more than this share fail
_MOST_SCREENED = 3  # draws that are shown to the surrogate, for each that may be scored


def search(
    rng: np.random.Generator,
    margin: Scores,
    sigma: float,
    shape: tuple[int, int],
    draws: float,
    most_calls: int,
    scored: list[tuple[np.ndarray, np.ndarray]],
) -> np.ndarray:
    """Points where `margin` reaches 0, after at most so many `draws`, and then calls of `shape`.

    The first widened draws are added to `scored`, with their margins.
    """
    (count, size), dtype, batches = shape, float_type(), int(draws) // shape[0]
    found, chunk = np.zeros((0, size), dtype), min(_CHUNK, batches // 3)

    def widened(batches: int) -> np.ndarray:
        return sigma * rng.standard_normal((batches * count, size), dtype)

    while sigma > 1 and batches > 2 * chunk > 0:
        batches -= 1
        if np.mean(margin(widened(1)) >= 0) <= _TOO_COMMON:
            break
        sigma /= _NARROWING
    if sigma <= 1 or not chunk:
        return found
    x, batches = widened(chunk), batches - chunk
    scored.append((x, values := margin(x)))
    if (model := kriging.fit(rng, x / sigma, values)) is None:
        return found
    for _ in range(_MOST_SCREENED * batches // chunk):
        x = widened(chunk)
        x = x[model(x / sigma) < -_SURE * model.error]
        if full := min(len(x) // count, batches):
            x, batches = x[: full * count], batches - full
            found = np.r_[found, x[margin(x) >= 0]]
        if not batches or len(found) >= 4 * count:
            break
    if not len(found):
        return found

    def unexplained(x: np.ndarray) -> np.ndarray:
        return np.where(model(x / sigma) < -model.error, margin(x), -np.inf)

    starts = np.resize(found[np.argsort(model(found / sigma))] / sigma, shape)
    sigmas = np.full(count, sigma, dtype)
    return scaled_sigma.narrowed(rng, unexplained, 0.0, starts, sigmas, most_calls).ends
