"""Plots of a result. Each draws on `ax`, or on a new figure, and returns the axes.

`corner` has many axes, so it returns a figure of its own.
"""

from jssamc.plots.pairs import corner
from jssamc.plots.regions import log_probs, visits
from jssamc.plots.traces import path, weights

__all__ = ["corner", "log_probs", "path", "visits", "weights"]
