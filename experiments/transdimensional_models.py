"""Models with an unknown number of components, as the arguments of `transdimensional.fit`."""

import functools
import itertools
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy import special, stats

from experiments.real_targets.posteriors import GALAXIES, keplerian

# Evidences with Chib's priors, by quadrature and Gibbs sampling; good to about 0.015.
GALAXY_LOG_Z = {1: -246.106, 3: -226.791, 4: -226.626, 5: -226.86, 6: -227.268}
TEN_POINTS = np.array([-4.1, -3.6, -3.2, -0.3, 0.1, 0.4, 3.3, 3.5, 3.9, 4.4])


def _mixture(components: Any, active: Any, y: Any) -> Any:
    weight, mean, variance = components.T
    weight = jnp.where(active, weight, 0)
    logs = jnp.log(weight / weight.sum()) + norm.logpdf(y[:, None], mean, jnp.sqrt(variance))
    return jax.nn.logsumexp(logs, 1).sum()


def galaxies() -> dict[str, Any]:
    prior = [stats.gamma(1), stats.norm(20, 10), stats.invgamma(3, scale=20)]
    limits = {"min_components": 1, "max_components": 6}
    return {"log_likelihood": _mixture, "prior": prior, "params": GALAXIES, **limits}


def _known_width(components: Any, active: Any, y: Any) -> Any:
    return _mixture(jnp.column_stack([components, jnp.full(len(active), 0.64)]), active, y)


def ten_points() -> dict[str, Any]:
    prior, limits = [stats.gamma(1), stats.norm(0, 5)], {"min_components": 1, "max_components": 4}
    return {"log_likelihood": _known_width, "prior": prior, "params": TEN_POINTS, **limits}


def ten_points_exact() -> np.ndarray:
    """log P(k), by the sum over all assignments of points to components."""
    y, logs = TEN_POINTS, []
    for k in range(1, 5):
        labels = np.array(list(itertools.product(range(k), repeat=len(y))), np.int8)
        total = special.gammaln(k) - special.gammaln(k + len(y))
        for own in (labels == j for j in range(k)):
            n, sums = own.sum(1), own @ y
            total += special.gammaln(1 + n) - np.log1p(25 * n / 0.64) / 2
            total += sums**2 / (2 * 0.64 * (n + 0.64 / 25))
        logs.append(special.logsumexp(total))
    return np.array(logs) - special.logsumexp(logs)


def _sinusoids(components: Any, active: Any, shared: Any, data: Any) -> Any:
    (frequency, amplitude, phase), (t, y) = components.T, data
    waves = jnp.where(active, amplitude, 0) * jnp.sin(2 * np.pi * frequency * t[:, None] + phase)
    return norm.logpdf(y, waves.sum(1), shared[0]).sum()


def sinusoids(seed: int) -> tuple[dict[str, Any], np.ndarray]:
    """100 uneven times, unit noise, and one line in each decade, of which a random one is weak."""
    rng = np.random.default_rng(seed)
    t, frequencies = rng.uniform(0, 1, 100), 10 ** (np.arange(3) + rng.uniform(0.2, 1, 3))
    amplitudes, phases = rng.permutation([5, 3, 1.1]), rng.uniform(0, 2 * np.pi, 3)
    y = np.sin(2 * np.pi * frequencies * t[:, None] + phases) @ amplitudes + rng.normal(size=100)
    prior = [stats.loguniform(1, 1000), stats.uniform(0, 10), stats.uniform(0, 2 * np.pi)]
    rest = {"shared": [stats.loguniform(0.1, 10)], "params": (t, y), "max_components": 5}
    return {"log_likelihood": _sinusoids, "prior": prior, **rest}, frequencies


@functools.cache
def planets(path: Path, most: int = 2) -> dict[str, Any]:
    """The model of the EPRV3 evidence challenge, with broad priors, for one of its data files."""
    t, v, err = np.loadtxt(path).T
    lag = t[:, None] - t
    cov = 3 * np.exp(-(np.sin(np.pi * lag / 20) ** 2 / 0.25 + lag**2 / 2500) / 2) + np.diag(err**2)
    eigen, basis = np.linalg.eigh(cov)

    def log_likelihood(components: Any, active: Any, shared: Any) -> Any:
        period, amplitude, e, omega, phase = components.T[..., None]
        orbits = amplitude * keplerian(2 * np.pi * (t - 300) / period + phase, e, omega)
        rest = v - shared[1] - jnp.sum(orbits, 0, where=active[:, None])
        variance = eigen + shared[0] ** 2
        return -jnp.sum((rest @ basis) ** 2 / variance + jnp.log(2 * np.pi * variance)) / 2

    angle, eccentricity = (
        stats.uniform(0, 2 * np.pi),
        stats.truncweibull_min(2, 0, 12.5**0.5, scale=0.08**0.5),
    )
    prior = [
        stats.loguniform(1.25, 1e4),
        stats.loguniform(1, 1000, loc=-1),
        eccentricity,
        angle,
        angle,
    ]
    shared = [stats.loguniform(1, 100, loc=-1), stats.uniform(-1000, 2000)]
    return {
        "log_likelihood": log_likelihood,
        "prior": prior,
        "shared": shared,
        "max_components": most,
    }
