"""The posterior over models as a target, and the moves between models."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jssamc

from .._shared import at
from .regression import Regression

_SWAP_SHARE = 0.2


class Params(NamedTuple):
    columns: Array  # x, transposed
    y: Array
    gram: Array  # of x with y as one more column
    by_size: Array  # the log posterior's terms that depend on the size alone
    log_odds: Array
    power: Array
    floor: Array  # 1 / g
    reference: Array  # 1 / g + 1 - R^2 of a good model, which keeps the log density small
    joining: Array  # (sizes, p): how eagerly a column is proposed to a model of each size
    leaving: Array
    likeness: Array  # (p, p): how eagerly one is proposed in the place of another


def params_of(data: Regression, inclusion: np.ndarray, good: np.ndarray) -> Params:
    """The params for sizes below `len(inclusion)`. The model `good` has a log density of 0."""
    table = np.column_stack([data.x, data.y])
    gram, size = table.T @ table, len(inclusion) - 1
    unexplained = data.unexplained(good)
    by_size = data.log_posterior(np.arange(size + 1), unexplained)
    offset = by_size[good.sum()] + data.log_odds @ good
    # Every column keeps some chance, in case the pilot is wrong about it.
    sizes = np.arange(size + 1)
    above, below = inclusion[np.minimum(sizes + 1, size)], inclusion[np.maximum(sizes - 1, 0)]
    joining = np.minimum(above / (1.001 - above) + 0.3 / data.p, 1)
    leaving = np.minimum((1 - below) / (below + 0.001) + 0.3 / (sizes[:, None] + 1), 1)
    params = (
        data.x.T, data.y, gram, by_size - offset, data.log_odds, (data.n - 1) / 2, 1 / data.g,
        1 / data.g + unexplained, joining, leaving, 1 / (1.02 - gram[:-1, :-1] ** 2) ** 2,
    )  # fmt: skip
    return Params(*(jnp.asarray(value, float) for value in params))


def size_of(included: Array, params: Params) -> Array:
    return jnp.sum(included, dtype=jnp.int32)


def indicators(included: Array, params: Params) -> Array:
    return included


def _running_total(values: Array) -> Array:
    """As two small matrix products, which XLA does many times faster than `cumsum`."""
    side = math.isqrt(len(values) - 1) + 1
    table = jnp.pad(values.astype(float), (0, side * side - len(values))).reshape(side, side)
    rows = table @ np.tri(side).T
    return (rows + (np.tri(side, k=-1) @ rows[:, -1])[:, None]).ravel()[: len(values)]


def logdensity(included: Array, params: Params) -> Array:
    """Each model is solved afresh, so nothing drifts."""
    capacity, ranks = len(params.by_size) - 1, _running_total(included).astype(jnp.int32)
    slots, size = jnp.arange(capacity + 1, dtype=jnp.int32), ranks[-1]
    # The model's columns; then rows of the identity; then y, whose row saves one solve.
    members = jnp.searchsorted(ranks, slots, "right", method="scan_unrolled")
    used = (slots < size) | (slots == capacity)
    gram = at(params.gram.ravel(), members[:, None] * len(params.gram) + members)
    # A few roundings on the diagonal keep the factor finite for columns that are nearly dependent.
    diagonal = jnp.where(slots < capacity, 1 + 2 * capacity**0.5 * jnp.finfo(gram.dtype).eps, 4)
    gram = jnp.where(slots[:, None] == slots, diagonal, jnp.where(used[:, None] & used, gram, 0))
    root = lax.linalg.cholesky(gram, symmetrize_input=False)
    slopes = lax.linalg.triangular_solve(root[:-1, :-1], root[-1:, :-1], lower=True)[0]
    # From the residual, errors in the slopes enter 1 - R^2 only as squares, and nothing cancels.
    chosen = jnp.minimum(members[:-1], len(included) - 1)
    residual = params.y - jnp.where(used[:-1], slopes, 0) @ at(params.columns, chosen)
    misfit = jnp.log((params.floor + jnp.sum(residual**2)) / params.reference)
    score = at(params.by_size, jnp.minimum(size, capacity)) - params.power * misfit
    score += jnp.sum(at(params.log_odds, chosen), where=used[:-1])
    return jnp.where(size <= capacity, score, -jnp.inf)


def _drawn(weights: Array, uniform: Array) -> Array:
    totals = _running_total(weights)
    return jnp.sum(totals[:-1] <= uniform * totals[-1], dtype=jnp.int32)


def change_one(noise: jssamc.Noise, included: Array, params: Params) -> tuple[Array, Array]:
    """Add a column, drop one, or swap one for another."""
    kind, capacity = noise.uniform[0], len(params.by_size) - 1
    swaps = kind < _SWAP_SHARE
    drops, adds = kind < (1 + _SWAP_SHARE) / 2, swaps | (kind >= (1 + _SWAP_SHARE) / 2)
    columns = jnp.arange(len(included))

    def leaving(model: Array) -> Array:
        return at(params.leaving, jnp.minimum(size_of(model, params), capacity)) * model

    def joining(model: Array, replaced: Array) -> Array:
        """For a swap, `model` still holds the column that is `replaced`."""
        row = at(params.joining, jnp.clip(size_of(model, params) - swaps, 0, capacity))
        return row * jnp.where(swaps, at(params.likeness, replaced), 1) * ~model

    def log_share(weights: Array, column: Array, counted: Array) -> Array:
        return jnp.where(counted, jnp.log(at(weights, column) / weights.sum()), 0)

    out = _drawn(leaving(included), noise.uniform[1])
    new = _drawn(joining(included, out), noise.uniform[2])
    proposed = (included & ~(drops & (columns == out))) | (adds & (columns == new))
    there = log_share(leaving(included), out, drops) + log_share(joining(included, out), new, adds)
    back = log_share(leaving(proposed), new, adds) + log_share(joining(proposed, new), out, drops)
    # With nothing to add or to drop, the step is a rejection.
    possible = (~drops | at(included, out)) & (~adds | ~at(included, new))
    return proposed, jnp.where(possible, back - there, -jnp.inf)


def change_many(noise: jssamc.Noise, included: Array, params: Params) -> tuple[Array, Array]:
    """Flip each column by itself, as its odds suggest (after Griffin, Latuszynski and Steel 2021).

    Columns that matter little then come and go by the dozen, for the price of one solve.
    """
    capacity = len(params.by_size) - 1
    boldness = 0.9 * min(4 / capacity, 0.5) ** noise.uniform[-1]

    def chances(model: Array) -> Array:
        size = jnp.minimum(size_of(model, params), capacity)
        return boldness * jnp.where(model, at(params.leaving, size), at(params.joining, size))

    there = chances(included)
    flipped = noise.uniform[:-1] < there
    back = chances(included ^ flipped)
    ratios = jnp.where(flipped, back, 1 - back) / jnp.where(flipped, there, 1 - there)
    return included ^ flipped, jnp.sum(jnp.log(ratios))


def desired(inclusion: np.ndarray, size_probs: np.ndarray) -> np.ndarray:
    """Round trips are quickest with more time at the sizes that change slowly."""
    speed = 0.3 + 0.1 * np.minimum(inclusion, 1 - inclusion).sum(1)
    return 0.7 * speed**-0.5 / np.sum(speed**-0.5) + 0.3 * size_probs


def move(columns: int) -> jssamc.Move:
    one = jssamc.metropolis(change_one, uniforms=3)
    return jssamc.mix([one, jssamc.metropolis(change_many, uniforms=columns + 1)], [0.5, 0.5])
