"""Mass that lies far from a prior's particles, where neither their steps nor their draws lead.

It is in another mode of the prior itself, or at a top of the likelihood in the prior's heavy tail.
"""

import numpy as np

from jssamc.mixtures import variational
from jssamc.mixtures.density import Mixture
from jssamc.mixtures.normal import Normal
from jssamc.planning.catalogue import Mode
from jssamc.planning.coverage import FEW_PARTICLES
from jssamc.planning.density import PRIOR
from jssamc.planning.descent import BATCH
from jssamc.planning.mixture_kernel import MixtureKernel
from jssamc.planning.particles import Intermediate

_WIDTHS = np.geomspace(3, 300, 2 * BATCH)[:, None]  # of the starts, in the particles' SDs
_STEPS, _STEPS_A_DIMENSION = 100, 20  # of a descent; and more, where it has no gradient
_UNEXPLAINED = 5.0  # how far a log density is above the fit's, for a point to count as outside it
_ROUGH_FIT, _LEAST_SHARE = 3.0, 0.005  # a misfit that still tells a mass; and a share that matters
_MOST_MODES, _MOST_MISFITS = 16, 2
_MOVES = 3  # which share the particles out among the modes
_ALONE = 1e6  # the power at which a likelihood outweighs any prior
_FAR_LOWER = 15.0  # than the highest mode, in the log density: such a top holds no mass
_LEAST_BUDGET = 2e5  # evaluations, beside which one more batch of descents costs little


def spread_to_other_modes(kernel: MixtureKernel, normal: Normal) -> bool:
    """Take the particles to any other modes of the prior, which `normal` fits where they are.

    Returns whether there were some. The evidence would otherwise be that under one mode alone.
    """
    target, rng, points = kernel.target, kernel.rng.spawn(1)[0], kernel.points
    density, cloud = target.at(PRIOR), Normal.robust(points)
    logs, scale = kernel.particles.walkers.logdensity, np.diag(cloud.root)
    starts = cloud.mean + _WIDTHS * scale * rng.normal(size=(len(_WIDTHS), target.size))
    level = np.median(logs - normal.logpdf(points))
    if not np.any(density.logpdf(starts) > level + normal.logpdf(starts) + _UNEXPLAINED):
        return False
    steps = _STEPS + _STEPS_A_DIMENSION * target.size * (not target.has_gradient)
    tops, heights, _ = target.maximise(rng, starts, PRIOR, scale, steps)
    mixture, misfits = kernel.mixture, 0
    log_total = np.median(logs - mixture.logpdf(points))
    is_open = np.isfinite(heights) & np.isfinite(tops).all(1)
    for _ in range(_MOST_MODES):
        is_open[is_open] = (
            heights[is_open] > log_total + mixture.logpdf(tops[is_open]) + _UNEXPLAINED
        )
        if not is_open.any() or misfits == _MOST_MISFITS:
            break
        best = np.argmax(np.where(is_open, heights, -np.inf))
        found, misfit = variational.fit(
            density, rng, variational.around(density, tops[best], scale)
        )
        is_open[best] = False
        if not misfit < _ROUGH_FIT or found.contains(points).sum() >= FEW_PARTICLES:
            misfits += 1
            continue
        is_open &= ~found.contains(tops)
        log_mass = variational.log_masses(density, rng, [found])[0]
        if log_mass[0] > log_total + np.log(_LEAST_SHARE):
            log_total = np.logaddexp(log_total, log_mass[0])
            share = np.exp(log_mass[0] - log_total)
            mixture = mixture.joined(Mixture.of_normals([found], log_mass), share)
    if mixture is kernel.mixture:
        return False
    kernel.mixture = mixture
    for _ in range(_MOVES):
        kernel.move(Intermediate(), least_sweeps=_MOVES)
    return True


def likelihood_top(kernel: MixtureKernel, start: np.ndarray, modes: list[Mode]) -> np.ndarray:
    """A row with the likelihood's own top, if that is far out and none of the `modes`.

    Where both have heavy tails and disagree, the posterior has a mode at each.
    """
    target, points = kernel.target, kernel.points
    if not target.has_gradient or kernel.budget < _LEAST_BUDGET:
        return points[:0]
    cloud = Normal.robust(points)
    top = target.maximise(kernel.rng, start[None], _ALONE, np.diag(cloud.root), _STEPS)[0]
    is_far = target.logpdf(top, PRIOR) < np.quantile(kernel.particles.walkers.logdensity, 0.01)
    is_high = target.logpdf(top) > max((x.logpdf for x in modes), default=-np.inf) - _FAR_LOWER
    is_new = not any(mode.normal.contains(top) for mode in modes)
    return top[is_far & is_high & is_new]
