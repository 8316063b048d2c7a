"""Mixtures of as many components as a population supports, and the guides made from them."""

from typing import Any

import jax
import numpy as np
from scipy.special import polygamma

from jssamc.mixtures import em
from jssamc.mixtures.em import Mixture
from jssamc.moves.jumps import Dense, Guide, LowRank
from jssamc.planning.normals import Normal, rough
from jssamc.support import float_type

MOST_FITTED = 32  # components; modes that were found may add more
_RIDGE = 1e-10, 1e-60


def of_normals(normals: list[Normal], log_masses: Any) -> Mixture:
    means = np.array([normal.mean for normal in normals])
    shapes = np.array(
        [normal.covariance * (1 + 1e-10 * np.eye(len(means.T))) for normal in normals]
    )
    shares = np.exp(np.maximum(log_masses - np.logaddexp.reduce(log_masses), -30))
    return Mixture(means, shapes, np.ones((len(means), 2)), np.outer(shares, [0.5, 0.5]))


def joined(first: Mixture, second: Mixture, share: float) -> Mixture:
    """`share` of the weight goes to `second`."""
    first = first._replace(weights=first.weights * max(1 - share, 1e-6) / first.weights.sum())
    second = second._replace(weights=second.weights * share / second.weights.sum())
    return Mixture(*map(np.concatenate, zip(first, second, strict=True)))


def part(mixture: Mixture, kept: Any) -> Mixture:
    return Mixture(*(entry[kept] for entry in mixture))


def log_densities(mixture: Mixture, points: np.ndarray) -> np.ndarray:
    terms = em.log_terms(mixture, points.T)[0]
    top = terms.max((0, 1))
    return top + np.log(np.exp(terms - top).sum((0, 1)) / mixture.weights.sum())


def draws(mixture: Mixture, rng: np.random.Generator, count: int) -> np.ndarray:
    weights, roots = mixture.weights.ravel(), np.linalg.cholesky(mixture.shapes)
    cells = rng.choice(len(weights), count, p=weights / weights.sum())
    points = rng.normal(size=(count, len(mixture.means.T)))
    points *= mixture.variances.ravel()[cells, None] ** 0.5
    for component, (mean, root) in enumerate(zip(mixture.means, roots, strict=True)):
        own = cells // mixture.weights.shape[1] == component
        points[own] = mean + points[own] @ root.T
    return points


def refined(mixture: Mixture, points: np.ndarray, weights: np.ndarray, steps: int) -> Mixture:
    counts, columns = weights * weights.sum() / np.sum(weights**2), np.ascontiguousarray(points.T)
    for _ in range(steps if len(mixture.means) > 1 else min(steps, 3)):
        mixture = em.improved(mixture, columns, counts, _RIDGE)
    return part(mixture, mixture.weights.sum(1) * counts.sum() > min(1.5, counts.sum() / 100))


