"""From standard normal numbers to the inputs of a score: a Gaussian copula, and quantile tables.

A table is made once, in float64, so that a tail of 1e-20 is as exact in float32 as the middle.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jssamc.support import whole_number

from .._shared import finite_array

MAX_SIZE = 10_000
_KNOTS, _REACH = 4096, 13.0  # beyond 13 SDs, a probability of 1e-38, an input stays as it is there


class Inputs(NamedTuple):
    """`root` mixes the normals, and each is then looked up in its row of the tables."""

    root: Any = None
    rows: Any = None
    normals: Any = None
    values: Any = None

    def __call__(self, x: Array) -> Array:
        if self.root is not None:
            x = jnp.matmul(self.root, x, precision="highest")
        if self.rows is None:
            return x
        normals, values, rows = map(jnp.asarray, (self.normals, self.values, self.rows))
        low = jnp.zeros_like(rows)
        for power in reversed(range(_KNOTS.bit_length() - 1)):
            low += jnp.where(normals[rows, low + 2**power] <= x, 2**power, 0)
        low = jnp.minimum(low, _KNOTS - 2)
        start, end = normals[rows, low], normals[rows, low + 1]
        share = jnp.clip((x - start) / jnp.where(end > start, end - start, 1), 0, 1)
        return values[rows, low] + share * (values[rows, low + 1] - values[rows, low])


def transformed(inputs: Inputs, rows: np.ndarray, capacity: int) -> np.ndarray:
    """Of up to `capacity` rows, whose number then compiles nothing."""
    return np.asarray(_of_rows(inputs, np.resize(rows, (capacity, rows.shape[1]))))[: len(rows)]


@jax.jit
def _of_rows(inputs: Inputs, rows: Array) -> Array:
    return jax.vmap(inputs.__call__)(rows)


@jax.jit
def of_draws(inputs: Inputs, normals: Array) -> Array:
    """For normal numbers of shape (chains, draws, size)."""
    return jax.vmap(_of_rows, (None, 0))(inputs, normals)


def checked(size: Any, inputs: Any, correlation: Any) -> tuple[int, Inputs]:
    """The number of inputs, and their transformation."""
    parts = None
    if inputs is not None:
        given = inputs if isinstance(inputs, list | tuple) else [inputs]
        made = {id(each): _tables(each) for each in {id(x): x for x in given}.values()}
        parts = [table for each in given for table in made[id(each)]]
        if size is not None and len(parts) == 1 and not isinstance(inputs, list | tuple):
            parts *= whole_number("size", size, 1, MAX_SIZE)
    matrix = None if correlation is None else finite_array("correlation", correlation, 2)
    counts = {"inputs": parts, "correlation": matrix}
    sizes = {name: len(value) for name, value in counts.items() if value is not None}
    if size is None and not sizes:
        raise TypeError("give size, the number of standard normal inputs, or their distributions.")
    size = whole_number("size", next(iter(sizes.values())) if size is None else size, 1, MAX_SIZE)
    for name, count in sizes.items():
        if count != size:
            raise ValueError(f"there are {size} inputs, but {name} has {count} entries.")
    kind = jnp.result_type(float)
    root = None if matrix is None else _root(matrix).astype(kind)
    if parts is None:
        return size, Inputs(root)
    distinct = {id(table): table for table in parts}
    number = {name: row for row, name in enumerate(distinct)}
    limit = np.finfo(kind).max / 4
    tables = np.clip(np.stack(list(distinct.values()), 1), -limit, limit).astype(kind)
    return size, Inputs(root, np.array([number[id(table)] for table in parts], np.int32), *tables)


def _root(matrix: np.ndarray) -> np.ndarray:
    square = matrix.shape[0] == matrix.shape[1]
    if not (square and np.allclose(matrix, matrix.T) and np.allclose(np.diag(matrix), 1)):
        raise ValueError(
            "correlation must be a symmetric matrix with ones on its diagonal. Divide a covariance "
            "matrix by the standard deviations, and give those through inputs."
        )
    widths, axes = np.linalg.eigh(matrix)
    if widths[0] < -1e-6:
        raise ValueError(
            f"correlation has the eigenvalue {widths[0]:.2g}, so no inputs can have it. Make it "
            "positive semidefinite."
        )
    return axes * np.sqrt(np.maximum(widths, 0)) @ axes.T


def _tables(distribution: Any) -> list[np.ndarray]:
    """Knots (normals, values) for each input that `distribution` describes."""
    if hasattr(distribution, "log_prob") and hasattr(distribution, "batch_shape"):
        curves = _from_numpyro(distribution)
    elif hasattr(distribution, "isf") or hasattr(distribution, "iccdf"):
        curves = _from_scipy(distribution)
    else:
        raise TypeError(
            f"inputs must be distributions of one number from SciPy or NumPyro, but one is "
            f"{distribution!r}. Use, say, scipy.stats.lognorm(0.2, scale=5)."
        )
    tables = []
    for normals, values in curves:
        sound = np.isfinite(values) & np.isfinite(normals)
        if not sound.any() or sound.sum() > _KNOTS:
            raise ValueError(
                f"the input {distribution!r} has invalid parameters, or over {_KNOTS // 2:,} whole "
                "values. Check them, or use a continuous distribution."
            )
        knots = np.maximum.accumulate([normals[sound], values[sound]], axis=1)
        tables.append(np.pad(knots, ((0, 0), (0, _KNOTS - sound.sum())), "edge"))
    return tables


def _from_scipy(distribution: Any) -> list[tuple[np.ndarray, np.ndarray]]:
    names = ("ppf", "isf") if hasattr(distribution, "isf") else ("icdf", "iccdf")
    lower, upper = (getattr(distribution, name) for name in names)
    normals = np.linspace(-_REACH, _REACH, _KNOTS)
    with np.errstate(all="ignore"):
        shape = np.shape(lower(0.5))
        tails = special.ndtr(normals[: _KNOTS // 2]).reshape(-1, *(1,) * len(shape))
        if not hasattr(getattr(distribution, "dist", distribution), "_pmf"):
            table = np.concatenate([lower(tails), upper(tails[::-1])]).reshape(_KNOTS, -1)
            return [(normals, values) for values in table.T]
        counts = _around(np.asarray(lower(0.5)), distribution.support()[0])
        log_masses = distribution.logpmf(counts).reshape(len(counts), -1)
    return list(map(_steps, counts.reshape(len(counts), -1).T, log_masses.T))


def _from_numpyro(distribution: Any) -> list[tuple[np.ndarray, np.ndarray]]:
    """From the density, as few have a quantile function, and none reaches a tail in float32."""
    from numpyro.distributions import biject_to

    if distribution.event_shape:
        raise ValueError(
            f"each input must be one number, but {type(distribution).__name__} has the event shape "
            f"{distribution.event_shape}. Give the marginal distributions, and a correlation."
        )
    shape, support = distribution.batch_shape, distribution.support

    @jax.jit
    def log_density(free: Array) -> tuple[Array, Array]:
        if support.is_discrete:
            return free, jnp.where(support(free), distribution.log_prob(free), -jnp.inf)
        values = biject_to(support)(free)
        stretch = biject_to(support).log_abs_det_jacobian(free, values)
        return values, distribution.log_prob(values) + stretch

    def columns(free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, logs = (np.reshape(x, free.shape).T for x in log_density(free.reshape(-1, *shape)))
        return values, np.where(np.isfinite(logs), logs.astype(float), -np.inf)

    if support.is_discrete:
        middle = np.nan_to_num(np.broadcast_to(distribution.mean, shape)).ravel()
        return list(map(_steps, *columns(_around(middle, 0).astype(np.int32))))
    grid, knots = np.linspace(-30, 30, 2**15), np.linspace(-_REACH, _REACH, _KNOTS)
    centre, scale = np.zeros(math.prod(shape)), np.ones(())
    for _ in range(3):  # the grid closes in on the bulk
        free = centre + scale * np.sinh(grid)[:, None]
        values, logs = columns(free)
        logs += np.log(np.cosh(grid))
        normals = np.array([_normals_between(np.logaddexp(x[1:], x[:-1])) for x in logs])
        rows = np.argmax(normals[:, None] > [[-0.7], [0], [0.7]], 2) + np.arange(3)
        low, centre, high = np.take_along_axis(free.T, rows, 1).T
        scale = high - low
    curves = []
    for own, inner in zip(normals, values[:, 1:-1], strict=True):
        sound = np.isfinite(own) & np.isfinite(inner)
        found = np.interp(knots, own[sound], inner[sound]) if sound.any() else knots * np.nan
        curves.append((knots, found))
    return curves


def _around(median: np.ndarray, least: Any) -> np.ndarray:
    """As many whole numbers as a table holds."""
    first = np.maximum(np.round(median) - _KNOTS // 4, least)
    return first + np.arange(_KNOTS // 2).reshape(-1, *(1,) * first.ndim)


def _steps(counts: np.ndarray, log_masses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two knots at each step from one whole number to the next."""
    whole = abs(special.logsumexp(log_masses)) < 1e-3 and log_masses[-1] < -50
    normals = np.clip(_normals_between(log_masses), -3 * _REACH, 3 * _REACH)
    knots = np.r_[-4 * _REACH, np.repeat(normals, 2), 4 * _REACH]
    return knots, np.repeat(counts, 2) * (1.0 if whole else np.nan)


def _normals_between(log_masses: np.ndarray) -> np.ndarray:
    """The normal quantile at each border between two cells, from whichever tail is smaller."""
    with np.errstate(invalid="ignore"):
        log_masses = log_masses - special.logsumexp(log_masses)
        below = np.logaddexp.accumulate(log_masses)[:-1]
        above = np.logaddexp.accumulate(log_masses[::-1])[::-1][1:]
        return np.where(below < above, 1, -1) * special.ndtri_exp(np.minimum(below, above))
