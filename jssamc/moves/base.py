"""Proposals: whole new positions, and local patches."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jssamc.moves.noise import Needs, Noise
from jssamc.positions import describe, is_real, real_size, with_reals
from jssamc.support import PyTree, as_pytree, function, positive, record, static, whole_number

MOST_REFITS = 6  # in one warm-up


class Change(NamedTuple):
    """What a local move proposes.

    `patch` has the position's structure; each leaf is None (unchanged), an `Edit`, or a whole new
    array. `logdensity` and `statistic` are the changes in those; `log_ratio` is
    log q(old | new) - log q(new | old).

    Example:
        >>> def flip(noise, coins):  # for a flat density, in regions of the number of heads
        ...     i = (noise.uniform[0] * len(coins)).astype(int)
        ...     return jssamc.Change(jssamc.Edit(i, 1 - coins[i]), 0.0, statistic=1 - 2 * coins[i])
        >>> move = jssamc.local(flip, uniforms=1)
    """

    patch: PyTree
    logdensity: ArrayLike
    statistic: PyTree = None
    log_ratio: ArrayLike = 0.0


@dataclass(frozen=True)
class Context:
    """What a move may know of its walker and its replicate.

    Example:
        >>> class WalkByParams(jssamc.Move):  # for a run with params={"scale": 0.5}
        ...     def needs(self, position):
        ...         return jssamc.Needs(normals=position.size)
        ...     def propose(self, noise, position, context):
        ...         return jssamc.Proposal(position + context.args[-1]["scale"] * noise.normal)
    """

    args: tuple[Any, ...]  # the last arguments of every user function
    region: Array
    tuning: PyTree
    memo: PyTree  # `Move.memo` of the position, or None if it was not kept
    weighted_logdensity: Callable[[PyTree], Array]  # the chain's present target
    logdensity_fn: Any = None  # the user's, of a position alone
    logdensity: Any = None  # here, as is the next
    statistic: PyTree = None
    others: PyTree = None  # walkers that stand still during this step, on the first axis


@dataclass(frozen=True)
class Proposal:
    """A new `position`, with `log_ratio` = log q(old | new) - log q(new | old).

    `log_ratio` may also be a function of the region proposed. `slot` is where to tally the
    acceptance for `Move.tune`, and `memo` is `Move.memo` of the new position. A move that has
    worked out the `logdensity` there gives it, and saves an evaluation. One whose cost varies gives
    its `extra_evaluations`, beyond `Move.evaluations`.

    Example:
        >>> class Stretch(jssamc.Move):  # of one positive number
        ...     def needs(self, position):
        ...         return jssamc.Needs(normals=1)
        ...     def propose(self, noise, position, context):
        ...         step = 0.5 * noise.normal[0]
        ...         return jssamc.Proposal(position * jnp.exp(step), log_ratio=step)
    """

    position: PyTree
    log_ratio: Any = 0.0
    slot: Any = 0
    memo: PyTree = None
    logdensity: Any = None
    extra_evaluations: Any = None


class Move:
    """A Metropolis-Hastings proposal. Make one with `random_walk`, `metropolis`, `local`...

    Or subclass it, and define `needs` and `propose`. A move that learns in the warm-up also defines
    `slots`, `initial_tuning`, and `tune` or `refit`. See docs/extending.md.

    Example:
        >>> class Walk(jssamc.Move):
        ...     def needs(self, position):
        ...         return jssamc.Needs(normals=position.size)
        ...     def propose(self, noise, position, context):
        ...         return jssamc.Proposal(position + noise.normal)
        >>> sampler = jssamc.adaptive(logdensity_fn, partition, Walk())
    """

    sees_others = False  # whether `propose` reads `context.others`; walkers then move by halves
    is_local = False  # whether `propose` returns a `Change`
    is_continuous = False  # whether it steps in real numbers, so that a start is read as floats
    leaps = False  # whether it crosses all regions in a step, so that round trips are plentiful
    most_extra_evaluations = 0  # in one `Proposal`

    def needs(self, position: PyTree) -> Needs:
        """The noise that one step uses. Only the shapes of `position` may be read."""
        return Needs()

    def propose(self, noise: Noise, position: PyTree, context: Context) -> "Proposal | Change":
        """One walker's proposal, as a pure JAX function of the arguments."""
        raise TypeError(f"{type(self).__name__} must define propose(noise, position, context).")

    def evaluations(self, position: PyTree) -> int:
        """Of the log density, in one step. A gradient counts as 3."""
        return 1

    def slots(self, position: PyTree, regions: int) -> int:
        """How many acceptance rates the move is tuned by; 0 if it does not learn."""
        return 0

    def initial_tuning(self, position: PyTree, regions: int) -> PyTree:
        """What `context.tuning` starts as."""
        return None

    def tune(self, tuning: PyTree, tried: Array, accepted: Array, progress: Array) -> PyTree:
        """Learn from one round of the warm-up, of which the share `progress` is done."""
        return tuning

    def refit(
        self, tuning: PyTree, key: Array, positions: PyTree, weights: Array, logdensity_fn: Any
    ) -> PyTree:
        """Learn from the weighted positions seen so far."""
        return tuning

    def memo(self, position: PyTree, tuning: PyTree, logdensity_fn: Any) -> PyTree:
        """A function of the position that is worth keeping from step to step."""
        return None


