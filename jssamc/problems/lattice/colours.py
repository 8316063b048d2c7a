"""Potts spins with three or more states and four neighbours: as `binary`, for the same jobs."""

import jax.numpy as jnp
from jax import Array, lax

from .graph import Graph, Spins, around, swept, total

OFFSETS = (-4, -3, -2, -1, 1, 2, 3, 4)


def _matches(colour: Array, others: list[Array]) -> Array:
    return jnp.asarray(sum((other == colour).astype(float) for other in others))


def _tallied(spins: Spins, group: int, graph: Graph) -> list[tuple[Array, Array]]:
    """Each site's neighbours in order of colour, with how many have it; 0 for a repeat."""
    colours = around(spins, group, graph)
    for i, j in ((0, 1), (2, 3), (0, 2), (1, 3), (1, 2)):
        low, high = jnp.minimum(colours[i], colours[j]), jnp.maximum(colours[i], colours[j])
        colours[i], colours[j] = low, high
    counts = [_matches(colour, colours[i:]) for i, colour in enumerate(colours)]
    for i in range(1, 4):
        counts[i] = jnp.where(colours[i] == colours[i - 1], 0, counts[i])
    return list(zip(colours, counts, strict=True))


def _alike(spins: Spins, group: int, graph: Graph) -> Array:
    return _matches(spins[group], around(spins, group, graph))


def level(spins: Spins, graph: Graph) -> Array:
    """The number of unlike pairs of neighbours."""
    groups = range(1 if len(spins) == 2 else len(spins))  # one of two has an end of every bond
    each = lax.optimization_barrier([_alike(spins, group, graph) for group in groups])
    alike = sum(map(total, each)) / min(len(groups), 2)
    return jnp.round(2 * graph.middle - alike).astype(jnp.int32)


def sweep(states: int, uniform: Array, spins: Spins, slope: Array, graph: Graph) -> Spins:
    """Heat-bath updates, under the density exp(-slope * level), at a cost free of `states`."""
    powers = lax.optimization_barrier(jnp.exp(jnp.clip(slope, -20, 20) * jnp.arange(1, 5)))

    def update(uniform: Array, spins: Spins, group: int) -> Array:
        tallied = _tallied(spins, group, graph)
        # The colours of no neighbour come first, each with the weight 1.
        bounds = [states - sum((count > 0).astype(float) for _, count in tallied)]
        for i, (_, count) in enumerate(tallied):
            weight = sum(jnp.where(count == n + 1, powers[n], 0) for n in range(4 - i))
            bounds.append(bounds[-1] + weight)
        drawn = uniform * bounds[-1]
        new = jnp.floor(drawn)
        for colour, count in tallied:
            new += (count > 0) & (new >= colour)
        for (colour, _), bound in zip(tallied, bounds, strict=False):
            new = jnp.where(drawn >= bound, colour, new)
        return new

    return swept(update, uniform, spins)


def count_changes(states: int, spins: Spins, graph: Graph) -> Array:
    """How many changes of one site's colour would change the level by each of `OFFSETS`."""
    sums = []
    for group in range(len(spins)):
        tallied, alike = _tallied(spins, group, graph), _alike(spins, group, graph)
        absent = states - sum((count > 0).astype(float) for _, count in tallied)
        # The site's own colour has the offset 0, which is not counted. For the neighbours'
        # colours, 3 bits hold the count of each offset.
        packed = sum(
            jnp.where(count > 0, 1 << 3 * (alike - count + 4).astype(jnp.int32), 0)
            for _, count in tallied
        )
        packed, alike, absent = lax.optimization_barrier((packed, alike, absent))
        rows = [(packed >> 3 * (k + 4) & 7) + jnp.where(alike == k, absent, 0) for k in OFFSETS]
        sums.append(jnp.stack([total(row) for row in rows]))
    return jnp.stack(sums).sum(0)
