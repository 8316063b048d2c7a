"""A random choice among moves at each step."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jssamc.moves.base import Context, Move, Offer, checked_move
from jssamc.moves.noise import Needs, Noise
from jssamc.support import (
    PyTree,
    positive,
    record,
    select,
)


@record
class Mix(Move):
    moves: tuple[Move, ...]
    weights: Any

    @property
    def sees_others(self) -> bool:
        return any(move.sees_others for move in self.moves)

    @property
    def is_local(self) -> bool:
        return any(move.is_local for move in self.moves)

    def evaluations(self, position: PyTree) -> int:
        return 1 + sum(move.evaluations(position) - 1 for move in self.moves)

    def needs(self, position: PyTree) -> Needs:
        # Only one move is kept at each step, so they can share their noise.
        each = [move.needs(position) for move in self.moves]
        normals, uniforms, key_words = map(max, zip(*each, strict=True))
        return Needs(normals, uniforms + 1, key_words)

    def _suited(self, position: PyTree, is_smooth: Callable[[], bool], alone: bool) -> Move:
        return Mix(tuple(x._suited(position, is_smooth, False) for x in self.moves), self.weights)

    def _is_continuous(self) -> bool:
        return all(move._is_continuous() for move in self.moves)

    def _moves_reals(self) -> bool:
        return any(move._moves_reals() for move in self.moves)

    def _offer(self, noise: Noise, position: PyTree, context: Context) -> Offer:
        point, choice = noise.uniform[-1] * jnp.sum(self.weights), jnp.zeros((), jnp.int32)
        for i in range(1, len(self.moves)):
            choice += point >= jnp.sum(self.weights[:i])
        parts = []
        for i, move in enumerate(self.moves):
            share = Noise(*(x[:n] for x, n in zip(noise, move.needs(position), strict=True)))
            own = replace(context, tuning=context.tuning[i], memo=None)
            parts.append(move._offer(share, position, own))

        def chosen(values: Sequence[Any]) -> Any:
            known = [(i, x) for i, x in enumerate(values) if x is not None]
            result = known[0][1] if known else None
            for i, value in known[1:]:
                result = select(choice == i, value, result)
            return result

        return Offer(
            log_ratio=lambda region: chosen([part.log_ratio(region) for part in parts]),
            position=chosen([part.position for part in parts]),
            whole=chosen([part.whole for part in parts]),
            changes=tuple(
                ((choice == i) & enabled, change)
                for i, part in enumerate(parts)
                for enabled, change in part.changes
            ),
            slot=chosen([part.slot for part in parts]) * len(parts) + choice,
        )

    def slots(self, position: PyTree, regions: int) -> int:
        return len(self.moves) * max(move.slots(position, regions) for move in self.moves)

    def initial_tuning(self, position: PyTree, regions: int) -> PyTree:
        return [move.initial_tuning(position, regions) for move in self.moves]

    def _calibrated(self, tuning: PyTree, position: PyTree, logdensity_fn: Any) -> PyTree:
        pairs = zip(self.moves, tuning, strict=True)
        return [move._calibrated(own, position, logdensity_fn) for move, own in pairs]

    def _calibration_cost(self, position: PyTree) -> int:
        return sum(move._calibration_cost(position) for move in self.moves)

    def tune(self, tuning: PyTree, tried: Array, accepted: Array, progress: Array) -> PyTree:
        count = len(self.moves)
        return [
            move.tune(tuning[i], tried[i::count], accepted[i::count], progress)
            for i, move in enumerate(self.moves)
        ]

    def refit(
        self, tuning: PyTree, key: Array, positions: PyTree, weights: Array, logdensity_fn: Any
    ) -> PyTree:
        pairs = zip(self.moves, tuning, strict=True)
        return [move.refit(own, key, positions, weights, logdensity_fn) for move, own in pairs]

    def _refit_neck(
        self, tuning: PyTree, positions: PyTree, heights: Array, logdensity_fn: Any
    ) -> PyTree:
        pairs = zip(self.moves, tuning, strict=True)
        return [move._refit_neck(own, positions, heights, logdensity_fn) for move, own in pairs]

    def _neck_points(self, position: PyTree) -> int:
        return sum(move._neck_points(position) for move in self.moves)


def mix(moves: Sequence[Move], weights: ArrayLike | Sequence[float] | None = None) -> Move:
    """At each step one of `moves`, chosen with probabilities in proportion to `weights`.

    Example:
        >>> move = jssamc.mix([jssamc.random_walk(0.1), jssamc.random_walk(3.0)], [0.8, 0.2])
    """
    moves = tuple(checked_move(move) for move in moves)
    if not moves:
        raise ValueError("moves must hold at least one move, but is empty.")
    shares = positive("weights", [1.0] * len(moves) if weights is None else weights)
    if shares.shape != (len(moves),):
        raise ValueError(
            f"weights must have one entry for each of {len(moves)} moves, but has shape "
            f"{shares.shape}."
        )
    return Mix(moves, shares)
