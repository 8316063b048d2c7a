"""What ends a run that was given no length: a posterior that is good for most uses."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

from jssamc.estimates.checks import SIGNS
from jssamc.estimates.parameters import tabulate
from jssamc.estimates.result import Result
from jssamc.planning.plan import Plan
from jssamc.planning.posterior import is_hamiltonian, with_divergences
from jssamc.runtime.budget import Goal

_LEAST_ESS = 1000  # which gives a mean to 0.03 SD
# For each chain, the first look and the cap. The first fills the store of draws.
_TRAJECTORIES, _FLATTENED_STEPS = (1000, 16_000), (50_000, 800_000)


@dataclass(frozen=True)
class PosteriorGoal(Goal):
    """It is met once the verdict passes, with its checks of each parameter."""

    @classmethod
    def of(cls, plan: Plan | None, min_steps: int | None) -> Self:
        first, most = _TRAJECTORIES if is_hamiltonian(plan) else _FLATTENED_STEPS
        first = min_steps or first
        return cls(max(first, most), tolerance=math.inf, error=_no_error, min_steps=first)

    def attempts(self, cap: int, may_start_over: bool) -> tuple[int, ...]:
        """A run that goes on is also looked at first after `min_steps`."""
        return super().attempts(cap, True)[: None if may_start_over else 1]

    def assessed(self, result: Result) -> Result:
        result = with_parameters(result, is_judged=True)
        return with_divergences(result) if is_hamiltonian(result.plan) else result

    def is_met(self, result: Result) -> bool:
        """Or as nearly as it can be, since more steps do not mend divergences."""
        fails = {x: not result.diagnostics.get(x, 0) <= check.limit for x, check in SIGNS.items()}
        return bool(result.converged) or (fails["divergences"] and not fails["missing_ess"])

    def status(self, result: Result) -> str:
        return f"least ESS {result.parameters.least_ess:,.0f}" if result.parameters else ""


def with_parameters(result: Result, is_judged: bool) -> Result:
    """With its table; and if it `is_judged` by that, with the verdict that follows."""
    table = tabulate(result.draws)
    result = replace(result, parameters=table)
    if not is_judged:
        return result
    ess, rhat = (table.least_ess, table.largest_rhat) if table else (0, math.nan)
    return result.noted(rhat=rhat, missing_ess=_LEAST_ESS - ess)


def _no_error(result: Any) -> float:
    return 0.0
