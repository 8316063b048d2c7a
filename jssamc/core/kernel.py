"""A block, as in the paper: sample for kappa steps, then smooth and update; and then record.

Functions of one chain are written as such, and the back end maps them over the replicates.
Loops and branches stay outside that map, where they follow the shared clock.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jssamc.backends.reference import Backend
from jssamc.core import recording
from jssamc.core.layout import one_position
from jssamc.core.metropolis import Report, metropolis_step, stepped_together
from jssamc.core.rule import Block, Shared, site_of
from jssamc.core.state import Best, Chains, State, Walker
from jssamc.core.target import Target
from jssamc.moves.noise import Span, draw
from jssamc.positions import position_size
from jssamc.support import PyTree, one_lane, select

_SMALL_POSITION = 16  # numbers; copying more than this is worth a branch


def run_block(target: Target, keys: Array, state: State) -> State:
    """kappa steps of every walker, one weight update, and the tallies."""
    rule, chains = target.sampler.rule, state.chains
    if rule.arguments(one_lane(chains.weights)):  # the last update has moved the target itself
        chains = chains._replace(walkers=rescored(target, chains))

    chains, reports = _sample(target, keys, replace(state, chains=chains))
    in_a_row = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), (reports.region, reports.notes))
    weights = rule.update_all(chains.weights, Block(*in_a_row), shared_in(target, state))
    if (tally := chains.ledger.extra_evaluations) is not None:
        tally = tally.plus(reports.extra_evaluations.sum((0, 1)))  # type: ignore[union-attr]
        chains = chains._replace(ledger=chains.ledger._replace(extra_evaluations=tally))
    state = replace(state, chains=chains._replace(weights=weights))
    return recording.after_block(target, state, reports)


def shared_in(target: Target, state: State) -> Shared:
    return Shared(state.clock, target.sampler.partition, target.args, target.backend)


def across_walkers(backend: Backend, fn: Callable[..., Any], shared: int) -> Callable[..., Any]:
    """Map `fn` over chains and their walkers. Its first `shared` arguments belong to the chain."""

    def one_chain(*args: Any) -> Any:
        mapped, own = partial(fn, *args[:shared]), args[shared:]
        if jax.tree.leaves(own)[0].shape[0] > 1:
            return jax.vmap(mapped)(*own)
        return jax.tree.map(lambda x: x[None], mapped(*jax.tree.map(lambda x: x[0], own)))

    return backend.across_chains(one_chain)


def rescored(target: Target, chains: Chains) -> Walker:
    """The walkers, with their log densities, regions and memos worked out afresh."""

    def score(weights: PyTree, tuning: PyTree, position: PyTree) -> Walker:
        return target.walker(position, weights, tuning)[0]

    each = across_walkers(target.backend, score, 2)
    return each(chains.weights, chains.tuning, chains.walkers.position)


def _sample(target: Target, keys: Array, state: State) -> tuple[Chains, Report]:
    """The reports have the steps on their first axis, and the walkers on their second."""
    sampler, backend, chains, clock = target.sampler, target.backend, state.chains, state.clock
    position, count = one_position(state), len(chains.walkers.region)

    def noise(first: Any, steps: int) -> PyTree:
        when = clock.round, clock.block, clock.round_blocks, clock.block_steps
        span, needs = Span(*when, first * count, steps * count), sampler.move.needs(position)
        drawn = backend.across_chains(lambda key: draw(key, needs, span, backend.hold))(keys)
        return jax.tree.map(lambda x: x.reshape(steps, count, *x.shape[1:]), drawn)

    each = across_walkers(backend, partial(metropolis_step, target), 3)
    move = partial(each, chains.weights, chains.tuning)

    def step(carry: Any, inputs: Any) -> tuple[Any, Report]:
        (walkers, log_weight, best, observed), (number, drawn) = carry, inputs
        if drawn is None:
            drawn = jax.tree.map(lambda x: x[0], noise(number, 1))
        walkers, log_weight, report = stepped_together(
            sampler.move, move, walkers, log_weight, *drawn
        )
        best = _better(backend, best, walkers, position_size(position))
        if observed is not None:
            observed = recording.observed(target, state, observed, walkers, number)
        return (walkers, log_weight, best, observed), report

    weigh = across_walkers(backend, sampler.rule.log_weight, 1)
    log_weight = weigh(chains.weights, site_of(chains.walkers))
    numbered = backend.noise_by_step or chains.observed is not None
    inputs = (
        lax.iota(jnp.int32, sampler.kappa) if numbered else None,
        None if backend.noise_by_step else noise(0, sampler.kappa),
    )
    (walkers, _, best, observed), reports = backend.scan_steps(
        step, (chains.walkers, log_weight, chains.best, chains.observed), inputs
    )
    return chains._replace(walkers=walkers, best=best, observed=observed), reports


def _better(backend: Backend, best: Best, walkers: Walker, size: int) -> Best:
    def keep(best: Best, now: Best) -> Best:
        return select(now.logdensity > best.logdensity, now, best)

    def update(best: Best) -> Best:
        return across_walkers(backend, keep, 0)(best, Best(walkers.position, walkers.logdensity))

    if size <= _SMALL_POSITION:
        return update(best)
    return backend.when(jnp.any(walkers.logdensity > best.logdensity), update, best)
