"""A population that is moved by a mixture, which is fitted to it again and again."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from jssamc.chains import per_chain
from jssamc.mixtures import selection
from jssamc.mixtures.density import Mixture
from jssamc.mixtures.proposal import as_proposal
from jssamc.moves.jumps import Jumps
from jssamc.planning.ladder import DENSE_SIZE, Rung
from jssamc.planning.model import PRIOR, Model, Scorer, tempered
from jssamc.planning.population import Aim, Population
from jssamc.support import float_type

_STEPS, _MOST_SWEEPS = 4, 10
_SHARES = 0.5, 0.0, 0.25  # see `Jumps`
_REMEMBERED = 0.12  # the agreement with where they were, at which walkers count as renewed


@dataclass(frozen=True)
class _Term:
    model: Model
    which: int

    def __call__(self, vector: Any, params: Any) -> Any:
        return self.model.terms(vector, *params)[self.which]


class Crowd:
    """Its `Population` is compiled only once a step is taken, since many plans need none."""

    points: np.ndarray
    prior: np.ndarray
    likelihood: np.ndarray
    mixture: Mixture

    def __init__(self, scorer: Scorer, rng: np.random.Generator, count: int, budget: float) -> None:
        self.scorer, self.rng, self.count, self.budget = scorer, rng, count, budget
        self._population: Population | None = None
        self._in_place = False

    def place(self, points: np.ndarray, mixture: Mixture, prior_only: bool = False) -> None:
        self.points, self.mixture, self._in_place = points, mixture, False
        self.prior, self.likelihood = self.scorer.terms(points, prior_only)
        self._prior_only = prior_only

    def fit(self, log_weights: np.ndarray | None = None) -> None:
        """Best done before resampling, as repeated points would seem to earn more components."""
        logs = np.zeros(self.count) if log_weights is None else log_weights
        self.mixture = selection.fit(self.rng, self.points, np.exp(logs - logs.max()), self.mixture)

    def resample(self, log_weights: np.ndarray) -> None:
        self._walkers().resample(log_weights)
        self._read()

    def move(self, power: float, least_sweeps: int = 1) -> None:
        """Metropolis steps, until the points have forgotten where they were."""
        population, before = self._walkers(), self._sides()
        population.sampler = replace(population.sampler, move=self._move())
        floor = -np.inf if power == PRIOR else np.finfo(float_type()).min
        for sweep in range(_MOST_SWEEPS if self.scorer.size <= DENSE_SIZE else 3):
            population.move(Aim(tilt=max(power, 0.0), floor=floor), _STEPS)
            self._read()
            agreement = np.mean(before * self._sides(), 0)
            remembered = max(agreement[:-1].mean(), agreement[-1]) - self.count**-0.5
            renewed = remembered < _REMEMBERED and sweep + 1 >= least_sweeps
            if renewed or self.scorer.spent > 0.8 * self.budget:
                break

    def rung(self, power: float, refine: bool = True) -> Rung:
        """The mixture as it fits now, and the log mass by a bridge to it (Bennett 1976)."""
        if refine and self._in_place:
            self.mixture = selection.refine(self.mixture, self.points, np.ones(self.count), 2)
        drawn = self.mixture.draws(self.rng, min(self.count // 2, 512))
        theirs = self.scorer.heights(drawn, power) - self.mixture.logpdf(drawn)
        ours = tempered(self.prior, self.likelihood, power)
        ours = ours - self.mixture.logpdf(self.points)
        log_mass, inward = np.median(ours), -np.inf
        for _ in range(20 if np.isfinite(theirs).any() else 0):
            inward, outward = (
                np.logaddexp.reduce(-np.logaddexp(0, gaps)) - np.log(len(gaps))
                for gaps in (log_mass - theirs, ours - log_mass)
            )
            log_mass += (inward - outward) / 2
        return Rung(power, self.mixture, float(log_mass), float(2 * np.exp(inward)))

    def _move(self) -> Jumps:
        count = len(self.mixture.means)  # few sizes, so that few programs are compiled
        padded = max(2 ** (count - 1).bit_length(), 8 if self.scorer.size <= DENSE_SIZE else 1)
        return Jumps(as_proposal(self.mixture, 32 if padded == 16 else padded), _SHARES)

    def _sides(self) -> np.ndarray:
        """Of the median, in each coordinate and in the term that the target follows."""
        features = np.column_stack(
            [self.points, self.prior if self._prior_only else self.likelihood]
        )
        sides = np.sign(features - np.median(features[:512], 0))
        return sides - sides.mean(0)

    def _walkers(self) -> Population:
        model, params = self.scorer.model, (self.scorer.data, np.bool_(self._prior_only))
        points = self.points.astype(float_type())
        if self._population is None:
            self._population = Population(
                jax.random.key(self.rng.integers(2**31)),
                _Term(model, 0),
                per_chain(points),
                statistic=_Term(model, 1),
                move=self._move(),
                params=params,
                size=self.count,
            )
        elif not self._in_place:
            self._population.params = params
            self._population.place(points)
        self._in_place = True
        return self._population

    def _read(self) -> None:
        population = self._walkers()
        self.points = np.asarray(population.walkers.position, float)
        self.prior = np.asarray(population.walkers.logdensity, float)
        self.likelihood = population.values.astype(float)
        self.scorer.spent += 0 if self._prior_only else population.num_evaluations
        population.num_evaluations = 0
