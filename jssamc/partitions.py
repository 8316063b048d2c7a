"""Ways to cut the space into regions."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.dtypes import canonicalize_dtype
from jax.typing import ArrayLike

from jssamc.support import (
    PyTree,
    float_type,
    function,
    is_traced,
    look_up,
    record,
    static,
    whole_number,
)

P = TypeVar("P", bound="Partition")
MAX_REGIONS = 10**6
_MOST_MOVED = 0.02  # by rounding, of the least gap between edges or of 1
_TIE, _MOST_SLACK = 2.0, 1e-3  # times the float type's epsilon; and of the mean gap between edges


class Partition:
    """A map from positions to regions 0 .. num_regions - 1. Make one with the `by_*` functions.

    Or subclass it, and define `shape`, `measure` and `locate`. See docs/extending.md.

    Example:
        >>> partition.num_regions, partition.shape
        (5, (5,))
    """

    @property
    def shape(self) -> tuple[int, ...]:
        """The regions as a row, or as the table of a joint partition."""
        raise TypeError(f"{type(self).__name__} must define shape, such as (num_regions,).")

    @property
    def num_regions(self) -> int:
        return math.prod(self.shape)

    def measure(self, position: PyTree, *args: Any) -> PyTree:
        """The statistic that, with the log density, decides the region. `args` holds `params`."""
        return None

    def locate(self, logdensity: Array, statistic: PyTree) -> Array:
        """The region's number. One that is out of range is rejected, and reported."""
        region, known = self.locate_in_range(logdensity, statistic)
        return jnp.where(known, region, -1)

    def statistic_after(self, statistic: PyTree, change: PyTree) -> PyTree:
        """The statistic after a local move; None if the move has not said."""
        if statistic is None or change is None:
            return None
        return jax.tree.map(lambda x, d: x + jnp.asarray(d).astype(x.dtype), statistic, change)

    def locate_in_range(self, logdensity: Array, statistic: PyTree) -> tuple[Array, Array]:
        """A region that is always in range, and whether it is the true one."""
        if type(self).locate is Partition.locate:
            raise TypeError(f"{type(self).__name__} must define locate(logdensity, statistic).")
        return _clipped(_scalar("locate", self.locate(logdensity, statistic)), self.num_regions)

    def lambda_coordinates(self, logdensity: Array, statistic: PyTree) -> tuple[Array, ...]:
        """The paper's lambda(x), for each axis."""
        return jnp.unravel_index(self.locate_in_range(logdensity, statistic)[0], self.shape)

    def lambda_ranges(self) -> tuple[Any, ...]:
        """The default of the paper's Lambda, for each axis."""
        return self.shape

    def table_axes(self) -> tuple["Partition", ...]:
        return (self,)


@record
class Whole(Partition):
    """One region: no partition at all."""

    @property
    def shape(self) -> tuple[int, ...]:
        return (1,)

    def locate(self, logdensity: Array, statistic: PyTree) -> Array:
        return jnp.zeros((), jnp.int32)


@record
class Binned(Partition):
    edges: Any
    fn: Callable[..., Any] | None = static()  # None bins the energy
    evenly_spaced: bool = static()

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.edges.shape[-1] + 1,)

    def measure(self, position: PyTree, *args: Any) -> PyTree:
        if self.fn is None:
            return None
        value = _scalar("by_statistic", self.fn(position, *args))
        return value.astype(jnp.promote_types(value.dtype, jnp.int32))

    def locate_in_range(self, logdensity: Array, statistic: PyTree) -> tuple[Array, Array]:
        (value,) = self.lambda_coordinates(logdensity, statistic)
        edges, last = jnp.asarray(self.edges), self.shape[0] - 2
        if jnp.issubdtype(jnp.result_type(value), jnp.floating):
            gap = (edges[-1] - edges[0]) / last if last else 1.0
            value += jnp.minimum(tie_slack(value), _MOST_SLACK * gap)
        if self.evenly_spaced:  # arithmetic finds the nearest edge; only the edge itself decides
            cells = (value - edges[0]) * (last / (edges[-1] - edges[0])) + 0.5
            index = jnp.clip(cells.astype(jnp.int32), 0, last)
        else:  # the last edge at or below the value, by bisection
            index = jnp.zeros((), jnp.int32)
            for bit in reversed(range(last.bit_length())):
                trial = jnp.minimum(index + (1 << bit), last)
                index = jnp.where(value >= look_up(edges, trial), trial, index)
        return index + (value >= look_up(edges, index)), ~jnp.isnan(value)

    def lambda_coordinates(self, logdensity: Array, statistic: PyTree) -> tuple[Array, ...]:
        return (-logdensity if self.fn is None else statistic,)

    def lambda_ranges(self) -> tuple[Any, ...]:
        count = self.shape[0] - 1
        return ((self.edges[-1] - self.edges[0]) * (count / (count - 1)) if count > 1 else 1.0,)


