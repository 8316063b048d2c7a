"""Sequential Monte Carlo (Del Moral, Doucet and Jasra 2006): reweigh, resample, move.

Particles are carried along a path of distributions, and the mean of each stage's importance weights
estimates its mass relative to the last. `paths` chooses the distributions. `decorrelate` is the
usual move between them, and `equilibrate` brings the particles from a start to the first.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jssamc.planning.particles import Intermediate, Particles
from jssamc.support import PyTree, systematic
from jssamc.target.batches import take

# Each next distribution, with the particles' log weights under it. A path reads the particles anew
# whenever it is asked for the next, so it can adapt to them.
Path = Iterator[tuple[Intermediate, np.ndarray]]

MOST_PASSES, MOST_BURN_IN_PASSES = 4, 40
_FORGOTTEN = 0.3  # the rank correlation of the values with their past, at which a move is done
_LEAST_ACCEPTANCE = 0.02  # below it the move is still being tuned, whatever the correlation
_WATCHED, _DRIFT = (0.15, 0.5, 0.85), 0.3  # quantiles; and their drift over their range, at rest
_REFIT_EVERY = 4  # passes


class Stage(NamedTuple):
    """The particles at one distribution, whose mass is exp(log_mass) times that of the first."""

    target: Intermediate
    log_mass: float
    positions: PyTree
    values: np.ndarray
    tuning: PyTree


def smc(
    particles: Particles, path: Path, move: Callable[[Intermediate], object]
) -> Iterator[Stage]:
    """The stage that `particles` are at, and then one for each distribution on the `path`.

    `move(target)` must take steps that keep `target`.
    """

    def stage(log_mass: float) -> Stage:
        own = particles.positions, particles.values, particles.tuning
        return Stage(particles.target, log_mass, *own)

    yield stage(log_mass := 0.0)
    for target, log_weights in path:
        log_mass += log_mean(log_weights)
        particles.walkers = take(particles.walkers, resample(particles.rng, log_weights))
        move(target)
        yield stage(log_mass)


def log_mean(log_weights: np.ndarray) -> float:
    return float(np.logaddexp.reduce(log_weights) - np.log(len(log_weights)))


def resample(rng: np.random.Generator, log_weights: np.ndarray, count: int = 0) -> np.ndarray:
    """Indices by systematic resampling, in random order: `count`, or as many as the weights."""
    weights = np.exp(log_weights - log_weights.max())
    return rng.permutation(systematic(weights, count or len(weights), rng.random()))


def decorrelate(
    particles: Particles, target: Intermediate, steps: int, passes: int = MOST_PASSES
) -> None:
    """Refit the move, and take `steps` at a time until the values have forgotten their past."""
    particles.refit()
    before = _ranks(particles.values)
    for _ in range(passes):
        is_moving = particles.step(target, steps) > _LEAST_ACCEPTANCE
        if is_moving and np.mean(before * _ranks(particles.values)) < _FORGOTTEN:
            break


def equilibrate(
    particles: Particles, target: Intermediate, steps: int, passes: int = MOST_BURN_IN_PASSES
) -> bool:
    """Take `steps` at a time until the energy and the values stop drifting; False if they don't."""
    history = []
    for number in range(passes):
        if number % _REFIT_EVERY == 2:
            particles.refit()
        particles.step(target, steps)
        now = np.stack([particles.walkers.logdensity, particles.values]).astype(float)
        history.append(np.quantile(now, _WATCHED, axis=1, method="nearest"))
        with np.errstate(invalid="ignore"):  # a log likelihood may be -inf
            drift = np.abs(history[-1] - history[number // 2]).max(0)
            if number > 1 and not np.any(drift > _DRIFT * np.ptp(history[-1], axis=0)):
                return True
    return False


def _ranks(values: np.ndarray) -> np.ndarray:
    """With mean 0 and SD 1, or all 0."""
    order = np.sort(values)
    ranks = np.searchsorted(order, values) + np.searchsorted(order, values, side="right")
    return (ranks - ranks.mean()) / max(ranks.std(), 1)
