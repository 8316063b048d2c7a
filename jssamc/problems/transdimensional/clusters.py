"""A Gaussian mixture for points whose clusters differ in width by orders of magnitude.

Divisive clustering gives the start, and EM improves it. `mixtures.selection` draws each cluster's
shape towards the others', which would blur a narrow line that lies among widely spread components.
"""

from typing import NamedTuple

import numpy as np

from jssamc.mixtures import em
from jssamc.mixtures.density import Mixture

_RIDGE = 1e-6, 1e-16  # relative and absolute, for numbers whose prior is standard normal
_EM_STEPS = 4
_WORTH = 1e9  # of a point in EM, so that the points which it imagines count for nothing
_FEWEST_POINTS = 24  # in a cluster, besides two for each dimension
_COLUMNS_TRIED, _CUTS_TRIED, _WINDOWS_TRIED = 2, 32, 8
_SDS_ACROSS = 2.5  # a normal's density at its mean is about 1 over so many SDs
_PRICE = 0.75  # nats that a cut must gain for each number that it adds; chance gains a half


class _Cluster(NamedTuple):
    points: np.ndarray
    gain: float  # in log likelihood, from its best cut
    is_inside: np.ndarray | None


def fit(points: np.ndarray, most: int) -> Mixture:
    """At most so many normals, each with one scale."""
    points = points[np.unique(points.sum(1), return_index=True)[1]]  # a repeat would be a spike
    count, size = points.shape
    if count < 2 * size + 2:  # too few for a shape
        spread = np.diag(points.var(0) + (count == 1) + _RIDGE[1])
        return Mixture.dense(points.mean(0)[None], spread[None], np.ones((1, 1)), np.ones((1, 1)))
    least = _FEWEST_POINTS + 2 * size
    clusters = [_with_best_cut(points, least if most > 1 else count)]
    while len(clusters) < most and max(x.gain for x in clusters) > 0:
        cut = clusters.pop(int(np.argmax([x.gain for x in clusters])))
        assert cut.is_inside is not None
        clusters += [_with_best_cut(cut.points[x], least) for x in (cut.is_inside, ~cut.is_inside)]
    means = np.array([x.points.mean(0) for x in clusters])
    shapes = np.array([_covariance(x.points) for x in clusters])
    counts = np.array([[len(x.points)] for x in clusters], float)
    mixture = Mixture.dense(means, shapes, np.ones_like(counts), counts)
    columns, worths = np.ascontiguousarray(points.T), np.full(count, _WORTH)
    for _ in range(_EM_STEPS * (len(clusters) > 1)):
        mixture = em.step(mixture, columns, worths, _RIDGE)
        # A step sets the shape and its scale from the same misfit, so one is kept.
        ones, is_held = np.ones_like(mixture.weights), mixture.weights[:, 0] * count > least / 2
        mixture = Mixture.of(mixture.means, mixture.shapes, ones, mixture.weights).part(is_held)
    return mixture


def _covariance(points: np.ndarray) -> np.ndarray:
    centred = points - points.mean(0)
    scatter = centred.T @ centred / len(points)
    return scatter + np.diag(_RIDGE[0] * np.diag(scatter) + _RIDGE[1])


def _log_likelihood(points: np.ndarray) -> float:
    """Of their own normal, weighted by their number, up to a constant for each point."""
    count = len(points)
    return count * (np.log(count) - np.linalg.slogdet(_covariance(points))[1] / 2)


def _with_best_cut(points: np.ndarray, least: int) -> _Cluster:
    """Cuts along each column are ranked roughly, and the best few get their normals fitted."""
    (count, size), best = points.shape, _Cluster(points, 0.0, None)
    if count < 2 * least:
        return best
    centred = points - points.mean(0)
    orders, tried = np.argsort(centred, axis=0).T, []
    for find in (_halves, _window):
        found = [find(centred[order], j, least) for j, order in enumerate(orders)]
        ranked = sorted(range(size), key=lambda j: -found[j][0])[:_COLUMNS_TRIED]
        tried += [orders[j][found[j][1]] for j in ranked]
    uncut = _log_likelihood(points) + _PRICE * (size + 1) * (size + 2) / 2
    for members in tried:
        is_inside = np.bincount(members, minlength=count) > 0
        gain = _log_likelihood(points[is_inside]) + _log_likelihood(points[~is_inside]) - uncut
        best = _Cluster(points, gain, is_inside) if gain > best.gain else best
    return best


def _halves(points: np.ndarray, column: int, least: int) -> tuple[float, slice]:
    """The best cut in two of points in that column's order, if the normals were diagonal."""
    count, size = points.shape
    gaps = np.diff(points[:, column])[least - 1 : count - least]
    below = np.union1d(
        np.linspace(least, count - least, _CUTS_TRIED).astype(int), least + gaps.argmax()
    )
    sums = np.add.reduceat(np.hstack([points, points**2]), np.append(0, below)).cumsum(0)
    merits = np.zeros(len(below))
    for n, part in ((below, sums[:-1]), (count - below, sums[-1] - sums[:-1])):
        means = part / n[:, None]
        variances = np.maximum(means[:, size:] - means[:, :size] ** 2, _RIDGE[1])
        merits += n * (np.log(n) - np.log(variances).sum(1) / 2)
    return merits.max(), slice(below[merits.argmax()])


def _window(points: np.ndarray, column: int, least: int) -> tuple[float, slice]:
    """The run of points whose density in that column most exceeds the whole's: a narrow peak."""
    values, count, best = points[:, column], len(points), (-np.inf, slice(least))
    whole = count / (_SDS_ACROSS * values.std() + _RIDGE[1])
    for n in np.geomspace(least, count // 2, _WINDOWS_TRIED).astype(int):
        widths = values[n - 1 :] - values[: count - n + 1] + _RIDGE[1]
        start, merit = widths.argmin(), n * (np.log(n / widths.min() / whole) - 1)
        best = (merit, slice(start, start + n)) if merit > best[0] else best
    return best
