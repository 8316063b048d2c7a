"""The posterior over the number of components, from a run whose regions are its values."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Unpack

import jax
import numpy as np
from scipy import special

import jssamc
from jssamc.precision import probes_among, require_float64, require_precision
from jssamc.support import float_type, function, generator
from jssamc.target import Counter, HostFunction, callable_in_jax
from jssamc.target.batches import Batches

from .._shared import Length, Options, Solve, host_functions_of, one_of, positive_number, verdict
from ..rare_event.inputs import transformed
from ..rare_event.score import Setting as ScoreSetting
from ..rare_event.score import middle
from . import checks, model, plan, search
from .answer import Components
from .model import LogLikelihood, LogPosterior, Setting, Shape, State
from .plan import JumpPlan

_MOST_EVALUATIONS, _HOST_EVALUATIONS = 4e6, 2e6  # by default: in one run; and in all, for NumPy
_SEARCH_SHARE = 0.4  # of the budget, at most
_FIRST_STEPS, _FIRST_STEPS_A_K = 10_000, 2500  # for each chain, before its error is believed
_BATCH, _BATCHES_A_CALL = 128, 8
_PROBES = 8  # draws from the prior for each k, at which the likelihood is checked
_NAN_PROBES, _MOST_NAN = 256, 0.01  # draws from the prior for each k; and a share of them
_MOST_CUT_OFF = 0.005  # of the draws of any k, beyond the end of a prior's table
_LEAST_EFFORT = 0.25  # of the usual search; with less, the answer says so
_UNREACHED = 5.0  # nats by which the search's median state beats the chains' best


def fit(
    key: Any,
    log_likelihood: Callable[..., Any],
    prior: Any,
    *,
    max_components: int,
    min_components: int = 0,
    shared: Any = None,
    k_prior: Any = None,
    params: Any = None,
    method: str = "adaptive",
    tolerance: float = 0.02,
    num_chains: int = 16,
    num_steps: int | float | None = None,
    **options: Unpack[Options],
) -> Components:
    """The posterior probability of each number k of components, with draws for every k.

    Args:
        key: a JAX random key.
        log_likelihood: it gets `components`, of shape (max_components, numbers), and `active`,
            which is True for the first k of them; then `shared` and `params`, if they are given.
            It must ignore the inactive components, and the order of the others. It may be written
            in NumPy, which is far slower than JAX.
        prior: a distribution from SciPy or NumPyro for each number of one component.
        max_components, min_components: the range of k, up to 50.
        shared: a distribution for each parameter that belongs to no component.
        k_prior: a positive weight for each k in the range, or a distribution such as
            `scipy.stats.poisson(2)`. By default every k is equally likely.
        params: a pytree, such as the data, that `log_likelihood` takes as its last argument.
        method: "adaptive"; or on the same moves, the paper's "ssamc" or plain "rjmcmc".
        tolerance: the largest standard error to leave in any log P(k).
        num_chains: independent chains, whose spread gives the error bars.
        num_steps: for each chain. By default as many as `tolerance` needs.
        options: `max_evaluations` of the likelihood, `checkpoint` and the rest, as in `jssamc.run`.

    Example:
        >>> from scipy import stats
        >>> def total_is_4(parts, active):  # give or take 1
        ...     return -((jnp.sum(parts[:, 0], where=active) - 4) ** 2) / 2
        >>> found = transdimensional.fit(key, total_is_4, [stats.norm()], max_components=2)
        >>> print(found.k, found.log_probs.round())
        [0 1 2] [-5. -1. -0.]
    """
    solve = Solve(key, num_chains, num_steps, **options)
    tolerance, method = (
        positive_number("tolerance", tolerance),
        one_of("method", method, plan.METHODS),
    )
    k = checks.range_of_k(min_components, max_components)
    log_factors = np.append(
        np.zeros(k[0]), checks.log_prior_of_k(k_prior, k) + special.gammaln(k + 1)
    )
    numbers, of_component = checks.transformation("prior", prior)
    count, of_shared = checks.transformation("shared", shared)
    checks.require_small(shape := Shape(int(k[-1]), numbers, count))
    if solve.budget < (least := math.ceil(search.LEAST_EVALUATIONS * len(k) / _SEARCH_SHARE)):
        raise ValueError(
            f"max_evaluations must be at least {least:,} for {len(k)} values of k, but is "
            f"{solve.budget:,}."
        )
    row, rest = (
        middle(n, ScoreSetting(x, None)) for n, x in ((numbers, of_component), (count, of_shared))
    )
    example = model.arguments(
        np.tile(row, (shape.slots, 1)), np.ones(shape.slots, bool), rest, params
    )
    fn = callable_in_jax(function("log_likelihood", log_likelihood), *example)
    calls, budget = [(fn, *example)], solve.budget
    if budget == math.inf and isinstance(fn, HostFunction):
        budget = max(_HOST_EVALUATIONS, 4 * least)

    def attempt(params: Any) -> Components:
        tables = (x.within(float_type()) for x in (of_component, of_shared))
        setting = jax.device_put(Setting(*tables, log_factors, np.int32(k[0]), params))  # type: ignore[call-arg]
        job = _Job(solve, LogLikelihood(fn, shape), setting, k, method, tolerance, budget)
        question = {"prior": of_component, "shared": of_shared, "params": params, "method": method}
        question |= {"the range of k": f"{k[0]} to {k[-1]}", "k_prior": log_factors}
        with solve.supervising("transdimensional", question, {"log_likelihood": fn}, calls):
            return job.answer(solve.sample(job.first_plan, job.length_of, job.revised))
        return solve.unfinished()

    is_fine = of_component.is_too_fine_for_float32() or of_shared.is_too_fine_for_float32()
    return solve.precisely(attempt, params, is_wide=is_fine or bool(host_functions_of(calls)))


@dataclass(frozen=True)
class _Job:
    solve: Solve
    likelihood: LogLikelihood
    setting: Setting
    k: np.ndarray
    method: str
    tolerance: float
    budget: float

    def first_plan(self) -> JumpPlan:
        solve, shape, counter = self.solve, self.likelihood.shape, Counter()
        budget = solve.planning_limit("max_evaluations", self.budget)
        likelihoods = Batches(self.likelihood, self.setting, counter, _BATCH, 1, _BATCHES_A_CALL)
        found = search.Search(
            solve.key(0), likelihoods, self.k, _SEARCH_SHARE * budget, solve.backend
        )
        rng, probes = found.rng, found.prior_draws(np.repeat(self.k, _PROBES))
        checks.require_exchangeable(rng, likelihoods, shape, probes)
        nan_share = self._nan_share(found, likelihoods)
        found.run()
        # Far from the data, a large log likelihood may have hidden a small fault.
        checks.require_exchangeable(rng, likelihoods, shape, found.states)
        counter.add(require_precision(self.likelihood, probes_among(found.states), (self.setting,)))
        k, log_masses = found.k, found.log_masses()
        details = {
            "excluded": (self.k[self.k < k[0]], self.k[self.k > k[-1]]),
            "levels": np.array([np.median(found.logs[found.recent.k == each]) for each in k]),
            "search": (found.is_finished, found.screened, found.effort),
            "pool": found.pool,
            "is_revised": False,
            "nan_share": nan_share,
        }
        rough = plan.first_plan(
            plan.flat_in_k(LogPosterior(self.likelihood), k, found.proposals, log_masses),
            k,
            found.states,
            log_weights=log_masses,
            num_evaluations=counter.total,
            params=self.setting._replace(lowest=jax.device_put(np.int32(k[0]))),
            details=details,
        )
        return plan.with_method(plan.piloted(solve, rng, rough, budget), self.method)

    def _nan_share(self, found: search.Search, likelihoods: Batches) -> float:
        """Of the prior, at the worst k above 0. With no component, NaN is usual for a mixture."""
        values = likelihoods(found.prior_draws(np.repeat(self.k[self.k > 0], _NAN_PROBES)))
        share = np.isnan(values).reshape(-1, _NAN_PROBES).mean(1).max(initial=0)
        if share:
            require_float64()
        return float(share)

    def length_of(self, planned: JumpPlan) -> Length:
        solve = self.solve
        most = _MOST_EVALUATIONS if self.budget == math.inf else self.budget - solve.spent
        most = max(most / solve.num_chains, 1)
        first = min(_FIRST_STEPS + _FIRST_STEPS_A_K * len(planned.levels), most)
        return Length(lambda result: np.max(result.log_probs_stderr), self.tolerance, first, most)

    def revised(self, planned: JumpPlan, result: jssamc.Result) -> JumpPlan | None:
        """Once, if the run failed: its chains may have found a mode that the search missed."""
        is_open = self.method == "adaptive" and not self.solve.num_steps
        is_open &= self.solve.spent <= self.budget / 2 and not planned.details["is_revised"]
        if result.converged or not is_open:
            return None
        again = plan.refitted(generator(self.solve.key(1)), planned, result)
        return replace(again, details=again.details | {"is_revised": True})

    def answer(self, result: jssamc.Result) -> Components:
        planned, shape, drawn = result.plan, self.likelihood.shape, jax.device_get(result.draws)
        (shared, rows), count = shape.split(drawn.position.x), drawn.position.k
        is_active = np.arange(shape.slots) < count[..., None]
        components = np.where(is_active[..., None], transformed(self.setting.prior, rows), np.nan)
        named = {"k": count, "components": components}
        if shape.shared:
            named["shared"] = transformed(self.setting.shared, shared)
        (below, above), logs = planned.details["excluded"], np.asarray(result.log_probs, float)
        errors = np.where(np.isfinite(logs), np.asarray(result.log_probs_stderr, float), np.inf)
        log_probs = np.pad(logs, (len(below), len(above)), constant_values=-np.inf)
        result = replace(result, posterior=result.draws.relabelled(named))
        doubts = self._doubts(planned, log_probs)
        return Components(
            k=self.k,
            log_probs=log_probs,
            log_probs_stderr=np.pad(errors, (len(below), len(above))),
            method=self.method,
            sorted_by=int(planned.sampler.move.proposals.column),
            num_screened=planned.details["search"][1],
            **verdict(result, self._failures(planned, logs, drawn), doubts, {"mass_without_draws"}),
        )

    def _failures(
        self, planned: JumpPlan, log_probs: np.ndarray, draws: Any
    ) -> Iterator[jssamc.Caution]:
        k, states = planned.levels, State(*draws.position)
        if len(missed := k[~np.isfinite(log_probs)]):
            remedy = "Raise num_steps" if self.method == "adaptive" else "Use method='adaptive'"
            text = f"No chain reached k = {_listed(missed)}, so there is no estimate. {remedy}."
            yield jssamc.Caution(text, "k_not_reached", len(missed))
        if (excluded := np.concatenate(planned.details["excluded"])).any():
            text = (
                f"With k = {_listed(excluded)}, log_likelihood was not finite at any draw from the "
                "prior, so P(k) shows 0. If that is right, change min_components or "
                "max_components to agree. If not, narrow the prior."
            )
            yield jssamc.Caution(text, "k_not_found", len(excluded))
        if (share := planned.details["nan_share"]) > _MOST_NAN:
            text = (
                f"log_likelihood is NaN on {share:.0%} of the prior of some k, and those states "
                "were rejected. Return -inf where a state is impossible. If a value underflows "
                "there, give a prior for its log."
            )
            yield jssamc.Caution(text, "nan_likelihood", share)
        shared, rows = self.likelihood.shape.split(states.x)
        is_cut = np.asarray(self.setting.prior.is_out_of_reach(rows).any((-2, -1)))
        is_cut |= self.setting.shared.is_out_of_reach(shared).any(-1)
        owns = [draws.stored & (states.k == each) for each in k]
        if (share := max(is_cut[x].sum() / max(x.sum(), 1) for x in owns)) > _MOST_CUT_OFF:
            text = (
                f"{share:.0%} of the draws of some k lie so far out in a prior's tail that its "
                "values cannot be computed. Widen the prior, or check the data's units."
            )
            yield jssamc.Caution(text, "cut_off", share)
        if not planned.details["search"][0]:
            text = (
                "The search for modes ended before it had stopped finding better ones. Raise "
                "max_evaluations, lower max_components or narrow the prior."
            )
            yield jssamc.Caution(text, "search_unfinished")
        tops = [draws.logdensity[own] for own in owns]
        gaps = planned.details["levels"] - np.array([x.max() if len(x) else np.inf for x in tops])
        if gaps.max() > _UNREACHED:
            text = (
                f"With k = {_listed(k[gaps > _UNREACHED])}, the search found a higher mode than "
                "any that the chains reached. Raise num_steps, or narrow the prior."
            )
            yield jssamc.Caution(text, "mode_not_reached", gaps.max())

    def _doubts(self, planned: JumpPlan, log_probs: np.ndarray) -> Iterator[jssamc.Caution]:
        if 0 in planned.details["excluded"][0]:
            text = "log_likelihood is not finite with k = 0, so P(0) = 0. Set min_components=1."
            yield jssamc.Caution(text, "impossible_k", 0)
        if (effort := planned.details["search"][2]) < _LEAST_EFFORT:
            text = (
                f"The budget left the search for modes {effort:.0%} of its usual effort, so it may "
                "have missed a narrow one. Raise max_evaluations."
            )
            yield jssamc.Caution(text, "short_search", effort)
        if len(self.k) > 1 and log_probs.argmax() == len(self.k) - 1:
            mass = math.exp(log_probs[-1])
            text = (
                f"The largest k allowed is the likeliest, with {mass:.0%} of the mass, so the "
                "answer depends on that limit. Raise max_components."
            )
            yield jssamc.Caution(text, "size_limit", mass)


def _listed(k: np.ndarray) -> str:
    return ", ".join(map(str, k))
