"""A ladder of Gaussian variational fits, for a prior and modes that are nearly normal.

It needs no particles, and few rungs. Rungs that overlap must grow in number as the root of the
dimension; these need not, as chains jump between them.
"""

import math

import numpy as np

from jssamc.mixtures import variational
from jssamc.mixtures.density import Mixture
from jssamc.mixtures.normal import Normal
from jssamc.planning.ladder import Rung
from jssamc.planning.multistart import Search

_USABLE, _GOOD = 2.5, 1.0  # `variational.misfit` of the two ends, and of a rung between them
_RATIO, _MOST_RUNGS = 4.0, 12  # of successive powers
# Logs of shares of the mass: below the first a mode is ignored, and below the second its misfit.
_NEGLIGIBLE, _LIGHT = -10, -5
_MISSING = 0.5  # a rung is left out if the modes have this much less log mass than one wide normal


def normal_ladder(search: Search, prior: Normal, misfit: float, lowest: float) -> list[Rung] | None:
    """The rungs from the power `lowest` to 1, or None if some mass is not of a normal's shape."""
    target, rng, found = search.target, search.rng, search.found
    if misfit > _USABLE:
        return None
    count = int(np.clip(np.log(lowest) / -np.log(_RATIO), 1, _MOST_RUNGS))
    powers = np.geomspace(lowest, 1, count + 1)[1:]
    # One normal is annealed, as particles would be. It finds mass that is wide and has no top.
    annealed, wide = prior, []
    for power in powers:
        annealed, misfit = variational.fit(target.at(power), rng, annealed)
        wide.append(variational.log_masses(target.at(power), rng, [annealed])[0][0])
    mode = found.add(annealed.mean, target.logpdf(annealed.mean[None])[0], annealed, misfit)
    mode.finders |= set(range(search.pilots))
    found.weigh()
    # Importance sampling reads a poor fit's mass too low, by up to misfit^2 / 2.
    least = found.log_total + _NEGLIGIBLE
    modes = [mode for mode in found.modes if mode.log_mass + mode.misfit**2 > least]
    if not modes or not all(mode.misfit <= _USABLE for mode in modes):
        return None

    rungs = []
    for power, log_wide in zip(powers, wide, strict=True):
        normals = [prior.towards(mode.normal, power) for mode in modes]
        log_masses = variational.log_masses(target.at(power), rng, normals)[0]
        log_mass = np.logaddexp.reduce(log_masses)
        heavy = [normals[i] for i in np.flatnonzero(log_masses > log_mass + _LIGHT)]
        worst = max(variational.misfit(target.at(power), rng, normal) for normal in heavy)
        if power == 1 or (log_mass > log_wide - _MISSING and worst < _GOOD):
            mixture = Mixture.of_normals(normals, log_masses)
            rungs.append(Rung(power, mixture, log_mass, math.erfc(worst / 2)))
    return rungs
