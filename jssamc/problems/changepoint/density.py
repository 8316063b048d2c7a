"""The posterior as JAX functions of a position and the arrays in `Params`."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._shared import at
from .double_float import DoubleFloat, Namespace, rounded
from .posterior import Posterior
from .scores import Score

jax.tree_util.register_dataclass(DoubleFloat, data_fields=["high", "low"], meta_fields=[])

_JAX = Namespace(jnp)
_MOST_FRAILTY = 31
_FLOAT32_TOLERANCE = 0.01  # in nats, for the worst of thousands of segments


class Segmentation(NamedTuple):
    """`bounds` is 0, the k changes in order, then n up to its fixed size."""

    k: Any
    bounds: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Params:
    """Arrays are padded to a power of two, so that series of like length share compiled code.

    A table of floats is a tuple: one array, or a `DoubleFloat`'s two. Informed proposals draw
    from `slot_owner`, in which point c fills the slots from `first_slot[c]` to `first_slot[c + 1]`.
    The second half of both serves births beyond `usual_k` changes. A death picks a change in
    proportion to the `frailty` of its point, a whole number that is 0 at both ends of the series.
    """

    prefix_sums: tuple[tuple[Any, ...], ...]
    by_length: tuple[Any, ...]
    log_prior: Any
    rate: Any
    first_slot: Any
    slot_owner: Any
    frailty: Any
    n: Any
    kmin: Any
    kmax: Any
    usual_k: Any
    min_length: Any
    score: Score = field(metadata={"static": True})
    start_sums: tuple[tuple[Any, ...], ...] = ()  # empty if they are the prefix sums


def padded_size(size: int, least: int) -> int:
    return max(least, 1 << (size - 1).bit_length())


def _padded(values: np.ndarray, size: int) -> np.ndarray:
    return np.pad(values, (0, size - len(values)), mode="edge")


def make_params(
    posterior: Posterior, kmin: int, kmax: int, capacity: int, weights: np.ndarray, usual_k: int
) -> Params:
    """`weights` is as from `aiming.proposal_weights`. Every point gets a least share besides."""
    size = padded_size(posterior.n + 1, 1024)
    dtype = jax.dtypes.canonicalize_dtype(np.float64)
    pairs = dtype == np.float32 and posterior.rounding_error(pairs=False) > _FLOAT32_TOLERANCE

    def table(values: np.ndarray) -> tuple[np.ndarray, ...]:
        values = _padded(values, size)
        parts = DoubleFloat.of(values)
        return (parts.high, parts.low) if pairs else (values.astype(dtype),)

    per_point = 8 if size <= 2**17 else 4  # a table's slots must number under 2^23
    shares = weights[:2] / weights[:2].sum(axis=1, keepdims=True).clip(1e-300)
    slots, frailty = np.zeros((2, size), np.int32), np.zeros(size, np.int32)
    frailty[1 : posterior.n] = 1 + np.floor(_MOST_FRAILTY * weights[2, 1:])
    slots[:, : posterior.n] = 1 + np.floor((per_point - 1) * posterior.n * shares)
    owner = np.repeat(np.arange(slots.size, dtype=np.int32) % size, slots.ravel())
    log_prior = np.cumsum([0] + [posterior.log_odds(k) for k in range(capacity)])
    own_starts = posterior.start_sums is not posterior.prefix_sums
    params = Params(
        prefix_sums=tuple(map(table, posterior.prefix_sums)),
        start_sums=tuple(map(table, posterior.start_sums)) if own_starts else (),
        by_length=table(posterior.length_table),
        log_prior=(log_prior - log_prior[kmin]).astype(dtype),
        rate=np.asarray(posterior.rate, dtype),
        first_slot=np.cumsum(slots, dtype=np.int32) - slots.ravel(),
        slot_owner=_padded(owner, per_point * slots.size),
        frailty=frailty,
        n=np.int32(posterior.n),
        kmin=np.int32(kmin),
        kmax=np.int32(kmax),
        usual_k=np.int32(usual_k),
        min_length=np.int32(posterior.min_length),
        score=posterior.score,
    )
    return jax.device_put(params)


def make_position(posterior: Posterior, changes: np.ndarray, capacity: int) -> Segmentation:
    """`capacity` is the size of `bounds`: at least kmax + 2."""
    bounds = _padded(posterior.bounds(changes), capacity)
    return Segmentation(np.int32(len(changes)), bounds.astype(np.int32))


def _lookup(table: tuple[Any, ...], index: Any) -> Any:
    parts = [at(part, index) for part in table]
    return DoubleFloat(*parts) if len(parts) == 2 else parts[0]


def _scores(params: Params, start: Any, stop: Any) -> Any:
    """Of the segments [start, stop), each in O(1); 0 for an empty one."""
    tables = zip(params.start_sums or params.prefix_sums, params.prefix_sums, strict=True)
    sums = [_lookup(after, stop) - _lookup(before, start) for before, after in tables]
    length = jnp.maximum(stop - start, 1)
    tabulated = _lookup(params.by_length, length)
    size = DoubleFloat.of(length) if len(params.by_length) == 2 else length.astype(tabulated.dtype)
    scores = tabulated + params.score.log_marginal(sums, size, _JAX)
    return _JAX.where(stop > start, scores, 0.0)


def gain(params: Params, old: Sequence[Any], new: Sequence[Any]) -> jax.Array:
    """The score of the segments between the `new` bounds, less that between the `old`."""
    pairs = [*pairwise(new), *pairwise(old)]
    if len(params.by_length) == 1:
        scores = [_scores(params, *pair) for pair in pairs]
    else:  # extended precision is long code: compile one copy, and let XLA run it just once
        ends = jax.lax.optimization_barrier([jnp.stack(side) for side in zip(*pairs, strict=True)])
        scores = jax.lax.optimization_barrier(_scores(params, *ends))
    signed = [scores[i] if i < len(new) - 1 else -scores[i] for i in range(len(pairs))]
    return rounded(sum(signed[1:], signed[0]))


def logdensity(position: Segmentation, params: Params) -> jax.Array:
    """(14), up to a constant."""
    k, bounds = position
    scores = _scores(params, bounds[:-1], bounds[1:])
    whole = jnp.round(rounded(scores))  # whole numbers add up without rounding
    total = whole.sum() + (rounded(scores - whole).sum() + at(params.log_prior, k))
    long_enough = jnp.sum(bounds[1:] - bounds[:-1] >= params.min_length) == k + 1
    return jnp.where(long_enough & (k >= params.kmin) & (k <= params.kmax), total, -jnp.inf)


def region(position: Segmentation, params: Params) -> jax.Array:
    return position.k - params.kmin


def change_indicator(position: Segmentation, params: Params) -> jax.Array:
    """1 at each bound, 0 and n included."""
    table = params.by_length[0]
    return jnp.zeros_like(table).at[position.bounds].set(1)
