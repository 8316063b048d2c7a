"""Mixtures of normal components, each at several scales, and the EM that fits them.

A flat-histogram target is a mode with very long tails. One shape at several scales follows that
with few parameters, and costs one matrix product a component. The EM runs in JAX for `learned`, and
in NumPy's float64 for the planner, whose mixtures change their size.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jssamc.support import record

MOST_COMPONENTS, SCALES = 8, 4
_ITERATIONS = 16
# The last scale is not fitted: it is wide, to cover what the fit has missed.
_GUARD_SHARE, _GUARD_VARIANCE = 0.02, 4.0
# The polynomial of least relative error, 1e-7, for 2^x from -1/2 to 1/2.
_EXP2 = (0.00132647271, 0.00967151286, 0.0555073375, 0.240222421, 0.693146978, 1.0)
_ROUNDER = np.float32(2**23 + 127)


@record
class ScaleMixture:
    means: Array  # (components, size)
    roots: Array  # (components, size, size): Cholesky factors of the shapes
    inverse_roots: Array
    half_precisions: Array  # (components, scales): 1 / (2 variance)
    log_heights: Array  # (components, scales): log weight less the log normaliser
    cumulative: Array  # (components * scales,): the weights, summed

    def _squares(self, x: Array) -> Array:
        white = jnp.sum(self.inverse_roots * (x - self.means)[:, None, :], axis=-1)
        return jnp.sum(white**2, axis=-1)

    def logpdf(self, x: Array) -> Array:
        """The log density, up to a constant."""
        return jax.nn.logsumexp(self.log_heights - self.half_precisions * self._squares(x)[:, None])

    def logpdf_in_lanes(self, x: Array) -> Array:
        """The same for use at every step: quicker to run, and slower to compile.

        As one array, LLVM would vectorise over the scales and not over the chains.
        """
        squares = self._squares(x)
        terms = [
            self.log_heights[k, j] - self.half_precisions[k, j] * squares[k]
            for k in range(len(self.means))
            for j in range(SCALES)
        ]
        top = functools.reduce(jnp.maximum, terms)
        return top + jnp.log(sum(_exp_of_negative(term - top) for term in terms))

    def sample(self, uniform: Array, normal: Array) -> Array:
        def picked(table: Array, cells: int) -> Array:
            rows = list(table)  # selecting stays in vector lanes; indexing would not
            for i, row in enumerate(rows[1:], start=1):
                rows[0] = jnp.where(uniform >= self.cumulative[i * cells - 1], row, rows[0])
            return rows[0]

        scale = lax.rsqrt(2 * picked(self.half_precisions.ravel(), 1))
        return picked(self.means, SCALES) + scale * jnp.sum(picked(self.roots, SCALES) * normal, -1)


@jax.jit
def _exp_of_negative(x: Array) -> Array:
    """In half the operations of XLA's, which must serve any number. It is as accurate."""
    if x.dtype != jnp.float32:
        return jnp.exp(x)
    power = jnp.where(x > -40, x, -40) * math.log2(math.e)
    # Adding _ROUNDER leaves the nearest whole number in the lowest bits.
    bits = lax.bitcast_convert_type(power + _ROUNDER, jnp.int32)
    rest = power - (bits - _ROUNDER.view(np.int32)).astype(x.dtype)
    total = jnp.full_like(rest, _EXP2[0])
    for coefficient in _EXP2[1:]:
        total = total * rest + coefficient
    return total * lax.bitcast_convert_type(bits << 23, x.dtype)


class Mixture(NamedTuple):
    means: Any
    shapes: Any
    variances: Any  # (components, fitted scales), as is the next
    weights: Any


def initial(size: int, count: int) -> ScaleMixture:
    """A placeholder until the first fit: standard normal."""
    eye = jnp.broadcast_to(jnp.eye(size), (count, size, size))
    flat = jnp.zeros((count, SCALES))
    cumulative = jnp.linspace(0, 1, flat.size + 1)[1:]
    return ScaleMixture(jnp.zeros((count, size)), eye, eye, flat + 0.5, flat, cumulative)


