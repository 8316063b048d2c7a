"""The move of `temper`'s particles: proposals from a Gaussian mixture that is fitted to them.

This is sequential Monte Carlo with an adapted independence sampler (South et al. 2019). The mixture
of each stage is kept, as the run's proposal on that rung, with a mass by bridge sampling.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from jssamc.core.state import Walker
from jssamc.mixtures import selection
from jssamc.mixtures.density import Mixture
from jssamc.mixtures.proposal import as_proposal
from jssamc.moves.jumps import Jumps
from jssamc.planning.density import PRIOR, FlatTarget, Term, tempered
from jssamc.planning.ladder import DENSE_SIZE, Rung
from jssamc.planning.particles import Intermediate, Particles, sampler_for
from jssamc.planning.smc import log_mean
from jssamc.support import float_type

_STEPS = 4  # in a sweep
_MOST_SWEEPS, _MOST_DEAR_SWEEPS = 10, 3  # up to `DENSE_SIZE` dimensions, and beyond
_SHARES = 0.5, 0.0, 0.25  # see `Jumps`
_FORGOTTEN = 0.12  # the agreement with their past at which the particles count as renewed
_ONE_SWEEP_FROM = 0.8  # the share of the budget after which a move takes the fewest steps
_BRIDGE_DRAWS, _BRIDGE_ITERATIONS = 512, 20


class MixtureKernel:
    """`count` particles on a flat target, with their `mixture`. Begin with `place`."""

    mixture: Mixture

    def __init__(
        self, target: FlatTarget, rng: np.random.Generator, count: int, budget: float, backend: str
    ) -> None:
        self.target, self.rng, self.count, self.budget = target, rng, count, budget
        terms = Term(target.model, "prior"), Term(target.model, "likelihood")
        sampler = sampler_for(*terms, None, count)
        self.particles = Particles(rng, sampler, None, target.counter, backend)
        self._has_moved = False

    @property
    def points(self) -> np.ndarray:
        return np.asarray(self.particles.positions, float)

    @property
    def log_likelihoods(self) -> np.ndarray:
        return self.particles.values.astype(float)

    @property
    def log_posteriors(self) -> np.ndarray:
        return self.particles.walkers.logdensity + self.log_likelihoods

    def place(self, points: np.ndarray, mixture: Mixture, power: float) -> None:
        """At a `power` of 0, or at `PRIOR`, where the likelihood is not evaluated."""
        particles, self.mixture, self._has_moved = self.particles, mixture, False
        scored: Any = [x.astype(float_type()) for x in (points, *self.target.terms(points, power))]
        particles.walkers = Walker._make([*scored, np.zeros(len(points), np.int32), None])
        particles.params, particles.target = (self.target.data, power), Intermediate()
        particles.is_counted = power != PRIOR

    def fit(self, log_weights: np.ndarray | None = None) -> None:
        """Best done before resampling, as repeated points would seem to earn more components."""
        logs = np.zeros(self.count) if log_weights is None else log_weights
        self.mixture = selection.fit(self.rng, self.points, np.exp(logs - logs.max()), self.mixture)

    def move(self, target: Intermediate, least_sweeps: int = 1) -> None:
        """Metropolis-Hastings steps, until the particles have forgotten where they were."""
        particles, before, is_cheap = self.particles, self._sides(), self.target.size <= DENSE_SIZE
        # The components come in few numbers, so that few programs are compiled.
        slots = max(2 ** math.ceil(math.log2(len(self.mixture.means))), 8 if is_cheap else 1)
        move = Jumps(as_proposal(self.mixture, 32 if slots == 16 else slots), _SHARES)
        particles.sampler, self._has_moved = replace(particles.sampler, move=move), True
        for sweep in range(_MOST_SWEEPS if is_cheap else _MOST_DEAR_SWEEPS):
            # The floor keeps them where the likelihood is not 0, even at a power of 0.
            particles.step(target._replace(floor=np.finfo(float_type()).min), _STEPS)
            agreement = np.mean(before * self._sides(), 0)
            remembered = max(agreement[:-1].mean(), agreement[-1]) - self.count**-0.5
            renewed = remembered < _FORGOTTEN and sweep + 1 >= least_sweeps
            if renewed or self.target.counter.total > _ONE_SWEEP_FROM * self.budget:
                break

    def rung(self, power: float, refine: bool = True) -> Rung:
        """The mixture as it fits now, and the log mass by bridge sampling (Meng and Wong 1996)."""
        points, walkers = self.points, self.particles.walkers
        if refine and self._has_moved:
            self.mixture = selection.refine(self.mixture, points, np.ones(self.count), 2)
        drawn = self.mixture.draws(self.rng, min(self.count // 2, _BRIDGE_DRAWS))
        theirs = self.target.logpdf(drawn, power) - self.mixture.logpdf(drawn)
        ours = tempered(walkers.logdensity.astype(float), self.log_likelihoods, power)
        ours -= self.mixture.logpdf(points)
        log_mass, inward = np.median(ours), -np.inf
        for _ in range(_BRIDGE_ITERATIONS if np.isfinite(theirs).any() else 0):
            inward = log_mean(-np.logaddexp(0, log_mass - theirs))
            log_mass += (inward - log_mean(-np.logaddexp(0, ours - log_mass))) / 2
        return Rung(power, self.mixture, float(log_mass), float(2 * np.exp(inward)))

    def _sides(self) -> np.ndarray:
        """Of the median, in each coordinate and in the term that the particles follow."""
        walkers = self.particles.walkers
        term = walkers.statistic if self.particles.is_counted else walkers.logdensity
        features = np.column_stack([walkers.position, term])
        sides = np.sign(features - np.median(features[:512], 0))
        return sides - sides.mean(0)
