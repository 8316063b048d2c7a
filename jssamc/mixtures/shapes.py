"""The covariances of a mixture's components: dense, low-rank, or dense in a subspace.

Each kind maps a point to its standard normal coordinates in every component (`whitened`), and back
from one component (`placed`). Mixtures can be stacked along a first axis; `row` then holds the
index of one, and is otherwise empty. In NumPy, `Dense` and `Subspace` also take many points at
once: as columns in `whitened`, and as rows in `placed`.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from jssamc.support import look_up

Row = tuple[Any, ...]


class Dense(NamedTuple):
    """Cholesky factors. A density costs size^2 for each component."""

    roots: Any  # (components, size, size)
    inverse_roots: Any

    @classmethod
    def of(cls, covariances: Any) -> "Dense":
        if isinstance(covariances, np.ndarray):
            roots = np.linalg.cholesky(covariances)
            return cls(roots, np.linalg.inv(roots))
        roots = jnp.linalg.cholesky(covariances)
        eye = jnp.broadcast_to(jnp.eye(roots.shape[-1]), roots.shape)
        return cls(roots, solve_triangular(roots, eye, lower=True))

    @property
    def log_volumes(self) -> Any:
        """Half the log determinant of each covariance."""
        return self.roots.__array_namespace__().log(self.roots.diagonal(0, 1, 2)).sum(1)

    def whitened(self, x: Any, means: Any, row: Row) -> tuple[Any, Any]:
        """The coordinates, and the part of each log density that they leave out."""
        offsets = x - per_point(means, x)
        if row:
            return jnp.sum(look_up(self.inverse_roots, row) * offsets[:, None], -1), 0
        if x.ndim > 1 or isinstance(offsets, np.ndarray):
            return (self.inverse_roots @ offsets.reshape(*means.shape, -1)).reshape(
                offsets.shape
            ), 0
        # All walkers share the matrices, so that this is one large product.
        return jnp.einsum("kij,kj->ki", self.inverse_roots, offsets, precision="highest"), 0

    def placed(self, white: Any, origin: Any, spread: Any, row: Row, component: Any) -> Any:
        white = spread * white
        if isinstance(white, np.ndarray):
            return origin + white @ self.roots[component].T
        if row:
            return origin + jnp.sum(look_up(self.roots, (*row, component)) * white, -1)
        return origin + picked(jnp.matmul(self.roots, white, precision="highest"), component)


class LowRank(NamedTuple):
    """A scale for each coordinate, and stretches along a few orthonormal axes, or along none."""

    scales: Any  # (components, size)
    axes: Any  # (components, rank, size)
    stretches: Any  # (components, rank)

    @property
    def log_volumes(self) -> Any:
        return np.log(np.hstack([self.scales, self.stretches])).sum(1)

    def whitened(self, x: Array, means: Array, row: Row) -> tuple[Array, Any]:
        scales, axes, stretches = (entry(part, row) for part in self)
        return stretched((x - means) / scales, axes, 1 / stretches), 0

    def placed(self, white: Array, origin: Array, spread: Array, row: Row, component: Any) -> Array:
        scales, axes, stretches = (look_up(part, (*row, component)) for part in self)
        return origin + scales * stretched(spread * white, axes, stretches)


class Subspace(NamedTuple):
    """Dense along a few `directions`, and spherical about 0 in all others. It is never stacked.

    The mixture's means and scales belong to the subspace, in the coordinates of `directions`.
    """

    directions: Any  # (size, rank): orthonormal columns, or zeros
    roots: Any  # (components, rank, rank)
    inverse_roots: Any
    scales: Any  # (components,): the SD in the other directions

    @property
    def log_volumes(self) -> Any:
        size, rank = self.directions.shape
        return np.linalg.slogdet(self.roots)[1] + (size - rank) * np.log(self.scales)

    def whitened(self, x: Any, means: Any, row: Row) -> tuple[Any, Any]:
        z = (x.T @ self.directions).T
        outside = ((x * x).sum(0) - (z * z).sum(0)).clip(0)
        # One product for all components.
        white = (z.T @ self.inverse_roots.reshape(means.size, len(z)).T).T
        centres = (self.inverse_roots * means[:, None, :]).sum(-1)
        white = white.reshape(*means.shape, *x.shape[1:]) - per_point(centres, x)
        return white, outside * per_point(-0.5 / self.scales[:, None] ** 2, x)

    def placed(self, white: Any, origin: Any, spread: Any, row: Row, component: Any) -> Any:
        z, scale = white @ self.directions, self.scales[component]
        inside = origin + spread * (self.roots[component] * z[..., None, :]).sum(-1)
        return scale * white + (inside - scale * z) @ self.directions.T


def stretched(x: Array, axes: Array, stretches: Array) -> Array:
    """`x`, multiplied along each of the orthonormal `axes` by its stretch."""
    if not stretches.size:
        return x
    along = jnp.sum(axes * x[..., None, :], -1) * (stretches - 1)
    return x + jnp.sum(axes * along[..., None], -2)


def entry(table: Any, row: Row) -> Any:
    return look_up(table, row) if row else table


def per_point(table: Any, x: Any) -> Any:
    """`table`, with an axis for the columns of `x` if it has any."""
    return table[..., None] if x.ndim > 1 else table


def picked(rows: Array, index: Array) -> Array:
    """`rows[index]`, in a form that vectorises over walkers."""
    return jnp.sum(jnp.where((jnp.arange(len(rows)) == index)[:, None], rows, 0), 0)
