"""Whether mass lies much nearer to the centre of a run's draws, or much further from it.

A slab around a spike has no top of its own for a search to find, and in many dimensions steps do
not pass from one to the other. Draws that are rescaled about their mean, or about 0 where a spike
usually is, are an importance sample of either.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jssamc.core.target import user_args
from jssamc.estimates.draws import Draws
from jssamc.positions import is_real, real_size
from jssamc.support import PyTree, systematic
from jssamc.target import Counter
from jssamc.target.batches import Batches, take

PROBES, _WIDTH = 1024, 128
_FACTORS = 1.2, 300.0  # between which the probes are stretched, and as many are shrunk
_BEYOND = 3.0  # in log density, past the range of the draws, where next to no mass should be
_NOTABLE = 0.02  # an importance weight, over the mass that was seen


@dataclass(frozen=True)
class _Density:
    fn: Callable[..., Any]

    def __call__(self, position: PyTree, params: PyTree) -> Any:
        return self.fn(position, *user_args(params))


def heavy_probes(logdensity_fn: Callable[..., Any], params: PyTree, draws: Draws) -> int:
    """How many rescaled draws have a notable weight, at a density that no draw came near."""
    positions, weights = draws.weighted()
    if not len(weights) or not all(map(is_real, jax.tree.leaves(positions))):
        return 0
    own = draws.relabelled(draws.logdensity).weighted()[0].astype(float)
    picks = np.random.default_rng(0).permutation(systematic(weights, PROBES))
    stretches = np.geomspace(*_FACTORS, PROBES // 2)
    factors = np.append(stretches, 1 / stretches)

    def rescaled(x: np.ndarray) -> np.ndarray:
        centres = np.multiply.outer(np.arange(PROBES) % 2, np.tensordot(weights, x, 1))
        return (centres + (factors * (x[picks] - centres).T).T).astype(x.dtype)

    values = Batches(_Density(logdensity_fn), params, Counter(), _WIDTH, per_call=PROBES // _WIDTH)
    before, after = own[picks], values(jax.tree.map(rescaled, positions))
    is_new = (after < own.min() - _BEYOND) | (after > own.max() + _BEYOND)
    log_weights = after - before + real_size(take(positions, 0)) * np.log(factors)
    return int(np.sum(is_new & (log_weights > np.log(_NOTABLE))))
