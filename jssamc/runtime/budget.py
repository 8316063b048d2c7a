"""What ends a solve: a tolerance, a budget of steps or evaluations, or the clock.

All but the clock follow the count of steps, so a key always gives the same result.
"""

import math
import numbers
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from jssamc.estimates.cost import Cost
from jssamc.estimates.result import Result

USUAL_TOLERANCE, USUAL_CAP = 0.05, 10**7  # with no length: probabilities to 5%, in so many steps
_LONGEST_FIRST_ATTEMPT = 500_000  # steps; so that a large cap does not bring a long warm-up
_GROWTH, _GROWTH_FROM_MIN_STEPS = 10, 4  # from one attempt's length to the next's
_LOOKS_PER_DOUBLING = 3
_ENDLESS = 10**11  # steps
_LEAST_GAIN = 0.2  # of max_seconds: the new work that a job with a checkpoint does at least
_GRACE = 0.1  # of max_seconds: for evaluations that the answer needs, once the run has stopped


class OutOfTimeError(Exception):
    """Unwinds a planner, or a call of the compiled kernel, when `max_seconds` has passed."""


class Deadline:
    """The clock of a solve. Compiling counts, so a short job that resumes might never get past it.

    With `must_gain`, time is therefore not up until there has been some new work to keep.
    """

    def __init__(self, max_seconds: Any, must_gain: bool):
        self.seconds = amount("max_seconds", max_seconds) or math.inf
        self._end = time.monotonic() + self.seconds
        self._not_before = math.inf if must_gain else -math.inf

    def remaining(self) -> float:
        return max(self._end, self._not_before) - time.monotonic()

    def check(self) -> None:
        if self.remaining() <= 0:
            raise OutOfTimeError

    def note_new_work(self) -> None:
        self._not_before = min(self._not_before, time.monotonic() + _LEAST_GAIN * self.seconds)

    def allow_for_answer(self) -> None:
        self._end = max(self._end, time.monotonic() + _GRACE * self.seconds)


def attempts_up_to(cap: int, first: int | None = None) -> tuple[int, ...]:
    """The lengths to lay out a warm-up for, in turn.

    Unless given a `first`, all but the last add up to a ninth of the last.
    """
    if first is not None:
        count = int(math.log(max(cap / first, 1), _GROWTH_FROM_MIN_STEPS)) + 1
        return tuple(min(first * _GROWTH_FROM_MIN_STEPS**k, cap) for k in range(count))
    lengths = [cap]
    while lengths[0] > _LONGEST_FIRST_ATTEMPT:
        lengths.insert(0, lengths[0] // _GROWTH)
    return tuple(lengths)


def next_look(done: int, planned: int) -> int:
    """The first look at or after `done`. They start half-way to `planned`, and hit it."""
    number = -_LOOKS_PER_DOUBLING
    while (look := math.ceil(planned * 2 ** (number / _LOOKS_PER_DOUBLING))) < done:
        number += 1
    return look


def worst_error(result: Result) -> float:
    return float(np.max(result.log_probs_stderr))


@dataclass(frozen=True)
class Goal:
    """What ends a run. If it `is_timed`, or has a tolerance, its length is not known beforehand."""

    num_steps: int = _ENDLESS
    max_evaluations: float = math.inf
    is_timed: bool = False
    tolerance: float | None = None
    error: Callable[[Result], Any] = field(default=worst_error, repr=False)
    min_steps: int | None = None

    @property
    def is_open(self) -> bool:
        return self.tolerance is not None or self.is_timed

    def cap(self, cost: Cost, block_steps: int) -> int:
        """In steps. Whole blocks may pass `num_steps`, but never `max_evaluations`."""
        blocks = math.ceil(self.num_steps / block_steps)
        if self.max_evaluations < math.inf:
            blocks = min(blocks, cost.steps_within(self.max_evaluations) // block_steps)
        return blocks * block_steps

    def attempts(self, cap: int, may_start_over: bool) -> tuple[int, ...]:
        cap = min(cap, self.num_steps)
        return attempts_up_to(cap, self.min_steps) if self.is_open and may_start_over else (cap,)

    def assessed(self, result: Result) -> Result:
        """With any checks of the goal's own."""
        return result

    def excess(self, result: Result) -> float:
        """The error over the tolerance; NaN counts as far too much."""
        if self.tolerance is None:
            return 0.0
        return float(np.nan_to_num(np.max(self.error(result)), nan=np.inf)) / self.tolerance

    def is_met(self, result: Result) -> bool:
        return self.tolerance is not None and bool(result.converged) and self.excess(result) <= 1

    def judged(self, result: Result) -> Result:
        """With a note, if it missed the tolerance."""
        excess = self.excess(result)
        return result.noted(missed_tolerance=excess) if excess > 1 else result

    def needs_longer_warmup(self, result: Result) -> bool:
        """Whether the warm-up failed, or is tiny beside the run that the tolerance will take."""
        return not result.converged or self.excess(result) > math.sqrt(_GROWTH)

    def status(self, result: Result) -> str:
        if self.tolerance is None:
            return "converged" if result.converged else "not converged"
        verdict = "" if result.converged else ", not converged"
        error = self.excess(result) * self.tolerance
        return f"error {error:.2g} for a tolerance of {self.tolerance:g}{verdict}"


def amount(name: str, value: Any, *, zero_ok: bool = False) -> float | None:
    if value is None:
        return None
    number = value.item() if isinstance(value, jax.Array) and not value.ndim else value
    is_number = isinstance(number, numbers.Real) and not isinstance(number, bool)
    if not (is_number and math.isfinite(number) and (number > 0 or (zero_ok and number == 0))):
        least = "at least 0" if zero_ok else "above 0"
        raise ValueError(f"{name} must be a finite number {least}, but is {value!r}.")
    return float(number)
