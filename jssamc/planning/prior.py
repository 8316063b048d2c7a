"""Draws from a prior that is given only as a density, and the walls of one that is uniform.

Particles start from a Gaussian variational fit if the prior is nearly normal, and otherwise from a
small cloud round one point. They then move until their quantiles stop changing. A coordinate that
is uniform between two walls is sampled as a normal quantile instead, which a mixture fits exactly.
"""

import numpy as np
from scipy import special

from jssamc.mixtures import variational
from jssamc.mixtures.density import Mixture
from jssamc.mixtures.normal import Normal
from jssamc.planning.density import PRIOR, Box, FlatTarget
from jssamc.planning.mixture_kernel import MixtureKernel
from jssamc.planning.particles import Intermediate
from jssamc.support import float_type

# In more dimensions, particles are dear, and would not find mass that a good normal fit misses.
HIGH_DIMENSION = 32
_GOOD_FIT = 1.0  # a misfit
_LENGTHS = 3.0 ** np.arange(-31, 32)[:, None]  # the scales that are tried: 1e-15 to 1e15
_BISECTIONS, _FLAT_POINTS = 60, 11  # to find a wall; and to see that the prior is flat between two
_FLAT, _ROUNDING = 1e-4, 1e-6  # the change in its log that still counts as none; and relative
# Widths outside a wall at which the prior must be 0, close enough to meet another piece of it.
_BEYOND = np.r_[1e-4, 0.2, 1.5, np.arange(0.5, 6, 0.4), 6 * 1.15 ** np.arange(20)][:, None]
_NEAR = 4  # of those are tried from many points, as a wall may lean
_AT_A_WALL = 30  # a start is at a wall if it can go this many times further one way than the other
_SHRINKS, _LOG_RANGE = 0.3 ** np.arange(8), 10  # of a first cloud; and the density's drop within it
_MOST_MOVES, _LAG = 120, 3  # the quantiles must stand still over the last few
_FARTHEST, _WIDEST = 1e30, 1e17  # beyond these the prior counts as improper
_CROWDED = 0.01  # a fifth of the mass within this share of the range spans too many decades
_OFFSETS = np.outer([1, -1], 2.0 ** np.arange(-14, 13)).reshape(-1, 1)  # in the particles' range
_LINES = 64  # along which the prior is integrated, or one for each coordinate
_BY_CHANCE, _MOST_UNREACHED = 4, 0.01  # particles that a far part may lack; and a share of the mass


def walls(target: FlatTarget, start: np.ndarray) -> Box | None:
    """The coordinates along which the prior, through `start`, is uniform between two walls."""
    size, level = len(start), target.logpdf(start[None], PRIOR)[0]

    def along(values: np.ndarray) -> np.ndarray:
        return _with_each(target, start[None], values)[0]

    steps = variational.reach(target.at(PRIOR), start, _LENGTHS * np.ones(size))
    inside = np.tile(start, (2, 1))
    outside = start + 4 * np.where(np.isinf(steps), 0, steps) * [[1], [-1]]
    walled = (along(outside) == -np.inf).all(0)
    if not walled.any():
        return None
    for _ in range(_BISECTIONS):
        middle = ((inside + outside) / 2).astype(float_type()).astype(float)
        within = along(middle) > -np.inf
        inside, outside = np.where(within, middle, inside), np.where(within, outside, middle)
    upper, lower = inside
    between = along(np.linspace(lower, upper, _FLAT_POINTS + 2)[1:-1])
    walled &= (np.abs(between - level) <= _FLAT + _ROUNDING * abs(level)).all(0) & (upper > lower)
    box = Box(walled, np.where(walled, lower, 0), np.where(walled, upper, 1))
    return box if walled.any() else None


