"""Smoothers of one block's visit frequencies."""

from collections.abc import Callable
from typing import Any, Protocol

import jax.numpy as jnp
from jax import Array, lax

from jssamc.support import PyTree, record, static


class Smoother(Protocol):
    """Smooths `frequencies`, shaped as `partition.shape`, with each axis's `bandwidth` in cells.

    Two attributes are optional. `cutoff` is the number of bandwidths beyond which a cell has no
    weight; with it, blocks whose kernel reaches no neighbour skip the call. `max_ndim = 1` refuses
    joint partitions.

    Example:
        >>> def smoother(frequencies, bandwidth):  # towards the mean, while the bandwidth is wide
        ...     share = jnp.minimum(bandwidth[0] ** 2, 1) / 2
        ...     return (1 - share) * frequencies + share * frequencies.mean()
        >>> sampler = jssamc.ssamc(logdensity_fn, partition, walk, t0=50, smoother=smoother)
    """

    def __call__(self, frequencies: Array, bandwidth: Array, /) -> Array: ...


@record
class Kernel:
    name: str = static()
    cutoff: float = static()

    def __call__(self, z: Array) -> Array:
        shape = jnp.exp(-(z**2) / 2) if self.name == "gaussian" else 1 - z**2
        return jnp.where(jnp.abs(z) < self.cutoff, shape, 0)


def named_kernel(kernel: str, cutoff: float) -> Kernel:
    if kernel not in ("gaussian", "epanechnikov"):
        raise ValueError(f"kernel must be 'gaussian' or 'epanechnikov', but is {kernel!r}.")
    if not 0 < cutoff < float("inf"):
        raise ValueError(f"cutoff must be positive and finite, but is {cutoff}.")
    return Kernel(kernel, float(cutoff) if kernel == "gaussian" else 1.0)


def window_sums(
    values: Array, bandwidth: Array, kernel: Kernel, terms: Callable[[Array, Array, Array], PyTree]
) -> tuple[Array, ...]:
    """Sum `terms(weight, offset, neighbour)` over each cell's window along the first axis.

    The weight is 0 past the ends. The loop is as long as the window, so the cost is m times that.
    """
    size = values.shape[0]
    padding = [(size, size)] + [(0, 0)] * (values.ndim - 1)
    padded, inside = jnp.pad(values, padding), jnp.pad(jnp.ones_like(values), padding)
    reach = jnp.minimum(kernel.cutoff * bandwidth, size - 1).astype(jnp.int32)

    def at(offset: Array) -> tuple[Array, ...]:
        distance = offset.astype(values.dtype)
        weight = kernel(distance / jnp.maximum(bandwidth, 1e-6))
        present, neighbour = (
            lax.dynamic_slice_in_dim(x, size + offset, size) for x in (inside, padded)
        )
        return terms(weight * present, distance, neighbour)

    def widen(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        offset, totals = carry
        sides = zip(totals, at(offset), at(-offset), strict=True)
        return offset + 1, tuple(total + right + left for total, right, left in sides)

    return lax.while_loop(lambda c: c[0] <= reach, widen, (jnp.int32(1), at(jnp.int32(0))))[1]


@record
class KernelSmoother:
    """Smooths along each axis in turn, which for a table is the product kernel."""

    kernel: Kernel

    @property
    def cutoff(self) -> float:
        return self.kernel.cutoff

    def __call__(self, frequencies: Array, bandwidth: Array, /) -> Array:
        frequencies, bandwidth = jnp.asarray(frequencies), jnp.atleast_1d(bandwidth)
        for axis in range(frequencies.ndim):
            along = self._along_first_axis(jnp.moveaxis(frequencies, axis, 0), bandwidth[axis])
            frequencies = jnp.moveaxis(along, 0, axis)
        return frequencies

    def _along_first_axis(self, values: Array, bandwidth: Array) -> Array:
        mass, total = window_sums(values, bandwidth, self.kernel, lambda w, _, y: (w * y, w))
        return mass / total


def smoothed_visits(kernel: Kernel, cells: Array, size: int, bandwidth: Array) -> Array:
    """(7) for a block that visited `cells` of a row, at a cost that is free of the bandwidth."""

    def weight(offset: Array) -> Array:
        return kernel(offset.astype(float) / jnp.maximum(bandwidth, 1e-6))

    index = jnp.arange(size)
    running = weight(index)  # summed by doubling, which fuses where `cumsum` would not
    for power in range((size - 1).bit_length()):
        running += jnp.pad(running, (1 << power, 0))[:size]
    return jnp.mean(weight(index - cells[:, None]), 0) / (running + running[::-1] - 1)


@record
class UserSmoother:
    """A smoother that is not a pytree, and so part of the compiled program."""

    fn: Smoother = static()

    @property
    def cutoff(self) -> float:
        return getattr(self.fn, "cutoff", float("inf"))

    def __call__(self, frequencies: Array, bandwidth: Array, /) -> Array:
        return self.fn(frequencies, bandwidth)


def nadaraya_watson(kernel: str = "gaussian", *, cutoff: float = 3.0) -> Smoother:
    """The paper's smoother (7), with the Gaussian kernel (8) cut at `cutoff`, or "epanechnikov".

    Example:
        >>> smoother = jssamc.nadaraya_watson("epanechnikov")
        >>> sampler = jssamc.ssamc(logdensity_fn, partition, walk, t0=50, smoother=smoother)
    """
    return KernelSmoother(named_kernel(kernel, cutoff))
