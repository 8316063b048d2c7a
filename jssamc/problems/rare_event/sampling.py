"""The probability as that of the last region of the score."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import jax
import numpy as np

import jssamc
from jssamc.precision import probes_among, require_float64, require_precision
from jssamc.support import as_floats, float_type, generator, is_traced, whole_number
from jssamc.target import Counter
from jssamc.target.batches import Batches

from .._shared import Length, Options, Solve, host_functions_of, positive_number, verdict
from . import score as scoring
from . import tail
from .answer import RareEvent
from .inputs import checked as checked_inputs
from .inputs import transformed
from .plan import EventPlan, plan_event
from .sensitivity import estimates

_TOLERANCE, _BUDGET = 0.03, 10**6  # if neither is given; and with a tolerance alone
_FEWEST = 2000  # the least budget
_PLANNED_FOR = 10**5  # with a tolerance, the pilots are those of this budget at most
_FIRST_STEPS = 1000  # of a chain
_STEPS_A_TRY = 100  # at an event that is not found: a cautious guess at what is independent
_PROBES = 32  # evaluations, by which a checkpoint knows its score again
_MOST_CUT_OFF = 0.01  # of p
_MORE = "Raise max_evaluations."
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
            In NumPy it gets a row for each of many, and returns a number for each.
        threshold: the score at which the event begins.
        size: the number of inputs, at most 10,000. By default they are standard normal.
        inputs: a SciPy or NumPyro distribution for all inputs, or a list of them.
        correlation: of the normal numbers behind the inputs, which is a Gaussian copula.
        params: a pytree of arrays for `score_fn`. New values compile nothing.
        tolerance: the standard error to stop at, as a share of p. By default 0.03; but a
            `max_evaluations` that is given alone is spent.
        gradient: whether to work out the answer's `gradient`, for a thirtieth of the budget.
        batched: whether `score_fn` is NumPy. By default it is if JAX cannot trace it.
        widest: the search for ways to fail widens the inputs' normal numbers up to so many times.
            Lower it if `score_fn` cannot take such inputs; 1 leaves the search out.
        num_chains: independent chains, whose spread gives the error bar.
        options: `max_evaluations` of `score_fn`, from 2,000 and by default 10^6, which is never
            exceeded; and `checkpoint` and the rest, as in `jssamc.run`.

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
    least = max(_FEWEST, 125 * solve.num_chains)
    budget = whole_number("max_evaluations", solve.budget, least)
    tolerance = None if tolerance is None else positive_number("tolerance", tolerance)
    if positive_number("widest", widest) < 1:
        raise ValueError(f"widest must be at least 1, but is {widest}.")
    _check_threshold(threshold)
    size, transform = checked_inputs(size, inputs, correlation)
    exact = scoring.Setting(transform, params)
    score = scoring.checked(score_fn, batched, size, exact)
    slope = scoring.slope_of(score, size, exact)
    if gradient and slope is None:
        raise ValueError(
            "gradient=True needs a score that JAX can differentiate. Write it in jax.numpy, with "
            "no callback or while_loop; or compare two calls."
        )

    wanted = budget if tolerance is None else min(budget, _PLANNED_FOR)

    def make_plan(setting: scoring.Setting) -> EventPlan:
        tries = scoring.tried_out(score, size, setting)
        plan = plan_event(
            solve.key(0),
            score,
            slope,
            setting,
            as_floats(float(threshold))[()],
            size,
            budget=int(solve.planning_limit("planned", wanted)),
            limit=int(solve.planning_limit("max_evaluations", budget)),
            widest=widest,
            num_chains=solve.num_chains,
            backend=solve.backend,
        )
        if _is_coarse(plan.levels):
            require_float64()
        probes, gaps = probes_among(plan.points[0]), np.diff(_own_edges(plan.levels).astype(float))
        tries += require_precision(score, probes, (exact,), gaps.max() if len(gaps) else 1.0)
        return replace(plan, estimates=estimates).after(tries)

    def length_of(plan: EventPlan) -> Length:
        reserve = tail.cost(wanted, plan.batch_size, gradient) + _PROBES * bool(solve.file)
        most, goal = (budget - reserve - solve.spent) // solve.num_chains, tolerance
        if not plan.reached:
            most, goal = min(most, wanted // solve.num_chains), None
        first = min(_FIRST_STEPS, most)
        return Length(lambda result: result.log_probs_stderr[-1], goal, first, most, reserve)

    def attempt(params: Any) -> RareEvent:
        setting = jax.device_put(scoring.Setting(transform.within(float_type()), params))
        asked = {"threshold": float(threshold), "size": size, "inputs": transform, "params": params}
        with solve.supervising("rare_event", asked, {"score_fn": score}, calls):
            result = solve.sample(partial(make_plan, setting), length_of)
            scores = Batches(score, setting, Counter(), result.plan.batch_size)
            described = partial(tail.described, generator(solve.key(1)), scores, result, wanted)
            if (found := solve.if_in_time(partial(described, gradient))) is None:
                found = tail.Tail(np.zeros((0, size)), np.zeros(0, int), "the time ran out.")
                result = result.noted(out_of_time=1)
            return _answer(result.after(scores.counter.total), float(threshold), tolerance, found)
        return solve.unfinished()

    calls = [(score, np.zeros(size), exact)]
    is_wide = bool(host_functions_of(calls)) or transform.is_too_fine_for_float32()
    return solve.precisely(attempt, params, is_wide=is_wide)


def _check_threshold(threshold: Any) -> None:
    try:
        valid = not isinstance(threshold, str) and abs(float(threshold)) < 1e36
    except (TypeError, ValueError):
        valid = False
    if not valid:
        raise ValueError(f"threshold must be one finite number below 1e36, but is {threshold!r}.")


def _own_edges(levels: np.ndarray) -> np.ndarray:
    """The last few, without those that only pad."""
    return levels[levels > -1e36][-4:]


def _is_coarse(levels: np.ndarray) -> bool:
    """Whether few floats lie between the edges near the threshold."""
    edges = _own_edges(levels)
    is_whole = np.all(edges == np.round(edges)) and abs(edges[-1]) < 2**22
    gaps = np.diff(edges)
    return bool(len(gaps) and not is_whole and gaps.max() < 30 * np.spacing(abs(edges[-1])))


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
    levels, tails, shares = plan.levels[shown], np.exp(logs[1:][shown]), errors[1:][shown]
    p = math.exp(log_p)
    failures = _failures(result, plan, log_p, error, is_bound)
    inputs = {"x": transformed(plan.params.inputs, np.asarray(draws.position))}
    result = replace(result, posterior=draws.within(len(seen) - 1).relabelled(inputs))
    hidden = _MIXING | {"outside_proposals", "missed_tolerance", "mass_without_draws"}
    fields = verdict(
        result, failures, _doubts(plan, failures, error, tolerance), hidden, "max_evaluations"
    )
    gradient = found.gradient
    if not fields["converged"] and not isinstance(gradient, str):
        gradient = "the run has not converged. See the answer's warnings."
    return RareEvent(
        p=p,
        stderr=math.nan if is_bound else float(p * error),
        log_p=float(log_p),
        is_bound=is_bound,
        threshold=threshold,
        levels=np.append(levels, found.levels),
        exceedance=np.append(tails, p * found.shares),
        exceedance_stderr=np.append(
            tails * shares, p * np.hypot(found.shares * error, found.shares_stderr)
        ),
        draws=found.draws,
        way_of_draw=found.way_of_draw,
        ways=found.ways,
        mean_beyond=found.mean,
        mean_beyond_stderr=found.mean_stderr,
        _gradient=gradient,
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
        text = (
            f"The score was NaN at {count:,.0f} of the run's inputs. They were left out, so p is a "
            "share of the other inputs. Return inf for those that fail, and -inf for the safe."
        )
        failures.append(jssamc.Caution(text, "nan_scores", count))
    if plan.hidden > 0.1 or (is_bound and plan.reached):
        text = (
            "A pilot found a way into the event that the run could not weigh, so p may be far too "
            "low. If the score is the largest of several margins, put them in like units, or find "
            f"the probability of each apart. Or: {_MORE.lower()}"
        )
        failures.append(jssamc.Caution(text, "hidden_way", plan.hidden))
    if is_bound:
        text = (
            "No input of the run reached the threshold, so p is only a rough upper bound. Check "
            f"that the score can reach it, and its sign. If so, {_MORE.lower()}"
        )
        failures.append(jssamc.Caution(text, "upper_bound", math.exp(log_p)))
    gap = plan.log_p - log_p
    if gap > 5 * math.hypot(plan.log_p_error, error) + 0.1 and not is_bound:
        text = f"A pilot's own estimate, {math.exp(plan.log_p):.2g}, is far above p. {_MORE}"
        failures.append(jssamc.Caution(text, "pilot_disagrees", gap))
    if engine.keys() & _MIXING and not is_bound:
        trips = float(np.mean(result.round_trips))
        text = (
            "The chains have not mixed well enough to be trusted, with on average "
            f"{trips:.2g} round trips between the bulk and the event. {_MORE}"
        )
        failures.append(jssamc.Caution(text, "poor_mixing", trips))
    if _is_coarse(plan.levels):
        text = (
            f"Near the threshold, {plan.levels.dtype} is too coarse for the score. Subtract the "
            "threshold inside score_fn, and use 0."
        )
        failures.append(jssamc.Caution(text, "coarse_score"))
    if (beyond := plan.params.inputs.mass_out_of_reach()) > _MOST_CUT_OFF * math.exp(log_p):
        text = (
            f"An input's distribution gives no sound values for a tail of {beyond:.1g}, which is "
            "not small beside p. Transform a normal input inside score_fn."
        )
        failures.append(jssamc.Caution(text, "cut_off", beyond))
    return failures


def _doubts(
    plan: EventPlan, failures: list[jssamc.Caution], error: float, tolerance: float | None
) -> list[jssamc.Caution]:
    doubts = []
    if plan.nan_scores and not any(x.code == "nan_scores" for x in failures):
        text = (
            f"The score was NaN at {plan.nan_scores:,} of the pilots' inputs, which lie far out, "
            "but at none of the run's. They were taken as safe; return inf for those that fail."
        )
        doubts.append(jssamc.Caution(text, "nan_far_out", plan.nan_scores))
    if tolerance and error > tolerance and not failures:
        text = (
            f"The standard error is {error:.2g} of p, above the tolerance of {tolerance:g}. {_MORE}"
        )
        doubts.append(jssamc.Caution(text, "tolerance_not_met", error / tolerance))
    return doubts
