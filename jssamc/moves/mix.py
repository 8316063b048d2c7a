"""A random choice among moves at each step, and the form in which any move reaches the kernel."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jssamc.moves.base import Change, Context, Move, Proposal, checked_move
from jssamc.moves.noise import Needs, Noise
from jssamc.positions import Edit, like, name_of, scalar
from jssamc.support import PyTree, positive, record, select


class Offer(NamedTuple):
    """What any move proposed: a `position` if `whole`, or else the one of `changes` chosen."""

    log_ratio: Callable[[Array], Any]
    position: PyTree
    whole: Any
    changes: tuple[tuple[Any, Change], ...] = ()
    slot: Any = 0
    memo: PyTree = None
    logdensity: Any = None
    extra_evaluations: Any = None
    idle: frozenset[str] = frozenset()  # the whole-numbered leaves that it can never change


def offer(move: Move, noise: Noise, position: PyTree, context: Context) -> Offer:
    """`move.propose`, checked, in the one form that the Metropolis step reads."""
    if isinstance(move, Mix):
        return move.offer(noise, position, context)
    made = move.propose(noise, position, context)
    if not isinstance(made, Change if move.is_local else Proposal):
        wanted = "a local proposal must return a jssamc.Change"
        if not move.is_local:
            wanted = "propose must return a jssamc.Proposal, or set is_local for a Change"
        raise TypeError(f"{wanted}, but returned {type(made).__name__}.")

    def log_ratio(region: Array) -> Array:
        ratio = made.log_ratio(region) if callable(made.log_ratio) else made.log_ratio
        return scalar("the proposal's log_ratio", ratio)

    if isinstance(made, Change):
        change = made._replace(logdensity=scalar("Change.logdensity", made.logdensity))
        return Offer(log_ratio, None, False, ((True, change),), idle=_idle(position, made.patch))
    proposed = like(position, made.position)
    rest = made.slot, made.memo, made.logdensity, made.extra_evaluations
    idle = _idle(position, None if move.is_continuous else made.position)
    return Offer(log_ratio, proposed, True, (), *rest, idle)


def require_all_moved(move: Move, made: Offer) -> None:
    """A whole number that no part of a mix changes was most likely meant for its real steps."""
    if made.idle and not move.is_continuous and any(part.is_continuous for part in parts(move)):
        raise ValueError(
            f"no move in the mix changes {', '.join(sorted(made.idle))}, which the start gives in "
            "whole numbers. If it is real, write it with floats, such as 0.0. If it is a "
            "constant, pass it as params."
        )


def _idle(position: PyTree, new: PyTree) -> frozenset[str]:
    """`new` is a position or a patch, which holds None or the very leaf where nothing changes."""
    names: set[str] = set()

    def note(path: Any, entry: Any, old: PyTree) -> None:
        for inner, leaf in jax.tree.leaves_with_path(old) if entry is None or entry is old else ():
            if jnp.issubdtype(leaf.dtype, jnp.integer) and leaf.size:
                names.add(name_of((*path, *inner)))

    def is_entry(x: Any) -> bool:
        return x is None or isinstance(x, Edit)

    jax.tree.map_with_path(note, new, position, is_leaf=is_entry)
    return frozenset(names)


def parts(move: Move) -> list[Move]:
    """The moves in a mix, or in mixes within it; or else the move itself."""
    return [x for part in move.moves for x in parts(part)] if isinstance(move, Mix) else [move]


@record
class Mix(Move):
    moves: tuple[Move, ...]
    weights: Any

    sees_others = property(lambda self: any(move.sees_others for move in self.moves))
    is_local = property(lambda self: any(move.is_local for move in self.moves))
    is_continuous = property(lambda self: all(move.is_continuous for move in self.moves))
    most_extra_evaluations = property(
        lambda self: sum(move.most_extra_evaluations for move in self.moves)
    )

    def evaluations(self, position: PyTree) -> int:
        return 1 + sum(move.evaluations(position) - 1 for move in self.moves)

    def needs(self, position: PyTree) -> Needs:
        # Only one move is kept at each step, so they can share their noise.
        each = [move.needs(position) for move in self.moves]
        normals, uniforms, key_words = map(max, zip(*each, strict=True))
        return Needs(normals, uniforms + 1, key_words)

    def offer(self, noise: Noise, position: PyTree, context: Context) -> Offer:
        point, choice = noise.uniform[-1] * jnp.sum(self.weights), jnp.zeros((), jnp.int32)
        for i in range(1, len(self.moves)):
            choice += point >= jnp.sum(self.weights[:i])
        offers = []
        for i, move in enumerate(self.moves):
            share = Noise(*(x[:n] for x, n in zip(noise, move.needs(position), strict=True)))
            own = replace(context, tuning=context.tuning[i], memo=None)
            offers.append(offer(move, share, position, own))

        def chosen(values: Sequence[Any]) -> Any:
            known = [(i, x) for i, x in enumerate(values) if x is not None]
            result = known[0][1] if known else None
            for i, value in known[1:]:
                result = select(choice == i, value, result)
            return result

        extras = [part.extra_evaluations for part in offers if part.extra_evaluations is not None]
        return Offer(
            log_ratio=lambda region: chosen([part.log_ratio(region) for part in offers]),
            position=chosen([part.position for part in offers]),
            whole=chosen([part.whole for part in offers]),
            changes=tuple(
                ((choice == i) & enabled, change)
                for i, part in enumerate(offers)
                for enabled, change in part.changes
            ),
            slot=chosen([part.slot for part in offers]) * len(offers) + choice,
            extra_evaluations=sum(extras) if extras else None,
            idle=frozenset.intersection(*(part.idle for part in offers)),
        )

    def slots(self, position: PyTree, regions: int) -> int:
        return len(self.moves) * max(move.slots(position, regions) for move in self.moves)

    def initial_tuning(self, position: PyTree, regions: int) -> PyTree:
        return [move.initial_tuning(position, regions) for move in self.moves]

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
