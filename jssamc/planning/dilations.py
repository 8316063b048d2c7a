"""Affine steps along the funnels of a hierarchical prior, whose ends no mixture reaches.

An evidence is divided by the prior's mass, so chains must cover all of it. Each step follows a flow
that changes a scale with all that it spreads: a group move (Liu and Sabatti 2000), as in
`moves/affine.py`. Here a coordinate's velocity reads only itself and a few hubs, such as the mean
of a hierarchy. That leaves few enough unknowns for hundreds of numbers, and for several scales.
"""

from collections.abc import Callable
from itertools import islice

import numpy as np
import scipy.linalg

from jssamc.mixtures.variational import Density
from jssamc.moves.affine import AffineStep
from jssamc.planning.density import PRIOR
from jssamc.planning.mixture_kernel import MixtureKernel
from jssamc.planning.particles import Intermediate

_LogPdf = Callable[[np.ndarray], np.ndarray]
_LEAST_SIZE, _MOST_FLOWS = 3, 6  # in fewer numbers a mixture covers a funnel; each flow costs time
_HUB_NUMBERS, _LEAST_HUBS = 150, 3  # hubs times coordinates, for a quick fit; and hubs at least
_POINTS_AN_UNKNOWN, _LEAST_POINTS = 3, 1024
_FITS, _PUSHES = 3, 8  # after each fit, steps take the particles further into both ends
# A field's ease is its squared rates of stretching over the variance that they cause. A funnel's is
# so many times that of a lone coordinate, for which a low quantile stands.
_LEAST_EASE, _LONE = 2.0, 0.25
_MOST_LEFT = 0.3  # of the variance that the coordinates' parts of a flow cause one by one
_CHANGE = 1.5  # the root mean square change in log mass that a step aims at
_STEEPEST = 1e3  # a term beyond which a point counts for less, as its rounding grows
_RIDGE, _DIFFERENCE = 1e-6, 1e-4  # both in units of the points' spread
_KNOTS = (1 - np.cos(np.linspace(0, np.pi, 17))) / 2  # quantiles, which crowd towards the ends
_SHARE = 0.3  # of the chains' steps


def spread_along(kernel: MixtureKernel) -> list[AffineStep]:
    """The steps, if the prior has funnels. They have also moved the `kernel`'s particles."""
    density, steps = kernel.target.at(PRIOR), []
    for _ in range(_FITS * (kernel.target.size >= _LEAST_SIZE)):
        if not (steps := _fitted(density, kernel.points)):
            break
        pushed = _pushed(density.logpdf, kernel.rng, kernel.points, steps)
        kernel.place(pushed, kernel.mixture, PRIOR)
        kernel.fit()
        kernel.move(Intermediate())
    return steps


