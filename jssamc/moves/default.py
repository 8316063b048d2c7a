"""The default move: adaptive Metropolis-Hastings that draws one of several steps each time.

They are a random walk with a scale for each region and coordinate; a step of one coordinate; a
longer walk, or leap; a jump from a fitted mixture; and, where they suit the target, a Langevin step
and an affine one. All are tuned in the warm-up only. docs/adaptive.md has the method.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jssamc.derivatives import GRADIENT_COST
from jssamc.mixtures import em, lanes
from jssamc.mixtures.density import Mixture
from jssamc.moves import affine, langevin
from jssamc.moves.affine import AffineStep
from jssamc.moves.base import Context, Move, Proposal
from jssamc.moves.langevin import Langevin
from jssamc.moves.noise import Needs, Noise
from jssamc.moves.periodic import Circles
from jssamc.positions import flatten_reals, real_size, with_reals
from jssamc.support import (
    PyTree,
    all_finite,
    as_floats,
    is_traced,
    look_up,
    nearest,
    record,
    select,
    static,
)

# A jump's density may cost this many multiplications. Where that allows fewer than the most
# components, jumps are losing their worth, and Langevin steps begin.
_MOST_COMPONENTS, _JUMP_NUMBERS = 8, 800
_WALK_ACCEPTANCE, _COORDINATE_ACCEPTANCE = (
    0.3,
    0.44,
)  # near the optima of Roberts and Rosenthal 2001
# Steps of the best-accepted size may never cross a wide region or a barrier, so some are longer.
_LEAP_SHARE, _LONGEST_LEAP = 0.3, 20.0
_JUMP_SHARES, _JUMP_GROWTH = (0.2, 0.85), 1.5  # their share grows with their acceptance rate
_EARLY, _COORDINATE_SHARES = 0.2, (0.5, 0.15)  # in this part of the warm-up, and after it
_MEMORY = 0.2  # how much past rounds damp a correction, by the end of the warm-up
_LARGEST_CORRECTION, _LARGEST_PULL = 1.5, 0.2  # of a log scale; and of neighbours, as a rate


class Form(NamedTuple):
    """Which steps the move takes. It is chosen for the target, and kept in the state."""

    components: int  # of the jumps' mixture; 0 for no jumps
    langevin: bool
    gradients: bool  # whether Langevin steps follow the target's own
    affine: bool
    periodic: bool = False  # whether some coordinates may be

    @classmethod
    def of(cls, size: int, is_smooth: Callable[[], bool] = bool) -> "Form":
        components = min(_JUMP_NUMBERS // max(size, 1) ** 2, _MOST_COMPONENTS)
        is_large, has_affine = components < _MOST_COMPONENTS, size in affine.SIZES and is_smooth()
        return cls(components * (components > 1), is_large, is_large and is_smooth(), has_affine)


@record
class Tuning:
    """The slots are: a walk from each region, a step of each coordinate, a leap, and a jump.

    An affine step counts as a leap, and a Langevin step has one more slot.
    """

    region_scale: Array  # logs, as is the next
    coordinate_scale: Array
    tried: Array  # by slot, over the warm-up so far
    jump_acceptance: Array
    jump_share: Array
    probe_share: Array  # of the steps that are not jumps, those of one coordinate
    mixture: Mixture | None
    affine: AffineStep | None = None
    langevin: Langevin | None = None
    circles: Circles | None = None


@record
class Learned(Move):
    form: Form | None = static(default=None, compare=False)  # None for that with no gradient
    alone: bool = static(default=True, compare=False)  # in a mix it can keep no memo
    periods: PyTree = None  # as declared

    is_continuous = True

    def form_for(self, position: PyTree) -> Form:
        form = self.form or Form.of(real_size(position))
        return form if self.periods is None else form._replace(periodic=True)

    def needs(self, position: PyTree) -> Needs:
        return Needs(normals=real_size(position), uniforms=2 + self.form_for(position).langevin)

    def evaluations(self, position: PyTree) -> int:
        if not self.form_for(position).gradients:
            return 1
        return GRADIENT_COST if self.alone else 1 + 2 * GRADIENT_COST

    def slots(self, position: PyTree, regions: int) -> int:
        return regions + real_size(position) + 2 + self.form_for(position).langevin

    def initial_tuning(self, position: PyTree, regions: int) -> Tuning:
        size, form, zero = real_size(position), self.form_for(position), jnp.zeros(())
        return Tuning(
            region_scale=jnp.zeros(regions),
            coordinate_scale=jnp.zeros(size),
            tried=jnp.zeros(regions + size + 2),
            jump_acceptance=zero,
            jump_share=zero,
            probe_share=zero + _COORDINATE_SHARES[0],
            mixture=em.unfitted(size, form.components) if form.components else None,
            affine=AffineStep.unused(size) if form.affine else None,
            langevin=Langevin.start(size, form.gradients) if form.langevin else None,
            circles=Circles(jnp.zeros(size), jnp.zeros(size)) if form.periodic else None,
        )

    def memo(self, position: PyTree, tuning: Tuning, logdensity_fn: Any) -> PyTree:
        """The mixture's log density, and the Langevin step's gradient."""
        if tuning.circles is not None:
            x = flatten_reals(position)
            position = with_reals(position, x - tuning.circles.turns(x))
        return (
            tuning.mixture and tuning.mixture.logpdf(flatten_reals(position)),
            tuning.langevin and tuning.langevin.gradient(position, logdensity_fn)[1],
        )

    def propose(self, noise: Noise, position: PyTree, context: Context) -> Proposal:
        tuning, fn, x = context.tuning, context.logdensity_fn, flatten_reals(position)
        if (circles := tuning.circles) is not None:  # another move may have left the range
            wound = circles.turns(x)
            x -= wound
            position = with_reals(position, x)
        mixture, guided, normal = tuning.mixture, tuning.langevin, noise.normal
        kind, pick, regions = noise.uniform[0], noise.uniform[1], len(tuning.region_scale)
        here, gradient = context.memo or (
            mixture and lanes.logpdf(mixture, x),
            guided and guided.gradient(position, fn)[1],
        )
        if tuning.affine is not None:
            kind = (kind - tuning.affine.share) / (1 - tuning.affine.share)
        jump = kind < tuning.jump_share
        single = 1 - kind < (1 - tuning.jump_share) * tuning.probe_share
        y, walk_ratio, slot = _walk(tuning, x, context.region, single, pick, normal)

        # Each kind of step that is drawn overrides those before it.
        ratios, logdensity, back = [], None, None
        if mixture is not None:
            y = jnp.where(jump, lanes.sample(mixture, pick, normal), y)
            slot = jnp.where(jump, regions + len(x) + 1, slot)
        if tuning.affine is not None:
            mapped, log_jacobian = tuning.affine.applied(x, pick < 0.5)
            y, slot = jnp.where(kind < 0, mapped, y), jnp.where(kind < 0, regions + len(x), slot)
            ratios.append((kind < 0, log_jacobian))
        if guided is not None:
            choice = noise.uniform[2] / guided.share
            length = guided.length(choice)
            stepped = guided.stepped(x, gradient, length, normal)
            y = jnp.where(choice < 1, stepped, y)
            slot = jnp.where(choice < 1, len(tuning.tried), slot)
            logdensity, back = guided.gradient(with_reals(position, y), fn)
            ratios.append((choice < 1, langevin.log_ratio(gradient + back, length, normal)))
        proposed = with_reals(position, y)
        there = mixture and lanes.logpdf(mixture, flatten_reals(proposed))
        if circles is not None:  # only a walk goes round
            ratios.append((jnp.any(circles.turns(y) != 0), -jnp.inf))
            proposed = proposed if self.alone else with_reals(position, y + wound)

        def log_ratio(region: Array) -> Array:
            ratio = walk_ratio(region)
            for drawn, own in [(jump, here - there), *ratios] if mixture else ratios:
                ratio = jnp.where(drawn, own, ratio)
            return ratio

        return Proposal(proposed, log_ratio, slot, (there, back), logdensity)

    def tune(self, tuning: Tuning, tried: Array, accepted: Array, progress: Array) -> Tuning:
        """Robbins-Monro steps of the log scales towards their acceptance rates."""
        regions, slots = len(tuning.region_scale), len(tuning.tried)
        guided = tuning.langevin and tuning.langevin.tuned(tried[slots], accepted[slots], progress)
        tried, accepted = tried[:slots], accepted[:slots]
        evidence = tried + 2 + _MEMORY * progress * tuning.tried
        walks, singles = slice(regions), slice(regions, -2)

        def corrected(scale: Array, excess: Array, weight: Array) -> Array:
            correction = jnp.clip(4 * excess / weight, -_LARGEST_CORRECTION, _LARGEST_CORRECTION)
            return jnp.clip(scale + correction, -40, 40)

        # Unequal scales next door cost acceptance, which would shrink a small scale further. So
        # neighbours share their evidence, and each is drawn towards the line between its two.
        bend = jnp.pad(jnp.diff(tuning.region_scale, 2), 1)[:regions]
        excess = _blurred(accepted[walks] - _WALK_ACCEPTANCE * tried[walks])
        excess += jnp.clip(bend / 5, -_LARGEST_PULL, _LARGEST_PULL) * _blurred(tried[walks])
        by_region = corrected(tuning.region_scale, excess, _blurred(evidence[walks]))
        practised = tuning.tried[walks] + tried[walks] >= 5
        excess = accepted[singles] - _COORDINATE_ACCEPTANCE * tried[singles]
        rate = tuning.jump_acceptance
        rate += (accepted[-1] - rate * tried[-1]) / (tried[-1] + 500)
        jump_share = jnp.minimum(_JUMP_SHARES[0] + _JUMP_GROWTH * rate, _JUMP_SHARES[1])
        by_coordinate = corrected(tuning.coordinate_scale, excess, evidence[singles])
        if (circles := tuning.circles) is not None:  # a step of many turns is as good as one
            longest = jnp.log(circles.periods) - by_region.mean()
            by_coordinate = jnp.where(
                circles.periods > 0, jnp.minimum(by_coordinate, longest), by_coordinate
            )
        return replace(
            tuning,
            region_scale=select(practised.any(), look_up(by_region, nearest(practised)), by_region),
            coordinate_scale=by_coordinate,
            tried=tuning.tried + tried,
            jump_acceptance=rate,
            jump_share=jnp.where(tuning.jump_share > 0, jump_share, 0.0),  # 0 until the first fit
            probe_share=jnp.where(progress < _EARLY, *_COORDINATE_SHARES).astype(rate.dtype),
            langevin=guided,
        )

    def refit(
        self, tuning: Tuning, key: Array, positions: PyTree, weights: Array, logdensity_fn: Any
    ) -> Tuning:
        if tuning.mixture is not None:
            points, count = jax.vmap(flatten_reals)(positions), len(tuning.mixture.means)
            points -= 0 if tuning.circles is None else tuning.circles.turns(points)
            unit = jnp.exp(tuning.coordinate_scale + jnp.min(tuning.region_scale))
            mixture = em.fit(key, points, weights, unit, count)
            share = jnp.maximum(tuning.jump_share, _JUMP_SHARES[0])
            fitted = replace(tuning, mixture=mixture, jump_share=share)
            tuning = select(all_finite(mixture), fitted, tuning)
        guided = tuning.langevin
        return replace(
            tuning, langevin=guided and guided.refitted(key, positions, weights, logdensity_fn)
        )


def _walk(
    tuning: Tuning, x: Array, region: Array, single: Array, pick: Array, normal: Array
) -> tuple[Array, Callable[[Array], Array], Array]:
    """A step of one coordinate or of all; its Hastings term, by the region reached; its slot."""
    size, regions = len(x), len(tuning.region_scale)
    coordinate, leap = (pick * size).astype(jnp.int32), ~single & (pick < _LEAP_SHARE)
    log_scale = look_up(tuning.region_scale, region)
    # The coordinates' scales set a walk's proportions only; its size is the region's.
    reach = jnp.where(leap, pick * (math.log(_LONGEST_LEAP) / _LEAP_SHARE), 0)
    reach -= jnp.mean(tuning.coordinate_scale) + math.log(size) / 2
    lengths = jnp.exp(log_scale + jnp.where(single, 0, reach) + tuning.coordinate_scale)
    moved = ~single | (jnp.arange(size) == coordinate)

    def log_ratio(reached: Array) -> Array:
        shrink = log_scale - look_up(tuning.region_scale, reached)
        return jnp.sum(jnp.where(moved, shrink - normal**2 * (jnp.exp(2 * shrink) - 1) / 2, 0))

    slot = jnp.where(single, regions + coordinate, jnp.where(leap, regions + size, region))
    step, circles = jnp.where(moved, lengths * normal, 0), tuning.circles
    y = x + (step if circles is None else circles.shortened(step))
    return y if circles is None else y - circles.turns(y), log_ratio, slot


def _blurred(values: Array) -> Array:
    padded = jnp.pad(values, 1)
    return values + (padded[:-2] + padded[2:]) / 2


def learned(periods: PyTree = None) -> Move:
    """The default move of `adaptive`, for mixing with moves of your own.

    It moves the real leaves of the position. During the warm-up it tunes its step sizes and fits a
    density to jump from; afterwards it is fixed. With more than 10 real numbers it also takes long
    steps along the gradient, or without one along that of a fitted normal. With 3 to 16
    and a gradient, it also steps along a funnel, if it finds one.

    Args:
        periods: of the coordinates in which the density is periodic, with 0 for the others: one
            number, or arrays like the position. They stay within half a period of the start. By
            default it looks for periods of 2 pi and 360.

    Example:
        >>> move = jssamc.mix([jssamc.learned(), jssamc.random_walk(10.0)], [0.9, 0.1])
    """
    if isinstance(periods, list) and all(isinstance(x, int | float) for x in periods):
        periods = as_floats(periods)
    for leaf in jax.tree.leaves(periods := jax.tree.map(as_floats, periods)):
        if not is_traced(leaf) and not np.all(np.isfinite(leaf) & (leaf >= 0)):
            raise ValueError(f"periods must be finite, and 0 or above, but has {leaf}.")
    return Learned(periods=periods)
