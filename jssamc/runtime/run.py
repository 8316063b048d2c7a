"""`run`, which drives the kernel of `run_chains` from the host, and `run_plan`, which is pure."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jssamc.chains import run_chains
from jssamc.core.sampler import Sampler
from jssamc.core.state import State
from jssamc.core.target import user_args
from jssamc.estimates.checks import is_too_coarse
from jssamc.estimates.result import Result
from jssamc.partitions import has_coarse_edges
from jssamc.planning import automatic
from jssamc.planning.plan import Plan
from jssamc.planning.posterior import is_hamiltonian
from jssamc.precision import (
    can_widen,
    has_float64,
    in_float64,
    probes_among,
    require_float64,
    require_precision,
)
from jssamc.runtime import archive
from jssamc.runtime.budget import USUAL_CAP, USUAL_TOLERANCE, Goal, amount, worst_error
from jssamc.runtime.job import Job, require_values
from jssamc.runtime.pools import Pool
from jssamc.runtime.posterior_goal import PosteriorGoal, with_parameters
from jssamc.runtime.solve import Solve, host_functions_of, is_stopped, warn
from jssamc.starting import (
    PerChain,
    as_arrays,
    checked_sampler,
    count_and_example,
    refresh,
    user_calls,
)
from jssamc.support import PyTree, function, is_key, whole_number
from jssamc.target.functions import on_host

_STORED_POINTS = 16  # of each stage of a plan, in a checkpoint: enough to start `run_plan` from
_PLAN_CHAINS = 16
_MOST_DRAWS, _DRAW_BYTES = 2000, 2**23  # for each chain of `run_plan`; a gradient rests on them


def run(
    key: Array,
    sampler: Sampler,
    position: PyTree,
    *,
    num_chains: int | None = None,
    num_steps: int | float | None = None,
    params: PyTree = None,
    observe: Callable[..., PyTree] | None = None,
    observe_every: int = 1,
    num_draws: int | None = None,
    trace: int = 0,
    backend: str = "auto",
    progress: bool | None = None,
    tolerance: float | None = None,
    error: Callable[[Result], Any] | None = None,
    min_steps: int | float | None = None,
    max_evaluations: int | float | None = None,
    max_seconds: float | None = None,
    on_interrupt: str = "raise",
    checkpoint: archive.PathLike | None = None,
    checkpoint_every: float | None = None,
    devices: int | Sequence[Any] | None = None,
    pool: Pool | None = None,
) -> Result:
    """`run_chains` for long work: the same arguments and numbers, but not under `jit` or `grad`.

    It also plans the regions of a sampler that has none. The budgets, the bar, Ctrl-C and the
    checkpoint cover that plan too. If it is stopped there, the answer is `Unfinished`. It takes
    float64 for a host function, and where rounding would show; the result is then in NumPy arrays.

    With no length, tolerance or budget, `adaptive(logdensity_fn)` samples the posterior until each
    parameter has an effective sample size of 1,000 and an R-hat of at most 1.01: docs/posteriors.md
    has the caps. Any other sampler then gets a `tolerance` of 0.05, within 10^7 steps.

    Args:
        progress: whether to show a bar; by default, on a terminal and in a notebook.
        tolerance: stop once the run has converged and every `log_probs_stderr` is at most this.
            `num_steps` is then the cap, and reaching it first gives a warning.
        error: a function of the result, for `tolerance` to apply to in place of those.
        min_steps: with `tolerance`, the length of the first attempt.
        max_evaluations: of the log density, in all; `result.num_evaluations` never passes it.
        max_seconds: of wall time, compiling included. The run stops soon after.
        on_interrupt: at Ctrl-C, "raise", or "return" the result so far.
        checkpoint: a file to keep the run in. The same call resumes it, and a larger `num_steps`
            extends it.
        checkpoint_every: seconds between writes; by default they grow from 0.5 to 60.
        devices: JAX devices to share the chains among, or how many devices or CPU cores. By default
            it is all devices, and in a long run all cores.
        pool: any object with `map`, whose workers evaluate the host functions, a position at a
            time. If the sampler has none, its log density is taken as one.

    Example:
        >>> result = jssamc.run(key, sampler, start, num_steps=100_000, checkpoint="run.npz")
        >>> print(f"{result.log_probs[-1]:.0f}")
        -8
    """
    require_values((key, sampler, position, params))
    checked_sampler(sampler)
    if error is not None and tolerance is None:
        raise TypeError("error is what tolerance applies to. Give tolerance= too.")
    has_length = any(x is not None for x in (num_steps, tolerance, max_evaluations, max_seconds))
    is_of_energy = automatic.is_of_energy(sampler)
    for_posterior = is_of_energy and not has_length
    if not (has_length or for_posterior):
        num_steps, tolerance = USUAL_CAP, USUAL_TOLERANCE
    start = position.state if isinstance(position, Result) else position
    count = count_and_example(start, num_chains)[0]
    if count == 1 and not has_length:
        raise ValueError("with no length, the chains must agree, so give num_chains=4 or more.")
    solve = Solve(
        key,
        count,
        num_steps,
        max_evaluations=max_evaluations,
        max_seconds=max_seconds,
        checkpoint=checkpoint,
        checkpoint_every=checkpoint_every,
        on_interrupt=on_interrupt,
        progress=progress,
        devices=devices,
        backend=backend,
        pool=pool,
    )
    goal = Goal(
        solve.num_steps or Goal.num_steps,
        solve.budget,
        solve.is_timed,
        amount("tolerance", tolerance),
        worst_error if error is None else function("error", error),
        None if min_steps is None else whole_number("min_steps", min_steps),
    )
    calls = user_calls(sampler, position, params, observe)
    if pool is not None and not host_functions_of(calls):
        sampler = replace(sampler, logdensity_fn=on_host(sampler.logdensity_fn))
        calls[0] = (sampler.logdensity_fn, *calls[0][1:])

    is_on_host = bool(host_functions_of(calls))
    probes = automatic.probes_for(sampler, is_on_host)

    def attempt(sampler: Sampler, position: PyTree, params: PyTree) -> Result:
        start = position.state if isinstance(position, Result) else position
        refresh(sampler, position, params, observe)
        with solve.supervising("run", {"the start": start, "params": params}, calls=calls):
            recording = observe, observe_every, num_draws, trace
            job = Job(sampler, start, count, params, recording, solve.platform, asked_start=start)
            job.spent = solve.abandoned + probes
            if automatic.needs_plan(sampler):
                job = _planned(key, solve, job, None if for_posterior else goal, position)
            elif not goes_on:
                require_precision(sampler.logdensity_fn, _probes(start), user_args(params))
            own = PosteriorGoal.of(job.plan, goal.min_steps) if for_posterior else goal
            result = solve.run(key, job, own, solve.file, bool(solve.file and solve.file.has_run))
            is_limited = solve.file or solve.is_timed or solve.budget < math.inf
            if is_too_coarse(result.diagnostics) and not (
                is_limited or goes_on or is_stopped(result)
            ):
                require_float64()
            if is_of_energy and not for_posterior:
                result = with_parameters(result, is_judged=is_hamiltonian(job.plan))
            return automatic.judged(result, probes)
        return solve.unfinished()

    is_wide = is_on_host or has_coarse_edges(sampler.partition)
    if goes_on := isinstance(start, State):
        is_wide = has_float64(start.chains.walkers.logdensity)
    result = solve.precisely(attempt, sampler, position, params, is_wide=is_wide)
    # Whoever defines the error also reports it.
    is_judged = tolerance is not None and error is None and isinstance(result, Result)
    if is_judged and not (goal.is_met(result) or is_stopped(result)):
        warn(
            f"the run reached num_steps before its tolerance, with {goal.status(result)}. "
            "Raise num_steps or the budget, or see result.summary()."
        )
    if (
        for_posterior
        and isinstance(result, Result)
        and not (result.converged or is_stopped(result))
    ):
        warn(f"the posterior has not converged. {result.warnings[0]} See result.summary().")
    return result


def _probes(start: PyTree) -> PyTree:
    """Positions of a start of any kind, stacked."""
    given = start if isinstance(start, PerChain) else PerChain(as_arrays(start), 0)
    rows = jax.tree.map(
        lambda x: (x if is_key(x) else np.asarray(x)).reshape(-1, *x.shape[given.axes :]),
        given.positions,
    )
    return probes_among(rows)


def _planned(key: Array, solve: Solve, job: Job, goal: Goal | None, position: PyTree) -> Job:
    """With regions from a plan, which is for the posterior if there is no `goal`.

    A run that goes on keeps the plan of its checkpoint or result.
    """
    plan, start = solve.file.plan() if solve.file else None, job.start
    if plan is None and isinstance(position, Result):
        plan = position.plan
    if plan is None and isinstance(start, State):
        raise ValueError(
            "this sampler has no partition, and the start has no plan to take one from. Give "
            "the result of the earlier run, not its state, and the sampler that made it."
        )
    if plan is None:
        size, budget = None, math.inf
        if goal is not None:
            budget = solve.planning_limit("max_evaluations", goal.max_evaluations)
            size = min(solve.planning_limit("num_steps", goal.num_steps) * solve.num_chains, budget)
        plan = automatic.plan_for(key, job.sampler, start, job.params, size, budget, solve.backend)
        plan = plan.after(job.spent)
    if plan.points is not None and not isinstance(start, State):
        start = plan.starts(solve.num_chains, automatic.STARTS_PER_CHAIN)
    few = jax.tree.map(lambda x: x[:, :_STORED_POINTS], plan.points)
    sampler = automatic.planned(job.sampler, plan)
    return replace(
        job,
        sampler=sampler,
        start=start,
        plan=replace(plan, sampler=sampler, params=job.params),
        stored_plan=replace(plan, points=few, sampler=None, params=None),
    )


def run_plan(
    key: Array,
    plan: Plan,
    *,
    num_steps: int | float,
    num_chains: int = _PLAN_CHAINS,
    params: PyTree = None,
    backend: str = "auto",
) -> Any:
    """A problem's answer again, from its plan. It is pure: use it under `jit`, `vmap` and `grad`.

    Args:
        key: a JAX random key.
        plan: the `plan` of an answer, which was made once, on the host.
        num_steps: for each chain.
        num_chains: independent chains, whose spread gives the error bars.
        params: in place of those that were planned for, and of the same shapes. The further they
            are from those, the more steps it takes to converge.
        backend: as in `run_chains`.

    Returns:
        The problem's `Estimates`, such as `log_z` or `log_p`; for a plan of `run`, a `Result`.

    Example:
        >>> plan = evidence.fit(key, logdensity_fn, log_likelihood, start).plan
        >>> again = jax.jit(lambda key: jssamc.run_plan(key, plan, num_steps=20_000))(key)
        >>> print(again.converged, abs(again.log_z - np.log(1 / 4)) < 0.05)
        True True
    """
    if not isinstance(plan, Plan):
        raise TypeError(
            f"plan must be the plan of a sampled answer, but is {type(plan).__name__}. An exact "
            "answer has none, and a sampler that was given its regions goes to run_chains."
        )
    if plan.sampler is None or plan.points is None:
        raise ValueError(
            "this plan has no sampler. If it was loaded, repeat the call that made the answer, as "
            "a file holds no functions: with its checkpoint, that costs next to nothing. If it is "
            "from climb or cool, build a sampler on its levels and give that to run_chains."
        )
    rerun = partial(_rerun, key, num_steps, num_chains, backend)
    if has_float64(plan.points) and can_widen((key, plan, params)):
        return in_float64(rerun, plan, params)
    return rerun(plan, params)


def _rerun(
    key: Array, num_steps: Any, num_chains: int, backend: str, plan: Plan, params: PyTree
) -> Any:
    plan = plan if params is None else plan.with_params(params)
    size = sum(math.prod(x.shape[2:]) * x.dtype.itemsize for x in jax.tree.leaves(plan.points))
    recorded = plan.recorded._replace(num_draws=min(max(_DRAW_BYTES // size, 20), _MOST_DRAWS))
    result = run_chains(
        key,
        plan.own_sampler,
        plan.starts(num_chains),
        num_steps=num_steps,
        params=plan.params,
        backend=backend,
        **recorded._asdict(),
    )
    result = replace(result, plan=plan).noted(plan_failed=plan.num_failures)
    return automatic.judged(result) if plan.estimates is None else plan.estimates(plan, result)
