"""More rare events with exact answers, in the form of `baseline/subset_simulation.py`."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import integrate, stats

from experiments.baseline.subset_simulation import series, sphere

Event = tuple[int, Callable[[Any], Any], float, float]  # size, score, threshold, p
tail = stats.norm.sf


def _mean(of: Any, fn: Callable[[float], float]) -> float:
    ends = of.ppf(1e-18), of.isf(1e-18)
    return integrate.quad(lambda t: of.pdf(t) * fn(t), *ends, epsabs=0, limit=200)[0]


def curved(size: int, bent: int, curvature: float, beta: float, xp: Any = np) -> Event:
    """A paraboloid in `bent` of the inputs, which bends away from the origin if `curvature` > 0."""

    def score(x: Any) -> Any:
        along = xp.sum(x[..., bent:], -1) / (size - bent) ** 0.5
        return along - curvature * xp.sum(x[..., :bent] ** 2, -1)

    return size, score, beta, _mean(stats.chi2(bent), lambda t: tail(beta + curvature * t))


def branches(size: int, count: int, beta: float, xp: Any = np) -> Event:
    """Any one of `count` inputs is too large."""
    p = -np.expm1(count * np.log1p(-tail(beta)))
    return size, lambda x: xp.max(x[..., :count], -1), beta, p


def parallel(size: int, count: int, beta: float, xp: Any = np) -> Event:
    """All of `count` inputs are too large."""
    return size, lambda x: xp.min(x[..., :count], -1), beta, tail(beta) ** count


def late(size: int, xp: Any = np) -> Event:
    """Three ways to fail, at right angles. The likeliest shows only as it fails."""

    def score(x: Any) -> Any:
        early = xp.maximum(x[..., 0], 5 + 0.3 * (x[..., 1] - 5.2))
        return xp.where(xp.sum(x[..., 2:], -1) > 4.7 * (size - 2) ** 0.5, 6.0, early)

    return size, score, 5.0, tail(5) + tail(5.2) + tail(4.7)


def pass_or_fail(size: int, beta: float, xp: Any = np) -> Event:
    """The score is flat, but for one step."""
    return size, lambda x: xp.sum(x, -1) > beta * size**0.5, 1, tail(beta)


def exceedances(size: int, count: int, xp: Any = np) -> Event:
    """A whole number: how many inputs are above 1."""
    return size, lambda x: xp.sum(x > 1, -1), count, stats.binom.sf(count - 1, size, tail(1))


def island(size: int, radius: float, xp: Any = np) -> Event:
    """A small ball in three inputs, which wider inputs hardly ever hit."""
    p = stats.ncx2.cdf(radius**2, 3, 12.0)
    return size, lambda x: -xp.sum((x[..., :3] - 2) ** 2, -1), -(radius**2), p


def half_sphere(size: int, p: float, xp: Any = np) -> Event:
    """Half of the inputs are large, and the others do not matter."""
    return size, lambda x: xp.sum(x[..., ::2] ** 2, -1), stats.chi2.isf(p, size // 2), p


EVENTS: dict[str, tuple[Any, ...]] = {
    "convex": (curved, 100, 5, 0.3, 4.0),
    "concave": (curved, 100, 1, -0.25, 6.0),
    "20 branches": (branches, 60, 20, 5.0),
    "200 branches": (branches, 200, 200, 5.5),
    "parallel": (parallel, 40, 5, 1.8),
    "late step": (late, 40),
    "pass or fail": (pass_or_fail, 20, 4.5),
    "exceedances": (exceedances, 100, 38),
    "island": (island, 10, 0.2),
    "sphere 10": (sphere, 10, 1e-9),
    "series 300": (series, 300, 30.0),
    "half sphere": (half_sphere, 100, 1e-7),
}
