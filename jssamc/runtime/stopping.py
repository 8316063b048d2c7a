"""When a run looks at its error, and what it does then.

But for `max_seconds`, all of it follows the step count, so a seed always gives the same result.
"""

import math
import numbers
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jssamc.estimates.cost import Cost
from jssamc.estimates.result import Result
from jssamc.support import function, whole_number

_LONGEST_FIRST_PLAN, _PLAN_RATIO, _OWN_PLAN_RATIO = 500_000, 10, 4
_LOOKS_PER_DOUBLING = 3
_ENDLESS = 10**11  # steps


def plans_up_to(cap: int, first: int | None = None) -> tuple[int, ...]:
    """The lengths to plan a warm-up for, in turn. Unless given a `first`, all but the last add up
    to a ninth of it."""
    if first is not None:
        count = int(math.log(max(cap / first, 1), _OWN_PLAN_RATIO)) + 1
        return tuple(min(first * _OWN_PLAN_RATIO**k, cap) for k in range(count))
    plans = [cap]
    while plans[0] > _LONGEST_FIRST_PLAN:
        plans.insert(0, plans[0] // _PLAN_RATIO)
    return tuple(plans)


def next_look(done: int, planned: int) -> int:
    """The first look at or after `done`. They start half-way through the plan, and hit its end."""
    number = -_LOOKS_PER_DOUBLING
    while (look := math.ceil(planned * 2 ** (number / _LOOKS_PER_DOUBLING))) < done:
        number += 1
    return look


def worst_error(result: Result) -> float:
    return float(np.max(result.log_probs_stderr))


class Goal:
    """What ends a run: an error that is small enough, or one of three budgets."""

    def __init__(
        self,
        num_steps: Any,
        tolerance: Any,
        error: Callable[[Result], Any] | None,
        min_steps: Any,
        max_evaluations: Any,
        max_seconds: Any,
    ):
        if all(x is None for x in (num_steps, tolerance, max_evaluations, max_seconds)):
            raise TypeError("give num_steps, tolerance, max_evaluations or max_seconds.")
        if error is not None and tolerance is None:
            raise TypeError("error is what tolerance applies to. Give tolerance= too.")
        self.num_steps = _ENDLESS if num_steps is None else whole_number("num_steps", num_steps)
        self.tolerance = amount("tolerance", tolerance)
        self._error = worst_error if error is None else function("error", error)
        self.min_steps = None if min_steps is None else whole_number("min_steps", min_steps)
        self.max_evaluations = math.inf
        if max_evaluations is not None:
            self.max_evaluations = whole_number("max_evaluations", max_evaluations)
        self._end = time.monotonic() + (amount("max_seconds", max_seconds) or math.inf)

    @property
    def is_open(self) -> bool:
        """Whether the run's length is unknown, so that the warm-up cannot be planned from it."""
        return self.tolerance is not None or self._end < math.inf

    def cap(self, cost: Cost, block_steps: int) -> int:
        """In steps. Whole blocks may pass `num_steps`, but never `max_evaluations`."""
        blocks = math.ceil(self.num_steps / block_steps)
        if self.max_evaluations < math.inf:
            blocks = min(blocks, cost.steps_within(self.max_evaluations) // block_steps)
        return blocks * block_steps

    def plans(self, cap: int, may_start_over: bool) -> tuple[int, ...]:
        cap = min(cap, self.num_steps)
        return plans_up_to(cap, self.min_steps) if self.is_open and may_start_over else (cap,)

    def is_out_of_time(self) -> bool:
        return time.monotonic() >= self._end

    def excess(self, result: Result) -> float:
        """The error over the tolerance; NaN counts as far too much."""
        if self.tolerance is None:
            return 0.0
        return float(np.nan_to_num(np.max(self._error(result)), nan=np.inf)) / self.tolerance

    def is_met(self, result: Result) -> bool:
        return self.tolerance is not None and bool(result.converged) and self.excess(result) <= 1

    def needs_longer_plan(self, result: Result) -> bool:
        """Whether the warm-up failed, or is tiny beside the run that the tolerance will take."""
        return not result.converged or self.excess(result) > math.sqrt(_PLAN_RATIO)

    def status(self, result: Result) -> str:
        if self.tolerance is None:
            return "converged" if result.converged else "not converged"
        verdict = "" if result.converged else ", not converged"
        error = self.excess(result) * self.tolerance
        return f"error {error:.2g} for a tolerance of {self.tolerance:g}{verdict}"

    def __repr__(self) -> str:
        return repr((self.num_steps, self.tolerance, self.min_steps, self.max_evaluations))


def amount(name: str, value: Any, *, zero_ok: bool = False) -> float | None:
    if value is None:
        return None
    number = value.item() if isinstance(value, jax.Array) and not value.ndim else value
    is_number = isinstance(number, numbers.Real) and not isinstance(number, bool)
    if not (is_number and math.isfinite(number) and (number > 0 or (zero_ok and number == 0))):
        least = "at least 0" if zero_ok else "above 0"
        raise ValueError(f"{name} must be a finite number {least}, but is {value!r}.")
    return float(number)
