"""What every problem's answer has: the verdict, the cost, the plan, a summary and a figure."""

import math
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from jssamc.estimates.cautions import Caution
from jssamc.estimates.checks import cautions
from jssamc.estimates.result import Result
from jssamc.support import record, refusing_derivatives, static


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Answer:
    """The base of every problem's answer. An exact one has no `result`, and so no `plan`.

    It can be saved, pickled and exported to ArviZ, and a notebook shows its summary.

    Example:
        >>> answer = evidence.fit(key, logdensity_fn, log_likelihood, start)
        >>> print(isinstance(answer, jssamc.Answer), answer.converged, answer.warnings)
        True True ()
    """

    converged: bool = True
    warnings: tuple[Caution, ...] = ()
    result: Result | None = None
    num_evaluations: int = 0  # in the plan and in all chains; a gradient counts as 3

    @property
    def plan(self) -> Any:
        """For `run_plan`."""
        return None if self.result is None else self.result.plan

    def independent_draws(self) -> Any:
        """By name, draws of equal weight, if it was sampled with no chains. Otherwise None."""
        return None

    def summary(self) -> str:
        """The verdict, the estimates with their errors, and the warnings."""
        raise NotImplementedError

    def plot(self) -> Any:
        """A matplotlib figure."""
        raise NotImplementedError

    def _repr_mimebundle_(self, **_: Any) -> dict[str, str]:
        return {"text/plain": self.summary()}

    def _method(self) -> str | None:
        """How it was sampled; None if it is exact."""
        run = self.result
        return None if run is None else f"{len(run.visits)} chains of {run.num_steps:,} steps"

    def _report(self, title: str, lines: Iterable[str]) -> str:
        how = "exact"
        if method := self._method():
            how = f"{'converged' if self.converged else 'NOT CONVERGED'}, {method}"
        notes = [f"Warning: {warning}" for warning in self.warnings]
        return "\n".join([f"{title} ({how})", *lines, *notes])

    def _figure(self, *titles: str) -> tuple[Any, Any]:
        from jssamc.plots.axes import panels  # matplotlib is slow to import

        return panels(titles, self.converged)


def verdict(
    result: Result,
    failures: Iterable[Caution] = (),
    doubts: Iterable[Caution] = (),
    hidden: Collection[str] = (),
    length: str = "num_steps",
) -> dict[str, Any]:
    """The fields of an `Answer`: the run's verdict, with a problem's own `failures` and `doubts`.

    The run's warnings with the `hidden` codes are left out, as is its advice on edges, which are
    not the caller's to choose. `length` names the option that makes the problem's run longer.
    """
    result.require_single("warnings")
    told = cautions(jax.device_get(result.diagnostics), length=length)
    own = (x for x in told if x.code not in {"end_mass", *hidden})
    if (failures := tuple(failures)) and result.plan is not None:
        result = replace(result, plan=replace(result.plan, num_failures=len(failures)))
    return {
        "converged": bool(result.converged) and not failures,
        "warnings": (*failures, *own, *doubts),
        "result": result,
        "num_evaluations": result.num_evaluations,
    }


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Unfinished(Answer):
    """The answer of a call that was stopped before its chains took a step. Every estimate is NaN.

    Example:
        >>> answer = evidence.fit(key, logdensity_fn, log_likelihood, start, max_seconds=1e-6)
        >>> print(answer.converged, answer.log_z, answer.warnings[0].code)
        False nan out_of_time
    """

    num_steps: int = 0

    @classmethod
    def stopped_by(cls, code: str, num_evaluations: int) -> "Unfinished":
        cause = "max_seconds" if code == "out_of_time" else "Ctrl-C"
        text = (
            f"{cause} stopped the call before its chains took a step, so there is no estimate. "
            "Allow more time, or repeat the call with a checkpoint, from which it goes on."
        )
        warnings = (Caution(text, code, 1),)
        return cls(converged=False, warnings=warnings, num_evaluations=num_evaluations)

    def __getattr__(self, name: str) -> float:
        if name.startswith("_"):
            raise AttributeError(name)
        return math.nan

    def summary(self, *_: Any, **__: Any) -> str:
        return f"NOT CONVERGED, after {self.num_evaluations:,} evaluations\n{self.warnings[0]}"

    def plot(self, *_: Any, **__: Any) -> Any:
        return self._figure("No estimate yet")[0]

    def __repr__(self) -> str:
        return f"Unfinished({self.warnings[0].code}, converged=False)"


@record
class Estimates:
    """What `run_plan` gives: a problem's numbers under their usual names, as a pytree.

    Example:
        >>> plan = evidence.fit(key, logdensity_fn, log_likelihood, start).plan
        >>> print(sorted(jssamc.run_plan(key, plan, num_steps=20_000).values))
        ['ladder_log_z', 'ladder_stderr', 'log_z', 'stderr']
    """

    values: dict[str, Any]  # each is an attribute too
    result: Result
    underivable: tuple[str, ...] = static(default=())  # values that have no derivative

    def __getattr__(self, name: str) -> Any:
        if name in ("converged", "num_evaluations", "plan", "plot"):
            return getattr(self.result, name)
        if name not in vars(self).get("values", ()):
            raise AttributeError(f"these Estimates have no {name!r}.")
        if name not in self.underivable:
            return self.values[name]
        message = f"{name} has no derivative. Differentiate the problem's main estimate."
        return refusing_derivatives(ValueError, message, self.values)[name]

    def gradient(self, name: str) -> tuple[Any, Any]:
        """The derivative of one of the `values` in `params`, and its standard error."""
        plan = self.result.plan

        def value(params: Any, draws: Any) -> Any:
            moved = plan.holding(params)
            result = replace(self.result, draws=replace(draws, _params=moved.params))
            return getattr(plan.estimates(moved, result), name)

        return self.result.draws.jackknifed_gradient(value, plan.user_params)

    @property
    def warnings(self) -> tuple[Caution, ...]:
        return verdict(self.result)["warnings"]

    def summary(self) -> str:
        notes = [f"Warning: {warning}" for warning in self.warnings]
        with np.printoptions(precision=4, threshold=12):
            lines = [f"{name} = {np.asarray(value)}" for name, value in self.values.items()]
        return "\n".join(["converged" if self.converged else "NOT CONVERGED", *lines, *notes])
