"""The MAP in the series' units: its lines, how they change, and whether they fit."""

from itertools import pairwise
from typing import Any

import numpy as np

from . import recursion
from .posterior import Posterior
from .record import Change, Line, Segment
from .regression import Regression
from .scores import Gaussian, NormalInverseGamma, Poisson
from .series import magnitude, standardised

AUTO = "--model auto (in Python, changepoint.auto)"
_KINDS = ("level", "slope", "spread")
_DECISIVE = np.log(100)  # the log Bayes factor at which a misfit is reported (Jeffreys)


class _Piece:
    """Least squares on one column of one segment."""

    def __init__(self, times: np.ndarray, values: np.ndarray, sloped: bool) -> None:
        self.n, self.centre, self.mean = len(times), times.mean(), values.mean()
        self.first, self.last, times = times[0], times[-1], times - self.centre
        self.sloped = sloped and self.n > 1
        self.leverage = 1 / (times @ times) if self.sloped else 0.0
        self.slope = times @ (values - self.mean) * self.leverage
        rest = values - self.mean - self.slope * times
        self.scatter, self.freedom = rest @ rest, self.n - 1 - self.sloped
        self.spread = np.sqrt(self.scatter / self.freedom) if self.freedom else np.nan

    def at(self, time: float) -> float:
        return self.mean + self.slope * (time - self.centre)


def _differences(a: _Piece, b: _Piece, floor: float) -> tuple[np.ndarray, int]:
    """In level, slope and spread, and which is the most standard errors from none."""
    time = (a.last + b.first) / 2
    sizes = np.array([b.at(time) - a.at(time), b.slope - a.slope, b.spread - a.spread])
    noises = [np.nan_to_num(piece.spread) ** 2 + floor + 1e-24 for piece in (a, b)]
    variances = np.full(3, 1e-300)
    for piece, noise in zip((a, b), noises, strict=True):
        level = 1 / piece.n + (time - piece.centre) ** 2 * piece.leverage
        variances += [noise * level, noise * piece.leverage, 2 / (piece.freedom or 1e-9)]
    squares = np.array([sizes[0], sizes[1], np.log(noises[1] / noises[0])]) ** 2
    return sizes, int(np.argmax(squares / variances))


def _pieces(posterior: Posterior, changes: np.ndarray, column: int, sloped: bool) -> list[_Piece]:
    values = posterior.values[:, column] / magnitude(posterior.values[:, column])
    times, spans = posterior.times[posterior.rows], pairwise(posterior.bounds(changes))
    return [_Piece(times[a:b], values[a:b], sloped) for a, b in spans]


def described(posterior: Posterior, changes: np.ndarray) -> dict[str, Any]:
    """The answer's fields that follow from the MAP."""
    score, present = posterior.score, np.flatnonzero(np.isfinite(posterior.series[:, 0]))
    sloped, floor = (score.slope, score.floor) if isinstance(score, Regression) else (False, 0.0)
    spans = list(pairwise(map(int, [present[0], *posterior.rows[changes], present[-1] + 1])))
    lines, found, moments = [], [], []
    for column, unit in enumerate(magnitude(posterior.values)):
        levels, pieces = (_pieces(posterior, changes, column, s) for s in (False, sloped))
        moments.append([(piece.mean * unit, piece.spread * unit) for piece in levels])
        for (start, stop), piece in zip(spans, pieces, strict=True):
            numbers = np.array([piece.at(posterior.times[start]), piece.slope, piece.spread]) * unit
            lines.append(Line(start, stop, column, *numbers.tolist()))
        blur = floor * np.var(posterior.values[:, column] / unit)
        for (row, _), (a, b) in zip(spans[1:], pairwise(pieces), strict=True):
            sizes, kind = _differences(a, b, blur)
            numbers = sizes[[kind, 0, 1, 2]] * unit
            found.append(Change(row, column, _KINDS[kind], *numbers.tolist()))
    table = np.array(moments)[0] if len(moments) == 1 else np.stack(moments, axis=-1)
    return {
        "segments": tuple(Segment(*s, *m) for s, m in zip(spans, table.tolist(), strict=True)),
        "lines": tuple(sorted(lines)),
        "changes": tuple(sorted(found)),
        "outliers": tuple(np.setdiff1d(present, posterior.rows).tolist()),
    }


def misfit(posterior: Posterior, changes: np.ndarray) -> str:
    """Why a model of independent points about a level does not suit the series, if it does not.

    Levels are weighed against lines and against autocorrelation, with any of the MAP's changes.
    """
    score, times = posterior.score, posterior.times[posterior.rows]
    if not isinstance(score, Gaussian | NormalInverseGamma | Poisson):
        return ""
    lines = Posterior(posterior.values, times=times, score=Regression())
    rivals = Regression(slope=False), Regression(), Regression(slope=False, autocorrelation=0.4)
    level, line, correlated = (recursion.log_total(lines.rescored(s), changes) for s in rivals)
    cause = ""
    if max(line, correlated) > level + _DECISIVE:
        found = "neighbouring points are correlated" if correlated > line else "the segments slope"
        cause = f"{found}, so a trend, a season or slow noise may be read as changes"
    elif not isinstance(score, Poisson):
        values = standardised(posterior.values) if posterior.standardised else posterior.values
        parts = [part for part in np.split(values, changes) if len(part) > 3 and np.ptp(part)]
        if 2 * sum(len(p) for p in parts if len(p) * p.var() < 10 * score.beta) > posterior.n:
            cause = (
                "the noise is far below what its prior expects, as beside an outlier or a huge "
                "step, so smaller changes may be hidden"
            )
    return cause and f"The {score.name} model does not fit: {cause}. Use {AUTO}."
