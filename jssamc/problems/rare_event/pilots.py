"""Which pilots a budget affords, and whether chains or importance sampling will give the answer.

Chains need thousands of steps each, and one score to climb. Given those they are planned first, as
they ask little of the event's shape. Importance sampling takes over if their jumps fit badly and a
steered proposal fits well. With few evaluations, or with several margins, it is all there is.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from jssamc.planning.smc import resample
from jssamc.precision import (
    are_apart_in_float64,
    can_widen,
    probes_among,
    require_float64,
    require_precision,
)
from jssamc.support import float_type, generator
from jssamc.target import Counter

from . import capped, cautions, hidden, scaled_sigma
from .event import Event
from .importance import log_ratios
from .plan import EventPlan, after_trial, plan_event, plan_from
from .score import Setting, Slope
from .steering import Seeds, Steered, steer

_CHAINS_FROM, _STEPS_A_CHAIN = 20_000, 500  # the least budget for chains: in all, and for each
# Steering takes this share of a budget of 500. The share falls as this power of the budget.
_STEERING_SHARE, _STEERING_POWER = 0.45, -0.2
_MOST_STEERING, _MOST_AFTER_CHAINS = 0.7, 0.5  # of what is left, if the event is slow to be found
_MOST_NUMBERS = 2**24  # in the points that it keeps
_SCALING_SHARE, _FEWEST_CALLS, _MOST_CALLS = 0.12, 50, 200  # of scaled-sigma chains
_HIDDEN_SHARE, _HIDDEN_OF_LIMIT = 0.03, 0.01  # for draws that look for hidden ways: the larger
_MOST_HIDDEN_DRAWS, _WIDER = 30_000, 1.5  # they are up to so much wider than the event needs
_CAPPED_SHARE = 0.25  # of what is left, at most, for ways that end below the threshold
_POOR_JUMPS = 0.01  # effective draws from the event for each jump, below which steering is tried
_ENOUGH, _ENOUGH_IF_HIDDEN = 150, 25  # effective draws in prospect, for it to replace the chains
_LARGEST_TERM = 0.3  # of p: a point that would add more to the estimate is out of reach
_PROBES, _REGION_WIDTH = 8, 0.25  # for rounding, which is set beside this share of the score's SD


class Proposal(NamedTuple):
    steered: Steered
    ends: np.ndarray  # points of the event that chains have found

    def out_of_reach(self, log_p: float, draws: float) -> float:
        """The share of `ends` that so many draws would probably miss, although they matter."""
        if not len(self.ends):
            return 0.0
        terms = log_ratios(self.steered.proposal, self.ends) - np.log(draws)
        return float(np.mean(terms > log_p + np.log(_LARGEST_TERM)))


_TIE_ROUNDINGS = 4  # the slack for a tie with the threshold is about so many rounding errors


def planned(
    event: Event, slope: Slope | None, exact: Setting, wanted: int, widest: float
) -> tuple[EventPlan, Proposal | None]:
    """A plan, with all the cost so far; and a proposal, if importance sampling is to answer."""
    solve, rng = event.solve, generator(event.solve.key(2))
    budget = int(solve.planning_limit("planned", wanted))
    limit = int(solve.planning_limit("max_evaluations", solve.budget))
    pilots = _Pilots(event, rng, budget, limit, widest, [])
    plan, proposal = _chosen(pilots, slope, exact)
    if plan.reached and pilots.widened and event.num_margins == 1:
        before = event.spent = max(event.spent, plan.num_evaluations)
        tails = capped.weighed(rng, event, plan, pilots.widened[0], _CAPPED_SHARE * pilots.left)
        plan = replace(plan, capped=tails).after(event.spent - before)
    return plan, proposal


def _chosen(
    pilots: "_Pilots", slope: Slope | None, exact: Setting
) -> tuple[EventPlan, Proposal | None]:
    event, _, budget, limit, widest, _ = pilots
    solve = event.solve
    if event.num_margins > 1 or budget < max(_CHAINS_FROM, _STEPS_A_CHAIN * solve.num_chains):
        pilots.check_rounding_in_the_bulk(exact)
        return pilots.for_weighting(pilots.steered(None, _MOST_STEERING), exact)

    asked = event.score, slope, event.setting, event.level, event.size
    options = {"budget": budget, "limit": limit, "num_chains": solve.num_chains}
    searched = plan_event(solve.key(0), *asked, **options, widest=widest, backend=solve.backend)
    plan = searched.plan
    if cautions.is_coarse(plan.levels, cautions.AMPLE_FLOATS):
        require_float64()
    gaps, probes = np.diff(cautions.own_edges(plan.levels).astype(float)), plan.points[0]
    unit = gaps.max() if len(gaps) else 1.0
    event.spent += require_precision(event.score, probes_among(probes), (exact,), unit)
    event.spent, event.nans = event.spent + plan.num_evaluations, plan.nan_scores

    ends = pilots.hidden_ends(lambda x: event.margins(x)[:, 0], searched.sigma, 1)
    if len(ends):
        lost = np.mean(~searched.reaches(ends)) if plan.reached else 1.0
        plan = replace(plan, hidden=max(plan.hidden, float(lost)))
    is_hidden = plan.hidden > cautions.MOST_HIDDEN
    if is_hidden or plan.is_rough or searched.efficiency < _POOR_JUMPS:
        proposal = pilots.steered((searched.ends, ends), _MOST_AFTER_CHAINS)
        steered, left = proposal.steered, limit - event.spent
        worth, log_p = steered.efficiency * left, steered.sample.log_tails(np.zeros(1))[0]
        is_better = worth >= _ENOUGH and (plan.is_rough or steered.efficiency > searched.efficiency)
        if (is_hidden and worth >= _ENOUGH_IF_HIDDEN) or (
            is_better and not proposal.out_of_reach(log_p, left)
        ):
            return pilots.for_weighting(proposal, exact)
    plan = replace(plan, num_evaluations=event.spent, nan_scores=event.nans)
    if plan.is_rough:
        key = jax.random.fold_in(solve.key(0), 2)
        affordable = min(budget, 2 * (limit - event.spent))
        plan = after_trial(key, plan, solve.num_chains, affordable, solve.backend)
    return plan, None


class _Pilots(NamedTuple):
    event: Event
    rng: np.random.Generator
    budget: int  # that they are planned for
    limit: int  # that is allowed
    widest: float
    widened: list[tuple[np.ndarray, np.ndarray]]  # draws that have been scored, and their margins

    @property
    def left(self) -> int:
        return self.limit - self.event.spent - self.event.solve.abandoned

    def check_rounding_in_the_bulk(self, exact: Setting) -> None:
        """At once, so that a small budget seldom pays for its pilots twice."""
        event = self.event
        if can_widen():
            x = self.rng.standard_normal((event.batch, event.size), float_type())
            spread = np.ma.masked_invalid(event.margins(x).max(1)).std() or 1.0
            unit = _REGION_WIDTH * float(spread)
            self._probe(x[:_PROBES], exact, unit)

    def check_rounding_at_the_boundary(self, steered: Steered, exact: Setting) -> None:
        """At the failures that weigh most; or if there are none, at the highest scores."""
        points, margins, log_weights = steered.sample
        rows = np.argsort(margins)[-_PROBES:]
        if len(inside := np.flatnonzero(margins >= 0)):
            rows = inside[resample(self.rng, log_weights[inside], _PROBES)]
        unit = np.ma.median(np.ma.masked_invalid(abs(margins[rows])))
        points = points[rows].astype(float_type())
        if unit == 0 and can_widen():  # true ties, or a score that rounding has piled up?
            tied = points[margins[rows] == 0]
            self.event.spent += len(tied)
            Counter().add(len(tied))
            if are_apart_in_float64(self.event.score, tied, (exact,)):
                require_float64()
        self._probe(points, exact, float(unit or 1.0) / _TIE_ROUNDINGS)

    def _probe(self, points: np.ndarray, exact: Setting, unit: float) -> None:
        """Its evaluations count, even if they end the attempt."""
        cost = 2 * len(points)
        try:
            cost = require_precision(self.event.score, points, (exact,), unit)
        finally:
            self.event.spent += cost
            Counter().add(cost)

    def calls(self, searches: int) -> int:
        """For the scaled-sigma chains of each search; 0 if they could not arrive."""
        calls = int(_SCALING_SHARE * self.budget / searches / self.event.batch)
        return min(calls, _MOST_CALLS) * (calls >= _FEWEST_CALLS and self.widest > 1)

    def hidden_ends(self, margin: scaled_sigma.Scores, sigma: float, searches: int) -> np.ndarray:
        draws = max(_HIDDEN_SHARE * self.budget, _HIDDEN_OF_LIMIT * self.limit)
        calls, shape = self.calls(searches), (self.event.batch, self.event.size)
        draws = min(draws, _MOST_HIDDEN_DRAWS) / searches * bool(calls)
        sigma = min(_WIDER * sigma, self.widest)
        return hidden.search(self.rng, margin, sigma, shape, draws, calls, self.widened)

    def steered(self, known: Seeds | None, most_share: float) -> Proposal:
        """From `known` points of the event, or else from those of scaled-sigma chains."""
        event, none = self.event, np.zeros((0, self.event.size))
        found = [(none, none)]

        def seeds_of(pick: Callable[[np.ndarray], np.ndarray], searches: int) -> Seeds:
            def margin(x: np.ndarray) -> np.ndarray:
                return pick(event.margins(x))

            if known is None and not event.has_numbers:
                raise ValueError(
                    f"the score is NaN at all of {event.nans} random inputs. Check it at one."
                )
            if known is not None:
                found.append(known)
            elif calls := self.calls(searches):
                shape = event.batch, event.size
                chains = scaled_sigma.search(self.rng, margin, 0.0, shape, self.widest, calls)
                found.append((chains.ends, self.hidden_ends(margin, chains.sigma, searches)))
            return found[-1]

        usual = self.budget * _STEERING_SHARE * (self.budget / 500) ** _STEERING_POWER
        searching = 0.0 if known is not None or not self.calls(1) else 2 * _SCALING_SHARE
        room = (most_share - searching - _HIDDEN_SHARE) * self.left
        most = int(min(2 * usual, room, _MOST_NUMBERS / event.size))
        lengths = {"usual": min(int(usual), most), "most": most, "batch": event.batch}
        steered = steer(
            self.rng, event.margins, event.size, seeds_of, **lengths, widest=self.widest
        )
        ends = np.concatenate([x for pair in found for x in pair])
        return Proposal(
            steered, ends if len(ends) else np.concatenate([x.nearest for x in steered.searches])
        )

    def for_weighting(self, proposal: Proposal, exact: Setting) -> tuple[EventPlan, Proposal]:
        self.check_rounding_at_the_boundary(proposal.steered, exact)
        event, sample = self.event, proposal.steered.sample
        sample = sample._replace(scores=sample.scores + event.level)
        asked = event.score, event.setting, event.level, sample, proposal.steered.basis
        event.spent += event.solve.abandoned
        plan = replace(plan_from(self.rng, *asked), batch_size=event.batch)
        return plan.after(event.spent), proposal
