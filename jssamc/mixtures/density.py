"""The Gaussian mixture that every jump is drawn from, in NumPy or in JAX."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jssamc.mixtures.normal import Normal
from jssamc.mixtures.shapes import Dense, LowRank, Row, Subspace, entry, per_point
from jssamc.support import look_up, record

_LEAST_LOG_RATIO = -60  # of a cell's term to the largest; below it, exp gives slow denormal floats
_LEAST_LOG_SHARE = -30  # so that no component has a weight of 0
_MOST_NUMBERS = 2**20  # in one NumPy table, of the points by the components by the dimension
_JITTER = 1e-10  # on a covariance's diagonal, relative, so that it can be factorised again


class Terms(NamedTuple):
    """A mixture at a point, or at points that run along the last axis."""

    white: Any  # (components, size): its standard coordinates in each component, at a scale of 1
    squares: Any  # (components,): their squared length
    shares: Any  # (components, scales): each cell's part in the density, relative to the largest
    logpdf: Any


@record
class Mixture:
    """Normal components, each of which is a scale mixture: one shape at a few variances.

    A component at one scale is a cell. A flat-histogram target is a mode with very long tails,
    which a few scales follow at the cost of one matrix product a component. Densities leave out
    the constant (2 pi)^(size / 2). Make one with `of`, `dense` or `of_normals`.
    """

    means: Any  # (components, size)
    shapes: Dense | LowRank | Subspace
    weights: Any  # (components, scales), as are the next two; they sum to 1
    half_precisions: Any  # 1 / (2 variance)
    log_heights: Any  # each cell's log density at its mean
    cumulative: Any  # the weights in a row, summed

    @classmethod
    def of(cls, means: Any, shapes: Any, variances: Any, weights: Any) -> "Mixture":
        """`variances` multiply the shapes. `weights` need not sum to 1."""
        xp, weights = means.__array_namespace__(), weights / weights.sum()
        log_volumes = shapes.log_volumes[:, None] + means.shape[1] / 2 * xp.log(variances)
        log_heights = xp.log(weights) - log_volumes
        return cls(means, shapes, weights, 0.5 / variances, log_heights, weights.ravel().cumsum())

    @classmethod
    def dense(cls, means: Any, covariances: Any, variances: Any, weights: Any) -> "Mixture":
        return cls.of(means, Dense.of(covariances), variances, weights)

    @classmethod
    def of_normals(cls, normals: Sequence[Normal], log_masses: np.ndarray) -> "Mixture":
        """With two equal scales each, which a later fit can part."""
        means = np.array([normal.mean for normal in normals])
        jitter = 1 + _JITTER * np.eye(means.shape[1])
        covariances = np.array([normal.covariance * jitter for normal in normals])
        shares = np.exp(np.maximum(log_masses - np.logaddexp.reduce(log_masses), _LEAST_LOG_SHARE))
        return cls.dense(means, covariances, np.ones((len(means), 2)), np.outer(shares, [1, 1]))

    @property
    def size(self) -> int:
        """The dimension of a point."""
        shapes = self.shapes
        return len(shapes.directions) if isinstance(shapes, Subspace) else self.means.shape[-1]

    @property
    def variances(self) -> Any:
        return 0.5 / self.half_precisions

    @property
    def covariances(self) -> Any:
        """Of dense shapes, before the `variances` multiply them."""
        assert isinstance(self.shapes, Dense)
        return self.shapes.roots @ self.shapes.roots.mT

    def logpdf(self, x: Any) -> Any:
        """At one point, or at each row."""
        rows = max(_MOST_NUMBERS // max(self.means.size, 1), 1)
        if isinstance(x, np.ndarray) and x.ndim > 1 and len(x) > rows:
            parts = np.split(x, range(rows, len(x), rows))
            return np.concatenate([self.terms(part.T).logpdf for part in parts])
        return self.terms(x.T).logpdf

    def terms(self, x: Any, row: Row = ()) -> Terms:
        """At one point, or at each column. `row` picks one of a stack of mixtures."""
        white, outside = self.shapes.whitened(x, entry(self.means, row), row)
        xp, squares = white.__array_namespace__(), (white * white).sum(1)
        peaks, rates = (
            per_point(entry(t, row), x) for t in (self.log_heights, self.half_precisions)
        )
        logs = peaks - rates * squares[:, None] + outside
        top = logs.max((0, 1))
        shares = xp.exp(xp.maximum(logs - top, _LEAST_LOG_RATIO))
        return Terms(white, squares, shares, top + xp.log(shares.sum((0, 1))))

    def cell(self, uniform: Array, row: Row = ()) -> tuple[Array, Array]:
        """A component and a scale, drawn by their weights."""
        bounds, scales = entry(self.cumulative, row), self.weights.shape[-1]
        passed = uniform * bounds[-1] > bounds[:-1]
        component = jnp.sum(passed[scales - 1 :: scales], dtype=jnp.int32)
        return component, jnp.sum(passed, dtype=jnp.int32) - scales * component

    def spread(self, cell: tuple[Array, Array], row: Row = ()) -> Array:
        """The square root of a cell's variance."""
        return lax.rsqrt(2 * look_up(self.half_precisions, (*row, *cell)))

    def sample(self, uniform: Array, normal: Array) -> Array:
        """A draw in JAX, from one uniform number and a standard normal point."""
        cell = self.cell(uniform)
        mean = look_up(self.means, cell[0])
        return self.shapes.placed(normal, mean, self.spread(cell), (), cell[0])

    def draws(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Rows of independent draws, in NumPy."""
        weights = self.weights.ravel().astype(float)
        cells = rng.choice(len(weights), count, p=weights / weights.sum())
        points = rng.standard_normal((count, self.size), self.means.dtype)
        components, spreads = cells // self.weights.shape[1], self.variances.reshape(-1, 1) ** 0.5
        for k in np.unique(components):
            own = components == k
            points[own] = self.shapes.placed(points[own], self.means[k], spreads[cells[own]], (), k)
        return points

    def owners(self, points: np.ndarray) -> np.ndarray:
        """For each row, the component with the largest part in the density there."""
        return self.terms(points.T).shares.max(1).argmax(0)

    def part(self, kept: Any) -> "Mixture":
        """Of dense shapes: the components that `kept` indexes."""
        shapes = Dense(*(table[kept] for table in self.shapes))
        return Mixture.of(self.means[kept], shapes, self.variances[kept], self.weights[kept])

    def joined(self, other: "Mixture", share: float) -> "Mixture":
        """Of dense shapes: the components of both, with `share` of the weight on `other`'s."""
        shapes = Dense(*map(np.vstack, zip(self.shapes, other.shapes, strict=True)))
        own_share = max(1 - share, np.exp(_LEAST_LOG_SHARE / 2))
        weights = np.r_[own_share * self.weights, share * other.weights]
        means, variances = np.r_[self.means, other.means], np.r_[self.variances, other.variances]
        return Mixture.of(means, shapes, variances, weights)
