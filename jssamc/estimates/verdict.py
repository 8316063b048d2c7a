"""The checks behind `converged`, and what to tell the user when one fails."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jssamc.components.partitions import Binned
from jssamc.core.sampler import Sampler
from jssamc.core.state import ACCEPTED, INFINITE, NOT_A_NUMBER, OUTSIDE, State
from jssamc.estimates.cautions import Caution
from jssamc.estimates.draws import Draws
from jssamc.support import is_key

_MOST_COORDINATES = 128
_LONGER = "Raise num_steps, or use a move that travels further."


class Check(NamedTuple):
    """It fails if its measure is above `limit`, or NaN. Only a `fatal` one clears `converged`."""

    limit: float
    message: str
    fatal: bool = True


CHECKS = {
    "bad_settings": Check(
        0,
        "The sampler's settings are invalid: edges must increase, desired must be positive, and "
        "t0 at least 1. Build the sampler outside jit to see which.",
    ),
    "bad_starts": Check(
        0,
        "The start of {:.0f} chain(s) has a log density that is not finite, or is in no region. "
        "Start inside the support.",
    ),
    "infinite_proposals": Check(
        0,
        "The log density was +inf at {:,.0f} proposals, which were rejected. Bound the density, or "
        "return -inf there.",
    ),
    "outside_proposals": Check(
        0,
        "{:,.0f} proposals were in no region, and were rejected: the partition's fn gave NaN, or "
        "an index outside 0 .. num_regions - 1. Add regions, or make the log density -inf there.",
    ),
    "local_mismatch": Check(
        1,
        "A local move's changes in log density or statistic do not add up to the full score. "
        "Check its Change against logdensity_fn and the partition's fn.",
    ),
    "backend_differs": Check(
        1,
        "The back end scored the chains' last positions differently from your own functions. Run "
        "again with backend='reference'.",
    ),
    "single_chain": Check(
        0, "One chain gives no error bars (they are NaN) and nothing to agree with. Run 4 or more."
    ),
    "warmup_unfinished": Check(0, "The run is too short to get past its warm-up. Raise num_steps."),
    "stuck_chains": Check(
        0, "{:.0f} chain(s) accepted no proposal. Use smaller steps, or check the move."
    ),
    "partly_found": Check(0, "{:.0f} region(s) were reached by only some chains. " + _LONGER),
    "found_late": Check(
        0,
        "{:.0f} region(s) were first reached late, in the second half of the run, so there may "
        "be more. Raise num_steps.",
    ),
    "never_entered": Check(
        0,
        "{:.0f} region(s) were proposed but never entered: they are not empty, though they show "
        "probability 0. Raise num_steps or t0, or use narrower regions.",
    ),
    "spread": Check(
        1,
        "The chains disagree: their log probabilities have a standard deviation of {:.2g} in "
        "some region. " + _LONGER,
    ),
    "separation": Check(
        0.25,
        "The chains disagree on where the mass is: in some coordinate the variance between them "
        "is {:.2g} times that within them, as when they are stuck in different modes. Extend the "
        "regions over the barrier, use a move that jumps, or raise num_steps.",
    ),
    "uneven_visits": Check(
        1,
        "Late visit frequencies miss the desired ones by {:.2g} times what is tolerated, so the "
        "weights have not settled, and may be wrong alike in every chain. Raise num_steps; with "
        "the paper's samplers, raise t0 or use adaptive.",
    ),
    "drift": Check(
        1,
        "The weights still drift: a log weight is {:.2g} from its late average. Raise num_steps.",
    ),
    "missing_trips": Check(
        0,
        "Too few round trips between the extreme regions: {:.2g} short of the 1 in every chain, "
        "and 3 on average, that are needed. " + _LONGER,
    ),
    "lingering_start": Check(
        1,
        "The visits of the whole run differ from the late ones by {:.2g} times what noise "
        "explains, so the start still shows in the estimate. Start nearer the bulk, or run longer.",
    ),
    "missing_samples": Check(
        0,
        "The effective sample size is {:.0f} short of the 400 needed. Raise num_steps, or use "
        "adaptive.",
    ),
    "missed_tolerance": Check(
        1,
        "The run ended before its tolerance: the standard error is {:.2g} times that. Raise "
        "num_steps, or the budget.",
        fatal=False,
    ),
    "interrupted": Check(0, "The run was interrupted. This is what it had by then.", fatal=False),
    "out_of_time": Check(
        0, "The run was stopped by max_seconds. This is what it had by then.", fatal=False
    ),
    "restarted": Check(
        0,
        "The target is not that of the result that this run started from. So the counts began "
        "anew, and only the weights, the tuning and the positions were kept.",
        fatal=False,
    ),
    "fell_back": Check(
        1,
        "The fast back end scored some positions differently from your own functions, so the run "
        "took the slower backend='reference'.",
        fatal=False,
    ),
    "nan_proposals": Check(
        0,
        "The log density was NaN at {:,.0f} proposals. They were rejected, as if it were -inf.",
        fatal=False,
    ),
    "end_mass": Check(
        0.95,
        "An open end region holds {:.1%} of the mass: the edges miss the target. Unless only the "
        "tail matters, move them; propose_edges can help.",
        fatal=False,
    ),
    "mass_without_draws": Check(
        0.01,
        "Regions with {:.1%} of the mass hold no stored draw, so expectations and gradients leave "
        "them out. Raise num_draws.",
        fatal=False,
    ),
}


def is_converged(measures: dict[str, Array]) -> Array:
    passed = [value <= CHECKS[name].limit for name, value in measures.items() if CHECKS[name].fatal]
    return jnp.stack(passed).all()


def messages(measures: dict[str, Any]) -> tuple[Caution, ...]:
    values = {name: float(measures[name]) for name in CHECKS if name in measures}
    return tuple(
        Caution(CHECKS[name].message.format(value), name, value)
        for name, value in values.items()
        if not value <= CHECKS[name].limit
    )


def measure(
    sampler: Sampler,
    state: State,
    chain_log_probs: Array,
    log_probs_stderr: Array,
    desired: Array,
    draws: Draws,
) -> dict[str, Array]:
    """The value for each of `CHECKS` that applies to this sampler."""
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
        "single_chain": count == 1,
        "restarted": clock.plan.warm,
        "warmup_unfinished": (clock.round <= clock.plan.warmup_rounds) | (clock.round < 2),
        "stuck_chains": jnp.sum(outcomes[ACCEPTED] == 0),
        "partly_found": jnp.sum(seen.any(0) & ~common),
        "spread": jnp.std(jnp.where(common, chain_log_probs, 0), 0, ddof=count > 1).max(),
        "separation": _separation(draws) if count > 1 else 0,
        "end_mass": _end_mass(sampler, probs),
        "mass_without_draws": jnp.sum(probs, where=draws._counts().sum(0) == 0),
    }
    if sampler.rule._flattens:
        late = (ledger.found_at < 0) | (2 * ledger.found_at > clock.round)
        trips = ledger.passages / 2
        measures |= {
            "found_late": jnp.sum((seen & late.T).any(0)),
            "never_entered": jnp.sum((ledger.proposed > 0).any(-1) & ~seen.any(0)),
            "uneven_visits": _unevenness(sampler, state, desired, common, log_probs_stderr),
            "drift": _drift(sampler, state, common),
            "missing_trips": jnp.maximum(1 - trips.min(), 3 - trips.mean()),
        }
    elif count > 1:
        measures["lingering_start"] = _lingering_start(state, probs * log_probs_stderr)
        sizes = (1 - probs) / (probs * log_probs_stderr**2)
        measures["missing_samples"] = 400 - jnp.min(sizes, where=common & (probs < 1), initial=1e9)
    return {name: jnp.asarray(value, float) for name, value in measures.items()}


def _is_valid(sampler: Sampler) -> Array:
    valid = jnp.asarray(sampler.rule._is_valid())
    for axis in sampler.partition._axes():
        if isinstance(axis, Binned):
            valid &= jnp.all(jnp.diff(axis.edges) > 0) & jnp.all(jnp.isfinite(axis.edges))
    return valid


def _separation(draws: Draws) -> Array:
    """The largest ratio of the variance between chains to that within them: R-hat^2 - 1."""
    columns = []
    for leaf in jax.tree.leaves((draws.position, draws.region)):
        if is_key(leaf):
            continue
        flat = leaf.reshape(*leaf.shape[:2], -1)
        columns.append(flat[..., :: max(flat.shape[-1] // _MOST_COORDINATES, 1)].real.astype(float))
    values, stored = jnp.concatenate(columns, -1), draws._stored[..., None]
    values -= values[0, -1]
    within = jnp.var(values, 1, where=stored).mean(0)
    between = jnp.var(jnp.mean(values, 1, where=stored), 0, ddof=1)
    ratios = jnp.where(between > 0, between / within, 0)
    return jnp.where(stored[0].sum() >= 20, ratios.max(), 0)  # fewer draws can tell nothing


def _unevenness(
    sampler: Sampler, state: State, desired: Array, common: Array, stderr: Array
) -> Array:
    """How far late visits are from the desired ones, as a multiple of what is tolerated."""
    ledger, count = state.chains.ledger, len(desired)
    late = ledger.visits.since(ledger.early_visits).T
    ratios = jnp.where(common, late / (late.sum(1, keepdims=True) * desired), 1)
    tolerated = jnp.log(2.0)
    if not sampler.rule._exact_when_uneven and count > 1:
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
    drift = jax.vmap(partial(sampler.rule._drift, clock=state.clock), -1)(
        chains.weights, chains.ledger
    )
    drift = jnp.where(common, drift, 0)
    drift -= drift.sum(1, keepdims=True) / jnp.maximum(common.sum(), 1)
    return jnp.sqrt(jnp.max(jnp.mean(drift**2, 0), where=common, initial=0))


def _end_mass(sampler: Sampler, probs: Array) -> Array:
    axes = sampler.partition._axes()
    table, ends = probs.reshape([axis.num_regions for axis in axes]), [jnp.zeros(())]
    for number, axis in enumerate(axes):
        if isinstance(axis, Binned):
            along = jnp.moveaxis(table, number, 0)
            ends += [along[0].sum(), along[-1].sum()]
    return jnp.stack(ends).max()
