"""A ladder with no walkers, for a prior and modes that are nearly normal in many dimensions.

Rungs that overlap must be about size^(1/2) times as many. These need not: chains jump between them.
"""

import math

import numpy as np

from jssamc.mixtures import variational
from jssamc.mixtures.density import Mixture
from jssamc.mixtures.normal import Normal
from jssamc.planning.ladder import Rung
from jssamc.planning.search import Search

_USABLE, _GOOD = 2.5, 1.0  # misfits: of the two ends, and of a rung between them
_RATIO, _MOST_RUNGS = 4.0, 12


def normal_ladder(search: Search, prior: Normal, misfit: float, lowest: float) -> list[Rung] | None:
    """The rungs from the power `lowest` to 1, or None if some mass is not of a normal's shape."""
    scorer, rng = search.scorer, search.rng
    if misfit > _USABLE:
        return None
    count = int(np.clip(np.log(lowest) / -np.log(_RATIO), 1, _MOST_RUNGS))
    powers = np.geomspace(lowest, 1, count + 1)[1:]
    # One normal cools, as walkers would. It finds mass that is wide and has no top of its own.
    cooled, wide = prior, []
    for power in powers:
        cooled, misfit = variational.fit(scorer.at(power), rng, cooled)
        wide.append(variational.log_masses(scorer.at(power), rng, [cooled])[0][0])
    mode = search.add(cooled.mean, scorer.heights(cooled.mean[None])[0], cooled, misfit)
    mode.finders |= set(range(search.pilots))
    search.weigh()
    # Importance sampling reads a poor fit's mass too low, by up to misfit^2 / 2.
    least = search.log_total - 10
    modes = [mode for mode in search.modes if mode.log_mass + mode.misfit**2 > least]
    if not modes or not all(mode.misfit <= _USABLE for mode in modes):
        return None

    rungs = []
    for power, log_wide in zip(powers, wide, strict=True):
        shapes = [prior.towards(mode.normal, power) for mode in modes]
        log_masses = variational.log_masses(scorer.at(power), rng, shapes)[0]
        log_mass = np.logaddexp.reduce(log_masses)
        heavy = [shapes[i] for i in np.flatnonzero(log_masses > log_mass - 5)]
        worst = max(variational.misfit(scorer.at(power), rng, shape) for shape in heavy)
        if power == 1 or (log_mass > log_wide - 0.5 and worst < _GOOD):
            mixture = Mixture.of_normals(shapes, log_masses)
            rungs.append(Rung(power, mixture, log_mass, math.erfc(worst / 2)))
    return rungs
