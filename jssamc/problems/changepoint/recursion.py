"""Sums and maxima over all segmentations, by dynamic programming in O(kmax n^2)."""

import numpy as np

from .posterior import Posterior


def log_sum_exp(terms: np.ndarray) -> np.ndarray:
    """Over the last axis. It overwrites the terms."""
    top = terms.max(axis=-1, keepdims=True)
    terms -= np.where(np.isfinite(top), top, 0)
    # Clipping avoids the slow path that exp takes when it underflows.
    np.maximum(terms, -700, out=terms)
    return top[..., 0] + np.log(np.exp(terms, out=terms).sum(axis=-1))


def _added(part: np.ndarray, scores: np.ndarray, buffer: np.ndarray) -> np.ndarray:
    """In a buffer that is used again, as fresh memory would cost more than the sums."""
    return np.add(part, scores, out=buffer[: part.size].reshape(part.shape))


def log_total(posterior: Posterior, candidates: np.ndarray) -> float:
    """The log sum over segmentations at these points, each change having the odds of the first."""
    bounds, odds = posterior.bounds(candidates), posterior.log_odds(0)
    totals = np.zeros(len(bounds))
    for first in range(1, len(bounds), 32):  # scoring a few rows at once saves calls
        scores = posterior.segments(bounds[: first + 32], bounds[first : first + 32, None])
        for b, row in enumerate(scores, start=first):
            totals[b] = log_sum_exp(totals[:b] + row[:b]) + odds
    return float(totals[-1] - odds)


def log_priors(posterior: Posterior, kmax: int) -> np.ndarray:
    """For k = 0..kmax, and -inf below the user's kmin."""
    priors = np.array([posterior.log_prior(k) for k in range(kmax + 1)])
    priors[: posterior.kmin] = -np.inf
    return priors


def forward(posterior: Posterior, kmax: int) -> np.ndarray:
    """[j, b]: the log sum over all ways to cut the first b points into j segments."""
    table = np.full((kmax + 2, posterior.n + 1), -np.inf)
    table[0, 0], buffer = 0, np.empty(table.size)
    for b in range(1, posterior.n + 1):
        scores = posterior.segments(np.arange(b), b)
        table[1:, b] = log_sum_exp(_added(table[:-1, :b], scores, buffer))
    return table


def change_probabilities(posterior: Posterior, ahead: np.ndarray) -> np.ndarray:
    """The probability that a segment starts at each point, given the `forward` table."""
    n = posterior.n
    behind, buffer = np.full_like(ahead, -np.inf), np.empty(ahead.size)
    behind[1:, n] = log_priors(posterior, len(ahead) - 2)
    for a in range(n - 1, -1, -1):
        scores = posterior.segments(a, np.arange(a + 1, n + 1))
        behind[:-1, a] = log_sum_exp(_added(behind[1:, a + 1 :], scores, buffer))
    return np.append(0, np.exp(log_sum_exp((ahead + behind).T[1:n]) - behind[0, 0]))


def draw(posterior: Posterior, ahead: np.ndarray, probs: np.ndarray, count: int) -> np.ndarray:
    """Independent segmentations, one a row, padded with n. `probs` is P(k) from k = 0."""
    rng = np.random.default_rng(0)
    k = rng.choice(len(probs), count, p=probs)
    changes = np.full((count, k.max() + 1), posterior.n)
    for j in range(k.max(), 0, -1):
        for stop in np.unique(changes[k >= j, j]):
            chosen = (k >= j) & (changes[:, j] == stop)
            terms = ahead[j, :stop] + posterior.segments(np.arange(stop), stop)
            weights = np.exp(terms - terms.max())
            changes[chosen, j - 1] = rng.choice(stop, chosen.sum(), p=weights / weights.sum())
    return changes


def best_subset(posterior: Posterior, candidates: np.ndarray, kmax: int) -> np.ndarray:
    """The most probable segmentation whose changes are all among the sorted candidates."""
    bounds = posterior.bounds(candidates)
    table = np.full((kmax + 2, len(bounds)), -np.inf)
    table[0, 0] = 0
    previous, buffer = np.zeros(table.shape, int), np.empty(table.size)
    for b in range(1, len(bounds)):
        terms = _added(table[:-1, :b], posterior.segments(bounds[:b], bounds[b]), buffer)
        previous[1:, b] = terms.argmax(axis=1)
        table[1:, b] = terms[np.arange(kmax + 1), previous[1:, b]]
    k = int(np.argmax(table[1:, -1] + log_priors(posterior, kmax)))
    path = [len(bounds) - 1]
    for j in range(k + 1, 1, -1):
        path.append(previous[j, path[-1]])
    return bounds[path[:0:-1]]
