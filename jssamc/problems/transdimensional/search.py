"""The search for each k's modes, by a population of states that the proposals are fitted to.

A round screens many new components beside states that are known, at one evaluation each. The best
of each batch joins the population, which climbs by Metropolis steps and then mixes. States that end
far below the best give way to copies of others. Rounds go on until several in a row raise no k.
"""

import math
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jssamc import per_chain
from jssamc.planning.particles import Intermediate, Particles
from jssamc.support import float_type, generator
from jssamc.target.batches import Batches, take

from . import moves, proposals, stack
from .model import LogLikelihood, LogPosterior, Setting, State
from .moves import ReversibleJump

_POPULATION = 32  # states for each k
_NEWCOMERS = 8  # of those, in a round: from births and exchanges; and a quarter as many from deaths
_SCREENED = 100_000  # new components in a round
_STEPS, _STEPS_A_NUMBER, _FEWEST_STEPS = 160, 12, 32  # of each state in a round
_MOST_STEPS = 300_000  # of all states in a round
_SNAPSHOTS = 16  # of the population in each half of a round
_BIRTH_NORMALS = 16  # fewer than the chains get, as minor peaks matter only to them
_PRIOR_DRAWS = 1024  # for each k, of which the best are the first population
_QUIET_ROUNDS, _USUAL_ROUNDS, _MOST_ROUNDS = 4, 12, 30  # the last two: besides one for each k
_RISE = 2.0  # in a k's level, that counts as news; a quarter of sqrt(size) is added for noise
_MARGIN, _MARGIN_SDS = 8.0, 3.0  # below the best state, in nats and SDs of a normal's log density
_FINER = math.log(30)  # a new mode may be narrower than any that is known
LEAST_EVALUATIONS = 4 * _POPULATION * _FEWEST_STEPS * _QUIET_ROUNDS  # for each k