def _fitted(density: Density, points: np.ndarray) -> list[AffineStep]:
    count, size = points.shape
    affordable = count // (_POINTS_AN_UNKNOWN * size) - 2
    hubs = max(min(max(_HUB_NUMBERS // size, _LEAST_HUBS), size - 1, affordable), 0)
    points = points[: max(_POINTS_AN_UNKNOWN * size * (hubs + 2), _LEAST_POINTS)]
    low, centre, high = np.quantile(points, [0.16, 0.5, 0.84], axis=0)
    unit = (high - low) / 2
    with np.errstate(all="ignore"):
        slopes = unit * (
            density.gradients(points)
            if density.gradients
            else _differences(density.logpdf, points, _DIFFERENCE * unit)
        )
    sound = np.isfinite(slopes).all(1)
    if sound.mean() < 0.5 or not unit.all():
        return []
    fields = _Fields((points[sound] - centre) / unit, slopes[sound], hubs)
    flows = fields.flows()
    return [_step(flow, centre, unit, _SHARE / len(flows)) for flow in flows]


def _differences(logpdf: _LogPdf, points: np.ndarray, steps: np.ndarray) -> np.ndarray:
    rises = [logpdf(points + step) - logpdf(points - step) for step in np.diag(steps)]
    return np.transpose(rises) / (2 * steps)


class _Fields:
    """Vector fields A (x, 1), by the entries of A that may be other than 0.

    At each point, a field changes the log mass at the rate `terms` @ entries, and a constant.
    """

    def __init__(self, points: np.ndarray, slopes: np.ndarray, hubs: int) -> None:
        (count, size), order = points.shape, _by_connection(slopes)
        self.points, self.reads = points, np.eye(size, size + 1, dtype=bool)
        self.reads[:, -1] = True
        for rank, hub in enumerate(order[:hubs]):  # never both ways, which would allow rotations
            self.reads[order[rank:], hub] = True
        rows, columns = np.nonzero(self.reads)
        self.is_diagonal, self.firsts = rows == columns, np.searchsorted(rows, range(size))
        terms = slopes[:, rows] * np.column_stack([points, np.ones(count)])[:, columns]
        weights = _STEEPEST / np.maximum(np.abs(terms).max(1), _STEEPEST)
        self.mean = np.average(terms, 0, weights**2)
        self.weights = weights / np.linalg.norm(weights)
        self.terms = (terms - self.mean) * self.weights[:, None]
        self.flattery = count / max(count - len(rows), 1)  # of a variance, by fitting to it

    def flows(self) -> list[np.ndarray]:
        """A matrix for each scale. In a time of 1 it stretches much, and changes little mass."""
        if not (rough := self._easiest()):
            return []
        # A true flow's rate depends on its scale alone. Less that part, the fit has no noise.
        scales = {j for x in rough for j in self._drivers(self.terms @ x)[: len(rough)]}
        trends = np.linalg.qr(np.hstack([self._bends(j) for j in sorted(scales)]))[0]
        easiest = self._solved(self.terms - trends @ (trends.T @ self.terms))
        flows = easiest @ np.transpose(rough)[self.is_diagonal]
        pivots = scipy.linalg.qr(flows[self.is_diagonal].T, pivoting=True)[2][: len(rough)]
        apart = np.linalg.solve(flows[self.is_diagonal][pivots].T, flows.T)  # one scale each
        return [self._shortened(x) for x in apart]

    def _solved(self, terms: np.ndarray) -> np.ndarray:
        """Times a vector, it gives the steadiest field whose stretching has a part along that."""
        eye = np.eye(terms.shape[1])
        return np.linalg.solve(terms.T @ terms + _RIDGE * eye, eye[:, self.is_diagonal])

    def _easiest(self) -> list[np.ndarray]:
        easiest, (count, size) = self._solved(self.terms), self.points.shape
        eases, stretches = np.linalg.eigh(easiest[self.is_diagonal])
        is_easy = eases > _LEAST_EASE * np.quantile(eases, _LONE) * (1 + 2 * (size / count) ** 0.5)
        fields = (easiest @ stretches[:, is_easy]).T[::-1]
        return list(islice(filter(self._is_joint, fields), _MOST_FLOWS))

    def _is_joint(self, entries: np.ndarray) -> bool:
        parts = np.add.reduceat(self.terms * entries, self.firsts, 1)
        return bool(self.flattery * np.sum(parts.sum(1) ** 2) < _MOST_LEFT * np.sum(parts**2))

    def _drivers(self, rates: np.ndarray) -> np.ndarray:
        """The coordinates, from the one whose rank goes most with that of the `rates`."""
        ranks = np.column_stack([rates, self.points]).argsort(0).argsort(0) - (len(rates) - 1) / 2
        return np.argsort(-np.abs(ranks[:, 0] @ ranks[:, 1:]))

    def _bends(self, coordinate: int) -> np.ndarray:
        """A basis for the piecewise linear functions of it, weighted as the terms are."""
        x = self.points[:, coordinate]
        knots = np.unique(np.quantile(x, _KNOTS))
        hats = [np.interp(x, knots, row) for row in np.eye(len(knots))]
        return np.transpose(hats) * self.weights[:, None]

    def _shortened(self, entries: np.ndarray) -> np.ndarray:
        flow, rates = np.zeros(self.reads.shape), entries[self.is_diagonal]
        spread = self.flattery**0.5 * np.linalg.norm(self.terms @ entries)
        change = np.hypot(spread, self.mean @ entries + rates.sum())
        flow[self.reads] = entries * min(_CHANGE / change, 1 / abs(rates).max())
        return flow


def _by_connection(slopes: np.ndarray) -> np.ndarray:
    """The coordinates, from the one whose slope has most in common with the others'."""
    scaled = slopes / (np.median(np.abs(slopes), 0) + _RIDGE)
    scaled /= np.linalg.norm(scaled, axis=1, keepdims=True) + _RIDGE
    scaled -= scaled.mean(0)
    scaled /= np.linalg.norm(scaled, axis=0) + _RIDGE
    return np.argsort(-np.sum((scaled.T @ scaled) ** 2, 0))


def _step(flow: np.ndarray, centre: np.ndarray, unit: np.ndarray, share: float) -> AffineStep:
    square = np.pad(flow, ((0, 1), (0, 0)))
    changes = np.stack([scipy.linalg.expm(way * square) - np.eye(len(square)) for way in (1, -1)])
    changes = unit[:, None] * changes[:, :-1] / np.append(unit, 1)
    return AffineStep._make([centre, changes, np.trace(square), share])


def _pushed(
    logpdf: _LogPdf, rng: np.random.Generator, points: np.ndarray, steps: list[AffineStep]
) -> np.ndarray:
    """After some Metropolis-Hastings steps along each flow."""
    here = logpdf(points)
    for step in steps * _PUSHES:
        lifted = np.column_stack([points - step.centre, np.ones(len(points))])
        forward = rng.random(len(points)) < 0.5
        moved = points + np.where(forward[:, None], *(lifted @ np.asarray(step.changes).mT))
        there, log_volume = logpdf(moved), np.where(forward, step.log_volume, -step.log_volume)
        taken = there + log_volume - here > -rng.exponential(size=len(points))
        points, here = np.where(taken[:, None], moved, points), np.where(taken, there, here)
    return points
