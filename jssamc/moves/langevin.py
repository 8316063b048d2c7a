"""Crank-Nicolson Langevin steps (Cotter et al. 2013), in a shape that is learned from the draws.

They are exact for a normal density, so once the shape is learned their length need not shrink with
the dimension. With no gradient they follow that of a fitted normal.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jssamc.derivatives import gradient_at
from jssamc.mixtures.shapes import stretched
from jssamc.moves.crank_nicolson import crank_nicolson_step, drift
from jssamc.positions import flatten_reals
from jssamc.support import PyTree, all_finite, select, systematic

FITTED_POINTS = 512
_ACCEPTANCE = 0.55
_LONGEST, _RANGE = 2.5, 12.0  # each step draws its length from this range below the longest
_SHARES = 0.7, 0.2  # of the move's steps: if these are longer than a random walk's, and if not
_SHAPE_NUMBERS, _LEAST_RANK = 512, 4  # the axes hold about so many numbers, for a fixed cost
_ITERATIONS = 6
_FLAT = 1e-3  # a gradient's spread, in units of the scale, that counts as none


class Langevin(NamedTuple):
    """The shape is a scale for each coordinate, and stretches along a few axes."""

    scales: Array
    axes: Array
    stretches: Array
    centre: Array | None  # of the fitted normal; None if there is a gradient to follow
    log_length: Array
    tried: Array

    @classmethod
    def start(cls, size: int, gradients: bool) -> "Langevin":
        rank, zero = min(max(_SHAPE_NUMBERS // size, _LEAST_RANK), size), jnp.zeros(())
        shape = jnp.ones(size), jnp.zeros((rank, size)), jnp.ones(rank)
        return cls(*shape, None if gradients else jnp.zeros(size), zero, zero)

    @property
    def share(self) -> Array:
        return jnp.where(self.log_length > -math.log(len(self.scales)) / 2, *_SHARES)

    def length(self, uniform: Array) -> Array:
        """The same in every region, as a change of length is all but never accepted."""
        return jnp.minimum(jnp.exp(self.log_length - math.log(_RANGE) * uniform), 1)

    def gradient(self, position: PyTree, logdensity_fn: Any) -> tuple[Array | None, Array]:
        """The log density if it comes free, and the gradient in the coordinates of the shape."""
        if self.centre is not None:
            offset = (self.centre - flatten_reals(position)) / self.scales
            return None, stretched(offset, self.axes, 1 / self.stretches)
        value, gradient = gradient_at(position, logdensity_fn)
        return value, stretched(self.scales * gradient, self.axes, self.stretches)

    def stepped(self, x: Array, gradient: Array, length: Array, normal: Array) -> Array:
        white = crank_nicolson_step(0, gradient, length, normal)
        return x + self.scales * stretched(white, self.axes, self.stretches)

    def tuned(self, tried: Array, accepted: Array, progress: Array) -> "Langevin":
        """A Robbins-Monro step towards the acceptance rate, whose gain falls in the warm-up."""
        change = 2 * (accepted - _ACCEPTANCE * tried) / (tried + 5 + progress * self.tried / 10)
        log_length = jnp.clip(self.log_length + change, -30, math.log(_LONGEST))
        return self._replace(log_length=log_length, tried=self.tried + tried)

    def refitted(self, key: Array, positions: PyTree, weights: Array, fn: Any) -> "Langevin":
        chosen = systematic(weights, FITTED_POINTS)
        positions = jax.tree.map(lambda leaf: leaf[chosen], positions)
        points = jax.vmap(flatten_reals)(positions)
        with jax.default_matmul_precision("highest"):
            if self.centre is None:
                gradients = lax.map(lambda x: gradient_at(x, fn)[1], positions, batch_size=32)
                new = _by_gradients(self, key, points, gradients)
            else:
                new = _by_points(self, key, points)
        # A better shape allows longer steps, and tuning is quick to shorten them again.
        new = new._replace(log_length=jnp.maximum(new.log_length, -2), tried=0 * new.tried)
        return select(all_finite(new) & (new.scales > 0).all(), new, self)


def log_ratio(gradients: Array, length: Array, normal: Array) -> Array:
    """The Hastings term, from the sum of the gradients at a step's two ends."""
    both = drift(length) * gradients / length  # the noise of the way back is -(normal + both)
    return -jnp.sum(both * (normal + both / 2))


def _by_gradients(last: Langevin, key: Array, points: Array, gradients: Array) -> Langevin:
    """The spread of the points over that of their gradients is a normal's variance.

    That holds wherever the points are, so a chain need not have mixed to learn it.
    """
    points, gradients = points - points.mean(0), gradients - gradients.mean(0)
    spread, steepness = points.std(0), gradients.std(0)
    flat = steepness * jnp.maximum(spread, last.scales) ** 2 <= _FLAT * spread
    scales = jnp.where(flat, spread, jnp.sqrt(spread / steepness))
    scales = jnp.where(spread > 0, scales, last.scales)
    x, g = points / scales, jnp.where(flat, -points / scales, gradients * scales)
    axes = _leading(key, lambda v: x.T @ (x @ v) - g.T @ (g @ v), last.axes)
    floor = _FLAT * x.std()  # for axes along which the chain has not yet moved
    ratios = ((x @ axes.T).std(0) + floor) / ((g @ axes.T).std(0) + floor)
    return last._replace(scales=scales, axes=axes, stretches=jnp.sqrt(ratios))


def _by_points(last: Langevin, key: Array, points: Array) -> Langevin:
    """Moments, shrunk by as much as the first and second halves of the points disagree."""
    halves = jnp.stack(jnp.split(points, 2))

    def shrunk(whole: Array, by_half: Array) -> Array:
        noise = jnp.mean((by_half[0] - by_half[1]) ** 2) / 4
        trust = jnp.clip(1 - noise / (whole.var() + 1e-30), 0, 1)
        return whole.mean() + trust * (whole - whole.mean())

    scales = jnp.exp(shrunk(jnp.log(points.std(0)), jnp.log(halves.std(1))))
    centre = scales * shrunk(points.mean(0) / scales, halves.mean(1) / scales)
    first, second = (halves - centre) / scales
    axes = _leading(key, lambda v: first.T @ (first @ v), last.axes)
    stretches = jnp.sqrt(jnp.mean((second @ axes.T) ** 2, 0))
    return last._replace(scales=scales, axes=axes, stretches=stretches, centre=centre)


def _leading(key: Array, times: Callable[[Array], Array], like: Array) -> Array:
    """The axes of a symmetric matrix's largest eigenvalues, by subspace iteration."""
    basis = jax.random.normal(key, like.T.shape, like.dtype)
    basis = lax.fori_loop(0, _ITERATIONS, lambda _, v: jnp.linalg.qr(times(v))[0], basis)
    return (basis @ jnp.linalg.eigh(basis.T @ times(basis))[1]).T
