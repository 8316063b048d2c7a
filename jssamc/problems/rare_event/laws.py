"""SciPy's and NumPyro's distributions behind one interface, in NumPy's float64."""

import contextlib
import math
import warnings
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jssamc.precision import in_float64

Columns = Callable[[np.ndarray], np.ndarray]


class Law(NamedTuple):
    """Of one input or several. Its functions take and return arrays with a column for each.

    A pair of functions is for the lower tail and the upper. Those that fail return NaN.
    """

    name: str
    lower: np.ndarray
    upper: np.ndarray
    is_discrete: bool
    log_density: Columns
    middle: np.ndarray  # the median, or any point of the bulk if the law is discrete
    tails: tuple[Columns, Columns] | None = None
    quantiles: tuple[Columns, Columns] | None = None
    has_slow_quantiles: bool = False
    atoms: np.ndarray | None = None  # its values and their probabilities, if it is just a list
    parts: tuple["Law", ...] = ()  # of a mixture: their columns, in turn, are its components
    part_of: Any = None  # (columns, components): which of those columns each is
    shares: Any = None  # and its probability


def law_of(distribution: Any) -> Law:
    if hasattr(distribution, "log_prob") and hasattr(distribution, "batch_shape"):
        return _from_numpyro(distribution)
    if hasattr(distribution, "isf") or hasattr(distribution, "iccdf"):
        return _from_scipy(distribution)
    raise TypeError(
        f"inputs must be distributions of one number from SciPy or NumPyro, but one is "
        f"{distribution!r}. Use, say, scipy.stats.lognorm(0.2, scale=5)."
    )


def _from_scipy(distribution: Any) -> Law:
    from scipy import stats

    is_classic, family = hasattr(distribution, "isf"), getattr(distribution, "dist", distribution)
    names = ("ppf", "isf", "cdf", "sf") if is_classic else ("icdf", "iccdf", "cdf", "ccdf")
    median = np.asarray(getattr(distribution, names[0])(0.5), float)

    def by_column(name: str) -> Columns:
        def call(x: np.ndarray) -> np.ndarray:
            failures = contextlib.suppress(
                ArithmeticError, AttributeError, RuntimeError, ValueError
            )
            with failures, warnings.catch_warnings(action="ignore"):
                values = getattr(distribution, name)(x.reshape(-1, *median.shape))
                return np.asarray(values, float).reshape(x.shape)
            return np.full(x.shape, np.nan)

        return call

    support = getattr(distribution, "support", lambda: (-np.inf, np.inf))()
    lower, upper = (np.broadcast_to(x, median.shape).ravel().astype(float) for x in support)
    atoms = None
    if hasattr(family, "xk"):
        atoms = np.array([family.xk - family.xk.min() + lower[0], family.pk], float)
    is_discrete = bool(np.isfinite(by_column("logpmf")(median.reshape(1, -1))).all())
    ppf, isf, cdf, sf = map(by_column, names)
    return Law(
        getattr(family, "name", None) or repr(distribution),
        lower,
        upper,
        is_discrete,
        by_column("logpmf" if is_discrete else "logpdf"),
        median.ravel(),
        (cdf, sf) if hasattr(distribution, names[3]) else None,
        (ppf, isf),
        getattr(type(family), "_ppf", None) is stats.rv_continuous._ppf,  # it searches for a root
        atoms,
    )


def _from_numpyro(distribution: Any) -> Law:
    """By its density alone, as few have a quantile function."""
    name, shape = type(distribution).__name__, distribution.batch_shape
    if distribution.event_shape:
        raise ValueError(
            f"each input must be one number, but {name} has the event shape "
            f"{distribution.event_shape}. Give the marginal distributions, and a correlation."
        )
    support, columns = distribution.support, math.prod(shape)

    def log_density(x: np.ndarray) -> np.ndarray:
        rows = x.reshape(-1, *shape).astype(int if support.is_discrete else float)
        return in_float64(_log_prob, distribution, rows).reshape(x.shape)

    def row(value: Any) -> np.ndarray:
        return np.broadcast_to(np.asarray(value, float), shape).reshape(columns)

    is_binary = type(support).__name__ == "_Boolean"
    lower = row(getattr(support, "lower_bound", 0 if is_binary else -np.inf))
    upper = row(getattr(support, "upper_bound", 1 if is_binary else np.inf))
    if name == "TransformedDistribution":  # its support ignores that of its base
        base = _from_numpyro(distribution.base_dist.expand(shape))
        ends = np.stack([base.lower, base.upper]).reshape(2, *shape)
        low, high = np.sort(in_float64(_mapped, distribution, ends).reshape(2, columns), 0)
        lower, upper = np.where(
            low < high, [np.fmax(lower, low), np.fmin(upper, high)], [lower, upper]
        )
    middle = np.full(columns, np.nan)
    if support.is_discrete:
        with contextlib.suppress(NotImplementedError):
            middle = np.round(row(distribution.mean))
        middle = np.where(np.isfinite(middle), middle, np.where(np.isfinite(lower), lower, 0))
    law = Law(name, lower, upper, support.is_discrete, log_density, middle)
    if not hasattr(distribution, "mixing_distribution"):
        return law
    count = distribution.mixture_size
    shares = np.broadcast_to(distribution.mixing_distribution.probs, (*shape, count))
    law, order = law._replace(shares=shares.reshape(-1, count)), np.arange(columns * count)
    if hasattr(distribution, "component_distributions"):
        parts = tuple(_from_numpyro(x.expand(shape)) for x in distribution.component_distributions)
        return law._replace(parts=parts, part_of=order.reshape(count, -1).T)
    part = _from_numpyro(distribution.component_distribution.expand((*shape, count)))
    return law._replace(parts=(part,), part_of=order.reshape(-1, count))


@jax.jit
def _mapped(distribution: Any, x: jax.Array) -> jax.Array:
    return reduce(lambda y, transform: transform(y), distribution.transforms, x)


@jax.jit
def _log_prob(distribution: Any, x: jax.Array) -> jax.Array:
    return jnp.where(distribution.support(x), distribution.log_prob(x), -jnp.inf)
