"""Draws from a prior that is given only as a density, and the walls of one that is uniform."""

import numpy as np

from jssamc.mixtures import variational
from jssamc.mixtures.density import Mixture
from jssamc.mixtures.normal import Normal
from jssamc.planning.crowd import Crowd
from jssamc.planning.model import PRIOR, Box, Scorer
from jssamc.support import float_type

_MOST_SPREADINGS = 120
_LENGTHS = 3.0 ** np.arange(-31, 32)[:, None]  # 1e-15 to 1e15
# In more dimensions than this, walkers would not find mass that a well-fitting normal misses.
_TRUSTED_SIZE, _TRUSTED_MISFIT = 32, 1.0


def walls(scorer: Scorer, start: np.ndarray) -> Box | None:
    """The coordinates along which the prior, through `start`, is uniform between two walls."""
    size, level = len(start), scorer.heights(start[None], PRIOR)[0]

    def along(values: np.ndarray) -> np.ndarray:
        return _with_each(scorer, start[None], values)[0]

    steps = variational.reach(scorer.at(PRIOR), start, _LENGTHS * np.ones(size))
    inside = np.tile(start, (2, 1))
    outside = start + 4 * np.where(np.isinf(steps), 0, steps) * [[1], [-1]]
    walled = (along(outside) == -np.inf).all(0)
    if not walled.any():
        return None
    for _ in range(60):
        middle = ((inside + outside) / 2).astype(float_type()).astype(float)
        within = along(middle) > -np.inf
        inside, outside = np.where(within, middle, inside), np.where(within, outside, middle)
    upper, lower = inside
    between = along(np.linspace(lower, upper, 13)[1:-1])
    walled &= (np.abs(between - level) <= 1e-4 + 1e-6 * abs(level)).all(0) & (upper > lower)
    return (
        Box(walled, np.where(walled, lower, 0), np.where(walled, upper, 1))
        if walled.any()
        else None
    )


def walls_hold(scorer: Scorer, box: Box, points: np.ndarray) -> np.ndarray:
    """Whether each wall stands wherever the other coordinates are. `scorer` has no box."""
    gaps = np.array([[1e-4], [0.2], [1.5]]) * (box.upper - box.lower)
    beyond = np.concatenate([box.lower - gaps, box.upper + gaps])
    heights = _with_each(scorer, points[: max(8, 4096 // points.shape[1])], beyond)
    return (heights == -np.inf).all((0, 1)) | ~box.walled


def _with_each(scorer: Scorer, points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The log prior, as (point, row of values, coordinate), with that one coordinate replaced."""
    eye = np.eye(scorer.size, dtype=bool)
    changed = (np.where(eye, values[:, None], point).reshape(-1, len(eye)) for point in points)
    return np.array([scorer.heights(rows, PRIOR).reshape(values.shape) for rows in changed])


def spread(crowd: Crowd, start: np.ndarray, power: float) -> tuple[Normal, float]:
    """Grow the crowd from one point until it fills the prior; at power 0, its possible part.

    Returns the normal that fits it best, and its misfit.
    """
    scorer, rng, size = crowd.scorer, crowd.rng, len(start)
    steps = variational.reach(scorer.at(power), start, _LENGTHS * np.ones(size))
    if np.isinf(steps).any():
        raise _improper()
    normal, misfit = variational.fit(scorer.at(power), rng, Normal(start, np.diag(steps.max(0))))
    if misfit > 1 and size > _TRUSTED_SIZE and scorer.smooth:  # the start may just be far out
        top = scorer.climbed(rng, start[None], power, steps.max(0), 200)[0][0]
        first = variational.around(scorer.at(power), top, steps.max(0))
        fits = (normal, misfit), variational.fit(scorer.at(power), rng, first)
        normal, misfit = min(fits, key=lambda fit: fit[1])
    points, level = np.tile(start, (crowd.count, 1)), scorer.heights(start[None], power)[0]
    if misfit < 1:
        trial = normal.draws(rng, crowd.count)
        points = np.where(np.isfinite(scorer.heights(trial, power))[:, None], trial, points)
    else:
        side = np.where(steps.min(0) < steps.max(0) / 30, np.sign(steps[0] - steps[1]), 0)
        for shrink in 0.3 ** np.arange(8) / size**0.5:
            waiting = np.flatnonzero((points == start).all(1))
            if not len(waiting):
                break
            noise = rng.normal(size=(len(waiting), size))
            trial = start + shrink * steps.max(0) * np.where(side, side * np.abs(noise), noise)
            taken = scorer.heights(trial, power) > level - 10
            points[waiting[taken]] = trial[taken]
    first = normal if misfit < 1 else Normal.robust(points)
    crowd.place(points, Mixture.of_normals([first], np.zeros(1)), power == PRIOR)
    if misfit < _TRUSTED_MISFIT and size > _TRUSTED_SIZE:
        return normal, misfit
    _settle(crowd, power)
    return variational.fit(scorer.at(power), rng, Normal.robust(crowd.points))


def _settle(crowd: Crowd, power: float) -> None:
    history = []
    # The largest change that the noise of this many points explains.
    noise = 0.05 + 4.5 / crowd.count**0.5 * max(1, crowd.scorer.size**0.1 / 1.3)
    for _ in range(_MOST_SPREADINGS):
        crowd.fit()
        crowd.move(power)
        low, middle, high = np.quantile(crowd.points, [0.1, 0.5, 0.9], axis=0)
        if np.abs(crowd.points).max() > 1e30 or (high - low).max() > 1e17:
            break
        history.append((middle, high - low))
        if len(history) > 3:
            _refuse_many_decades(crowd.points)
            before, width = history[-4]
            change = np.maximum(np.abs(middle - before), np.abs(high - low - width))
            if np.all(change <= noise * width):
                return
    raise _improper()


def _improper() -> ValueError:
    return ValueError(
        "draws from the prior do not settle, so it seems to be improper, or wider than 1e15, and "
        "the evidence needs a proper one. Bound it, or sample a heavy-tailed scale by its log."
    )


def _refuse_many_decades(points: np.ndarray) -> None:
    """Steps cannot cross such a prior, and floats may not even hold most of its mass."""
    marks = np.quantile(points, [0.1, 0.3, 0.7, 0.9], axis=0)
    crowded = np.minimum(marks[1] - marks[0], marks[3] - marks[2]) < 0.01 * (marks[3] - marks[0])
    for coordinate in np.flatnonzero(crowded)[:1]:
        raise ValueError(
            f"the prior of coordinate {coordinate} is improper or spans many orders of magnitude, "
            "as Gamma(0.01, 0.01) does. Sample its log, and add that log to log_prior."
        )
