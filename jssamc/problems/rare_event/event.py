"""The event as the loops on the host see it: its margins at rows of standard normal numbers."""

from dataclasses import dataclass

import numpy as np

from jssamc.partitions import tie_slack
from jssamc.support import as_floats, float_type
from jssamc.target import Counter
from jssamc.target.batches import Batches

from .._shared import Solve
from .score import Margins, Score, Setting

_LEAST_BATCH, _POOL_BATCH = 16, 256  # a pool gets so many rows at once, if there are as many
_BATCHES_A_CALL = 16  # of a JAX function


@dataclass
class Event:
    """It counts the evaluations that are `spent`, and the `nans` among them."""

    solve: Solve
    score: Score
    setting: Setting
    threshold: float
    size: int
    num_margins: int
    is_host: bool
    spent: int = 0
    nans: int = 0
    has_numbers: bool = False  # whether any margin so far was not NaN

    @property
    def batch(self) -> int:
        """Ask for rows in multiples of this."""
        return max(self.solve.num_chains, _LEAST_BATCH)

    @property
    def call_size(self) -> int:
        """The rows between looks at the clock, and between writes to the journal."""
        if self.solve.pool is not None:
            return self.batch * max(_POOL_BATCH // self.batch, 1)
        return self.batch * (1 if self.is_host else _BATCHES_A_CALL)

    @property
    def level(self) -> float:
        """The threshold, rounded as the scores are."""
        return as_floats(self.threshold)[()]

    def scores(self, points: np.ndarray) -> np.ndarray:
        """A row of margins for each row of `points`, as the user's function gives them."""
        starts = range(0, len(points), self.call_size)
        rows = points.astype(float_type())
        return np.concatenate([self._called(rows[i : i + self.call_size]) for i in starts])

    def margins(self, points: np.ndarray) -> np.ndarray:
        """Less the threshold, with -inf for NaN."""
        return np.fmax(self.scores(points) - self.level, -np.inf)

    def _called(self, rows: np.ndarray) -> np.ndarray:
        width, calls = (len(rows), 1) if self.is_host else (self.batch, _BATCHES_A_CALL)
        batches = Batches(Margins(self.score.fn), self.setting, Counter(), width, per_call=calls)
        if self.is_host or self.solve.file is None:
            table = batches(rows)
        else:
            table = self.solve.journaled(batches, rows, self.num_margins)
        self.spent += len(rows)
        self.nans += int(np.isnan(table).any(1).sum())
        self.has_numbers |= not np.isnan(table).all()
        is_tied = (table < self.level) & (table >= self.level - tie_slack(self.level))
        return np.where(is_tied, self.level, table).astype(float)
