"""From the search to a sampler: pilot runs improve the proposals and the weights."""

from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

import jssamc
from jssamc.planning.plan import Plan, Recorded
from jssamc.rules.adaptive import KAPPA
from jssamc.rules.planned import CappedGainRule
from jssamc.runtime.solve import is_stopped
from jssamc.samplers import assemble
from jssamc.support import PyTree, as_floats, record
from jssamc.target.batches import take

from .._shared import Estimates, Solve
from . import moves, proposals
from .model import LogPosterior, Shape, State, region_of
from .moves import ReversibleJump

METHODS = "adaptive", "ssamc", "rjmcmc"
_FEWEST_PILOTS, _MOST_PILOTS = 2, 4
_PILOT_STEPS, _PILOT_STEPS_A_K = 4000, 1000  # for each chain
_PILOT_GROWTH = 1.5
_PILOT_BUDGET = 0.6  # no pilot begins once this share of the evaluations is spent
_DRAWS, _STARTS = 2000, 32  # stored by each chain; and kept for each k
_FEWEST_DRAWS = 200  # of a k; with fewer, its starts are fitted too


@record
class JumpPlan(Plan):
    """Its `levels` are the values of k, and its `points` hold states for each."""

    @property
    def user_params(self) -> PyTree:
        return self.params.params

    def holding(self, params: PyTree) -> Self:
        return replace(self, params=self.params._replace(params=params))


def flat_in_k(
    posterior: LogPosterior,
    k: np.ndarray,
    fitted: proposals.Proposals,
    log_masses: np.ndarray,
    needs: Any = 1.0,
) -> jssamc.Sampler:
    """Half of the visits are spread evenly over k, and half in proportion to its `needs`."""
    needs = np.broadcast_to(needs, k.shape)
    move = ReversibleJump(fitted, moves.SAMPLING.bounds(), posterior.likelihood.shape)
    desired, guess = (
        as_floats((1 / len(k) + needs / needs.sum()) / 2),
        as_floats(log_masses - log_masses.max()),
    )
    partition, rule = jssamc.by_index(region_of, len(k)), CappedGainRule(desired, None, guess)
    return assemble("adaptive", posterior, partition, move, rule, KAPPA, "auto")


def first_plan(sampler: jssamc.Sampler, k: np.ndarray, states: State, **fields: Any) -> JumpPlan:
    points = jax.tree.map(lambda x: x.reshape(len(k), -1, *x.shape[1:]), states)
    recorded = Recorded(num_draws=_DRAWS)
    return JumpPlan(
        k, points=points, sampler=sampler, recorded=recorded, estimates=estimates, **fields
    )


def piloted(solve: Solve, rng: np.random.Generator, plan: JumpPlan, budget: float) -> JumpPlan:
    """Pilots go on until one converges."""
    steps, solve.spent = (
        float(_PILOT_STEPS + _PILOT_STEPS_A_K * len(plan.levels)),
        plan.num_evaluations,
    )
    for number in range(_MOST_PILOTS):
        left = (_PILOT_BUDGET * budget - solve.spent) / solve.num_chains
        if left < _PILOT_STEPS / 4:
            break
        result = solve.pilot(plan, min(steps * _PILOT_GROWTH**number, left))
        plan = refitted(rng, plan, result)
        if is_stopped(result) or (result.converged and number + 1 >= _FEWEST_PILOTS):
            break
    return plan


def refitted(rng: np.random.Generator, plan: JumpPlan, result: jssamc.Result) -> JumpPlan:
    """With proposals, weights and starts from a run of it."""
    assert plan.sampler is not None
    posterior: Any = plan.sampler.logdensity_fn
    shape: Shape = posterior.likelihood.shape
    k, draws = plan.levels, jax.device_get(result.draws)
    drawn = take(draws.position, draws.stored)
    groups = [take(drawn, drawn.k == each) for each in k]
    for row, own in enumerate(groups):
        if len(own.k) < _FEWEST_DRAWS:
            groups[row] = _joined([own, take(plan.points, row)])
    log_probs = np.asarray(result.log_probs, float)
    pool = proposals.pooled(rng, shape, drawn, plan.details["pool"])
    if not np.isfinite(log_probs).all() or min(len(x.k) for x in groups) < _FEWEST_DRAWS:
        # The weights are what failed. A k that was not reached needs a lower one.
        old = plan.log_weights - np.logaddexp.reduce(plan.log_weights)
        log_probs = np.where(np.isfinite(log_probs), log_probs, old - np.log(result.num_steps))
        fitted = plan.sampler.move.proposals  # type: ignore[attr-defined]
    else:
        fitted = proposals.fitted(rng, shape, k, _joined(groups), pool)
    starts = _joined([take(x, rng.integers(len(x.k), size=_STARTS)) for x in groups])
    return first_plan(
        flat_in_k(posterior, k, fitted, log_probs, _needs(result)),
        k,
        shape.in_order(starts, fitted.column),
        log_weights=log_probs,
        num_evaluations=result.num_evaluations,
        params=plan.params,
        details=plan.details | {"pool": pool},
    )


def _needs(result: jssamc.Result) -> np.ndarray:
    """Neyman's allocation: visits in proportion to the error that a visit leaves."""
    needs = np.asarray(result.log_probs_stderr, float) * np.sqrt(np.mean(result.desired, 0))
    return needs if np.all(needs > 0) else np.ones(len(needs))


def _joined(stacks: list[State]) -> State:
    return State(*map(np.concatenate, zip(*stacks, strict=True)))


def with_method(plan: JumpPlan, method: str) -> JumpPlan:
    """The paper's samplers get the same moves, and start with no weights, as they do there."""
    assert plan.sampler is not None
    parts = plan.sampler.logdensity_fn, plan.sampler.partition, plan.sampler.move
    if method == "ssamc":
        # A weight falls by about t0 / m for each e-fold of the run, and must cross the whole span.
        t0 = len(plan.levels) * max(2.0, np.ptp(plan.log_weights) / 2)
        return replace(plan, sampler=jssamc.ssamc(*parts, t0=t0))
    if method == "rjmcmc":  # a start at an unlikely k would count as a visit
        likeliest = take(plan.points, np.argmax(plan.log_weights, keepdims=True))
        return replace(plan, sampler=jssamc.mcmc(*parts), points=likeliest)
    return plan


def estimates(plan: Plan, result: jssamc.Result) -> Estimates:
    is_seen = result.log_probs > -jnp.inf
    ends = plan.details["excluded"]
    below, above = (jnp.zeros(len(x)) for x in ends)
    log_probs = jnp.concatenate([below - jnp.inf, result.log_probs, above - jnp.inf])
    errors = jnp.concatenate([below, jnp.where(is_seen, result.log_probs_stderr, jnp.inf), above])
    values = {
        "k": jnp.concatenate([ends[0], plan.levels, ends[1]]),
        "log_probs": log_probs,
        "log_probs_stderr": errors,
        "probs": jnp.exp(log_probs),
    }
    return Estimates(values, result.noted(never_entered=jnp.sum(~is_seen)))
