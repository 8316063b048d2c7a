"""`Mixture.logpdf` and `sample`, written out for small dense mixtures of which each chain has one.

They give the same values. With a term for each cell and no indexing, a CPU vectorises them over
the chains, where it would otherwise do so over the few scales. They are slower to compile.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jssamc.mixtures.density import Mixture

# The polynomial of least relative error, 1e-7, for 2^x from -1/2 to 1/2.
_EXP2 = (0.00132647271, 0.00967151286, 0.0555073375, 0.240222421, 0.693146978, 1.0)
_ROUNDER = np.float32(2**23 + 127)


def logpdf(mixture: Mixture, x: Array) -> Array:
    white = jnp.sum(mixture.shapes[1] * (x - mixture.means)[:, None, :], -1)
    squares = jnp.sum(white**2, -1)
    terms = [
        mixture.log_heights[cell] - mixture.half_precisions[cell] * squares[cell[0]]
        for cell in np.ndindex(mixture.weights.shape)
    ]
    top = functools.reduce(jnp.maximum, terms)
    return top + jnp.log(sum(exp_of_negative(term - top) for term in terms))


def sample(mixture: Mixture, uniform: Array, normal: Array) -> Array:
    def picked(table: Array) -> Array:
        (chosen, *rows), cells = table, mixture.weights.size // len(table)
        for i, row in enumerate(rows, start=1):
            chosen = jnp.where(uniform >= mixture.cumulative[i * cells - 1], row, chosen)
        return chosen

    spread = lax.rsqrt(2 * picked(mixture.half_precisions.ravel()))
    return picked(mixture.means) + spread * jnp.sum(picked(mixture.shapes[0]) * normal, -1)


@jax.jit
def exp_of_negative(x: Array) -> Array:
    """In half the operations of XLA's, which must serve any number. It is as accurate."""
    if x.dtype != jnp.float32:
        return jnp.exp(x)
    power = jnp.where(x > -40, x, -40) * math.log2(math.e)
    # Adding _ROUNDER leaves the nearest whole number in the lowest bits.
    bits = lax.bitcast_convert_type(power + _ROUNDER, jnp.int32)
    rest = power - (bits - _ROUNDER.view(np.int32)).astype(x.dtype)
    total = jnp.full_like(rest, _EXP2[0])
    for coefficient in _EXP2[1:]:
        total = total * rest + coefficient
    return total * lax.bitcast_convert_type(bits << 23, x.dtype)
