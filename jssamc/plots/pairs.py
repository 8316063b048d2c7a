"""The corner plot of a run's weighted draws."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from scipy.ndimage import gaussian_filter

from jssamc.plots.axes import Figure, checked

if TYPE_CHECKING:
    from jssamc.estimates.result import Result

_MOST_SHOWN, _BINS = 8, 40
_MASSES = 0.99, 0.9, 0.5  # within the contours
_SHADES = "#c6dbef", "#6baed6", "#2171b5"
_LEFT_OUT = 0.001  # of the mass, beyond each end of an axis
_INCHES = 1.5  # of a panel


def corner(
    result: "Result",
    names: Sequence[str] | None = None,
    *,
    transform: Callable[..., Any] | None = None,
) -> Figure:
    """A figure of each parameter's histogram, and each pair's contours of 50%, 90% and 99%.

    Args:
        result: of a run, or a problem's answer that has one.
        names: of parameters, such as "beta[0]", or of whole arrays; by default the first eight.
        transform: from a position to what is shown. A NumPyro model's is its `constrain`, except
            for a result that was loaded from a file, which holds no functions.

    Example:
        >>> plots.corner(result, ["x[0]", "x[1]"]).savefig("corner.png")
    """
    run = checked(getattr(result, "result", None) or result)
    if not np.any(run.draws.stored):
        raise ValueError("the run stored no draws, as it ended in its warm-up. Raise num_steps.")
    columns, weights = (run.posterior or run.draws).columns(transform)
    shown = list(columns)[:_MOST_SHOWN] if names is None else _chosen(list(columns), names)
    values, weights = [columns[name][weights > 0] for name in shown], weights[weights > 0]
    edges, count = [_edges(own, weights) for own in values], len(shown)
    figure = Figure(figsize=(_INCHES * count + 1,) * 2, dpi=110, layout="constrained")
    grid = figure.subplots(count, count, squeeze=False, sharex="col")
    for (row, column), ax in np.ndenumerate(grid):
        if column > row:
            ax.remove()
            continue
        if column == row:
            ax.hist(values[row], edges[row], weights=weights, histtype="stepfilled")
            ax.set_yticks([])
        else:
            _contours(ax, (values[column], values[row]), [edges[column], edges[row]], weights)
            ax.set_ylabel("" if column else shown[row], parse_math=False)
            ax.tick_params(labelleft=not column)
        ax.set_xlabel(shown[column] if row == count - 1 else "", parse_math=False)
        ax.spines[["top", "right"]].set_visible(False)
    if not result.converged:
        figure.suptitle("Not converged", color="tab:red")
    return figure


def _chosen(known: list[str], names: Sequence[str]) -> list[str]:
    names = [names] if isinstance(names, str) else names
    found = [[x for x in known if name in (x, x.partition("[")[0])] for name in names]
    if not (found and all(found)):
        arrays = ", ".join(dict.fromkeys(x.partition("[")[0] for x in known))
        raise ValueError(f"names must be among {arrays}, or entries of those, but is {names}.")
    return [name for own in found for name in own]


def _edges(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    order = np.argsort(values)
    ends = np.interp([_LEFT_OUT, 1 - _LEFT_OUT], np.cumsum(weights[order]), values[order])
    return np.histogram_bin_edges(ends, _BINS)


def _contours(ax: Axes, pair: Any, edges: list[np.ndarray], weights: np.ndarray) -> None:
    masses = gaussian_filter(np.histogramdd(pair, edges, weights=weights)[0], 1)
    falling = np.sort(masses, None)[::-1]
    levels = falling[np.searchsorted(np.cumsum(falling) / falling.sum(), _MASSES)]
    x, y = ((own[1:] + own[:-1]) / 2 for own in edges)
    ax.contourf(x, y, masses.T, np.unique([*levels, 2 * falling[0]]), colors=_SHADES)
