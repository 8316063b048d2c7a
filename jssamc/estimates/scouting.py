"""Whether regions that no chain proposed are empty.

Weights push a walker only from one region to the next, so it may never cross a steep one. Scouts
start where the chains stand, ignore the density, and take each step that leads further along the
partition's axes. One that enters an unvisited region proves that it is not empty.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jssamc.backends.programs import program
from jssamc.core.layout import one_position
from jssamc.core.metropolis import metropolis_step
from jssamc.core.rule import Site, Unweighted, site_of
from jssamc.core.sampler import Sampler
from jssamc.core.state import State, Walker, num_chains_in
from jssamc.core.target import Target
from jssamc.moves.noise import Span, draw
from jssamc.moves.periodic import turned
from jssamc.moves.tuning import found_circles
from jssamc.partitions import Binned, Cyclic, Partition
from jssamc.support import PyTree, is_traced, record, select

_SHARE, _MOST_STEPS = 0.1, 5000  # of a chain's steps, and in all
_PATIENCE, _PROGRESS = 1000, 0.003  # a scout stops if so many steps gain less of an axis
_URGE = 1e6  # in log weight over a whole axis, so that a step back is not taken
_CLIFF = 1e5  # a fall in log density that marks a wall, written with a large finite number
_TURNED = 8  # draws of each chain
_BEARINGS = np.array([[1, 0], [-1, 0], [0, 1], [0, -1], [1, 1], [-1, -1], [1, -1], [-1, 1]])


class _Orders(NamedTuple):
    bearing: Any
    own: PyTree  # what the chain's rule adds to the arguments


@record
class _Scouting(Unweighted):
    partition: Partition

    def log_weight(self, weights: _Orders, site: Site) -> tuple[Array, ...]:
        places = self.partition.lambda_coordinates(site.logdensity, site.statistic)
        axes = zip(weights.bearing, places, self.partition.lambda_ranges(), strict=True)
        return tuple((-_URGE * way * place / span).astype(float) for way, place, span in axes)

    def power(self, weights: _Orders, log_ratio: Array) -> Array:
        return jnp.where(log_ratio < -_CLIFF, -jnp.inf, jnp.zeros_like(log_ratio))

    def arguments(self, weights: _Orders) -> tuple[Any, ...]:
        return weights.own


def unreached(converged: Array, sampler: Sampler, state: State, params: PyTree) -> Array | None:
    """How many unvisited regions the scouts enter; None if they need not look."""
    axes = sampler.partition.table_axes()
    has_bins = any(isinstance(axis, Binned | Cyclic) for axis in axes)
    is_table = has_bins and len(sampler.partition.shape) == len(axes)
    if sampler.is_planned or not (sampler.rule.flattens and is_table):
        return None
    found_at = state.chains.ledger.found_at
    is_known = not is_traced((converged, found_at))
    if is_known and (not converged or (np.asarray(found_at) >= 0).any(-1).all()):
        return None
    return _scouted(sampler, state, params, converged)


@program(one_pass=True)
def _scouted(sampler: Sampler, state: State, params: PyTree, is_wanted: Array) -> Array:
    chains, position, count = state.chains, one_position(state), num_chains_in(state)
    unvisited, shape = (chains.ledger.visits.value == 0).all(-1), sampler.partition.shape
    own, rule = sampler.rule.arguments(chains.weights), _Scouting(sampler.partition)
    bearings = np.resize(_BEARINGS[: 3 ** len(shape) - 1, : len(shape)], (count, len(shape))).T
    example = jax.tree.map(lambda x: x[..., 0], own)
    target = Target(replace(sampler, rule=rule), params, position, example)
    steps = jnp.minimum(_SHARE * state.clock.steps, _MOST_STEPS) * is_wanted

    def found_by(key: Array, orders: _Orders, tuning: PyTree, walkers: Walker) -> Array:
        others = walkers.position if sampler.move.sees_others else None

        along = orders.bearing @ np.indices(shape).reshape(len(shape), -1)
        furthest = jnp.max(along, where=unvisited, initial=-sum(shape))

        def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            number, scout, mark, marked_at = carry
            noise = draw(key, sampler.move.needs(position), Span(number, 0, 1, 1, 0, 1))
            start = scout, rule.log_weight(orders, site_of(scout))
            noise = jax.tree.map(lambda x: x[0], noise)
            scout, weight, _ = metropolis_step(target, orders, tuning, others, *start, *noise)
            has_gained = sum(weight) < mark - _PROGRESS * _URGE
            return number + 1, scout, *select(has_gained, (sum(weight), number), (mark, marked_at))

        def goes_on(carry: tuple[Any, ...]) -> Array:
            number, scout, _, marked_at = carry
            is_on_its_way = ~unvisited[scout.region] & (along[scout.region] < furthest)
            return is_on_its_way & (number < jnp.minimum(steps, marked_at + _PATIENCE))

        zero, scout = jnp.zeros((), jnp.int32), jax.tree.map(lambda x: x[0], walkers)
        return lax.while_loop(goes_on, step, (zero, scout, jnp.full((), jnp.inf), zero))[1].region

    keys = jnp.stack([jnp.arange(count, dtype=jnp.uint32)] * 2)
    ends = jax.vmap(found_by, -1)(keys, _Orders(bearings, own), chains.tuning, chains.walkers)
    entered = jnp.zeros_like(unvisited).at[ends].set(True)
    for circles in found_circles(sampler.move, chains.tuning):
        entered |= _a_turn_away(target, example, chains.draws.position, circles.periods[:, 0])
    return jnp.sum(entered & unvisited)


def _a_turn_away(target: Target, own: PyTree, draws: PyTree, periods: Array) -> Array:
    """Marks the regions, open ends aside, that lie a period beyond where the walkers are kept."""
    partition = target.sampler.partition

    def region(turns: Array, position: PyTree) -> Array:
        there = turned(position, turns, periods)
        return partition.locate_in_range(*target.as_written(there, own))[0]

    some = jax.tree.map(lambda x: jnp.concatenate(jnp.moveaxis(x[:_TURNED], -1, 0)), draws)
    regions = jax.vmap(jax.vmap(region, (None, 0)), (0, None))(jnp.array([-1, 1]), some)
    is_inner = np.zeros(partition.shape, bool)
    is_inner[(slice(1, -1),) * is_inner.ndim] = True
    return jnp.zeros(is_inner.size, bool).at[regions].set(True) & is_inner.ravel() & periods.any()
