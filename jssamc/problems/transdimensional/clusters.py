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
_COLUMNS_TRIED, _CUTS_TRIED = 3, 32
_PRICE = 0.75  # nats that a cut must gain for each number that it adds; chance gains a half


class _Cluster(NamedTuple):
    points: np.ndarray
    gain: float  # in log likelihood, from its best cut
    is_upper: np.ndarray | None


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
        assert cut.is_upper is not None
        clusters += [_with_best_cut(cut.points[x], least) for x in (cut.is_upper, ~cut.is_upper)]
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
    """Cuts across one column are ranked as if the normals were diagonal. The best few are fitted."""
    (count, size), best = points.shape, _Cluster(points, 0.0, None)
    if count < 2 * least:
        return best
    centred, cuts = points - points.mean(0), []
    moments = np.hstack([centred, centred**2])
    even = np.linspace(least, count - least, _CUTS_TRIED).astype(int)
    for column in centred.T:
        order = np.argsort(column)
        gaps = np.diff(column[order])[least - 1 : count - least]
        below = np.union1d(even, least + np.argsort(-gaps)[:_COLUMNS_TRIED])
        sums = np.add.reduceat(moments[order], np.append(0, below)).cumsum(0)
        merit = 0
        for n, part in ((below, sums[:-1]), (count - below, sums[-1] - sums[:-1])):
            means = part / n[:, None]
            variances = np.maximum(means[:, size:] - means[:, :size] ** 2, _RIDGE[1])
            merit += n * (np.log(n) - np.log(variances).sum(1) / 2)
        cuts.append((np.max(merit), column >= column[order[below[np.argmax(merit)]]]))
    uncut = _log_likelihood(points) + _PRICE * (size + 1) * (size + 2) / 2
    for _, is_upper in sorted(cuts, key=lambda cut: -cut[0])[:_COLUMNS_TRIED]:
        if least <= is_upper.sum() <= count - least:
            gain = _log_likelihood(points[is_upper]) + _log_likelihood(points[~is_upper]) - uncut
            best = _Cluster(points, gain, is_upper) if gain > best.gain else best
    return best
