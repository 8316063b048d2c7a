"""Posteriors that are hard to integrate, each with its exact evidence."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy import integrate, special, stats


class Target(NamedTuple):
    """The prior is uniform between `bounds`, or else normal with the SD `scale`."""

    log_likelihood: Callable[[Any], Any]
    size: int
    log_z: float
    bounds: tuple[float, float] | None = None
    scale: float = 1.0

    def log_prior(self) -> Callable[[Any], Any]:
        if self.bounds is None:
            return lambda x: norm.logpdf(x, 0, self.scale).sum()
        low, high = self.bounds
        level = -self.size * np.log(high - low)
        return lambda x: jnp.where(jnp.all((x >= low) & (x <= high)), level, -jnp.inf)

    def transform(self, unit: np.ndarray) -> np.ndarray:
        if self.bounds is None:
            return self.scale * special.ndtri(unit)
        return self.bounds[0] + (self.bounds[1] - self.bounds[0]) * unit

    def start(self) -> np.ndarray:
        """A draw from the prior, so that it gives no mode away."""
        return self.transform(np.random.default_rng(0).uniform(size=self.size))


def two_modes(size: int, centres: Any = (-2.0, 2.0), sds: Any = (1.0, 0.5)) -> Target:
    """0.3 and 0.7 of the likelihood, under a prior of SD 5."""
    centres = np.broadcast_to(centres, (size, 2))
    sds, shares = np.array(sds), np.log([0.3, 0.7])
    masses = shares + stats.norm.logpdf(centres, 0, np.hypot(5, sds)).sum(0)
    return Target(
        lambda x: jnp.logaddexp(*(norm.logpdf(x[:, None], centres, sds).sum(0) + shares)),
        size,
        np.logaddexp(*masses),
        scale=5.0,
    )


def scattered_modes(size: int) -> Target:
    """The same widths, with no symmetry between the centres to help a search."""
    return two_modes(size, np.random.default_rng(1).normal(0, 2.8, (size, 2)))


def eggbox() -> Target:
    """Feroz, Hobson and Bridges (2009)."""
    axis = np.cos((np.arange(2000) + 0.5) * np.pi / 400)
    log_z = special.logsumexp((2 + axis * axis[:, None]) ** 5) - 2 * np.log(len(axis))
    return Target(lambda x: (2 + jnp.prod(jnp.cos(x / 2))) ** 5, 2, log_z, (0, 10 * np.pi))


def shells(size: int) -> Target:
    centres = np.outer([-3.5, 3.5], np.arange(size) == 0)
    radial = integrate.quad(lambda r: r ** (size - 1) * stats.norm.pdf(r, 2, 0.1), 1, 3.5)[0]
    log_sphere = np.log(2) + size / 2 * np.log(np.pi) - special.gammaln(size / 2)
    return Target(
        lambda x: jnp.logaddexp(*norm.logpdf(jnp.sqrt(jnp.sum((x - centres) ** 2, 1)), 2, 0.1)),
        size,
        np.log(2 * radial) + log_sphere - size * np.log(12),
        (-6, 6),
    )


def log_gamma(size: int) -> Target:
    """Beaujean and Caldwell (2013): four modes, with skewed and heavy tails."""
    half = size // 2 + 1

    def skewed(x: Any) -> Any:
        return x - jnp.exp(x)

    def log_likelihood(x: Any) -> Any:
        first = jnp.logaddexp(skewed(x[0] - 10), skewed(x[0] + 10))
        second = jnp.logaddexp(norm.logpdf(x[1], 10), norm.logpdf(x[1], -10))
        rest = skewed(x[2:half] - 10).sum() + norm.logpdf(x[half:], 10).sum()
        return first + second + rest - np.log(4)

    return Target(log_likelihood, size, -size * np.log(60), (-30, 30))


def spike_and_slab(size: int = 20, shift: float = 0.0) -> Target:
    """Skilling (2006): the spike takes over from the slab all at once."""
    return Target(
        lambda x: jnp.logaddexp(
            np.log(100) + norm.logpdf(x, shift, 0.01).sum(), norm.logpdf(x, 0, 0.1).sum()
        ),
        size,
        np.log(101),
        (-0.5, 0.5),
    )


def funnel(size: int) -> Target:
    """Neal's (2003) as the likelihood: x[0] has SD 3, and is the log variance of the others."""

    def marginal(v: float) -> float:
        rest = stats.norm.pdf(0, 0, np.sqrt(100 + np.exp(v))) ** (size - 1)
        return stats.norm.pdf(v, 0, 3) * stats.norm.pdf(v, 0, 10) * rest

    return Target(
        lambda x: norm.logpdf(x[0], 0, 3) + norm.logpdf(x[1:], 0, jnp.exp(x[0] / 2)).sum(),
        size,
        np.log(integrate.quad(marginal, -30, 30, epsabs=0)[0]),
        scale=10.0,
    )


