"""A rare event's probability, and what its draws say about it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._shared import BLUE, ORANGE, Answer
from .sensitivity import Gradient

_MOST_WAYS_SHOWN, _INPUTS_SHOWN = 8, 3


class Way(NamedTuple):
    """A separate part of the event, with its `share` of p and that share's error.

    Example:
        >>> (way,) = rare_event.probability(key, margin, 4.0, size=2).ways
        >>> print(f"{way.share:.0%} near x[0] = {way.centre[0]:.0f}")
        100% near x[0] = 4
    """

    share: float
    stderr: float
    centre: np.ndarray  # the mean of its inputs
    normal_centre: np.ndarray  # the same in standard normal numbers, which shows what drives it


@dataclass(frozen=True, eq=False, repr=False)
class RareEvent(Answer):
    """`stderr` is the Monte Carlo error of `p`. See docs/rare-events.md for the rest.

    Example:
        >>> event = rare_event.probability(key, margin, 4.0, size=2)
        >>> print(event.converged, f"{event.mean_beyond:.0f}", event.draws[:, 0].min() >= 4)
        True 4 True
    """

    p: float
    stderr: float
    log_p: float
    is_bound: bool
    threshold: float
    levels: np.ndarray
    exceedance: np.ndarray
    exceedance_stderr: np.ndarray
    draws: np.ndarray
    way_of_draw: np.ndarray
    ways: tuple[Way, ...]
    mean_beyond: float
    mean_beyond_stderr: float
    _gradient: tuple[Gradient, Gradient] | str  # with its error, or why there is none
    margin_shares: Any = None  # of p, in which each margin fails; None for a single score
    margin_shares_stderr: Any = None
    _plan: Any = None  # of an answer by importance sampling, which has no `result`

    @property
    def plan(self) -> Any:
        """For `run_plan`."""
        return self._plan or super().plan

    def independent_draws(self) -> Any:
        return None if self._plan is None else {"x": self.draws}

    def _method(self) -> str | None:
        if self._plan is None:
            return super()._method()
        return f"importance sampling, {self.num_evaluations:,} evaluations"

    @property
    def gradient(self) -> Gradient:
        """Of log p, in `params` and the threshold. It raises ValueError where it would be wrong."""
        return self._differentiated()[0]

    @property
    def gradient_stderr(self) -> Gradient:
        return self._differentiated()[1]

    def _differentiated(self) -> tuple[Gradient, Gradient]:
        if isinstance(self._gradient, str):
            raise ValueError(f"there is no gradient: {self._gradient}")
        return self._gradient

    def summary(self) -> str:
        """The verdict, the probability, the mean score beyond the threshold, and the ways."""
        event = f"P(score >= {self.threshold:.6g})"
        if self.is_bound:
            return self._report("Rare event", [f"{event} is at most about {self.p:.2g}"])
        lines = [
            f"{event} = {self.p:.4g} +- {self.stderr:.2g}",
            f"mean score there: {self.mean_beyond:.5g} +- {self.mean_beyond_stderr:.2g}",
        ]
        if self.margin_shares is not None:
            for i in np.argsort(-self.margin_shares)[:_MOST_WAYS_SHOWN]:
                share, error = self.margin_shares[i], self.margin_shares_stderr[i]
                lines.append(f"margin {i} fails in {share:.1%} +- {error:.1%}")
        for number, way in enumerate(self.ways[:_MOST_WAYS_SHOWN]):
            leading = np.argsort(-np.abs(way.normal_centre))[:_INPUTS_SHOWN]
            inputs = ", ".join(f"x[{i}] at {way.normal_centre[i]:+.1f} SD" for i in leading)
            lines.append(f"way {number}: {way.share:.1%} +- {way.stderr:.1%}, with {inputs}")
        if not self.ways:
            lines.append("the ways to fail are too many, or too diffuse, to tell apart")
        if len(self.ways) > _MOST_WAYS_SHOWN:
            lines.append(f"and {len(self.ways) - _MOST_WAYS_SHOWN} more ways")
        return self._report("Rare event", lines)

    def plot(self) -> Any:
        """A matplotlib figure: the exceedance curve, in a band of two standard errors."""
        figure, (axes,) = self._figure("Probability of at least this score")
        band = np.exp(2 * self.exceedance_stderr / self.exceedance)
        axes.semilogy(self.levels, self.exceedance, ".-", color=BLUE)
        axes.fill_between(self.levels, self.exceedance / band, self.exceedance * band, alpha=0.2)
        marker, sign = ("v", "<") if self.is_bound else ("o", "=")
        axes.plot(self.threshold, self.p, marker, color=ORANGE, label=f"p {sign} {self.p:.3g}")
        axes.set_xlabel("score")
        axes.legend(frameon=False)
        return figure

    def __repr__(self) -> str:
        p = f"p<={self.p:.2g}" if self.is_bound else f"p={self.p:.4g}, stderr={self.stderr:.2g}"
        return f"RareEvent({p}, converged={self.converged})"