def walls_hold(target: FlatTarget, box: Box, points: np.ndarray) -> np.ndarray:
    """Whether each wall stands wherever the other coordinates are. `target` has no box."""
    gaps = _BEYOND * (box.upper - box.lower)
    holds = np.ones(target.size, bool)
    for own, count in ((gaps[:_NEAR], max(8, 4096 // target.size)), (gaps[_NEAR:], 2)):
        logs = _with_each(
            target, points[:count], np.concatenate([box.lower - own, box.upper + own])
        )
        holds &= (logs == -np.inf).all((0, 1))
    return holds | ~box.walled


def _with_each(target: FlatTarget, points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The log prior, as (point, row of values, coordinate), with that one coordinate replaced."""
    eye = np.eye(target.size, dtype=bool)
    changed = (np.where(eye, values[:, None], point).reshape(-1, len(eye)) for point in points)
    return np.array([target.logpdf(rows, PRIOR).reshape(values.shape) for rows in changed])


def spread(kernel: MixtureKernel, start: np.ndarray, power: float) -> tuple[Normal, float]:
    """Spread the particles from `start` over the prior; at power 0, where the likelihood is not 0.

    Returns the normal that fits that best, and its misfit.
    """
    target, rng, size, density = kernel.target, kernel.rng, len(start), kernel.target.at(power)
    steps = variational.reach(density, start, _LENGTHS * np.ones(size))
    if np.isinf(steps).any():
        raise _improper()
    normal, misfit = variational.fit(density, rng, Normal(start, np.diag(steps.max(0))))
    if misfit > _GOOD_FIT and size > HIGH_DIMENSION and target.has_gradient:
        # The start may just be far out.
        top = target.maximise(rng, start[None], power, steps.max(0), 200)[0][0]
        other = variational.fit(density, rng, variational.around(density, top, steps.max(0)))
        normal, misfit = min((normal, misfit), other, key=lambda fit: fit[1])
    if misfit < _GOOD_FIT:
        points = normal.draws(rng, kernel.count)
        points = np.where(np.isfinite(density.logpdf(points))[:, None], points, start)
    else:
        points = _cloud(density, rng, start, steps, kernel.count)
    first = normal if misfit < _GOOD_FIT else Normal.robust(points)
    kernel.place(points, Mixture.of_normals([first], np.zeros(1)), power)
    if misfit < _GOOD_FIT and size > HIGH_DIMENSION:
        return normal, misfit
    _equilibrate(kernel)
    return variational.fit(density, rng, Normal.robust(kernel.points))


def require_precision(kernel: MixtureKernel) -> None:
    """At the particles, and twice as far out: they never get to where float32 cuts a tail off."""
    points, floor = kernel.points, float(kernel.particles.walkers.logdensity.min())
    kernel.target.require_precision(points, PRIOR)
    kernel.target.require_precision(2 * points - np.median(points, 0), PRIOR, floor - 1)


def refuse_unreached_mass(kernel: MixtureKernel) -> None:
    """Steps do not leave a spike for its slab, and the evidence would be that of the spike alone.

    So the prior is integrated along each coordinate, through a few particles and far beyond all.
    """
    points, size = kernel.points, kernel.target.size
    low, high = points.min(0), points.max(0)
    offsets, shares = _OFFSETS * (high - low), []
    for point in points[: max(_LINES // size, 1)]:
        values = point + offsets
        logs = _with_each(kernel.target, point[None], values)[0] + np.log(abs(_OFFSETS))
        logs = np.where(np.isfinite(logs), logs, -np.inf)
        is_far = (values < 2 * low - high) | (values > 2 * high - low)
        shares.append(np.sum(special.softmax(logs, 0), 0, where=is_far))
    lost = np.mean(shares, 0)
    if (share := lost[lost > _BY_CHANCE / len(points)].sum()) > _MOST_UNREACHED:
        raise ValueError(
            f"about {-np.expm1(-share):.0%} of the prior lies far beyond the part that steps can "
            f"reach, as with a spike and a slab, most of all in coordinate {np.nanargmax(lost)}. "
            "Give its quantile function to evidence.from_transform, or write a hierarchy in its "
            "non-centred form; or for a linear regression, use variable_selection."
        )


def _cloud(
    density: variational.Density,
    rng: np.random.Generator,
    start: np.ndarray,
    steps: np.ndarray,
    count: int,
) -> np.ndarray:
    """Points near `start` with much the same density. `steps` is its reach, up and down."""
    points, level = np.tile(start, (count, 1)), density.logpdf(start[None])[0]
    side = np.where(steps.min(0) < steps.max(0) / _AT_A_WALL, np.sign(steps[0] - steps[1]), 0)
    for shrink in _SHRINKS / len(start) ** 0.5:
        if not len(waiting := np.flatnonzero((points == start).all(1))):
            break
        noise = rng.normal(size=(len(waiting), len(start)))
        trial = start + shrink * steps.max(0) * np.where(side, side * np.abs(noise), noise)
        taken = density.logpdf(trial) > level - _LOG_RANGE
        points[waiting[taken]] = trial[taken]
    return points


def _equilibrate(kernel: MixtureKernel) -> None:
    history = []
    # The largest change that the noise of this many points explains, in any of the coordinates.
    noise = 0.05 + 4.5 / kernel.count**0.5 * max(1, kernel.target.size**0.1 / 1.3)
    for _ in range(_MOST_MOVES):
        kernel.fit()
        kernel.move(Intermediate())
        low, middle, high = np.quantile(kernel.points, [0.1, 0.5, 0.9], axis=0)
        if np.abs(kernel.points).max() > _FARTHEST or (high - low).max() > _WIDEST:
            break
        history.append((middle, high - low))
        if len(history) > _LAG:
            _refuse_many_decades(kernel.points)
            before, width = history[-1 - _LAG]
            change = np.maximum(np.abs(middle - before), np.abs(high - low - width))
            if np.all(change <= noise * width):
                return
    raise _improper()


def _improper() -> ValueError:
    return ValueError(
        "draws from the prior do not settle, so it seems to be improper, or wider than 1e15, and "
        "the evidence needs a proper one. Bound it, give it in larger units, or sample a "
        "heavy-tailed scale by its log."
    )


def _refuse_many_decades(points: np.ndarray) -> None:
    """Steps cannot cross such a prior, and floats may not even hold most of its mass."""
    low, lower, higher, high = np.quantile(points, [0.1, 0.3, 0.7, 0.9], axis=0)
    crowded = np.minimum(lower - low, high - higher) < _CROWDED * (high - low)
    for coordinate in np.flatnonzero(crowded)[:1]:
        raise ValueError(
            f"the prior of coordinate {coordinate} is improper or spans many orders of magnitude, "
            "as Gamma(0.01, 0.01) does. Sample its log, and add that log to log_prior."
        )