@record
class RandomWalk(Move):
    scale: PyTree

    is_continuous = True

    def needs(self, position: PyTree) -> Needs:
        return Needs(normals=real_size(position))

    def propose(self, noise: Noise, position: PyTree, context: Context) -> Proposal:
        def moved(scale: Array, leaf: Array, normal: Array) -> Array:
            if not is_real(leaf):
                return leaf
            return leaf + jnp.broadcast_to(scale, leaf.shape).astype(leaf.dtype) * normal

        def moved_subtree(scale: Array, *subtrees: PyTree) -> PyTree:
            return jax.tree.map(functools.partial(moved, scale), *subtrees)

        try:
            normals = with_reals(position, noise.normal)
            proposed = jax.tree.map(moved_subtree, self.scale, position, normals)
        except ValueError:
            raise ValueError(
                f"scale has shape {describe(self.scale)}, which does not fit the position's "
                f"{describe(position)}. Give one number, or a scale for each leaf."
            ) from None
        return Proposal(proposed)


@record
class FunctionMove(Move):
    """A move whose proposal is a user's plain function."""

    proposal: Callable[..., Any] = static()
    declared: Needs = static()

    def needs(self, position: PyTree) -> Needs:
        return self.declared

    def call(self, noise: Noise, position: PyTree, context: Context) -> Any:
        return self.proposal(
            as_key(noise) if self.declared.key_words else noise, position, *context.args
        )


@record
class Metropolis(FunctionMove):
    def propose(self, noise: Noise, position: PyTree, context: Context) -> Proposal:
        returned = self.call(noise, position, context)
        if not isinstance(returned, tuple | list) or len(returned) != 2:
            raise TypeError(
                f"the proposal must return (new_position, log_ratio), but returned "
                f"{describe(returned)}. For a symmetric proposal, log_ratio is 0.0."
            )
        return Proposal(*returned)


@record
class Local(FunctionMove):
    is_local = True

    def propose(self, noise: Noise, position: PyTree, context: Context) -> Change:
        return self.call(noise, position, context)


def random_walk(scale: PyTree = 1.0) -> Move:
    """Add normal noise to every real leaf. `scale` is one number, or arrays like the position.

    Example:
        >>> move = jssamc.random_walk(0.5)
        >>> by_leaf = jssamc.random_walk({"mean": 0.5, "log_sd": 0.1})
    """
    if isinstance(scale, list) and all(isinstance(x, int | float) for x in scale):
        return RandomWalk(positive("scale", scale))
    return RandomWalk(jax.tree.map(lambda leaf: positive("scale", leaf), scale))


def metropolis(proposal: Callable[..., Any], *, normals: int = 0, uniforms: int = 0) -> Move:
    """Your own proposal of a whole position.

    `proposal(key, position)` returns `(new_position, log q(old | new) - log q(new | old))`. If you
    declare how many `normals` and `uniforms` it uses, it gets them instead of the key, as
    `noise.normal` and `noise.uniform`, which is several times faster.

    Example:
        >>> def proposal(key, x):  # symmetric, so the log ratio is 0
        ...     return x + jax.random.cauchy(key, x.shape), 0.0
        >>> sampler = jssamc.adaptive(logdensity_fn, partition, jssamc.metropolis(proposal))
    """
    return Metropolis(function("proposal", proposal), _declared(normals, uniforms))


def local(proposal: Callable[..., Change], *, normals: int = 0, uniforms: int = 0) -> Move:
    """A proposal that changes little, and says what that does to the log density.

    `proposal(key, position)` returns a `Change`. `normals` and `uniforms` are as in `metropolis`.

    Example:
        >>> def nudge(noise, x):
        ...     i = (noise.uniform[0] * len(x)).astype(int)
        ...     new = x[i] + noise.normal[0]
        ...     return jssamc.Change(jssamc.Edit(i, new), logdensity=(x[i] ** 2 - new**2) / 2)
        >>> move = jssamc.local(nudge, normals=1, uniforms=1)
    """
    return Local(function("proposal", proposal), _declared(normals, uniforms))


def checked_move(move: Any) -> Move:
    if not isinstance(move, Move):
        raise TypeError(
            f"move must be a jssamc move, but is {type(move).__name__}. Use random_walk(scale), "
            "or wrap a proposal function in metropolis(...) or local(...)."
        )
    return as_pytree(move)


def _declared(normals: int, uniforms: int) -> Needs:
    counts = whole_number("normals", normals, 0), whole_number("uniforms", uniforms, 0)
    return Needs(*counts) if any(counts) else Needs(key_words=2)


def as_key(noise: Noise) -> Array:
    return jax.random.wrap_key_data(noise.bits, impl="threefry2x32")