def fit(key: Array, points: Array, weights: Array, unit: Array, count: int) -> ScaleMixture:
    """Fit `count` components to weighted `points` by EM, with each coordinate in its `unit`."""
    size = points.shape[1]
    centre = points[jnp.argmax(weights)]
    points = jnp.where(weights[:, None] > 0, (points - centre) / unit, 0).T
    weights = weights * jnp.sum(weights) / jnp.sum(weights**2)  # so that they count points
    with jax.default_matmul_precision("highest"):
        start = _seeded(key, points, weights, count)
        means, shapes, variances, shares = lax.fori_loop(
            0, _ITERATIONS, lambda _, now: improved(now, points, weights), start
        )
        roots, inverse_roots, log_volumes = _factors(shapes)
    # Small modes get more than their share of jumps, so that they are not lost.
    totals = shares.sum(1, keepdims=True)
    shares *= (totals + 0.02) / totals
    guard = _GUARD_VARIANCE * jnp.sum(shares * variances, 1, keepdims=True) / (totals + 0.02)
    variances = jnp.concatenate([variances, guard], 1)
    shares = jnp.concatenate([shares, _GUARD_SHARE * (totals + 0.02)], 1)
    shares /= shares.sum()
    return ScaleMixture(
        means=centre + means * unit,
        roots=unit[:, None] * roots,
        inverse_roots=inverse_roots / unit,
        half_precisions=0.5 / variances,
        log_heights=jnp.log(shares) - log_volumes[:, None] - size / 2 * jnp.log(variances),
        cumulative=jnp.cumsum(shares.ravel()),
    )


def _seeded(key: Array, points: Array, weights: Array, count: int) -> Mixture:
    """Centres spread out as in k-means++, with round shapes."""
    size = points.shape[0]

    def add_centre(distances: Array, gumbel: Array) -> tuple[Array, Array]:
        centre = points[:, jnp.argmax(jnp.log(weights * distances) + gumbel)]
        return jnp.minimum(distances, jnp.sum((points - centre[:, None]) ** 2, 0) + 1e-20), centre

    noise = jax.random.gumbel(key, (count, len(weights)))
    distances, means = lax.scan(add_centre, jnp.full_like(weights, 1e30), noise)
    spread = jnp.exp(jnp.sum(weights * jnp.log(distances + 1e-2)) / jnp.sum(weights)) / size
    shapes = jnp.broadcast_to(spread * jnp.eye(size), (count, size, size))
    variances = jnp.broadcast_to(3.0 ** jnp.arange(-1, SCALES - 2), (count, SCALES - 1))
    return Mixture(means, shapes, variances.astype(means.dtype), jnp.ones(variances.shape))


def _factors(shapes: Any) -> tuple[Any, Any, Any]:
    xp = shapes.__array_namespace__()
    roots = xp.linalg.cholesky(shapes)
    log_volumes = xp.log(xp.diagonal(roots, axis1=1, axis2=2)).sum(1)
    if xp is np:
        return roots, np.linalg.inv(roots), log_volumes
    eye = jnp.broadcast_to(jnp.eye(shapes.shape[-1]), shapes.shape)
    return roots, solve_triangular(roots, eye, lower=True), log_volumes


def log_terms(now: Mixture, points: Any) -> tuple[Any, Any, Any, Any]:
    """Each cell's weighted log density at each point; then what it was worked out from."""
    xp, size = points.__array_namespace__(), points.shape[0]
    _, inverse_roots, log_volumes = _factors(now.shapes)
    offsets = points - now.means[:, :, None]
    squares = xp.sum((inverse_roots @ offsets) ** 2, 1)[:, None, :]
    heights = xp.log(now.weights) - log_volumes[:, None] - size / 2 * xp.log(now.variances)
    terms = heights[:, :, None] - squares / (2 * now.variances[:, :, None])
    return terms, offsets, squares, log_volumes


def improved(
    now: Mixture, points: Any, weights: Any, ridge: tuple[float, float] = (1e-4, 1e-5)
) -> Mixture:
    """One step of EM. Points run along the last axis. The `ridge` is relative, and absolute."""
    xp, size = points.__array_namespace__(), points.shape[0]
    terms, offsets, squares, log_volumes = log_terms(now, points)
    shares = xp.exp(xp.maximum(terms - terms.max((0, 1)), -60))
    shares *= weights / shares.sum((0, 1))

    counts = shares.sum(2)
    pulls = xp.sum(shares / now.variances[:, :, None], 1)
    pulled = offsets * pulls[:, None, :]
    shift = pulled.sum(2) / (pulls.sum(1) + 1e-3)[:, None]
    scatter = pulled @ offsets.transpose(0, 2, 1) - pulled.sum(2)[:, :, None] * shift[:, None, :]
    # A few imagined points with the pooled shape keep a thin component from collapsing.
    volumes = xp.exp(2 * log_volumes / size)[:, None, None]
    pooled = xp.sum(scatter / volumes, 0) / counts.sum()
    prior = size + 2.0
    shapes = (scatter + prior * volumes * pooled) / (counts.sum(1) + prior)[:, None, None]
    shapes += xp.eye(size) * (ridge[0] * shapes + ridge[1])
    variances = (xp.sum(shares * squares, 2) / size + 2 * now.variances) / (counts + 2)
    variances = xp.maximum(variances, 1e-3)
    return Mixture(now.means + shift, shapes, variances, (counts + 0.1) / counts.sum())
