"""The error of a mean that few draws decide, which their own spread cannot show."""

import jax
import jax.numpy as jnp
from jax import Array

from jssamc.backends.programs import program
from jssamc.positions import is_real
from jssamc.support import PyTree

_FEW = 30  # effective draws, below which their spread is no guide
_STRETCH = 3.0  # takes a normal's draws to 12 SDs


def error(weights: Array, grain: Array, values: Array, stretched: Array) -> Array:
    """To add in quadrature. `weights` are (chains, draws), and one effective draw weighs `grain`.

    An event that is scarce may hold one more draw. So may one that no draw reached, whose size is
    that of the `stretched` draws' values. As fewer extreme values carry a mean, more of it may lie
    beyond them, and with very few there is no telling how much.
    """
    if jnp.iscomplexobj(values):
        both = (error(weights, grain, x(values), x(stretched)) for x in (jnp.real, jnp.imag))
        return jnp.hypot(*both)
    weights = weights.reshape(weights.shape + (1,) * (values.ndim - 2))
    held = weights > 0
    low, high = _range(held, values)
    is_event = jnp.all((values == low) | (values == high), (0, 1), where=held)
    beyond = jnp.abs(stretched - low)
    unseen = jnp.max(beyond, (0, 1), where=held & jnp.isfinite(beyond), initial=0)
    unseen = jnp.where((unseen == 0) & ((low == 0) | (low == 1)), 1, unseen)
    found = jnp.where(low == high, grain * unseen, 0)
    for excess in (values - low, high - values):
        parts = jnp.where(held, weights * excess, 0)
        count = _effective_count(parts)
        step = jnp.where(count <= _FEW, grain * (high - low), 0)
        is_skewed = count * _FEW <= _effective_count(weights)
        tail = jnp.where(count <= _FEW, jnp.inf, parts.sum((0, 1)) * _FEW / count)
        found = jnp.fmax(found, jnp.where(is_event, step, jnp.where(is_skewed, tail, 0)))
    return found


@program(one_pass=True)
def has_a_constant(weights: Array, values: PyTree) -> Array:
    def is_constant(x: Array) -> Array:
        held = (weights > 0).reshape(weights.shape + (1,) * (x.ndim - 2))
        return jnp.equal(*_range(held, x.real)).any()

    return jnp.any(jnp.array([is_constant(x) for x in jax.tree.leaves(values)]))


@program(one_pass=True)
def stretched(weights: Array, positions: PyTree) -> PyTree:
    """Their real numbers, further from the mean."""

    def moved(x: Array) -> Array:
        mean = jnp.tensordot(weights, x, 2)
        return (mean + _STRETCH * (x - mean)).astype(x.dtype)

    return jax.tree.map(lambda x: moved(x) if is_real(x) else x, positions)


def _range(held: Array, values: Array) -> tuple[Array, Array]:
    low = jnp.min(values, (0, 1), where=held, initial=jnp.inf)
    return low, jnp.max(values, (0, 1), where=held, initial=-jnp.inf)


def _effective_count(parts: Array) -> Array:
    """Kish's; NaN if all are 0."""
    parts /= parts.max((0, 1))
    return parts.sum((0, 1)) ** 2 / jnp.sum(parts**2, (0, 1))
