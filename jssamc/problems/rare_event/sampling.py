"""The call, and its answer from chains: the probability of the last region of the score."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import jax
import numpy as np

import jssamc
from jssamc.support import float_type, generator, is_traced, whole_number
from jssamc.target import Counter
from jssamc.target.batches import Batches

from .._shared import Length, Options, Solve, host_functions_of, positive_number, verdict
from . import capped, cautions, pilots, tail, weighting
from . import score as scoring
from .answer import RareEvent
from .event import Event
from .inputs import checked as checked_inputs
from .inputs import transformed
from .plan import EventPlan
from .sensitivity import estimates

_TOLERANCE, _BUDGET = 0.03, 10**6  # if neither is given; and with a tolerance alone
_FEWEST, _FEWEST_BATCHES = 500, 16  # the least budget
_FEWEST_FOR_GRADIENT = 125  # batches
_PLANNED_FOR = 10**5  # with a tolerance, the pilots are those of this budget at most
_FIRST_STEPS = 1000  # of a chain
_STEPS_A_TRY = 100  # at an event that is not found: a cautious guess at what is independent
_PROBES = 32  # evaluations, by which a checkpoint knows its score again
# The engine's own words are about settings that are not the caller's.
_MIXING = {"partly_found", "never_entered", "spread", "separation", "uneven_visits", "more_signs"}
_MIXING |= {"missing_trips", "warmup_unfinished", "stuck_chains", "neck", "hidden_barrier"}


def probability(
    key: Any,
    score_fn: Callable[..., Any],
    threshold: float,
    *,
    size: int | None = None,
    inputs: Any = None,
    correlation: Any = None,
    params: Any = None,
    tolerance: float | None = None,
    gradient: bool = False,
    batched: bool | None = None,
    widest: float = 6.0,
    num_chains: int = 16,
    **options: Unpack[Options],
) -> RareEvent:
    """P(score_fn(x) >= threshold), for random inputs x.

    Args:
        key: a JAX random key.
        score_fn: `score_fn(x)`, or `score_fn(x, params)`. In JAX it scores one vector of inputs.
            In NumPy it gets a row for each of many, and returns a number for each; with a `pool`,
            it gets one. A score may be a vector of margins, any of which can reach the threshold.
        threshold: the score at which the event begins.
        size: the number of inputs, at most 10,000. By default they are standard normal.
        inputs: a SciPy or NumPyro distribution for all inputs, or a list of them.
        correlation: of the normal numbers behind the inputs, which is a Gaussian copula.
        params: a pytree of arrays for `score_fn`. New values compile nothing.
        tolerance: the standard error to stop at, as a share of p. By default 0.03; but a
            `max_evaluations` that is given alone is spent.
        gradient: whether to work out the answer's `gradient`, for a tenth of the budget.
        batched: whether `score_fn` is NumPy. By default it is if JAX cannot trace it.
        widest: the search for ways to fail widens the inputs' normal numbers up to so many times.
            Lower it if `score_fn` cannot take such inputs; 1 leaves the search out.
        num_chains: independent chains, whose spread gives the error bar; and the least batch.
        options: `max_evaluations` of `score_fn`, from 500 and by default 10^6, which is never
            exceeded; and `pool`, `checkpoint` and the rest, as in `jssamc.run`.

    Example:
        >>> event = rare_event.probability(key, margin, 4.0, size=2)
        >>> print(abs(event.p / 3.17e-5 - 1) < 0.2)
        True
    """
    if is_traced((key, threshold, params)):
        raise TypeError(
            "probability plans its run, so it cannot be used under jit, vmap or grad. Give the "
            "answer's plan to jssamc.run_plan there, or pass gradient=True."
        )
    if options.get("max_evaluations") is None:
        options["max_evaluations"] = _BUDGET
        tolerance = _TOLERANCE if tolerance is None else tolerance
    solve = Solve(key, whole_number("num_chains", num_chains, 2), None, **options)
    least = max(_FEWEST, _FEWEST_BATCHES * solve.num_chains)
    budget = whole_number("max_evaluations", solve.budget, least)
    tolerance = None if tolerance is None else positive_number("tolerance", tolerance)
    if positive_number("widest", widest) < 1:
        raise ValueError(f"widest must be at least 1, but is {widest}.")
    _check_threshold(threshold)
    size, transform = checked_inputs(size, inputs, correlation)
    exact = scoring.Setting(transform, params)
    score, num_margins, tries = scoring.checked(score_fn, batched, size, exact, solve.pool)
    slope = scoring.slope_of(score, size, exact)
    if gradient and slope is None:
        raise ValueError(
            "gradient=True needs a score that JAX can differentiate. Write it in jax.numpy, with "
            "no callback or while_loop; or compare two calls."
        )
    if gradient:
        least = _FEWEST_FOR_GRADIENT * max(solve.num_chains, 16)
        whole_number("with gradient=True, max_evaluations", budget, least)
    calls = [(score, np.zeros(size), exact)]
    is_host = bool(host_functions_of(calls))
    wanted = budget if tolerance is None else min(budget, _PLANNED_FOR)

    def length_of(plan: EventPlan) -> Length:
        reserve = tail.cost(wanted, plan.batch_size, gradient) + _PROBES * bool(solve.file)
        most, goal = (budget - reserve - solve.spent) // solve.num_chains, tolerance
        if not plan.reached:
            most, goal = min(most, wanted // solve.num_chains), None
        first = min(_FIRST_STEPS, most)
        return Length(lambda result: result.log_probs_stderr[-1], goal, first, most, reserve)

    def by_chains(plan: EventPlan, setting: scoring.Setting) -> RareEvent:
        result = solve.sample(lambda: plan, length_of)
        scores = Batches(score, setting, Counter(), result.plan.batch_size)
        described = partial(tail.described, generator(solve.key(1)), scores, result, wanted)
        if (found := solve.if_in_time(partial(described, gradient))) is None:
            found = tail.Tail.empty(size, "the time ran out.")
            result = result.noted(out_of_time=1)
        return _answer(result.after(scores.counter.total), float(threshold), tolerance, found)

    def attempt(params: Any) -> RareEvent:
        setting = jax.device_put(scoring.Setting(transform.within(float_type()), params))
        asked = {"threshold": float(threshold), "size": size, "inputs": transform, "params": params}
        with solve.supervising("rare_event", asked, {"score_fn": score}, calls):
            if solve.file and (stored := solve.file.plan()):
                return by_chains(stored, setting)  # type: ignore[arg-type]
            event = Event(solve, score, setting, float(threshold), size, num_margins, is_host)
            event.spent = tries
            plan, proposal = pilots.planned(event, slope, exact, wanted, widest)
            plan = replace(plan, estimates=estimates)
            if proposal is None:
                return by_chains(plan, setting)
            length = budget if plan.reached else wanted
            return weighting.answer(event, plan, proposal, length, tolerance, gradient)
        return solve.unfinished()

    return solve.precisely(attempt, params, is_wide=is_host or transform.is_too_fine_for_float32())


def _check_threshold(threshold: Any) -> None:
    try:
        valid = not isinstance(threshold, str) and abs(float(threshold)) < 1e36
    except (TypeError, ValueError):
        valid = False
    if not valid:
        raise ValueError(f"threshold must be one finite number below 1e36, but is {threshold!r}.")


def _answer(
    result: jssamc.Result,
    threshold: float,
    tolerance: float | None,
    found: tail.Tail,
) -> RareEvent:
    plan, draws = result.plan, result.draws

    def log_tails(log_probs: np.ndarray) -> np.ndarray:
        return np.minimum(np.logaddexp.accumulate(log_probs[::-1])[::-1], 0)

    logs, errors = jssamc.jackknife(log_tails, result)
    errors, seen = np.nan_to_num(errors, nan=1.0), np.isfinite(np.asarray(result.log_probs))
    log_p, error, is_bound = logs[-1], errors[-1], not seen[-1]
    if is_bound:
        top = np.flatnonzero(seen)[-1]
        tries = np.sum(result.visits[:, top]) / _STEPS_A_TRY
        log_p = min(logs[top] + 3 * errors[top] + min(math.log(3 / tries), 0), 0)
    shown = seen[1:] & (plan.levels > -1e36)
    tails = np.exp(logs[1:][shown])
    curve = plan.levels[shown], *capped.corrected(plan, shown, tails, tails * errors[1:][shown])
    p = math.exp(log_p)
    failures = _failures(result, plan, log_p, error, is_bound)
    inputs = {"x": transformed(plan.params.inputs, np.asarray(draws.position))}
    result = replace(result, posterior=draws.within(len(seen) - 1).relabelled(inputs))
    hidden = _MIXING | {"outside_proposals", "missed_tolerance", "mass_without_draws"}
    doubts = cautions.doubts(plan.nan_scores, failures, error, tolerance)
    fields = verdict(result, failures, doubts, hidden, "max_evaluations")
    return RareEvent(
        p=p,
        stderr=math.nan if is_bound else float(p * error),
        log_p=float(log_p),
        is_bound=is_bound,
        threshold=threshold,
        **found.fields(*curve, p, error, fields["converged"]),
        **fields,
    )


def _failures(
    result: jssamc.Result,
    plan: EventPlan,
    log_p: float,
    error: float,
    is_bound: bool,
) -> list[jssamc.Caution]:
    """The likeliest cause first."""
    failures, engine = [], {x.code: x.value for x in result.warnings}
    if count := engine.get("outside_proposals"):
        failures.append(cautions.nan_scores(count, "left out, so p is a share of the other inputs"))
    if plan.hidden > cautions.MOST_HIDDEN or (is_bound and plan.reached):
        failures.append(cautions.hidden_way(plan.hidden))
    if is_bound:
        failures.append(cautions.upper_bound(math.exp(log_p)))
    gap = plan.log_p - log_p
    if gap > 5 * math.hypot(plan.log_p_error, error) + 0.1 and not is_bound:
        failures.append(cautions.pilot_disagrees(plan.log_p, gap))
    if engine.keys() & _MIXING and not is_bound:
        failures.append(cautions.poor_mixing(float(np.mean(result.round_trips))))
    return failures + cautions.of_arithmetic(plan, log_p)
