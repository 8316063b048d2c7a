"""A fit as a figure."""

from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from jssamc.plots.axes import Figure

from .record import Record
from .report import Labels, named, printable, shown_range

_DATA, _ESTIMATE, _SEGMENT = "#8a939c", "#1f6fb2", "#d1541c"


def _text(label: Any) -> str:
    """An escaped dollar sign stays text; two bare ones would start a formula."""
    return printable(label, 20).replace("$", r"\$")


def _draw_series(axes: Any, fit: Record, column: int) -> None:
    series, wild = fit.columns[column].copy(), list(fit.outliers)
    series[wild], times = np.nan, fit.times
    if len(series) <= 5000:
        axes.plot(times, series, ".", color=_DATA, markersize=3)
    else:  # the envelope of each pixel's worth of points
        starts = np.linspace(0, len(series), 2500, endpoint=False).astype(int)
        low, high = np.fmin.reduceat(series, starts), np.fmax.reduceat(series, starts)
        axes.fill_between(times[starts], low, high, color=_DATA, alpha=0.6, linewidth=0)
    for start, stop, _, level, slope, sd in fit.lines[column :: len(fit.columns)]:
        span = np.array([times[start] - 0.5, times[stop - 1] + 0.5])
        ends = level + slope * (span - times[start])
        axes.plot(span, ends, color=_SEGMENT, linewidth=2)
        axes.fill_between(span, ends - sd, ends + sd, color=_SEGMENT, alpha=0.15, linewidth=0)
        if fit.season is not None and len(series) <= 5000:
            seasonal = level + slope * (times - times[start]) + fit.season[:, column]
            axes.plot(times[start:stop], seasonal[start:stop], color=_SEGMENT, linewidth=0.5)
    if wild:  # those off the scale are drawn at its edge, so that the rest can be seen
        heights = fit.columns[column, wild].clip(*axes.get_ylim())
        axes.plot(times[wild], heights, "kx", markersize=4, clip_on=False, scaley=False)
    axes.tick_params(labelbottom=False)


def _draw_positions(axes: Any, fit: Record, exact: Record | None) -> None:
    rows = np.flatnonzero(fit.position_probs > 1e-3)
    axes.vlines(fit.times[rows], 0, fit.position_probs[rows], color=_ESTIMATE, linewidth=1.5)
    if exact is not None:
        rows = np.flatnonzero(exact.position_probs > 0.01)
        axes.plot(fit.times[rows], exact.position_probs[rows], "k.", markersize=3, label="exact")
        axes.legend(frameon=False)
    axes.set_ylim(bottom=0)
    axes.set_title("Probability that a segment starts here", loc="left")


def _draw_counts(axes: Any, fit: Record, exact: Record | None) -> None:
    part = shown_range(fit)
    errors = 2 * np.nan_to_num(fit.stderr[part], posinf=0) if fit.num_chains else None
    axes.bar(fit.k[part], fit.probs[part], yerr=errors, color=_ESTIMATE, label=fit.method)
    if exact is not None:
        common = np.isin(exact.k, fit.k[part])
        axes.plot(exact.k[common], exact.probs[common], "ko", markersize=4, label="exact")
        axes.legend(frameon=False)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.set_xlabel("number of changes, k")
    axes.set_title("P(k)" if fit.converged else "P(k): not converged", loc="left")


def figure(fit: Record, labels: Labels, exact: Record | None, names: Labels) -> Figure:
    rows, titles = named(fit, labels, names)

    drawing = Figure(figsize=(11, 3.5 + 1.5 * len(titles)), dpi=110, layout="constrained")
    layout: Any = [[i, "k"] for i in (*range(len(titles)), "p")]
    heights = [2] * len(titles) + [1]
    panels = drawing.subplot_mosaic(layout, width_ratios=[3.2, 1], height_ratios=heights)
    for column, title in enumerate(titles):
        panels[column].sharex(panels["p"])
        _draw_series(panels[column], fit, column)
        panels[column].set_ylabel(_text(title) if names else "")
    crosses = "; crosses are outliers" if fit.outliers else ""
    panels[0].set_title(f"The series, with the fit and SD of each MAP segment{crosses}", loc="left")
    _draw_positions(panels["p"], fit, exact)
    _draw_counts(panels["k"], fit, exact)
    even = np.clip(MaxNLocator(6, integer=True).tick_values(0, fit.times[-1]), 0, None)
    ticks = np.searchsorted(fit.times, even[even <= fit.times[-1]])
    panels["p"].set_xticks(fit.times[ticks], [_text(rows[row]) for row in ticks])
    for axes in panels.values():
        axes.spines[["top", "right"]].set_visible(False)
    return drawing
