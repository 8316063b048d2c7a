"""The normal density that fits a target near one point, from its gradients where it has them."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from jssamc.planning.model import Scorer

EXACT = 0.15  # a `misfit`
_ITERATIONS = 5
_MOST_DIFFERENCED = 24  # without gradients, a full shape takes about 10 size^2 evaluations a pass


class Normal(NamedTuple):
    mean: np.ndarray
    root: np.ndarray  # the Cholesky factor of the covariance

    @property
    def covariance(self) -> np.ndarray:
        return self.root @ self.root.T

    @property
    def log_volume(self) -> float:
        return float(np.log(np.diag(self.root)).sum())

    def draws(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return self.mean + rng.normal(size=(count, len(self.mean))) @ self.root.T

    def squares(self, points: np.ndarray) -> np.ndarray:
        white = solve_triangular(self.root, (points - self.mean).T, lower=True, check_finite=False)
        return np.sum(white**2, 0)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Without the constant (2 pi)^(size / 2), as are all the planner's masses."""
        return -self.squares(points) / 2 - self.log_volume

    def holds(self, points: np.ndarray, margin: float = 3) -> np.ndarray:
        """Whether each point is in its bulk."""
        return self.squares(points) < len(self.mean) + margin * (2 * len(self.mean)) ** 0.5

    def towards(self, other: "Normal", share: float) -> "Normal":
        """self^(1 - share) * other^share: for a prior and a posterior, the rung at that power."""
        relative = solve_triangular(self.root, other.root, lower=True)
        axes, spreads, _ = np.linalg.svd(relative)
        offset = axes.T @ solve_triangular(self.root, other.mean - self.mean, lower=True)
        precisions = 1 - share + share / spreads**2
        mean = self.mean + self.root @ (axes @ (share * offset / spreads**2 / precisions))
        return from_factor(mean, self.root @ (axes / precisions**0.5))


def from_factor(mean: np.ndarray, factor: np.ndarray) -> Normal:
    """By QR, since forming the covariance would square its condition number."""
    upper = np.asarray(np.linalg.qr(factor.T, "r"))
    return Normal(mean, upper.T * np.sign(np.diag(upper)))


