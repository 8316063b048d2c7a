"""One multivariate normal density, in NumPy."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

_WITHIN_ONE_SD = 0.68


class Normal(NamedTuple):
    mean: np.ndarray
    root: np.ndarray  # the Cholesky factor of the covariance

    @classmethod
    def from_factor(cls, mean: np.ndarray, factor: np.ndarray) -> "Normal":
        """With covariance factor @ factor.T. By QR, which does not square its condition."""
        upper = np.asarray(np.linalg.qr(factor.T, "r"))
        return cls(mean, upper.T * np.sign(np.diag(upper)))

    @classmethod
    def robust(cls, points: np.ndarray) -> "Normal":
        """A diagonal fit from quantiles, which outliers do not sway."""
        centre = np.median(points, 0)
        scale = np.quantile(np.abs(points - centre), _WITHIN_ONE_SD, 0)
        return cls(centre, np.diag(np.maximum(scale, 1e-30)))

    @property
    def covariance(self) -> np.ndarray:
        return self.root @ self.root.T

    @property
    def log_volume(self) -> float:
        return float(np.log(np.diag(self.root)).sum())

    def draws(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return self.mean + rng.normal(size=(count, len(self.mean))) @ self.root.T

    def squares(self, points: np.ndarray) -> np.ndarray:
        """The squared Mahalanobis distance of each row."""
        white = solve_triangular(self.root, (points - self.mean).T, lower=True, check_finite=False)
        return np.sum(white**2, 0)

    def logpdf(self, points: np.ndarray) -> np.ndarray:
        """Without the constant (2 pi)^(size / 2), as for a `Mixture`."""
        return -self.squares(points) / 2 - self.log_volume

    def contains(self, points: np.ndarray, margin: float = 3) -> np.ndarray:
        """Whether each row's `squares` is within `margin` SDs of the chi-squared mean."""
        return self.squares(points) < len(self.mean) + margin * (2 * len(self.mean)) ** 0.5

    def towards(self, other: "Normal", share: float) -> "Normal":
        """self^(1 - share) * other^share: for a prior and a posterior, the tempered density."""
        relative = solve_triangular(self.root, other.root, lower=True)
        axes, spreads, _ = np.linalg.svd(relative)
        offset = axes.T @ solve_triangular(self.root, other.mean - self.mean, lower=True)
        precisions = 1 - share + share / spreads**2
        mean = self.mean + self.root @ (axes @ (share * offset / spreads**2 / precisions))
        return Normal.from_factor(mean, self.root @ (axes / precisions**0.5))
