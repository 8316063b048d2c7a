"""The paper's gain sequence and bandwidths."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jssamc.support import as_floats, is_traced, positive, record, static


@record
class PaperGain:
    t0: Any

    def __call__(self, count: ArrayLike) -> Array:
        return self.t0 / jnp.maximum(self.t0, count + 1)  # optax counts from 0, the paper from 1


@record
class Schedule:
    """A schedule that is a plain function, and so part of the compiled program."""

    fn: Callable[[Any], Any] = static()

    def __call__(self, count: ArrayLike) -> Array:
        return jnp.asarray(self.fn(count), float)


def paper_gain(t0: ArrayLike) -> Callable[[ArrayLike], Array]:
    """The gain (6), t0 / max(t0, t), as an optax schedule.

    Example:
        >>> gain = jssamc.paper_gain(100)
        >>> print(f"{gain(10):.1f} {gain(1000):.1f}")
        1.0 0.1
    """
    value = as_floats(t0)
    if value.ndim or not (is_traced(value) or (np.isfinite(value) and value >= 1)):
        raise ValueError(f"t0 must be a finite number of at least 1, but is {t0}.")
    return PaperGain(value)


@record
class Bandwidth:
    """a * gain^b, and with `follows_range` at most the second term of (9)."""

    a: Any
    b: Any
    follows_range: bool = static()

    def ceiling(self, gain: Array) -> Array:
        return self.a * gain**self.b

    def __call__(self, gain: Array, coordinates: Array) -> Array:
        if not self.follows_range:
            return self.ceiling(gain)
        spread = jnp.max(coordinates) - jnp.min(coordinates)
        return jnp.minimum(self.ceiling(gain), spread / float(2 * (1 + np.log2(coordinates.size))))


def paper_bandwidth() -> Bandwidth:
    return Bandwidth(as_floats(1.0), as_floats(0.5), True)


def power_bandwidth(a: ArrayLike, b: ArrayLike) -> Bandwidth:
    """The bandwidth a * gain^b, in the units of the partition's statistic.

    Example:
        >>> bandwidth = jssamc.power_bandwidth(2.0, 0.5)
        >>> sampler = jssamc.ssamc(logdensity_fn, partition, walk, t0=50, bandwidth=bandwidth)
    """
    return Bandwidth(positive("a", a), positive("b", b), False)
