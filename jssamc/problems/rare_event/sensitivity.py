"""The gradient of log p, from how fast the event's boundary moves.

It is the density of the event's draws at distance 0 from the boundary, times the speed of the
boundary there. Distances are in the inputs' standard deviations, so the score's units drop out.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jssamc
from jssamc.backends.programs import program
from jssamc.derivatives import GRADIENT_COST, reads
from jssamc.estimates.gradients import with_slope
from jssamc.estimates.integrands import Integrand
from jssamc.estimates.steps import leibniz_term
from jssamc.support import all_finite, flatten, select, underived

from .._shared import Estimates
from .plan import EventPlan
from .score import Setting

HALVINGS, _ROOT_STEPS = 9, 6
SPEEDS_COST = 2 * GRADIENT_COST + _ROOT_STEPS
_DEPTHS = 1e-6, 4.0  # in standard deviations, between which the boundary is sought
_FURTHEST = 3.0  # a greater depth may mean that none was found
_MOST_STEPS, _MOST_FLAT = 0.05, 0.05  # shares of the boundary, and of the event
_NEARBY = 0.6  # the Crank-Nicolson step from a draw to a point that may be outside the event
# Beyond so many draws the kernel narrows, at the usual rate for a kernel density estimate.
_FEW_DRAWS, _NARROWING_POWER = 128, 0.2
_FEWEST_MOVED = 10  # draws whose score a parameter moves, for their spread to give its error
_NOTABLE_MEAN = 0.5  # of an input in the event, in standard deviations
_MOST_LOST, _LOST_ERRORS = 0.1, 4.0  # of the boundary, beyond the kernel's own bias and noise
_CHANCE_ERRORS = 2.0  # a larger gap, though too small for that, widens the error bars
_PAIRS = 256  # of draws, to look for steps with


class Gradient(NamedTuple):
    """Of log p. `params` has the structure of the call's, with zeros for whole numbers.

    Example:
        >>> event = rare_event.probability(key, margin, 4.0, size=2, gradient=True)
        >>> print(abs(event.gradient.threshold + 4.23) < 1)  # minus the normal's hazard rate
        True
    """

    params: Any
    threshold: Any


@dataclass(frozen=True)
class Speeds:
    """The score; the point's depth in the event; and the score's gradients where the way down from
    it leaves the event: by their length in the inputs, along a given shift, and in `params`."""

    score: Callable[..., Array]

    def __call__(self, x: Array, given: tuple[Setting, Array, Array]) -> tuple[Any, ...]:
        return self.with_place(x, given)[1:]

    def with_place(self, x: Array, given: tuple[Setting, Array, Array]) -> tuple[Any, ...]:
        """With the place of those gradients first. At `x` they may vanish, as on a resonance."""
        setting, threshold, shift = given

        def score(x: Array, params: Any) -> Array:
            return self.score(x, setting._replace(params=params))

        def real(leaf: Any) -> Array:
            return jnp.zeros(leaf.shape) if leaf.dtype == jax.dtypes.float0 else leaf

        def sloped(x: Array) -> tuple[Array, tuple[Array, Array, Array, Any]]:
            value, slopes = jax.value_and_grad(score, (0, 1), allow_int=True)(x, setting.params)
            size = jnp.abs(slopes[0]).max()  # whose square may be beyond float32
            length = size * jnp.linalg.norm(slopes[0] / size)
            return value, (x, length, slopes[0], jax.tree.map(real, slopes[1]))

        value, here = sloped(x)
        down = -here[2] / here[1]
        depth = _root(lambda y: self.score(x + y * down, setting) - threshold, value - threshold)
        there = sloped(x + depth * down)[1]
        is_usable = (depth < _FURTHEST) & (there[1] > 0) & all_finite(there)
        place, length, slope, in_params = select(is_usable, there, here)
        return place, value, depth, length, slope @ shift, in_params


def _root(margin: Callable[[Array], Array], first: Array) -> Array:
    """The depth at which `margin` falls from `first` to 0, by bisection of its log and then a line.

    The margin over its slope would do only for a score that is linear there.
    """

    def halve(_: Any, ends: Array) -> Array:
        depth = jnp.sqrt(jnp.maximum(ends[0, 0], _DEPTHS[0]) * ends[1, 0])
        point = jnp.stack([depth, jnp.fmax(margin(depth), -jnp.inf)])
        return ends.at[jnp.where(point[1] >= 0, 0, 1)].set(point)

    start = jnp.array([[0, first], [_DEPTHS[1], -jnp.inf]], first.dtype)
    (near, above), (far, below) = jax.lax.fori_loop(0, _ROOT_STEPS, halve, start)
    return near + (far - near) * jnp.where(jnp.isfinite(below), above / (above - below), 0.5)


def _boundary_weights(depths: Any, lengths: Any, counted: Any = True) -> Any:
    """For each draw, its term in the density at the boundary, for each unit of the score.

    `lengths` are those of the score's gradient. This takes NumPy's arrays or JAX's.
    """
    xp = depths.__array_namespace__()
    sloped = counted & xp.isfinite(lengths) & (lengths > 0) & xp.isfinite(depths)
    lengths = xp.where(sloped, lengths, 1).astype(float)
    depths = xp.where(sloped, depths, np.nan)
    # Depths are close to exponential. This kernel is exact for that, times any line. It narrows as
    # draws grow many, so that for other depths its bias stays below its noise.
    rate = np.log(2) / xp.nanmedian(depths)
    narrowing = 2 * xp.maximum(xp.sum(sloped) / _FEW_DRAWS, 1) ** _NARROWING_POWER
    scaled = xp.minimum(rate * depths, 100)
    kernel = narrowing * rate * (2 - narrowing * scaled) * xp.exp((1 - narrowing) * scaled)
    return xp.where(sloped, kernel / lengths, 0)


def terms(depths: np.ndarray, lengths: np.ndarray, slopes: Any) -> Gradient:
    """For each draw from the event, numbers whose mean is the gradient."""
    weights = _boundary_weights(depths, lengths)
    by_draw = jax.tree.map(lambda x: (weights * np.where(weights != 0, x.T, 0)).T, slopes)
    return Gradient(by_draw, -weights)


def shift_for(mean: Any) -> Any:
    """Towards the event, in the inputs whose `mean` there stands out."""
    return mean * (abs(mean) > _NOTABLE_MEAN)


def loses_a_face(by_boundary: Any, by_identity: Any) -> Any:
    """From each chain's part of the derivative in a shift of the inputs, found in two ways.

    The score identity gives that one without the boundary. A face of the event is lost if its
    margin is so steep that it is the least only in a thin layer.
    """
    gap, error = _gap(by_boundary, by_identity)
    return (gap > _LOST_ERRORS * error) & (gap > _MOST_LOST * abs(by_identity.sum()))


def doubtful_share(by_boundary: np.ndarray, by_identity: np.ndarray) -> float:
    """Of a gradient, by which the two ways of `loses_a_face` differ beyond their noise."""
    gap, error = _gap(by_boundary, by_identity)
    excess = max(gap**2 - (_CHANCE_ERRORS * error) ** 2, 0) ** 0.5
    return excess and excess / abs(by_boundary.sum())


def _gap(by_boundary: Any, by_identity: Any) -> tuple[Any, Any]:
    gaps = by_identity - by_boundary
    return gaps.sum(), (len(gaps) ** 2 / max(len(gaps) - 1, 1) * gaps.var()) ** 0.5


def is_smooth(
    scores: Callable[[Any], Any], lengths: Any, near: Any, noise: Any, threshold: Any
) -> Any:
    """Whether the score is neither flat nor a step at the boundary, whose motion would not show.

    Each of the draws `near` is paired with a point nearby that is outside the event, and the line
    between them is halved again and again. Only across a step do their scores stay apart.
    """
    xp, far = near.__array_namespace__(), (1 - _NEARBY**2) ** 0.5 * near + _NEARBY * noise
    high, low = scores(near), scores(far)
    crossing, gaps = low < threshold, []
    for _ in range(HALVINGS):
        middle = (near + far) / 2
        values = scores(middle)
        within = values >= threshold
        near, high = xp.where(within[:, None], middle, near), xp.where(within, values, high)
        far, low = xp.where(within[:, None], far, middle), xp.where(within, low, values)
        gaps.append(high - low)
    closing = (gaps[-1] <= 0.5 * gaps[-4] + 8 * xp.spacing(abs(high))) & xp.isfinite(gaps[-1])
    flat = xp.mean(~(xp.isfinite(lengths) & (lengths > 0)))
    return (flat <= _MOST_FLAT) & (xp.sum(crossing & ~closing) <= _MOST_STEPS * crossing.sum())


def moves_a_step(score: Callable[..., Array], x: np.ndarray, setting: Setting) -> bool:
    """Whether `params` move a step in the score near the draws `x`, however few it touches."""

    try:
        return bool(_has_no_slope(score, x[np.arange(_PAIRS) % len(x)], setting))
    except ValueError:  # a loop that may hide one
        return True


@program("score", one_pass=True)
def _has_no_slope(score: Callable[..., Array], x: Array, setting: Setting) -> Array:
    def zero(params: Any) -> Array:
        moved = setting._replace(params=params)
        return leibniz_term(Integrand(fn=score), x, jnp.ones(len(x), bool), moved)

    slopes = jax.tree.leaves(jax.grad(zero, allow_int=True)(setting.params))
    return jnp.isnan(sum(jnp.sum(x) for x in slopes if x.dtype != jax.dtypes.float0) + 0.0)


def estimates(plan: EventPlan, result: jssamc.Result) -> Estimates:
    """What `run_plan` gives. The gradient is NaN where the score has plateaus or steps."""
    frozen = underived(result)
    log_p = with_slope(frozen.log_probs[-1], _log_p_change, (plan, frozen.draws), only_first=True)
    p, error = jnp.exp(log_p), frozen.log_probs_stderr[-1]
    values = {"p": p, "log_p": log_p, "stderr": underived(p) * error}
    return Estimates(values, result.noted(event_not_reached=log_p == -jnp.inf))


def _log_p_change(inputs: tuple[EventPlan, jssamc.Draws]) -> Array:
    """A number with the derivative of log p."""
    plan, draws = inputs
    assert plan.sampler is not None
    score, setting, threshold = plan.sampler.partition.fn, plan.params, plan.levels[-1]  # type: ignore[attr-defined]
    x, shares = draws.within(len(plan.levels)).relabelled(draws.position).flattened()
    given = underived((setting, threshold, shift := shift_for(shares @ x)))
    places, _, depths, lengths, along, _ = jax.vmap(Speeds(score).with_place, (0, None))(x, given)
    keys = jax.random.split(jax.random.key(0))
    some = jax.random.choice(keys[0], len(x), (_PAIRS,), p=shares)
    noise = jax.random.normal(keys[1], x[some].shape)
    scores = jax.vmap(partial(score, setting=underived(setting)))
    sound = is_smooth(scores, lengths[some], x[some], noise, threshold)
    weights = shares * _boundary_weights(depths, lengths, shares > 0)
    parts = jnp.where(weights != 0, weights * along, 0), shares * (x @ shift)
    sound &= ~loses_a_face(*(part.reshape(draws.region.shape).sum(1) for part in parts))
    # Past a step, `params` may have no derivative at all for a NaN weight to spoil.
    everything = sum(jnp.sum(leaf).astype(float) for leaf in jax.tree.leaves(setting.params))
    spoiled = everything * jnp.where(sound, 0, jnp.nan)
    spoiled += leibniz_term(Integrand(fn=score), x, shares > 0, setting)
    return weights @ jax.vmap(score, (0, None))(places, setting) + spoiled


def widened(errors: Gradient, slopes: Any, score: Any, x: np.ndarray, setting: Setting) -> Gradient:
    """`errors`, but infinite for a parameter that acts only where few or none of the draws are."""
    given, tree = flatten(setting.params)

    def of_leaves(*leaves: Any) -> Array:
        return score(x, setting._replace(params=tree.unflatten(leaves)))

    found = jax.tree.leaves(errors.params)
    for i, slope in enumerate(jax.tree.leaves(slopes)):
        is_scarce = np.count_nonzero(slope, axis=0) < min(_FEWEST_MOVED, len(slope))
        if is_scarce.any() and jnp.issubdtype(jnp.result_type(given[i]), jnp.floating):
            is_scarce &= reads(of_leaves, given, i)
            found[i] = np.where(is_scarce, np.inf, found[i])[()]
    return errors._replace(params=tree.unflatten(found))
