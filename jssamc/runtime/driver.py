"""Advances a run in short calls, and keeps its bar and its checkpoint up to date."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from jssamc.core.state import State
from jssamc.runtime.checkpoint import Checkpoint, Place
from jssamc.runtime.devices import OneDevice, Team
from jssamc.runtime.pacing import Pace, Progress


class Driver:
    def __init__(
        self,
        workers: OneDevice,
        team: Team,
        file: Checkpoint | None,
        bar: Progress,
        is_out_of_time: Callable[[], bool],
    ):
        self._workers, self.team, self._file, self._bar = workers, team, file, bar
        self._is_out_of_time, self.out_of_time, self.note = is_out_of_time, False, ""

    def __enter__(self) -> "Driver":
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, _: Any) -> None:
        self._bar.close()
        # The other processes may not have been interrupted, and so cannot be waited for.
        if error is None or (isinstance(error, KeyboardInterrupt) and self.team.alone):
            self._keep()

    def start_at(self, place: Place, cap: int) -> None:
        self.place = self._kept = replace(place, state=self._workers.spread(place.state))
        self.cap, self._pace = cap, Pace()

    def state(self) -> State:
        return self._workers.collected(self.place.state)

    def go_to(self, goal: int) -> None:
        """As far as `goal` steps, rounded up to whole blocks, unless the time runs out."""
        block_steps, goal = self.place.state.clock.block_steps, min(goal, self.cap)
        while self.place.steps < goal and not self.out_of_time:
            blocks = min(-((self.place.steps - goal) // block_steps), self._pace.blocks)
            began = time.perf_counter()
            state = self._workers.advanced(self.place.state, blocks)
            steps = self.place.steps + blocks * block_steps
            self.place = replace(self.place, state=state, steps=steps)
            self._pace.record(blocks, self.team.largest(time.perf_counter() - began))
            self._bar.show(steps, max(self.cap, steps), self.note)
            if self._file is not None and self.team.any(self.team.leads and self._file.is_due()):
                self._keep()
            self.out_of_time = steps < self.cap and self.team.any(self._is_out_of_time())
        if self.place.steps >= self.cap:  # before the estimates, which may take long to compile
            self._keep()

    def _keep(self) -> None:
        if self._file is None or self.place is self._kept:
            return
        place, failed = replace(self.place, state=self.state()), True
        try:
            if self.team.leads:
                self._file.write(place)
            failed = False
        finally:
            failed = self.team.any(failed)
        if failed:
            raise OSError("process 0 could not write the checkpoint. Its error says why.")
        self._kept = self.place
