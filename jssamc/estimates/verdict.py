"""The measures behind `converged`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jssamc.core.layout import followed_walkers
from jssamc.core.sampler import Sampler
from jssamc.core.state import ACCEPTED, INFINITE, NOT_A_NUMBER, OUTSIDE, State
from jssamc.estimates import mixing, relay
from jssamc.estimates.draws import Draws
from jssamc.moves.periodic import turned
from jssamc.moves.tuning import found_circles
from jssamc.partitions import Binned
from jssamc.precision import PROBES, effective_spacing
from jssamc.support import PyTree

# What is tolerated in chains that cover the range together, whose estimate rests on neither.
_UNEVEN_TOGETHER, _DRIFT_TOGETHER = 8.0, 10.0
_TURNED = 32  # draws
_TURNING_NOISE = 1e-3  # a turn costs an angle digits, which a large log density feels more


def measure(
    sampler: Sampler,
    state: State,
    chain_log_probs: Array,
    log_probs_stderr: Array,
    desired: Array,
    draws: Draws,
    logdensity_fn: Callable[[PyTree], Array],
    is_stuck: Any = False,
) -> dict[str, Array]:
    """The value for each check that applies to this sampler. `is_stuck` marks chains left out."""
    ledger, clock, count = state.chains.ledger, state.clock, len(chain_log_probs)
    outcomes, seen = ledger.outcomes.value, jnp.isfinite(chain_log_probs)
    common, probs = seen.all(0), jnp.exp(draws._log_probs)
    measures = {
        "bad_settings": ~_is_valid(sampler),
        "bad_starts": ledger.bad_start.sum(),
        "infinite_proposals": outcomes[INFINITE].sum(),
        "outside_proposals": outcomes[OUTSIDE].sum(),
        "nan_proposals": outcomes[NOT_A_NUMBER].sum(),
        "local_mismatch": ledger.mismatch.max(),
        "rounding": _rounding(logdensity_fn, draws),
        "single_chain": count == 1,
        "restarted": clock.plan.warm,
        "warmup_unfinished": (clock.round <= clock.plan.warmup_rounds) | (clock.round < 2),
        "stuck_chains": jnp.sum((outcomes[ACCEPTED] == 0) | is_stuck),
        "partly_found": jnp.sum(seen.any(0) & ~common),
        "spread": jnp.std(jnp.where(common, chain_log_probs, 0), 0, ddof=count > 1).max(),
        "separation": mixing.separation(mixing.coordinates(draws), draws._stored)
        if count > 1
        else 0,
        "end_mass": _end_mass(sampler, probs),
        "mass_without_draws": jnp.sum(probs, where=draws._counts().sum(0) == 0),
    }
    for circles in found_circles(sampler.move, state.chains.tuning)[:1]:
        measures["not_periodic"] = _aperiodicity(logdensity_fn, draws, circles.periods[:, 0])
    if sampler.rule.flattens:
        late = (ledger.found_at < 0) | (2 * ledger.found_at > clock.round)
        late = late.all(-1, keepdims=True) if sampler.rule.shares_weights else late
        trips, followed = ledger.passages / 2, followed_walkers(state)
        measures |= {
            "found_late": jnp.sum((seen & late.T).any(0)) * sampler.rule.explores,
            "never_entered": jnp.sum((ledger.proposed > 0).any(-1) & ~seen.any(0)),
            "uneven_visits": _unevenness(sampler, state, desired, common, log_probs_stderr),
            "drift": _drift(sampler, state, common),
            "missing_trips": jnp.maximum(1 - trips.min(), 3 - trips.mean()),
        }
        each = trips.mean() / len(ledger.last_end)
        measures |= mixing.measure(draws, followed, each, sampler.move.leaps)
        if sampler.rule.shares_weights and count > 1 and mixing.has_paths(draws, followed):
            measures |= _as_a_relay(measures, sampler, state, log_probs_stderr, desired, draws)
    elif count > 1:
        measures["lingering_start"] = _lingering_start(state, probs * log_probs_stderr)
        sizes = (1 - probs) / (probs * log_probs_stderr**2)
        measures["missing_samples"] = 400 - jnp.min(sizes, where=common & (probs < 1), initial=1e9)
    return {name: jnp.asarray(value, float) for name, value in measures.items()}


def _is_valid(sampler: Sampler) -> Array:
    valid = jnp.asarray(sampler.rule.is_valid())
    for axis in sampler.partition.table_axes():
        if isinstance(axis, Binned):
            valid &= jnp.all(jnp.diff(axis.edges) > 0) & jnp.all(jnp.isfinite(axis.edges))
    return valid


def _rounding(logdensity_fn: Callable[[PyTree], Array], draws: Draws) -> Array:
    """The spacing of the floats at the smallest log density; or within it, if terms cancel."""
    least = jnp.min(jnp.abs(draws.logdensity), where=draws.stored, initial=jnp.inf)
    last = jax.tree.map(lambda x: x[:PROBES, -1], draws.position)
    within = jax.vmap(partial(effective_spacing, logdensity_fn))(last).mean()
    return jnp.where(jnp.isfinite(least), jnp.maximum(jnp.spacing(least), within), 0)


def _aperiodicity(logdensity_fn: Callable[[PyTree], Array], draws: Draws, periods: Array) -> Array:
    """The most that whole turns of some coordinates change the log density at a few draws."""
    picks = np.linspace(0, draws.region.size - 1, _TURNED).astype(int)
    some, stored = jax.tree.map(
        lambda x: x.reshape(-1, *x.shape[2:])[picks], (draws.position, draws.stored)
    )
    turns: Any = np.random.default_rng(0).integers(-1, 2, (_TURNED, len(periods)))

    def gap(position: PyTree, turns: Array) -> Array:
        both = jax.vmap(lambda turns: logdensity_fn(turned(position, turns, periods)))
        here, there = both(jnp.stack([0 * turns, turns]))
        return jnp.abs(here - there) / (1 + _TURNING_NOISE * jnp.abs(here))

    return jnp.max(jax.vmap(gap)(some, turns), where=stored & periods.any(), initial=0)


def _as_a_relay(
    own: dict[str, Array],
    sampler: Sampler,
    state: State,
    errors: Array,
    desired: Array,
    draws: Draws,
) -> dict[str, Array]:
    """The chains' `own` measures; or, if they make few round trips, those of all together."""
    ledger, count = state.chains.ledger, len(desired)
    late, seen = ledger.visits.since(ledger.early_visits), (ledger.visits.value > 0).any(-1)
    walkers, wanted = followed_walkers(state), jnp.where(seen, desired.max(0), 0)
    ratios = jnp.where(seen, late.sum(1) / late.sum() / (wanted / wanted.sum()), 1)
    together = {
        "partly_found": jnp.sum(seen & (jnp.sum(late > 0, 1) < min(relay.QUORUM, count))),
        "missing_trips": relay.missing_crossings(draws, walkers, sampler.partition.shape),
        "separation": jnp.maximum(
            relay.separation(draws, walkers, sampler.move.is_local),
            relay.camps(draws, walkers, sampler.partition.shape),
        ),
        "spread": errors.max(),
        "uneven_visits": jnp.abs(jnp.log(ratios)).max() / jnp.log(_UNEVEN_TOGETHER),
        "drift": own["drift"] / _DRIFT_TOGETHER,
        "hidden_barrier": own["hidden_barrier"] * (not sampler.move.is_local),
    }
    is_relay = ledger.passages.mean() < 2 * relay.FEW_TRIPS
    is_relay &= state.clock.plan.warmup_rounds >= relay.LEAST_WARMUP
    return {name: jnp.where(is_relay, x, own[name]) for name, x in together.items()}


