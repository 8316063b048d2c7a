"""Moving a fitted mixture along with its target, when that target's params change. Pure JAX."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jssamc.derivatives import has_gradient
from jssamc.mixtures.density import Mixture
from jssamc.mixtures.shapes import Row, entry

_PAIRS = 8  # of opposite draws, over which a component's log density is averaged
_ITERATIONS = 6
_STEP_LENGTHS = 0.0, 0.3, 0.6, 1.0, 1.7  # all are tried; 1 is Newton's, if the shape still fits


def shifted(
    mixture: Mixture, row: Row, old: Callable[[Array], Any], new: Callable[[Array], Any]
) -> tuple[Array, Array]:
    """How far to move each mean, and a guess at the change in the target's log mass.

    A component moves until the `new` log density has the mean gradient there that the `old` one had
    where it was fitted. That is exact if the target has only been translated. The steps are
    Newton's, with the component's covariance as the inverse Hessian.
    """
    means = entry(mixture.means, row)
    white = jax.random.normal(jax.random.key(0), (_PAIRS, mixture.size))
    white, zero = jnp.vstack([white, -white]), jnp.zeros(mixture.size)

    def of_component(component: Array) -> tuple[Array, Array]:
        def placed(z: Array, origin: Array = means[component]) -> Array:
            return mixture.shapes.placed(z, origin, jnp.ones(()), row, component)

        def values(fn: Callable[[Array], Any], shift: Array) -> Array:
            return jax.vmap(lambda z: fn(placed(z + shift)))(white)

        shift = zero
        if has_gradient(new, zero):
            tilt = jax.grad(lambda shift: values(old, shift).mean())(zero)
            shift = _ascended(lambda shift: values(new, shift).mean() - shift @ tilt, zero)
        change = jnp.nanmedian(values(new, shift) - values(old, zero))
        return placed(shift, zero), jnp.where(jnp.isfinite(change), change, 0)

    shifts, changes = jax.vmap(of_component)(jnp.arange(len(means)))
    return shifts, jax.nn.logsumexp(changes, b=entry(mixture.weights, row).sum(1))


def _ascended(objective: Callable[[Array], Array], start: Array) -> Array:
    def step(_: Any, x: Array) -> Array:
        tried = x + jnp.outer(jnp.array(_STEP_LENGTHS), jnp.nan_to_num(jax.grad(objective)(x)))
        values = jax.vmap(objective)(tried)
        return tried[jnp.argmax(jnp.where(jnp.isnan(values), -jnp.inf, values))]

    return lax.fori_loop(0, _ITERATIONS, step, start)