@record
class Cyclic(Partition):
    """Regions of a statistic that repeats. `unrolled` bins the one period from `origin`."""

    unrolled: Binned
    origin: Any
    period: Any

    fn = property(lambda self: self.unrolled.fn)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.unrolled.shape

    def measure(self, position: PyTree, *args: Any) -> PyTree:
        return self.unrolled.measure(position, *args)

    def locate_in_range(self, logdensity: Array, statistic: PyTree) -> tuple[Array, Array]:
        (angle,) = self.lambda_coordinates(logdensity, statistic)
        return self.unrolled.locate_in_range(logdensity, angle)

    def lambda_coordinates(self, logdensity: Array, statistic: PyTree) -> tuple[Array, ...]:
        return (self.origin + (statistic - self.origin) % self.period,)

    def lambda_ranges(self) -> tuple[Any, ...]:
        return (self.period,)


@record
class Indexed(Partition):
    fn: Callable[..., Any] = static()
    count: int = static()

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.count,)

    def measure(self, position: PyTree, *args: Any) -> PyTree:
        value = _scalar("by_index", self.fn(position, *args))
        # A float stays a float, so that 1.5 is reported and not rounded.
        return value if jnp.issubdtype(value.dtype, jnp.floating) else value.astype(int)

    def locate_in_range(self, logdensity: Array, statistic: PyTree) -> tuple[Array, Array]:
        return _clipped(statistic, self.count)

    def lambda_coordinates(self, logdensity: Array, statistic: PyTree) -> tuple[Array, ...]:
        return (statistic,)


@record
class Joint(Partition):
    rows: Partition
    columns: Partition

    @property
    def shape(self) -> tuple[int, ...]:
        return self.rows.shape + self.columns.shape

    def measure(self, position: PyTree, *args: Any) -> PyTree:
        return self.rows.measure(position, *args), self.columns.measure(position, *args)

    def statistic_after(self, statistic: PyTree, change: PyTree) -> PyTree:
        if change is not None and not (isinstance(change, tuple) and len(change) == 2):
            raise TypeError("with a joint partition, Change.statistic must be a pair of changes.")
        first, second = change or (None, None)
        return self.rows.statistic_after(statistic[0], first), self.columns.statistic_after(
            statistic[1], second
        )

    def locate_in_range(self, logdensity: Array, statistic: PyTree) -> tuple[Array, Array]:
        row, row_known = self.rows.locate_in_range(logdensity, statistic[0])
        column, column_known = self.columns.locate_in_range(logdensity, statistic[1])
        return row * self.columns.num_regions + column, row_known & column_known

    def lambda_coordinates(self, logdensity: Array, statistic: PyTree) -> tuple[Array, ...]:
        first = self.rows.lambda_coordinates(logdensity, statistic[0])
        return first + self.columns.lambda_coordinates(logdensity, statistic[1])

    def lambda_ranges(self) -> tuple[Any, ...]:
        return self.rows.lambda_ranges() + self.columns.lambda_ranges()

    def table_axes(self) -> tuple[Partition, ...]:
        return self.rows, self.columns


