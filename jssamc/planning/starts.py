"""Where a search for modes starts its descents.

A descent takes hundreds of evaluations, and a candidate's density takes one. So most starts are the
best of many candidates. Plain draws are the exception: they alone reach each mode as often as its
basin is large, whatever the density is like there.
"""

from collections.abc import Callable

import numpy as np
from scipy.spatial.distance import cdist

from jssamc.mixtures.normal import Normal
from jssamc.planning.catalogue import Mode
from jssamc.planning.density import FlatTarget
from jssamc.planning.descent import BATCH

_CHUNK = 8192  # candidates at a time
# Candidates lie at these fractions of their distance from the centre: one for each descent.
_SHRINKS = np.minimum(np.geomspace(0.12, 1.5, BATCH), 1)[:, None]
_SHIFTED, _MOST_SHIFT = 0.8, 0.7  # those within the first are shifted away from the heaviest mode
_MOST_PREDICTORS = 32  # modes; each costs size^2 for every candidate
_LONGEST_BLOCK = 6  # coordinates that are redrawn at once: chance gets no more of them right
_MOST_CLUSTERED = 2048  # points, as every pair is compared
_LONGEST_COMPONENT = 12  # numbers that are swapped for as many others


class Starts:
    """`pool` holds points that span where modes may be. `screened` counts the candidates."""

    def __init__(self, target: FlatTarget, rng: np.random.Generator, pool: np.ndarray) -> None:
        self.target, self.rng, self.pool = target, rng, pool
        span = Normal.robust(pool)
        # Starts that all agree in a coordinate say nothing of its scale.
        self.centre, scale = span.mean, np.diag(span.root)
        self.scale = np.where(scale > 1e-30, scale, np.maximum(pool.std(0), 1))
        self.screened = 0
        self._unused = rng.permutation(np.unique(pool, axis=0))

    def plain(self, count: int) -> np.ndarray:
        """Each point of the pool in turn, and then draws with its spread."""
        own, self._unused = self._unused[:count], self._unused[count:]
        return np.vstack([own, self._draws(count - len(own))])

    def densest(self, count: int, depth: int) -> np.ndarray:
        """The `count` of `count * depth` draws that have the highest density, in random order."""
        best, logpdfs = np.zeros((0, self.target.size)), np.zeros(0)
        step = max(_CHUNK, 8 * count)  # so that sorting the best again costs little
        for begin in range(0, count * depth, step):
            points = self._draws(min(step, count * depth - begin))
            best, logpdfs = np.vstack([best, points]), np.append(logpdfs, self._screen(points))
            kept = np.argpartition(-logpdfs, count - 1)[:count]
            best, logpdfs = best[kept], logpdfs[kept]
        return self.rng.permutation(best)

    def recombined(self, own: list[Mode], count: int, depth: int) -> np.ndarray:
        """Tops of `own` modes, each with a block of coordinates from the best of `depth` draws.

        This is two-point crossover with a draw. Modes often differ in a few neighbouring numbers,
        such as one planet's orbit, and no draw gets all the others right too.
        """
        rng, size = self.rng, self.target.size

        def candidates(tops: np.ndarray) -> np.ndarray:
            shape = len(tops), 1, 1
            lengths = rng.integers(1, min(max(size - 1, 1), _LONGEST_BLOCK) + 1, shape)
            is_redrawn = (np.arange(size) - rng.integers(size, size=shape)) % size < lengths
            draws = self._draws(len(tops) * depth).reshape(len(tops), depth, size)
            return np.where(is_redrawn, draws, tops[:, None])

        return self._best_offspring(own, count, depth, candidates)

    def relabelled(self, own: list[Mode], count: int, depth: int) -> np.ndarray:
        """Tops of `own` modes, each with the best of `depth` swaps of two sets of coordinates.

        Label switching copies a mode to places that no small change leads to. A swap reads part of
        the position as a table, by rows or by columns, and exchanges two of its components.
        """
        rng, size = self.rng, self.target.size

        def candidates(tops: np.ndarray) -> np.ndarray:
            points, shape = np.repeat(tops, depth, 0), (len(tops) * depth, 1)
            numbers = rng.integers(1, min(size // 2, _LONGEST_COMPONENT) + 1, shape)
            components = rng.integers(2, size // numbers + 1)
            first, one = rng.integers(size - components * numbers + 1), rng.integers(components)
            other = (one + rng.integers(1, components)) % components
            by_rows, each = rng.random(shape) < 0.5, np.arange(_LONGEST_COMPONENT) % numbers
            here, there = (
                first + np.where(by_rows, x * numbers + each, each * components + x)
                for x in (one, other)
            )
            rows = np.arange(len(points))[:, None]
            points[rows, here], points[rows, there] = points[rows, there], points[rows, here]
            return points.reshape(len(tops), depth, size)

        return self._best_offspring(own, count, depth, candidates)

    def _best_offspring(
        self,
        own: list[Mode],
        count: int,
        depth: int,
        candidates: Callable[[np.ndarray], np.ndarray],
    ) -> np.ndarray:
        """For each of `count` parents, the densest of the `depth` that `candidates(tops)` gives."""
        ranks = ((len(own) + 1) ** self.rng.random(count)).astype(int) - 1  # as likely as 1 / rank
        starts, group = [], max(_CHUNK // depth, 1)
        for begin in range(0, count, group):
            parents = [own[rank] for rank in ranks[begin : begin + group]]
            points = candidates(np.array([parent.top for parent in parents]))
            logpdfs = self._screen(np.concatenate(points)).reshape(len(parents), depth)
            for parent, rows, values in zip(parents, points, logpdfs, strict=True):
                values[parent.normal.contains(rows)] = -np.inf  # they would only go back
                starts.append(rows[values.argmax()])
        return np.reshape(starts, (count, self.target.size))

    def surprising(self, own: list[Mode], depth: int) -> np.ndarray:
        """At each of `BATCH` distances from the centre, the most surprising of `depth` candidates.

        A narrow mode has a small basin, but there the density is far above what one's `own` modes
        predict.
        """
        rng, centre, size, own = self.rng, self.centre, self.target.size, own[:_MOST_PREDICTORS]
        # A narrow mode's basin lies on its far side, as seen from a wide one.
        away = (centre - own[0].top) * (_SHRINKS < _SHIFTED) if own else 0
        best, starts = np.full(BATCH, -np.inf), self.pool[rng.integers(len(self.pool), size=BATCH)]
        for begin in range(0, depth, _CHUNK // BATCH):
            shape = min(depth - begin, _CHUNK // BATCH), BATCH
            points = self.pool[rng.integers(len(self.pool), size=shape)]
            fresh = points[:, ::2]  # the pool alone has too few directions
            fresh[:] = self._draws(fresh.size // size).reshape(fresh.shape)
            shifts = rng.uniform(0, _MOST_SHIFT, (*shape, 1))
            points = centre + _SHRINKS * (points - centre) + shifts * away
            if own:  # a spike may stand on a mode's own flank
                normal, inner = own[0].normal, points[:, 1::5]
                offsets = normal.draws(rng, inner.size // size).reshape(inner.shape) - normal.mean
                inner[:] = normal.mean + np.geomspace(0.1, 1, inner.shape[1])[:, None] * offsets
            rows = points.reshape(-1, size)
            predicted = np.max([m.logpdf - m.normal.squares(rows) / 2 for m in own] or [0], 0)
            surprise = (self._screen(rows) - predicted).reshape(shape)
            better = surprise.max(0) > best
            starts[better] = points[surprise.argmax(0), np.arange(BATCH)][better]
            best = np.maximum(best, surprise.max(0))
        return starts

    def isolated(self, points: np.ndarray, logpdfs: np.ndarray, known: list[Mode]) -> np.ndarray:
        """The `BATCH` points that are furthest from any higher one, and from the `known` tops.

        Each is likely the best of a basin of its own: nearest-better clustering (Preuss 2010).
        """
        chosen = self.rng.permutation(np.unique(logpdfs, return_index=True)[1])[:_MOST_CLUSTERED]
        points = points[chosen[np.argsort(-logpdfs[chosen])]]
        scaled = np.vstack([*(mode.top for mode in known), points]) / self.scale
        gaps = cdist(scaled[len(known) :], scaled)
        is_higher = np.tri(len(points), len(scaled), len(known) - 1, dtype=bool)
        gaps = gaps.min(1, where=is_higher, initial=np.inf)
        return points[np.argsort(-gaps)[:BATCH]]

    def _draws(self, count: int) -> np.ndarray:
        noise = self.rng.standard_normal((count, self.target.size), np.float32)
        return self.centre + self.scale * noise

    def _screen(self, points: np.ndarray) -> np.ndarray:
        self.screened += len(points)
        return self.target.logpdf(points)
