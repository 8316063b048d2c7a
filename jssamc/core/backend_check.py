"""A look at the user's code before a run: which back end suits it, and whether that one agrees."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jssamc.backends.choice import PLAIN, backend_for
from jssamc.backends.programs import program
from jssamc.backends.reference import REFERENCE, Backend
from jssamc.backends.rewriting.interpreter import trace
from jssamc.core.kernel import across_walkers
from jssamc.core.layout import one_position
from jssamc.core.metropolis import metropolis_step
from jssamc.core.rounds import on_backend
from jssamc.core.rule import site_of
from jssamc.core.sampler import Sampler
from jssamc.core.state import State, Walker
from jssamc.core.target import Target
from jssamc.moves.noise import Span, draw, normal, threefry, uniform
from jssamc.positions import is_real
from jssamc.support import PyTree, one_lane

_PROBES = 16
_TOLERATED, _RELATIVE = 0.1, 1e-4  # the difference in a score that rounding may explain


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Choice:
    backend: Backend


def suited_backend(
    name: str, platform: str, sampler: Sampler, state: State, params: PyTree
) -> Backend:
    """Chosen from the operations in one walker's step."""
    if name == "reference":
        return REFERENCE
    return _choose.eval_shape(name, platform, sampler, state, params).backend


@program("name", "platform")
def _choose(name: str, platform: str, sampler: Sampler, state: State, params: PyTree) -> _Choice:
    chains, position = state.chains, one_position(state)
    own = sampler.rule.arguments(one_lane(chains.weights))
    target = Target(sampler, params, position, own, PLAIN)
    span = Span(0, 0, 1, 1, 0, 1)

    def step(key: Array, weights: PyTree, tuning: PyTree, walkers: Walker) -> PyTree:
        noise = draw(key, sampler.move.needs(position), span)
        walker, noise = jax.tree.map(lambda x: x[0], (walkers, noise))
        log_weight = sampler.rule.log_weight(weights, site_of(walker))
        others = walkers.position if sampler.move.sees_others else None
        return metropolis_step(target, weights, tuning, others, walker, log_weight, *noise)

    inputs = one_lane((chains.weights, chains.tuning, chains.walkers))
    closed, _ = trace(step, jnp.zeros(2, jnp.uint32), *inputs)
    return _Choice(backend_for(name, platform, closed))


def disagreement(
    backend: Backend, sampler: Sampler, state: State, params: PyTree, spread: float
) -> Array:
    """How far the back end's scores are from those of the user's own functions. Over 1 is too far.

    They are compared where the chains stand, with real numbers moved by up to `spread`.
    """
    chains = state.chains
    return _compare(backend, sampler, chains.walkers.position, chains.weights, params, spread)


@program("backend", one_pass=True)
def _compare(
    backend: Backend,
    sampler: Sampler,
    positions: PyTree,
    weights: PyTree,
    params: PyTree,
    spread: Array,
) -> Array:
    lanes = jnp.arange(_PROBES)

    def nearby(x: Array) -> Array:
        if not (is_real(x) and sampler.move.is_continuous):
            return x
        words = threefry(jnp.zeros(2, jnp.uint32), 0, jnp.arange(x.size, dtype=jnp.uint32))
        lengths = spread * 0.5**lanes * (1 + jnp.abs(x))
        return x + (lengths * normal(uniform(*words)).reshape(x.shape)).astype(x.dtype)

    first = jax.tree.map(lambda x: x[:1], positions), sampler.rule.arguments(weights)
    positions, own = jax.tree.map(lambda x: x[..., lanes % x.shape[-1]], first)
    positions = jax.tree.map(nearby, positions)
    example = jax.tree.map(lambda x: x[0, ..., 0], positions)

    def scores(backend: Backend) -> list[Array]:
        target = Target(sampler, params, example, one_lane(own), backend)
        each = across_walkers(backend, lambda own, x: target.score(x, own), 1)
        return jax.tree.leaves(on_backend(backend, each, own, positions))

    gaps = []
    for fast, plain in zip(scores(backend), scores(REFERENCE), strict=True):
        same = (fast == plain) | (jnp.isnan(fast) & jnp.isnan(plain))
        fast, plain = fast.astype(float), plain.astype(float)
        gap = jnp.abs(fast - plain) / (_TOLERATED + _RELATIVE * jnp.abs(plain))
        gaps.append(jnp.where(same, 0, jnp.nan_to_num(gap, nan=jnp.inf)).max())
    return jnp.stack(gaps).max()
