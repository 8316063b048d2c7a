"""Reversible jump (Green 1995), with proposals that were fitted to where the states have been.

A birth draws one component from a mixture that includes the prior, and a death removes one. Where
the other components must move too, as when one cluster splits into two, a jump draws the whole
state from a mixture for the new k. States are standard normal
numbers and every new number is drawn afresh, so there is no Jacobian.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jssamc import Context, Move, Needs, Noise, Proposal
from jssamc.mixtures.shapes import picked
from jssamc.moves import jumps
from jssamc.moves.crank_nicolson import crank_nicolson_step
from jssamc.support import as_floats, record, static

from .._shared import at, pick
from .model import Shape, State
from .proposals import Proposals

_OWN_UNIFORMS = 4
_WALK_SHARE = 0.3  # of the steps in a mixture's shape: symmetric ones, which work far from it too
_REDRAW_SHARE = 0.15  # of the steps of one number: fresh draws from its prior


class Shares(NamedTuple):
    """How often each kind of step is tried."""

    birth_or_death: float
    replacement: float  # of one component, by a draw as for a birth
    component: float  # a step of one component, in the shape of the births' mixture
    number: float  # a step of one number, of any length
    state: float  # a step of all numbers, in the shape of this k's mixture
    jump_within: float  # to a fresh state with this k
    jump_next: float  # to one with a component more or fewer
    jump_anywhere: float

    def bounds(self) -> np.ndarray:
        return as_floats(np.cumsum(self)[:-1] / sum(self))


SAMPLING = Shares(0.34, 0.08, 0.12, 0.1, 0.12, 0.04, 0.1, 0.1)
# The search keeps k. It climbs first, or a state in a new mode would jump back to a known one.
CLIMBING = Shares(0, 0, 0.2, 0.65, 0.15, 0, 0, 0)
MIXING = Shares(0, 0.2, 0.2, 0.25, 0.2, 0.15, 0, 0)


@record
class ReversibleJump(Move):
    proposals: Proposals
    bounds: Any  # of `Shares`
    shape: Shape = static()

    leaps = True

    def needs(self, position: State) -> Needs:
        return Needs(self.shape.size(), jumps.UNIFORMS + _OWN_UNIFORMS)

    def propose(self, noise: Noise, position: State, context: Context) -> Proposal:
        fitted, k = self.proposals, position.k
        kind, where, way, variant = noise.uniform[jumps.UNIFORMS :]
        # Whether it is that kind, or an earlier one.
        upto: Any = Shares._make([*(kind < self.bounds), True])
        count, walks = len(fitted.shared_means), variant < _WALK_SHARE

        is_next = upto.birth_or_death | (~upto.jump_within & upto.jump_next)
        wanted = k + jnp.where(is_next, jnp.where(way < 0.5, -1, 1), 0)
        wanted = jnp.where(upto.jump_next, wanted, fitted.lowest + pick(way, count))
        goal = jnp.clip(wanted, fitted.lowest, fitted.lowest + count - 1).astype(k.dtype)
        rows = (k - fitted.lowest,), (goal - fitted.lowest,)

        stays = ~upto.replacement
        x, log_ratio = self._one_component(noise, position, goal, where, stays, walks & stays)
        stepped, ratio = self._one_number(noise, position, where, way, variant < _REDRAW_SHARE)
        x, log_ratio = (
            jnp.where(upto.component, x, stepped),
            jnp.where(upto.component, log_ratio, ratio),
        )
        x = self._sorted(x, goal)

        kinds = ~upto.state, upto.state, upto.state & walks
        whole, ratio = jumps.propose(fitted.states, noise, position.x, *kinds, *rows)
        ratio = jnp.where(self._is_sorted(whole, goal), ratio, -jnp.inf)
        x, log_ratio = jnp.where(upto.number, x, whole), jnp.where(upto.number, log_ratio, ratio)

        # An impossible step proposes the state itself, so the likelihood never sees a bad one.
        is_possible = (goal == wanted) & (log_ratio > -jnp.inf)
        proposed = State(jnp.where(is_possible, goal, k), jnp.where(is_possible, x, position.x))
        return Proposal(proposed, jnp.where(is_possible, log_ratio, -jnp.inf))

    def _one_component(
        self, noise: Noise, state: State, goal: Array, where: Array, stays: Array, walks: Array
    ) -> tuple[Array, Array]:
        """A birth or a death if the `goal` is another k, and otherwise a move of one component."""
        fitted, k, slots = self.proposals, state.k, jnp.arange(self.shape.slots)[:, None]
        (shared, rows), is_birth, is_death = self.shape.split(state.x), goal > k, goal < k
        slot = jnp.where(is_birth, k, pick(where, jnp.maximum(k, 1)))
        old, own = picked(rows, slot), noise._replace(normal=noise.normal[: self.shape.numbers])
        new, log_ratio = jumps.propose(fitted.births, own, old, ~stays, stays, walks)
        log_old = fitted.births.logpdf(old)
        log_ratio = jnp.where(
            is_birth, log_ratio - log_old, jnp.where(is_death, log_old, log_ratio)
        )
        log_ratio += (k - goal) * jnp.log(jnp.maximum(jnp.maximum(k, goal), 1))  # who is to die
        new = jnp.where(is_death, picked(rows, k - 1), new)  # the last one fills the gap
        rows = jnp.where(slots < goal, jnp.where(slots == slot, new, rows), 0)
        if self.shape.shared:  # such as the noise, which falls as components are added
            means = (at(fitted.shared_means, x - fitted.lowest) for x in (goal, k))
            shared += next(means) - next(means)
        return self.shape.joined(shared, rows), jnp.where(k + goal > 0, log_ratio, -jnp.inf)

    def _one_number(
        self, noise: Noise, state: State, where: Array, way: Array, redraws: Array
    ) -> tuple[Array, Array]:
        """A Crank-Nicolson step under the prior, whose length is uniform in its log."""
        size = self.shape.size(state.k)
        is_chosen = jnp.arange(self.shape.size()) == pick(where, jnp.maximum(size, 1))
        old, log_finest = (jnp.sum(x * is_chosen) for x in (state.x, self.proposals.log_finest))
        length = jnp.where(redraws, 1, jnp.exp(way * log_finest))
        new = crank_nicolson_step(old, -old, length, noise.normal[0])
        log_ratio = jnp.where(size > 0, (new - old) * (new + old) / 2, -jnp.inf)
        return jnp.where(is_chosen, new, state.x), log_ratio

    def _keys(self, rows: Array) -> Array:
        return jnp.sum(rows * (jnp.arange(self.shape.numbers) == self.proposals.column), 1)

    def _is_sorted(self, x: Array, k: Array) -> Array:
        keys = self._keys(self.shape.split(x)[1])
        return jnp.all((keys[:-1] <= keys[1:]) | (jnp.arange(1, self.shape.slots) >= k))

    def _sorted(self, x: Array, k: Array) -> Array:
        """By counting, which vectorises over chains as a sort does not."""
        (shared, rows), slots = self.shape.split(x), jnp.arange(self.shape.slots)
        keys = jnp.where(slots < k, self._keys(rows), jnp.inf)
        is_before = jnp.where(slots < slots[:, None], keys <= keys[:, None], keys < keys[:, None])
        is_placed = slots[:, None] == jnp.sum(is_before, 1, dtype=slots.dtype)
        return self.shape.joined(shared, jnp.sum(jnp.where(is_placed[..., None], rows, 0), 1))
