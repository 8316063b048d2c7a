"""The p-value as the probability of the last region of the statistic."""

import math
from dataclasses import replace
from typing import Any, Unpack

import jax.numpy as jnp
import numpy as np

import jssamc
from jssamc import planning
from jssamc.planning.levels import padded

from .._shared import Estimates, Length, Options, Solve, positive_number, verdict
from . import splits
from .answer import PValue

SMALLEST_P = 1e-100
_MOST_STEPS = 1e9  # over all chains, for the difference of means


def p_value(
    key: Any,
    x: Any,
    y: Any,
    *,
    statistic: splits.Statistic | None = None,
    alternative: str = "greater",
    tolerance: float = 0.02,
    num_chains: int = 16,
    num_steps: int | float | None = None,
    **options: Unpack[Options],
) -> PValue:
    """The share of all splits of the pooled values that are as extreme as (x, y), ties included.

    Args:
        key: a JAX random key.
        x, y: the two samples, with at most 20,000 values together.
        statistic: a JAX function of (x, y). By default mean(x) - mean(y), at O(1) a step.
        alternative: "greater" (large statistics are extreme), "less", or "two-sided" (large
            absolute values are).
        tolerance: the standard error to reach, as a share of p.
        num_chains: independent chains, whose spread gives the error bar.
        num_steps: swaps proposed in each chain. By default as many as `tolerance` needs.
        options: the budgets, `checkpoint` and the rest, as in `jssamc.run`.

    Example:
        >>> x, y = np.arange(10, 30), np.arange(20)
        >>> print(abs(permutation.p_value(key, x, y).p / permutation.exact(x, y).p - 1) < 0.15)
        True
    """
    solve = Solve(key, num_chains, num_steps, **options)
    asked = statistic, alternative, positive_number("tolerance", tolerance)
    return solve.precisely(
        lambda: _sampled(solve, splits.problem(x, y, statistic, alternative), *asked)
    )


def _sampled(
    solve: Solve, problem: splits.Problem, statistic: Any, alternative: str, tolerance: float
) -> PValue:
    sizes = len(problem.start.x), len(problem.start.y)

    def length_of(plan: planning.Plan) -> Length:
        # A round trip is a random walk over the edges, with a step for each renewal of the samples.
        trip = (len(plan.levels) + 2) * (len(plan.levels) + min(sizes))
        cost = 1 if statistic is None else 2 + sum(sizes) / 25
        first = max(200 * trip, 4e4) if statistic else max(900 * trip, 4e5)
        most = max(_MOST_STEPS / cost / solve.num_chains, 2e4)
        return Length(lambda result: result.log_probs_stderr[-1], tolerance, first, most)

    question = {"the data": problem.start, "threshold": problem.threshold, "side": alternative}
    with solve.supervising("permutation", question, {"statistic": problem.score}):
        return _answer(problem, alternative, solve.sample(lambda: _plan(solve, problem), length_of))
    return solve.unfinished()


def _plan(solve: Solve, problem: splits.Problem) -> planning.Plan:
    move, smaller = jssamc.local(splits.swap, uniforms=2), min(map(len, problem.start[:2]))
    plan = planning.climb(
        solve.key(0),
        splits.logdensity,
        problem.score,
        splits.in_standard_size(problem.start),
        threshold=problem.threshold,
        tail=SMALLEST_P**1.1,
        move=move,
        params=problem.side,
        backend=solve.backend,
        size=128,
        steps=int(np.clip(smaller // 2, 16, 1000)),
        max_evaluations=solve.budget / 3,
    )
    guess = np.nan_to_num(plan.log_weights, neginf=0)  # every split may be as extreme
    edges, guess = padded(plan.levels, guess)
    sampler = jssamc.adaptive(
        splits.logdensity,
        jssamc.by_statistic(problem.score, edges),
        move,
        desired=np.ones(len(edges) + 1),
        initial_log_weights=guess,
    )
    return replace(plan, sampler=sampler, params=problem.side, estimates=_estimates)


def _estimates(plan: planning.Plan, result: jssamc.Result) -> Estimates:
    log_p, error = result.log_probs[-1], result.log_probs_stderr[-1]
    values = {"p": jnp.exp(log_p), "log_p": log_p, "stderr": jnp.exp(log_p) * error}
    return Estimates(values, result.noted(event_not_reached=log_p == -jnp.inf))


def _answer(problem: splits.Problem, alternative: str, result: jssamc.Result) -> PValue:
    tails = np.exp(np.logaddexp.accumulate(np.asarray(result.log_probs, float)[::-1])[::-1])
    failures, p, levels = problem.failures, min(float(tails[tails > 0][-1]), 1), result.plan.levels
    stderr = p * float(result.log_probs_stderr[-1])
    if levels[-1] < problem.threshold or not tails[-1]:
        text = (
            f"p is only an upper bound: the observed statistic lies beyond a tail of {p:.1g}, "
            "which is as far as this test went."
        )
        failures, stderr = (*failures, jssamc.Caution(text, "upper_bound", p)), math.nan
    scores = splits.scores_of_draws(problem.score, result.draws.position, problem.side)
    sign = -1 if alternative == "less" else 1
    posterior = result.draws.relabelled({"statistic": sign * problem.unit * np.asarray(scores)})
    return PValue(
        p=p,
        stderr=stderr,
        statistic=problem.observed,
        alternative=alternative,
        _levels=levels.astype(float) * problem.unit,
        _tails=tails[-len(levels) :],
        **verdict(replace(result, posterior=posterior), failures),
    )
