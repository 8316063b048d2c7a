"""The metric of Hamiltonian steps, fitted to draws and their gradients.

It is the linear map that brings the target nearest to a standard normal in Fisher divergence, as in
nutpie: the geometric mean of the draws' covariance and the inverse of their gradients'. For a
normal target that is exact wherever the draws are, so they need not have mixed.
"""

from typing import Any, NamedTuple

import numpy as np

from jssamc.mixtures.shapes import stretched

MOST_DENSE, _LOW_RANK = 256, 32  # dimensions with an axis each; and the axes that more get
_POINTS_A_DIMENSION = 4  # with fewer, both covariances are shrunk towards the diagonal
_RIDGE = 1e-9
_FLAT = 1e-3  # the product of the two spreads that counts as no gradient; it is 1 for a normal


class Metric(NamedTuple):
    """A scale for each coordinate, and stretches along orthonormal axes."""

    scales: Any
    axes: Any
    stretches: Any

    def velocity(self, momentum: Any) -> Any:
        return self.scales * stretched(momentum, self.axes, self.stretches)

    def force(self, gradient: Any) -> Any:
        return stretched(self.scales * gradient, self.axes, self.stretches)

    def standardised(self, points: np.ndarray, centre: Any = None) -> np.ndarray:
        """Rows in NumPy, about a `centre`, which is by default their mean."""
        centre = points.mean(0) if centre is None else centre
        return self._along((points - centre) / self.scales, 1 / self.stretches)

    def misfit(self, points: np.ndarray, gradients: np.ndarray) -> float:
        """The Fisher divergence from a standard normal, which is 0 for a normal target."""
        forces = self._along(self.scales * gradients, self.stretches)
        return float((self.standardised(points) + forces).var(0).sum())

    def _along(self, rows: np.ndarray, stretches: np.ndarray) -> np.ndarray:
        return rows + (rows @ self.axes.T * (stretches - 1)) @ self.axes


def fit(points: np.ndarray, gradients: np.ndarray) -> Metric:
    """From rows of each, in float64."""
    size, count = points.shape[1], len(np.unique(points.sum(1)))
    x, g = points - points.mean(0), gradients - gradients.mean(0)
    spread = np.where(x.std(0) > 0, x.std(0), 1)
    g = np.where(spread * g.std(0) > _FLAT, g, -x / spread**2)
    scales = np.sqrt(spread / np.where(g.std(0) > 0, g.std(0), 1))
    # A coordinate that walls confine has a small gradient, and is no wider than its draws.
    scales = np.minimum(scales, spread / _FLAT**0.25)
    x, g = x / scales, g * scales
    basis = np.eye(size)
    if size > max(2 * len(x), MOST_DENSE):
        basis = np.linalg.qr(np.vstack([x, g]).T)[0]
    x, g, identity = x @ basis, g @ basis, np.eye(basis.shape[1])
    ridge = _RIDGE if count >= _POINTS_A_DIMENSION * size else size / count
    of_points, of_gradients = (v.T @ v / len(v) + ridge * identity for v in (x, g))
    root, inverse_root = _power(of_gradients, 0.5), _power(of_gradients, -0.5)
    mean = inverse_root @ _power(root @ of_points @ root, 0.5) @ inverse_root
    variances, axes = np.linalg.eigh(mean)
    logs = np.log(np.maximum(variances, _RIDGE)) / 2
    kept = np.argsort(-np.abs(logs))[: size if size <= MOST_DENSE else _LOW_RANK]
    return Metric(scales, (basis @ axes[:, kept]).T, np.exp(logs[kept]))


def _power(matrix: np.ndarray, power: float) -> np.ndarray:
    values, axes = np.linalg.eigh(matrix)
    return axes * np.maximum(values, _RIDGE**2) ** power @ axes.T
