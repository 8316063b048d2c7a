"""An affine group move (Liu and Sabatti 2000) along a funnel, fitted to the target's gradients.

In a hierarchy it shifts a log scale and stretches the effects about their mean, which is a step of
the non-centred form. Nothing of the model is known: the map is the one that best keeps the mass of
every set near the draws of highest density. If it does not beat a normal's, it is not used.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jssamc.derivatives import gradient_at
from jssamc.positions import flatten_reals, with_reals
from jssamc.support import PyTree, when

SIZES = range(3, 17)  # below, jumps cover a funnel; above, the fit needs more points than are kept
LEAST_POINTS = 256
_BATCH = 4  # divides every number of points
_SHARE = 0.2  # of the steps, where it is used
_DEEPEST_PART = 0.25  # of the draws
_PUSHES = 3  # steps of the last map, which take the shallower points deeper than any draw
_DISTINCT = 0.8  # the share of points that must differ, or else a perfect fit would mean nothing
_CHANGE = 1.5  # the root mean square change in log density that a step aims at
_ROUNDING = 1e-4  # by which the map and its inverse may fail to cancel
_RIDGE, _SQUARINGS = 0.01, 16
_MOST_MISFIT = 0.1  # a variance, as a share of what the best map for a normal density leaves
_STEEP = 4.0  # a squared gradient, in units of the points' spread: 1 if normal, 0 if flat
_STEEPEST = 1e3  # a gradient beyond which a point counts for less, as its rounding grows


class AffineStep(NamedTuple):
    """x + changes[i] @ (x - centre, 1) is the map for i = 0, and its inverse for i = 1."""

    centre: Array
    changes: Array
    log_volume: Array
    share: Array

    @classmethod
    def unused(cls, size: int) -> "AffineStep":
        return cls(*map(jnp.zeros, (size, (2, size, size + 1), (), ())))

    def applied(self, x: Array, forward: Array | bool) -> tuple[Array, Array]:
        """The new point, and the log of the Jacobian."""
        change = jnp.where(forward, self.changes[0], self.changes[1])
        step = jnp.sum(change[:, :-1] * (x - self.centre), -1) + change[:, -1]
        return x + step, jnp.where(forward, self.log_volume, -self.log_volume)


def fitted_points(size: int) -> int:
    return max(LEAST_POINTS, 2 * size * (size + 1))


def fit(
    last: AffineStep, positions: PyTree, logdensities: Array, logdensity_fn: Callable[[PyTree], Any]
) -> AffineStep:
    """`logdensities` are those at `positions`, and -inf for any to leave out."""
    has_enough = jnp.sum(logdensities > -jnp.inf) >= fitted_points(len(last.centre))
    return when(
        has_enough, lambda old: _refitted(old, positions, logdensities, logdensity_fn), last
    )


def _refitted(
    last: AffineStep, positions: PyTree, logdensities: Array, logdensity_fn: Callable[[PyTree], Any]
) -> AffineStep:
    size = len(last.centre)
    count, kept = fitted_points(size), jnp.sum(logdensities > -jnp.inf)
    ranks = jnp.arange(count) * jnp.maximum(_DEEPEST_PART * kept / count, 1)
    chosen = jnp.argsort(-logdensities)[ranks.astype(int)]
    distinct = jnp.sum(jnp.diff(logdensities[chosen]) < 0)

    def probed(position: PyTree, is_pushed: Array) -> tuple[Array, Array]:
        # A map serves only as deep as its error is below the funnel's width.
        x = flatten_reals(position)
        pushed = lax.fori_loop(0, _PUSHES, lambda _, x: last.applied(x, False)[0], x)
        x = jnp.where(is_pushed, pushed, x)
        return x, gradient_at(with_reals(position, x), logdensity_fn)[1]

    deep = jax.tree.map(lambda leaf: leaf[chosen], positions)
    # A few at a time, since a likelihood of much data takes memory for each.
    is_pushed = jnp.arange(count) >= count // 2
    points, gradients = lax.map(lambda x: probed(*x), (deep, is_pushed), batch_size=_BATCH)
    with jax.default_matmul_precision("highest"):
        found, is_useful = _from_gradients(points, gradients, last.share > 0)
    is_useful &= distinct > _DISTINCT * count
    return jax.tree.map(lambda x: jnp.where(is_useful, x, 0), found)


def _from_gradients(
    points: Array, gradients: Array, were_pushed: Array
) -> tuple[AffineStep, Array]:
    """A step along the flow of `_steadiest`, short enough to be accepted; and whether it helps."""
    centre, unit, size = points.mean(0), points.std(0), points.shape[1]
    lifted = jnp.pad((points - centre) / unit, ((0, 0), (0, 1)), constant_values=1)
    generator, misfit, drift = _steadiest(gradients * unit, lifted)
    stretching = jnp.sqrt(jnp.abs(jnp.sum(generator[:, :-1] * generator[:, :-1].T)) / size)
    length = jnp.minimum(_CHANGE / jnp.sqrt(misfit + drift**2), 1 / stretching)
    # The flow both ways, by scaling and squaring, less the identity so that no digit is lost.
    brief = jnp.pad(length / 2**_SQUARINGS * generator, ((0, 1), (0, 0)))
    brief = jnp.stack([brief, -brief])
    changes = lax.fori_loop(0, _SQUARINGS, lambda _, x: 2 * x + x @ x, brief + brief @ brief / 2)
    is_undone = jnp.abs(changes.sum(0) + changes[0] @ changes[1]).max() < _ROUNDING
    misfit /= jnp.where(were_pushed, 3, 1)  # they span more of the scale's prior
    is_funnel = (misfit < _MOST_MISFIT * 2 / size) & (jnp.mean((gradients * unit) ** 2) > _STEEP)
    changes = unit[:, None] * changes[:, :-1] / jnp.append(unit, 1)
    return AffineStep(centre, changes, length, jnp.full_like(misfit, _SHARE)), is_funnel & is_undone


def _steadiest(gradients: Array, lifted: Array) -> tuple[Array, Array, Array]:
    """The vector field A (x, 1), of trace 1, that changes the log mass at the most even rate.

    With it come the variance and the mean of that rate.
    """
    count, size = gradients.shape
    terms = (gradients[:, :, None] * lifted[:, None, :]).reshape(count, -1)
    trace = jnp.eye(size, size + 1).ravel()
    weights = _STEEPEST / jnp.maximum(jnp.abs(gradients).max(1), _STEEPEST)
    mean = jnp.average(terms, 0, weights**2)
    centred = (terms - mean) * (weights / jnp.linalg.norm(weights))[:, None]
    # By QR: in a funnel the gradients are so steep that their squares would lose the rest.
    rows = jnp.vstack([centred, _RIDGE * jnp.eye(len(trace))])
    root = jnp.linalg.qr(rows, mode="r")
    generator = solve_triangular(root, solve_triangular(root, trace, trans=1))
    generator /= generator @ trace
    variance = jnp.sum((centred @ generator) ** 2) * count / (count - len(trace))
    return generator.reshape(size, -1), variance, mean @ generator + 1
