"""The answer by importance sampling, from fresh draws of a proposal that no longer changes.

Every draw is scored by the true function, and the pilots' draws are left out. So the estimate has
no bias, however the proposal was found.
"""

import math
from dataclasses import replace

import numpy as np

from jssamc import Caution, Unfinished
from jssamc.planning.climbing import LEAST_TAIL
from jssamc.planning.smc import resample
from jssamc.support import float_type, generator
from jssamc.target import Counter
from jssamc.target.batches import Batches

from . import capped, cautions, tail
from .answer import RareEvent
from .event import Event
from .importance import log_ratios
from .pilots import Proposal
from .plan import EventPlan

_CHUNK = 2**19  # numbers that are drawn at a time. It is fixed, so a longer run repeats a shorter
_MOST_ROWS = 2048  # of a chunk
_FIRST_LOOK, _LOOK_GROWTH = 0.25, 1.1  # at the error: in units of the pilots' cost; and each later
_MOST_KEPT, _MOST_DRAWS = 8192, 1024  # points of the event; and those in the answer
_LEAST_WORTH = 20  # effective draws from the event. With fewer, low estimates have low error bars
_LEAST_WORTH_SHOWN = 5  # for a point of the exceedance curve, or to base a bound on
_MOST_IN_DOUBT = 0.05  # of p: the mass of NaN scores, or of a margin that never failed
_REPLICATES = 16  # that the draws are dealt into, for the errors of what they say about the event


class _Draws:
    """The score and the log weight of each; and for the event's, the margins that failed."""

    def __init__(self) -> None:
        self.scores, self.log_weights = np.zeros(0), np.zeros(0)
        self.count, self.nan_weight, self.nans = 0, 0.0, 0
        self.points: list[np.ndarray] = []
        self.margins: list[np.ndarray] = []
        self.failed: list[np.ndarray] = []

    def add(self, x: np.ndarray, log_weights: np.ndarray, table: np.ndarray, level: float) -> None:
        scores, end = np.fmax.reduce(table, 1, initial=-np.inf), self.count + len(x)
        if end > len(self.scores):
            self.scores, self.log_weights = (
                np.resize(column, 2 * end) for column in (self.scores, self.log_weights)
            )
        self.scores[self.count : end], self.log_weights[self.count : end] = scores, log_weights
        inside = scores >= level
        self.points += list(x[inside][: _MOST_KEPT - len(self.points)])
        self.margins += list(table[inside][: _MOST_KEPT - len(self.margins)])
        self.failed.append(table[inside] >= level)
        unknown = np.isnan(table).any(1) & ~inside
        self.nan_weight += np.exp(log_weights[unknown]).sum()
        self.nans, self.count = self.nans + int(unknown.sum()), end

    def beyond(self, level: float) -> np.ndarray:
        return np.flatnonzero(self.scores[: self.count] >= level)

    def estimate(self, level: float) -> tuple[float, float, float]:
        """log P(score >= level), its error, and the effective number of draws behind it."""
        if not len(logs := self.log_weights[self.beyond(level)]):
            return -math.inf, math.inf, 0.0
        weights = np.exp(logs - logs.max())
        worth = weights.sum() ** 2 / np.sum(weights**2)
        log_p = logs.max() + math.log(weights.sum() / self.count)
        return min(log_p, 0.0), math.sqrt(max(1 / worth - 1 / self.count, 0)), worth


