"""Plots of one chain over time. They need `run_chains(..., trace=N)`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator

from jssamc.plots.axes import checked, labelled

if TYPE_CHECKING:
    from jssamc.estimates.result import Result

_MOST_LINES, _MOST_IN_LEGEND = 50, 8


def weights(
    result: "Result",
    *,
    chain: int = 0,
    regions: Sequence[int] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """One chain's log weights, each less the largest among the regions that it visited.

    By default it shows those regions, or 50 of them evenly spread.

    Example:
        >>> traced = jssamc.run_chains(key, sampler, start, num_steps=100_000, trace=200)
        >>> plots.weights(traced).figure.savefig("weights.png")
    """
    steps, log_weights = _traced(result, "log_weights", chain)
    visited, count = np.flatnonzero(np.asarray(result.visits[chain])), log_weights.shape[1]
    spread = np.linspace(0, len(visited) - 1, min(len(visited), _MOST_LINES)).round().astype(int)
    shown = visited[spread] if regions is None else np.asarray(regions)
    if shown.ndim != 1 or shown.dtype.kind not in "iu" or np.any((shown < 0) | (shown >= count)):
        raise ValueError(f"regions must list numbers from 0 to {count - 1}, but is {regions}.")

    ax = labelled(ax, result, "step", "log weight")
    relative = log_weights[:, shown] - log_weights[:, visited].max(1, keepdims=True)
    lines = ax.plot(steps, relative, lw=1, label=[f"region {i}" for i in shown])
    depth = 2 - 2 * relative[len(relative) // 2 :].min(initial=0)
    if relative.min(initial=0) < -depth:  # the swings of a warm-up would flatten the rest
        ax.set_ylim(-depth, depth / 20)
    if len(shown) <= _MOST_IN_LEGEND:
        ax.legend(loc="lower right")
    else:
        colours = ScalarMappable(Normalize(shown.min(), shown.max()), "viridis")
        for line, colour in zip(lines, colours.to_rgba(shown), strict=True):
            line.set(color=tuple(colour), label="_")
        ax.figure.colorbar(colours, ax=ax, label="region", ticks=MaxNLocator(integer=True))
    return ax


def path(result: "Result", *, chain: int = 0, ax: Axes | None = None) -> Axes:
    """The regions that one chain passed through.

    Example:
        >>> traced = jssamc.run_chains(key, sampler, start, num_steps=100_000, trace=200)
        >>> plots.path(traced, chain=3).figure.savefig("path.png")
    """
    steps, regions = _traced(result, "region", chain)
    ax = labelled(ax, result, "step", "region")
    ax.plot(steps, regions, ".-", lw=0.3, ms=2)
    ax.yaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    return ax


def _traced(result: "Result", name: str, chain: int) -> tuple[np.ndarray, np.ndarray]:
    trace, count = checked(result).trace, len(result.visits)
    if trace is None:
        raise ValueError("the result has no trace to plot. Run it with trace=500, say.")
    if not isinstance(chain, int | np.integer) or not 0 <= chain < count:
        raise ValueError(f"chain must be from 0 to {count - 1}, but is {chain}.")
    steps = np.asarray(trace.step)
    return steps[steps >= 0], np.asarray(getattr(trace, name)[chain])[steps >= 0]
