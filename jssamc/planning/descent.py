"""Local descent from many starts at once: L-BFGS, or random steps where there is no gradient."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jssamc.backends.programs import program
from jssamc.core.target import user_args
from jssamc.derivatives import GRADIENT_COST, has_gradient
from jssamc.positions import describe, flatten_reals, with_reals
from jssamc.support import PyTree, function, positive, select, whole_number

BATCH = 32  # starts that step together, until the last has settled
_FIRST_STEP, _MEMORY, _PATIENCE = 0.1, 8, 12


class Descent(NamedTuple):
    """Where each start ended. Not `settled`: out of steps, or `fn` or its slope is not finite."""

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
    args = user_args(params)
    first = jax.tree.map(lambda x: x[0], starts)
    size = jax.eval_shape(flatten_reals, first).size
    smooth = has_gradient(function("fn", fn), first, *args)
    if max_steps is None:
        max_steps = 200 + size * (2 if smooth else 60)
    scale = positive("scale", scale)
    if scale.shape not in ((), (1,), (size,)):
        raise ValueError(f"scale must be one number or {size}, but has the shape {scale.shape}.")
    settings = np.broadcast_to(scale, size).astype(float), tolerance
    max_steps, width = whole_number("max_steps", max_steps), min(count, BATCH)
    parts, steps = [], 0
    for begin in range(0, count, width):
        rows = np.arange(begin, begin + width) % count
        batch = jax.tree.map(partial(np.take, indices=rows, axis=0), starts)
        *part, taken = _descend(fn, smooth, key, batch, args, *settings, max_steps)
        parts.append(part)
        steps += int(taken) + 1
    positions, values, settled = jax.tree.map(lambda *xs: np.concatenate(xs)[:count], *parts)
    cost = steps * width * (GRADIENT_COST if smooth else 1)
    return Descent(positions, values.astype(float), settled, cost)


class Lane(NamedTuple):
    """One descent, for a loop of your own: `begin_lbfgs`, then `step_lbfgs` until it is `done`."""

    x: Array
    value: Array
    length: Array
    stalls: Array  # grows with each step in a row that promised next to nothing
    search: PyTree

    @property
    def done(self) -> Array:
        return (self.stalls >= _PATIENCE) | ~jnp.isfinite(self.value)

    def negligible(self, tolerance: Any) -> Array:
        return tolerance + 2 * jnp.finfo(self.value.dtype).eps * jnp.abs(self.value)


@program("fn", "smooth")
def _descend(
    fn: Callable[..., Any],
    smooth: bool,
    key: Array,
    starts: PyTree,
    args: tuple[Any, ...],
    scale: Array,
    tolerance: Array,
    max_steps: Array,
) -> tuple[PyTree, Array, Array, Array]:
    def placed(start: PyTree, x: Array) -> PyTree:
        return with_reals(start, x * scale)

    def value(start: PyTree, x: Array) -> Array:
        found = jnp.asarray(fn(placed(start, x), *args)).astype(float)
        return jnp.where(jnp.isnan(found), jnp.inf, found)

    begin, step = (begin_lbfgs, step_lbfgs) if smooth else (_begin_random, _step_random)

    def advance(carry: tuple[Array, Lane]) -> tuple[Array, Lane]:
        count, lanes = carry
        # Each lane has its own path, so they can share their directions.
        noise = () if smooth else (jax.random.normal(jax.random.fold_in(key, count), scale.shape),)

        def one(start: PyTree, lane: Lane) -> Lane:
            return select(lane.done, lane, step(partial(value, start), lane, tolerance, *noise))

        return count + 1, jax.vmap(one)(starts, lanes)

    lanes = jax.vmap(lambda x: begin(partial(value, x), flatten_reals(x) / scale))(starts)
    count, lanes = lax.while_loop(
        lambda carry: (carry[0] < max_steps) & ~carry[1].done.all(), advance, (jnp.int32(0), lanes)
    )
    settled = lanes.stalls >= _PATIENCE
    if smooth:  # with no slope to follow, a lane stalls wherever it is
        settled &= jnp.isfinite(lanes.search[0]).all(-1)
    return jax.vmap(placed)(starts, lanes.x), lanes.value, settled, count


def begin_lbfgs(value: Callable[[Array], Array], x: Array, first_step: Any = _FIRST_STEP) -> Lane:
    """At the vector `x`, for one gradient. The first step will have the length `first_step`."""
    height, gradient = jax.value_and_grad(value)(x)
    memory = optax.scale_by_lbfgs(_MEMORY).init(x)
    memory = memory._replace(count=memory.count + 1, params=x, updates=gradient)
    search = gradient, first_step * _unit(gradient), memory
    return Lane(x, height, jnp.ones_like(height), jnp.zeros((), jnp.int32), search)


def step_lbfgs(value: Callable[[Array], Array], lane: Lane, tolerance: Any = 0.0) -> Lane:
    """One trial point, for one gradient: a whole line search would make other lanes wait.

    The lane is done after three steps that promise less than `tolerance`, or than rounding.
    """
    gradient, direction, memory = lane.search
    promised = lane.length * jnp.sum(gradient * direction)
    x = lane.x - lane.length * direction
    height, slope = jax.value_and_grad(value)(x)
    better = (height <= lane.value - 1e-4 * promised) & jnp.isfinite(slope).all()  # Armijo's rule

    newton, updated = optax.scale_by_lbfgs(_MEMORY).update(slope, memory, x)
    convex = jnp.sum((x - memory.params) * (slope - memory.updates)) > 0
    convex &= jnp.isfinite(newton).all() & (jnp.sum(newton * slope) > 0)
    # Where it curves the wrong way, L-BFGS has no step to offer: go downhill, twice as far.
    downhill = 2 * lane.length * jnp.sqrt(jnp.sum(direction**2)) * _unit(slope)
    kept = memory._replace(params=x, updates=slope)
    search = slope, *select(convex, (newton, updated), (downhill, kept))
    moved = Lane(x, height, jnp.ones_like(height), lane.stalls, search)

    shrink = jnp.clip(promised / (2 * (height - lane.value + promised)), 0.1, 0.5)  # a parabola's
    retried = lane._replace(length=lane.length * jnp.where(jnp.isnan(shrink), 0.1, shrink))
    stalled = ~(promised > lane.negligible(tolerance)) & (convex | ~better | ~(promised > 0))
    stalls = jnp.where(stalled, lane.stalls + _PATIENCE // 3, 0)
    return select(better, moved, retried)._replace(stalls=stalls)


def _unit(vector: Array) -> Array:
    vector = jnp.nan_to_num(vector / jnp.max(jnp.abs(vector)))  # so that squares cannot overflow
    return vector / jnp.maximum(jnp.sqrt(jnp.sum(vector**2)), 1)


def _begin_random(value: Callable[[Array], Array], x: Array) -> Lane:
    length = jnp.full((), _FIRST_STEP / len(x) ** 0.5, x.dtype)
    return Lane(x, value(x), length, jnp.zeros((), jnp.int32), jnp.zeros_like(x))


def _step_random(value: Callable[[Array], Array], lane: Lane, tolerance: Any, noise: Array) -> Lane:
    """Steps that lengthen when they succeed, and stretch along the path of the last successes."""
    path = lane.search
    step = noise + jnp.sum(noise * _unit(path)) * path
    x = lane.x + lane.length * step
    height = value(x)
    rate = 1 / (2 + len(x) / 4)
    path = (1 - rate) * path + rate * 2 * step / len(x) ** 0.5
    moved = Lane(x, height, lane.length * 1.4, lane.stalls, path / jnp.maximum(1, _norm(path) / 30))
    stalled = jnp.abs(height - lane.value) < lane.negligible(tolerance / len(x))
    lane = select(height < lane.value, moved, lane._replace(length=lane.length * 0.92))
    return lane._replace(stalls=jnp.where(stalled, lane.stalls + 1, 0))


def _norm(vector: Array) -> Array:
    return jnp.sqrt(jnp.sum(vector**2))
