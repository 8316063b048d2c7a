"""The move that tunes itself: steps scaled by region and coordinate, and jumps between modes."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jssamc.mixtures import em
from jssamc.mixtures.em import MOST_COMPONENTS, ScaleMixture
from jssamc.moves import affine
from jssamc.moves.affine import Dilation
from jssamc.moves.base import Context, Move, Proposal
from jssamc.moves.langevin import Gliding
from jssamc.moves.noise import Needs, Noise
from jssamc.moves.scales import log_scales, probing_cost
from jssamc.positions import flatten_reals, real_size, with_reals
from jssamc.support import PyTree, look_up, nearest, record, select, static

# Beyond this size it also glides, and its jumps get as many components as a fixed cost allows.
GLIDING_SIZE, _JUMP_NUMBERS = 10, 800
_STORED_JUMP_SIZE = 32  # runs that began before there were glides go on without them
_WALK_ACCEPTANCE, _PROBE_ACCEPTANCE = 0.3, 0.44
# Steps of the best-accepted size may never cross a wide region or a barrier, so some are longer.
_LEAP_SHARE, _LONGEST_LEAP = 0.3, 20.0


@record
class Tuning:
    """The slots are: a walk from each region, a probe of each coordinate, a leap, a jump."""

    region_scale: Array  # logs, as is the next
    coordinate_scale: Array
    tried: Array  # by slot, over the warm-up so far
    jump_acceptance: Array
    jump_share: Array
    probe_share: Array  # of the steps that are not jumps
    mixture: ScaleMixture | None
    dilation: Dilation | None = None


@record
class Learned(Move):
    components: int | None = static(default=None)
    dilates: bool | None = static(default=None)  # None if not, as in stored runs

    def _suited(self, position: PyTree, is_smooth: Callable[[], bool], alone: bool) -> Move:
        size = real_size(position)
        dilates = (size in affine.SIZES and is_smooth()) or None
        if size <= GLIDING_SIZE:
            return replace(self, dilates=dilates)
        components = _JUMP_NUMBERS // size**2
        return Gliding(Learned(components if components > 1 else 0, dilates), is_smooth(), alone)

    def needs(self, position: PyTree) -> Needs:
        return Needs(normals=real_size(position), uniforms=2)

    def _is_continuous(self) -> bool:
        return True

    def slots(self, position: PyTree, regions: int) -> int:
        return regions + real_size(position) + 2

    def initial_tuning(self, position: PyTree, regions: int) -> Tuning:
        size, zero = real_size(position), jnp.zeros(())
        count = self.components
        count = MOST_COMPONENTS * (size <= _STORED_JUMP_SIZE) if count is None else count
        mixture = em.initial(size, count) if count else None
        tried = jnp.zeros(self.slots(position, regions))
        fits = mixture, affine.unused(size) if self.dilates else None
        return Tuning(jnp.zeros(regions), jnp.zeros(size), tried, zero, zero, zero + 0.5, *fits)

    def _calibrated(self, tuning: Tuning, position: PyTree, logdensity_fn: Any) -> Tuning:
        x = flatten_reals(position)
        scales = log_scales(lambda x: logdensity_fn(with_reals(position, x)), x)
        return replace(
            tuning,
            region_scale=tuning.region_scale + scales.mean(),
            coordinate_scale=scales - scales.mean(),
        )

    def _calibration_cost(self, position: PyTree) -> int:
        return probing_cost(real_size(position))

    def memo(self, position: PyTree, tuning: Tuning, logdensity_fn: Any = None) -> PyTree:
        return None if tuning.mixture is None else tuning.mixture.logpdf(flatten_reals(position))

    def propose(self, noise: Noise, position: PyTree, context: Context) -> Proposal:
        tuning, x, normal = context.tuning, flatten_reals(position), noise.normal
        size, regions = len(x), len(tuning.region_scale)
        kind, pick = noise.uniform[0], noise.uniform[1]
        if tuning.dilation is not None:
            kind = (kind - tuning.dilation.share) / (1 - tuning.dilation.share)
        dilate, jump = kind < 0, kind < tuning.jump_share
        probe = 1 - kind < (1 - tuning.jump_share) * tuning.probe_share

        coordinate = (pick * size).astype(jnp.int32)
        log_scale = look_up(tuning.region_scale, context.region)
        # The coordinates' scales set a walk's proportions only; its size is the region's.
        leap = ~probe & (pick < _LEAP_SHARE)
        reach = jnp.where(leap, pick * (math.log(_LONGEST_LEAP) / _LEAP_SHARE), 0)
        reach -= jnp.mean(tuning.coordinate_scale) + math.log(size) / 2
        lengths = jnp.exp(log_scale + jnp.where(probe, 0, reach) + tuning.coordinate_scale)
        moved = ~probe | (jnp.arange(size) == coordinate)
        y = x + jnp.where(moved, lengths * normal, 0)
        if tuning.mixture is not None:
            y = jnp.where(jump, tuning.mixture.sample(pick, normal), y)
        if tuning.dilation is not None:
            dilated, log_volume = tuning.dilation.applied(x, pick < 0.5)
            y = jnp.where(dilate, dilated, y)
        proposed = with_reals(position, y)

        def memo_of(position: PyTree) -> PyTree:
            mixture = tuning.mixture
            return None if mixture is None else mixture.logpdf_in_lanes(flatten_reals(position))

        memo = memo_of(proposed)

        def log_ratio(region: Array, memo: Any = memo) -> Any:
            # The way back is a step at the scale of the region reached.
            shrink = log_scale - look_up(tuning.region_scale, region)
            ratio = jnp.sum(jnp.where(moved, shrink - normal**2 * (jnp.exp(2 * shrink) - 1) / 2, 0))
            if memo is not None:
                here = memo_of(position) if context.memo is None else context.memo
                ratio = jnp.where(jump, here - memo, ratio)
            return ratio if tuning.dilation is None else jnp.where(dilate, log_volume, ratio)

        slot = jnp.where(probe, regions + coordinate, context.region)
        slot = jnp.where(jump, regions + size + 1, jnp.where(leap, regions + size, slot))
        if tuning.dilation is not None:
            slot = jnp.where(dilate, regions + size, slot)
        return Proposal(proposed, log_ratio, slot, memo)

    def tune(self, tuning: Tuning, tried: Array, accepted: Array, progress: Array) -> Tuning:
        regions, slots = len(tuning.region_scale), len(tuning.tried)
        tried, accepted = tried[:slots], accepted[:slots]
        # Each round counts for less as the warm-up goes on, so that the scales settle.
        evidence = tried + 2 + 0.2 * progress * tuning.tried
        walks, probes = slice(regions), slice(regions, -2)

        def correction(excess: Array, weight: Array) -> Array:
            return jnp.clip(4 * excess / weight, -1.5, 1.5)

        # Unequal scales next door cost acceptance, which would shrink a small scale further. So
        # neighbours share their evidence, and each is drawn towards the line between its two.
        bend = jnp.pad(jnp.diff(tuning.region_scale, 2), 1)[:regions]
        excess = _blurred(accepted[walks] - _WALK_ACCEPTANCE * tried[walks])
        excess += jnp.clip(bend / 5, -0.2, 0.2) * _blurred(tried[walks])
        by_region = correction(excess, _blurred(evidence[walks]))
        region_scale = jnp.clip(tuning.region_scale + by_region, -40, 40)
        practised = tuning.tried[walks] + tried[walks] >= 5
        region_scale = jnp.where(
            practised.any(), look_up(region_scale, nearest(practised)), region_scale
        )
        excess = accepted[probes] - _PROBE_ACCEPTANCE * tried[probes]
        by_coordinate = correction(excess, evidence[probes])
        rate = tuning.jump_acceptance
        rate += (accepted[-1] - rate * tried[-1]) / (tried[-1] + 500)
        return replace(
            tuning,
            region_scale=region_scale,
            coordinate_scale=jnp.clip(tuning.coordinate_scale + by_coordinate, -40, 40),
            tried=tuning.tried + tried,
            jump_acceptance=rate,
            jump_share=jnp.where(tuning.jump_share > 0, jnp.minimum(0.2 + 1.5 * rate, 0.85), 0.0),
            probe_share=jnp.where(progress < 0.2, 0.5, 0.15).astype(rate.dtype),
        )

    def refit(
        self, tuning: Tuning, key: Array, positions: PyTree, weights: Array, logdensity_fn: Any
    ) -> Tuning:
        if tuning.mixture is None:
            return tuning
        points = jax.vmap(flatten_reals)(positions)
        unit = jnp.exp(tuning.coordinate_scale + jnp.min(tuning.region_scale))
        mixture = em.fit(key, points, weights, unit, len(tuning.mixture.means))
        sound = jnp.stack([jnp.isfinite(x).all() for x in jax.tree.leaves(mixture)]).all()
        fitted = replace(tuning, mixture=mixture, jump_share=jnp.maximum(tuning.jump_share, 0.2))
        return select(sound, fitted, tuning)

    def _refit_neck(
        self, tuning: Tuning, positions: PyTree, heights: Array, logdensity_fn: Any
    ) -> Tuning:
        if tuning.dilation is None:
            return tuning
        fitted = affine.fit(tuning.dilation, positions, heights, logdensity_fn)
        return replace(tuning, dilation=fitted)

    def _neck_points(self, position: PyTree) -> int:
        return bool(self.dilates) * affine.fitted_points(real_size(position))


def _blurred(values: Array) -> Array:
    padded = jnp.pad(values, 1)
    return values + (padded[:-2] + padded[2:]) / 2


def learned() -> Move:
    """The default move of `adaptive`, for mixing with moves of your own.

    It moves the real leaves of the position. During the warm-up it tunes its step sizes and fits a
    density to jump from; afterwards it is fixed. With more than 10 real numbers it also takes long
    steps along the gradient, or without one along that of a fitted normal. With 3 to 16
    and a gradient, it also steps along a funnel's neck, if it finds one.

    Example:
        >>> move = jssamc.mix([jssamc.learned(), jssamc.random_walk(10.0)], [0.9, 0.1])
    """
    return Learned()
