"""A search for every way into an event on standard normal inputs, whatever the score's units.

Climbing follows the score, so it misses a way that shows only near the threshold. Scouts ask only
whether a point is in the event. They are found among inputs of a wider spread, where the event is
common, and each narrows its own spread while it stays inside. None is resampled, so none is lost.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jssamc.moves.crank_nicolson import crank_nicolson_step

Scores = Callable[[np.ndarray], np.ndarray]
_WIDENING, _COMMON = 1.45, 0.15
_ACCEPTANCE, _NARROWING = 0.28, 0.6
_ARRIVED, _SETTLING = 0.8, 8  # the share of scouts that must arrive, and the steps after that
_REMEMBERED = 40  # steps


class Scouts(NamedTuple):
    """Points are in units of the spread that they had, so a path leads from the bulk outwards."""

    ends: np.ndarray  # of those that arrived, the earliest first
    paths: np.ndarray
    owners: np.ndarray  # of each point on a path, as a row of `ends`
    tried: np.ndarray  # the last proposals, as they were scored
    scores: np.ndarray


def scout(
    rng: np.random.Generator,
    scores: Scores,
    threshold: float,
    shape: tuple[int, int],
    widest: float,
    most_batches: int,
    dtype: Any,
) -> Scouts:
    """`scores` is called at most `most_batches` times, on points of `shape`."""
    count, spread, hits, spreads = shape[0], 1.0, np.zeros((0, shape[1]), dtype), np.zeros(0, dtype)
    used, share = 0, 0.0
    while widest > 1 and len(hits) < count and used < min(16, most_batches // 3):
        spread = min(spread * _WIDENING, widest) if share < _COMMON else spread
        x = rng.standard_normal(shape, dtype)
        inside = scores(spread * x) >= threshold
        hits, used, share = np.r_[hits, x[inside]], used + 1, inside.mean()
        spreads = np.r_[spreads, np.full(inside.sum(), spread, dtype)]
    if not len(hits):
        return Scouts(hits, hits, np.zeros(0, int), hits, spreads)
    chosen = np.resize(np.arange(len(hits))[::-1], count)
    x, spreads, steps = hits[chosen], spreads[chosen], np.full(count, 0.7, dtype)
    paths, owners, tried, values = [x], [np.arange(count)], [], []
    late, settling = np.zeros(count), 0
    while used < most_batches and settling < _SETTLING:
        new = crank_nicolson_step(x, -x, steps[:, None], rng.standard_normal(shape, dtype))
        narrower = np.maximum(spreads * np.exp(-_NARROWING * steps**2), 1)
        tried.append(narrower[:, None] * new)
        values.append(scores(tried[-1]))
        inside = values[-1] >= threshold
        x, spreads = np.where(inside[:, None], new, x), np.where(inside, narrower, spreads)
        steps = np.minimum(steps * np.exp(0.25 * (inside.astype(dtype) - _ACCEPTANCE)), 1)
        del tried[:-_REMEMBERED], values[:-_REMEMBERED]
        paths.append(new[inside])
        owners.append(np.flatnonzero(inside))
        late += spreads - 1
        used, settling = used + 1, settling + (np.mean(spreads == 1) >= _ARRIVED)
    # One that is nearly there has found its way too.
    order = np.argsort(late)
    order = order[spreads[order] < max(1.25 * spreads.min(), 1.25)]
    rows = np.full(count, -1)
    rows[order] = np.arange(len(order))
    owner = rows[np.concatenate(owners)]
    return Scouts(
        x[order] * spreads[order, None],
        np.concatenate(paths)[owner >= 0],
        owner[owner >= 0],
        np.concatenate(tried),
        np.concatenate(values),
    )
