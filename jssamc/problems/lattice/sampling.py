"""The density of states from a flat-histogram run."""

import math
from dataclasses import replace
from typing import Any, Unpack

import jax
import numpy as np

import jssamc
from jssamc.planning.plan import Plan, Recorded
from jssamc.support import generator

from .._shared import Estimates, Length, Options, Solve, positive_number, verdict
from .answer import DensityOfStates
from .counting import counts_of, failures
from .models import Model
from .target import Target, target_of

TOLERANCE = 0.015
_PLAN_SHARE = 1 / 3  # of the steps, at most
_LEAST_SWEEPS, _LEAST_STAGES = 20_000, 12  # a run's length, also in the plan's last stages
_LEAST_UPDATES, _STEP_COST = 8e6, 30  # about a second, which makes a small model far more exact
# Over all chains, unless asked for more: some minutes of one core.
_MOST_UPDATES, _MOST_STEPS = 1.5e11, 1e8
_SINGLE_FLIP_STEPS = 20  # that take as long as one small sweep


def density_of_states(
    key: Any,
    model: Model,
    *,
    num_steps: int | float | None = None,
    num_chains: int = 16,
    tolerance: float = TOLERANCE,
    magnetisation: bool = False,
    **options: Unpack[Options],
) -> DensityOfStates:
    """Estimate ln g(E), the log of the number of states with each energy.

    Args:
        key: a JAX random key.
        model: from `potts` or `from_bonds`.
        num_steps: updates of single sites in each chain, after the plan. By default, as many as
            `tolerance` needs.
        num_chains: independent chains, whose spread gives the error bars.
        tolerance: the RMS standard error of ln g to stop at, if `num_steps` is not given.
        magnetisation: also estimate ln g(E, M), for up to 144 spins with two states.
        options: the budgets, `checkpoint` and the rest, as in `jssamc.run`. An evaluation is the
            update of one site.

    Example:
        >>> states = lattice.density_of_states(key, lattice.potts(3, 3))
        >>> print(states.converged, np.exp(states.log_g).sum().round())  # 3 ** 9
        True 19683.0
    """
    if not isinstance(model, Model):
        raise TypeError(
            f"model must come from lattice.potts or lattice.from_bonds, but is {model!r}."
        )
    tolerance = positive_number("tolerance", tolerance)
    solve = Solve(key, num_chains, num_steps, **options)
    if solve.backend == "auto" and solve.platform == "cpu":
        solve.backend = "cpu"  # a sweep looks dear, but runs best with the chains in vector lanes
    rng = generator(solve.key(0))
    target = target_of(model, bool(magnetisation), solve.num_chains, solve.backend, rng)
    most = _most_steps(solve, target)

    def error(result: jssamc.Result) -> float:
        return counts_of(model, target.planner.census(result), target.columns).error

    def make_plan() -> Plan:
        planner, seconds = target.planner, solve.planning_seconds(_PLAN_SHARE)
        stage = planner.explore(solve.key(1), _PLAN_SHARE * most, seconds)
        first: float = max(_LEAST_SWEEPS * target.stride, _LEAST_STAGES * planner.last_stage)
        first = max(first, _LEAST_UPDATES / (target.updates + _STEP_COST))
        if stage is not None and math.isfinite(excess := error(stage) / tolerance):
            first = max(first, planner.last_stage * min(excess**2 / 2, 100))
        recorded = Recorded(**{k: x for k, x in planner.options.items() if k in Recorded._fields})
        fields = {"params": planner.options["params"], "recorded": recorded, "details": first}
        return Plan.of(planner.sampler, planner.starts, planner.num_evaluations, **fields)

    question = {"the model": (model.pairs, model.couplings, model.states), "M": target.columns}
    with solve.supervising("lattice", question, target.functions._asdict()):
        result = solve.sample(make_plan, lambda x: Length(error, tolerance, x.details, most))
        return _answer(model, target, result)
    return solve.unfinished()


def _most_steps(solve: Solve, target: Target) -> float:
    """Also puts the solve's limits in steps, each of which may update every site."""
    chains, most = (
        solve.num_chains,
        _MOST_STEPS * (_SINGLE_FLIP_STEPS if target.updates == 1 else 1),
    )
    if solve.budget < (least := 100 * chains * target.updates):
        raise ValueError(
            f"max_evaluations must be at least {least:,} for this model and {chains} chains, "
            f"but is {solve.budget:,}. Each site's update counts as one."
        )
    if solve.num_steps:
        solve.num_steps = math.ceil(solve.num_steps / target.updates)
    if solve.budget < math.inf:
        solve.budget //= target.updates
        return min(solve.num_steps or math.inf, solve.budget / chains)
    return solve.num_steps or min(_MOST_UPDATES / target.updates, most) / chains


def _answer(model: Model, target: Target, result: jssamc.Result) -> DensityOfStates:
    census = target.planner.census(result)
    counts = counts_of(model, census, target.columns)
    levels = (counts.energy - model.lowest) // model.spacing
    if model.is_symmetric and target.columns == 1:  # only the lower half is sampled
        levels = np.minimum(levels, model.num_levels - 1 - levels)
    regions = levels[:, None] * target.columns + np.arange(target.columns)
    details = counts.energy, regions, model.sites * math.log(model.states)
    energies = model.lowest + model.spacing * (np.asarray(result.draws.region) // target.columns)
    plan = replace(result.plan, details=details, estimates=_estimates)
    result = replace(result, plan=plan, posterior=result.draws.relabelled({"energy": energies}))
    fields = verdict(result, failures(model, census, counts), hidden=["mass_without_draws"])
    fields["num_evaluations"] *= target.updates
    return DensityOfStates(
        model.name,
        model.sites,
        counts.energy,
        counts.log_g[0],
        counts.log_g[1:],
        _lowest_states(model, target, result),
        counts.joint,
        **fields,
    )


def _estimates(plan: Plan, result: jssamc.Result) -> Estimates:
    """From the visits alone, so rougher than from the counts of flips, which need the host."""
    energy, regions, log_total = plan.details

    def log_g(log_probs: Any) -> Any:
        return jax.nn.log_softmax(jax.nn.logsumexp(log_probs[regions], 1)) + log_total

    value, stderr = jssamc.jackknife(log_g, result)
    return Estimates({"energy": energy, "log_g": value, "stderr": stderr}, result)


def _lowest_states(model: Model, target: Target, result: jssamc.Result) -> np.ndarray:
    """The distinct ones that were kept, with the values renamed in order of first appearance."""
    kept = [np.concatenate(x.position.spins, -1) for x in (result.chain_best, result.draws)]
    spins = np.vstack([x.reshape(-1, model.sites) for x in kept]).astype(int)
    spins = spins[:, np.argsort(target.sites)]
    energies = model.energy(spins)
    spins = spins[energies == energies.min()]
    if not model.is_potts:
        return np.unique(spins * spins[:, :1], axis=0)

    def renamed(row: np.ndarray) -> np.ndarray:
        _, firsts, which = np.unique(row, return_index=True, return_inverse=True)
        return np.argsort(np.argsort(firsts))[which]

    return np.unique([renamed(row) for row in spins], axis=0)
