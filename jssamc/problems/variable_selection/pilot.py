"""A greedy search, which tells the sampler where to start, what to propose and how far to go."""

from typing import NamedTuple

import numpy as np

from .regression import Regression, log_choose

ALL_SIZES_UP_TO = 32
_NEGLIGIBLE = 12.0  # in log probability


class Path(NamedTuple):
    """For each size, a good model and the odds of each column given the rest of that model."""

    models: np.ndarray
    log_odds: np.ndarray
    scores: np.ndarray


class _Sweeper:
    """Goodnight's (1979) sweep: the fit of every neighbouring model, in O(p^2) a change."""

    def __init__(self, data: Regression) -> None:
        table = np.column_stack([data.x, data.y])
        self.matrix, self.included = table.T @ table, np.zeros(data.p, bool)

    def neighbours(self) -> np.ndarray:
        """1 - R^2 with each column flipped; unchanged for one that adds no direction."""
        pivots = np.diag(self.matrix)[:-1]
        pivots = np.where(self.included | (pivots > 1e-13), pivots, np.inf)
        return self.matrix[-1, -1] - self.matrix[:-1, -1] ** 2 / pivots

    def flip_best(self, among_included: bool) -> int:
        allowed = self.included == among_included
        j = int(np.argmin(np.where(allowed, self.neighbours(), np.inf)))
        column, pivot = self.matrix[j].copy(), self.matrix[j, j]
        pivot = pivot if among_included else max(pivot, 1e-13)
        self.matrix -= np.outer(column, column / pivot)
        self.matrix[j] = self.matrix[:, j] = column / abs(pivot)
        self.matrix[j, j] = -1 / pivot
        self.included[j] ^= True
        return j


def greedy(data: Regression, largest: int) -> Path:
    """The better at each size of forward selection and, if all columns fit, backward elimination.

    Only the second finds columns that matter together and not apart.
    """
    sweeper, steps = _Sweeper(data), []
    for size in range(largest + 1):
        if size:
            sweeper.flip_best(False)
        steps.append(_exchanged(data, sweeper))
    if data.p <= data.n - 2 - len(data.always):
        while not sweeper.included.all():
            sweeper.flip_best(False)
        for size in reversed(range(1, data.p)):
            sweeper.flip_best(True)
            if size <= largest:
                steps[size] = max(steps[size], _exchanged(data, sweeper), key=lambda x: x.scores)
    return Path(*map(np.array, zip(*steps, strict=True)))


def _exchanged(data: Regression, sweeper: _Sweeper) -> Path:
    """One row of a path, after exchanging columns for as long as that helps."""
    size = int(sweeper.included.sum())
    for _ in range(3 if 0 < size < min(data.p, data.n - 2 - len(data.always)) else 0):
        if sweeper.flip_best(False) == sweeper.flip_best(True):
            break
    signs, here = np.where(sweeper.included, -1, 1), sweeper.matrix[-1, -1]
    there = data.log_bayes_factor(size + signs, sweeper.neighbours())
    return Path(
        sweeper.included.copy(),
        signs * (there - data.log_bayes_factor(size, here)) + data.log_odds,
        data.log_posterior(size, here) + data.log_odds @ sweeper.included,
    )


def inclusion_by_size(path: Path) -> np.ndarray:
    """A guess at P(column | size): its odds, with all odds scaled to give that size."""
    sizes = np.arange(len(path.models))
    low, high = -path.log_odds.max(1) - 20, -path.log_odds.min(1) + 20
    for _ in range(50):
        middle = (low + high) / 2
        probs = (1 + np.tanh((path.log_odds + middle[:, None]) / 2)) / 2
        too_many = probs.sum(1) > sizes
        low, high = np.where(too_many, low, middle), np.where(too_many, middle, high)
    return probs


def updated(inclusion: np.ndarray, models: np.ndarray) -> np.ndarray:
    """The guess at P(column | size), corrected by sampled models of about each size."""
    sizes, sampled = np.arange(len(inclusion))[:, None], models.sum(1)
    weights = np.exp(-(((sampled - sizes) / (0.3 + sizes / 12)) ** 2) / 2)
    return (weights @ models + 20 * inclusion) / (weights.sum(1, keepdims=True) + 20)


def log_mass_bounds(data: Regression, path: Path, rng: np.random.Generator) -> np.ndarray:
    """A lower bound on the posterior mass of every size.

    A greedy model is filled up at random, and the mean score of the results bounds their total
    (Jensen's inequality). That finds a second mode among large models, which a walk would miss.
    """
    bounds = np.full(data.max_size + 1, -np.inf)
    bounds[: len(path.scores)] = path.scores
    best = int(path.scores.argmax())
    for core in {0, best // 2, best, *(min(best + more, len(path.scores) - 1) for more in (3, 8))}:
        sizes, inside = np.arange(core, data.max_size + 1), path.models[core]
        scores = []
        for _ in range(8 if data.max_size <= 300 else 2):
            order = np.append(np.flatnonzero(inside), rng.permutation(np.flatnonzero(~inside)))
            table = np.column_stack([data.x[:, order[: data.max_size]], data.y])
            parts = np.asarray(np.linalg.qr(table, mode="r"))[:, -1] ** 2
            own = np.append(0, np.cumsum(data.log_odds[order]))[sizes]
            scores.append(data.log_posterior(sizes, np.cumsum(parts[::-1])[::-1][sizes]) + own)
        totals = np.mean(scores, 0) + log_choose(data.p - core, sizes - core)
        bounds[core:] = np.maximum(bounds[core:], totals)
    return bounds


def largest_likely_size(bounds: np.ndarray) -> int:
    return int(np.flatnonzero(bounds > bounds.max() - _NEGLIGIBLE).max())