def answer(
    event: Event,
    plan: EventPlan,
    proposal: Proposal,
    budget: int,
    tolerance: float | None,
    gradient: bool,
) -> RareEvent:
    """From draws until the error is within `tolerance`, or the `budget` is spent."""
    solve, draws, level = event.solve, _Draws(), event.level
    described = tail.draws_within(budget, event.batch) if gradient else _MOST_DRAWS
    left = budget - event.spent - gradient * tail.cost(budget, event.batch, True)
    left = max(left // event.batch * event.batch, 0)

    def draw() -> None:
        rng, step = generator(solve.key(3)), event.call_size
        look = _FIRST_LOOK * plan.num_evaluations
        density, rows = proposal.steered.proposal, min(_CHUNK // event.size, _MOST_ROWS)
        while draws.count < left:
            x = density.draws(rng, step * max(rows // step, 1))[: left - draws.count]
            log_weights = log_ratios(density, x)
            for own in (slice(i, i + step) for i in range(0, len(x), step)):
                draws.add(x[own], log_weights[own], event.scores(x[own]), level)
                if tolerance and draws.count >= look:
                    look, (_, error, worth) = _LOOK_GROWTH * draws.count, draws.estimate(level)
                    if error <= tolerance and worth >= 2 * _LEAST_WORTH:
                        return

    if (stopped_by := solve.until_stopped(draw)) and not draws.count:
        return Unfinished.stopped_by(stopped_by, event.spent)  # type: ignore[return-value]
    log_p, error, _ = draws.estimate(level)
    if is_bound := log_p == -math.inf:
        log_p = _log_bound(draws)
    else:
        error = max(error, _error_by_pilots(proposal, log_p, draws.count))
    p, failures = math.exp(log_p), _failures(draws, plan, proposal, log_p, error, is_bound)
    plan, rng = replace(plan, num_failures=len(failures)), generator(solve.key(1))

    scores = Batches(event.score, event.setting, Counter(), event.batch)
    inside, found = draws.beyond(level), None
    if len(kept := inside[:_MOST_KEPT]):
        rows = resample(rng, draws.log_weights[kept], min(len(kept), described))
        x, values = np.array(draws.points, float_type())[rows], draws.scores[kept[rows]]
        given = plan, x, rows % _REPLICATES, _REPLICATES, described, gradient, values
        found = solve.if_in_time(lambda: tail.of_draws(rng, scores, *given))
    why = "the run has no draws from the event." if is_bound else "the time ran out."
    found = found or tail.Tail.empty(event.size, why)

    logs, errors, worths = np.array([draws.estimate(x) for x in plan.levels]).T
    errors[-1], shown = error, (worths >= _LEAST_WORTH_SHOWN) & (plan.levels > -1e36)
    shown[-1], tails = not is_bound, np.exp(logs)
    tails, errors = tails[shown], tails[shown] * errors[shown]
    curve = plan.levels[shown], *capped.corrected(plan, shown, tails, errors)
    shares = _margin_shares(draws, inside) if event.num_margins > 1 and len(inside) else (None,) * 2
    stops = [cautions.stopped(stopped_by)] if stopped_by else []
    return RareEvent(
        p=p,
        stderr=math.nan if is_bound else p * error,
        log_p=log_p,
        is_bound=is_bound,
        threshold=event.threshold,
        **found.fields(*curve, p, error, not failures),
        margin_shares=shares[0],
        margin_shares_stderr=shares[1],
        _plan=plan,
        converged=not failures,
        warnings=(*failures, *stops, *cautions.doubts(event.nans, failures, error, tolerance)),
        num_evaluations=event.spent + scores.counter.total,
    )


def _error_by_pilots(proposal: Proposal, log_p: float, count: int) -> float:
    """The relative error, from the pilots' draws. They may hold weights that the run has missed."""
    points, margins, log_weights = proposal.steered.sample
    if not (inside := margins >= 0).any():
        return 0.0
    squares = log_weights[inside] + log_ratios(proposal.steered.proposal, points[inside])
    second_moment = math.exp(min(np.logaddexp.reduce(squares) - 2 * log_p, 100))
    return math.sqrt(max(second_moment - 1, 0) / count)


def _log_bound(draws: _Draws) -> float:
    """From the highest level that some draws are worth trusting at, and the rule of three."""
    levels = np.sort(draws.scores[: draws.count])[::-1]
    for level in levels[np.geomspace(1, len(levels), 40).astype(int) - 1]:
        log_p, error, worth = draws.estimate(level)
        if worth >= _LEAST_WORTH_SHOWN:
            return float(np.clip(log_p + 3 * error + math.log(3 / worth), math.log(LEAST_TAIL), 0))
    return 0.0


def _margin_shares(draws: _Draws, inside: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the event, in which each margin fails; and the errors of those ratios."""
    weights = np.exp(draws.log_weights[inside] - np.logaddexp.reduce(draws.log_weights[inside]))
    failed = np.concatenate(draws.failed)
    shares, squares = (np.array([x[own].sum() for own in failed.T]) for x in (weights, weights**2))
    variances = squares * (1 - shares) ** 2 + (np.sum(weights**2) - squares) * shares**2
    return shares, np.sqrt(variances.clip(0))


def _failures(
    draws: _Draws, plan: EventPlan, proposal: Proposal, log_p: float, error: float, is_bound: bool
) -> list[Caution]:
    """The likeliest cause first."""
    failures, p, size = [], math.exp(log_p), len(plan.directions)
    if draws.nan_weight / draws.count > _MOST_IN_DOUBT * p:
        failures.append(cautions.nan_scores(draws.nans, "taken as safe"))
    failed, points = np.concatenate(draws.failed), np.reshape(draws.points, (-1, size))
    table = np.reshape(draws.margins, (-1, failed.shape[1])) - plan.levels[-1]
    strays = proposal.steered.strays(points, np.fmax(table, -np.inf))
    lost = max(proposal.out_of_reach(log_p, draws.count), strays * (strays > cautions.MOST_HIDDEN))
    if lost or (is_bound and plan.reached):
        failures.append(cautions.hidden_way(lost))
    if is_bound:
        failures.append(cautions.upper_bound(p))
    elif (worth := 1 / (error**2 + 1 / draws.count)) < _LEAST_WORTH:
        failures.append(cautions.few_draws(worth))
    bounds = [x for own, x in proposal.steered.unreached if not failed[:, own].any()]
    if max(bounds, default=0) > _MOST_IN_DOUBT * p and not is_bound:
        failures.append(cautions.unreached_margin(max(bounds)))
    return failures + cautions.of_arithmetic(plan, log_p)
