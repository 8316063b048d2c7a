"""A proposal for importance sampling, from few evaluations or for many margins.

It is adaptive multiple importance sampling (Cornuet et al. 2012): each round draws from the
proposal so far, and all rounds' draws are weighted as one sample. Each margin then has four fits:

- a Gaussian mixture, by the cross-entropy method on a kriging surrogate, whose values are free;
- another mixture, to the true function's best draws, which covers what the surrogate gets wrong;
- a product of marginals, to the same draws;
- unit normals towards the design points of any failures that those neglect.

Their shares follow what each added to the last round (Cappe et al. 2008). So the surrogate leads
while evaluations are few, and gives way where it is poor.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from jssamc.mixtures import directions, subspace
from jssamc.mixtures.density import Mixture
from jssamc.planning.smc import resample

from . import kriging
from .importance import Sample
from .proposals import Blend, Marginals, Spheres, log_normal

Margins = Callable[[np.ndarray], np.ndarray]  # a row of margins for each row of inputs
Seeds = tuple[np.ndarray, np.ndarray]  # points of the event: from usual ways, and from hidden ones
_ROUNDS, _FIRST_ROUND = 6, 0.25  # after the first, which has this share of the evaluations
_SIGMAS = 1.0, 1.5, 2.25, 3.4, 5.0  # of the widened draws
# Shares of a proposal: widened draws, while it is fitted and at the end; and unit normals on the
# way out to each component, which guard against a fit that is too narrow or too far out.
_EXPLORING, _DEFENSIVE, _ON_THE_WAY = 0.15, 0.06, 0.14
_STATIONS = np.array([0.4, 0.7, 1.0])  # on that way
_FIRST_SHARES = {
    "surrogate": 0.65,
    "draws": 0.25,
    "marginals": 0.1,
    "neglected": 0.25,
    "planes": 0.65,
    "hidden": 0.5,
}
_LEAST_SHARE, _MEMORY = 0.06, 0.35  # of a fit; and the weight of its old share in its new one
_EVEN = 0.2  # of the last proposal is shared evenly among the margins, and the rest by their p
_ELITE, _FEWEST_ELITE = 0.1, 10  # the share of a round that a fit rests on at least; and in points
_LEAST_WORTH = 0.25  # weights are tempered until they are worth this share of that many points
_CANDIDATES, _PASSES = 1000, 3  # on the surrogate, in each round
_SPOTS = 64  # at random in the active subspace, around which some candidates lie
_GRADIENTS, _ACTIVE = 200, 0.03  # of the surrogate; a direction counts with this share of them
_WHOLE_SPACE = 6  # in so few dimensions, every direction is fitted
_POINTS_A_COMPONENT, _MOST_COMPONENTS = 4, 12  # the first for each direction, and two more
_MOST_FITTED = 2000  # points
_SEED_WORTH, _LEAST_SEEDED = 0.25, 0.1  # of a chain's end, in draws; and all ends' share of a fit
_MOST_ALONE = 6  # margins with their own fits
_CURVED = 0.05  # a margin is curved if its plane leaves this share of its variance
_SIGNIFICANT = 3.0  # standard errors, for an input's mean in a hidden way to be more than noise
_NEW_DIRECTION = 0.5  # of a unit vector must lie outside a basis, to extend it
# A failure is beyond a centre if it goes this share of the way there. A centre whose square is
# under the second share of the largest lies between several ways, and does not count.
_BEYOND, _CLEAR = 0.75, 0.25
_FORESEEN = 0.3  # the relative error of a surrogate that knows a way
_FEWEST_STRAYS = 2  # one may be chance
_CROWDED = 0.01  # the spread of a margin's best values at its limit, in units of their gap to 0
_SETTLED = 5.0  # effective draws from the event, short of which the rounds go on
_MOST_REVISITED = 48  # failures whose design points are sought in a round
_NEGLECTED = 0.1  # a design point is, if the centres that it lies beyond have less weight
_SHORT_OF = np.array([0.65, 0.8, 1.0])  # it: the surrogate has few points there, and may err
_SUPPORT = 4  # of the run's own failures must lie beyond a centre, for its way to count as weighed
_MOST_TESTED = 256  # failures of each kind, in the search for strays
_LEAST_LOG_WEIGHT = -30.0  # of a design point, relative to the likeliest


class Steered(NamedTuple):
    proposal: Blend
    sample: Sample  # of all rounds, scored by the largest margin; its weights are not normalised
    table: np.ndarray  # the margins of its draws from the event
    basis: np.ndarray  # the directions that matter
    efficiency: float  # of the last round: effective draws from the event, for each draw
    unreached: list[tuple[np.ndarray, float]]  # margins that never failed, and a bound on their p
    searches: list["_Search"]

    def strays(self, points: np.ndarray, table: np.ndarray) -> float:
        """The share of failures in no known way, among those that only widened draws reach.

        They are those of the rounds, and of later `points` with the margins in `table`. The share
        among the proposal's own failures is taken off, as it shows how far the test falls short.
        """
        rows = np.r_[np.flatnonzero(self.sample.scores >= 0), np.full(len(points), -1)]
        points, table = np.r_[self.sample.points[rows[rows >= 0]], points], np.r_[self.table, table]
        if not len(points):
            return 0.0
        far = self.proposal.log_terms(points).argmax(0) == 0
        own = ~far & (rows < 0)
        tested = np.concatenate([np.flatnonzero(x)[:_MOST_TESTED] for x in (far, own)])
        cases = points[tested], table[tested], rows[tested], points[own]
        unknown, far = ~np.any([x.explains(*cases) for x in self.searches], 0), far[tested]
        if unknown[far].sum() < _FEWEST_STRAYS:
            return 0.0
        return float(unknown[far].mean() - unknown[~far].sum() / max(np.sum(~far), 1))


class _Search:
    """The fits for one margin, or for the largest of several, each in units of its spread."""

    def __init__(self, columns: Any, units: Any, seeds: np.ndarray, wide: Spheres):
        self.columns, self.units, self.seeds, self.wide = columns, units, seeds, wide
        size = seeds.shape[1]
        self.basis = self.active = np.eye(size, size if size <= _WHOLE_SPACE else 0)
        self.towards_hidden = self.nearest = np.zeros((0, size))
        self.model: kriging.Kriging | None = None
        self.fits: dict[str, Any] = {}
        self.shares = dict(_FIRST_SHARES)

    def values(self, margins: np.ndarray) -> np.ndarray:
        return (margins[:, self.columns] / self.units).max(1)

    def seed(self, rng: np.random.Generator, usual: np.ndarray, hidden: np.ndarray) -> None:
        """A hidden way gets a fit of its own, as its few points would be lost among the rest."""
        self.seeds = np.r_[usual, hidden].astype(float)
        if len(hidden) > 1:
            labels = directions.separate(rng, hidden := hidden.astype(float))
            members = labels == np.arange(labels.max() + 1)[:, None]
            counts = members.sum(1, keepdims=True)
            means = members @ hidden / counts
            clear = np.where(means**2 * counts > _SIGNIFICANT**2, means, 0)
            self.towards_hidden = clear
            parts = (
                Spheres.at(np.r_[means, clear]),
                Marginals.fit(rng, hidden, np.ones(len(hidden))),
            )
            self.fits["hidden"] = Blend.of([(part, 1) for part in parts])

    def proposal(self) -> Blend | None:
        if not self.fits:
            return None
        fitted = Blend.of([(fit, self.shares[name]) for name, fit in self.fits.items()])
        centres, weights = self._centres()
        if not len(centres):
            return fitted
        stations = np.concatenate(_STATIONS[:, None, None] * centres)
        way = Spheres.at(stations, np.tile(weights, len(_STATIONS)))
        return Blend.of([(fitted, 1 - _ON_THE_WAY), (way, _ON_THE_WAY)])

    def _centres(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the Gaussian mixtures' fitted components, with their weights."""
        own: list[Any] = [x for x in self.fits.values() if isinstance(x, Mixture)]
        centres = [self.seeds[:0], *(x.means[1:] @ x.shapes.directions.T for x in own)]
        return np.concatenate(centres), np.concatenate([[], *(x.weights[1:, 0] for x in own)])

    def explains(
        self, points: np.ndarray, table: np.ndarray, rows: np.ndarray, own: np.ndarray
    ) -> np.ndarray:
        """Whether each point fails in a known way. `rows` are their places among the rounds' draws.

        It does if it lies beyond a fitted centre, or if the surrogate would have foreseen it. The
        run's `own` failures must reach that centre, or its design point on the surrogate.
        """

        def is_weighed(centres: np.ndarray) -> np.ndarray:
            return _is_beyond(own, centres).sum(0) >= _SUPPORT

        margins = self.values(table)
        planes = [self.fits["planes"].means] if "planes" in self.fits else []
        centres = np.concatenate([self._centres()[0], self.towards_hidden, *planes])
        squares = np.sum(centres**2, 1)
        is_clear = squares > _CLEAR * squares.max(initial=0)
        known = np.any(_is_beyond(points, centres) & is_clear & is_weighed(centres), 1)
        if (model := self.model) is not None:
            values, places = model(points), np.nonzero(rows[:, None] == model.kept)
            values[places[0]] = model.left_out[places[1]]
            # In many dimensions a trend alone has all widened draws fail, so the value must match.
            is_near = abs(values - model.warped(margins)) <= _FORESEEN * values + model.error
            foreseen = (values > -model.error) & (is_near | (points.shape[1] <= _WHOLE_SPACE))
            if len(left := np.flatnonzero(foreseen & ~known)):
                found = model.design_points(points[left])
                known[left] = is_weighed(found) | ~found.any(1)
        return known & (margins >= 0)

    def reweigh(self, drawn: Sample) -> None:
        """Each fit's share moves towards its part in the newest draws from the event."""
        if self.fits and (inside := drawn.scores >= 0).any():
            blend = Blend.of([(fit, self.shares[name]) for name, fit in self.fits.items()])
            parts = special.softmax(blend.log_terms(drawn.points[inside]), 0)
            found = parts @ special.softmax(drawn.log_weights[inside])
            memory = max(_MEMORY, _SETTLED / (_SETTLED + drawn.effective_size(0)))
            for name, old, new in zip(self.fits, blend.shares, found, strict=True):
                self.shares[name] = max(memory * old + (1 - memory) * new, _LEAST_SHARE)

    def refit(self, rng: np.random.Generator, sample: Sample, count: int) -> None:
        points, weights = _elite(rng, sample, count, len(self.seeds) > 0)
        if len(self.seeds):
            worth = _SEED_WORTH * len(self.seeds)
            share = max(worth / (worth + _worth(weights)), _LEAST_SEEDED)
            seeded = np.full(len(self.seeds), share / len(self.seeds))
            points, weights = np.r_[points, self.seeds], np.r_[(1 - share) * weights, seeded]
        self.model = kriging.fit(rng, sample.points, sample.scores, self.model)
        if self.model is not None and len(points):
            self._follow(rng, self.model, points[resample(rng, np.log(weights) / 2, _FEWEST_ELITE)])
        if len(points) > 1:
            first = np.arange(len(points)) % 2 == 0
            known = directions.extended(self.active, self.towards_hidden, _NEW_DIRECTION)
            self.basis = directions.by_moments(rng, known, points, weights, first, 1)
            self.fits["draws"] = _mixture(rng, points, weights, self.basis)
            self.fits["marginals"] = Marginals.fit(rng, points, weights)
        self._revisit(sample.points[sample.scores >= 0])

    def _revisit(self, failures: np.ndarray) -> None:
        """The cross-entropy method may drop a way by chance. Draws towards it bring it back."""
        self.fits.pop("neglected", None)
        if self.model is not None and len(failures):
            farthest = failures[np.argsort(log_normal(failures))[:_MOST_REVISITED]]
            found, (centres, weights) = self.model.design_points(farthest), self._centres()
            self.nearest = found[found.any(1)]
            found = found[found.any(1) & (_is_beyond(found, centres) @ weights < _NEGLECTED)]
            if len(found):
                self.fits["neglected"] = Spheres.at(
                    np.concatenate(_SHORT_OF[:, None, None] * found)
                )

    def _follow(self, rng: np.random.Generator, model: kriging.Kriging, best: np.ndarray) -> None:
        """The cross-entropy method, into the surrogate's event and its error bar."""
        size, near = best.shape[1], Spheres.at(best)
        for _ in range(_PASSES):
            along = None
            if 0 < self.active.shape[1] < size:  # widened only where it matters
                spots = _SIGMAS[3] * rng.standard_normal((_SPOTS, self.active.shape[1]))
                along = Spheres.at(spots @ self.active.T)
            fitted = self.fits.get("surrogate")
            source = Blend.of([(fitted, 3), (self.wide, 2), (near, 1), (along, 2)])
            x = source.draws(rng, _CANDIDATES)
            drawn = Sample(x, model(x) + model.error, log_normal(x) - source.logpdf(x))
            points, weights = _elite(rng, drawn, _CANDIDATES // 2)
            if len(points) < 2:
                return
            if size > _WHOLE_SPACE:  # the active subspace (Constantine 2015)
                slopes = model.gradients(points[resample(rng, np.log(weights), _GRADIENTS)])
                least = (_ACTIVE * _GRADIENTS) ** 0.5
                self.active = directions.extended(self.active[:, :0], slopes, least)
            self.fits["surrogate"] = _mixture(rng, points, weights, self.active)


def steer(
    rng: np.random.Generator,
    margins: Margins,
    size: int,
    seeds_of: Callable[[Callable[[np.ndarray], np.ndarray], int], Seeds],
    *,
    usual: int,
    most: int,
    batch: int,
    widest: float,
) -> Steered:
    """A proposal for the event that any of the `margins` reaches 0.

    Args:
        seeds_of: for a function of the margins, and the number of such searches, points of its
            event that other means have found. There may be none.
        usual, most: evaluations to spend; and to spend if the event is slow to be found.
        batch: they are made in multiples of this.
        widest: the largest standard deviation of widened draws.
    """
    sigmas = np.unique(np.minimum(_SIGMAS, widest))
    wide = Spheres.at(np.zeros((len(sigmas), size)), sigmas=sigmas)
    count = batch * max(round(_FIRST_ROUND * usual / batch), 1)
    points = wide.draws(rng, count)
    table, rounds = margins(points), [(count, Blend.of([(wide, 1)]))]
    log_drawn, efficiency = np.log(count) + wide.logpdf(points), 0.0
    groups = _grouped(points, table)
    searches = [_Search(*group, points[:0], wide) for group in groups]
    for search in searches:
        search.seed(rng, *seeds_of(search.values, len(searches)))
    count = batch * max(round((usual - count) / _ROUNDS / batch), 1)
    while True:
        log_weights = log_normal(points) - log_drawn
        samples = [Sample(points, x.values(table), log_weights) for x in searches]
        for search, sample in zip(searches, samples, strict=True):
            search.refit(rng, sample, count // len(searches))
            if len(search.columns) > 1 and (planes := _planes(points, table[:, search.columns])):
                search.fits["planes"] = planes
        whole = Sample(points, table.max(1), log_weights)
        is_settled = whole.effective_size(0) >= _SETTLED
        if len(points) + count > (usual if is_settled else most):
            break
        proposal = _blended(searches, np.ones(len(searches)), wide, _EXPLORING)
        new = proposal.draws(rng, count)
        values, own = margins(new), proposal.logpdf(new)
        for search in searches:
            search.reweigh(Sample(new, search.values(values), log_normal(new) - own))
        efficiency = Sample(new, values.max(1), log_normal(new) - own).effective_size(0) / count
        earlier = np.logaddexp.reduce([np.log(n) + old.logpdf(new) for n, old in rounds])
        log_drawn = np.logaddexp(
            np.r_[log_drawn, earlier], np.log(count) + np.r_[proposal.logpdf(points), own]
        )
        points, table, rounds = (
            np.r_[points, new],
            np.r_[table, values],
            [*rounds, (count, proposal)],
        )
    masses = np.array([np.exp(x.log_weights[x.scores >= 0]).sum() for x in samples])
    shares = _EVEN / len(masses) + (1 - _EVEN) * masses / (masses.sum() or 1)
    basis = searches[0].basis
    for search in searches[1:]:
        basis = directions.extended(basis, search.basis.T, _NEW_DIRECTION)
    pairs = zip(searches, samples, strict=True)
    unreached = [(x.columns, _mass_near_the_top(own)) for x, own in pairs if own.scores.max() < 0]
    proposal, inside = _blended(searches, shares, wide, _DEFENSIVE), table[whole.scores >= 0]
    return Steered(proposal, whole, inside, basis, efficiency, unreached, searches)


def _blended(searches: list[_Search], shares: np.ndarray, wide: Spheres, widened: float) -> Blend:
    shares = (1 - widened) * shares / shares.sum()
    return Blend.of([(wide, widened), *zip((x.proposal() for x in searches), shares, strict=True)])


def _worth(weights: np.ndarray) -> float:
    return float(weights.sum() ** 2 / np.sum(weights**2)) if len(weights) else 0.0


def _elite(
    rng: np.random.Generator, sample: Sample, count: int, only_event: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """The points in the event, or the best if those are few; with weights that sum to 1."""
    wanted, scores = max(int(_ELITE * count), _FEWEST_ELITE), sample.scores
    level = 0.0 if only_event else min(np.sort(scores)[-min(wanted, len(scores))], 0)
    chosen = np.flatnonzero((scores >= level) & ((scores > scores.min()) | (scores >= 0)))
    if not len(chosen):
        return sample.points[:0], np.zeros(0)
    logs = sample.log_weights[chosen] - sample.log_weights[chosen].max()
    while _worth(np.exp(logs)) < _LEAST_WORTH * min(wanted, len(chosen)):
        logs *= 0.8
    kept = rng.permutation(np.flatnonzero(logs > _LEAST_LOG_WEIGHT))[:_MOST_FITTED]
    return sample.points[chosen[kept]], special.softmax(logs[kept])


def _mixture(
    rng: np.random.Generator, points: np.ndarray, weights: np.ndarray, basis: np.ndarray
) -> Mixture:
    count = _worth(weights**0.5) / _POINTS_A_COMPONENT / (basis.shape[1] + 2)
    return subspace.fit(rng, points, weights, basis, int(np.clip(count, 4, _MOST_COMPONENTS)))


def _is_beyond(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    return points @ centres.T > _BEYOND * np.sum(centres**2, 1)


def _regressed(points: np.ndarray, table: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Each margin's plane, with its value at 0 last; and the share of its variance left over."""
    rows = np.flatnonzero(np.isfinite(table).all(1))[-max(_MOST_FITTED, 2 * points.shape[1]) :]
    if len(rows) < points.shape[1] + _FEWEST_ELITE:
        return None
    design, values = np.c_[points[rows], np.ones(len(rows))], table[rows]
    planes = np.linalg.lstsq(design, values)[0]
    return planes, np.var(values - design @ planes, 0) / (np.var(values, 0) + 1e-300)


def _planes(points: np.ndarray, table: np.ndarray) -> Spheres | None:
    """A unit normal at each plane's design point, weighted by its first-order probability."""
    if (found := _regressed(points, table)) is None:
        return None
    slopes, levels = found[0][:-1].T, found[0][-1]
    lengths = np.linalg.norm(slopes, axis=1) + 1e-100
    betas = (-levels / lengths).clip(0, -_LEAST_LOG_WEIGHT)
    logs = special.log_ndtr(-betas)
    weights = np.exp(np.maximum(logs - logs.max(), _LEAST_LOG_WEIGHT))
    return Spheres.at(slopes * (betas / lengths)[:, None], weights)


def _grouped(points: np.ndarray, table: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """The columns and units of each search. Of many margins, only the most curved get their own."""
    alone = columns = np.arange(table.shape[1])
    if len(columns) > _MOST_ALONE:
        found = _regressed(points, table)
        misfits = np.zeros(len(columns)) if found is None else found[1]
        alone = np.argsort(-misfits)[: min(_MOST_ALONE - 1, np.sum(misfits > _CURVED))]
    groups = [(x, np.ones(1)) for x in alone[:, None]]
    if len(rest := np.setdiff1d(columns, alone)):
        spreads = np.ma.masked_invalid(table[:, rest]).std(0).filled(0)
        groups.append((rest, np.where(spreads > 0, spreads, 1)))
    return groups


def _mass_near_the_top(sample: Sample) -> float:
    """The mass of the few highest scores; or 0 if those crowd at a limit short of 0."""
    best = np.argsort(sample.scores)[-_FEWEST_ELITE:]
    low, high = sample.scores[best[[0, -1]]]
    is_limit = low >= (1 + _CROWDED) * high
    return 0.0 if is_limit else float(np.exp(sample.log_weights[best]).sum())
