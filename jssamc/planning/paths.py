"""The two paths of sequential Monte Carlo. Each chooses its next distribution from the particles.

Adaptive tempering (Jasra et al. 2011) raises a power as far as the weights keep an effective sample
size. Adaptive multilevel splitting (Cerou et al. 2012), which is also subset simulation (Au and
Beck 2001), raises a floor under a statistic to one of its quantiles.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jssamc.planning.particles import Intermediate, Particles
from jssamc.planning.smc import Path

TARGET_ESS = 0.4  # as a share of the particles
PATIENCE = 12  # stages on a plateau of the statistic, before it counts as the top
_KEPT = 1 / 3  # of the particles, at each level
_MOST_POWERS = 512
_LEAST_LOG_RISE, _BISECTIONS = -80.0, 20
_HURRIED_RISE = 10  # times the power


def tempering(
    particles: Particles, of_density: bool, is_hurried: Callable[[], bool] = lambda: False
) -> Path:
    """Powers up to 1: of the whole density, or of a likelihood whose log is the statistic.

    Once it `is_hurried`, a few wide steps end the path.
    """
    for _ in range(_MOST_POWERS):
        power = particles.target.power if of_density else particles.target.tilt
        if power == 1:
            return
        logs = np.asarray(particles.walkers.logdensity if of_density else particles.values, float)
        rise = min(max(next_rise(logs, 1 - power), is_hurried() * _HURRIED_RISE * power), 1 - power)
        power = 1.0 if rise == 1 - power else power + rise
        yield Intermediate(power) if of_density else Intermediate(tilt=power), rise * logs
    raise ValueError(
        f"the ladder has its limit of {_MOST_POWERS} rungs at a power of {power:.2g}. Check that "
        "the likelihood is bounded, or narrow the prior."
    )


def next_rise(logs: np.ndarray, most: float) -> float:
    """The largest rise up to `most` at which the weights exp(rise * logs) keep `TARGET_ESS`."""
    centred = logs - logs.max()
    wanted = TARGET_ESS * np.sum(centred > -np.inf)

    def keeps_enough(rise: float) -> bool:
        weights = np.exp(rise * centred)
        return bool(weights.sum() ** 2 >= wanted * np.sum(weights**2))

    if keeps_enough(most):
        return most
    low, high = _LEAST_LOG_RISE, np.log(most)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (middle, high) if keeps_enough(np.exp(middle)) else (low, middle)
    return float(np.exp(low))


def splitting(particles: Particles, threshold: Any, patience: float = PATIENCE) -> Path:
    """Floors up to `threshold`, each a value that about a third of the particles have reached.

    While they all have one value the floor is repeated, up to `patience` times in a row.
    """
    floor, stalls = -math.inf, 0
    while floor < threshold and stalls < patience:
        values = particles.values
        higher = np.sort(values if values.min() >= threshold else values[values > values.min()])
        if len(higher):
            floor = min(higher[-min(int(_KEPT * len(values)), len(higher))], threshold)
        stalls = 0 if len(higher) else stalls + 1
        yield Intermediate(floor=floor), np.where(values >= floor, 0, -np.inf)
