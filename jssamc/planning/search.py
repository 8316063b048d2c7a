"""The search for a density's modes, by multistart local optimisation.

Several independent pilots each screen many candidate starts, at one evaluation each, and descend
from the most promising few. Each new top gets a Gaussian variational fit, and a mass by importance
sampling. Rounds of this go on while some pilot has missed a mode that matters, since a mode that is
hard to find suggests that others have not been found at all.

Where most descents end at a top of their own, most tops are still unseen (Good 1953), as among the
aliases of a period. Rounds are then wide: thousands of descents, from the best of a million draws.
"""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from jssamc.derivatives import GRADIENT_COST
from jssamc.mixtures import variational
from jssamc.mixtures.normal import Normal
from jssamc.planning.density import MAX_PARAMETERS, Box, Data, FlatTarget, flat_model, rows_of
from jssamc.planning.descent import BATCH, usual_steps
from jssamc.planning.modes import Modes
from jssamc.planning.particles import Particles
from jssamc.positions import is_real
from jssamc.support import PyTree, function, generator, whole_number
from jssamc.target import Counter
from jssamc.target.batches import take

PILOTS = 4
_MOST_MODES = 32
_MATERIAL, _LISTED = 0.005, 0.001  # shares of the mass: to be found by every pilot; to be reported
_SCREENED = 256, 65_536, 65_536, 131_072, 262_144  # at most, by each pilot in each round
_RUGGED, _SAME_TOP = 0.3, 0.03  # the share of descents that end alone; in the log density
# A wide round has so many draws, times the dimension squared, as its odds are long in many; it
# descends from the best share of them, and is not worth making with fewer than the least.
_WIDE_DRAWS, _WIDE_SHARE, _LEAST_WIDE_DESCENTS = 2**23, 1 / 512, 256
_WIDE_SCALE = 10  # times the SDs of the heaviest mode, so that a first step is about one
_CHUNK = 8192  # candidates at a time
_LAST_ROUND = 0.7  # no round begins once this share of the budget is spent
_LEAST_BUDGET = 20_000  # for a search among particles
# Candidates lie at these fractions of their distance from the centre: one for each descent.
_SHRINKS = np.minimum(np.geomspace(0.12, 1.5, BATCH), 1)[:, None]
_SHIFTED, _MOST_SHIFT = 0.8, 0.7  # those within the first are shifted away from the heaviest mode
_LEAST_DESCENT, _LEAST_GIVEN_DESCENT = 45, 120  # evaluations, however small the budget
_SPIKE = 2  # a top this far above a mode's log density is another mode, even within it
_POOR = 1.0  # a misfit
_WIDE_MARGIN = 5  # SDs of the squared distance, within which a particle counts as in a mode
_INFLATION = 16  # about what heating would do to a normal


@dataclass(eq=False)
class Mode:
    top: np.ndarray
    logpdf: float  # at the top
    normal: Normal
    misfit: float
    finders: set[int]
    log_mass: float = -np.inf  # rough


