"""Expectation-maximisation (Dempster, Laird and Rubin 1977) for a dense `Mixture`.

`step` works in NumPy or JAX. `fit` is the whole algorithm in JAX, for a fixed number of components.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jssamc.mixtures.density import Mixture
from jssamc.mixtures.proposal import defensive
from jssamc.mixtures.shapes import Dense

_VARIANCES = (1 / 3, 1.0, 3.0)  # where each component's scales start
_ITERATIONS = 16
_FLOAT32_RIDGE = 1e-4, 1e-5
# Imagined points keep an empty cell alive: at its old mean, at its old variance, and in its weight.
_PRIOR_PULL, _PRIOR_POINTS, _PRIOR_COUNT = 1e-3, 2, 0.1
_LEAST_VARIANCE = 1e-3
_NEAR = 1e-2  # a squared distance that keeps a centre's own point out of the geometric mean
# For `defensive`: the wide scale's variance and weight, and the weight added to each component.
_DEFENCE = 4.0, 0.02, 0.02


def step(now: Mixture, points: Any, counts: Any, ridge: tuple[float, float]) -> Mixture:
    """One step on the columns of `points`, each of which is worth `counts` independent ones.

    The `ridge` on the covariances' diagonals is relative, and absolute.
    """
    xp, size, variances = points.__array_namespace__(), len(points), now.variances
    _, squares, shares, _ = now.terms(points)
    shares *= counts / shares.sum((0, 1))

    totals, offsets = shares.sum(2), points - now.means[:, :, None]
    pulls = xp.sum(shares / variances[:, :, None], 1)
    pulled = offsets * pulls[:, None, :]
    shift = pulled.sum(2) / (pulls.sum(1) + _PRIOR_PULL)[:, None]
    scatter = pulled @ offsets.mT - pulled.sum(2)[:, :, None] * shift[:, None, :]
    # A few imagined points with the pooled shape keep a thin component from collapsing.
    volumes = xp.exp(2 * now.shapes.log_volumes / size)[:, None, None]
    pooled, imagined = xp.sum(scatter / volumes, 0) / totals.sum(), size + 2
    shapes = (scatter + imagined * volumes * pooled) / (totals.sum(1) + imagined)[:, None, None]
    shapes += xp.eye(size) * (ridge[0] * shapes + ridge[1])
    variances = xp.sum(shares * squares[:, None], 2) / size + _PRIOR_POINTS * variances
    variances = xp.maximum(variances / (totals + _PRIOR_POINTS), _LEAST_VARIANCE)
    return Mixture.dense(now.means + shift, shapes, variances, totals + _PRIOR_COUNT)


def fit(key: Array, points: Array, weights: Array, unit: Array, count: int) -> Mixture:
    """A proposal of `count` components for the weighted rows, each column in its `unit`."""
    centre = points[jnp.argmax(weights)]
    points = jnp.where(weights[:, None] > 0, (points - centre) / unit, 0).T
    counts = weights * jnp.sum(weights) / jnp.sum(weights**2)
    with jax.default_matmul_precision("highest"):
        start = _seeded(key, points, counts, count)
        found = lax.fori_loop(
            0, _ITERATIONS, lambda _, now: step(now, points, counts, _FLOAT32_RIDGE), start
        )
    shapes = Dense(unit[:, None] * found.shapes.roots, found.shapes.inverse_roots / unit)
    return Mixture.of(centre + found.means * unit, shapes, *defensive(found, *_DEFENCE))


def unfitted(size: int, count: int) -> Mixture:
    """The standard normal, in arrays of the shapes that `fit` returns."""
    return _spherical(jnp.zeros((count, size)), 1.0, (1.0,) * (len(_VARIANCES) + 1))


def _spherical(means: Array, spread: Any, variances: tuple[float, ...]) -> Mixture:
    eye = jnp.broadcast_to(jnp.eye(means.shape[1]), (*means.shape, means.shape[1]))
    table = jnp.array([variances] * len(means), means.dtype)
    return Mixture.of(means, Dense(eye * spread, eye / spread), table, jnp.ones_like(table))


def _seeded(key: Array, points: Array, counts: Array, count: int) -> Mixture:
    """Centres spread out by k-means++ (Arthur and Vassilvitskii 2007)."""

    def add_centre(distances: Array, gumbel: Array) -> tuple[Array, Array]:
        centre = points[:, jnp.argmax(jnp.log(counts * distances) + gumbel)]
        return jnp.minimum(distances, jnp.sum((points - centre[:, None]) ** 2, 0) + 1e-20), centre

    noise = jax.random.gumbel(key, (count, len(counts)))
    distances, means = lax.scan(add_centre, jnp.full_like(counts, 1e30), noise)
    variance = jnp.exp(jnp.average(jnp.log(distances + _NEAR), weights=counts)) / len(points)
    return _spherical(means, jnp.sqrt(variance), _VARIANCES)
