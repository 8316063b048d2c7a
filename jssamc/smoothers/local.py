"""The other smoothers that the paper names: local polynomial and local log-likelihood."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jssamc.smoothers.kernel import KernelSmoother, Smoother, named_kernel, window_sums
from jssamc.support import record, static, whole_number

MAX_DEGREE = 3  # beyond it, the normal equations lose float32
_NEWTON_STEPS = 8


@record
class LocalPolynomial(KernelSmoother):
    degree: int = static()

    def _along_first_axis(self, values: Array, bandwidth: Array) -> Array:
        size, unit = self.degree + 1, jnp.clip(bandwidth, 1, len(values))

        def terms(weight: Array, offset: Array, y: Array) -> tuple[Array, ...]:
            powers = [weight * (offset / unit) ** n for n in range(2 * size - 1)]
            return *powers, *(power * y for power in powers[:size])

        sums = window_sums(values, bandwidth, self.kernel, terms)
        rows = [[*sums[i : i + size], sums[i - size]] for i in range(size)]
        # Only the intercept is wanted, so eliminate the rest. A window with too few cells for a
        # power leaves it no pivot; without that power, the fit passes through every cell.
        for n in range(1, size):
            pivot = rows[n]
            usable = pivot[n] > 8 * jnp.finfo(values.dtype).eps * sums[2 * n]
            for i in (0, *range(n + 1, size)):
                factor = jnp.where(usable, rows[i][n] / jnp.where(usable, pivot[n], 1), 0)
                rows[i] = [a - factor * b for a, b in zip(rows[i], pivot, strict=True)]
        return rows[0][-1] / rows[0][0]


@record
class LocalLikelihood(KernelSmoother):
    """The weighted Poisson fit of exp(a + b * offset) matches the window's mass and mean offset."""

    max_ndim: ClassVar[int] = 1

    def _along_first_axis(self, values: Array, bandwidth: Array) -> Array:
        def extent(weight: Array, offset: Array, _: Array) -> tuple[Array, ...]:
            return tuple(
                ((weight > 0) & side).astype(values.dtype) for side in (offset < 0, offset > 0)
            )

        left, right = window_sums(values, bandwidth, self.kernel, extent)

        def moments(mass: Array, offset: Array) -> tuple[Array, ...]:
            from_left, from_right = mass * (offset + left), mass * (right - offset)
            return mass, from_left, from_right, from_left * offset, from_right * offset

        def fitted(slope: Array) -> tuple[Array, tuple[Array, ...]]:
            peak = jnp.maximum(-slope * left, slope * right)  # taken out, against overflow

            def terms(weight: Array, offset: Array, _: Array) -> tuple[Array, ...]:
                return moments(weight * jnp.exp(jnp.minimum(slope * offset - peak, 0)), offset)

            return peak, window_sums(values, bandwidth, self.kernel, terms)

        mass, *ends = window_sums(
            values, bandwidth, self.kernel, lambda w, d, y: moments(w * y, d)[:3]
        )
        # With no mass, or all of it at one end, the fit tends to the raw value.
        finite = (ends[0] > 0) & (ends[1] > 0)
        target = jnp.log(ends[0]) - jnp.log(ends[1])

        def newton(_: Array, slope: Array) -> Array:
            # On the logit of the mean offset, which is close to linear in the slope.
            _, first, second, first_rate, second_rate = fitted(slope)[1]
            miss = jnp.log(first) - jnp.log(second) - target
            step = miss / (first_rate / first - second_rate / second)
            return slope - jnp.where(finite & jnp.isfinite(step), step, 0)

        peak, sums = fitted(lax.fori_loop(0, _NEWTON_STEPS, newton, jnp.zeros_like(values)))
        return jnp.where(finite, mass * jnp.exp(-peak) / sums[0], values)


def local_polynomial(degree: int = 1, *, kernel: str = "gaussian", cutoff: float = 3.0) -> Smoother:
    """Fit a polynomial around each region by weighted least squares, and take its value there.

    It follows a trend to the ends of the partition, where `nadaraya_watson` (degree 0) flattens it.
    Values may be negative. On a joint table the polynomial has this degree in each axis.

    Example:
        >>> smoother = jssamc.local_polynomial(degree=2)
        >>> sampler = jssamc.ssamc(logdensity_fn, partition, walk, t0=50, smoother=smoother)
    """
    degree = whole_number("degree", degree, 0)
    if degree > MAX_DEGREE:
        raise ValueError(f"degree can be at most {MAX_DEGREE}, but is {degree}. 1 is usual.")
    return LocalPolynomial(named_kernel(kernel, cutoff), degree)


def local_likelihood(*, kernel: str = "gaussian", cutoff: float = 3.0) -> Smoother:
    """Fit a log-linear Poisson model around each region. For a row of regions, not a joint table.

    It is never negative, and leaves frequencies that fall geometrically as they are.

    Example:
        >>> smoother = jssamc.local_likelihood()
        >>> sampler = jssamc.ssamc(logdensity_fn, partition, walk, t0=50, smoother=smoother)
    """
    return LocalLikelihood(named_kernel(kernel, cutoff))
