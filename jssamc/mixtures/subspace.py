"""A density that differs from the standard normal in a few directions, and its fit."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

MAX_DIRECTIONS, MAX_COMPONENTS = 32, 40
# Every component has a twin of twice its width, as a tail falls off more slowly than a normal.
_TWIN_SHARE = 0.12
# The standard normal itself is always the first component, which bounds the importance weights.
_PRIOR_SHARE = 0.06
_IMAGINED = 4.0  # points of the round shape, which keep a thin component from collapsing


class SubspaceMixture(NamedTuple):
    """Normal components with any shape along `directions`, and round in all others.

    The methods work in NumPy or JAX, on the last axis of their arguments.
    """

    directions: Any  # (size, rank): orthonormal columns, or zeros
    means: Any  # (components, rank)
    roots: Any  # (components, rank, rank)
    inverse_roots: Any
    scales: Any  # (components,): the SD in the other directions
    shares: Any
    log_heights: Any  # log share less the log normaliser
    rank: Any

    def log_terms(self, x: Any) -> Any:
        """Each component's part of the density, less the standard normal's constant."""
        xp = jnp if isinstance(x, Array) else np
        z = x @ self.directions
        rest = xp.maximum(xp.sum(x * x, -1) - xp.sum(z * z, -1), 0)[..., None]
        flat = self.inverse_roots.reshape(self.means.size, z.shape[-1])
        white = (z @ flat.T).reshape(*z.shape[:-1], *self.means.shape)
        white -= xp.sum(self.inverse_roots * self.means[:, None, :], -1)
        squares = xp.sum(white * white, -1)
        twin = np.log(_TWIN_SHARE) - self.rank * np.log(2) - squares / 8
        inside = xp.logaddexp(np.log1p(-_TWIN_SHARE) - squares / 2, twin)
        return self.log_heights + inside - rest / (2 * self.scales**2)

    def logpdf(self, x: Any) -> Any:
        xp = jnp if isinstance(x, Array) else np
        terms = self.log_terms(x)
        top = terms.max(-1)
        return top + xp.log(xp.sum(xp.exp(terms - top[..., None]), -1))

    def sample(self, uniforms: Any, normal: Any) -> Any:
        """A draw from two uniform numbers and a standard normal position."""
        xp = jnp if isinstance(normal, Array) else np
        bounds = xp.cumsum(self.shares)
        chosen = xp.sum(uniforms[..., :1] * bounds[-1] > bounds[:-1], -1)
        z, scale = normal @ self.directions, self.scales[chosen][..., None]
        width = xp.where(uniforms[..., 1:2] < _TWIN_SHARE, 2, 1).astype(normal.dtype)
        inside = self.means[chosen] + width * xp.sum(self.roots[chosen] * z[..., None, :], -1)
        return scale * normal + (inside - scale * z) @ self.directions.T

    def padded(self) -> "SubspaceMixture":
        """The same density in shapes that depend on the size alone, to share compiled code."""
        size, rank = self.directions.shape
        wider, more = (0, min(size, MAX_DIRECTIONS) - rank), (0, MAX_COMPONENTS - len(self.means))
        return SubspaceMixture(
            np.pad(self.directions, ((0, 0), wider)),
            np.pad(self.means, (more, wider)),
            np.pad(self.roots, (more, wider, wider)),
            np.pad(self.inverse_roots, (more, wider, wider)),
            np.pad(self.scales, more, constant_values=1),
            np.pad(self.shares, more),
            np.pad(self.log_heights, more, constant_values=-np.inf),
            np.float32(rank),
        )


def clusters(rng: np.random.Generator, z: np.ndarray, weights: np.ndarray, count: int) -> Any:
    """A label for each row of `z`, by weighted k-means from spread-out centres."""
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
) -> SubspaceMixture:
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
    # Small components get more than their share, so that they are not lost.
    shares += 0.2 / len(shares)
    shares = np.append(_PRIOR_SHARE, (1 - _PRIOR_SHARE) * shares / shares.sum())
    means, widths, axes, scales = map(np.array, zip(*parts, strict=True))
    log_heights = np.log(shares) - np.log(widths).sum(1) - (size - rank) * np.log(scales)
    roots, inverse_roots = axes * widths[:, None, :], axes.mT / widths[:, :, None]
    fields = means, roots, inverse_roots, scales, shares, log_heights, rank
    return SubspaceMixture(directions, *(np.asarray(x, points.dtype) for x in fields))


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
    mean *= max(1 - max(rank - 2, 0) * level / (count * mean @ mean + 1e-30), 0)
    return mean, np.sqrt(np.where(plain, level, variances)), axes, np.sqrt(level)
