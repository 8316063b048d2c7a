"""The planner of an evidence: adaptive tempering from the prior to the posterior, with jumps.

Particles go from the prior to the posterior by sequential Monte Carlo, moved by a Gaussian mixture
that is refitted at each power. The mixtures and their masses become the rungs of a `Ladder`.

Tempering alone passes by a mode that is narrow, as that holds little of the hotter distributions.
So a search for modes runs first. Each mode is added to the mixture at the power where it gains
mass, and the tempering is repeated if a later round of the search finds one more that matters.
Where there are more modes than a fitted mixture has components, they are added after the tempering.
"""

from collections.abc import Callable
from functools import partial
from itertools import compress, islice
from typing import Any

import numpy as np
from jax import Array

from jssamc.backends.choice import checked_name
from jssamc.mixtures.density import Mixture
from jssamc.mixtures.normal import Normal
from jssamc.mixtures.selection import MOST_FITTED
from jssamc.planning import dilations, islands, prior
from jssamc.planning.catalogue import Mode, log_mass_of
from jssamc.planning.coverage import FEW_PARTICLES, NEGLIGIBLE, HeatedModes, covered
from jssamc.planning.density import IMPOSSIBLE, PRIOR, Data, FlatTarget, flat_model, rows_of
from jssamc.planning.descent import BATCH
from jssamc.planning.ladder import Ladder, Rung, ladder_of
from jssamc.planning.mixture_kernel import MixtureKernel
from jssamc.planning.multistart import Search
from jssamc.planning.normal_ladder import normal_ladder
from jssamc.planning.particles import Intermediate
from jssamc.planning.paths import TARGET_ESS, next_rise, tempering
from jssamc.planning.search import budget_of
from jssamc.planning.smc import Path, log_mean, smc
from jssamc.support import PyTree, function, generator
from jssamc.target import Counter

_FEWEST_PARTICLES, _MOST_PARTICLES = 256, 4096
_PARTICLE_COST, _PER_DIMENSION = 90, 8  # the evaluations to allow for one; and the fewest particles
# Shares of the budget: for the search; after which tempering is not repeated; at which the
# posterior's fit is left as it is; and beyond which the powers rise in a few wide steps.
_SEARCH_SHARE, _LAST_REPEAT, _LAST_REFIT, _OVERSPENT = 0.5, 0.5, 0.7, 1.1
_EARLY_SHARE = 0.6  # of the search's budget: no round begins beyond it until the particles have run
_NORMAL = 0.2  # a prior's misfit, up to which it has no funnel
_HEAVY = 0.05  # a mode's share of the mass
_MOST_DRAWS = 2**21  # from the prior, to find where the likelihood is not 0
_WORTH_REPEATING = 0.002  # the share of the mass in modes that were found after the tempering
# At the posterior, the mixture is refitted until it overlaps well and has the known modes' mass, or
# until the log mass, and the top log likelihoods in their SDs, have stopped rising over a lag.
_MOST_REFITS, _GOOD_OVERLAP, _SAME_MASS = 60, 0.85, 0.3
_LAG, _MASS_NOISE, _TOP_NOISE = 5, 0.04, 0.1
_MISSED, _NEARLY_COLD = 0.5, 0.9  # if the log mass rose by this, so would that of powers above this
_NECK_SHARE = 0.3  # of the last mixture, for the fit that favours the highest likelihoods
_NECK_POWER, _NECK_RANK = 0.7, 0.004  # that fit weighs a particle by (its rank + this)^-power
_STRAYS, _FAR_OUT, _MOST_FAR_OUT = 0.005, 4, 0.1  # a share of the particles; in logs; and a share


