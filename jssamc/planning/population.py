"""Walkers that any move can move, under a target that the planner bends between its steps."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jssamc.backends.cpu import Hoisted
from jssamc.backends.programs import program
from jssamc.chains import PerChain, as_arrays, for_start, refuse_bad_start
from jssamc.core.metropolis import metropolis_step, stepped_together
from jssamc.core.rule import Site, Unweighted, site_of
from jssamc.core.sampler import Sampler
from jssamc.core.start import prepared
from jssamc.core.state import ACCEPTED, Walker
from jssamc.core.target import Target
from jssamc.moves.base import Move
from jssamc.moves.default import learned
from jssamc.moves.noise import Span, draw
from jssamc.moves.tuning import first_tuning, setup_cost
from jssamc.partitions import Binned, Whole
from jssamc.samplers import assemble
from jssamc.support import PyTree, add_at, checked_key, function, record, whole_number

_FORGOTTEN = 0.3  # the correlation with where the walkers were, at which they count as renewed


class Aim(NamedTuple):
    """The target is density^power * exp(tilt * value), where value >= floor."""

    power: Any = 1.0
    tilt: Any = 0.0
    floor: Any = -np.inf


@record
class _Aimed(Unweighted):
    """Its weights are an `Aim`."""

    def power(self, weights: Aim, log_ratio: Array) -> Array:
        return weights.power * log_ratio

    def log_weight(self, weights: Aim, site: Site) -> tuple[Array, ...]:
        value = _value(site)
        wall = jnp.where(value >= weights.floor, 0.0, jnp.inf)
        return (wall - jnp.where(weights.tilt == 0, 0, weights.tilt * value),)


@record
class _Measured(Binned):
    """One region, so that a statistic is tracked and nothing more."""

    @property
    def shape(self) -> tuple[int, ...]:
        return (1,)

    def locate_in_range(self, logdensity: Array, statistic: PyTree) -> tuple[Array, Array]:
        return jnp.zeros((), jnp.int32), ~jnp.isnan(statistic)


def _value(site: Site | Walker) -> Array:
    return -site.logdensity if site.statistic is None else site.statistic


class Population:
    """`size` walkers, from one start or from those of `per_chain`. It runs on the host.

    Each has a value: its `statistic`, or without one its energy. It refuses a move that would take
    it past its `allowance` of evaluations.
    """

    def __init__(
        self,
        key: Array,
        logdensity_fn: Callable[..., Any],
        position: PyTree,
        *,
        statistic: Callable[..., Any] | None = None,
        move: Move | None = None,
        params: PyTree = None,
        size: int = 512,
        allowance: float = np.inf,
    ):
        self.rng = np.random.default_rng(np.asarray(jax.random.bits(checked_key(key), (4,))))
        self.size, self.params = whole_number("size", size, 4), params
        self._allowance, partition = allowance, Whole()
        if statistic is not None:
            partition = _Measured(None, function("statistic", statistic), False)  # type: ignore[assignment]
        move = learned() if move is None else move
        self.sampler = assemble("planning", logdensity_fn, partition, move, _Aimed(), 1, self.size)
        self.sampler = for_start(self.sampler, position, params)
        move, self.num_evaluations = self.sampler.move, 0
        self.tuning: PyTree = None
        self.place(self._spread(position))
        self.num_evaluations += setup_cost(move, self._example())
        if not np.all(self._sound):
            refuse_bad_start(self.sampler, self.take(np.argmin(self._sound)), params)

    @property
    def values(self) -> np.ndarray:
        return np.asarray(_value(self.walkers))

    @property
    def step_cost(self) -> int:
        """The evaluations in one step of all the walkers."""
        return self.size * self.sampler.move.evaluations(self._example())

    def take(self, index: Any) -> PyTree:
        """The positions of some walkers."""
        return _taken(self.walkers.position, index)

    def place(self, positions: PyTree) -> None:
        """Put the walkers at `size` positions."""
        placed = _placed(self.sampler, positions, self.tuning, self.params)
        self.walkers, self.tuning, self._sound = placed
        self.num_evaluations += self.step_cost

    def resample(self, log_weights: np.ndarray) -> None:
        """Systematically, and into a random order."""
        weights = np.cumsum(np.exp(log_weights - np.max(log_weights)))
        marks = (np.arange(self.size) + self.rng.random()) / self.size * weights[-1]
        chosen = np.searchsorted(weights[:-1], marks, side="right")
        self.walkers = _taken(self.walkers, self.rng.permutation(chosen))

    def move(self, aim: Aim, steps: int) -> float:
        """Take `steps` steps, tuning the move after each. Returns the share that was accepted."""
        if self.num_evaluations + steps * self.step_cost > self._allowance:
            raise ValueError(
                f"planning needs more than the {self._allowance:,.0f} evaluations that it has. "
                "Raise max_evaluations, or give the sampler a partition."
            )
        kind = _value(self.walkers).dtype
        floor = aim.floor if kind.kind == "f" else np.ceil(max(aim.floor, np.iinfo(kind).min))
        power, tilt = np.array(aim[:2], self.walkers.logdensity.dtype)
        aim = Aim(power, tilt, np.array(floor, kind))
        self.walkers, self.tuning, accepted = _moved(
            self._words(), self.sampler, self.walkers, self.tuning, self.params, aim, steps
        )
        self.num_evaluations += (steps + self.sampler.move.is_local) * self.step_cost
        return float(accepted) / max(steps * self.size, 1)

    def renew(self, aim: Aim, steps: int, most_passes: int) -> None:
        """Refit the move, and take `steps` at a time until the values have forgotten their past."""
        self.refit()
        before = _ranks(self.values)
        for _ in range(most_passes):
            accepted = self.move(aim, steps)
            if accepted > 0.02 and np.mean(before * _ranks(self.values)) < _FORGOTTEN:
                break

    def settle(self, aim: Aim, steps: int, most_passes: int = 40) -> bool:
        """Move until the energy and the values stop drifting, and say whether they did."""
        history = []
        for number in range(most_passes):
            if number % 4 == 2:
                self.refit()
            self.move(aim, steps)
            now = np.stack([np.asarray(self.walkers.logdensity), self.values]).astype(float)
            history.append(np.quantile(now, [0.15, 0.5, 0.85], axis=1, method="nearest"))
            with np.errstate(invalid="ignore"):  # a log likelihood may be -inf
                drift = np.abs(history[-1] - history[number // 2]).max(0)
                if number > 1 and not np.any(drift > 0.3 * np.ptp(history[-1], axis=0)):
                    return True
        return False

    def refit(self) -> None:
        """Let the move learn from where the walkers are."""
        if self.sampler.move.slots(self._example(), 1):
            self.tuning = self.refitted(self.tuning, self.walkers.position)
            memo = _memos(self.sampler, self.walkers.position, self.tuning, self.params)
            self.walkers = self.walkers._replace(memo=memo)
            self.num_evaluations += self.step_cost - self.size

    def refitted(self, tuning: PyTree, positions: PyTree) -> PyTree:
        return _refitted(self._words(), self.sampler, tuning, positions, self.params)

    def _words(self) -> np.ndarray:
        return self.rng.integers(2**32, size=2, dtype=np.uint32)

    def _example(self) -> PyTree:
        position = self.walkers.position
        return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), position)

    def _spread(self, position: PyTree) -> PyTree:
        if not isinstance(position, PerChain):
            stacked = jax.tree.map(lambda x: x[None], as_arrays(position))
        else:
            axes = position.axes
            stacked = jax.tree.map(lambda x: x.reshape(-1, *x.shape[axes:]), position.positions)
        return _taken(stacked, np.arange(self.size) % len(jax.tree.leaves(stacked)[0]))


def stacked(stages: list[PyTree]) -> PyTree:
    """Each stage's positions, on a new first axis."""

    def stack(*leaves: Any) -> Any:
        plain = not jnp.issubdtype(leaves[0].dtype, jax.dtypes.extended)
        return (np if plain else jnp).stack(leaves)

    return jax.tree.map(stack, *stages)


