"""The search for a density's modes, by multistart local optimisation.

Independent pilots descend from `Starts`, and a `Catalogue` keeps what they find. Two rounds are
always made. More follow, each twice as large as the last, while the catalogue has doubts and the
budget lasts. A doubt that is left at the end fails the verdict.

Where many descents end at a top of their own, the density is rugged, as among the aliases of a
period. There, and among many modes, the later rounds are wide: thousands of descents, from the best
of a million draws, and from modes with some of their coordinates redrawn or swapped.
"""

import contextlib
import math
from collections.abc import Callable, Collection, Iterator
from typing import Any

import numpy as np

from jssamc.derivatives import GRADIENT_COST
from jssamc.mixtures.normal import Normal
from jssamc.planning.catalogue import CONTENDERS, Catalogue, Mode
from jssamc.planning.density import Box, FlatTarget
from jssamc.planning.descent import BATCH, usual_steps
from jssamc.planning.modes import Modes
from jssamc.planning.starts import Starts

PILOTS = 4
# With no budget, a search stops at so many evaluations over the dimension, but within these two.
_MOST_WORK, _MOST_EVALUATIONS = 1e8, (4e6, 2e7)
_LAST_ROUND = 0.8  # no round begins once this share of the budget is spent
_LISTED = 0.001  # a share of the mass
_SCREENED = 256, 65_536, 65_536, 131_072, 262_144  # at most, by each pilot in its first rounds
# Each pilot's plain descents in the second round. Four pilots miss a basin of 1% once in 170 times.
# Beyond the dimension given, they fall as its square, as a descent takes more and dearer steps.
_PLAIN, _PLAIN_DIMENSION = 128, 128
_PLAIN_SHARE = 0.15  # of the budget that is left, at most
_RUGGED, _SAME_TOP = 0.3, 0.03  # the share of descents that end alone; in the log density
_RISE = 1.0  # in the log of the mass found; its noise is less
_WIDE, _WIDEST = 128, 2048  # each pilot's descents in the first wide round, and in any round
# Their shares by the kind of start. The rest are recombined, which finds the most for its cost.
_DENSEST, _RELABELLED = 1 / 4, 1 / 8
_MORE_PLAIN = 1 / 2  # on top of those: screening passes over low tops, which may matter together
_DENSEST_OF, _OFFSPRING_OF = 512, 256  # candidates for one start: of the first kind, and the others
_WIDE_SHARE = 0.6  # of the budget that is left, at most; the fits come on top
_WIDE_SCALE = 10  # times the SDs of the heaviest mode, so that a first step is about one
_CURVED, _PROBES = 0.3, 4  # a fit with a lower misfit is a peak; descents from within any other
_BACK = 0.3  # one of those is back at the top if it is this near, in the log density
_LEAST_DESCENT, _LEAST_GIVEN_DESCENT = 45, 120  # evaluations, however small the budget
# A batch of descents waits for its slowest. So after so many steps, and one for each dimension, the
# unsettled ones are batched anew. In a wide round only the highest go on, up to a share of all.
_FIRST_STEPS, _FINISHED = 32, 1 / 16
_FITS, _DEAR_FITS, _DEAR_DIMENSION = 24, 6, 48  # in a round; a fit takes time as the size cubed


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
        self.target, self.rng, self.pilots = target, rng, pilots
        usual = float(np.clip(_MOST_WORK / target.size, *_MOST_EVALUATIONS))
        self.budget = usual if budget == math.inf else budget
        self.starts = Starts(target, rng, pool)
        self.found = Catalogue(target, rng, self.starts.scale, pilots)
        self.rounds = self.descents = self.plain_descents = 0
        self.is_rugged = False
        self.is_rising = False  # rugged, and the last wide round, if any, found far more mass
        self._spent, self._descent_cost = 0, 0.0
        self._began: int | None = None  # the target's count, while the search is at work

    @property
    def spent(self) -> int:
        """By the search alone: others use the target's counter between its rounds."""
        return self._spent + (0 if self._began is None else self.target.counter.total - self._began)

    @property
    def is_wide(self) -> bool:
        """Whether any later rounds are."""
        peaks = sum(mode.is_normal and mode.is_peak for mode in self.found.modes)
        return self.is_rugged or peaks > CONTENDERS

    @property
    def _left(self) -> float:
        return max(self.budget - self.spent, 0)

    @property
    def _is_spent(self) -> bool:
        return self.spent >= _LAST_ROUND * self.budget

    @contextlib.contextmanager
    def _spending(self) -> Iterator[None]:
        self._began = self.target.counter.total
        yield
        self._spent, self._began = self.spent, None

    def doubts(self, log_total: float, excused: Collection[Mode] = ()) -> list[Mode]:
        """The modes that suggest unseen ones. `log_total` is the log of the whole mass."""
        found, log_total = self.found, max(log_total, self.found.log_total)
        modes = found.doubtful(log_total, excused) + found.with_unfitted_peers(log_total, excused)
        return list(dict.fromkeys(modes + found.rare_contenders(excused) * self.is_rugged))

    def run(self, doubts: Callable[[], object]) -> None:
        """Two rounds in all, and more while there are `doubts()`, as far as the budget allows."""
        while not self._is_spent and (self.rounds < 2 or doubts()):
            if self.found.overflows(self.found.log_total):
                break
            self.run_round()

    def run_round(self) -> None:
        before = self.found.log_total if self.rounds >= 2 else -np.inf
        with self._spending():
            if self.rounds >= 2 and self.is_wide:
                self._wide_round()
            else:
                self._narrow_round()
            if self.rounds or self.is_rugged or self._is_spent:
                self._probe_doubts()
        self.rounds += 1
        self.is_rising = self.is_rugged and self.found.log_total > before + _RISE

    def follow(self, points: np.ndarray, is_known: bool) -> None:
        """Add the modes that these points lead to: as every pilot's if `is_known`, or as none's."""
        with self._spending():
            tops, logpdfs, _ = self._descend(points, _LEAST_GIVEN_DESCENT)
            finders = [set(range(self.pilots * is_known))] * len(points)
            fits = len(points) if is_known else self._fits
            self.found.record(tops, logpdfs, finders, fits, lambda: True, only_these=True)
            if self.is_rugged and not is_known:
                self._probe_doubts()

    def _narrow_round(self) -> None:
        size, found = self.target.size, self.found
        # With many dimensions or modes, screening is dear and its odds are long. With very few, a
        # quarter of the candidates cover the space.
        work = max(size**2 * len(found.modes) / 2000, 4 * (size < 5), 1)
        wanted = max(_SCREENED[min(self.rounds, len(_SCREENED) - 1)] / work, _SCREENED[0])
        depth = max(int(min(wanted, self._left / (8 * self.pilots))) // BATCH, 1)
        starts = [self.starts.surprising(self._own(pilot), depth) for pilot in range(self.pilots)]
        plain = self._plain_count()
        starts = [np.vstack([own, self.starts.plain(plain)]) for own in starts]
        tops, logpdfs, settled = self._descend(np.concatenate(starts), _LEAST_DESCENT)
        self.plain_descents += plain * self.pilots
        self._record(tops, logpdfs)
        screened = np.arange(len(tops)) % (BATCH + plain) < BATCH
        alone = _share_alone(logpdfs[screened], settled[screened])
        self.is_rugged |= bool(found.modes) and alone > _RUGGED

    def _plain_count(self) -> int:
        """For each pilot. The first round has none: it shows what a descent costs."""
        if not self.rounds:
            return 0
        wanted = _PLAIN * 2 ** (self.rounds - 1) * min(_PLAIN_DIMENSION / self.target.size, 1) ** 2
        return self._affordable(min(wanted, _WIDEST), _PLAIN_SHARE, self._descent_cost)

    def _wide_round(self) -> None:
        starts, found = self.starts, self.found
        peaks = [mode for mode in found.highest() if mode.is_peak]
        for mode in peaks[:: CONTENDERS // 4]:  # before much is spent in float32
            self.target.require_precision(mode.normal.draws(self.rng, BATCH), 1.0)
        scale = self._scale_of(found.modes[0])
        cost = _OFFSPRING_OF + (_DENSEST_OF - _OFFSPRING_OF) * _DENSEST
        cost += (1 + _MORE_PLAIN) * self._descent_cost
        wanted = min(_WIDE * 2 ** (self.rounds - 2), _WIDEST)
        count, points = max(self._affordable(wanted, _WIDE_SHARE, cost), BATCH // PILOTS), []
        densest = int(count * _DENSEST)
        relabelled = int(count * _RELABELLED) if self.target.size > 1 else 0
        for own in map(self._own, range(self.pilots)):
            points.append(starts.plain(int(count * _MORE_PLAIN)))
            points.append(starts.densest(densest if own else count, _DENSEST_OF))
            if own:
                points.append(starts.relabelled(own, relabelled, _OFFSPRING_OF))
                points.append(starts.recombined(own, count - densest - relabelled, _OFFSPRING_OF))
        tops, logpdfs, _ = self._descend(np.concatenate(points), _LEAST_DESCENT, scale, _FINISHED)
        self._record(tops, logpdfs)

    def _probe_doubts(self) -> None:
        """A rarely seen fit may be no peak, but the shoulder of a ridge or the neck of a funnel.

        Descents from within it tell. If all lead to tops that a pilot found, it has found this too.
        """
        found = self.found
        curved = [mode for mode in self.doubts(found.log_total) if mode.misfit > _CURVED]
        modes = curved[:CONTENDERS] + [x for x in found.highest() if x in curved[CONTENDERS:]]
        if not modes or not (self._left or self.is_rugged):
            return
        starts = np.concatenate([mode.normal.draws(self.rng, _PROBES) for mode in modes])
        tops, logpdfs, _ = self._descend(starts, _LEAST_DESCENT, self._scale_of(modes[0]))
        finders = found.finders_of(tops, logpdfs)
        for number, mode in enumerate(modes):
            own = slice(number * _PROBES, (number + 1) * _PROBES)
            mode.finders |= set.intersection(*finders[own])
            is_back = mode.normal.contains(tops[own]) & (abs(logpdfs[own] - mode.logpdf) < _BACK)
            mode.is_peak = bool(is_back.mean() >= 1 / 2)

    def _scale_of(self, mode: Mode) -> np.ndarray:
        """Other tops are likely to be of its shape, which may be far narrower one way."""
        widths = np.linalg.norm(mode.normal.root, axis=1)
        return np.minimum(_WIDE_SCALE * widths, self.starts.scale)

    def _affordable(self, wanted: float, share: float, cost: float) -> int:
        """How many for each pilot, at `cost` each, in whole batches for the usual pilots."""
        count = int(min(wanted, share * self._left / (self.pilots * max(cost, 1))))
        return count - count % (BATCH // PILOTS)

    def _own(self, pilot: int) -> list[Mode]:
        return [mode for mode in self.found.modes if pilot in mode.finders]

    @property
    def _fits(self) -> int:
        return _FITS if self.target.size <= _DEAR_DIMENSION else _DEAR_FITS

    def _record(self, tops: np.ndarray, logpdfs: np.ndarray) -> None:
        """Each pilot's tops come together, and are equally many."""
        finders = [{i * self.pilots // len(tops)} for i in range(len(tops))]
        self.found.record(
            tops, logpdfs, finders, self._fits, lambda: self._left > 0, by_turns=self.is_rugged
        )
        if self.is_rugged:
            self.found.drop_collapsed()

    def _descend(
        self, starts: np.ndarray, least: int, scale: Any = None, share: float = 1
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each start's top, its log density, and if it settled.

        Each gets `least` evaluations or more. At most a `share` go on beyond their first steps.
        """
        target, before = self.target, self.spent
        steps = max(self._left / (3 * max(len(starts), self.pilots * BATCH)), least)
        steps /= GRADIENT_COST if target.has_gradient else 1
        steps = min(steps, usual_steps(target.size, target.has_gradient))
        scale = self.starts.scale if scale is None else scale
        first = int(min(steps, _FIRST_STEPS + target.size) if target.has_gradient else steps)
        tops, logpdfs, settled = target.maximise(self.rng, starts, 1.0, scale, first)
        going = np.flatnonzero(~settled & np.isfinite(logpdfs))
        going = going[np.argsort(-logpdfs[going])][: int(share * len(starts))]
        if len(going) and (rest := int(steps) - first):
            ends = target.maximise(self.rng, tops[going], 1.0, scale, rest)
            tops[going], logpdfs[going], settled[going] = ends
        self.descents += len(starts)
        self._descent_cost = (self.spent - before) / len(starts)
        if logpdfs.max() == np.inf:
            target.terms(tops[logpdfs.argmax(), None])  # which refuses it
        return tops, logpdfs, settled

    def report(
        self, log_total: float, excused: Collection[Mode] = (), least: float = _LISTED
    ) -> Modes:
        """The modes with at `least` that share of the mass `log_total`, as the user sees them."""
        found, box = self.found, self.target.data.box
        listed, doubts = found.heavier_than(least, log_total), {*self.doubts(log_total, excused)}
        return Modes(
            self.target.position(np.reshape([mode.top for mode in listed], (-1, self.target.size))),
            np.exp(np.array([mode.log_mass for mode in listed]) - max(log_total, found.log_total)),
            np.array([len(mode.finders) for mode in listed], int),
            self.pilots,
            self.descents,
            self.starts.screened,
            self.spent,
            np.array([mode in doubts for mode in listed], bool),
            tuple(mode.normal if box is None else _unboxed(mode.normal, box) for mode in listed),
            self.plain_descents,
            len(doubts.difference(listed)) + self.is_rugged * found.unfitted_contenders(),
            found.overflows(log_total),
        )


def _share_alone(logpdfs: np.ndarray, settled: np.ndarray) -> float:
    """Of the descents, those that settled at a height that no other did."""
    gaps = np.diff(np.sort(logpdfs[settled & np.isfinite(logpdfs)]), prepend=-np.inf, append=np.inf)
    return float(np.sum(np.minimum(gaps[1:], gaps[:-1]) > _SAME_TOP) / len(logpdfs))


def _unboxed(normal: Normal, box: Box) -> Normal:
    slopes = (box.upper - box.lower) * np.exp(-(normal.mean**2) / 2) / (2 * np.pi) ** 0.5
    return Normal(box.inside(normal.mean), np.where(box.walled, slopes, 1)[:, None] * normal.root)
