"""The default move in many dimensions: `learned`'s steps, and long ones along the gradient.

A glide is a Langevin step in the form that is exact for a normal density (Cotter et al. 2013), so
once the shape is learned its length need not shrink with the dimension. With no gradient it follows
the fitted normal's, which makes it a Crank-Nicolson step.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jssamc.derivatives import GRADIENT_COST, slope_at
from jssamc.moves.base import MOST_REFITS, Context, Move, Proposal
from jssamc.moves.jumps import stretched
from jssamc.moves.noise import Needs, Noise
from jssamc.positions import flatten_reals, real_size, with_reals
from jssamc.support import PyTree, record, select, static

_ACCEPTANCE = 0.55
_LONGEST, _RANGE = 2.5, 12.0  # each glide draws its length from this range below the longest
_SHAPE_NUMBERS, _LEAST_RANK = 512, 4
_FITTED_POINTS, _ITERATIONS = 512, 6


class Glide(NamedTuple):
    """The shape is a scale for each coordinate, and stretches along a few axes."""

    scales: Array
    axes: Array
    stretches: Array
    centre: Array | None  # None if there is a gradient to follow
    log_length: Array
    tried: Array


class GlidingTuning(NamedTuple):
    steps: Any
    glide: Glide


@record
class Gliding(Move):
    steps: Move
    smooth: bool = static()
    alone: bool = static()  # in a mix it keeps no memo, and so takes two gradients a step

    def needs(self, position: PyTree) -> Needs:
        return Needs(normals=real_size(position), uniforms=self.steps.needs(position).uniforms + 1)

    def _suited(self, position: PyTree, is_smooth: Any, alone: bool) -> Move:
        return replace(self, alone=alone)

    def _is_continuous(self) -> bool:
        return True

    def evaluations(self, position: PyTree) -> int:
        return 1 if not self.smooth else GRADIENT_COST if self.alone else 1 + 2 * GRADIENT_COST

    def slots(self, position: PyTree, regions: int) -> int:
        return self.steps.slots(position, regions) + 1

    def initial_tuning(self, position: PyTree, regions: int) -> GlidingTuning:
        size, zero = real_size(position), jnp.zeros(())
        rank = min(max(_SHAPE_NUMBERS // size, _LEAST_RANK), size)
        shape = jnp.ones(size), jnp.zeros((rank, size)), jnp.ones(rank)
        glide = Glide(*shape, None if self.smooth else jnp.zeros(size), zero, zero)
        return GlidingTuning(self.steps.initial_tuning(position, regions), glide)

    def _calibrated(self, tuning: GlidingTuning, position: PyTree, logdensity_fn: Any) -> PyTree:
        steps = self.steps._calibrated(tuning.steps, position, logdensity_fn)
        scales = jnp.exp(steps.coordinate_scale + steps.region_scale[0])
        centre = None if self.smooth else flatten_reals(position)
        return GlidingTuning(steps, tuning.glide._replace(scales=scales, centre=centre))

    def _calibration_cost(self, position: PyTree) -> int:
        refits = self.smooth * MOST_REFITS * _FITTED_POINTS * GRADIENT_COST
        return self.steps._calibration_cost(position) + refits

    def memo(self, position: PyTree, tuning: GlidingTuning, logdensity_fn: Any) -> PyTree:
        own = self.steps.memo(position, tuning.steps, logdensity_fn)
        return own, _pull(tuning.glide, position, logdensity_fn)[1]

    def propose(self, noise: Noise, position: PyTree, context: Context) -> Proposal:
        tuning, fn, x = context.tuning, context.logdensity_fn, flatten_reals(position)
        glide, choice = tuning.glide, noise.uniform[-1]
        memo, pull = self.memo(position, tuning, fn) if context.memo is None else context.memo
        # Glides no longer than a walk's steps do nothing that those do not.
        share = jnp.where(glide.log_length > -math.log(len(x)) / 2, 0.7, 0.2)
        glides = choice < share
        # The same lengths in every region: a change of length is all but never accepted.
        length = jnp.minimum(jnp.exp(glide.log_length - math.log(_RANGE) * choice / share), 1)
        drift = length**2 / (1 + jnp.sqrt(1 - length**2))
        white = drift * pull + length * noise.normal
        y = x + glide.scales * stretched(white, glide.axes, glide.stretches)

        step = self.steps.propose(noise, position, replace(context, tuning=tuning.steps, memo=memo))
        assert isinstance(step, Proposal)
        proposed = with_reals(position, jnp.where(glides, y, flatten_reals(step.position)))
        logdensity, back = _pull(glide, proposed, fn)
        both = drift * (pull + back) / length  # the noise of the way back is -(normal + both)
        gliding_ratio = -jnp.sum(both * (noise.normal + both / 2))
        memo = self.steps.memo(proposed, tuning.steps, fn)

        def log_ratio(region: Array) -> Array:
            stepping = step.log_ratio(region, memo)
            return jnp.where(glides, gliding_ratio, stepping)

        slot = jnp.where(glides, len(tuning.steps.tried), step.slot)
        return Proposal(proposed, log_ratio, slot, (memo, back), logdensity)

    def tune(self, tuning: GlidingTuning, tried: Array, accepted: Array, progress: Array) -> PyTree:
        glide, slot = tuning.glide, len(tuning.steps.tried)
        excess = accepted[slot] - _ACCEPTANCE * tried[slot]
        change = 2 * excess / (tried[slot] + 5 + 0.1 * progress * glide.tried)
        log_length = jnp.clip(glide.log_length + change, -30, math.log(_LONGEST))
        glide = glide._replace(log_length=log_length, tried=glide.tried + tried[slot])
        return GlidingTuning(self.steps.tune(tuning.steps, tried, accepted, progress), glide)

    def refit(
        self, tuning: GlidingTuning, key: Array, positions: PyTree, weights: Array, fn: Any
    ) -> PyTree:
        steps = self.steps.refit(tuning.steps, key, positions, weights, fn)
        marks = (jnp.arange(_FITTED_POINTS) + 0.5) / _FITTED_POINTS * jnp.sum(weights)
        chosen = jnp.searchsorted(jnp.cumsum(weights)[:-1], marks)
        positions = jax.tree.map(lambda leaf: leaf[chosen], positions)
        points = jax.vmap(flatten_reals)(positions)
        with jax.default_matmul_precision("highest"):
            if self.smooth:
                slopes = lax.map(lambda x: slope_at(x, fn)[1], positions, batch_size=32)
                fitted = _by_gradients(tuning.glide, key, points, slopes)
            else:
                fitted = _by_points(tuning.glide, key, points)
        sound = jnp.stack([jnp.isfinite(x).all() for x in jax.tree.leaves(fitted)]).all()
        # A better shape allows longer glides, and tuning is quick to shorten them again.
        fitted = fitted._replace(
            log_length=jnp.maximum(fitted.log_length, -2), tried=0 * fitted.tried
        )
        return GlidingTuning(steps, select(sound & (fitted.scales > 0).all(), fitted, tuning.glide))

    def _refit_neck(
        self, tuning: GlidingTuning, positions: PyTree, heights: Array, logdensity_fn: Any
    ) -> PyTree:
        steps = self.steps._refit_neck(tuning.steps, positions, heights, logdensity_fn)
        return tuning._replace(steps=steps)

    def _neck_points(self, position: PyTree) -> int:
        return self.steps._neck_points(position)


def _pull(glide: Glide, position: PyTree, fn: Any) -> tuple[Array | None, Array]:
    """The log density if it comes free, and the gradient in the coordinates of the shape."""
    if glide.centre is not None:
        offset = (glide.centre - flatten_reals(position)) / glide.scales
        return None, stretched(offset, glide.axes, 1 / glide.stretches)
    value, slope = slope_at(position, fn)
    return value, stretched(glide.scales * slope, glide.axes, glide.stretches)


def _by_gradients(glide: Glide, key: Array, points: Array, slopes: Array) -> Glide:
    """The spread of the points over that of their gradients is a normal's variance.

    That holds wherever the points are, so a chain need not have mixed to learn it.
    """
    points, slopes = points - points.mean(0), slopes - slopes.mean(0)
    spread, steepness = points.std(0), slopes.std(0)
    flat = steepness * jnp.maximum(spread, glide.scales) ** 2 <= 1e-3 * spread
    scales = jnp.where(flat, spread, jnp.sqrt(spread / steepness))
    scales = jnp.where(spread > 0, scales, glide.scales)
    points, slopes = points / scales, jnp.where(flat, -points / scales, slopes * scales)
    axes = _leading(key, lambda v: points.T @ (points @ v) - slopes.T @ (slopes @ v), glide.axes)
    floor = 1e-3 * points.std()  # for axes along which the chain has not yet moved
    ratios = ((points @ axes.T).std(0) + floor) / ((slopes @ axes.T).std(0) + floor)
    return glide._replace(scales=scales, axes=axes, stretches=jnp.sqrt(ratios))


def _by_points(glide: Glide, key: Array, points: Array) -> Glide:
    """What the first and second halves of the points do not agree on is taken for noise."""
    halves = jnp.stack(jnp.split(points, 2))

    def shrunk(whole: Array, by_half: Array) -> Array:
        noise = jnp.mean((by_half[0] - by_half[1]) ** 2) / 4
        trust = jnp.clip(1 - noise / (whole.var() + 1e-30), 0, 1)
        return whole.mean() + trust * (whole - whole.mean())

    scales = jnp.exp(shrunk(jnp.log(points.std(0)), jnp.log(halves.std(1))))
    centre = scales * shrunk(points.mean(0) / scales, halves.mean(1) / scales)
    first, second = (halves - centre) / scales
    axes = _leading(key, lambda v: first.T @ (first @ v), glide.axes)
    stretches = jnp.sqrt(jnp.mean((second @ axes.T) ** 2, 0))
    return glide._replace(scales=scales, axes=axes, stretches=stretches, centre=centre)


def _leading(key: Array, times: Any, like: Array) -> Array:
    """The axes of a symmetric matrix's largest eigenvalues, by subspace iteration."""
    basis = jax.random.normal(key, like.T.shape, like.dtype)
    basis = lax.fori_loop(0, _ITERATIONS, lambda _, v: jnp.linalg.qr(times(v))[0], basis)
    return (basis @ jnp.linalg.eigh(basis.T @ times(basis))[1]).T