def _ranks(values: np.ndarray) -> np.ndarray:
    """With mean 0 and SD 1, or all 0."""
    order = np.sort(values)
    ranks = np.searchsorted(order, values) + np.searchsorted(order, values, side="right")
    return (ranks - ranks.mean()) / max(ranks.std(), 1)


@jax.jit
def _taken(tree: PyTree, index: Any) -> PyTree:
    return jax.tree.map(lambda x: x[index], tree)


def _target(sampler: Sampler, positions: PyTree, params: PyTree) -> Target:
    return Target(sampler, params, jax.tree.map(lambda x: x[0], positions), (), Hoisted())


@program(one_pass=True)
def _placed(
    sampler: Sampler, positions: PyTree, tuning: PyTree, params: PyTree
) -> tuple[Walker, PyTree, Array]:
    positions = prepared(sampler, positions)
    target, first = _target(sampler, positions, params), jax.tree.map(lambda x: x[0], positions)
    if tuning is None:
        tuning = first_tuning(sampler.move, first, 1, target.logdensity)
    walkers, sound = jax.vmap(lambda x: target.walker(x, None, tuning))(positions)
    return walkers, tuning, sound


@program(one_pass=True)
def _memos(sampler: Sampler, positions: PyTree, tuning: PyTree, params: PyTree) -> PyTree:
    return jax.vmap(lambda x: _target(sampler, positions, params).memo(x, None, tuning))(positions)


