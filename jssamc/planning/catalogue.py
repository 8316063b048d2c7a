"""The modes that a search has found so far: their fits, their masses, and who found each.

Each descent ends at a top. A top in the bulk of a known mode is a sighting of that mode; any other
may get a Gaussian variational fit, and a mass by importance sampling.

Modes that were seen only once or twice stand for others like them that were never seen (Good 1953).
Sightings are counted by pilot, as in incidence sampling, since one pilot's are not independent.
"""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np

from jssamc.mixtures import variational
from jssamc.mixtures.normal import Normal
from jssamc.planning.density import FlatTarget

# Shares of the mass. Every pilot must find a mode that has the first. Lighter modes that fewer than
# `_ENOUGH_PILOTS` found may hold the second in all: about the usual tolerance of an evidence.
_MATERIAL, _MOST_RARELY_SEEN, _ENOUGH_PILOTS = 0.005, 0.01, 3
# On a rugged density, the mass says nothing of tops that are still unseen. The highest tops are a
# sample of those that could matter, and at most so many of them may be rarely seen.
CONTENDERS, _MOST_RARE_CONTENDERS = 16, 6
# A proposal costs size^2 for each mode, so their number falls with it, between these two.
_FEWEST_HELD, _MOST_HELD, _MOST_NUMBERS = 32, 1024, 2**17
_SPIKE = 2  # a top this far above a mode's log density is another mode, even within it
_PEER = 3  # a top this close below one that matters may matter too; in the log density
_JUST_AS_HIGH, _MOST_WAITING = 0.5, 24  # in the log density; and tops, about one round's fits
_POOR, _USELESS, _COLLAPSED = 1.0, 3.0, 1e3  # misfits
_WIDE_MARGIN = 5  # SDs of the squared distance, within which a particle counts as in a mode
_SLIGHT = 0.05  # of the heaviest mode's mass: below it, a mode is not nearly as heavy


@dataclass(eq=False)
class Mode:
    top: np.ndarray
    logpdf: float  # at the top
    normal: Normal
    misfit: float
    finders: set[int]
    log_mass: float = -np.inf  # rough
    is_peak: bool = True  # until descents from within it are seen to end elsewhere

    @property
    def is_normal(self) -> bool:
        return self.misfit <= _POOR

    def holds(self, tops: np.ndarray, logpdfs: np.ndarray) -> np.ndarray:
        """A top in the bulk is this mode's, unless it is a spike upon it."""
        return self.normal.contains(tops) & (logpdfs < self.logpdf + _SPIKE)