def _unevenness(
    sampler: Sampler, state: State, desired: Array, common: Array, stderr: Array
) -> Array:
    """How far late visits are from the desired ones, as a multiple of what is tolerated."""
    ledger, count = state.chains.ledger, len(desired)
    late = ledger.visits.since(ledger.early_visits).T
    ratios = jnp.where(common, late / (late.sum(1, keepdims=True) * desired), 1)
    tolerated = jnp.log(_UNEVEN_TOGETHER if sampler.rule.shares_weights else 2.0)
    if not sampler.rule.exact_when_uneven and count > 1:
        # The last theta is off by about this much, so it must be within the noise of both.
        noise = jnp.std(ratios, 0, ddof=1) / count**0.5
        quantile = 4 + 30 / (count - 1)  # far out in Student's t, as every region gets a try
        tolerated = jnp.minimum(tolerated, quantile * jnp.fmax(noise, stderr) + 1e-3)
    pooled = jnp.max(jnp.abs(jnp.log(ratios.mean(0))) / tolerated)
    return jnp.maximum(pooled, jnp.where(ratios.min() > 0, 0, jnp.inf))


def _lingering_start(state: State, stderr: Array) -> Array:
    """The way in from the start is alike in every chain, so agreement cannot see it."""
    ledger = state.chains.ledger
    whole, late = ledger.visits.value, ledger.visits.since(ledger.early_visits)
    gaps = whole / whole.sum(0) - late / late.sum(0)
    count = gaps.shape[1]
    noise = (3 + 20 / (count - 1)) * jnp.std(gaps, 1, ddof=1) / count**0.5
    excess = jnp.abs(gaps.mean(1)) / (jnp.maximum(noise, stderr) + 1e-30)
    return jnp.where((whole.sum(1) > 0) & (late.sum(1) == 0), jnp.inf, excess).max()


def _drift(sampler: Sampler, state: State, common: Array) -> Array:
    chains = state.chains
    drift = jax.vmap(partial(sampler.rule.drift, clock=state.clock), -1)(
        chains.weights, chains.ledger
    )
    drift = jnp.where(common, drift, 0)
    drift -= drift.sum(1, keepdims=True) / jnp.maximum(common.sum(), 1)
    return jnp.sqrt(jnp.max(jnp.mean(drift**2, 0), where=common, initial=0))


def _end_mass(sampler: Sampler, probs: Array) -> Array:
    axes = sampler.partition.table_axes()
    table, ends = probs.reshape([axis.num_regions for axis in axes]), [jnp.zeros(())]
    for number, axis in enumerate(axes):
        if isinstance(axis, Binned):
            along = jnp.moveaxis(table, number, 0)
            ends += [along[0].sum(), along[-1].sum()]
    return jnp.stack(ends).max()
