"""Running a sampler over a range of k, for the pilot and for the answer."""

import time
from typing import Any

import jax
import numpy as np

from .. import _shared
from . import density, target
from .posterior import Posterior
from .target import Model

KAPPA = 20
_OBSERVED_UP_TO = 8192  # for longer series, position probabilities come from the stored draws


class Runner(_shared.Runner):
    """Runs share their compiled code as long as their range of k fits the shape used so far."""

    def __init__(self, key: Any, posterior: Posterior, *lengths: Any, **options: Any) -> None:
        super().__init__(key, *lengths, **options)
        self.posterior, self.seconds, self._shape, self._answers = posterior, 0.0, (0, 0), 0
        self._checkpoint, self._compiled = options.get("checkpoint"), set[Any]()

    def model(
        self, kmin: int, kmax: int, moves: str, weights: np.ndarray, near: np.ndarray, spare: bool
    ) -> Model:
        regions, capacity = kmax - kmin + 1, kmax + 2
        if spare and not (self.posterior.kmin_given and self.posterior.kmax_given):
            if regions > self._shape[0] or capacity > self._shape[1]:
                self._shape = 16 * -(-regions // 16), 16 * -(-capacity // 16)
            regions, capacity = self._shape
        return target.build(
            self.posterior,
            kmin,
            kmax,
            moves=moves,
            weights=weights,
            near=near,
            regions=regions,
            capacity=capacity,
        )

    def pilot(self, model: Model, sampler: Any, steps: float) -> Any:
        """It leaves most of the budget, and a run that can be resumed must plan alike each time."""
        steps = min(steps, max((self.budget - self.spent) / 4 / self.num_chains, 1))
        end, self._end = self._end, None if self._checkpoint else self._end
        result = self._timed(self.run, model, sampler, steps=steps)
        self._end = end
        return result

    def answer(self, model: Model, sampler: Any, **goal: Any) -> Any:
        self._answers += 1
        if self._checkpoint and self._answers > 1:  # another range of k is another run
            self._options["checkpoint"] = f"{self._checkpoint}.{self._answers}"
        return self._timed(self.solve, model, sampler, **goal)

    def _timed(self, run: Any, model: Model, sampler: Any, **length: Any) -> Any:
        size = len(model.params.by_length[0])
        options: dict[str, Any] = {"params": model.params}
        if size <= _OBSERVED_UP_TO:
            options |= {"observe": density.change_indicator, "observe_every": size}
        shapes = (jax.tree.structure(sampler), model.partition.num_regions, len(model.start.bounds))
        if shapes not in self._compiled:  # a token run keeps compiling out of `seconds`
            self._compiled.add(shapes)
            jax.block_until_ready(self.run(sampler, model.start, KAPPA, progress=False, **options))
        began = time.process_time()
        result = jax.block_until_ready(run(sampler, model.start, **length, **options))
        self.seconds += time.process_time() - began
        return result


def weighted_draws(result: Any, model: Model) -> tuple[np.ndarray, np.ndarray]:
    """The stored segmentations' bounds, one a row, and their weights, which sum to 1."""
    log_weights = np.asarray(result.draws.log_weight, float).ravel()
    bounds = np.asarray(result.draws.position.bounds).reshape(len(log_weights), -1)
    kept = np.isfinite(log_weights)
    if not kept.any():
        return np.asarray(model.start.bounds)[None], np.ones(1)
    weights = np.exp(log_weights[kept] - log_weights[kept].max())
    return bounds[kept], weights / weights.sum()


def point_probs(result: Any, model: Model) -> np.ndarray:
    """The probability of a change at each point."""
    n = int(model.params.n)
    if result.observed is not None and np.isfinite(result.observed).all():
        probs = np.asarray(result.observed, float)
    else:
        bounds, weights = weighted_draws(result, model)
        probs = np.bincount(bounds.ravel(), np.repeat(weights, bounds.shape[1]))
    return np.append(0, probs[1:n])
