"""Local minimisation from many starts at once.

With gradients it is L-BFGS (Liu and Nocedal 1989), with a backtracking line search that takes one
trial point a step, so that starts can run side by side. Without, it is a (1+1) evolution strategy.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jssamc.core.target import user_args
from jssamc.derivatives import GRADIENT_COST, has_gradient
from jssamc.positions import describe, flatten_reals, with_reals
from jssamc.support import PyTree, float_type, function, generator, positive, select, whole_number
from jssamc.target import Counter
from jssamc.target.batches import Batches, take

BATCH = 32  # starts that step together, until the last has settled
_FIRST_STEP, _MEMORY, _PATIENCE = 0.1, 8, 12
_ARMIJO = 1e-4  # the share of the promised decrease that a step must deliver
_BACKTRACKING = 0.1, 0.5  # the least and the most that a refused step is shrunk to
_GROWTH, _SHRINKAGE = 1.4, 0.92  # of a random step; they balance when one in five succeeds
_LONGEST_PATH = 30  # a random step is stretched at most this much along the evolution path


class Descent(NamedTuple):
    """Where each start ended. Not `settled`: out of steps, or a value or gradient not finite."""

    positions: PyTree
    values: np.ndarray
    settled: np.ndarray
    num_evaluations: int


def descend(
    key: Array,
    fn: Callable[..., Any],
    starts: PyTree,
    *,
    params: PyTree = None,
    scale: Any = 1.0,
    tolerance: float = 1e-3,
    max_steps: int | None = None,
) -> Descent:
    """Minimise `fn` locally from each of `starts`.

    Args:
        key: a JAX random key, used only where `fn` has no gradient.
        fn: a JAX function of a position, and of `params` if given. NaN counts as +inf.
        starts: positions, stacked on the first axis of each leaf. Only their real leaves move.
        params: a pytree that `fn` takes as its last argument.
        scale: a rough size of the landscape: one number, or one for each real coordinate.
        tolerance: a start has settled once its steps gain less than this.
        max_steps: for each start. A step is one gradient, or without them one evaluation.

    Example:
        >>> found = planning.descend(key, lambda x: -two_modes(x), np.array([[1.0, 2], [-3, -1]]))
        >>> found.positions.round().tolist()
        [[4.0, 4.0], [-4.0, -4.0]]
    """
    starts = jax.tree.map(np.asarray, starts)
    count, *others = {len(x) if x.ndim else 0 for x in jax.tree.leaves(starts)} or {0}
    if others or not count:
        raise ValueError(
            "starts must hold one or more positions on the first axis of every leaf, but is "
            f"{describe(starts)}."
        )
    x, scale = np.asarray(jax.vmap(flatten_reals)(starts)), positive("scale", scale)
    if scale.shape not in ((), (1,), x.shape[1:]):
        raise ValueError(
            f"scale must be one number or {x.shape[1]}, but has the shape {scale.shape}."
        )
    smooth = has_gradient(function("fn", fn), take(starts, 0), *user_args(params))
    steps = usual_steps(x.shape[1], smooth) if max_steps is None else max_steps
    settings = scale, tolerance, whole_number("max_steps", steps)
    values = Batches(fn, params, Counter(), min(count, BATCH))
    if smooth:
        positions, *rest = lbfgs(values, starts, values.width, *settings)
    else:

        def at(rows: np.ndarray, x: np.ndarray) -> np.ndarray:
            return replace(values, fn=_Moved(fn))((take(starts, rows), x))

        x, *rest = evolve(generator(key), at, x, *settings)
        positions = jax.device_get(jax.vmap(with_reals)(*jax.device_put((starts, x))))
    return Descent(positions, rest[0].astype(float), rest[1], values.counter.total)


def usual_steps(size: int, smooth: bool) -> int:
    """Enough for most descents in `size` dimensions, with gradients or without."""
    return 200 + size * (2 if smooth else 60)


@dataclass(frozen=True)
class _Moved:
    """`fn` at a start whose real leaves are read from a vector, with NaN read as +inf."""

    fn: Callable[..., Any]

    def __call__(self, row: tuple[PyTree, Array], params: PyTree) -> Array:
        value = jnp.asarray(self.fn(with_reals(*row), *user_args(params))).astype(float)
        return jnp.where(jnp.isnan(value), jnp.inf, value)


def lbfgs(
    values: Batches, starts: PyTree, width: int, scale: Any, tolerance: float, max_steps: int
) -> tuple[PyTree, np.ndarray, np.ndarray]:
    """The minimum of `values` that each start leads to, its value, and whether it settled."""
    params = values.params, scale, tolerance, max_steps
    *found, steps = Batches(_Lbfgs(_Moved(values.fn)), params, values.counter, width, 0)(starts)
    slowest = np.maximum.reduceat(steps, np.arange(0, len(steps), width))  # of each batch
    values.counter.add(values.cost * GRADIENT_COST * width * np.sum(slowest + 1))
    return tuple(found)


@dataclass(frozen=True)
class _Lbfgs:
    fn: _Moved

    def __call__(self, start: PyTree, settings: Any) -> tuple[PyTree, Array, Array, Array]:
        params, scale, tolerance, max_steps = settings

        def value(x: Array) -> Array:
            return self.fn((start, x * scale), params)

        steps, lane = lax.while_loop(
            lambda carry: (carry[0] < max_steps) & ~carry[1].done,
            lambda carry: (carry[0] + 1, step_lbfgs(value, carry[1], tolerance)),
            (jnp.int32(0), begin_lbfgs(value, flatten_reals(start) / scale)),
        )
        # With no gradient to follow, a descent stalls wherever it is.
        settled = (lane.stalls >= _PATIENCE) & jnp.isfinite(lane.search[0]).all()
        return with_reals(start, lane.x * scale), lane.value, settled, steps


class Lane(NamedTuple):
    """One descent, for a loop of your own: `begin_lbfgs`, then `step_lbfgs` until it is `done`."""

    x: Array
    value: Array
    length: Array
    stalls: Array  # grows with each step in a row that promised next to nothing
    search: PyTree  # the gradient, the direction, and the memory of L-BFGS

    @property
    def done(self) -> Array:
        return (self.stalls >= _PATIENCE) | ~jnp.isfinite(self.value)

    def negligible(self, tolerance: Any) -> Array:
        return tolerance + 2 * jnp.finfo(self.value.dtype).eps * jnp.abs(self.value)


def begin_lbfgs(value: Callable[[Array], Array], x: Array, first_step: Any = _FIRST_STEP) -> Lane:
    """At the vector `x`, for one gradient. The first step will have the length `first_step`."""
    here, gradient = jax.value_and_grad(value)(x)
    memory = optax.scale_by_lbfgs(_MEMORY).init(x)
    memory = memory._replace(count=memory.count + 1, params=x, updates=gradient)
    search = gradient, first_step * _unit(gradient), memory
    return Lane(x, here, jnp.ones_like(here), jnp.zeros((), jnp.int32), search)


def step_lbfgs(value: Callable[[Array], Array], lane: Lane, tolerance: Any = 0.0) -> Lane:
    """One trial point, for one gradient: a whole line search would make other lanes wait.

    The lane is done after three steps that promise less than `tolerance`, or than rounding.
    """
    last_gradient, direction, memory = lane.search
    promised = lane.length * jnp.sum(last_gradient * direction)
    x = lane.x - lane.length * direction
    there, gradient = jax.value_and_grad(value)(x)
    better = (there <= lane.value - _ARMIJO * promised) & jnp.isfinite(gradient).all()

    newton, updated = optax.scale_by_lbfgs(_MEMORY).update(gradient, memory, x)
    convex = jnp.sum((x - memory.params) * (gradient - memory.updates)) > 0
    convex &= jnp.isfinite(newton).all() & (jnp.sum(newton * gradient) > 0)
    # Where it curves the wrong way, L-BFGS has no step to offer: go downhill, twice as far.
    downhill = 2 * lane.length * jnp.sqrt(jnp.sum(direction**2)) * _unit(gradient)
    kept = memory._replace(params=x, updates=gradient)
    search = gradient, *select(convex, (newton, updated), (downhill, kept))
    moved = Lane(x, there, jnp.ones_like(there), lane.stalls, search)

    shrink = promised / (2 * (there - lane.value + promised))  # to the minimum of a parabola
    shrink = jnp.clip(jnp.nan_to_num(shrink), *_BACKTRACKING)
    retried = lane._replace(length=lane.length * shrink)
    stalled = ~(promised > lane.negligible(tolerance)) & (convex | ~better | ~(promised > 0))
    stalls = jnp.where(stalled, lane.stalls + _PATIENCE // 3, 0)
    return select(better, moved, retried)._replace(stalls=stalls)


def _unit(vector: Array) -> Array:
    vector = jnp.nan_to_num(vector / jnp.max(jnp.abs(vector)))  # so that squares cannot overflow
    return vector / jnp.maximum(jnp.sqrt(jnp.sum(vector**2)), 1)


def evolve(
    rng: np.random.Generator,
    fn: Callable[[np.ndarray, np.ndarray], np.ndarray],
    starts: np.ndarray,
    scale: Any,
    tolerance: float,
    max_steps: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As `lbfgs`, for rows of numbers. `fn(rows, x)` has the values of those starts, moved to `x`.

    A (1+1) evolution strategy with the one-fifth success rule, whose steps are stretched along the
    path of the last successes (Igel et al. 2006). A start that has settled is not evaluated again.
    """
    (count, size), x = starts.shape, starts.astype(float)
    values, stalls, paths = fn(np.arange(count), x), np.zeros(count, int), np.zeros_like(x)
    lengths, rate = np.full(count, _FIRST_STEP / size**0.5), 1 / (2 + size / 4)
    for _ in range(max_steps):
        if not len(live := np.flatnonzero((stalls < _PATIENCE) & np.isfinite(values))):
            break
        noise, path = rng.standard_normal((len(live), size)), paths[live]
        along = np.sum(noise * path, 1) / np.maximum(np.linalg.norm(path, axis=1), 1e-30)
        step = noise + along[:, None] * path
        trial = x[live] + lengths[live, None] * scale * step
        gains = values[live] - (found := fn(live, trial))
        negligible = tolerance / size + 2 * np.finfo(float_type()).eps * abs(values[live])
        stalls[live] = np.where(abs(gains) < negligible, stalls[live] + 1, 0)
        lengths[live] *= np.where(won := gains > 0, _GROWTH, _SHRINKAGE)
        path = (1 - rate) * path + rate * 2 * step / size**0.5
        path /= np.maximum(1, np.linalg.norm(path, axis=1, keepdims=True) / _LONGEST_PATH)
        x[live[won]], values[live[won]], paths[live[won]] = trial[won], found[won], path[won]
    return x, values, stalls >= _PATIENCE