@program()
def _refitted(
    words: Array, sampler: Sampler, tuning: PyTree, positions: PyTree, params: PyTree
) -> PyTree:
    key = jax.random.wrap_key_data(words, impl="threefry2x32")
    weights, target = jnp.ones(len(jax.tree.leaves(positions)[0])), Target(sampler, params, None)
    return sampler.move.refit(tuning, key, positions, weights, target.logdensity)


@program()
def _moved(
    words: Array,
    sampler: Sampler,
    walkers: Walker,
    tuning: PyTree,
    params: PyTree,
    aim: Aim,
    steps: Array,
) -> tuple[Walker, PyTree, Array]:
    target, move, size = _target(sampler, walkers.position, params), sampler.move, sampler.walkers
    example = jax.tree.map(lambda x: x[0], walkers.position)
    assert isinstance(size, int)

    def step(number: Array, carry: Any) -> Any:
        walkers, tuning, total = carry

        def each(others: PyTree, *own: Any) -> Any:
            return jax.vmap(partial(metropolis_step, target, aim, tuning, others))(*own)

        noise = draw(
            words, move.needs(example), Span(number, 0, 1, size, 0, size), lax.optimization_barrier
        )
        log_weight = sampler.rule.log_weight(aim, site_of(walkers))
        walkers, _, report = stepped_together(move, each, walkers, log_weight, *noise)
        accepted = (report.outcome == ACCEPTED).astype(float)
        if slots := move.slots(example, 1):
            counts = (add_at(jnp.zeros(slots), report.slot, x) for x in (1.0, accepted))
            tuning = move.tune(tuning, *counts, jnp.zeros(()))  # type: ignore[call-arg]
        return walkers, tuning, total + accepted.sum()

    walkers, tuning, accepted = lax.fori_loop(0, steps, step, (walkers, tuning, jnp.zeros(())))
    if move.is_local:  # its sums drift in float32
        walkers = jax.vmap(lambda x: target.walker(x, None, tuning)[0])(walkers.position)
    return walkers, tuning, accepted


def tuning_for(population: Population, regions: int, points: PyTree) -> PyTree:
    """A head start for a run's move: its scale at the walkers, and a fit to `points`."""
    move, here = population.sampler.move, population.take(0)
    if not move.slots(here, regions):
        return None
    population.num_evaluations += setup_cost(move, here)
    sampler = replace(population.sampler, walkers=1)
    return population.refitted(_calibrated(sampler, here, population.params, regions), points)


@program("regions", one_pass=True)
def _calibrated(sampler: Sampler, position: PyTree, params: PyTree, regions: int) -> PyTree:
    move, target = sampler.move, Target(sampler, params, position)
    return first_tuning(move, position, regions, target.logdensity)