def regression(size: int) -> Target:
    """Conjugate, with 2.5 rows for each coefficient, and neighbouring columns correlated."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(size * 5 // 2, size))
    x[:, 1:] += 0.8 * x[:, :-1]
    y = x @ rng.normal(size=size) + rng.normal(size=len(x))
    log_z = stats.multivariate_normal(np.zeros(len(x)), np.eye(len(x)) + 4 * x @ x.T).logpdf(y)
    return Target(lambda slopes: norm.logpdf(y, x @ slopes).sum(), size, log_z, scale=2.0)


def poisson_counts(size: int) -> Target:
    """A log rate for each count, seen through a rotation: neither normal nor separable."""
    rng = np.random.default_rng(0)
    rotation, counts = stats.ortho_group.rvs(size, random_state=rng), rng.poisson(20, size)
    grid = np.linspace(-2, 8, 4001)
    logs = stats.poisson.logpmf(counts[:, None], np.exp(grid)) + stats.norm.logpdf(grid, 0, 3)
    constant = special.gammaln(counts + 1).sum()
    return Target(
        lambda x: jnp.sum(counts * (rotation @ x) - jnp.exp(rotation @ x)) - constant,
        size,
        np.sum(special.logsumexp(logs, 1) + np.log(grid[1] - grid[0])),
        scale=3.0,
    )


def gaussian(size: int) -> Target:
    log_z = size * stats.norm.logpdf(1, 0, np.hypot(10, 0.5))
    return Target(lambda x: norm.logpdf(x, 1, 0.5).sum(), size, log_z, scale=10.0)


def period_search() -> Target:
    """The frequency, phase and amplitude of a wave, from 20 points at random times."""
    rng = np.random.default_rng(0)
    times = np.sort(rng.uniform(0, 100, 20))
    y = 1.2 * np.sin(2 * np.pi * 0.31 * times + 1) + rng.normal(size=20)
    phases, amplitudes = (np.arange(64) + 0.5) / 64, 3 * (np.arange(48) + 0.5) / 48
    waves = np.sin(
        2 * np.pi * (np.outer((np.arange(4000) + 0.5) / 4000, times)[:, None] + phases[:, None])
    )
    logs = (waves @ y)[..., None] * amplitudes - np.sum(waves**2, -1)[..., None] * amplitudes**2 / 2
    log_z = special.logsumexp(logs) - np.log(logs.size) + stats.norm.logpdf(y).sum()
    return Target(
        lambda x: norm.logpdf(y, 3 * x[2] * jnp.sin(2 * np.pi * (x[0] * times + x[1]))).sum(),
        3,
        log_z,
        (0, 1),
    )


def tiny_disc() -> Target:
    def log_likelihood(x: Any) -> Any:
        return jnp.where(jnp.sum((x - 0.3) ** 2) < 0.003**2, 0.0, -1e30)

    return Target(log_likelihood, 2, np.log(np.pi * 0.003**2 / 4), (-1, 1))


TARGETS: dict[str, Callable[[], Target]] = {
    "two-modes-20": partial(two_modes, 20),
    "scattered-modes-20": partial(scattered_modes, 20),
    "eggbox": eggbox,
    "shells-10": partial(shells, 10),
    "shells-30": partial(shells, 30),
    "loggamma-10": partial(log_gamma, 10),
    "spike-and-slab": spike_and_slab,
    "offset-spike": partial(spike_and_slab, 20, 0.031),
    "funnel-10": partial(funnel, 10),
    "period-search": period_search,
    "tiny-disc": tiny_disc,
    "gaussian-40": partial(gaussian, 40),
    "poisson-100": partial(poisson_counts, 100),
    "regression-200": partial(regression, 200),
    "regression-500": partial(regression, 500),
}
