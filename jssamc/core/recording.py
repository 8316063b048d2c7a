"""What a block leaves behind: the tallies, the totals of `observe`, and the stores."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jssamc.core import store
from jssamc.core.layout import followed_walkers
from jssamc.core.metropolis import REJECTED, Report
from jssamc.core.state import ACCEPTED, Clock, Counts, Draw, State, Walker
from jssamc.core.sums import Sum
from jssamc.core.target import Target
from jssamc.support import PyTree, add_at, look_up, when


def after_block(target: Target, state: State, reports: Report) -> State:
    backend, chains, clock = target.backend, state.chains, state.clock
    ledger = backend.across_chains(partial(_tally, clock))(chains.ledger, reports)
    chains = chains._replace(ledger=ledger)
    if chains.feedback is not None:
        tally = backend.across_chains(_tally_feedback)
        feedback = backend.when(clock.warming, lambda old: tally(old, reports), chains.feedback)
        chains = chains._replace(feedback=feedback)
    state = replace(state, chains=chains, clock=replace(clock, block=clock.block + 1))
    return _store(target, state)


def observation(target: Target, observe: Callable[..., Any], position: PyTree) -> Array:
    """`observe(position)` as one row, with a 1 to count by."""
    leaves = jax.tree.leaves(observe(position, *target.args))
    return jnp.concatenate([jnp.ravel(x).astype(float) for x in (*leaves, 1.0)])


def observed(target: Target, state: State, totals: Sum, walkers: Walker, number: Array) -> Sum:
    """`totals` after step `number` of the block."""
    backend, clock, recording = target.backend, state.clock, state.recording

    def observe(totals: Sum, walkers: Walker) -> Sum:
        assert recording.observe is not None
        rows = jax.vmap(partial(observation, target, recording.observe))(walkers.position)
        add = backend.add_at if len(rows) > 1 else add_at
        return Sum(totals.high, add(totals.low, walkers.region, rows))

    # The count wraps at 2^32, which at worst shortens one gap.
    before = (clock.round * clock.round_blocks + clock.block) * target.sampler.kappa
    due = ~clock.warming & ((before + number).astype(jnp.uint32) % recording.observe_every == 0)
    # A user who thins the calls has a dear function, which is worth a true branch anywhere.
    branch = when if recording.observe_every > 1 else backend.when
    return branch(due, lambda old: backend.across_chains(observe)(old, walkers), totals)


def _tally(clock: Clock, ledger: Counts, reports: Report) -> Counts:
    """`reports` has steps on its first axis and walkers on its second."""
    kinds = lax.iota(jnp.int32, REJECTED)[:, None]
    outcomes = jnp.sum(reports.outcome.ravel() == kinds, 1, dtype=jnp.int32)
    low, high = reports.region.min(0) <= ledger.ends[0], reports.region.max(0) >= ledger.ends[1]
    # A block that touches both ends counts once: an undercount only where trips are plentiful.
    passed = jnp.where(ledger.last_end < 0, high, low) & (ledger.last_end != 0)
    first = jnp.where(low, -1, jnp.where(high, 1, 0))
    last_end = jnp.where(ledger.last_end == 0, first, jnp.where(passed, -1, 1) * ledger.last_end)
    valid = (reports.outcome[-1] == ACCEPTED) | (reports.outcome[-1] == REJECTED)
    return ledger._replace(
        visits=ledger.visits.plus_at(reports.region.ravel(), 1.0),
        proposed=add_at(ledger.proposed, reports.goal[-1], valid.astype(float)),
        outcomes=ledger.outcomes.plus(outcomes),
        last_end=last_end.astype(jnp.int32),
        passages=ledger.passages + jnp.sum(passed & ~clock.warming, dtype=jnp.int32),
    )


def _tally_feedback(feedback: Array, reports: Report) -> Array:
    slot, accepted = jnp.ravel(reports.slot), (reports.outcome.ravel() == ACCEPTED).astype(float)  # type: ignore[arg-type]
    return add_at(add_at(feedback, (0, slot), 1.0), (1, slot), accepted)


def _store(target: Target, state: State) -> State:
    chains, cursors, clock, backend = state.chains, state.cursors, state.clock, target.backend
    walkers = Draw(chains.walkers.position, chains.walkers.logdensity, chains.walkers.region)

    def drawn(number: Any, group: int, count: int = len(walkers.region)) -> Draw:
        """The first `count` walkers take turns."""
        if group == 1:
            return jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, number % count, 1), walkers)
        chosen = (number * group + lax.iota(jnp.int32, group)) % count
        return jax.tree.map(lambda x: look_up(x, chosen), walkers)

    def traced(*_: Any) -> tuple[Draw, Array]:
        theta = backend.across_chains(target.sampler.rule.theta)(chains.weights, chains.ledger)
        return drawn(0, 1), theta[None]

    stores: dict[str, Any] = {
        "draws": (~clock.warming, partial(drawn, count=followed_walkers(state))),
        "warmup_draws": (clock.warming, drawn),
        "trace": (True, traced),
    }
    written = {}
    for name, (active, entry) in stores.items():
        if (cursor := getattr(cursors, name)) is not None:
            cursor, written[name] = store.offer(
                cursor, getattr(chains, name), active, clock.blocks, entry, backend.when
            )
            cursors = cursors._replace(**{name: cursor})
    return replace(state, chains=chains._replace(**written), cursors=cursors)
