"""What every plot starts with."""

import io
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from matplotlib import figure
from matplotlib.axes import Axes

if TYPE_CHECKING:
    from jssamc.estimates.result import Result


class Figure(figure.Figure):
    """A notebook shows it even if pyplot has never been imported there."""

    def _repr_png_(self) -> bytes:
        self.savefig(image := io.BytesIO(), format="png")
        return image.getvalue()


def panels(titles: Sequence[str], converged: bool) -> tuple[Figure, Any]:
    """A figure with a row of axes, which says so if its answer has not converged."""
    whole = Figure(figsize=(4.8 * len(titles) + 1, 3.8), dpi=110, layout="constrained")
    row = whole.subplots(1, len(titles), squeeze=False)[0]
    for axes, title in zip(row, titles, strict=True):
        axes.set_title(title, loc="left")
        axes.spines[["top", "right"]].set_visible(False)
    if not converged:
        whole.suptitle("Not converged", color="tab:red")
    return whole, row


def checked(result: Any) -> "Result":
    if not hasattr(type(result), "require_single"):
        raise TypeError(f"result must come from run_chains, but is {type(result).__name__}.")
    result.require_single("a plot")
    return result


def labelled(ax: Axes | None, result: "Result", xlabel: str, ylabel: str) -> Axes:
    if ax is None:
        from matplotlib import pyplot  # it picks a backend, which a caller's own axes do not need

        ax = pyplot.subplots(layout="constrained")[1]
    ax.set(xlabel=xlabel, ylabel=ylabel)
    if not result.converged:
        ax.set_title("not converged", loc="right", color="tab:red", fontsize="medium")
    return ax
