"""The user's functions, bound to their params and ready to be called in a loop."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jssamc.backends.reference import REFERENCE, Backend
from jssamc.core.sampler import Sampler
from jssamc.core.state import Walker
from jssamc.positions import scalar
from jssamc.support import PyTree


def user_args(params: PyTree) -> tuple[Any, ...]:
    return () if params is None else (params,)


def first_args(sampler: Sampler, params: PyTree) -> tuple[Any, ...]:
    """What follows the position in a call of the user's functions, at the start of a run."""
    rule = sampler.rule
    return (*rule.arguments(rule.start(sampler.partition.num_regions)), *user_args(params))


class Target:
    """`own` is what a chain's rule adds to the arguments: the theta of the general driver."""

    def __init__(
        self,
        sampler: Sampler,
        params: PyTree,
        position: PyTree,
        own: PyTree = (),
        backend: Backend = REFERENCE,
    ):
        self.sampler, self.args, self.backend = sampler, user_args(params), backend
        self._score = backend.for_loop(lambda pair: self.as_written(*pair), (position, own))

    def logdensity(self, position: PyTree, own: PyTree = ()) -> Array:
        return scalar("the log density", self.sampler.logdensity_fn(position, *own, *self.args))

    def statistic(self, position: PyTree, own: PyTree = ()) -> PyTree:
        return self.sampler.partition.measure(position, *own, *self.args)

    def as_written(self, position: PyTree, own: PyTree = ()) -> tuple[Array, PyTree]:
        """Unlike `score`, it has kept any custom derivative rules."""
        return self.logdensity(position, own), self.statistic(position, own)

    def score(self, position: PyTree, own: PyTree = ()) -> tuple[Array, PyTree]:
        return self._score((position, own))

    def memo(self, position: PyTree, weights: PyTree, tuning: PyTree) -> PyTree:
        own = self.sampler.rule.arguments(weights)
        return self.sampler.move.memo(position, tuning, lambda x: self.logdensity(x, own))

    def walker(self, position: PyTree, weights: PyTree, tuning: PyTree) -> tuple[Walker, Array]:
        """A walker scored from nothing, and whether it is somewhere that a chain may be."""
        logdensity, statistic = self.score(position, self.sampler.rule.arguments(weights))
        region, known = self.sampler.partition.locate_in_range(logdensity, statistic)
        sound = jnp.isfinite(logdensity) & known
        logdensity = jnp.where(sound, logdensity, -jnp.inf)
        memo = self.memo(position, weights, tuning)
        return Walker(position, logdensity, statistic, region, memo), sound
