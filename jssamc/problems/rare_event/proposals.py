"""Densities to draw from in importance sampling, in NumPy, beside the fitted `Mixture`.

As there, log densities leave out the constant (2 pi)^(size / 2).
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage, special

from jssamc.mixtures.subspace import clusters

_BIN, _REACH = 0.1, 8.0  # of the marginals' histograms, in SDs; the outer bins have no end
_EDGES = np.r_[-np.inf, np.arange(-_REACH, _REACH + _BIN / 2, _BIN), np.inf]
# Each bin's tail beyond its outer edge, and its mass, from the side on which both are exact.
_SIDES = np.sign(_EDGES[1:] + _EDGES[:-1])
_BEYOND = special.ndtr(-np.maximum(abs(_EDGES[1:]), abs(_EDGES[:-1])))
_MASSES = special.ndtr(-np.minimum(abs(_EDGES[1:]), abs(_EDGES[:-1]))) - _BEYOND
_GROUPS, _BANDWIDTHS = (1, 2, 3, 5, 10), (0.1, 1.0, 3.0)  # that are tried; the latter in bins
_IMAGINED = 4.0  # standard normal points in each histogram, so that no bin is empty


def log_normal(x: np.ndarray) -> np.ndarray:
    return -np.einsum("ij,ij->i", x, x) / 2


class Spheres(NamedTuple):
    """Round normals: widened ones about the origin, or unit ones at design points."""

    means: np.ndarray
    sigmas: np.ndarray
    weights: np.ndarray  # they sum to 1

    @classmethod
    def at(cls, means: np.ndarray, weights: Any = 1.0, sigmas: Any = 1.0) -> "Spheres":
        ones = np.ones(len(means))
        return cls(means, ones * sigmas, weights / np.sum(ones * weights) * ones)

    def draws(self, rng: np.random.Generator, count: int) -> np.ndarray:
        own = rng.choice(len(self.weights), count, p=self.weights)
        noise = rng.standard_normal((count, self.means.shape[1]))
        return self.means[own] + self.sigmas[own, None] * noise

    def logpdf(self, x: np.ndarray) -> np.ndarray:
        exponents = x @ self.means.T + log_normal(x)[:, None] + log_normal(self.means)
        heights = np.log(self.weights) - x.shape[1] * np.log(self.sigmas)
        return _log_sum((exponents / self.sigmas**2 + heights).T)


class Marginals(NamedTuple):
    """Independent inputs, each a standard normal that is reweighted bin by bin.

    This is the cross-entropy method's product family (Rubinstein and Kroese 2004). It suits what no
    few directions describe: a count, any of many inputs, all of several, or a band in one.
    """

    masses: np.ndarray  # (groups, bins)
    groups: np.ndarray  # of each input: like ones share a histogram

    @classmethod
    def fit(cls, rng: np.random.Generator, points: np.ndarray, weights: np.ndarray) -> "Marginals":
        """The groups and the bandwidth are those that do best on held-out points."""
        counts, size = weights * weights.sum() / np.sum(weights**2), points.shape[1]
        cells, first = _bins(points) + len(_MASSES) * np.arange(size), slice(0, None, 2)

        def tallies(rows: slice) -> np.ndarray:
            each = np.repeat(counts[rows], size)
            return np.bincount(cells[rows].ravel(), each, size * len(_MASSES)).reshape(size, -1)

        trained, held = tallies(first), tallies(slice(1, None, 2))
        means, squares = (counts[first] @ x[first] / trained[0].sum() for x in (points, points**2))
        moments = np.c_[means, np.log(np.maximum(squares - means**2, _BIN**2)) / 2**0.5]
        groupings = [clusters(rng, moments, np.ones(size), min(x, size)) for x in _GROUPS]

        def merit(choice: tuple[np.ndarray, float]) -> float:
            return np.sum(held * np.log(_smoothed(trained, *choice))[choice[0]])

        best = max(((x, width) for x in groupings for width in _BANDWIDTHS), key=merit)
        return cls(_smoothed(trained + held, *best), best[0])

    def draws(self, rng: np.random.Generator, count: int) -> np.ndarray:
        bins = np.zeros((count, len(self.groups)), int)
        for group, masses in enumerate(self.masses):
            own = self.groups == group
            bins[:, own] = rng.choice(len(masses), (count, own.sum()), p=masses)
        tails = _BEYOND[bins] + (1 - rng.random(bins.shape)) * _MASSES[bins]
        return -_SIDES[bins] * special.ndtri(tails)

    def logpdf(self, x: np.ndarray) -> np.ndarray:
        return log_normal(x) + np.log(self.masses / _MASSES)[self.groups, _bins(x)].sum(1)


def _bins(x: np.ndarray) -> np.ndarray:
    return ((x + _REACH) / _BIN + 1).clip(0, len(_MASSES) - 1).astype(int)


def _smoothed(tallies: np.ndarray, groups: np.ndarray, bandwidth: float) -> np.ndarray:
    pooled = (groups == np.arange(groups.max() + 1)[:, None]) @ tallies
    masses = ndimage.gaussian_filter1d(pooled, bandwidth, axis=1) + _IMAGINED * _MASSES
    return masses / masses.sum(1, keepdims=True)


class Blend(NamedTuple):
    """A mixture of any densities that have `draws` and `logpdf`."""

    parts: Sequence[Any]
    shares: np.ndarray

    @classmethod
    def of(cls, pairs: Sequence[tuple[Any, float]]) -> "Blend":
        """The shares need not sum to 1, and a part that is None is left out."""
        parts, shares = zip(*(pair for pair in pairs if pair[0] is not None), strict=True)
        return cls(parts, np.array(shares) / sum(shares))

    def draws(self, rng: np.random.Generator, count: int) -> np.ndarray:
        own = zip(self.parts, rng.multinomial(count, self.shares), strict=True)
        return rng.permutation(np.concatenate([part.draws(rng, n) for part, n in own if n]))

    def logpdf(self, x: np.ndarray) -> np.ndarray:
        return _log_sum(self.log_terms(x))

    def log_terms(self, x: np.ndarray) -> np.ndarray:
        """Of each part, times its share."""
        return np.array([part.logpdf(x) for part in self.parts]) + np.log(self.shares)[:, None]


def _log_sum(terms: np.ndarray) -> np.ndarray:
    top = terms.max(0)
    return top + np.log(np.exp(terms - top).sum(0))
