"""The error of a mean that few draws decide, which their own spread cannot show."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jssamc.backends.programs import program
from jssamc.positions import is_real
from jssamc.support import PyTree

_FEW = 30  # effective draws, below which their spread is no guide
_FLATTERY = 4.0  # the chains' spread overstates so much the effective draws of a heavy tail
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
    weights, held, (low, high), is_event = _described(weights, values)
    beyond = jnp.abs(stretched - low)
    unseen = jnp.max(beyond, (0, 1), where=held & jnp.isfinite(beyond), initial=0)
    unseen = jnp.where((unseen == 0) & ((low == 0) | (low == 1)), 1, unseen)
    found = jnp.where(low == high, grain * unseen, 0)
    for excess in (values - low, high - values):
        parts = jnp.where(held, weights * excess, 0)
        count = _effective_count(parts)
        step = jnp.where(count <= _FEW, grain * (high - low), 0)
        tail = jnp.where(_is_skewed(count, weights), _tail(parts.sum((0, 1)), count), 0)
        found = jnp.fmax(found, jnp.where(is_event, step, tail))
    return found


def error_of_totals(weights: Array, values: Array, mean: Array, stderr: Array) -> Array:
    """To add to the `stderr` of a `mean` over more steps than these `values` are from."""
    weights, held, ends, is_event = _described(weights, values)
    found = jnp.zeros_like(mean)
    for end in ends:
        count = _effective_count(jnp.where(held, weights * jnp.abs(values - end), 0))
        tail = _tail(jnp.abs(mean - end), ((mean - end) / stderr) ** 2 / _FLATTERY)
        found = jnp.fmax(found, jnp.where(_is_skewed(count, weights) & ~is_event, tail, 0))
    return found


def error_of_column(weights: np.ndarray, values: np.ndarray) -> float:
    """`error` of a graded value, in NumPy."""
    held, found = values[weights > 0], 0.0
    for end in (held.min(), held.max()) if len(np.unique(held)) > 2 else ():
        parts = weights * np.abs(values - end)
        if _is_skewed(count := _effective_count(parts), weights):
            found = max(found, _tail(parts.sum(), count))
    return found


def _described(weights: Array, values: Array) -> tuple[Array, Array, tuple[Array, Array], Array]:
    """The weights to match, which are positive, the range, and whether only its ends occur."""
    weights = weights.reshape(weights.shape + (1,) * (values.ndim - 2))
    low, high = _range(held := weights > 0, values)
    is_event = jnp.all((values == low) | (values == high), (0, 1), where=held)
    return weights, held, (low, high), is_event


def _is_skewed(count: Any, weights: Any) -> Any:
    return count * _FEW <= _effective_count(weights)


def _tail(part: Any, count: Any) -> Any:
    """What may lie beyond so many effective draws, which carry that `part` of a mean."""
    return part.__array_namespace__().where(count <= _FEW, np.inf, part * _FEW / count)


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


def _effective_count(parts: Any) -> Any:
    """Kish's; NaN if all are 0."""
    parts = parts / parts.max((0, 1))
    return parts.sum((0, 1)) ** 2 / (parts**2).sum((0, 1))
