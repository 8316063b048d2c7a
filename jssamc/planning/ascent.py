"""A start from an optimiser, for particles that are far below the bulk of their target.

The top of a hierarchy is in the neck of its funnel, where there is no mass. So, as in Pathfinder
(Zhang et al. 2022), the L-BFGS path is cut where a normal approximation holds the most.
"""

import jax
import numpy as np

from jssamc.derivatives import GRADIENT_COST
from jssamc.mixtures import variational
from jssamc.planning.density import MAX_PARAMETERS, Data, FlatTarget, flat_model, rows_of
from jssamc.planning.descent import BATCH, usual_steps
from jssamc.planning.particles import Particles
from jssamc.positions import is_real, position_size
from jssamc.support import float_type
from jssamc.target.batches import take

_LEGS = 1 / 32, 1 / 8, 1 / 2, 1  # of a usual descent; the path may be cut after each
_MARGIN = 10.0  # nats, beyond the one for each dimension by which a top may be above the bulk
_SHARE = 0.25  # of the particles' allowance, at most


def ascend(particles: Particles, starts: int) -> bool:
    """Move particles from so many `starts` up to where L-BFGS leads, if that is worth it."""
    example = take(particles.positions, 0)
    size, is_flat = position_size(example), all(map(is_real, jax.tree.leaves(example)))
    steps, count = usual_steps(size, True), min(max(starts, BATCH), particles.size)
    cost = count * GRADIENT_COST * sum(_LEGS) * steps
    if not is_flat or size > MAX_PARAMETERS or cost > _SHARE * particles.allowance:
        return False
    model = flat_model(None, particles.sampler.logdensity_fn, example)[0]
    target = FlatTarget(model, Data(particles.params), particles.counter)
    points = rows_of("position", particles.positions, example)
    scale = np.where(points.std(0) > 0, points.std(0), 1)

    def log_mass(points: np.ndarray, logs: np.ndarray) -> float:
        """Of a diagonal Laplace approximation at the median point."""
        middle = np.argsort(logs)[len(logs) // 2]
        return logs[middle] + variational.around(target.at(1.0), points[middle], scale).log_volume

    # With several starts, each has its share of the first particles.
    points, logs = points[:count], particles.walkers.logdensity[:count]
    best, most = None, log_mass(points, logs) + size + _MARGIN
    for leg in _LEGS:
        points, logs, settled = target.maximise(particles.rng, points, 1.0, scale, int(leg * steps))
        if not np.isfinite(logs).all():
            break
        if (found := log_mass(points, logs)) > most:
            best, most = points, found
        if settled.all():
            break
    if best is not None:
        tops = target.position(best[np.arange(particles.size) % count].astype(float_type()))
        tops = jax.tree.map(lambda new, old: new.astype(old.dtype), tops, particles.positions)
        particles.tuning = particles.first_tuning(take(tops, 0), 1)
        particles.place(tops)
    return best is not None
