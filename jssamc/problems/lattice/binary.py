"""Spins of +-1: their level, a sweep, and single flips."""

import functools

import jax.numpy as jnp
from jax import Array, lax

from .._shared import at, pick
from .graph import Graph, Spins, around, swept, total

_MOST_UNROLLED = 8  # neighbours


def _field(spins: Spins, group: int, graph: Graph) -> Array:
    couplings = graph.couplings[group]
    if len(couplings) > _MOST_UNROLLED:
        sources = jnp.concatenate(spins[:group] + spins[group + 1 :] or spins)
        return jnp.sum(couplings * at(sources, graph.neighbours[group]), 0)
    terms = map(jnp.multiply, couplings, around(spins, group, graph))
    return functools.reduce(jnp.add, terms)


def rises(spins: Spins, graph: Graph) -> list[Array]:
    """How far a flip of each spin would raise the level."""
    each = [own * _field(spins, group, graph) for group, own in enumerate(spins)]
    return lax.optimization_barrier(each)


def level(spins: Spins, graph: Graph) -> Array:
    if len(spins) == 2:  # either group holds one end of every bond
        bonds = total(lax.optimization_barrier(spins[0] * _field(spins, 0, graph))) / 2
    else:
        bonds = sum(map(total, rises(spins, graph)), jnp.zeros(())) / 4
    return jnp.round(graph.middle - bonds).astype(jnp.int32)


def sweep(uniform: Array, spins: Spins, slope: Array, graph: Graph) -> Spins:
    """Heat-bath updates, under the density exp(-slope * level)."""

    def update(uniform: Array, spins: Spins, group: int) -> Array:
        odds_down = jnp.exp(-slope * _field(spins, group, graph))
        return jnp.where(uniform * (1 + odds_down) < 1, 1, -1)

    return swept(update, uniform, spins)


def flip(uniform: Array, spins: Spins, graph: Graph) -> tuple[Array, Array, Array]:
    """A site of a lone group, its spin, and how far turning that over would raise the level."""
    (row,), (neighbours,), (couplings,) = spins, graph.neighbours, graph.couplings
    site = pick(uniform, len(row))
    own, column = at(row, site), (slice(None), site)
    return site, own, own * jnp.sum(at(couplings, column) * at(row, at(neighbours, column)))
