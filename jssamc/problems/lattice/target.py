"""A model as a target: every state counts the same, so a region's mass is its number of states."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

import jssamc
from jssamc import planning

from . import binary, colours
from .graph import Graph, graph_of, independent_groups, sweep_order, total
from .models import Model

MAX_JOINT_SITES, MAX_JOINT_CELLS = 144, 50_000
_MOST_GROUPS = 6  # with more, a sweep is slow to compile and gains little over single flips
_MOST_OFFSETS = 64  # with more, counting the flips costs more than it tells
_LEAN = 1e-15  # far too little to change a step, but the engine then keeps the lowest state


class Position(NamedTuple):
    spins: Any  # an array for each group of sites
    region: Array  # kept, as the log density and the partition both need it


class _Functions(NamedTuple):
    sweep: Callable[..., Position]
    flip: Callable[..., jssamc.Change]
    count_moves: Callable[..., Array]


class Target(NamedTuple):
    """Region `level * columns + ups` has that level and, if `columns` > 1, that many spins up."""

    planner: planning.Flattening
    functions: _Functions
    sites: np.ndarray  # in the order of the position
    columns: int
    updates: int  # of single sites, in one step
    stride: int  # the steps in a sweep


def target_of(
    model: Model, joint: bool, num_chains: int, backend: str, rng: np.random.Generator
) -> Target:
    columns = model.sites + 1 if joint else 1
    if joint:
        _check_joint(model)
    halved = model.is_symmetric and not joint
    levels = (model.num_levels + 1) // 2 if halved else model.num_levels
    groups = independent_groups(model)
    by_flips = joint or len(groups) > _MOST_GROUPS
    groups = [np.arange(model.sites)] if by_flips else groups
    graph = graph_of(model, groups, levels * columns - 1)

    reach = max(int(np.abs(x).sum(0).max()) for x in graph.couplings)
    rises = range(-reach, reach + 1)
    offsets = tuple(k * columns + m for k in rises for m in ((-1, 1) if joint else (0,)) if k or m)
    counted = len(offsets) <= _MOST_OFFSETS
    functions = _functions(model.states, columns, offsets if counted else ())
    if by_flips:
        updates, move = 1, jssamc.local(functions.flip, uniforms=1)
    else:
        updates = sum(len(groups[group]) for group in sweep_order(len(groups)))
        move = planning.tilted(functions.sweep, uniforms=updates)

    sites = np.concatenate(groups)
    spins = rng.integers(model.states, size=(num_chains, model.sites))
    spins = 2 * spins - 1 if model.states == 2 else spins
    if halved:  # turning one group over takes a start to the half that is sampled
        above = model.energy(spins) >= model.lowest + levels * model.spacing
        spins[np.ix_(above, groups[0])] *= -1
    regions = (model.energy(spins) - model.lowest) // model.spacing * columns
    regions += np.sum(spins > 0, 1) if joint else 0
    by_group = tuple(spins[:, group].astype(np.float32) for group in groups)
    stride = model.sites if by_flips else 1
    planner = planning.Flattening(
        _logdensity,
        jssamc.by_index(_region, levels * columns),
        move,
        jssamc.per_chain(Position(by_group, regions.astype(np.int32))),
        params=graph,
        num_chains=num_chains,
        neighbours=planning.Neighbours(functions.count_moves, offsets) if counted else None,
        stride=stride,
        shape=(levels, columns) if joint else None,
        backend=backend,
    )
    return Target(planner, functions, sites, columns, updates, stride)


def _check_joint(model: Model) -> None:
    if model.states > 2:
        raise ValueError(
            f"magnetisation needs spins with two states, but this model has {model.states}. Leave "
            "it out."
        )
    cells = model.num_levels * (model.sites + 1)
    if model.sites > MAX_JOINT_SITES or cells > MAX_JOINT_CELLS:
        raise ValueError(
            f"magnetisation allows up to {MAX_JOINT_SITES} sites and {MAX_JOINT_CELLS:,} pairs of "
            f"E and M, but this model has {model.sites:,} and {cells:,}. Use a smaller one."
        )


def _logdensity(position: Position, graph: Graph) -> Array:
    return jnp.where(position.region <= graph.last, -_LEAN * position.region, -jnp.inf)


def _region(position: Position, graph: Graph) -> Array:
    return position.region


@functools.lru_cache(maxsize=32)
def _functions(states: int, columns: int, offsets: tuple[int, ...]) -> _Functions:
    """Models of one kind and shape get the same functions, and so share their compiled code."""

    def sweep(uniform: Array, position: Position, slope: Array, graph: Graph) -> Position:
        if states == 2:
            spins = binary.sweep(uniform, position.spins, slope, graph)
            return Position(spins, binary.level(spins, graph))
        spins = colours.sweep(states, uniform, position.spins, slope, graph)
        return Position(spins, colours.level(spins, graph))

    def shift(rise: Array, spin: Array) -> Array:
        return rise * columns - spin if columns > 1 else rise

    def flip(noise: jssamc.Noise, position: Position, graph: Graph) -> jssamc.Change:
        site, spin, rise = binary.flip(noise.uniform[0], position.spins, graph)
        step = shift(rise, spin).astype(jnp.int32)
        patch = Position((jssamc.Edit(site, -spin),), position.region + step)
        return jssamc.Change(patch, -_LEAN * step, step)

    def count(position: Position, graph: Graph) -> Array:
        if states > 2:
            return colours.count_changes(states, position.spins, graph)
        shifts = list(map(shift, binary.rises(position.spins, graph), position.spins))
        return jnp.stack([sum(total((x == k).astype(float)) for x in shifts) for k in offsets])

    return _Functions(sweep, flip, count)
