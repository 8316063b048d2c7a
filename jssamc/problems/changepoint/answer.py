"""What a change-point analysis returns, whether sampled or exact."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

import jssamc

from . import describing, report
from .posterior import SHORT, Posterior
from .record import Interval, Record
from .report import Labels
from .scores import Gaussian

_NOTABLE = 0.01  # a probability worth a warning


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Record):
    """The posterior of a series. A change is the zero-based row at which a new segment starts.

    Example:
        >>> fit = changepoint.exact(series)
        >>> print(fit.map, fit.k[fit.probs.argmax()])
        [40] 1
        >>> fit.to_csv("segments.csv")
    """

    def summary(self, labels: Labels = None, *, names: Labels = None) -> str:
        """P(k), the MAP and the warnings as text.

        `labels` names the rows, by date for example, and `names` the columns.
        """
        return report.summary(self, labels, names)

    def plot(
        self, labels: Labels = None, *, exact: "Fit | None" = None, names: Labels = None
    ) -> Any:
        """A matplotlib figure: the series, its lines, the position probabilities and P(k)."""
        from .plotting import figure

        return figure(self, labels, exact, names)

    def to_csv(self, path: Any, labels: Labels = None, *, names: Labels = None) -> None:
        """Write a row for each segment and column: its line, and the change that starts it."""
        report.write_segments(self, path, labels, names)

    def __repr__(self) -> str:
        mode = self.k[self.probs.argmax()]
        return f"Fit(mode={mode}, map={self.map.tolist()}, converged={self.converged})"


def _intervals(
    posterior: Posterior, changes: np.ndarray, draws: np.ndarray, weights: np.ndarray
) -> tuple[Interval, ...]:
    """`draws` holds a sorted segmentation in each row, padded with n."""
    bounds = posterior.bounds(changes)
    # Offsets make one sorted list of all draws, in which a single search serves them all.
    offsets = np.arange(len(draws)) * 4 * posterior.n
    flat = (draws + offsets[:, None]).ravel()
    found = []
    for before, change, after in zip(bounds, bounds[1:], bounds[2:], strict=False):
        above = np.searchsorted(flat, offsets + change)
        sides = flat[np.stack([above - 1, above]).clip(0, len(flat) - 1)] - offsets
        inside = (2 * sides > before + change) & (2 * sides <= change + after)
        distance = np.where(inside, np.abs(sides - change), np.inf)
        nearest, seen = np.choose(distance.argmin(axis=0), sides), inside.any(axis=0)
        share = float(weights[seen].sum())
        low = high = change
        if share > 0:
            tails = [0.025, 0.975]
            low, high = np.quantile(nearest, tails, weights=weights * seen, method="inverted_cdf")
        rows = posterior.rows[[change, int(low), int(high)]].tolist()
        found.append(Interval(rows[0], rows[1], rows[2], min(share, 1.0)))
    return tuple(found)


def _model_warnings(
    posterior: Posterior, k: np.ndarray, probs: np.ndarray, changes: np.ndarray
) -> list[jssamc.Caution]:
    found = {}
    at_kmin = posterior.kmin_given and k[0] == posterior.kmin > 0
    at_kmax = k[-1] == posterior.kmax < posterior.most_changes
    for limit, end, reached, verb in ("kmin", 0, at_kmin, "Lower"), ("kmax", -1, at_kmax, "Raise"):
        if reached and probs[end] > _NOTABLE:
            found[limit] = (
                f"P(k = {k[end]}) = {probs[end]:.3g} lies at the {limit} that you set, so the "
                f"range may cut off part of the posterior. {verb} {limit}, or leave it out."
            )
    remedy = "Set a minimum segment length"
    if isinstance(posterior.score, Gaussian):
        remedy += ", or use the normal-inverse-gamma model"
        remedy += "" if posterior.standardised else ", or let the series be standardised"
    bounds = posterior.bounds(changes)
    lone = posterior.rows[bounds[:-1][np.diff(bounds) == 1]]
    prone = isinstance(posterior.score, Gaussian) and len(k) > 1 and posterior.n <= SHORT
    if k[-1] == posterior.n - 1 and (prone or probs[-1] > _NOTABLE):
        found["saturated"] = (
            f"The model favours one-point segments, above all on a short series: k = n - 1 = "
            f"{k[-1]}, where every point is its own segment, has probability {probs[-1]:.3g}. "
            f"{remedy}."
        )
    if lone.size and len(changes) < posterior.n - 1:
        found["lone_points"] = (
            f"The MAP has one-point segments, at row {report.listed(lone)}: more likely outliers "
            f"than lasting changes. Use {describing.AUTO}, which leaves outliers out."
        )
    if misfit := describing.misfit(posterior, changes):
        found["misfit"] = misfit
    return [jssamc.Caution(text, code) for code, text in found.items()]


def rounding_warnings(posterior: Posterior, float64: bool) -> list[jssamc.Caution]:
    # Two floats carry 48 bits and float64 has 53.
    error = posterior.rounding_error(pairs=True) / (32 if float64 else 1)
    if error < 0.05:
        return []
    text = (
        f"Rounding moves some segment scores by {error:.2g}, so this answer is doubtful: the "
        "values span too many digits. Standardise the series, or remove its extreme values."
    )
    return [jssamc.Caution(text, "rounding", error)]


def assemble(
    posterior: Posterior,
    *,
    k: np.ndarray,
    probs: np.ndarray,
    changes: np.ndarray,
    point_probs: np.ndarray,
    draws: np.ndarray,
    weights: np.ndarray,
    warnings: Sequence[jssamc.Caution],
    **details: Any,
) -> Fit:
    """Turn indices of kept points into the user's rows, and add what follows from the answer."""
    position_probs = np.zeros(len(posterior.series))
    position_probs[posterior.rows[1:]] = point_probs[1 : posterior.n].clip(0, 1)
    several, seasonal = posterior.series.shape[1] > 1, getattr(posterior.score, "period", None)
    return Fit(
        k=k,
        probs=probs,
        map=posterior.rows[changes],
        map_log_posterior=posterior(changes),
        position_probs=position_probs,
        intervals=_intervals(posterior, changes, draws, weights),
        warnings=(*warnings, *_model_warnings(posterior, k, probs, changes)),
        series=posterior.series if several else posterior.series[:, 0],
        season=posterior.series - posterior.cleaned if seasonal else None,
        times=posterior.times,
        model=posterior.score.name,
        models=posterior.models,
        reason=posterior.reason,
        **describing.described(posterior, changes),
        standardised=posterior.standardised,
        **details,
    )


def by_rule(posterior: Posterior) -> Fit | None:
    """The answer for a series in which there is nothing to look for."""
    if (posterior.values == posterior.values[0]).all():
        but = " but the outliers" if posterior.n < np.isfinite(posterior.series[:, 0]).sum() else ""
        note = f"All values{but} are equal, so k = 0 by rule; nothing was sampled."
    elif posterior.kmax == 0:
        note = "kmax or the minimum segment length allows no change, so k = 0; nothing was sampled."
    else:
        return None
    return assemble(
        posterior,
        k=np.zeros(1, int),
        probs=np.ones(1),
        stderr=np.zeros(1),
        changes=np.zeros(0, int),
        point_probs=np.zeros(posterior.n),
        draws=np.full((1, 1), posterior.n),
        weights=np.ones(1),
        warnings=[jssamc.Caution(note, "by_rule")],
        converged=True,
        method="rule",
    )
