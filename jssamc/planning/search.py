"""The search for modes: independent pilots, each with many cheap starts and a few descents."""

from dataclasses import dataclass

import numpy as np

from jssamc.derivatives import GRADIENT_COST
from jssamc.mixtures import variational
from jssamc.mixtures.normal import Normal
from jssamc.planning.descent import BATCH
from jssamc.planning.model import Scorer

MOST_MODES = 32
MATERIAL = 0.005  # the share of the mass from which every pilot should find a mode
_SCREENED = 256, 65_536, 65_536, 131_072, 262_144  # at most, by each pilot in each round
_CHUNK = 8192
_POOR = 1.0  # a misfit


@dataclass(eq=False)
class Mode:
    top: np.ndarray
    height: float
    normal: Normal
    misfit: float
    finders: set[int]
    log_mass: float = -np.inf  # rough


class Search:
    """`pool` holds points that span where modes may be. `budget` is in evaluations."""

    def __init__(
        self, scorer: Scorer, rng: np.random.Generator, pool: np.ndarray, pilots: int, budget: float
    ) -> None:
        self.scorer, self.rng, self.pool, self.pilots = scorer, rng, pool, pilots
        self.budget, self.span = budget, Normal.robust(pool)
        # Starts that all agree in a coordinate say nothing of its scale.
        scale = np.diag(self.span.root)
        self.scale = np.where(scale > 1e-30, scale, np.maximum(pool.std(0), 1))
        self.modes: list[Mode] = []
        self.rounds = self.descents = self.screened = self.spent = 0

    @property
    def can_go_on(self) -> bool:
        return self.rounds < len(_SCREENED) and self.spent < 0.7 * self.budget

    def doubtful(self, log_total: float) -> list[Mode]:
        """The modes that matter, and that some pilot has missed."""
        least = log_total + np.log(MATERIAL)
        return [m for m in self.modes if m.log_mass > least and len(m.finders) < self.pilots]

    def take(self, known: np.ndarray) -> None:
        """Add the modes that these points lead to, as every pilot's."""
        self._explore(known, [set(range(self.pilots))] * len(known), given=True)

    def follow(self, points: np.ndarray) -> None:
        """Add the modes that these points lead to, as no pilot's."""
        self._explore(points, [set()] * len(points), given=True)

    def run_round(self) -> None:
        before = self.scorer.spent
        # With many parameters or modes, screening is dear and its odds are long.
        work = max(self.scorer.size**2 * len(self.modes) / 2000, 4 * (self.scorer.size < 5), 1)
        count = min(
            max(_SCREENED[self.rounds] / work, 256), (self.budget - self.spent) / (8 * self.pilots)
        )
        starts = [self._starts(pilot, max(int(count) // BATCH, 1)) for pilot in range(self.pilots)]
        self.spent += self.scorer.spent - before
        self.rounds += 1
        self._explore(np.concatenate(starts), [{i // BATCH} for i in range(self.pilots * BATCH)])

    def _starts(self, pilot: int, depth: int) -> np.ndarray:
        """At each of many distances from the centre, the most surprising of `depth` candidates.

        A narrow mode has a small basin, but there the density is far above what the pilot's own
        modes predict. That takes one evaluation to see, where a descent takes hundreds.
        """
        rng, centre, size = self.rng, self.span.mean, self.scorer.size
        own = [mode for mode in self.modes if pilot in mode.finders]
        shrinks = np.minimum(np.geomspace(0.12, 1.5, BATCH), 1)[:, None]
        # A narrow mode's basin lies on its far side, as seen from a wide one.
        away = (centre - own[0].top) * (shrinks < 0.8) if own else 0
        best, starts = np.full(BATCH, -np.inf), self.pool[rng.integers(len(self.pool), size=BATCH)]
        for begin in range(0, depth, _CHUNK // BATCH):
            shape = min(depth - begin, _CHUNK // BATCH), BATCH
            points = self.pool[rng.integers(len(self.pool), size=shape)]
            fresh = points[:, ::2]  # the pool alone has too few directions
            fresh[:] = centre + self.scale * rng.standard_normal(fresh.shape, np.float32)
            points = centre + shrinks * (points - centre) + rng.uniform(0, 0.7, (*shape, 1)) * away
            if own:  # a spike may stand on a mode's own flank
                normal, inner = own[0].normal, points[:, 1::5]
                offsets = normal.draws(rng, inner.size // size).reshape(inner.shape) - normal.mean
                inner[:] = normal.mean + np.geomspace(0.1, 1, inner.shape[1])[:, None] * offsets
            surprise = self.scorer.heights(points.reshape(-1, size))
            if own:
                flat = points.reshape(-1, size)
                surprise -= np.max([m.height - m.normal.squares(flat) / 2 for m in own], 0)
            surprise = surprise.reshape(shape)
            better = surprise.max(0) > best
            starts[better] = points[surprise.argmax(0), np.arange(BATCH)][better]
            best = np.maximum(best, surprise.max(0))
            self.screened += surprise.size
        # Modes often come in mirror images, as when a sign is barely identified.
        for slot, mode in enumerate(own[: 2 if self.rounds == 1 else 0]):
            starts[-1 - slot] = 2 * centre - mode.top + mode.normal.draws(rng, 1) - mode.normal.mean
        return starts

    def _explore(self, starts: np.ndarray, finders: list[set[int]], given: bool = False) -> None:
        scorer, before = self.scorer, self.scorer.spent
        affordable = (self.budget - self.spent) / (3 * max(len(starts), self.pilots * BATCH))
        usual = 200 + scorer.size * (2 if scorer.smooth else 60)
        evaluations = max(affordable, 120 if given else 45)
        steps = min(evaluations / (GRADIENT_COST if scorer.smooth else 1), usual)
        tops, heights = scorer.climbed(self.rng, starts, 1.0, self.scale, int(steps))
        self.descents += len(starts)
        fits = len(starts) if given and finders[0] else 24 if scorer.size <= 48 else 6
        for i in np.argsort(-heights):
            top, height = tops[i], heights[i]
            if height == np.inf:
                scorer.terms(top[None])  # which refuses it
            if not np.isfinite(height):
                break
            mode = self._holder(top, height)
            if (
                mode is None
                and fits
                and (given or self.spent + scorer.spent - before < self.budget)
            ):
                fits -= 1
                first = variational.around(scorer.at(1.0), top, self.scale)
                mode = self.add(top, height, *variational.fit(scorer.at(1.0), self.rng, first))
            if mode is not None:
                mode.finders |= finders[i]
        self.weigh()
        self.spent += scorer.spent - before

    def _holder(self, top: np.ndarray, height: float) -> Mode | None:
        """A top in a mode's bulk is that mode's, unless it is a spike upon it."""
        near = [m for m in self.modes if height < m.height + 2 and m.normal.contains(top[None])[0]]
        return min(near, key=lambda mode: mode.normal.squares(top[None])[0], default=None)

    def add(self, top: np.ndarray, height: float, normal: Normal, misfit: float) -> Mode:
        """A new mode; or an old one, if the fit has slid into it."""
        for mode in self.modes:
            alike = abs(mode.normal.log_volume - normal.log_volume) < 1.5 + 0.2 * len(top)
            gap = min(
                mode.normal.squares(normal.mean[None]), normal.squares(mode.normal.mean[None])
            )
            if alike and gap < 2 + len(top) / 2:
                if misfit < mode.misfit:
                    mode.normal, mode.misfit = normal, misfit
                return mode
        self.modes.append(Mode(top, height, normal, misfit, set()))
        return self.modes[-1]

    def weigh(self) -> None:
        """Put the heaviest modes first, and drop those beyond the limit."""
        # A descent that was cut short leaves a poor fit on the flank of a mode.
        for mode in sorted(self.modes, key=lambda mode: mode.height):
            others = [m for m in self.modes if m.height > mode.height and m.misfit < mode.misfit]
            flanked = (m for m in others if mode.normal.contains(m.top[None])[0])
            if mode.misfit > _POOR and (holder := next(flanked, None)):
                holder.finders |= mode.finders
                self.modes.remove(mode)
        if self.modes:
            log_masses = variational.log_masses(
                self.scorer.at(1), self.rng, [m.normal for m in self.modes]
            )[0]
            for mode, log_mass in zip(self.modes, log_masses, strict=True):
                mode.log_mass = log_mass
            self.modes = sorted(self.modes, key=lambda mode: -mode.log_mass)[:MOST_MODES]

    @property
    def log_total(self) -> float:
        return float(np.logaddexp.reduce([mode.log_mass for mode in self.modes]))
