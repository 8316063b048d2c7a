"""Random numbers in bulk, as a function of the chain's key and the step alone."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jssamc.support import float_type


class Needs(NamedTuple):
    """How many normal and uniform numbers, and words for a key, one step of a move uses.

    Example:
        >>> jssamc.random_walk(1.0).needs(start).normals
        2
    """

    normals: int = 0
    uniforms: int = 0
    key_words: int = 0


class Noise(NamedTuple):
    """One step's random numbers: standard normal, uniform in (0, 1), and raw bits for a key.

    Example:
        >>> def proposal(noise: jssamc.Noise, x):
        ...     return x + noise.uniform[0] * noise.normal, 0.0
        >>> move = jssamc.metropolis(proposal, normals=2, uniforms=1)
    """

    normal: Array
    uniform: Array
    bits: Array


def threefry(key: Array, first: Any, second: Any) -> tuple[Array, Array]:
    """Threefry-2x32 with 20 rounds (Salmon et al. 2011), JAX's own generator.

    JAX runs it as a loop on CPUs. Written out, it vectorises.
    """
    schedule = (key[0], key[1], key[0] ^ key[1] ^ np.uint32(0x1BD11BDA))
    x, y = first + key[0], second + key[1]
    for group in range(5):
        for bits in ((13, 15, 26, 6), (17, 29, 16, 24))[group % 2]:
            x = x + y
            y = ((y << bits) | (y >> (32 - bits))) ^ x
        x = x + schedule[(group + 1) % 3]
        y = y + (schedule[(group + 2) % 3] + np.uint32(group + 1))
    return x, y


class Span(NamedTuple):
    """The steps from `first` to `first + steps` of one block."""

    round: Any
    block: Any
    round_blocks: int
    block_steps: int
    first: Any
    steps: int


def draw(
    key: Array, needs: Needs, span: Span, hold: Callable[[Any], Any] = lambda x: x
) -> tuple[Noise, Array]:
    """One chain's noise for those steps, and the log uniforms that decide acceptance.

    The generator's input is the round and a count within it. Where that would wrap, each block
    has a key of its own.
    """
    counts = (*needs, 1)
    per_block = span.block_steps * sum(counts)
    round_, block, first = (jnp.asarray(x).astype(jnp.uint32) for x in (*span[:2], span.first))
    start = block * np.uint32(per_block)
    if per_block * span.round_blocks > 2**32:
        key, start = jnp.stack(threefry(key, ~round_, block)), jnp.zeros_like(block)
    words = []
    for count in counts:
        counter = start + first * np.uint32(count) + lax.iota(jnp.uint32, span.steps * count)
        words.append(threefry(key, round_, counter) if count else (counter,) * 2)
        start += np.uint32(span.block_steps * count)
    # Each stage in a loop of its own: one long chain of dependent operations stalls a CPU.
    for_normals, uniforms, for_accepting = hold([uniform(*words[i]) for i in (0, 1, 3)])
    parts = normal(for_normals), uniforms, words[2][0]
    shaped = (x.reshape(span.steps, count) for x, count in zip(parts, needs, strict=True))
    return Noise(*shaped), jnp.log(for_accepting)


def uniform(high: Array, low: Array) -> Array:
    """Midpoints of a grid on (0, 1), so that `u` and `1 - u` are equally likely."""
    if float_type() == jnp.float64:
        return high.astype(float) * 2.0**-32 + ((low >> 12).astype(float) + 0.5) * 2.0**-52
    return ((high >> 9).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-23


# Giles (2010), "Approximating the erfinv function": the centre's polynomial, and the tails'.
_ERFINV = (
    (2.81022636e-08, -0.000200214257),
    (3.43273939e-07, 0.000100950558),
    (-3.5233877e-06, 0.00134934322),
    (-4.39150654e-06, -0.00367342844),
    (0.00021858087, 0.00573950773),
    (-0.00125372503, -0.0076224613),
    (-0.00417768164, 0.00943887047),
    (0.246640727, 1.00167406),
    (1.50140941, 2.83297682),
)


def normal(u: Array) -> Array:
    """The normal quantile of `u`. XLA's `erf_inv` is the same sum, with a four times slower log."""
    x = 2 * u - 1
    if u.dtype == jnp.float64:
        return 2**0.5 * lax.erf_inv(x)
    w = -jnp.log((1 - x) * (1 + x))
    central = w < 5
    w = jnp.where(central, w - 2.5, jnp.sqrt(w) - 3)
    total = jnp.zeros_like(w)
    for centre, tail in _ERFINV:
        total = total * w + jnp.where(central, centre, tail)
    return 2**0.5 * total * x
