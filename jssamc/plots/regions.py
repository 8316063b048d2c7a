"""Plots with the regions along the x axis."""

from typing import TYPE_CHECKING

import numpy as np
from jax.typing import ArrayLike
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jssamc.plots.axes import checked, labelled

if TYPE_CHECKING:
    from jssamc.estimates.result import Result

_MOST_MARKERS = 300  # beyond this they merge, and a band reads better


def log_probs(result: "Result", *, exact: ArrayLike | None = None, ax: Axes | None = None) -> Axes:
    """Log probabilities with bars of two standard errors, over the `exact` probabilities if given.

    Regions that were never visited are marked along the bottom.

    Example:
        >>> exact = -np.diff(np.exp([0, -1, -2, -4, -8, -np.inf]))
        >>> plots.log_probs(result, exact=exact).figure.savefig("probs.png")
    """
    values = np.asarray(checked(result).log_probs)
    if exact is not None and (np.size(exact) != len(values) or np.any(np.less(exact, 0))):
        raise ValueError(
            f"exact must hold {len(values)} probabilities, none negative, but has shape "
            f"{np.shape(exact)} and least value {np.min(exact, initial=np.inf)}. Pass them as they "
            "are, not their logs."
        )
    ax = _by_region(ax, result, "log probability")
    regions, seen = np.arange(len(values)), np.isfinite(values)
    if exact is not None:
        known = np.ravel(np.asarray(exact, float))
        ax.plot(regions, np.log(np.where(known > 0, known, np.nan)), "0.6", lw=1, label="exact")
    errors = 2 * np.asarray(result.log_probs_stderr)
    _with_range(ax, np.where(seen, values, np.nan), errors, errors, "± 2 standard errors")
    if not seen.all():
        bottom, along = np.full((~seen).sum(), 0.02), ax.get_xaxis_transform()
        ax.plot(regions[~seen], bottom, "x", color="0.4", transform=along, label="never visited")
    ax.legend(loc="best", fontsize="small")
    return ax


def visits(result: "Result", *, ax: Axes | None = None) -> Axes:
    """Each region's share of the visits after the warm-up, against the desired share.

    Example:
        >>> plots.visits(result).figure.savefig("visits.png")
    """
    counts = np.asarray(checked(result).late_visits, float)
    if not counts.sum():
        raise ValueError("the run has no visits after its warm-up to plot. Raise num_steps.")
    ax = _by_region(ax, result, "share of visits after the warm-up")
    shares = counts / counts.sum(1, keepdims=True)
    mean, desired = shares.mean(0), np.asarray(result.desired).mean(0)
    ax.plot(np.arange(len(mean)), desired, "0.6", drawstyle="steps-mid", label="desired")
    _with_range(ax, mean, mean - shares.min(0), shares.max(0) - mean, "mean and range of chains")
    ax.set_ylim(0, 1.25 * max(shares.max(), desired.max()))
    ax.legend(loc="best", fontsize="small")
    return ax


def _by_region(ax: Axes | None, result: "Result", ylabel: str) -> Axes:
    ax = labelled(ax, result, "region", ylabel)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    return ax


def _with_range(ax: Axes, y: np.ndarray, below: np.ndarray, above: np.ndarray, label: str) -> None:
    x = np.arange(len(y))
    if len(y) <= _MOST_MARKERS:
        ax.errorbar(x, y, np.maximum([below, above], 0), fmt="o", ms=3, capsize=2, label=label)
    else:
        (line,) = ax.plot(x, y, lw=1, label=label)
        ax.fill_between(x, y - below, y + above, color=line.get_color(), alpha=0.3, lw=0)
