"""Derivatives in `params`, from the score identity at the stored draws.

The path of the chain has derivative 0. What changes with `params` is the weight of each draw,
exp(log psi(x; params) - log psi(x; params now)): equal to 1, with the score as its derivative.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jssamc.backends.rewriting.interpreter import depends_on
from jssamc.core.sampler import Sampler
from jssamc.core.target import Target, user_args
from jssamc.positions import is_real
from jssamc.support import PyTree, flatten, is_traced, refusing_derivatives, usual_settings

_MOST_ERRORS = 5  # standard errors from 0, beyond which a control variate's mean is not 0
_RIDGE = 1e-4  # since control variates may repeat one another
_ONLY_FIRST = "this estimate has no second derivative. Take a difference of two gradients."


def with_slope(
    value: Array,
    surrogate: Callable[[Any], Array],
    inputs: PyTree,
    check: Any = None,
    only_first: bool = False,
) -> Array:
    """`value`, with the derivative of `surrogate(inputs)`, which is evaluated only for that.

    `check(inputs, perturbed)` may refuse, given which leaves of `inputs` are being differentiated.
    A second derivative is refused if the surrogate has `only_first`.
    """
    if not is_traced(inputs):
        return value

    @jax.custom_jvp
    def attach(value: Array, inputs: PyTree) -> Array:
        return value

    @partial(attach.defjvp, symbolic_zeros=True)
    @usual_settings()
    def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
        (value, inputs), (leaves, tree) = primals, flatten(primals[1])
        slopes = tree.flatten_up_to(tangents[1])
        perturbed = [
            not isinstance(slope, SymbolicZero)
            and jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)
            for leaf, slope in zip(leaves, slopes, strict=True)
        ]
        if check is not None:
            check(inputs, jax.tree.unflatten(tree, perturbed))
        moving = [i for i, flag in enumerate(perturbed) if flag]

        def of_moving(*values: Array) -> Array:
            replaced = dict(zip(moving, values, strict=True))
            return surrogate(tree.unflatten([replaced.get(i, x) for i, x in enumerate(leaves)]))

        point = [leaves[i] for i in moving]
        point = refusing_derivatives(ValueError, _ONLY_FIRST, point) if only_first else point
        at, slope = jax.jvp(of_moving, point, [slopes[i] for i in moving])
        # Zero, but it lets a second derivative through.
        return lax.stop_gradient(value) + (at - lax.stop_gradient(at)), slope

    return attach(value, inputs)


def nan_slope_where(unknown: Any, zeros: Array) -> Array:
    """`zeros`, with a derivative of NaN where it is `unknown`.

    In reverse mode a product with NaN would spoil the other entries too. This does so only if
    the unknown ones are used.
    """

    def spoiled(_: Any, x: Array) -> Array:
        return jnp.where(unknown & (x != 0), jnp.nan, x)

    flat = zeros - lax.stop_gradient(zeros)
    return lax.custom_linear_solve(lambda x: x, flat, spoiled, symmetric=True)


def with_nan_derivative(values: PyTree, params: PyTree) -> PyTree:
    """`values`, whose derivative in `params` is NaN where it would else pass for 0."""
    reals = [x for x in jax.tree.leaves(params) if is_traced(x) and is_real(x)]
    if not reals:
        return values
    zero: Any = sum(nan_slope_where(True, jnp.where(jnp.isfinite(x), x, 0)).sum() for x in reals)
    return jax.tree.map(lambda x: x + zero.astype(x.dtype) if is_real(x) else x, values)


def over_draws(fn: Callable[..., PyTree], positions: PyTree, params: PyTree) -> PyTree:
    params = jax.tree.map(jnp.asarray, params)  # as `jit` has done for the run
    with usual_settings():
        return jax.vmap(jax.vmap(lambda position: fn(position, *user_args(params))))(positions)


def log_tilt(sampler: Sampler, positions: PyTree, params: PyTree) -> Array:
    """Zeros, whose derivative is the score of each draw."""
    logdensity = over_draws(sampler.logdensity_fn, positions, params).astype(float)
    return logdensity - lax.stop_gradient(logdensity)


def zero_variance_weights(points: Array, slopes: Array, weights: Array) -> Array:
    """`weights`, corrected by the control variates of Mira, Solgi and Imparato (2013).

    By parts, the log density's `slopes` g have mean 0, and so has each x g + 1. A regression on
    them removes most of the noise from the mean of a smooth function. It needs a density with no
    step. A control variate whose mean is plainly not 0 is left out.
    """
    controls = jnp.nan_to_num(jnp.hstack([slopes, (points - weights @ points) * slopes + 1]))
    mean = weights @ controls
    spread = jnp.sqrt(weights @ (controls - mean) ** 2)
    holds = jnp.abs(mean) < _MOST_ERRORS * spread * jnp.linalg.norm(weights)
    centred, mean = (jnp.where(holds, x / spread, 0) for x in (controls - mean, mean))
    correlations = centred.T @ (weights[:, None] * centred) + _RIDGE * jnp.eye(len(mean))
    return weights * (1 - centred @ jnp.linalg.solve(correlations, mean))


def refuse_moving_regions(
    sampler: Sampler,
    position: PyTree,
    params: PyTree,
    moving_sampler: Sampler,
    moving_params: PyTree,
) -> None:
    """d log P(region) = E[score | region] - E[score] holds only if the regions stay put."""

    def boundaries(position: PyTree, params: PyTree) -> Array:
        logdensity, statistic = Target(sampler, params, position).as_written(position)
        return sampler.partition.locate_in_range(logdensity, statistic)[0]

    marked = [False] * len(jax.tree.leaves(position)) + jax.tree.leaves(moving_params)
    if any(jax.tree.leaves(moving_sampler.partition)) or depends_on(
        boundaries, (position, params), marked
    ):
        raise ValueError(
            "probs and log_probs cannot be differentiated here, because the regions move with "
            "what is being differentiated (by_energy's always do). Use by_statistic or by_index "
            "with fixed edges and a fn that ignores those params. log_z and expectation(fn) can "
            "be differentiated with any partition."
        )
