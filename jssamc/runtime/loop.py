"""`run`: a host loop over the kernel of `run_chains`."""

import contextlib
import hashlib
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
from jax import Array

from jssamc.chains import checked_sampler, engine_for
from jssamc.core import identity
from jssamc.core.sampler import Sampler
from jssamc.estimates.assemble import noted
from jssamc.estimates.result import Result
from jssamc.planning import automatic
from jssamc.runtime import archive, stopping
from jssamc.runtime.checkpoint import Checkpoint, Stored
from jssamc.runtime.devices import Team, chosen_devices, workers_for
from jssamc.runtime.driver import Driver
from jssamc.runtime.job import Job, require_values
from jssamc.runtime.pacing import Progress
from jssamc.support import PyTree, checked_key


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
) -> Result:
    """`run_chains` for long work: the same arguments and numbers, but not under `jit` or `grad`.

    It also plans the regions of a sampler that has none.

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
        devices: JAX devices to share the chains among, or how many; by default all.

    Example:
        >>> result = jssamc.run(key, sampler, start, num_steps=100_000, checkpoint="run.npz")
        >>> print(f"{result.log_probs[-1]:.0f}")
        -8
    """
    require_values((key, sampler, position, params))
    checked_key(key)
    checked_sampler(sampler)
    goal = stopping.Goal(num_steps, tolerance, error, min_steps, max_evaluations, max_seconds)
    devices = chosen_devices(devices)
    every = stopping.amount("checkpoint_every", checkpoint_every, zero_ok=True)
    path = None if checkpoint is None else archive.as_path("checkpoint", checkpoint)
    if every is not None and path is None:
        raise ValueError("checkpoint_every needs a file to write. Give checkpoint= too.")
    if on_interrupt not in ("raise", "return"):
        raise ValueError(f"on_interrupt must be 'raise' or 'return', but is {on_interrupt!r}.")
    team, stored = Team(devices), Stored(path) if path is not None and path.exists() else None
    if path is not None and team.leads and stored is None:
        archive.check_writable(path)

    with _without_a_mesh():
        start = position.state if isinstance(position, Result) else position
        job = Job(
            sampler,
            start,
            num_chains,
            params,
            (observe, observe_every, num_draws, trace),
            devices[0].platform,
        )
        if automatic.needs_plan(sampler):
            job.plan_regions(key, goal, getattr(stored or position, "plan", None))
        place = job.first_place(goal, stored)
        job.engine = engine_for(backend, job.sampler, place.state, params, job.platform)

        file = None
        if path is not None or not team.alone:
            settings = identity.settings(key, job.sampler, start, place.state, params)
            if path is not None:
                file = Checkpoint(path, every, job.sampler, params, settings, place, job.plan)
                place = place if stored is None else file.resumed(stored)
                if team.leads and place.steps < job.cap(goal, place):
                    archive.check_writable(path)
            _check_same_call(team, (settings, place.steps, goal, path is None))
        if place.steps > job.cap(goal, place):
            _warn(
                f"the checkpoint has already run {place.steps:,} steps, more than num_steps. The "
                "result is that of the longer run."
            )

        workers = workers_for(devices, job.engine.backend, key, job.sampler, place.state, params)
        bar = Progress(team.leads and progress, sampler.name, place.steps, job.cap(goal, place))
        with Driver(workers, team, file, bar, goal.is_out_of_time) as driver:
            driver.start_at(place, job.cap(goal, place))
            result = _until(goal, job, driver, on_interrupt == "return" and team.alone)
    is_met, result = goal.is_met(result), automatic.judged(result)
    if goal.tolerance is None or is_met:
        return result
    if error is None:  # whoever defines the error also reports it
        _warn(
            f"the run reached num_steps before its tolerance, with {goal.status(result)}. Raise "
            "num_steps or the budget, or see result.summary()."
        )
    excess = goal.excess(result)
    return noted(result, missed_tolerance=excess) if excess > 1 else result


def _until(goal: stopping.Goal, job: Job, driver: Driver, keeps_partial: bool) -> Result:
    """Go on until the goal is met, starting over with a longer plan when one proves too short."""
    given_up, why = None, {}
    try:
        looked = -1
        while True:
            plan, *longer = driver.place.plans
            least = max(driver.place.steps, looked + 1, plan if goal.min_steps else 0)
            block_steps = driver.place.state.clock.block_steps
            planned, least = (math.ceil(steps / block_steps) for steps in (plan, least))
            driver.go_to(
                stopping.next_look(least, planned) * block_steps if goal.is_open else driver.cap
            )
            result, looked = job.result(driver), driver.place.steps
            if not goal.is_open or looked >= driver.cap or driver.team.any(goal.is_met(result)):
                return result
            if driver.out_of_time:
                why = {"out_of_time": 1}
                break
            driver.note = goal.status(result)
            if looked == planned * block_steps and longer:
                after = replace(driver.place, spent=result.num_evaluations)
                room = min(job.cap(goal, after), goal.num_steps)
                if room >= min(2 * plan, longer[0]) and driver.team.any(
                    goal.needs_longer_plan(result)
                ):
                    place = job.fresh((min(longer[0], room), *longer[1:]), after.spent)
                    driver.start_at(place, job.cap(goal, place))
                    given_up, looked = result, -1
    except KeyboardInterrupt:
        if not keeps_partial or (given_up is None and not driver.place.steps):
            raise
        result, why = job.result(driver), {"interrupted": 1}
    if given_up is not None and given_up.num_steps > result.num_steps:
        unused = result.num_evaluations - given_up.num_evaluations
        result = replace(given_up, _cost=given_up._cost.after(unused))
    return noted(result, **why)


def _without_a_mesh() -> Any:
    """`run` places the chains itself, whatever mesh the caller has set."""
    if jax.sharding.get_abstract_mesh().empty:
        return contextlib.nullcontext()
    return jax.set_mesh(None)


def _warn(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=3)


def _check_same_call(team: Team, call: Any) -> None:
    if not team.agrees_on(hashlib.sha256(repr(call).encode()).hexdigest()):
        raise ValueError(
            "the processes disagree about the run. Each must call run with the same key, sampler, "
            "start, params and options, and see the same checkpoint file. For a separate run in "
            "each process, pass devices=jax.local_devices()."
        )