def reach(scorer: Scorer, point: np.ndarray, power: float, lengths: np.ndarray) -> np.ndarray:
    """How far each coordinate can go up, and down, before the log density changes by 1/2.

    `lengths` (count, size) are those to try, each 3 times the last. Beyond them the answer is inf.
    """
    size, level = len(point), scorer.heights(point[None], power)[0]
    coordinates, signs = np.tile(np.arange(size), 2), np.repeat([1, -1], size)
    found, group = np.full(2 * size, np.inf), max(32 // size, 1)
    for begin in range(0, len(lengths), group):
        sides = np.flatnonzero(np.isinf(found))
        if not len(sides):
            break
        steps = lengths[begin : begin + group, coordinates[sides]]
        points = np.tile(point, (*steps.shape, 1))
        points[:, np.arange(len(sides)), coordinates[sides]] += signs[sides] * steps
        heights = scorer.heights(points.reshape(-1, size), power).reshape(steps.shape)
        with np.errstate(invalid="ignore"):
            change = np.abs(heights - level)
        # Exact at the top of a normal.
        guesses = np.where(change > 0.5, steps / np.sqrt(np.clip(2 * change, 1, 9)), np.inf)
        found[sides] = guesses.min(0)
    return found.reshape(2, size)


def around(scorer: Scorer, top: np.ndarray, power: float, scale: np.ndarray) -> Normal:
    """A first, diagonal shape at a local maximum. `scale` is that of the whole landscape."""
    lengths = 3.0 ** np.arange(-20, 5)[:, None] * scale
    return Normal(top, np.diag(np.minimum(reach(scorer, top, power, lengths).max(0), lengths[-1])))


def misfit(scorer: Scorer, rng: np.random.Generator, normal: Normal, power: float) -> float:
    """The SD of the log importance weights: 0 for an exact fit, and useless above about 3."""
    points = normal.draws(rng, 64)
    logs = scorer.heights(points, power) - normal.log_density(points)
    finite = np.isfinite(logs)
    return float(logs[finite].std() - np.log(finite.mean())) if finite.sum() > 8 else np.inf


def improved(
    scorer: Scorer, rng: np.random.Generator, normal: Normal, power: float
) -> tuple[Normal, float]:
    """The best of a few steps of variational inference from `normal`, and its `misfit`."""
    best = normal, misfit(scorer, rng, normal, power)
    step = _stepped if scorer.smooth or scorer.size <= _MOST_DIFFERENCED else _stepped_by_axis
    for _ in range(_ITERATIONS):
        if best[1] < EXACT or (stepped := step(scorer, rng, normal, power)) is None:
            break
        normal, before = stepped, best[1]
        error = misfit(scorer, rng, normal, power)
        best = (normal, error) if error < before else best
        if 0.8 * before < error < 1.5:  # as good as a normal gets
            break
    return best


def _stepped(
    scorer: Scorer, rng: np.random.Generator, normal: Normal, power: float
) -> Normal | None:
    """A regression of the gradient on the position, which finds a normal target in one step."""
    size = scorer.size
    white = rng.normal(size=(2 * size + (28 if scorer.smooth else 4), size))
    white = np.concatenate([white, -white])  # so that skewness moves the mean, and not the shape
    points = normal.mean + white @ normal.root.T
    with np.errstate(invalid="ignore", over="ignore"):
        if scorer.smooth:
            slopes = scorer.gradients(points, power) @ normal.root
        else:
            slopes = np.subtract(*_to_either_side(scorer, points, normal.root / 2, power))
    sound = np.isfinite(slopes).all(1)
    if sound.sum() < 2 * size + 4:
        return None
    design = np.column_stack([np.ones(sound.sum()), white[sound]])
    solution = np.linalg.solve(design.T @ design, design.T @ slopes[sound])
    curvatures, axes = np.linalg.eigh(-(solution[1:] + solution[1:].T) / 2)
    curvatures = np.where(curvatures > 0, np.maximum(curvatures, 1e-3), 0.5)
    factor = normal.root @ (axes / curvatures**0.5)
    return from_factor(normal.mean + factor @ (solution[0] @ axes / curvatures**0.5), factor)


def _stepped_by_axis(
    scorer: Scorer, rng: np.random.Generator, normal: Normal, power: float
) -> Normal | None:
    """Newton's step along each axis alone, from differences."""
    up, down = _to_either_side(scorer, normal.mean[None], normal.root, power)[:, 0]
    with np.errstate(invalid="ignore"):
        curvatures = 2 * scorer.heights(normal.mean[None], power) - up - down
    if not np.all(np.isfinite(curvatures) & (curvatures > 0)):
        return None
    mean = normal.mean + normal.root @ ((up - down) / 2 / curvatures)
    return Normal(mean, normal.root / curvatures**0.5)


def _to_either_side(
    scorer: Scorer, points: np.ndarray, steps: np.ndarray, power: float
) -> np.ndarray:
    """The heights, of shape (2, points, size), one column of `steps` up and down."""
    shifted = points[:, None] + np.stack([steps.T, -steps.T])[:, None]
    return scorer.heights(shifted.reshape(-1, scorer.size), power).reshape(shifted.shape[:-1])


def weighed(
    scorer: Scorer, rng: np.random.Generator, normals: list[Normal], power: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The target's log mass in each normal, by importance sampling; and the draws and heights.

    Where normals overlap they share the mass, so that none of it counts twice.
    """
    points = np.concatenate([normal.draws(rng, 64) for normal in normals])
    heights = scorer.heights(points, power)
    logs = heights - np.logaddexp.reduce([normal.log_density(points) for normal in normals])
    log_masses = np.logaddexp.reduce(logs.reshape(-1, 64), 1) - np.log(64)
    return log_masses, points.reshape(len(normals), 64, -1), heights.reshape(-1, 64)


def rough(points: np.ndarray) -> Normal:
    """A diagonal normal that outliers do not sway."""
    centre = np.median(points, 0)
    scale = np.quantile(np.abs(points - centre), 0.68, 0)
    return Normal(centre, np.diag(np.maximum(scale, 1e-30)))
