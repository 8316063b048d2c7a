"""A search for every failure mode of an event on standard normal inputs, in any units of the score.

Splitting follows the score, so it misses a failure mode that shows only near the threshold. This
search asks only whether a point is in the event. It starts as scaled-sigma sampling does (Sun et
al. 2015), from inputs with a larger standard deviation, under which the event is common. Each hit
then starts a Crank-Nicolson chain, which lowers its own sigma to 1 while it stays in the event. The
chains are never resampled, so none of their failure modes is lost.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jssamc.moves.crank_nicolson import crank_nicolson_step
from jssamc.support import float_type

Scores = Callable[[np.ndarray], np.ndarray]
_WIDENING, _COMMON = 1.45, 0.15  # sigma grows by this factor until this share of the draws hit
_MOST_WIDENINGS = 16
_FIRST_STEP, _ACCEPTANCE, _GAIN = 0.7, 0.28, 0.25  # each chain tunes its step, by Robbins-Monro
_NARROWING = 0.6  # a proposal lowers log sigma by this, times the step squared
_ARRIVED, _SETTLING = 0.8, 8  # the share of chains that must reach sigma 1, and steps after that
_NEARLY = 1.25  # a chain within this factor of the least sigma has found its failure mode too
_REMEMBERED = 40  # steps whose proposals are kept


class ScaledChains(NamedTuple):
    """Points are in units of their own sigma, so a path leads out from the bulk."""

    ends: np.ndarray  # of those that arrived, the earliest first
    paths: np.ndarray
    owners: np.ndarray  # of each point on a path, as a row of `ends`
    tried: np.ndarray  # the last proposals, as they were scored
    scores: np.ndarray
    sigma: float  # at which the event is common, or the widest that was tried


def search(
    rng: np.random.Generator,
    scores: Scores,
    threshold: float,
    shape: tuple[int, int],
    widest: float,
    most_calls: int,
) -> ScaledChains:
    """`scores` is called at most `most_calls` times, on points of `shape`."""
    count, dtype, sigma, used, share = shape[0], float_type(), 1.0, 0, 0.0
    hits, sigmas = np.zeros((0, shape[1]), dtype), np.zeros(0, dtype)
    while widest > 1 and len(hits) < count and used < min(_MOST_WIDENINGS, most_calls // 3):
        sigma = min(sigma * _WIDENING, widest) if share < _COMMON else sigma
        x = rng.standard_normal(shape, dtype)
        inside = scores(sigma * x) >= threshold
        hits, used, share = np.r_[hits, x[inside]], used + 1, inside.mean()
        sigmas = np.r_[sigmas, np.full(inside.sum(), sigma, dtype)]
    if not len(hits):
        return ScaledChains(hits, hits, np.zeros(0, int), hits, sigmas, sigma)
    chosen = np.resize(np.arange(len(hits))[::-1], count)
    return narrowed(rng, scores, threshold, hits[chosen], sigmas[chosen], most_calls - used)


def narrowed(
    rng: np.random.Generator,
    scores: Scores,
    threshold: float,
    x: np.ndarray,
    sigmas: np.ndarray,
    most_calls: int,
) -> ScaledChains:
    """Chains from the points `x`, each of which is in the event once multiplied by its sigma."""
    count, shape, dtype, used, widest = len(x), x.shape, x.dtype, 0, float(sigmas.max())
    steps = np.full(count, _FIRST_STEP, dtype)
    paths, owners, tried, values = [x], [np.arange(count)], [], []
    lateness, settling = np.zeros(count), 0
    while used < most_calls and settling < _SETTLING:
        new = crank_nicolson_step(x, -x, steps[:, None], rng.standard_normal(shape, dtype))
        narrower = np.maximum(sigmas * np.exp(-_NARROWING * steps**2), 1)
        tried.append(narrower[:, None] * new)
        values.append(scores(tried[-1]))
        inside = values[-1] >= threshold
        x, sigmas = np.where(inside[:, None], new, x), np.where(inside, narrower, sigmas)
        steps = np.minimum(steps * np.exp(_GAIN * (inside.astype(dtype) - _ACCEPTANCE)), 1)
        del tried[:-_REMEMBERED], values[:-_REMEMBERED]
        paths.append(new[inside])
        owners.append(np.flatnonzero(inside))
        lateness += sigmas - 1
        used, settling = used + 1, settling + (np.mean(sigmas == 1) >= _ARRIVED)
    order = np.argsort(lateness)
    order = order[sigmas[order] < _NEARLY * sigmas.min()]
    rows = np.full(count, -1)
    rows[order] = np.arange(len(order))
    owner = rows[np.concatenate(owners)]
    return ScaledChains(
        x[order] * sigmas[order, None],
        np.concatenate(paths)[owner >= 0],
        owner[owner >= 0],
        np.concatenate(tried),
        np.concatenate(values),
        widest,
    )
