"""A dense `Mixture` with as many components as weighted points support, in NumPy's float64.

It is greedy EM (Verbeek, Vlassis and Krose 2003): each fit tries one component more and one fewer
than the last had, and keeps whichever does best on points that were held out.
"""

import numpy as np
from scipy.special import polygamma

from jssamc.mixtures import em
from jssamc.mixtures.density import Mixture
from jssamc.mixtures.normal import Normal

MOST_FITTED = 32  # components; modes that were found may add more
_RIDGE = 1e-10, 1e-60
_PRICE = 0.015  # nats a point that a component must gain, as it costs time at every step
_FEWEST_POINTS = 1.5  # that a component must hold
# EM cannot part scales whose logs are this close, so they are set up to this far from their mean.
_MERGED, _PARTED = 0.1, 0.4
_RADIAL_SPLITS = 0.7  # the share of a heavy-tailed component's splits that are into near and far
_HALF_VARIANCES, _HALF_RIDGE = (0.8, 1.25), 1e-3  # what each half of a split starts with
_OUTLIER_SHARE = 0.01


def refine(mixture: Mixture, points: np.ndarray, weights: np.ndarray, steps: int) -> Mixture:
    """`steps` of EM, after which the components that hold next to no points are dropped."""
    counts, columns = weights * weights.sum() / np.sum(weights**2), np.ascontiguousarray(points.T)
    for _ in range(steps if len(mixture.means) > 1 else min(steps, 3)):
        mixture = em.step(mixture, columns, counts, _RIDGE)
    held = mixture.weights.sum(1) * counts.sum()
    return mixture.part(held > min(_FEWEST_POINTS, counts.sum() / 100))


def fit(
    rng: np.random.Generator, points: np.ndarray, weights: np.ndarray, last: Mixture | None = None
) -> Mixture:
    """The best of the `last` mixture, that with a component more, and that with one fewer."""
    points, weights, size = points[weights > 0], weights[weights > 0], points.shape[1]
    last = last or Mixture.of_normals([Normal.robust(points)], np.zeros(1))
    merged = np.ptp(np.log(last.variances), axis=1, keepdims=True) < _MERGED
    parted = last.variances * np.exp(merged * np.array([-1, 1]) * min(_PARTED, size**-0.5))
    last = Mixture.of(last.means, last.shapes, parted, last.weights)

    order = rng.permutation(len(points))
    test, train = order[: len(order) // 3], order[len(order) // 3 :][: 1000 + 50 * size]
    own = points[train], weights[train]
    candidates = [same := refine(last, *own, 6)]
    # A component more must be worth its size^2 / 2 numbers, which few points can never show.
    if len(same.means) < MOST_FITTED and len(train) > size**2:
        candidates += [refine(grow(rng, same, *own), *own, 8) for grow in (_split, _with_outlier)]
    if len(same.means) > 1:
        candidates.append(refine(same.part(np.argsort(same.weights.sum(1))[1:]), *own, 6))

    def merit(mixture: Mixture) -> float:
        likelihood = np.average(mixture.logpdf(points[test]), weights=weights[test])
        return likelihood - _PRICE * len(mixture.means)

    return refine(max(candidates, key=merit), points, weights, 2)


def _split(
    rng: np.random.Generator, mixture: Mixture, points: np.ndarray, weights: np.ndarray
) -> Mixture:
    """One component cut in two, into near and far, or along the direction least normal."""
    points = points[rng.choice(len(points), len(points), p=weights / weights.sum())]
    owners = mixture.owners(points)
    odds = np.bincount(owners) ** 0.5  # a light component may be the start of a long tail
    chosen = rng.choice(len(odds), p=odds / odds.sum())
    grown = mixture.part(np.append(np.arange(len(mixture.means)), chosen))
    means, shapes, variances, shares = (
        grown.means,
        grown.covariances,
        grown.variances,
        grown.weights,
    )
    mean, shape = means[-1].copy(), shapes[-1].copy()
    own = points[owners == chosen] - mean
    solved = np.linalg.solve(shape, own.T).T
    through_points = solved[rng.integers(len(own), size=16)]
    along = own @ np.vstack([np.eye(len(mean)), np.linalg.eigh(shape)[1].T, through_points]).T
    along = (along - along.mean(0)) / (along.std(0) + 1e-300)
    squares = along * along
    # Kurtosis less squared skewness is 3 for a normal, and 1 for two separate clusters.
    upper = along[:, np.argmin((squares * squares).mean(0) - (squares * along).mean(0) ** 2)] > 0
    # The squared distances of a normal vary little. Those of a funnel vary by orders of magnitude.
    distances = np.log(np.sum(own * solved, 1) + 1e-300)
    if distances.var() > 2 * polygamma(1, len(mean) / 2) and rng.random() < _RADIAL_SPLITS:
        upper = distances > np.median(distances)
    if upper.all() or not upper.any():
        return mixture
    for slot, half in ((chosen, own[upper]), (-1, own[~upper])):
        means[slot], variances[slot] = mean + half.mean(0), _HALF_VARIANCES
        shapes[slot] = np.atleast_2d(np.cov(half.T, bias=True)) + _HALF_RIDGE * shape
        shares[slot] *= len(half) / len(own)
    return Mixture.dense(means, shapes, variances, shares)


def _with_outlier(
    rng: np.random.Generator, mixture: Mixture, points: np.ndarray, weights: np.ndarray
) -> Mixture:
    """A small component more, at one of the points that fit worst: a mode may be growing there."""
    outlier = points[None, rng.choice(np.argsort(mixture.logpdf(points) - np.log(weights))[:5])]
    like = mixture.part(mixture.owners(outlier))
    new = Mixture.of(outlier, like.shapes, like.variances, like.weights)
    return mixture.joined(new, _OUTLIER_SHARE)
