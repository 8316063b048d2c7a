"""Weighing the segment models by their posterior probability."""

import math
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
from scipy.special import betaln

from . import aiming, recursion, seasons
from .noise import clipped, detrended_differences
from .posterior import Posterior
from .regression import GROWING, Regression, can_grow
from .series import checked, magnitude
from .times import in_steps

_AUTOCORRELATIONS = (0.0, 0.3, 0.5, 0.7, 0.8, 0.9, 0.95, 0.98, 0.995)
_LEAST_MEMORIES = 25  # a series must outlast its noise's memory this often to show that it forgets
_RESOLUTION = 2000  # a wandering series counts as this many points with the variance of the whole
_CANDIDATES = 800  # a longer series is weighed with changes at this many rows only
_ALIKE = 6  # models in a row that share their candidate rows, which cost more than the weighing
_OUTLIER_SHARE = 0.01
_DEGREES = np.array([[1], [2], [4]])  # of freedom, for steps with heavy tails
_T_CONSTANTS = -betaln(_DEGREES / 2, 0.5) - np.log(_DEGREES) / 2
_DATED = ("datetime64", "datetime", "date", "period", "timedelta64")  # of a pandas index


def _candidates(posterior: Posterior) -> np.ndarray:
    """The points at which changes are summed over: all, or the likeliest and some evenly spaced."""
    if posterior.n <= _CANDIDATES:
        return np.arange(1, posterior.n)
    likeliest = np.argsort(-aiming.local_evidence(posterior)[1:], kind="stable") + 1
    even = np.linspace(1, posterior.n - 1, _CANDIDATES // 4).astype(int)
    return np.union1d(even, likeliest[: _CANDIDATES - len(even)])


def _log_evidence(posterior: Posterior, points: np.ndarray) -> float:
    """Of the series as it was given, summed over segmentations."""
    n = posterior.n
    spreads = posterior.values.std(axis=0)[np.ptp(posterior.values, axis=0) > 0]
    units = np.log(math.tau * spreads**2).sum() * n / 2
    present = posterior.series[np.isfinite(posterior.series[:, 0])]
    spans = np.ptp(present, axis=0)  # an outlier may be anywhere in the series' range
    wild = math.log(_OUTLIER_SHARE) - np.log(spans[spans > 0]).sum()
    adjusting = posterior.adjusted.log_factor + wild * (len(present) - n)
    return recursion.log_total(posterior, points) - units + adjusting


def _weighed(
    series: np.ndarray, bases: list[Regression], correlations: list[float], **options: Any
) -> dict[Regression, float]:
    """Each base as a line and as a level, with each autocorrelation.

    Returns their posterior probabilities, from equal priors, and the likeliest first.
    """
    logs: dict[Regression, float] = {}
    for base in bases:
        if base.growing and not max(logs, key=logs.__getitem__, default=base).period:
            break  # a season that does not pay for itself is not tried in other forms
        adjusted = Posterior(series, score=base, **options)
        for index, (rho, slope) in enumerate(product(correlations, (True, False))):
            score = replace(base, slope=slope, autocorrelation=rho)
            posterior = adjusted.rescored(score)
            if index % _ALIKE == 0:
                points = _candidates(posterior)
            logs[score] = _log_evidence(posterior, points)
    total = np.logaddexp.reduce(list(logs.values()))
    return {s: math.exp(logs[s] - total) for s in sorted(logs, key=lambda s: -logs[s])}


def _reason(weights: dict[Regression, float]) -> str:
    best = next(iter(weights))
    findings = {
        "slope": "the segments slope" if best.slope else "the segments are level",
        "autocorrelation": f"the noise is {'auto' if best.autocorrelation else 'un'}correlated",
        "period": f"a season repeats every {best.period:.4g} steps" if best.period else "",
        "growing": f"the level scales the {best.growing}" if best.growing else "",
    }
    said = []
    for name in filter(findings.get, findings):
        alike = (s for s in weights if bool(getattr(s, name)) == bool(getattr(best, name)))
        said.append(f"{findings[name]} (probability {sum(weights[s] for s in alike):.2f})")
    return f"Of {len(weights)} models, {best.name} is the most probable: {', '.join(said)}."


def _is_random_walk(values: np.ndarray, times: np.ndarray) -> bool:
    """Whether a column's differences are best read as white Gaussian noise with rare jumps.

    The rivals are differences with heavy tails (Student's t), in which a jump is nothing new, and
    correlated ones, as of a smooth curve. Each is scored by BIC.
    """
    steps = detrended_differences(values, times) / np.sqrt(np.diff(times))
    n, tame = len(steps), clipped(steps)
    if not tame.std():
        return not values.std()
    jump, gaussian, heavy = -math.log(n * np.ptp(steps)), -math.inf, -math.inf
    for scale in tame.std() * np.geomspace(1 / 8, 2, 48):
        squares, unit = (steps / scale) ** 2, math.log(scale)
        normal = -(squares + math.log(math.tau)) / 2 - unit
        student = -(_DEGREES + 1) / 2 * np.log1p(squares / _DEGREES) - unit + _T_CONSTANTS
        gaussian = max(gaussian, np.logaddexp(normal, jump).sum())
        heavy = max(heavy, *student.sum(axis=1))
    lagged = max(np.cov(tame[1:], tame[:-1], ddof=0)[0, 1] / tame.var(), 0)
    smooth = gaussian - n / 2 * math.log(max(1 - lagged**2, 1e-9))
    return gaussian > max(heavy, smooth) - math.log(n) / 2


def most_probable(series: Any, period: float | None, *, times: Any, **options: Any) -> Posterior:
    """The posterior under the best `Regression`, with the others' probabilities and the reason."""
    if times is None and getattr(getattr(series, "index", None), "inferred_type", "") in _DATED:
        times = series.index
    series = checked(series, options["drop_missing"], several_columns=True)
    scaled, n = series / magnitude(series), int(np.isfinite(series[:, 0]).sum())
    times = in_steps(times, len(series))
    options = {"times": times, "min_length": min(3, n)} | options

    bases = [Regression(outliers=True)] if period is None else []
    if (period := seasons.likeliest_period(scaled, times) if bases else period) is not None:
        kinds = (None, *GROWING) if can_grow(scaled) else (None,)
        bases += [Regression(outliers=True, period=period, growing=kind) for kind in kinds]
    wandering = 1 - float(f"{min(0.03, 10 / n):.1g}")
    walk = 1 - float(f"{min(0.01, 1 / n):.1g}")
    forgetting = [r for r in _AUTOCORRELATIONS if r < 0.9 or n * (1 - r) > _LEAST_MEMORIES]
    weights = _weighed(scaled, bases, [*forgetting, wandering, walk], **options)
    score, reason = next(iter(weights)), _reason(weights)
    if score.autocorrelation >= wandering:
        best = Posterior(scaled, score=score, **options)
        if all(_is_random_walk(column, times[best.rows]) for column in best.values.T):
            score = next(score for score in weights if score.autocorrelation == walk)
            reason += " Its steps are independent, as in a random walk, so a jump is a change."
        else:
            coarse = replace(score, floor=n / _RESOLUTION)
            score = next(iter(_weighed(scaled, [coarse], forgetting, **options)))
            reason += (
                " Noise like that wanders, and any bend could be called a change, so only those "
                "that are large beside the whole series are counted."
            )
    posterior = Posterior(series, score=score, **options)
    posterior.models, posterior.reason = {s.name: p for s, p in weights.items()}, reason
    return posterior
