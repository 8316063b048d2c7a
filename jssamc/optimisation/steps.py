"""The move and the desired visits that suit a search."""

import math

import jax.numpy as jnp
import numpy as np

from jssamc.moves.base import Context, Move, Proposal
from jssamc.moves.noise import Needs, Noise
from jssamc.partitions import Binned, Partition
from jssamc.positions import flatten_reals, real_size, with_reals
from jssamc.support import PyTree, positive, record

_LEAST_STEP, _LARGEST_STEP = 1e-3, 1e2


@record
class AllScales(Move):
    """A normal step along one coordinate or along all, of a size that is uniform in the log.

    Steps tuned by their acceptance shrink to fit one basin, and seldom reach the next.
    """

    def needs(self, position: PyTree) -> Needs:
        return Needs(normals=real_size(position), uniforms=2)

    is_continuous = True

    def propose(self, noise: Noise, position: PyTree, context: Context) -> Proposal:
        x, pick, level = flatten_reals(position), noise.uniform[0], noise.uniform[1]
        coordinate = (2 * len(x) * pick).astype(jnp.int32)
        along = jnp.where(coordinate < len(x), jnp.arange(len(x)) == coordinate, len(x) ** -0.5)
        scale = _LEAST_STEP * jnp.exp(level * math.log(_LARGEST_STEP / _LEAST_STEP))
        proposed = with_reals(position, x + along * scale * noise.normal)
        return Proposal(proposed)


def all_scales() -> Move:
    """The default move of `optimise`: steps from 0.001 to 100, along one coordinate or all.

    Example:
        >>> move = jssamc.mix([jssamc.all_scales(), jssamc.random_walk(500.0)], [0.9, 0.1])
    """
    return AllScales()


def favour_low_energy(partition: Partition, ratio: float = 20.0) -> np.ndarray:
    """A `desired` that falls geometrically with energy, by `ratio` from the lowest to the highest.

    `partition` comes from `by_energy`, or is a joint table with such an axis.

    Example:
        >>> desired = jssamc.favour_low_energy(partition, ratio=16)
        >>> print((desired / desired[-1]).round())
        [16.  8.  4.  2.  1.]
    """
    axes = partition.table_axes() if isinstance(partition, Partition) else ()
    of_energy = [isinstance(axis, Binned) and axis.fn is None for axis in axes]
    if not any(of_energy):
        raise ValueError(
            "partition has no regions of energy to favour. Use by_energy(edges), alone or in joint."
        )
    shares, ratio = np.ones(()), float(positive("ratio", ratio))
    for axis, falls in zip(axes, of_energy, strict=True):
        along = np.geomspace(ratio if falls else 1, 1, axis.num_regions)
        shares = np.multiply.outer(shares, along)
    return shares.ravel() / shares.sum()