class Search:
    """`pool` holds points that span where modes may be. `budget` is in evaluations."""

    def __init__(
        self,
        target: FlatTarget,
        rng: np.random.Generator,
        pool: np.ndarray,
        budget: float,
        pilots: int = PILOTS,
    ) -> None:
        self.target, self.rng, self.pool, self.pilots = target, rng, pool, pilots
        self.budget, span = budget, Normal.robust(pool)
        # Starts that all agree in a coordinate say nothing of its scale.
        self.centre, scale = span.mean, np.diag(span.root)
        self.scale = np.where(scale > 1e-30, scale, np.maximum(pool.std(0), 1))
        self.modes: list[Mode] = []
        self.rounds = self.descents = self.screened = self.spent = 0
        self.is_rugged = self._wants_wide_round = False

    @property
    def log_total(self) -> float:
        return float(np.logaddexp.reduce([mode.log_mass for mode in self.modes]))

    def heavier_than(self, share: float, log_total: float) -> list[Mode]:
        return [mode for mode in self.modes if mode.log_mass > log_total + math.log(share)]

    def doubtful(self, log_total: float, excused: Collection[Mode] = ()) -> list[Mode]:
        """The modes that matter, and that some pilot has missed."""
        modes = self.heavier_than(_MATERIAL, log_total)
        return [mode for mode in modes if len(mode.finders) < self.pilots and mode not in excused]

    def members(self, points: np.ndarray) -> np.ndarray:
        """Whether each mode holds each point."""
        held = [mode.normal.contains(points, _WIDE_MARGIN) for mode in self.modes]
        return np.array(held, bool).reshape(len(held), len(points))

    def run(self, doubts: Callable[[], object] = list) -> None:
        """Two rounds in all, and more while there are `doubts()`, as far as the budget allows."""
        while self.rounds < len(_SCREENED) and self.spent < _LAST_ROUND * self.budget:
            if self.rounds >= 2 and not (self._wants_wide_round or doubts()):
                break
            self.run_round()

    def run_round(self) -> None:
        before, size = self.target.counter.total, self.target.size
        if self.rounds >= 2 and self.is_rugged:
            return self._run_wide_round()
        # With many dimensions or modes, screening is dear and its odds are long. With very few, a
        # quarter of the candidates cover the space.
        work = max(size**2 * len(self.modes) / 2000, 4 * (size < 5), 1)
        affordable = (self.budget - self.spent) / (8 * self.pilots)
        depth = int(min(max(_SCREENED[self.rounds] / work, _SCREENED[0]), affordable)) // BATCH
        starts = [self.screen(pilot, max(depth, 1)) for pilot in range(self.pilots)]
        self.spent += self.target.counter.total - before
        self.rounds += 1
        finders = [{i // BATCH} for i in range(self.pilots * BATCH)]
        alone = _share_alone(*self._descend(np.concatenate(starts), finders))
        self.is_rugged = (
            bool(self.modes) and alone > _RUGGED and self._wide_descents() >= _LEAST_WIDE_DESCENTS
        )
        self._wants_wide_round = self.is_rugged

    def _wide_descents(self) -> int:
        """In whole batches; they may take a third of the budget that is left."""
        each = 1 / _WIDE_SHARE + GRADIENT_COST * usual_steps(self.target.size, True)
        wanted = _WIDE_SHARE * _WIDE_DRAWS / max(self.target.size, 3) ** 2
        return int(min(wanted, (self.budget - self.spent) / (3 * each))) // BATCH * BATCH

    def _run_wide_round(self) -> None:
        """Another follows if this one finds a new mode that matters."""
        normal = self.modes[0].normal
        self.target.require_precision(normal.draws(self.rng, BATCH), 1.0)
        # The tops are likely to be of one shape, and may be far narrower one way than another.
        scale = np.minimum(_WIDE_SCALE * np.linalg.norm(normal.root, axis=1), self.scale)
        count, before = max(self._wide_descents(), BATCH), self.target.counter.total
        noise = self.rng.standard_normal((int(count / _WIDE_SHARE), self.target.size), np.float32)
        points, known = self.centre + self.scale * noise, set(self.modes)
        best = self.rng.permutation(np.argsort(-self.target.logpdf(points))[:count])
        self.spent += self.target.counter.total - before
        self.rounds, self.screened = self.rounds + 1, self.screened + len(points)
        self._descend(points[best], [{i % self.pilots} for i in range(count)], scale=scale)
        self._wants_wide_round = not known.issuperset(self.heavier_than(_MATERIAL, self.log_total))

    def follow(self, points: np.ndarray, is_known: bool) -> None:
        """Add the modes that these points lead to: as every pilot's if `is_known`, or as none's."""
        self._descend(points, [set(range(self.pilots * is_known))] * len(points), given=True)

    def screen(self, pilot: int, depth: int) -> np.ndarray:
        """At each of many distances from the centre, the most surprising of `depth` candidates.

        A narrow mode has a small basin, but there the density is far above what the pilot's own
        modes predict. That takes one evaluation to see, where a descent takes hundreds.
        """
        rng, centre, size = self.rng, self.centre, self.target.size
        own = [mode for mode in self.modes if pilot in mode.finders]
        # A narrow mode's basin lies on its far side, as seen from a wide one.
        away = (centre - own[0].top) * (_SHRINKS < _SHIFTED) if own else 0
        best, starts = np.full(BATCH, -np.inf), self.pool[rng.integers(len(self.pool), size=BATCH)]
        for begin in range(0, depth, _CHUNK // BATCH):
            shape = min(depth - begin, _CHUNK // BATCH), BATCH
            points = self.pool[rng.integers(len(self.pool), size=shape)]
            fresh = points[:, ::2]  # the pool alone has too few directions
            fresh[:] = centre + self.scale * rng.standard_normal(fresh.shape, np.float32)
            shifts = rng.uniform(0, _MOST_SHIFT, (*shape, 1))
            points = centre + _SHRINKS * (points - centre) + shifts * away
            if own:  # a spike may stand on a mode's own flank
                normal, inner = own[0].normal, points[:, 1::5]
                offsets = normal.draws(rng, inner.size // size).reshape(inner.shape) - normal.mean
                inner[:] = normal.mean + np.geomspace(0.1, 1, inner.shape[1])[:, None] * offsets
            rows = points.reshape(-1, size)
            predicted = np.max([m.logpdf - m.normal.squares(rows) / 2 for m in own] or [0], 0)
            surprise = (self.target.logpdf(rows) - predicted).reshape(shape)
            better = surprise.max(0) > best
            starts[better] = points[surprise.argmax(0), np.arange(BATCH)][better]
            best = np.maximum(best, surprise.max(0))
            self.screened += surprise.size
        return starts

    def _descend(
        self, starts: np.ndarray, finders: list[set[int]], given: bool = False, scale: Any = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Returns the log density that each start reached, and whether it settled there."""
        target, density = self.target, self.target.at(1.0)
        offset = self.spent - target.counter.total
        affordable = (self.budget - self.spent) / (3 * max(len(starts), self.pilots * BATCH))
        steps = max(affordable, _LEAST_GIVEN_DESCENT if given else _LEAST_DESCENT)
        steps /= GRADIENT_COST if target.has_gradient else 1
        steps = min(steps, usual_steps(target.size, target.has_gradient))
        scale = self.scale if scale is None else scale
        tops, logpdfs, settled = target.maximise(self.rng, starts, 1.0, scale, int(steps))
        self.descents += len(starts)
        if logpdfs.max() == np.inf:
            target.terms(tops[logpdfs.argmax(), None])  # which refuses it
        # A fit takes time that grows as the cube of the dimension.
        fits = len(starts) if given and finders[0] else 24 if target.size <= 48 else 6
        for i in np.argsort(-logpdfs)[: np.sum(logpdfs > -np.inf)]:
            mode = self._holder(tops[i], logpdfs[i])
            if mode is None and fits and (given or offset + target.counter.total < self.budget):
                first, fits = variational.around(density, tops[i], self.scale), fits - 1
                mode = self.add(tops[i], logpdfs[i], *variational.fit(density, self.rng, first))
            if mode is not None:
                mode.finders |= finders[i]
        self.weigh()
        self.spent = offset + target.counter.total
        return logpdfs, settled

    def _holder(self, top: np.ndarray, logpdf: float) -> Mode | None:
        """A top in a mode's bulk is that mode's, unless it is a spike upon it."""
        near = [m for m in self.modes if logpdf < m.logpdf + _SPIKE and m.normal.contains(top)]
        return min(near, key=lambda mode: mode.normal.squares(top), default=None)

    def add(self, top: np.ndarray, logpdf: float, normal: Normal, misfit: float) -> Mode:
        """A new mode; or an old one of about the same place and volume, if the fit slid into it."""
        for mode in self.modes:
            alike = abs(mode.normal.log_volume - normal.log_volume) < 1.5 + len(top) / 5
            gap = min(mode.normal.squares(normal.mean), normal.squares(mode.normal.mean))
            if alike and gap < 2 + len(top) / 2:
                if misfit < mode.misfit:
                    mode.normal, mode.misfit = normal, misfit
                return mode
        self.modes.append(Mode(top, logpdf, normal, misfit, set()))
        return self.modes[-1]

    def weigh(self) -> None:
        """Put the heaviest modes first, and drop those beyond the limit."""
        # A descent that was cut short leaves a poor fit on the flank of a mode.
        for mode in sorted(self.modes, key=lambda mode: mode.logpdf):
            others = [m for m in self.modes if m.logpdf > mode.logpdf and m.misfit < mode.misfit]
            flanked = (m for m in others if mode.normal.contains(m.top))
            if mode.misfit > _POOR and (holder := next(flanked, None)):
                holder.finders |= mode.finders
                self.modes.remove(mode)
        if normals := [mode.normal for mode in self.modes]:
            log_masses = variational.log_masses(self.target.at(1.0), self.rng, normals)[0]
            for mode, log_mass in zip(self.modes, log_masses, strict=True):
                mode.log_mass = log_mass
            self.modes = sorted(self.modes, key=lambda mode: -mode.log_mass)[:_MOST_MODES]

    def report(self, log_total: float, excused: Collection[Mode] = ()) -> Modes:
        """The modes that hold some of the mass `log_total`, in the user's own coordinates."""
        listed, box = self.heavier_than(_LISTED, log_total), self.target.data.box
        return Modes(
            self.target.position(np.reshape([mode.top for mode in listed], (-1, self.target.size))),
            np.exp(np.array([mode.log_mass for mode in listed]) - max(log_total, self.log_total)),
            np.array([len(mode.finders) for mode in listed], int),
            self.pilots,
            self.descents,
            self.screened,
            self.spent,
            np.array([mode in self.doubtful(log_total, excused) for mode in listed], bool),
            tuple(mode.normal if box is None else _unboxed(mode.normal, box) for mode in listed),
        )


def _share_alone(logpdfs: np.ndarray, settled: np.ndarray) -> float:
    """Of the descents, those that settled at a height that no other did."""
    gaps = np.diff(np.sort(logpdfs[settled & np.isfinite(logpdfs)]), prepend=-np.inf, append=np.inf)
    return float(np.sum(np.minimum(gaps[1:], gaps[:-1]) > _SAME_TOP) / len(logpdfs))


def _unboxed(normal: Normal, box: Box) -> Normal:
    slopes = (box.upper - box.lower) * np.exp(-(normal.mean**2) / 2) / (2 * np.pi) ** 0.5
    return Normal(box.inside(normal.mean), np.where(box.walled, slopes, 1)[:, None] * normal.root)


def find_modes(
    key: Array,
    logdensity_fn: Callable[..., Any],
    starts: PyTree,
    *,
    params: PyTree = None,
    known: PyTree = None,
    num_pilots: int = PILOTS,
    max_evaluations: int | float | None = None,
) -> Modes:
    """Search for the modes of a density, and fit a normal shape to each.

    Args:
        key: a JAX random key.
        logdensity_fn: the log density of a pytree of real numbers, up to a constant.
        starts: positions that span where modes may be, such as draws from the prior, stacked on
            the first axis of each leaf. Many more starts are drawn from their spread.
        params: a pytree that `logdensity_fn` takes as its last argument.
        known: positions in modes that you know of, stacked likewise.
        num_pilots: independent searches. They go on until all have found each mode that matters.
        max_evaluations: roughly the most to spend. A gradient counts as 3.

    Example:
        >>> modes = planning.find_modes(key, two_modes, 5 * jax.random.normal(key, (100, 2)))
        >>> modes.positions.round().tolist()
        [[4.0, 4.0], [-4.0, -4.0]]
    """
    first = jax.tree.map(lambda x: x[0] if np.ndim(x) else x, starts)
    model, _ = flat_model(None, function("logdensity_fn", logdensity_fn), first)
    target, pool = FlatTarget(model, Data(params), Counter()), rows_of("starts", starts, first)
    budget, pilots = budget_of(max_evaluations), whole_number("num_pilots", num_pilots)
    search = Search(target, generator(key), pool, budget, pilots)
    if known is not None:
        search.follow(rows_of("known", known, first), is_known=True)
    search.run_round()
    search.run(lambda: search.doubtful(search.log_total))
    if search.log_total == -np.inf:
        raise ValueError("logdensity_fn is -inf or NaN at every start. Start inside its support.")
    return search.report(search.log_total)


def budget_of(max_evaluations: int | float | None) -> float:
    return math.inf if max_evaluations is None else whole_number("max_evaluations", max_evaluations)


def modes_among(
    particles: Particles, hot: PyTree | None, budget: float, of_density: bool = True
) -> Modes | None:
    """The modes that `particles` are in, and any that pilots find among the positions `hot`.

    The target is their density; or unless `of_density`, that times exp(statistic). None if the
    `budget` is too small, if the positions are not a few hundred real numbers at most, or if the
    particles are in nothing like a mode.
    """
    sampler, example = particles.sampler, take(particles.positions, 0)
    leaves = jax.tree.leaves(example)
    is_flat = all(map(is_real, leaves)) and sum(x.size for x in leaves) <= MAX_PARAMETERS
    if budget < _LEAST_BUDGET or not is_flat:
        return None
    density, statistic = sampler.logdensity_fn, getattr(sampler.partition, "fn", None)
    prior, likelihood = (None, density) if of_density else (density, statistic)
    model, _ = flat_model(prior, likelihood, example)
    target = FlatTarget(model, Data(particles.params), particles.counter)
    points = rows_of("position", particles.positions, example)
    centre = np.median(points, 0)
    pool = centre + _INFLATION * (points - centre) if hot is None else rows_of("hot", hot, example)
    search = Search(target, particles.rng, pool, budget)

    def occupied() -> list[Mode]:
        """Annealing has found these, whatever the pilots did."""
        return [m for m, own in zip(search.modes, search.members(points), strict=True) if own.any()]

    search.follow(points[:BATCH], is_known=True)
    if len(strays := points[~search.members(points).any(0)]):
        search.follow(strays[:BATCH], is_known=True)
    if not occupied():
        return None
    log_total = np.logaddexp.reduce([mode.log_mass for mode in occupied()])
    log_total -= np.log(search.members(points).any(0).mean())
    search.run(lambda: search.doubtful(log_total, occupied()))
    return search.report(log_total, occupied())
