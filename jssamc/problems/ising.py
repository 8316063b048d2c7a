"""The periodic 2-D Ising model: its density of states, sampled or exact, and a spin flip."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jssamc

from . import lattice as any_lattice
from ._shared import at, pick, whole_number
from .lattice import DensityOfStates, Thermodynamics
from .lattice.models import MAX_SIZE, square_pairs

__all__ = ["DensityOfStates", "Thermodynamics", "density_of_states", "exact", "model"]

MAX_EXACT_SIZE = 10
_NAME = "Ising model, {0} x {0}"


def density_of_states(key: Any, size: int, **options: Any) -> DensityOfStates:
    """Estimate ln g(E) of the periodic `size` x `size` Ising model, with J = 1 and no field.

    `size` is from 2 to 64, and the `options` are those of `lattice.density_of_states`.

    Example:
        >>> states = ising.density_of_states(key, 4)
        >>> print(abs(states.log_g - ising.exact(4).log_g).max() < 0.2)
        True
    """
    size = whole_number("size", size, 2, MAX_SIZE)
    square = replace(any_lattice.from_bonds(square_pairs(size), 1), name=_NAME.format(size))
    return any_lattice.density_of_states(key, square, **options)


def exact(size: int) -> DensityOfStates:
    """Count the states of each energy, by a transfer matrix, for `size` up to 10.

    Example:
        >>> print(f"{np.exp(ising.exact(3).log_g).sum():.0f}")  # 2^9 states in all
        512
    """
    size = whole_number("size", size, 2, MAX_EXACT_SIZE)
    rows = np.arange(2**size)
    # First rows that differ by a rotation or a flip of all spins close the torus in as many ways.
    turned = np.array([(rows >> i | rows << (size - i)) & rows[-1] for i in range(size)])
    firsts, copies = np.unique(np.minimum(turned, turned ^ rows[-1]).min(0), return_counts=True)
    along = np.bitwise_count(rows ^ turned[1])
    counts = copies @ np.array([_closed(first, size, along) for first in firsts])
    levels = np.flatnonzero(counts[::2])
    log_g = np.log(counts[::2][levels])
    energy, left_out = energies(size, levels), np.stack([log_g, log_g])
    return DensityOfStates(_NAME.format(size), size * size, energy, log_g, left_out)


def _closed(first: int, size: int, along: np.ndarray) -> np.ndarray:
    """The number of lattices with this first row, by their number of unlike pairs."""
    rows = np.arange(2**size)
    ways = np.zeros((len(rows), 2 * size * size + 1))  # by the latest row
    ways[first, 0] = 1
    for _ in range(size):
        for column in range(size):  # the next spin down is the same, or adds an unlike pair
            ways[:, 1:] += ways[rows ^ (1 << column), :-1]
        for pairs in range(2, size + 1, 2):
            ways[along == pairs] = np.roll(ways[along == pairs], pairs, 1)
    return ways[first]


class Lattice(NamedTuple):
    spins: Array  # +1 or -1, row after row
    level: Array  # kept so that a flip can tell when it would pass the last level


class Model(NamedTuple):
    """What a sampler needs. Region i has the energy `energy[i]`; no state is in region 1."""

    logdensity_fn: Callable[[Lattice], Array]
    partition: jssamc.Partition
    move: jssamc.Move
    start: Lattice
    energy: np.ndarray


def last_level(size: int) -> int:
    """On an even lattice g(E) = g(-E), so sampling stops at E = 0."""
    return size * size - size if size % 2 else size * size // 2


def energies(size: int, levels: np.ndarray) -> np.ndarray:
    return 4 * levels - 2 * size * size


def level(lattice: Lattice) -> Array:
    """Half the number of unlike pairs of neighbours."""
    grid = lattice.spins.reshape(math.isqrt(len(lattice.spins)), -1)
    down, across = (jnp.sum(grid != jnp.roll(grid, 1, axis), dtype=jnp.int32) for axis in (0, 1))
    return (down + across) >> 1


def logdensity(lattice: Lattice) -> Array:
    """Every state counts the same, so a region's mass is its number of states."""
    return jnp.where(level(lattice) <= last_level(math.isqrt(len(lattice.spins))), 0.0, -jnp.inf)


def flip(noise: jssamc.Noise, lattice: Lattice) -> jssamc.Change:
    spins, sites = lattice.spins, len(lattice.spins)
    size, site = math.isqrt(sites), pick(noise.uniform[0], sites)
    column = lax.rem(site, jnp.int32(size))
    neighbours = (
        jnp.where(column == 0, site + size - 1, site - 1),
        jnp.where(column == size - 1, site - size + 1, site + 1),
        jnp.where(site < size, site + sites - size, site - size),
        jnp.where(site >= sites - size, site + size - sites, site + size),
    )
    own = at(spins, site)
    rise = (own * sum(at(spins, other) for other in neighbours)).astype(jnp.int32) >> 1
    reached = lattice.level + rise
    patch = Lattice(jssamc.Edit(site, -own), reached)  # type: ignore[arg-type]
    return jssamc.Change(patch, jnp.where(reached <= last_level(size), 0.0, -jnp.inf), rise)


def model(size: int) -> Model:
    """The `size` x `size` lattice, for a sampler of your own. It starts with all spins up.

    Example:
        >>> model = ising.model(8)  # run the sampler from model.start
        >>> sampler = jssamc.adaptive(model.logdensity_fn, model.partition, model.move)
    """
    size = whole_number("size", size, 2, MAX_SIZE)
    regions = last_level(size) + 1
    return Model(
        logdensity,
        jssamc.by_index(level, regions),
        jssamc.local(flip, uniforms=1),
        Lattice(jnp.ones(size * size, jnp.int8), jnp.zeros((), jnp.int32)),
        energies(size, np.arange(regions)),
    )