@record
class Reordered(Partition):
    """The regions of `inner` under their own numbers, but with other neighbours for smoothing."""

    inner: Partition
    order: Any  # the regions, from first to last
    rank: Any  # its inverse

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.inner.num_regions,)

    def measure(self, position: PyTree, *args: Any) -> PyTree:
        return self.inner.measure(position, *args)

    def statistic_after(self, statistic: PyTree, change: PyTree) -> PyTree:
        return self.inner.statistic_after(statistic, change)

    def locate_in_range(self, logdensity: Array, statistic: PyTree) -> tuple[Array, Array]:
        return self.inner.locate_in_range(logdensity, statistic)

    def lambda_coordinates(self, logdensity: Array, statistic: PyTree) -> tuple[Array, ...]:
        return (look_up(self.rank, self.locate_in_range(logdensity, statistic)[0]),)

    def table_axes(self) -> tuple[Partition, ...]:
        return self.inner.table_axes()


@record
class Unplanned(Partition):
    """Regions that `run` has yet to choose: of the energy, or of `fn` up to `threshold`."""

    fn: Callable[..., Any] | None = static()
    threshold: Any

    @property
    def shape(self) -> tuple[int, ...]:
        raise TypeError(
            "this sampler has no partition yet, and a pure function cannot plan one. "
            "Give it to jssamc.run; or give adaptive a partition, such as by_energy(result.edges)."
        )


def by_energy(edges: ArrayLike | list[float]) -> Partition:
    """Regions of the energy, which is minus the log density.

    n edges make n + 1 left-closed regions, open at both ends.

    Example:
        >>> jssamc.by_energy([1.0, 2.0, 4.0]).num_regions
        4
    """
    return _binned(None, edges)


def by_statistic(
    fn: Callable[..., Any], edges: ArrayLike | list[float], *, periodic: bool = False
) -> Partition:
    """Regions of the scalar `fn(position)`. n edges make n + 1 left-closed regions.

    If it is `periodic`, as an angle is, the last edge is the first one a period later. The value
    is then taken round into that span, and n edges make n - 1 regions.

    Example:
        >>> jssamc.by_statistic(lambda x: x[0], jnp.linspace(-3, 3, 7)).num_regions
        8
        >>> jssamc.by_statistic(lambda x: x[0], jnp.linspace(0, 360, 7), periodic=True).num_regions
        6
    """
    whole = _binned(function("fn", fn), edges)
    if not periodic:
        return whole
    if len(edges := whole.edges) < 3:
        raise ValueError(
            f"a periodic partition needs 3 or more edges, from one end of the period to the other, "
            f"but has {len(edges)}. Try jnp.linspace(-jnp.pi, jnp.pi, 25)."
        )
    return Cyclic(_binned(fn, edges[1:-1]), edges[0], edges[-1] - edges[0])


def by_index(fn: Callable[..., Any], num_regions: int) -> Partition:
    """Regions numbered by `fn(position)`, from 0 to `num_regions - 1`.

    Example:
        >>> jssamc.by_index(jnp.sum, 41).num_regions  # the heads among 40 coins
        41
    """
    return _within_limit(Indexed(function("fn", fn), whole_number("num_regions", num_regions)))


def joint(a: Partition, b: Partition) -> Partition:
    """The two-way table of `a` and `b`, numbered row by row with `a` slowest.

    Example:
        >>> sign = jssamc.by_statistic(lambda x: x[0], [0.0])
        >>> jssamc.joint(partition, sign).shape
        (5, 2)
    """
    for name, part in (("a", a), ("b", b)):
        if not isinstance(part, Binned | Cyclic | Indexed):
            raise TypeError(
                f"{name} must come from by_energy, by_statistic or by_index, but is "
                f"{type(part).__name__}. For more than two ways, number the cells with by_index."
            )
    return _within_limit(Joint(a, b))


