"""The fields of a change-point answer, which its report and its figure read."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .._shared import Answer


class Segment(NamedTuple):
    """The rows from `start` up to but not including `stop`, in the units of the series.

    With several columns, `mean` and `sd` have a value for each.
    """

    start: int
    stop: int
    mean: Any
    sd: Any


class Interval(NamedTuple):
    """`probability` is that of a change nearer to `row` than to the MAP's other changes or the
    ends. Given one, the nearest lies from `low` to `high` with probability 95% or more."""

    row: int
    low: int
    high: int
    probability: float


class Line(NamedTuple):
    """One column's fit in a segment: its value at `start`, its rise a step, and the SD about it."""

    start: int
    stop: int
    column: int
    level: float
    slope: float
    spread: float


class Change(NamedTuple):
    """How a column's line differs from the one before. `kind` names the clearest of the three
    differences, and `size` repeats it."""

    row: int
    column: int
    kind: str
    size: float
    level: float
    slope: float
    spread: float


@dataclass(frozen=True, eq=False, repr=False)
class Record(Answer):
    k: np.ndarray
    probs: np.ndarray
    stderr: np.ndarray
    map: np.ndarray
    map_log_posterior: float
    position_probs: np.ndarray
    segments: tuple[Segment, ...]
    intervals: tuple[Interval, ...]
    series: np.ndarray
    times: np.ndarray
    standardised: bool
    method: str
    num_chains: int = 0
    num_steps: int = 0
    sampling_seconds: float = 0.0
    model: str = ""
    models: dict[str, float] = field(default_factory=dict)
    reason: str = ""
    lines: tuple[Line, ...] = ()
    changes: tuple[Change, ...] = ()
    outliers: tuple[int, ...] = ()
    season: np.ndarray | None = None

    @property
    def columns(self) -> np.ndarray:
        """The series, with a row for each variable."""
        return self.series.reshape(len(self.series), -1).T