def temper(
    key: Array,
    log_prior: Callable[..., Any],
    log_likelihood: Callable[..., Any],
    position: PyTree,
    *,
    params: PyTree = None,
    modes: PyTree = None,
    max_evaluations: int | float | None = None,
    backend: str = "auto",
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
        backend: "reference" calls the functions just as they are written.

    Example:
        >>> ladder = planning.temper(key, logdensity_fn, log_likelihood, start)
        >>> print(ladder.powers[0], ladder.powers[-1], len(ladder.modes))
        0.0 1.0 1
    """
    functions = function("log_prior", log_prior), function("log_likelihood", log_likelihood)
    (model, start), budget = flat_model(*functions, position), budget_of(max_evaluations)
    rng, plain = generator(key), FlatTarget(model, Data(params), Counter())
    known = np.vstack([start, *([] if modes is None else rows_of("modes", modes, position))])
    plain.require_precision(known, PRIOR)
    for row in np.flatnonzero(plain.logpdf(known, PRIOR) == -np.inf)[:1]:
        raise ValueError(
            f"log_prior is not finite at the {'mode' if row else 'position'} "
            f"{plain.position(known[row])}. Start inside the prior's support."
        )

    count = max(2 ** np.floor(np.log2(budget / _PARTICLE_COST)), _PER_DIMENSION * len(start))
    count, box = int(np.clip(count, _FEWEST_PARTICLES, _MOST_PARTICLES)), prior.walls(plain, start)
    while True:  # until only the walls that stand everywhere are left
        target = plain if box is None else FlatTarget(model, Data(params, box), plain.counter)
        points = known if box is None else box.quantiles(known)
        kernel = MixtureKernel(target, rng, count, budget, checked_name(backend))
        fit = prior.spread(kernel, points[0], PRIOR)
        if box is None or (holds := prior.walls_hold(plain, box, box.inside(kernel.points))).all():
            if islands.spread_to_other_modes(kernel, fit[0]):
                fit = Normal.robust(kernel.points), np.inf
            return _Tempering(kernel, *fit).ladder(points)
        box = box._replace(walled=box.walled & holds) if (box.walled & holds).any() else None


class _Tempering:
    """From a `kernel` whose particles follow the prior, which `normal` fits with that `misfit`."""

    def __init__(self, kernel: MixtureKernel, normal: Normal, misfit: float) -> None:
        self.kernel, self.target, self.rng = kernel, kernel.target, kernel.rng
        self.normal, self.misfit = normal, misfit
        self.search = Search(self.target, self.rng, kernel.points, _SEARCH_SHARE * kernel.budget)
        self.found = self.search.found
        self.hidden: set[Mode] = set()  # at some power, too light to hold a few particles
        self.in_reach: set[Mode] = set()  # tempering would find their like unaided
        self.added: set[Mode] = set()  # at some power, the particles' own mixture missed them

    def ladder(self, known: np.ndarray) -> Ladder:
        """`known` holds the start, and any points in modes that the user knows of."""
        kernel, search, found = self.kernel, self.search, self.found
        steps = dilations.spread_along(kernel) if self.misfit > _NORMAL else []
        prior.require_precision(kernel)
        prior.refuse_unreached_mass(kernel)
        first = [kernel.rung(PRIOR), *self._support_rungs(known)]
        hot = kernel.points, kernel.mixture
        search.follow(known, is_known=True)
        search.run(self._early_doubts)
        if len(top := islands.likelihood_top(kernel, known[0], found.modes)):
            search.follow(top, is_known=True)
        for mode in found.heavier_than(_WORTH_REPEATING, found.log_total)[:1]:
            self.target.require_precision(mode.normal.draws(np.random.default_rng(0), 64), 1.0)
        while True:
            rungs, points = self._by_normals(first) or self._by_particles(first)
            self.target.require_precision(points, 1.0)
            planned, last = set(found.modes), rungs[-1]
            excused = partial(self._excused, last, points)
            if not self._has_spent(_LAST_REPEAT):
                search.run(lambda: search.doubts(last.log_mass, excused()))  # noqa: B023
            planned |= covered(found.modes, last, points)
            missed = [mode for mode in found.modes if mode not in planned]
            if not log_mass_of(missed) > last.log_mass + np.log(_WORTH_REPEATING):
                modes = search.report(last.log_mass, excused())
                return ladder_of(self.target, rungs, points, modes, steps)
            kernel.place(*hot, 0.0)

    def _early_doubts(self) -> bool:
        """Those that tempering is unlikely to settle, so that it need not be repeated."""
        search, found = self.search, self.found
        if not search.is_wide or search.spent > _EARLY_SHARE * search.budget:
            return False
        if search.is_rising or not found.has_peaks:
            return search.is_rising
        high = found.highest()
        ridges = {x for x in found.modes if not (x.is_peak and (x.is_normal or x in high))}
        return bool(search.doubts(found.log_total, ridges))

    def _excused(self, last: Rung, points: np.ndarray) -> set[Mode]:
        """The modes that the particles reach by themselves, so that the pilots need not agree.

        On a rugged density they may have reached a heavy one by luck, and missed its like.
        """
        unaided = covered(self.found.modes, last, points) - self.added
        if not self._is_crowded(last.log_mass):
            unaided |= self.in_reach
        if self.search.is_rugged:
            unaided -= set(self.found.heavier_than(_HEAVY, last.log_mass))
        return unaided

    def _has_spent(self, share: float) -> bool:
        return self.target.counter.total >= share * self.kernel.budget

    def _support_rungs(self, known: np.ndarray) -> list[Rung]:
        """A rung for the prior where the likelihood is not 0, unless that is much of the prior."""
        kernel, target, proposal = self.kernel, self.target, self.kernel.mixture
        kernel.place(kernel.points, proposal, 0.0)
        possible = kernel.log_likelihoods > -np.inf
        if possible.mean() >= TARGET_ESS:
            return []
        if possible.sum() > 20 * target.size:  # enough to fit a mixture to
            kernel.fit(log_weights := np.where(possible, 0, -np.inf))
            list(smc(kernel.particles, iter([(Intermediate(), log_weights)]), kernel.move))
        else:
            points = np.vstack([known, kernel.points[possible]])
            most = min(_MOST_DRAWS, kernel.budget / 2, 1e8 / target.size**2)
            while not (possible := target.logpdf(points) > -np.inf).any():
                if target.counter.total > most:
                    raise ValueError(
                        f"log_likelihood is -inf, NaN or below {IMPOSSIBLE:g} at the position and "
                        f"at {target.counter.total:,} draws from the prior. Give a position where "
                        "it is finite."
                    )
                points = proposal.draws(self.rng, 4 * kernel.count)
            self.normal, self.misfit = prior.spread(kernel, points[possible][0], 0.0)
        self.search.starts.pool = np.vstack([self.search.starts.pool, kernel.points])
        return [kernel.rung(0.0)]

    def _by_normals(self, first: list[Rung]) -> tuple[list[Rung], np.ndarray] | None:
        """All rungs and points from the posterior, if normals fit it in many dimensions."""
        if self.target.size <= prior.HIGH_DIMENSION:
            return None
        lowest = next_rise(self.kernel.log_likelihoods, 1.0)
        if not (rungs := normal_ladder(self.search, self.normal, self.misfit, lowest)):
            return None
        points = rungs[-1].mixture.draws(self.rng, _FEWEST_PARTICLES)
        # The particles' own fit is noisy, and so shares no basis with the other rungs.
        hottest = first[-1]._replace(mixture=Mixture.of_normals([self.normal], np.zeros(1)))
        return [*first[:-1], hottest, *rungs], points[np.isfinite(self.target.logpdf(points))]

    def _by_particles(self, first: list[Rung]) -> tuple[list[Rung], np.ndarray]:
        """All rungs and points from the posterior, by sequential Monte Carlo."""
        kernel, rungs, self.hidden = self.kernel, list(first), set()
        # Hundreds of components would make every fit and every step of the particles slow.
        is_crowded = self._is_crowded(self.found.log_total)
        modes = self.found.heavier_than(NEGLIGIBLE, self.found.log_total)
        heaviest = [] if is_crowded else modes[:MOST_FITTED]

        def path() -> Path:
            """Tempering, with the mixture fitted to each next distribution in advance."""
            is_hurried = partial(self._has_spent, _OVERSPENT)
            for target, log_weights in tempering(kernel.particles, False, is_hurried):
                log_mass = rungs[-1].log_mass + log_mean(log_weights)
                log_weights *= next_rise(log_weights, 1.0)  # a hurried step would leave one point
                kernel.fit(log_weights)
                self.add_modes = self._adder(heaviest, target.tilt)
                self.add_modes(log_mass)
                yield target, log_weights

        trail = []
        for stage in islice(smc(kernel.particles, path(), kernel.move), 1, None):
            rung = kernel.rung(stage.target.tilt)
            trail.append((kernel.points, kernel.log_posteriors))
            if rung.power == 1 and not is_crowded:
                before, rung = rung, self._refitted(rung)
                if rung.log_mass > before.log_mass + _MISSED:
                    rungs[:] = [x for x in rungs if x.power < _NEARLY_COLD]
            self.add_modes(rung.log_mass)
            rungs.append(rung._replace(mixture=kernel.mixture))
        self.in_reach = set() if is_crowded else set(modes) - self.hidden
        hotter = self._with_every_mode(rungs[:-1]) if is_crowded else rungs[:-1]
        self._follow_particles(*map(np.concatenate, zip(*trail, strict=True)))
        return [*hotter, self._simplified(rungs[-1])], kernel.points

    def _is_crowded(self, log_total: float) -> bool:
        """Whether more separate modes matter than the particles' mixture has components."""
        modes = self.found.heavier_than(_WORTH_REPEATING, log_total)
        return sum(mode.is_normal and mode.is_peak for mode in modes) > MOST_FITTED

    def _refitted(self, rung: Rung) -> Rung:
        """The posterior's rung, after more turns of fitting and moving.

        The run's error depends most on this mixture, and particles take many turns to enter the
        neck of a funnel. If they do go on finding mass, part of the mixture is fitted to the neck.
        """
        kernel = self.kernel
        history: list[list[float]] = []
        while len(history) < _MOST_REFITS and not self._has_spent(_LAST_REFIT):
            kernel.fit(self._towards_the_neck() if len(history) > _LAG else None)
            self.add_modes(rung.log_mass)
            kernel.move(Intermediate(tilt=1.0), least_sweeps=3 if history else 1)
            rung = kernel.rung(1.0)
            in_modes = abs(rung.log_mass - self.found.log_total) < _SAME_MASS
            if in_modes and rung.overlap > _GOOD_OVERLAP:
                break
            history.append([rung.log_mass, np.quantile(kernel.log_likelihoods, 0.99)])
            noise = [_MASS_NOISE, _TOP_NOISE * kernel.log_likelihoods.std()]
            if len(history) > _LAG and np.all(
                np.subtract(history[-1], history[-1 - _LAG]) <= noise
            ):
                break
        if len(history) <= _LAG + 1:
            return rung
        kernel.fit(self._towards_the_neck())
        neck = kernel.mixture
        for _ in range(4):  # each fit adds or drops one component at most
            kernel.fit()
        kernel.mixture = kernel.mixture.joined(neck, _NECK_SHARE)
        return kernel.rung(1.0, refine=False)

    def _towards_the_neck(self) -> np.ndarray:
        """Log weights that earn the few highest likelihoods a component, which reaches further."""
        rank = np.argsort(np.argsort(-self.kernel.log_likelihoods)) / self.kernel.count
        return -_NECK_POWER * np.log(rank + _NECK_RANK)

    def _follow_particles(self, trail: np.ndarray, logpdfs: np.ndarray) -> None:
        """Add the modes that no pilot has found, but that the particles are in or have been in.

        Among several peaks they can lose one on the way, if their mixture has no component for it.
        """
        kernel, found, search, points = self.kernel, self.found, self.search, self.kernel.points
        strays, before = points[~found.members(points).any(0)], set(found.modes)
        if len(strays) > _STRAYS * kernel.count:
            search.follow(self.rng.permutation(np.unique(strays, axis=0))[:BATCH], is_known=False)
        if sum(x.is_normal and x.is_peak for x in search.doubts(found.log_total)) > 1:
            search.follow(search.starts.isolated(trail, logpdfs, found.modes), is_known=False)
        self.in_reach |= set(found.modes) - before

    def _simplified(self, fitted: Rung) -> Rung:
        """The posterior's rung from the modes' own normals, if they fit the particles as well."""
        kernel, found, points = self.kernel, self.found, self.kernel.points
        if not (modes := found.heavier_than(NEGLIGIBLE, found.log_total)):
            return fitted
        own = Mixture.of_normals([m.normal for m in modes], np.array([m.log_mass for m in modes]))
        fits = fitted.mixture.logpdf(points)
        # Where the modes leave particles far out, the fitted components stay.
        if (far_out := fits - own.logpdf(points) > _FAR_OUT).any():
            kept = np.unique(fitted.mixture.owners(points[far_out]))
            own = own.joined(fitted.mixture.part(kept), far_out.mean())
        # The fitted one has seen these points, which flatters it by about its size (Akaike).
        flattery = len(fitted.mixture.means) * (self.target.size + 2) ** 2 / (2 * kernel.count)
        if np.mean(fits - own.logpdf(points)) < min(flattery, 1) and far_out.mean() < _MOST_FAR_OUT:
            kernel.mixture = own
            self.added |= set(modes) - covered(modes, fitted, points)
        else:
            self._adder(modes, 1.0)(fitted.log_mass)
        return kernel.rung(1.0, refine=False)

    def _adder(self, modes: list[Mode], power: float) -> Callable[[float], None]:
        """A function of the log mass at `power`, which adds the `modes` that the mixture misses.

        Particles then jump into them.
        """
        if not modes:
            return lambda log_total: None
        kernel, heated = self.kernel, self._heated(modes, power)

        def add(log_total: float) -> None:
            shares = np.exp(np.minimum(heated.log_masses - log_total, 0))
            self.hidden.update(compress(modes, kernel.count * shares < FEW_PARTICLES))
            kernel.mixture, added = heated.added_to(kernel.mixture, log_total)
            self.added.update(compress(modes, added))

        return add

    def _heated(self, modes: list[Mode], power: float) -> HeatedModes:
        return HeatedModes.of(self.target.at(power), self.rng, self.normal, modes, power)

    def _with_every_mode(self, rungs: list[Rung]) -> list[Rung]:
        """From the coldest back, until the modes run together and a rung's mixture covers them."""
        modes, rungs = self.found.heavier_than(NEGLIGIBLE, self.found.log_total), list(rungs)
        for i in reversed(range(len(rungs))):
            if (rung := rungs[i]).power <= 0:
                break
            heated = self._heated(modes, rung.power)
            log_mass = max(rung.log_mass, np.logaddexp.reduce(heated.log_masses))
            mixture, added = heated.added_to(rung.mixture, log_mass)
            if not added.any():
                break
            rungs[i] = rung._replace(mixture=mixture, log_mass=log_mass)
        return rungs
