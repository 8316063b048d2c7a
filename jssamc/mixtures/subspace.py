"""The fit of a `Mixture` that differs from the standard normal in a few directions only."""

from typing import Any

import jax
import numpy as np

from jssamc.mixtures.density import Mixture
from jssamc.mixtures.shapes import Subspace

MAX_DIRECTIONS, MAX_COMPONENTS = 32, 40
# Each component also has twice its width, as a tail falls off more slowly than a normal.
_VARIANCES, _SHARES = (1.0, 4.0), (0.88, 0.12)
# The standard normal itself is always the first component, which bounds the importance weights.
_PRIOR_SHARE = 0.06
_EXTRA = 0.2  # weight shared out evenly, so that a small component is not lost
_IMAGINED = 4.0  # points of the spherical shape, which keep a thin component from collapsing


def padded(mixture: Mixture) -> Mixture:
    """The same density in shapes that depend on the size alone, to share compiled code."""
    assert isinstance(mixture.shapes, Subspace)
    (directions, *roots, scales), (count, rank) = mixture.shapes, mixture.means.shape
    wider, more = (0, min(mixture.size, MAX_DIRECTIONS) - rank), (0, MAX_COMPONENTS - count)
    roots = [np.pad(table, (more, wider, wider)) for table in roots]
    return Mixture(
        np.pad(mixture.means, (more, wider)),
        Subspace(np.pad(directions, ((0, 0), wider)), *roots, np.pad(scales, more, "edge")),  # type: ignore[call-arg]
        np.pad(mixture.weights, (more, (0, 0))),
        np.pad(mixture.half_precisions, (more, (0, 0)), "edge"),
        np.pad(mixture.log_heights, (more, (0, 0)), constant_values=-np.inf),
        np.pad(mixture.cumulative, (0, len(_SHARES) * more[1]), "edge"),
    )


def clusters(rng: np.random.Generator, z: np.ndarray, weights: np.ndarray, count: int) -> Any:
    """A label for each row of `z`, by weighted k-means from a greedy k-means++ start."""
    centres: list[np.ndarray] = []
    distances = np.ones(len(z))
    for _ in range(count):
        odds = weights * distances + 1e-300
        tried = z[rng.choice(len(z), 4, p=odds / odds.sum())]
        gaps = np.sum((z - tried[:, None]) ** 2, -1)
        gaps = np.minimum(gaps, distances) if centres else gaps
        best = np.argmin(gaps @ weights)
        centres, distances = [*centres, tried[best]], gaps[best]
    means = np.array(centres)
    for _ in range(6):
        labels = np.argmin(np.sum(means**2, 1) - 2 * z @ means.T, 1)
        members = (labels == np.unique(labels)[:, None]) * (weights + 1e-300)
        means = members @ z / members.sum(1, keepdims=True)
    return np.unique(labels, return_inverse=True)[1]


def fit(
    rng: np.random.Generator,
    points: np.ndarray,
    weights: np.ndarray,
    directions: np.ndarray,
    components: int,
    redundancy: float = 1.0,
) -> Mixture:
    """A component for each cluster of weighted `points`, of which `redundancy` are worth one."""
    z = (points @ directions).astype(float)
    rest = np.maximum(np.einsum("ij,ij->i", points, points) - np.sum(z * z, 1), 0)
    (size, rank), weights = directions.shape, weights / weights.sum()
    # The length of the rest is one more feature, in units of its own spread.
    length = np.sqrt(2 * rest) * (size > rank)
    labels = clusters(rng, np.c_[z, length], weights, min(components, MAX_COMPONENTS - 1))
    parts = [(np.zeros(rank), np.ones(rank), np.eye(rank), 1.0)]
    shares = np.bincount(labels, weights).astype(float)
    for label in range(len(shares)):
        own = labels == label
        parts.append(_component(z[own], rest[own], weights[own] + 1e-100, size, redundancy))
    shares += _EXTRA / len(shares)
    shares = np.append(_PRIOR_SHARE, (1 - _PRIOR_SHARE) * shares / shares.sum())
    means, widths, axes, scales = map(np.array, zip(*parts, strict=True))
    shapes = Subspace(directions, axes * widths[:, None, :], axes.mT / widths[:, :, None], scales)
    mixture = Mixture.of(
        means, shapes, np.tile(_VARIANCES, (len(means), 1)), np.outer(shares, _SHARES)
    )
    return jax.tree.map(lambda table: table.astype(points.dtype), mixture)


def _component(
    z: np.ndarray, rest: np.ndarray, weights: np.ndarray, size: int, redundancy: float
) -> tuple[Any, ...]:
    """The mean, the widths along its axes, those axes, and the width in all other directions."""
    weights, rank = weights / weights.sum(), z.shape[1]
    count = max(1 / np.sum(weights**2) / redundancy, 1.0)
    level = (count * weights @ rest + _IMAGINED * max(size - rank, 1)) / (
        count * (size - rank) + _IMAGINED * max(size - rank, 1)
    )
    mean = weights @ z
    variances, axes = np.linalg.eigh((z - mean).T * weights @ (z - mean))
    # What noise alone would give (Marchenko and Pastur 1967) is no evidence of a shape.
    noise = np.sqrt(rank / count)
    plain = np.abs(np.sqrt(np.abs(variances) / level) - 1) < noise
    variances = (count * np.abs(variances) + _IMAGINED * level) / (count + _IMAGINED)
    # Clusters have sharp borders; their components must overlap.
    variances += np.clip(level - variances, 0, variances)
    # The James-Stein estimate of the mean.
    mean *= max(1 - max(rank - 2, 0) * level / (count * mean @ mean + 1e-30), 0)
    return mean, np.sqrt(np.where(plain, level, variances)), axes, np.sqrt(level)
