"""A surrogate for a score: Gaussian process regression, or kriging, on standard normal inputs.

The kernel is a Matern 5/2 plus linear, squared and radial trends, which carry it in many
dimensions. The score is warped by asinh (Snelson et al. 2004), so that wild values far from the
threshold do not set its scale. It only ever steers: no estimate rests on its values.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

# The logs of the length scale, the three trends' variances, the nugget and the warp's scale: where
# the search for the largest marginal likelihood starts, its steps, and its bounds.
_START = np.array([1.0, 0.0, -3.0, -3.0, -7.0, 1.0])
_STEPS = np.array([0.6, 2.5, 3.0, 3.0, 2.5, 1.2])
_LOWEST = np.array([-2.0, -6.0, -12.0, -12.0, -13.0, -3.0])
_HIGHEST = np.array([3.5, 9.0, 8.0, 8.0, 6.0, 5.0])
_FIRST_SWEEPS = 3  # of that search; a fit that follows another makes one
_LEVEL_VARIANCE = 10.0  # of the constant, beside the linear trend's
_NEAR_NUGGET = 0.1  # the share of the nugget that is left at the threshold, where accuracy counts
_FEWEST_KEPT, _MOST_KEPT, _KEPT_AN_INPUT = 240, 600, 4  # points; the cost is their number cubed
_NEAR = 0.3  # the share of points, nearest the threshold, on which the error is measured
_DESCENTS = 2  # steps towards a design point
_ALONG_A_RAY = np.geomspace(0.15, 1.5, 32)  # where each looks for the boundary


class Kriging(NamedTuple):
    """Its values are in warped units, in which the threshold is at 0."""

    points: np.ndarray
    coefficients: np.ndarray
    settings: np.ndarray
    error: float  # near the threshold, with each point left out in turn
    kept: np.ndarray  # the rows that are its `points`, of those that it was given
    left_out: np.ndarray  # its value at each of them, had that one been left out
    warp: tuple[float, float]  # the shift and the scale of margins, before asinh

    def warped(self, margins: np.ndarray) -> np.ndarray:
        return np.arcsinh((margins - self.warp[0]) / self.warp[1])

    def __call__(self, x: np.ndarray) -> np.ndarray:
        weights, (length, *trends) = self.coefficients, np.exp(self.settings[:4])
        pairs = zip(trends, _features(x), _features(self.points), strict=True)
        trend = sum(variance * own @ (known.T @ weights) for variance, own, known in pairs)
        return _matern(_distances(x, self.points) / length) @ weights + trend

    def gradients(self, x: np.ndarray) -> np.ndarray:
        """Without the radial trend, which singles out no direction."""
        weights, (length, linear, squared) = self.coefficients, np.exp(self.settings[:3])
        size, r = x.shape[1], _distances(x, self.points) / length
        pulls = 5 / (3 * size * length**2) * (1 + r) * np.exp(-r) * weights
        local = pulls @ self.points - pulls.sum(1, keepdims=True) * x
        curvatures = squared * weights @ (self.points**2 - 1)
        return local + (linear * weights @ self.points + curvatures * x) / size

    def design_points(self, x: np.ndarray) -> np.ndarray:
        """The boundary's nearest point to the origin, by a descent from each row; 0 if it is lost.

        This is the iteration of Hasofer, Lind, Rackwitz and Fiessler, with a search along each ray.
        """
        for _ in range(_DESCENTS):
            slopes = self.gradients(x := x.astype(float))
            units = slopes / (np.linalg.norm(slopes, axis=1, keepdims=True) + 1e-100)
            along = np.sum(units * x, 1, keepdims=True).clip(0) * units
            fails = np.array([self(share * along) >= -self.error for share in _ALONG_A_RAY])
            x = along * (_ALONG_A_RAY[fails.argmax(0)] * fails.any(0))[:, None]
        return x


def fit(
    rng: np.random.Generator, points: np.ndarray, margins: np.ndarray, last: Kriging | None = None
) -> Kriging | None:
    """To `margins`, which are scores less the threshold. None if they do not vary."""
    finite = margins[np.isfinite(margins)]
    if len(np.unique(finite)) < 2:
        return None
    kept = _kept(rng, margins, points.shape[1])
    points = points[kept].astype(float)
    margins = np.nan_to_num(margins[kept], nan=finite.min()).clip(finite.min(), finite.max())
    is_step = np.any(finite == 0) and np.any(finite < 0)  # the event then begins half-way up it
    shift = finite[finite < 0].max() / 2 if is_step else 0.0
    if not np.any(margins != shift):
        return None
    unit = np.median(np.abs(margins[margins != shift] - shift))
    margins = (margins - shift) / unit
    distances, grams = _distances(points, points), [x @ x.T for x in _features(points)]

    def solved(settings: np.ndarray) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
        length, *trends, nugget, scale = np.exp(settings)
        values = np.arcsinh(margins / scale)
        kernel = _matern(distances / length)
        for variance, gram in zip(trends, grams, strict=True):
            kernel += variance * gram
        squares = values**2
        kernel.flat[:: len(values) + 1] += nugget * (_NEAR_NUGGET + squares / squares.mean())
        root, failed = linalg.lapack.dpotrf(kernel, lower=True, overwrite_a=True)
        if failed:
            return np.inf, values, values, root
        weights = linalg.cho_solve((root, True), values, check_finite=False)
        misfit = len(values) / 2 * np.log(values @ weights) + np.log(root.diagonal()).sum()
        return misfit + np.log(np.hypot(margins, scale)).sum(), values, weights, root

    best = solved(settings := _START if last is None else last.settings)
    for step in np.tile(np.diag(_STEPS), (_FIRST_SWEEPS if last is None else 1, 1)):
        for change in rng.permutation([step, -step]):
            if (tried := solved(moved := (settings + change).clip(_LOWEST, _HIGHEST)))[0] < best[0]:
                best, settings = tried, moved
                break
    misfit, values, weights, root = best
    if not np.isfinite(misfit):
        return None
    residuals = weights / linalg.lapack.dpotri(root, lower=True)[0].diagonal()
    near = np.abs(values) <= np.quantile(np.abs(values), _NEAR)
    error = float(np.median(np.abs(residuals[near])))
    warp = shift, unit * np.exp(settings[-1])
    return Kriging(points, weights, settings, error, kept, values - residuals, warp)


def _kept(rng: np.random.Generator, margins: np.ndarray, size: int) -> np.ndarray:
    """A third are the first points, which lie widest; a third the nearest to the threshold."""
    most = int(np.clip(_KEPT_AN_INPUT * size, _FEWEST_KEPT, _MOST_KEPT))
    priority = rng.random(len(margins))
    priority[: most // 3] = priority[np.argsort(np.abs(margins))[: most // 3]] = -1
    return np.argsort(priority)[:most]


def _features(x: np.ndarray) -> list[np.ndarray]:
    """Of each trend, scaled to a variance near 1 under the standard normal."""
    size, level = x.shape[1], np.full(len(x), _LEVEL_VARIANCE**0.5)
    squares = (x * x - 1) / (2 * size) ** 0.5
    return [np.c_[x / size**0.5, level], squares, squares.sum(1, keepdims=True)]


def _distances(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Root mean squares over the inputs, times the root of 5 that the Matern kernel has."""
    squares = np.sum(x * x, 1)[:, None] + np.sum(y * y, 1) - 2 * x @ y.T
    return np.sqrt(squares.clip(0) * (5 / x.shape[1]))


def _matern(r: np.ndarray) -> np.ndarray:
    return (1 + r * (1 + r / 3)) * np.exp(-r)
