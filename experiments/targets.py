"""Targets whose region probabilities are known exactly, for judging `adaptive`'s defaults."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import stats

import jssamc
from jssamc.problems import mixture


@dataclass(frozen=True)
class Target:
    title: str
    logdensity_fn: Callable[..., Any]
    partition: jssamc.Partition
    start: Any
    probs: np.ndarray
    move: jssamc.Move | None = None

    def sampler(self, walkers: int | str = "auto") -> jssamc.Sampler:
        return jssamc.adaptive(self.logdensity_fn, self.partition, self.move, walkers=walkers)

    def region(self, position: Any) -> Array:
        return self.partition.locate(self.logdensity_fn(position), self.partition.measure(position))


def from_tail(tail: np.ndarray) -> np.ndarray:
    """Region probabilities from P(statistic >= edge)."""
    return -np.diff([1.0, *tail, 0.0])


def paper_mixture() -> Target:
    title = "the paper's mixture"
    return Target(
        title, mixture.logdensity_fn, mixture.partition(), jnp.zeros(2), mixture.exact_probs()
    )


def unequal_modes(size: int, distance: float, width: float) -> Target:
    """Masses 0.9 and 0.1, with SDs 1 and `width`, cut by energy. The start is in the large mode."""
    centre, shares, scales = distance / size**0.5, np.array([0.9, 0.1]), np.array([1.0, width])
    heights = np.log(shares) - size * np.log(scales)

    def logdensity_fn(x: Array) -> Array:
        first = heights[0] - jnp.sum(x**2) / 2
        return jnp.logaddexp(first, heights[1] - jnp.sum((x - centre) ** 2) / (2 * scales[1] ** 2))

    # The energy depends on two numbers: the distance along the line of centres, and from it.
    edges = np.arange(np.ceil(-heights.max()) + 1, 32.0)
    along = np.linspace(-14, distance + 14, 40_001)[:, None]
    squares = np.stack([along**2, (along - distance) ** 2])
    low, high = np.zeros((len(along), len(edges))), np.full((len(along), len(edges)), 400.0)
    for _ in range(40):  # the squared distance from the line at which each edge is crossed
        middle = (low + high) / 2
        terms = heights[:, None, None] - (squares + middle) / (2 * scales[:, None, None] ** 2)
        inside = -np.logaddexp(*terms) < edges
        low, high = np.where(inside, middle, low), np.where(inside, high, middle)
    tail = sum(
        share * stats.norm(mean, scale).pdf(along) * stats.chi2(size - 1).sf(low / scale**2)
        for share, mean, scale in zip(shares, (0, distance), scales, strict=True)
    )
    probs = from_tail(np.trapezoid(tail, along[:, 0], axis=0))
    title = f"modes of mass 0.9 and 0.1, SD 1 and {width:g}, {distance:g} apart, {size}-D"
    return Target(title, logdensity_fn, jssamc.by_energy(edges), jnp.zeros(size), probs)


def gaussian_radius() -> Target:
    edges = np.linspace(4, 80, 20)
    partition = jssamc.by_statistic(lambda x: jnp.sum(x**2), edges)
    probs = from_tail(stats.chi2(10).sf(edges))
    return Target("Gaussian radius to 5e-13, 10-D", _standard, partition, jnp.zeros(10), probs)


def gaussian_sum(size: int = 10, reach: float = 7.0) -> Target:
    edges = np.linspace(0, reach, int(2 * reach) + 1)
    partition = jssamc.by_statistic(lambda x: jnp.sum(x) / size**0.5, edges)
    title = f"Gaussian sum to {stats.norm.sf(reach):.0e}, {size}-D"
    return Target(title, _standard, partition, jnp.zeros(size), from_tail(stats.norm.sf(edges)))


def unequal_scales() -> Target:
    scales, edges = np.logspace(-1, 2, 5), np.arange(1.0, 21)
    return Target(
        "scales 0.1 to 100, 5-D",
        lambda x: _standard(x / scales),
        jssamc.by_energy(edges),
        jnp.zeros(5),
        from_tail(stats.chi2(5).sf(2 * edges)),
    )


def deep_energy(regions: int) -> Target:
    """In two dimensions the energy is exponential, so probabilities this small are known."""
    edges = np.linspace(0, 700, regions)[1:]
    title = f"energies to 700 in {regions} regions, 2-D"
    return Target(
        title, _standard, jssamc.by_energy(edges), jnp.zeros(2), from_tail(np.exp(-edges))
    )


def heavy_tail() -> Target:
    edges = np.logspace(0, 5, 21)
    return Target(
        "Student's t(2) radius to 1e-10, 3-D",
        lambda x: -2.5 * jnp.log1p(jnp.sum(x**2) / 2),
        jssamc.by_statistic(lambda x: jnp.sqrt(jnp.sum(x**2)), edges),
        jnp.zeros(3),
        from_tail(stats.f(3, 2).sf(edges**2 / 3)),
    )


def coins(count: int = 60, chance: float = 0.2) -> Target:
    odds = float(np.log(chance / (1 - chance)))

    def flip(noise: jssamc.Noise, heads: Array) -> jssamc.Change:
        i = (noise.uniform[0] * count).astype(int)
        change = 1 - 2 * heads[i]
        return jssamc.Change(jssamc.Edit(i, 1 - heads[i]), odds * change, change)

    return Target(
        f"heads among {count} coins, to {chance**count:.0e}",
        lambda heads: odds * jnp.sum(heads),
        jssamc.by_index(jnp.sum, count + 1),
        jnp.zeros(count, int),
        stats.binom(count, chance).pmf(np.arange(count + 1)),
        jssamc.local(flip, uniforms=1),
    )


def _standard(x: Array) -> Array:
    return -jnp.sum(x**2) / 2