class Catalogue:
    """`modes`, the heaviest first. `scale` is that of the whole target, in each coordinate."""

    def __init__(
        self, target: FlatTarget, rng: np.random.Generator, scale: np.ndarray, pilots: int
    ) -> None:
        self.target, self.rng, self.scale, self.pilots = target, rng, scale, pilots
        self.capacity = int(np.clip(_MOST_NUMBERS // target.size**2, _FEWEST_HELD, _MOST_HELD))
        self.modes: list[Mode] = []
        self.log_dropped = -np.inf  # the mass of the normal modes that there was no room for
        # Tops that no mode holds yet: their places, their log densities, and their finders.
        self._tops, self._logpdfs = np.zeros((0, target.size)), np.zeros(0)
        self._finders: list[set[int]] = []

    @property
    def log_total(self) -> float:
        return log_mass_of(self.modes)

    @property
    def has_peaks(self) -> bool:
        """Whether most of the heaviest modes are peaks, as far as is known."""
        heaviest = self.modes[:CONTENDERS]
        return 2 * sum(mode.is_peak for mode in heaviest) > len(heaviest)

    def heavier_than(self, share: float, log_total: float) -> list[Mode]:
        """The modes with that share. Those nearly as heavy as the first may have it together."""
        least = log_total + math.log(share)
        peers = [x for x in self.modes if x.log_mass > self.modes[0].log_mass + math.log(_SLIGHT)]
        together = log_mass_of(peers) > least
        lowest = peers[-1].log_mass if together else np.inf
        return [mode for mode in self.modes if mode.log_mass > least or mode.log_mass >= lowest]

    def members(self, points: np.ndarray) -> np.ndarray:
        """Whether each mode holds each point."""
        held = [mode.normal.contains(points, _WIDE_MARGIN) for mode in self.modes]
        return np.array(held, bool).reshape(len(held), len(points))

    def finders_of(self, tops: np.ndarray, logpdfs: np.ndarray) -> list[set[int]]:
        """For each top, the pilots that have found a mode that holds it."""
        finders: list[set[int]] = [set() for _ in tops]
        for mode in self.modes:
            for i in np.flatnonzero(mode.holds(tops, logpdfs)):
                finders[i] |= mode.finders
        return finders

    def highest(self) -> list[Mode]:
        """Of the modes whose fits tell where they are."""
        fitted = (x for x in self.modes if x.misfit < _USELESS and x.normal.contains(x.top))
        return sorted(fitted, key=lambda mode: -mode.logpdf)[:CONTENDERS]

    def doubtful(self, log_total: float, excused: Collection[Mode] = ()) -> list[Mode]:
        """The modes that matter, alone or together, and that too few of the pilots found."""
        modes = [x for x in self.modes if len(x.finders) < self.pilots and x not in excused]
        heavy = [mode for mode in modes if mode.log_mass > log_total + math.log(_MATERIAL)]
        light = [mode for mode in modes[len(heavy) :] if len(mode.finders) < _ENOUGH_PILOTS]
        together = log_mass_of(light) > log_total + math.log(_MOST_RARELY_SEEN)
        return heavy + light if together else heavy

    def rare_contenders(self, excused: Collection[Mode] = ()) -> list[Mode]:
        """The highest peaks that few pilots found, whatever their mass, if there are too many."""
        enough = min(_ENOUGH_PILOTS, self.pilots)
        peaks = [mode for mode in self.highest() if mode.is_peak and mode not in excused]
        rare = [mode for mode in peaks if len(mode.finders) < enough]
        return rare if len(rare) > _MOST_RARE_CONTENDERS else []

    def unfitted_contenders(self) -> int:
        """How many of the highest tops a small budget left without a fit, if many are waiting."""
        return max(CONTENDERS - len(self.modes), 0) * (len(self._tops) > _MOST_WAITING)

    def with_unfitted_peers(self, log_total: float, excused: Collection[Mode] = ()) -> list[Mode]:
        """The modes that matter, if many tops that are just as high still wait for a fit."""
        modes = self.heavier_than(_MATERIAL, log_total)
        level = np.median([mode.logpdf for mode in modes] or [np.inf]) - _JUST_AS_HIGH
        own = [mode for mode in modes if mode not in excused]
        is_behind = np.sum(self._logpdfs > level) > _MOST_WAITING and 2 * len(own) > len(modes)
        return own if is_behind else []

    def overflows(self, log_total: float) -> bool:
        """Whether modes that matter were dropped for lack of room."""
        return bool(self.log_dropped > log_total + math.log(_MOST_RARELY_SEEN))

    def record(
        self,
        tops: np.ndarray,
        logpdfs: np.ndarray,
        finders: list[set[int]],
        fits: int,
        may_fit: Callable[[], bool],
        only_these: bool = False,
        by_turns: bool = False,
    ) -> None:
        """Credit each top to its mode. Of the others, the highest get `fits` fits in all.

        So do any more that are about as high as a normal mode that matters, while `may_fit()`.
        Tops that earlier calls left without a fit compete for one too, unless `only_these`. The
        pilots get fits `by_turns` where each must build on modes of its own.
        """
        newest = len(tops) if only_these else math.inf
        finders, tops = finders + self._finders, np.vstack([tops, self._tops])
        logpdfs = np.append(logpdfs, self._logpdfs)
        waiting = np.argsort(-logpdfs)[: np.sum(logpdfs > -np.inf)]

        def unheld(modes: list[Mode]) -> np.ndarray:
            is_held, places, heights = np.zeros(len(waiting), bool), tops[waiting], logpdfs[waiting]
            for mode in modes:
                own = mode.holds(places, heights)
                mode.finders.update(*(finders[i] for i in waiting[own]))
                is_held |= own
            return waiting[~is_held]

        waiting, density = unheld(self.modes), self.target.at(1.0)
        peers, room = self._lowest_peer(), self.capacity
        while len(due := waiting[waiting < newest]) and room and may_fit():
            if fits <= 0 and logpdfs[due[0]] <= peers:
                break
            in_turn = (i for i in due if fits <= 0 or fits % self.pilots in finders[i])
            i = next(in_turn, due[0]) if by_turns else due[0]
            waiting, fits, room = waiting[waiting != i], fits - 1, room - 1
            first = variational.around(density, tops[i], self.scale)
            mode = self.add(tops[i], logpdfs[i], *variational.fit(density, self.rng, first))
            mode.finders |= finders[i]
            waiting = unheld([mode])
        self._tops, self._logpdfs = tops[waiting], logpdfs[waiting]
        self._finders = [finders[i] for i in waiting]
        self.weigh()

    def _lowest_peer(self) -> float:
        """A ridge has tops without end, and no normal fits it, so only normal modes have peers."""
        modes = self.heavier_than(_MATERIAL, self.log_total)
        normal = [mode.logpdf for mode in modes if mode.is_normal]
        has_peers = self.has_peaks and 2 * len(normal) > len(modes)
        return float(np.median(normal)) - _PEER if has_peers else np.inf

    def add(self, top: np.ndarray, logpdf: float, normal: Normal, misfit: float) -> Mode:
        """A new mode; or an old one of about the same place and volume, if the fit slid into it."""
        size, near = len(top), 2 + len(top) / 2
        means = np.reshape([mode.normal.mean for mode in self.modes], (-1, size))
        roots = np.reshape([mode.normal.root for mode in self.modes], (-1, size, size))
        # No single coordinate is further off than the whole, which rules out most modes at once.
        variances = np.maximum(np.sum(roots**2, 2), np.sum(normal.root**2, 1))
        for i in np.flatnonzero(np.all((means - normal.mean) ** 2 < near * variances, 1)):
            mode = self.modes[i]
            alike = abs(mode.normal.log_volume - normal.log_volume) < 1.5 + size / 5
            gap = min(mode.normal.squares(normal.mean), normal.squares(mode.normal.mean))
            if alike and gap < near:
                if misfit < mode.misfit:
                    mode.normal, mode.misfit = normal, misfit
                if logpdf > mode.logpdf:
                    mode.top, mode.logpdf = top, logpdf
                return mode
        self.modes.append(Mode(top, logpdf, normal, misfit, set()))
        return self.modes[-1]

    def drop_collapsed(self) -> None:
        """Deep in a funnel's neck a fit is narrower than the floats, and its mass is nonsense."""
        self.modes = [mode for mode in self.modes if mode.misfit < _COLLAPSED] or self.modes

    def weigh(self) -> None:
        """Put the heaviest modes first, and drop those that there is no room for."""
        # A descent that was cut short leaves a poor fit on the flank of a mode.
        for mode in sorted((x for x in self.modes if not x.is_normal), key=lambda x: x.logpdf):
            others = [m for m in self.modes if m.logpdf > mode.logpdf and m.misfit < mode.misfit]
            if (
                others
                and (flanked := mode.normal.contains(np.array([m.top for m in others]))).any()
            ):
                others[flanked.argmax()].finders |= mode.finders
                self.modes.remove(mode)
        if normals := [mode.normal for mode in self.modes]:
            log_masses = variational.log_masses(self.target.at(1.0), self.rng, normals)[0]
            for mode, log_mass in zip(self.modes, log_masses, strict=True):
                mode.log_mass = log_mass
            self.modes.sort(key=lambda mode: -mode.log_mass)
            dropped = [mode for mode in self.modes[self.capacity :] if mode.is_normal]
            self.log_dropped = max(self.log_dropped, log_mass_of(dropped))
            del self.modes[self.capacity :]


def log_mass_of(modes: Collection[Mode]) -> float:
    return float(np.logaddexp.reduce([mode.log_mass for mode in modes]))
