"""Gaussian variational fits to a target near one point, and importance sampling from them.

A step regresses the target's gradient on the position, over draws from the present normal
(Salimans and Knowles 2013). It is exact for a normal target.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jssamc.mixtures.normal import Normal
from jssamc.support import float_type

EXACT = 0.15  # a `misfit` that is not worth another step
_USABLE, _STALLED = 1.5, 0.8  # a usable fit is done once a step leaves this share of its misfit
_ITERATIONS, _DRAWS = 5, 64
_FAR = 7  # SDs in one coordinate, beyond which a normal has no mass to speak of
_MOST_DIFFERENCED = 24  # without gradients, a full shape takes about 10 size^2 evaluations a step
# In one step an axis grows at most 30-fold, and by sqrt(2) where the target is not concave.
_LEAST_CURVATURE, _CONVEX_CURVATURE = 1e-3, 0.5


class Density(NamedTuple):
    """A target's unnormalised log density, and its gradient if it has one, at each row."""

    logpdf: Callable[[np.ndarray], np.ndarray]
    gradients: Callable[[np.ndarray], np.ndarray] | None


def reach(density: Density, point: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """How far each coordinate can go up, and down, before the log density changes by 1/2.

    `lengths` (count, size) are those to try, each 3 times the last. Beyond them the answer is inf.
    """
    size, level = len(point), density.logpdf(point[None])[0]
    coordinates, signs = np.tile(np.arange(size), 2), np.repeat([1, -1], size)
    found, group = np.full(2 * size, np.inf), max(_DRAWS // (2 * size), 1)
    for begin in range(0, len(lengths), group):
        sides = np.flatnonzero(np.isinf(found))
        if not len(sides):
            break
        steps = lengths[begin : begin + group, coordinates[sides]]
        points = np.tile(point, (*steps.shape, 1))
        points[:, np.arange(len(sides)), coordinates[sides]] += signs[sides] * steps
        with np.errstate(invalid="ignore"):
            change = np.abs(density.logpdf(points.reshape(-1, size)).reshape(steps.shape) - level)
        # Exact at the top of a normal.
        guesses = np.where(change > 0.5, steps / np.sqrt(np.clip(2 * change, 1, 9)), np.inf)
        found[sides] = guesses.min(0)
    return found.reshape(2, size)


def around(density: Density, top: np.ndarray, scale: np.ndarray) -> Normal:
    """A first, diagonal normal at a local maximum. `scale` is that of the whole target."""
    lengths = 3.0 ** np.arange(-20, 5)[:, None] * scale
    return Normal(top, np.diag(np.minimum(reach(density, top, lengths).max(0), lengths[-1])))


def misfit(density: Density, rng: np.random.Generator, normal: Normal) -> float:
    """The SD of the log importance weights: 0 for an exact fit, and useless above about 3.

    A normal that has collapsed below the rounding of its mean has equal weights, but fits nothing.
    """
    points = normal.draws(rng, _DRAWS)
    with np.errstate(over="ignore", invalid="ignore"):
        if not np.all(np.ptp(points.astype(float_type()), axis=0) > 0):
            return np.inf
    logs = density.logpdf(points) - normal.logpdf(points)
    finite = np.isfinite(logs)
    return float(logs[finite].std() - np.log(finite.mean())) if finite.sum() > 8 else np.inf


def fit(density: Density, rng: np.random.Generator, normal: Normal) -> tuple[Normal, float]:
    """The best of a few steps from `normal`, and its `misfit`."""
    best = normal, misfit(density, rng, normal)
    full = density.gradients is not None or len(normal.mean) <= _MOST_DIFFERENCED
    for _ in range(_ITERATIONS):
        if best[1] < EXACT:
            break
        stepped = _regressed(density, rng, normal) if full else _newton_by_axis(density, normal)
        if stepped is None:
            break
        normal, before = stepped, best[1]
        error = misfit(density, rng, normal)
        best = (normal, error) if error < before else best
        if _STALLED * before < error < _USABLE:
            break
    return best


def _regressed(density: Density, rng: np.random.Generator, normal: Normal) -> Normal | None:
    size = len(normal.mean)
    white = rng.normal(size=(2 * size + (28 if density.gradients else 4), size))
    white = np.concatenate([white, -white])  # so that skewness moves the mean, and not the shape
    points = normal.mean + white @ normal.root.T
    with np.errstate(invalid="ignore", over="ignore"):
        if density.gradients:
            gradients = density.gradients(points) @ normal.root
        else:
            gradients = np.subtract(*_to_either_side(density, points, normal.root / 2))
    sound = np.isfinite(gradients).all(1)
    if sound.sum() < 2 * size + 4:
        return None
    design = np.column_stack([np.ones(sound.sum()), white[sound]])
    solution = np.linalg.solve(design.T @ design, design.T @ gradients[sound])
    curvatures, axes = np.linalg.eigh(-(solution[1:] + solution[1:].T) / 2)
    curvatures = np.where(curvatures > 0, curvatures.clip(_LEAST_CURVATURE), _CONVEX_CURVATURE)
    axes = axes / curvatures**0.5
    factor = normal.root @ axes
    return Normal.from_factor(normal.mean + factor @ (solution[0] @ axes), factor)


def _newton_by_axis(density: Density, normal: Normal) -> Normal | None:
    """Newton's step along each axis alone, from central differences."""
    up, down = _to_either_side(density, normal.mean[None], normal.root)[:, 0]
    with np.errstate(invalid="ignore"):
        curvatures = 2 * density.logpdf(normal.mean[None]) - up - down
    if not np.all(np.isfinite(curvatures) & (curvatures > 0)):
        return None
    mean = normal.mean + normal.root @ ((up - down) / 2 / curvatures)
    return Normal(mean, normal.root / curvatures**0.5)


def _to_either_side(density: Density, points: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The log densities, of shape (2, points, size), one column of `steps` up and down."""
    shifted = points[:, None] + np.stack([steps.T, -steps.T])[:, None]
    return density.logpdf(shifted.reshape(-1, len(steps))).reshape(shifted.shape[:-1])


def log_masses(
    density: Density, rng: np.random.Generator, normals: list[Normal]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The target's log mass in each normal; and each one's draws, with their log densities.

    It is importance sampling with the balance heuristic (Veach and Guibas 1995), so that where
    normals overlap no mass counts twice.
    """
    points = np.concatenate([normal.draws(rng, _DRAWS) for normal in normals])
    values = density.logpdf(points)
    points, values = points.reshape(len(normals), _DRAWS, -1), values.reshape(-1, _DRAWS)
    low, high, sums = points.min(1), points.max(1), np.full(values.shape, -np.inf)
    for normal in normals:  # of hundreds, each is near only a few
        widths = _FAR * np.linalg.norm(normal.root, axis=1)
        near = ~np.any((low > normal.mean + widths) | (high < normal.mean - widths), 1)
        logs = normal.logpdf(points[near].reshape(-1, len(widths)))
        sums[near] = np.logaddexp(sums[near], logs.reshape(-1, _DRAWS))
    return np.logaddexp.reduce(values - sums, 1) - np.log(_DRAWS), points, values