def reorder(partition: Partition, log_probs: ArrayLike) -> Partition:
    """`partition`, smoothed in the order of a pilot run's `log_probs`.

    Regions keep their numbers, so `desired` and the results stay in your order.

    Example:
        >>> in_order = jssamc.reorder(partition, result.log_probs)
        >>> sampler = jssamc.ssamc(logdensity_fn, in_order, walk, t0=50)
    """
    log_probs = jnp.asarray(log_probs)
    if log_probs.shape != (partition.num_regions,):
        raise ValueError(
            f"log_probs must have shape ({partition.num_regions},), but has {log_probs.shape}. "
            "Pass the log_probs of a pilot run on this partition."
        )
    order = jnp.argsort(log_probs).astype(jnp.int32)
    return Reordered(partition, order, jnp.argsort(order).astype(jnp.int32))


def tie_slack(value: Any) -> Any:
    """How far rounding may leave a value below an edge that it equals, as 5 / 25 is below 0.2."""
    return _TIE * float(jnp.finfo(float_type()).eps) * abs(value)


def has_coarse_edges(partition: Partition) -> bool:
    """Whether its edges have digits that matter, and that the present float type lacks."""
    edges = [axis.edges for axis in partition.table_axes() if isinstance(axis, Binned)]
    return float_type() == np.float32 and any(x.dtype == np.float64 for x in edges)


def _binned(fn: Callable[..., Any] | None, edges: Any) -> Binned:
    traced = is_traced(edges)
    edges = (jnp if traced else np).asarray(edges)
    if edges.ndim != 1 or not edges.size or edges.dtype.kind not in "iuf":
        raise ValueError(
            f"edges must be a row of one or more numbers, but is {edges!r}. Try jnp.linspace."
        )
    if traced:
        return _within_limit(Binned(edges, fn, False))
    for i in np.flatnonzero(~np.isfinite(edges))[:1]:
        raise ValueError(
            f"edges must be finite, but edges[{i}] = {edges[i]}. Drop it: both ends are open."
        )
    # Whole edges stay whole, so that an integer statistic past 2^24 is binned exactly.
    whole = edges.dtype.kind != "f" and np.abs(edges).max() < 2**30
    given, edges = edges, edges.astype(canonicalize_dtype(int) if whole else float_type())
    gap = np.abs(np.diff(given.astype(float))).min(initial=1.0)
    if np.abs(edges - given.astype(float)).max() > _MOST_MOVED * gap:
        edges = given.astype(float)  # `run` then takes float64
    for i in np.flatnonzero(np.diff(edges) <= 0)[:1] + 1:
        raise ValueError(
            f"edges must increase, but edges[{i}] = {edges[i]} follows {edges[i - 1]}. Sort them, "
            "or use jnp.linspace."
        )
    return _within_limit(Binned(edges, fn, _evenly_spaced(edges)))


def _evenly_spaced(edges: np.ndarray) -> bool:
    """Whether rounding to the nearest cell is sure to land beside the right edge."""
    if not 1 < len(edges) < 2**18:
        return False
    ideal, width = np.linspace(float(edges[0]), float(edges[-1]), len(edges), retstep=True)
    rounding = 2.0**-22 * np.abs(ideal).max()
    return bool(np.abs(edges - ideal).max() + rounding < width / 4 and 1e-30 < width < 1e30)


def _within_limit(partition: P) -> P:
    if partition.num_regions > MAX_REGIONS:
        size = " x ".join(f"{n:,}" for n in partition.shape)
        raise ValueError(
            f"a partition can have at most {MAX_REGIONS:,} regions, but this has {size}. "
            "Use fewer edges."
        )
    return partition


def _clipped(number: Array, count: int) -> tuple[Array, Array]:
    region = jnp.clip(number.astype(jnp.int32), 0, count - 1)
    return region, region == number


def _scalar(name: str, value: Any) -> Array:
    value = jnp.asarray(value)
    if value.shape:
        raise ValueError(
            f"the fn of {name} must return a scalar, shape (), but returned shape {value.shape}. "
            "Reduce it to one number, or use joint for two."
        )
    return value
