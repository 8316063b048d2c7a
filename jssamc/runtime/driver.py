"""Advances a run in short calls until its goal is met, and keeps its bar and checkpoint current."""

import math
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import NamedTuple

from jssamc.estimates.assemble import compile_result
from jssamc.estimates.result import Result
from jssamc.runtime.budget import Deadline, Goal, OutOfTimeError, next_look
from jssamc.runtime.checkpoint import Checkpoint
from jssamc.runtime.cores import usable_cores
from jssamc.runtime.devices import OneDevice, Team
from jssamc.runtime.job import Job
from jssamc.runtime.journal import Journal
from jssamc.runtime.pacing import Pace, Progress
from jssamc.runtime.resuming import Place
from jssamc.target.functions import own_exceptions


class Wider(NamedTuple):
    """Workers that take over once an attempt is planned for so many steps, or has taken them."""

    steps: float
    workers: Callable[[], OneDevice]


class Driver:
    """One run of a `job`. `seconds` is the CPU time of its calls, but for the one that compiles."""

    def __init__(
        self,
        job: Job,
        goal: Goal,
        workers: OneDevice,
        wider: Wider,
        team: Team,
        deadline: Deadline,
        journal: Journal,
        file: Checkpoint | None,
        bar: Progress,
    ):
        self._job, self._goal, self._workers, self._team = job, goal, workers, team
        self._deadline, self._journal, self._file, self._bar = deadline, journal, file, bar
        self._wider = wider
        self._given_up: Result | None = None
        self._status, self._is_compiled, self.seconds = "", False, 0.0

    def run(self, place: Place, keeps_partial: bool) -> Result:
        """The result at the goal; or so far, when the time is up or, if asked, at Ctrl-C."""
        self._start_at(place)
        try:
            with own_exceptions(self._journal):
                result = self._until_goal()
            self._keep()
            return result
        except (OutOfTimeError, KeyboardInterrupt) as stop:
            is_late = isinstance(stop, OutOfTimeError)
            if is_late or self._team.alone:  # others may not have had Ctrl-C, so cannot be awaited
                self._keep()
            if not (is_late or keeps_partial) or not (self._given_up or self._place.steps):
                raise
            self._deadline.allow_for_answer()
            return self._best_so_far().noted(**{"out_of_time" if is_late else "interrupted": 1})
        finally:
            self._bar.close()

    def _until_goal(self) -> Result:
        """Look at the error now and then, and start over if the warm-up proves too short."""
        goal, looked = self._goal, -1
        while True:
            length, *longer = self._place.attempts
            least = max(self._place.steps, looked + 1, length if goal.min_steps else 0)
            block_steps = self._place.state.clock.block_steps
            planned, least = (math.ceil(steps / block_steps) for steps in (length, least))
            self._go_to(next_look(least, planned) * block_steps if goal.is_open else goal.num_steps)
            result, looked = self._result(), self._place.steps
            if not goal.is_open or looked >= self._cap or self._team.any(goal.is_met(result)):
                return result
            self._check_time()
            self._status = goal.status(result)
            if looked == planned * block_steps and longer:
                spent = result.num_evaluations
                room = min(self._job.cap(goal, replace(self._place, spent=spent)), goal.num_steps)
                has_room = room >= min(2 * length, longer[0])
                if has_room and self._team.any(goal.needs_longer_warmup(result)):
                    self._start_at(self._job.fresh((min(longer[0], room), *longer[1:]), spent))
                    self._given_up, looked = result, -1

    def _start_at(self, place: Place) -> None:
        self._place = self._kept = replace(place, state=self._workers.spread(place.state))
        self._cap, self._pace = self._job.cap(self._goal, place), Pace()

    def _go_to(self, steps: int) -> None:
        """As far as `steps`, rounded up to whole blocks."""
        block_steps, wanted = self._place.state.clock.block_steps, steps
        while self._place.steps < (steps := min(wanted, self._cap)):
            if max(self._place.steps, self._place.attempts[0]) >= self._wider.steps:
                self._widen()
            if not self._is_compiled and self._team.alone and usable_cores() > 1:
                self._compile_side_by_side()
            ahead = min(steps, self._wider.steps) - self._place.steps
            blocks = min(math.ceil(ahead / block_steps), self._pace.blocks)
            began, cpu_began = time.perf_counter(), time.process_time()
            state = self._workers.advanced(self._place.state, blocks)
            done = self._place.steps + blocks * block_steps
            self._place = replace(self._place, state=state, steps=done)
            if state.chains.ledger.extra_evaluations is not None:
                self._cap = self._job.cap(self._goal, self._collected())
            self._journal.cover_recent()
            self._deadline.note_new_work()
            self.seconds += self._is_compiled * (time.process_time() - cpu_began)
            self._is_compiled = True
            self._pace.record(blocks, self._team.largest(time.perf_counter() - began))
            self._bar.show(done, max(self._cap, done), self._status)
            # At the cap, before the estimates, which may take long to compile.
            if self._file and self._team.any(done >= self._cap or self._is_write_due()):
                self._keep()
            if done < steps:
                self._check_time()

    def _compile_side_by_side(self) -> None:
        """The steps and the estimates. A user's functions are traced on this thread alone."""
        job = self._job
        with ThreadPoolExecutor(1) as thread:
            thread.submit(self._workers.compiler(self._place.state))
            compile_result(job.engine.backend, job.sampler, self._collected().state, job.params)

    def _widen(self) -> None:
        self._workers, self._wider = self._wider.workers(), self._wider._replace(steps=math.inf)
        self._place = replace(self._place, state=self._workers.spread(self._place.state))
        self._pace, self._is_compiled = Pace(), False

    def _is_write_due(self) -> bool:
        return self._file is not None and self._team.leads and self._file.is_due()

    def _check_time(self) -> None:
        if self._team.any(self._deadline.remaining() <= 0):
            raise OutOfTimeError

    def _collected(self) -> Place:
        return replace(self._place, state=self._workers.collected(self._place.state))

    def _result(self) -> Result:
        return self._goal.assessed(self._job.result(self._collected(), self._goal))

    def _best_so_far(self) -> Result:
        """An attempt that was given up may still be the longest."""
        result, given_up = self._result(), self._given_up
        if given_up is None or given_up.num_steps <= result.num_steps:
            return result
        return given_up.after(result.num_evaluations - given_up.num_evaluations)

    def _keep(self) -> None:
        if self._file is not None and self._place is not self._kept:
            place, file = self._collected(), self._file
            self._team.led(lambda: file.write(place))
            self._kept = self._place
