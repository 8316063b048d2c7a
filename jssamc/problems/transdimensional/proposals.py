"""What the moves learn from a sample of states: mixtures for one component, and for each k."""

from typing import Any, NamedTuple

import numpy as np

from jssamc.mixtures.density import Mixture
from jssamc.mixtures.proposal import as_proposal
from jssamc.support import float_type

from . import clusters, stack
from .model import Shape, State

_MOST_BIRTH_NORMALS, _PRIOR_SHARE = 48, 0.2
_POOL, _POOL_MEMORY = 16_000, 4  # components; and the samples that it takes to fill it
_MOST_NORMALS, _MOST_ENTRIES = 8, 4000  # for one k; and in their matrices, which every step reads
_MOST_POINTS = 3000  # in one fit
_FINEST = 0.3  # the shortest step of one number, over the narrowest width that it has shown
_QUANTILES = np.linspace(0.02, 0.98, 25)


class Proposals(NamedTuple):
    births: Mixture
    states: Mixture  # stacked by k, and padded with zeros
    shared_means: Any  # by k
    log_finest: Any  # for each number of a state: the log of its shortest step
    column: Any  # of a component: the number that they are sorted by
    lowest: Any  # the first k


def pooled(
    rng: np.random.Generator, shape: Shape, states: State, earlier: Any = None
) -> np.ndarray:
    """Components for the births to learn from: those of the `states`, and most `earlier` ones.

    A minor peak is visited only now and then, and its visits are long until births know of it.
    """
    rows = shape.split(states.x)[1][np.arange(shape.slots) < states.k[:, None]]
    new = _some(rng, np.unique(rows, axis=0), _POOL // _POOL_MEMORY)
    return new if earlier is None else np.vstack([new, _some(rng, earlier, _POOL - len(new))])


def fitted(
    rng: np.random.Generator,
    shape: Shape,
    k: np.ndarray,
    states: State,
    pool: np.ndarray,
    most_births: int = _MOST_BIRTH_NORMALS,
) -> Proposals:
    """`states` must hold some of each of `k`, which is a range. Births follow the `pool`."""
    column = min(range(shape.numbers), key=lambda j: _entropy(shape, k, states, j))
    states = shape.in_order(states, column)
    by_k = [_some(rng, states.x[states.k == each, : shape.size(each)], _MOST_POINTS) for each in k]
    normals = int(np.clip(_MOST_ENTRIES // shape.size() ** 2, 1, _MOST_NORMALS))
    wholes = [clusters.fit(x, normals) if x.size else None for x in by_k]
    count = int(np.clip(_MOST_ENTRIES // shape.numbers**2, 2, most_births))
    births = _births(pool, count)
    return Proposals(
        as_proposal(births, count),
        stack.stacked(wholes, normals, shape.size()),
        np.array([x[:, : shape.shared].mean(0) for x in by_k], float_type()),
        np.log(_FINEST * _narrowest(shape, [x for x in wholes if x], births)).astype(float_type()),
        np.int32(column),
        np.int32(k[0]),
    )


def _some(rng: np.random.Generator, points: np.ndarray, count: int) -> np.ndarray:
    return points[rng.permutation(len(points))[:count]].astype(float)


def _births(pool: np.ndarray, count: int) -> Mixture:
    """With the roots of the fitted weights: a major component is seldom the one that is missing."""
    numbers, one = pool.shape[1], np.ones((1, 1))
    found = clusters.fit(pool, count - 1)
    evened = Mixture.of(found.means, found.shapes, found.variances, np.sqrt(found.weights))
    prior = Mixture.dense(np.zeros((1, numbers)), np.eye(numbers)[None], one, one)
    return evened.joined(prior, _PRIOR_SHARE)


def _entropy(shape: Shape, k: np.ndarray, states: State, column: int) -> float:
    """Of each number of the states, once sorted by that column, from spacings (Vasicek 1976).

    The sum is least for a column that tells the components apart.
    """
    x, total = shape.in_order(states, column).x, 0.0
    for each in k[k > 1]:
        marks = np.quantile(x[states.k == each, : shape.size(each)], _QUANTILES, axis=0)
        total += np.log(np.diff(marks, axis=0) + np.finfo(np.float32).eps).sum()
    return total


def _narrowest(shape: Shape, wholes: list[Mixture], births: Mixture) -> np.ndarray:
    """For each number, its least standard deviation given the others, in any normal."""

    def widths(mixture: Mixture) -> np.ndarray:
        return np.linalg.norm(mixture.shapes[1], axis=1).max(0) ** -1

    padded = [np.pad(widths(x), (0, shape.size() - x.size), constant_values=1) for x in wholes]
    shared, rows = shape.split(np.min(padded, 0).clip(max=1))
    return shape.joined(shared, np.tile(np.minimum(rows.min(0), widths(births)), (shape.slots, 1)))
