"""Cooling for real parameters: it finds the modes, and fits a mixture to jump from on each rung."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from jssamc.mixtures import variational
from jssamc.mixtures.density import Mixture
from jssamc.mixtures.normal import Normal
from jssamc.planning import prior
from jssamc.planning.cooling import OVERLAP, next_rise, rises
from jssamc.planning.crowd import Crowd
from jssamc.planning.descent import BATCH
from jssamc.planning.ladder import Ladder, Rung, ladder_of
from jssamc.planning.model import IMPOSSIBLE, PRIOR, Data, Scorer, flat_model, rows_of
from jssamc.planning.modes import PILOTS, report
from jssamc.planning.normal_ladder import normal_ladder
from jssamc.planning.search import Mode, Search
from jssamc.support import PyTree, function, generator, whole_number

_WALKERS, _FEWEST_WALKERS = 4096, 256
_CROWDED_SIZE = 32  # beyond it walkers are dear, and normals are tried first
_MOST_SETTLINGS, _NEARLY_COLD = 60, 0.9
_MOST_DRAWS = 2**21  # from the prior, to find where the likelihood is not 0
_UNCOVERED, _NEGLIGIBLE = 1.5, 1e-4  # a mode's log density above the mixture's; and its share


def temper(
    key: Array,
    log_prior: Callable[..., Any],
    log_likelihood: Callable[..., Any],
    position: PyTree,
    *,
    params: PyTree = None,
    modes: PyTree = None,
    max_evaluations: int | float | None = None,
) -> Ladder:
    """Plan a run over prior * likelihood^power, for powers from 0 to 1.

    Args:
        key: a JAX random key.
        log_prior: a JAX function of the position. It must be proper, but need not be normalised.
        log_likelihood: likewise. It may be -inf.
        position: any point of the prior's support: a pytree of at most 500 real numbers.
        params: a pytree that both functions take as their last argument.
        modes: positions in modes that you know of, stacked on the first axis of each leaf.
        max_evaluations: roughly the most to spend on the likelihood. A gradient counts as 3.

    Example:
        >>> ladder = planning.temper(key, logdensity_fn, log_likelihood, start)
        >>> print(ladder.powers[0], ladder.powers[-1], len(ladder.modes))
        0.0 1.0 1
    """
    functions = function("log_prior", log_prior), function("log_likelihood", log_likelihood)
    model, start = flat_model(*functions, position)
    budget = (
        math.inf if max_evaluations is None else whole_number("max_evaluations", max_evaluations)
    )
    rng, plain = generator(key), Scorer(model, Data(params))
    known = np.vstack([start, *([] if modes is None else rows_of("modes", modes, position))])
    for row in np.flatnonzero(plain.heights(known, PRIOR) == -np.inf)[:1]:
        raise ValueError(
            f"log_prior is not finite at the {'mode' if row else 'position'} "
            f"{plain.position(known[row])}. Start inside the prior's support."
        )

    walkers = np.clip(2 ** np.floor(np.log2(budget / 90)), _FEWEST_WALKERS, _WALKERS)
    walkers, box = int(max(walkers, min(8 * len(start), _WALKERS))), prior.walls(plain, start)
    while True:
        scorer = plain if box is None else Scorer(model, Data(params, box))
        points = known if box is None else box.quantiles(known)
        crowd = Crowd(scorer, rng, walkers, budget)
        fit = prior.spread(crowd, points[0], PRIOR)
        if box is None:
            break
        holding = prior.walls_hold(plain, box, np.asarray(box.inside(crowd.points), float))
        if holding.all():
            break
        walled = box.walled & holding
        box = box._replace(walled=walled) if walled.any() else None
    return _Cooling(crowd, *fit, points, budget).ladder()


class _Cooling:
    def __init__(
        self, crowd: Crowd, normal: Normal, misfit: float, known: np.ndarray, budget: float
    ) -> None:
        self.crowd, self.scorer, self.rng, self.budget = crowd, crowd.scorer, crowd.rng, budget
        self.normal, self.misfit, self.known = normal, misfit, known
        self.first = [crowd.rung(PRIOR)]
        self.search = Search(self.scorer, self.rng, crowd.points, PILOTS, 0.5 * budget)
        self.hidden: set[Mode] = set()  # on some rung, too light to hold a few walkers
        self.in_reach: set[Mode] = set()  # the others: walkers would find their like unaided

    def ladder(self) -> Ladder:
        crowd, search = self.crowd, self.search
        self._find_possible()
        hot = crowd.points, crowd.mixture
        search.take(self.known)
        while search.rounds < 2 and search.can_go_on:
            search.run_round()
        while True:
            rungs = self._by_normals() or self._by_walkers()
            planned, log_total = set(search.modes), rungs[-1].log_mass
            can_cool_again = self.scorer.spent < self.budget / 2
            while can_cool_again and search.can_go_on and self._doubtful(log_total):
                search.run_round()
            least = log_total + np.log(0.002)
            if not any(mode.log_mass > least and mode not in planned for mode in search.modes):
                found = report(search, log_total, self._doubtful(log_total))
                return ladder_of(self.scorer, rungs, crowd.points, found)
            crowd.place(*hot)  # and cool again, with the modes that are new

    def _is_spent(self) -> bool:
        return self.scorer.spent > 1.1 * self.budget

    def _doubtful(self, log_total: float) -> list[Mode]:
        return [mode for mode in self.search.doubtful(log_total) if mode not in self.in_reach]

    def _find_possible(self) -> None:
        """Add a rung for the prior where the likelihood is not 0, if that is not most of it."""
        crowd, scorer = self.crowd, self.scorer
        crowd.place(crowd.points, crowd.mixture)
        possible = crowd.likelihood > -np.inf
        if possible.mean() >= OVERLAP:
            return
        if possible.sum() > 20 * scorer.size:
            crowd.fit(np.where(possible, 0, -np.inf))
            crowd.resample(np.where(possible, 0, -np.inf))
            crowd.move(0.0)
        else:
            points = np.vstack([self.known, crowd.points[possible]])
            most = min(_MOST_DRAWS, self.budget / 2, 1e8 / scorer.size**2)
            while not (possible := scorer.heights(points) > -np.inf).any():
                if scorer.spent > most:
                    raise ValueError(
                        f"log_likelihood is -inf, NaN or below {IMPOSSIBLE:g} at the position and "
                        f"at {scorer.spent:,} draws from the prior. Give a position where it is "
                        "finite."
                    )
                points = self.first[0].mixture.draws(self.rng, 4 * crowd.count)
            self.normal, self.misfit = prior.spread(crowd, points[possible][0], 0.0)
        self.first.append(crowd.rung(0.0))
        self.search.pool = np.vstack([self.search.pool, crowd.points])

    def _by_normals(self) -> list[Rung] | None:
        if self.scorer.size <= _CROWDED_SIZE:
            return None
        lowest = next_rise(self.crowd.likelihood, 1.0)
        rungs = normal_ladder(self.search, self.normal, self.misfit, lowest)
        if rungs is None:
            return None
        points = rungs[-1].mixture.draws(self.rng, 256)
        self.crowd.points = points[np.isfinite(self.scorer.heights(points))]
        # The walkers' own fit is noisy, and so shares no basis with the other rungs.
        hottest = Mixture.of_normals([self.normal], np.zeros(1))
        return [*self.first[:-1], self.first[-1]._replace(mixture=hottest), *rungs]

    def _by_walkers(self) -> list[Rung]:
        crowd, rungs, self.hidden = self.crowd, list(self.first), set()
        for power, log_weights in rises(lambda: crowd.likelihood, 0.0, self._is_spent):
            gain = np.logaddexp.reduce(log_weights) - np.log(crowd.count)
            log_weights *= next_rise(log_weights, 1.0)  # in haste, they would leave one point
            crowd.fit(log_weights)
            crowd.resample(log_weights)
            offer = self._offer(power)
            offer(rungs[-1].log_mass + gain)
            crowd.move(power)
            rung = crowd.rung(power)
            if power == 1:
                before, rung = rung, self._settled(rung, offer)
                if rung.log_mass > before.log_mass + 0.5:  # then the last few had missed mass too
                    rungs = [x for x in rungs if x.power < _NEARLY_COLD]
            offer(rung.log_mass)
            rungs.append(rung._replace(mixture=crowd.mixture))
        self.in_reach = set(self.search.modes) - self.hidden
        return [*rungs[:-1], self._by_modes(rungs[-1])]

    def _settled(self, rung: Rung, offer: Callable[[float], None]) -> Rung:
        """No guide matters more than the posterior's, and walkers are slow to fill a funnel."""
        crowd = self.crowd
        history: list[list[float]] = []
        while len(history) < _MOST_SETTLINGS and self.scorer.spent < 0.7 * self.budget:
            crowd.fit(self._favouring_the_highest() if len(history) > 5 else None)
            offer(rung.log_mass)
            crowd.move(1.0, least_sweeps=3 if history else 1)
            rung = crowd.rung(1.0)
            if rung.overlap > 0.85 and abs(rung.log_mass - self.search.log_total) < 0.3:
                break  # it is all in modes that are known
            history.append([rung.log_mass, np.quantile(crowd.likelihood, 0.99)])
            noise = [0.04, 0.1 * crowd.likelihood.std()]
            if len(history) > 5 and np.all(np.subtract(history[-1], history[-6]) <= noise):
                break
        if len(history) <= 6:
            return rung
        crowd.fit(self._favouring_the_highest())
        neck = crowd.mixture
        for _ in range(4):
            crowd.fit()
        crowd.mixture = crowd.mixture.joined(neck, 0.3)
        return crowd.rung(1.0, refine=False)

    def _favouring_the_highest(self) -> np.ndarray:
        """Log weights that earn the highest few a component, which reaches on into a neck."""
        higher = np.argsort(np.argsort(-self.crowd.likelihood)) / self.crowd.count
        return -0.7 * np.log(higher + 0.004)

    def _by_modes(self, fitted: Rung) -> Rung:
        """The last rung from the modes' own normals, if they fit the walkers as well."""
        crowd, search, before = self.crowd, self.search, set(self.search.modes)
        held = [mode.normal.contains(crowd.points, 5) for mode in search.modes]
        strays = crowd.points[~np.any([np.zeros(crowd.count, bool), *held], 0)]
        if len(strays) > crowd.count / 200:
            # The walkers may know modes that the pilots do not.
            search.follow(self.rng.permutation(np.unique(strays, axis=0))[:BATCH])
            self.in_reach |= set(search.modes) - before
        modes = self._notable()
        if not modes:
            return fitted
        own = Mixture.of_normals([m.normal for m in modes], np.array([m.log_mass for m in modes]))
        fits = fitted.mixture.logpdf(crowd.points)
        # Where the modes leave walkers far out, the fitted components stay.
        far_out = fits - own.logpdf(crowd.points) > 4
        if far_out.any():
            kept = np.unique(fitted.mixture.owners(crowd.points[far_out]))
            own = own.joined(fitted.mixture.part(kept), far_out.mean())
        # The fitted one has seen these points, which flatters it by about its size (Akaike).
        flattery = len(fitted.mixture.means) * (self.scorer.size + 2) ** 2 / (2 * crowd.count)
        loss = np.mean(fits - own.logpdf(crowd.points))
        if loss < min(flattery, 1) and far_out.mean() < 0.1:
            crowd.mixture = own
        else:
            self._offer(1.0)(fitted.log_mass)
        return crowd.rung(1.0, refine=False)

    def _notable(self) -> list[Mode]:
        least = self.search.log_total + np.log(_NEGLIGIBLE)
        return [mode for mode in self.search.modes if mode.log_mass > least]

    def _offer(self, power: float) -> Callable[[float], None]:
        """A function that adds to the crowd's mixture the modes that it does not cover.

        A narrow mode can hold much of the posterior and almost none of the hotter rungs, so that
        walkers pass it by. Once the mixture has it, they jump in as soon as it has the mass.
        """
        crowd, modes = self.crowd, self._notable()
        if not modes:
            return lambda log_total: None
        shapes = [self.normal.towards(mode.normal, power) for mode in modes]
        log_masses, points, heights = variational.log_masses(
            self.scorer.at(power), self.rng, shapes
        )
        own = [m + s.logpdf(x) for m, s, x in zip(log_masses, shapes, points, strict=True)]
        heights = np.where(np.isfinite(heights), np.minimum(heights, own), own)

        def offer(log_total: float) -> None:
            walkers = crowd.count * np.exp(np.minimum(log_masses - log_total, 0))
            self.hidden.update(modes[i] for i in np.flatnonzero(walkers < 4))
            fits = crowd.mixture.logpdf(points.reshape(-1, self.scorer.size))
            gaps = np.median(heights - fits.reshape(heights.shape), 1)
            matters = log_masses > log_total + np.log(_NEGLIGIBLE)
            if len(added := np.flatnonzero(matters & (gaps > log_total + _UNCOVERED))):
                log_added = np.logaddexp.reduce(log_masses[added])
                share = np.exp(log_added - np.logaddexp(log_added, log_total))
                new = Mixture.of_normals([shapes[i] for i in added], log_masses[added])
                crowd.mixture = crowd.mixture.joined(new, share)

        return offer
