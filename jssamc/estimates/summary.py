"""A result as text."""

import math
from typing import Any

import numpy as np

_MOST_ROWS = 60
_NO_SEARCH = "The plan lists no mode: it made no search, or found no top that holds any mass."


def summarise(result: Any) -> str:
    chains, regions = result.visits.shape
    log_probs, errors = np.asarray(result.log_probs, float), np.asarray(result.log_probs_stderr)
    late = np.asarray(result.late_visits, float).sum(0)
    desired, visited = np.asarray(result.desired).mean(0), np.flatnonzero(log_probs > -np.inf)
    shown = (
        visited[np.unique(np.linspace(0, len(visited) - 1, _MOST_ROWS).round().astype(int))]
        if len(visited)
        else visited
    )
    facts = [f"acceptance {np.asarray(result.acceptance).mean():.1%}"]
    if (divergences := result.diagnostics.get("divergences")) is not None:
        facts.append(f"{round(float(divergences * result.visits.sum())):,} divergences")
    elif result._name != "mcmc":
        facts.append(f"{np.asarray(result.round_trips).mean():,.0f} round trips a chain")
    if result._name == "ssamc":
        facts.append(f"{np.mean(result.smoothed_blocks):,.0f} blocks smoothed")
    lines = [
        f"{result._name}: {chains} chain{'s' * (chains > 1)} of {result.num_steps:,} steps, "
        + ("converged" if result.converged else "NOT converged"),
        *([] if result.parameters is None else ["", str(result.parameters), ""]),
        f"{len(visited):,} of {regions:,} regions visited, " + ", ".join(facts),
        "",
        f"{'region':>6}  {'range':<24}{'probability':>12}{'log':>12}{'+/- (log)':>11}"
        f"{'visits':>9}{'desired':>9}",
    ]
    for i in shown.tolist():
        lines.append(
            f"{i:>6}  {_range(result._edges, i):<24}{_power(log_probs[i]):>12}{log_probs[i]:>12.4f}"
            f"{errors[i]:>11.2g}{late[i] / max(late.sum(), 1):>9.2%}{desired[i]:>9.2%}"
        )
    if len(shown) < len(visited):
        lines.append(f"({len(shown)} of the {len(visited):,} visited regions are shown)")
    lines += ["", *(f"- {warning}" for warning in result.warnings)]
    if result.parameters is not None:
        modes = getattr(result.plan, "modes", None)
        lines.append(f"The search found {modes.thoroughness()}." if modes else _NO_SEARCH)
    lines.append("A mode that no chain found cannot be detected.")
    return "\n".join(lines)


def _range(edges: Any, region: int) -> str:
    if edges is None:
        return ""
    bounds = [-math.inf, *np.asarray(edges).tolist(), math.inf]
    return f"{'[' if region else '('}{bounds[region]:.6g}, {bounds[region + 1]:.6g})"


def _power(log_value: float) -> str:
    """exp(log_value), however small."""
    if log_value > -700:
        return f"{math.exp(log_value):.4g}"
    exponent, fraction = divmod(log_value / math.log(10), 1)
    return f"{10**fraction:.2f}e{exponent:.0f}"