class Search:
    """`likelihoods` evaluates stacks of states, and its counter's total stays within `budget`.

    Attributes:
        k: the range that is searched. It leaves out those at its ends where the likelihood is 0.
        recent, logs: the states of the last half round, and their log posteriors.
        is_finished: whether the last rounds found nothing new.
        pool: components of the last few rounds.
        screened: how many new components were tried.
        effort: the share of the usual work in a round that the budget allows.
    """

    def __init__(
        self, key: jax.Array, likelihoods: Batches, k: np.ndarray, budget: float, backend: str
    ) -> None:
        assert isinstance(likelihoods.fn, LogLikelihood)
        self._likelihoods, self._budget, self._backend = likelihoods, budget, backend
        self._key, self._posterior = key, LogPosterior(likelihoods.fn)
        self.rng, self.shape, self.k = generator(key), likelihoods.fn.shape, k
        steps = min(
            _STEPS + _STEPS_A_NUMBER * self.shape.size(), _MOST_STEPS / len(k) / _POPULATION
        )
        usual = (_SCREENED + len(k) * _POPULATION * steps) * (_USUAL_ROUNDS + len(k))
        self.effort = min(budget / usual, 1.0)
        self._steps = math.ceil(max(self.effort * steps, _FEWEST_STEPS) / (2 * _SNAPSHOTS))
        self.is_finished, self.screened = False, 0
        self.pool: Any = None
        self.proposals: proposals.Proposals
        self.recent: State
        self.logs: np.ndarray

    def prior_draws(self, k: np.ndarray) -> State:
        """One for each entry, in no order."""
        x = self.rng.standard_normal((len(k), self.shape.size())).astype(float_type())
        return State(k.astype(np.int32), x * (np.arange(x.shape[1]) < self.shape.size(k)[:, None]))

    def run(self) -> None:
        states, counter = self._first_states(), self._likelihoods.counter
        self._fit(self.prior_draws(np.repeat(self.k, 4 * _POPULATION + 2 * self.shape.size())))
        states = self.shape.in_order(states, self.proposals.column)
        arguments = None, self._move(moves.CLIMBING), self._setting, len(states.k), self._backend
        particles = Particles.at(self._key, self._posterior, per_chain(states), *arguments, counter)
        records, quiet = np.full(len(self.k), -np.inf), 0
        threshold = _RISE + np.sqrt(self.shape.size(self.k)) / 4
        for number in range(_MOST_ROUNDS + len(self.k)):
            before = counter.total
            states = self._round(particles, self._with_newcomers(states) if number else states)
            levels = np.array([np.median(self.logs[self.recent.k == k]) for k in self.k])
            quiet = 0 if np.any(levels > records + threshold) else quiet + 1
            records, self.is_finished = np.maximum(records, levels), quiet >= _QUIET_ROUNDS
            if self.is_finished or 2 * counter.total - before > self._budget:
                break
        self.proposals = proposals.fitted(self.rng, self.shape, self.k, self.recent, self.pool)
        self.states = self.shape.in_order(states, self.proposals.column)

    def log_masses(self) -> np.ndarray:
        """A rough estimate for each k: the typical ratio of the posterior to its mixture."""
        return np.array([np.median(x) for x in self._surprises(self.recent, self.logs)])

    @property
    def _setting(self) -> Setting:
        return self._likelihoods.params

    def _scores(self, states: State) -> np.ndarray:
        logs = np.asarray(self._likelihoods(states), float)
        return np.where(np.isfinite(logs), logs, -np.inf)

    def _first_states(self) -> State:
        count = int(max(self.effort * _PRIOR_DRAWS, 4 * _POPULATION))
        drawn = self.prior_draws(np.repeat(self.k, count))
        logs = self._scores(drawn).reshape(len(self.k), count)
        found = np.isfinite(logs).sum(1)
        if not found[self.k > 0].any() or np.any(np.diff(possible := np.flatnonzero(found)) > 1):
            raise ValueError(
                f"log_likelihood is not finite at any of {count} draws from the prior for k = "
                f"{', '.join(map(str, self.k[found == 0]))}. Narrow the prior to where it is."
            )
        self.k, ranks = self.k[possible], np.arange(_POPULATION)
        best = [row * count + np.argsort(-logs[row])[ranks % found[row]] for row in possible]
        return take(drawn, np.concatenate(best))

    def _fit(self, states: State) -> None:
        pool = proposals.pooled(self.rng, self.shape, states)
        self.proposals = proposals.fitted(
            self.rng, self.shape, self.k, states, pool, _BIRTH_NORMALS
        )

    def _move(self, shares: moves.Shares) -> ReversibleJump:
        log_finest = self.proposals.log_finest - _FINER * (shares is moves.CLIMBING)
        finer = self.proposals._replace(log_finest=log_finest.astype(float_type()))
        return ReversibleJump(finer, shares.bounds(), self.shape)

    def _round(self, particles: Particles, states: State) -> State:
        for shares in (moves.CLIMBING, moves.MIXING):
            particles.sampler = jax.device_put(replace(particles.sampler, move=self._move(shares)))
            particles.place(self.shape.in_order(states, self.proposals.column))
            path = []
            for _ in range(_SNAPSHOTS):
                particles.step(Intermediate(), self._steps)
                path.append((particles.positions, particles.walkers.logdensity))
            snapshots, logs = jax.tree.map(lambda *x: np.stack(x), *path)
            heirs = self._survivors(particles.positions, logs[_SNAPSHOTS // 2 :].astype(float))
            states = take(particles.positions, heirs)
        kept = np.unique(heirs)
        self.recent, self.logs = jax.tree.map(
            lambda x: np.concatenate(x[:, kept]), (snapshots, logs.astype(float))
        )
        self._fit(self.recent)
        self.pool = proposals.pooled(self.rng, self.shape, self.recent, self.pool)
        return states

    def _survivors(self, states: State, logs: np.ndarray) -> np.ndarray:
        """The numbers of the next population: those that are high enough, and then copies.

        Those that the mixtures explain least come first and are copied: they may be in new modes.
        """
        heirs, means = [], logs.mean(0).reshape(len(self.k), -1)
        for row, surprise in enumerate(self._surprises(states, logs[-1])):
            margin = _MARGIN + _MARGIN_SDS * math.sqrt(self.shape.size(self.k[row]) / 2)
            kept = np.flatnonzero(means[row] >= means[row].max() - margin)
            kept = kept[np.argsort(-surprise[kept])]
            leaders = kept[:_NEWCOMERS]
            heirs.append(row * _POPULATION + np.append(kept, np.resize(leaders, _POPULATION)))
        return np.concatenate([x[:_POPULATION] for x in heirs])

    def _surprises(self, states: State, logs: np.ndarray) -> list[np.ndarray]:
        """For each k: the log posterior of its states, less the log density of its mixture."""
        x, owns = self.shape.in_order(states, self.proposals.column).x, states.k == self.k[:, None]
        return [
            logs[own] - stack.log_densities(self.proposals.states, row, x[own])
            for row, own in enumerate(owns)
        ]

    def _with_newcomers(self, states: State) -> State:
        """In place of all members but the first few. Half the screening is by the likeliest k."""
        x, count = states.x.reshape(len(self.k), _POPULATION, -1).copy(), len(self.k)
        likeliest, shares = int(self.log_masses().argmax()), np.ones(count)
        shares[min(likeliest + 1, count - 1)] += count
        tries = self.effort * _SCREENED / _NEWCOMERS * shares / shares[self.k > 0].sum()
        _, rows = self.shape.split(self.recent.x)
        pool = rows[np.arange(self.shape.slots) < self.recent.k[:, None]]
        for row in np.flatnonzero(self.k > 0):
            k, below = int(self.k[row]), max(int(row) - 1, 0)
            bases = [
                self._reduced(states, self.k[i], k - 1) for i in (below, int(row)) * _NEWCOMERS
            ]
            new = list(
                self._best_births(np.array(bases[:_NEWCOMERS]), k, pool, int(tries[row]) + 1)
            )
            if row < count - 1:
                fewer = np.array([self._reduced(states, k + 1, k) for _ in range(_POPULATION)])
                new += list(self._best(fewer.reshape(_NEWCOMERS // 4, -1, x.shape[-1]), k))
            places = _NEWCOMERS + self.rng.permutation(_POPULATION - _NEWCOMERS)[: len(new)]
            x[row, places] = np.reshape(new, (-1, x.shape[-1]))
        return State(states.k, x.reshape(states.x.shape))

    def _reduced(self, states: State, k: int, wanted: int) -> np.ndarray:
        """A random member with k components, of which a random `wanted` are left."""
        shared, rows = self.shape.split(self.rng.choice(states.x[states.k == k]))
        left = np.zeros_like(rows)
        left[:wanted] = rows[self.rng.permutation(k)[:wanted]]
        return self.shape.joined(shared, left)

    def _best_births(self, bases: np.ndarray, k: int, pool: np.ndarray, tries: int) -> np.ndarray:
        """For each base, the best of so many choices of its k-th component.

        Some of its numbers come from the prior, and the others from a component in the `pool`. So
        a weak line is sought at every frequency with an amplitude that is plausible already.
        """
        numbers, count = self.shape.numbers, len(bases)
        is_fresh = self.rng.random((count, 1, numbers)) < 1 / (1 + numbers)
        is_fresh[np.arange(count), 0, self.rng.integers(numbers, size=count)] = True
        is_fresh[: count // 2, 0] = (
            np.arange(numbers) == self.proposals.log_finest[-numbers:].argmin()
        )
        fresh = self.rng.standard_normal((count, tries, numbers))
        known = pool[self.rng.integers(len(pool), size=(count, tries))]
        x = np.repeat(bases[:, None], tries, 1)
        x[..., self.shape.size(k - 1) : self.shape.size(k)] = np.where(is_fresh, fresh, known)
        self.screened += count * tries
        return self._best(x, k)

    def _best(self, x: np.ndarray, k: int) -> np.ndarray:
        """The vector of highest likelihood in each row that has a possible one."""
        flat = x.reshape(-1, x.shape[-1])
        logs = self._scores(State(np.full(len(flat), k, np.int32), flat)).reshape(x.shape[:2])
        return x[np.arange(len(x)), logs.argmax(1)][logs.max(1) > -np.inf]