def fitted(
    last: Mixture | None, points: np.ndarray, weights: np.ndarray, rng: np.random.Generator
) -> Mixture:
    """The best of the `last` mixture, that with a component more, and that with one fewer."""
    points, weights = points[weights > 0], weights[weights > 0]
    size = points.shape[1]
    last = of_normals([rough(points)], np.zeros(1)) if last is None else last
    # EM cannot part two scales that are equal.
    merged = np.ptp(np.log(last.variances), axis=1, keepdims=True) < 0.1
    spread = np.exp(np.array([-1, 1]) * min(0.4, size**-0.5))
    last = last._replace(variances=np.where(merged, last.variances * spread, last.variances))

    order = rng.permutation(len(points))
    test, train = order[: len(order) // 3], order[len(order) // 3 :][: 1000 + 50 * size]
    own = points[train], weights[train]
    candidates = [same := refined(last, *own, 6)]
    # A component more must be worth its size^2 / 2 numbers, which few points can never show.
    if len(same.means) < MOST_FITTED and len(train) > size**2:
        candidates += [refined(grow(same, *own, rng), *own, 8) for grow in (_split, _with_strays)]
    if len(same.means) > 1:
        candidates.append(refined(part(same, np.argsort(same.weights.sum(1))[1:]), *own, 6))

    def merit(mixture: Mixture) -> float:
        """On points that were held out. A component must earn its cost at every step."""
        fit = np.average(log_densities(mixture, points[test]), weights=weights[test])
        return fit - 0.015 * len(mixture.means)

    return refined(max(candidates, key=merit), points, weights, 2)


def owners_of(mixture: Mixture, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    terms = em.log_terms(mixture, points.T)[0].max(1)
    return terms.argmax(0), terms.max(0)


def _split(
    mixture: Mixture, points: np.ndarray, weights: np.ndarray, rng: np.random.Generator
) -> Mixture:
    """One component cut in two, into near and far, or along the direction least normal."""
    points = points[rng.choice(len(points), len(points), p=weights / weights.sum())]
    owners = owners_of(mixture, points)[0]
    odds = np.bincount(owners) ** 0.5  # a light component may be the mouth of a long tail
    chosen = rng.choice(len(odds), p=odds / odds.sum())
    mean, shape = mixture.means[chosen], mixture.shapes[chosen]
    own = points[owners == chosen] - mean
    through_points = np.linalg.solve(shape, own[rng.integers(len(own), size=16)].T).T
    directions = np.vstack([np.eye(len(mean)), np.linalg.eigh(shape)[1].T, through_points])
    along = own @ directions.T
    along = (along - along.mean(0)) / (along.std(0) + 1e-300)
    squares = along * along
    # Kurtosis less squared skewness is 3 for a normal, and 1 for two separate clusters.
    best = np.argmin((squares * squares).mean(0) - (squares * along).mean(0) ** 2)
    upper = along[:, best] > 0
    # The squared distances of a normal vary little. Those of a funnel vary by orders of magnitude.
    distances = np.log(np.sum(own * np.linalg.solve(shape, own.T).T, 1) + 1e-300)
    if distances.var() > 2 * polygamma(1, len(mean) / 2) and rng.random() < 0.7:
        upper = distances > np.median(distances)
    if upper.all() or not upper.any():
        return mixture
    grown = part(mixture, np.append(np.arange(len(mixture.means)), chosen))
    for slot, half in ((chosen, own[upper]), (-1, own[~upper])):
        grown.means[slot] = mean + half.mean(0)
        grown.shapes[slot] = np.atleast_2d(np.cov(half.T, bias=True)) + 1e-3 * shape
        grown.variances[slot] = 0.8, 1.25
        grown.weights[slot] *= len(half) / len(own)
    return grown


def _with_strays(
    mixture: Mixture, points: np.ndarray, weights: np.ndarray, rng: np.random.Generator
) -> Mixture:
    """A small component more, at one of the points that fit worst: a mode may be growing there."""
    owners, fits = owners_of(mixture, points)
    stray = rng.choice(np.argsort(fits - np.log(weights))[:5])
    new = part(mixture, [owners[stray]])._replace(means=points[stray][None])
    return joined(mixture, new, 0.01)


def guide_of(mixture: Mixture, components: int, rank: int | None = None) -> Guide:
    """With so many `components`, of which any spare ones repeat; dense, or of that `rank`."""
    slots, size = np.arange(components) % len(mixture.means), len(mixture.means.T)
    weights = mixture.weights / mixture.weights.sum()
    totals = weights.sum(1, keepdims=True)
    # The last scale is wide, to cover what the fit has missed.
    widest = np.sum(weights * mixture.variances, 1, keepdims=True) / totals
    variances = np.hstack([mixture.variances, widest * (1 + 3 * min(1, 2 / size**0.5))])
    # A small mode gets more than its share of jumps, so that it is not lost.
    extra = min(0.03, 0.2 / len(totals))
    weights = np.hstack([0.96 * weights / totals, np.full_like(totals, 0.04)]) * (totals + extra)
    weights /= weights.sum() * np.bincount(slots)[:, None]

    shapes: Dense | LowRank
    if rank is None:
        roots = np.linalg.cholesky(mixture.shapes)
        shapes, factors = Dense(roots, np.linalg.inv(roots)), np.diagonal(roots, 0, 1, 2)
    else:
        parts = [_low_rank(shape, rank) for shape in mixture.shapes]
        shapes = LowRank(*map(np.stack, zip(*parts, strict=True)))
        factors = np.hstack([shapes.scales, shapes.stretches])
    log_heights = np.log(weights) - np.log(factors).sum(1)[:, None] - size / 2 * np.log(variances)
    guide = Guide(mixture.means, shapes, variances**0.5, weights, log_heights)
    return jax.tree.map(lambda table: table[slots].astype(float_type()), guide)


def rank_needed(shapes: np.ndarray, most: int) -> int:
    """The least rank, or `most`, that leaves each shape within 0.1 nats of what it is."""
    ranks = [np.sum(np.cumsum(np.sort(_spectrum(shape)[1] ** 2)) > 0.1) for shape in shapes]
    return min(int(np.max(ranks)), most)


def _spectrum(shape: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Scales, and the log stretches and axes that they leave; with as many as can be near 0."""
    spectra = []
    # A few long axes spoil the marginal scales, and a few short ones the conditional scales.
    for scales in (np.diag(shape) ** 0.5, np.diag(np.linalg.inv(shape)) ** -0.5):
        variances, axes = np.linalg.eigh(shape / scales / scales[:, None])
        logs = np.log(np.maximum(variances, 1e-12)) / 2
        spectra.append((scales * np.exp(np.median(logs)), logs - np.median(logs), axes.T))
    return min(spectra, key=lambda spectrum: np.abs(spectrum[1]).sum())


def _low_rank(shape: np.ndarray, rank: int) -> LowRank:
    if not rank:
        return LowRank(np.diag(shape) ** 0.5, np.zeros((0, len(shape))), np.zeros(0))
    scales, logs, axes = _spectrum(shape)
    kept = np.argsort(-np.abs(logs))[:rank]
    return LowRank(scales, axes[kept], np.exp(logs[kept]))
