"""A model's sites in groups with no bond inside, so that a whole group can be updated at once."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._shared import at
from .models import Model

Spins = tuple[Array, ...]  # an array for each group


class Graph(NamedTuple):
    """For each group, a column for each site. Spare entries have the coupling 0."""

    neighbours: tuple[Array, ...]  # places among the other groups; or, in a lone group, in itself
    couplings: tuple[Array, ...]  # such that a flip raises the level by s_i sum(coupling s_j)
    middle: Array  # the level, before the bonds are added
    last: Array  # the highest region that is sampled


def independent_groups(model: Model) -> list[np.ndarray]:
    """A greedy colouring in breadth-first order, which needs two groups where two will do."""
    around: list[list[int]] = [[] for _ in range(model.sites)]
    for first, second in model.pairs.tolist():
        around[first].append(second)
        around[second].append(first)
    colours = [-1] * model.sites
    for root in range(model.sites):
        queue = [root]
        for site in queue:
            if colours[site] < 0:
                taken = {colours[other] for other in around[site]}
                colours[site] = min(set(range(len(taken) + 1)) - taken)
                queue += around[site]
    groups = [np.flatnonzero(np.equal(colours, colour)) for colour in range(max(colours) + 1)]
    return sorted(groups, key=len)  # a sweep updates the last group once, and the others twice


def graph_of(model: Model, groups: list[np.ndarray], last: int) -> Graph:
    ends, others = model.pairs.ravel(), model.pairs[:, ::-1].ravel()
    order = np.argsort(ends, kind="stable")
    ends, others = ends[order], others[order]
    row = np.arange(len(ends)) - np.searchsorted(ends, ends)
    neighbours, couplings = np.zeros((2, row.max() + 1, model.sites))
    scale = (1 if model.is_potts else 2) / model.spacing
    neighbours[row, ends], couplings[row, ends] = others, scale * model.couplings[order // 2]

    def places(number: int) -> Array:
        sources = np.concatenate(groups[:number] + groups[number + 1 :] or groups)
        place = np.zeros(model.sites, np.int32)
        place[sources] = np.arange(len(sources))
        return jnp.asarray(place[neighbours[:, groups[number]].astype(int)])

    return Graph(
        tuple(map(places, range(len(groups)))),
        tuple(jnp.asarray(couplings[:, group], float) for group in groups),
        jnp.asarray(-model.lowest / model.spacing / (2 if model.is_potts else 1), float),
        jnp.asarray(last, jnp.int32),
    )


def around(spins: Spins, group: int, graph: Graph) -> list[Array]:
    """The first neighbour of each site in a group, then the second, and so on."""
    sources = jnp.concatenate(spins[:group] + spins[group + 1 :] or spins)
    return [at(sources, row) for row in graph.neighbours[group]]


def sweep_order(groups: int) -> list[int]:
    """There and back, so that a sweep is its own reverse."""
    return [*range(groups), *range(groups - 2, -1, -1)]


def swept(update: Callable[[Array, Spins, int], Array], uniform: Array, spins: Spins) -> Spins:
    used = 0
    for group in sweep_order(len(spins)):
        size = len(spins[group])
        new = update(uniform[used : used + size], spins, group).astype(spins[group].dtype)
        # Without the barrier, XLA would work each spin out again for each of its neighbours.
        spins = (*spins[:group], lax.optimization_barrier(new), *spins[group + 1 :])
        used += size
    return spins


def total(values: Array) -> Array:
    """A sum in two stages, of which the first fuses with the work behind `values`."""
    size = len(values) // np.gcd(len(values), 16)
    return functools.reduce(
        jnp.add, (values[i : i + size] for i in range(0, len(values), size))
    ).sum()
