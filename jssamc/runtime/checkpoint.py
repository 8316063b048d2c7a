"""A solve's file: what was asked, its plan, where its run stands, and the evaluations since."""

import contextlib
import secrets
import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from jssamc.planning.plan import Plan
from jssamc.runtime import archive, trees
from jssamc.runtime.journal import RECORD, Journal, JournalFile
from jssamc.runtime.resuming import (
    AnotherRunError,
    Arrays,
    Header,
    Place,
    RunIdentity,
    require_same,
)
from jssamc.support import PyTree

KIND = "checkpoint"
_SHORTEST_GAP, _LONGEST_GAP = 0.5, 60.0  # seconds between writes
_AT_RISK = 1 / 20  # of the work so far; and the most of the time that goes on writing
_MOST_RECORDS = 100_000  # in the journal's memory, beyond which a write is due


@dataclass(frozen=True, eq=False, repr=False)
class StoredCheckpoint:
    """What `load` finds in a checkpoint. Estimates need its functions: repeat the call for them.

    Example:
        >>> _ = jssamc.run(key, sampler, start, num_steps=100_000, checkpoint="run.npz")
        >>> stored = jssamc.load("run.npz")
        >>> print(stored.num_steps, stored.arrays["state.chains.draws.position"].shape[1:])
        100000 (2, 20)
    """

    settings: dict[str, str]
    num_steps: int
    plan: Plan | None
    arrays: Arrays  # the chains' state, by pytree path, with the chains on the last axis

    def __repr__(self) -> str:
        return f"StoredCheckpoint({self.settings.get('the sampler')}, {self.num_steps:,} steps)"


def float_type_in(path: Path) -> str | None:
    """Of the run in a checkpoint that this version began; or that an earlier one did in float32."""
    with contextlib.suppress(OSError, ValueError, KeyError):  # opening it will name the cause
        header, arrays = archive.read(path, KIND)
        kind = arrays["state.chains.walkers.logdensity"].dtype.name
        return kind if "question" in header else "float32"
    return None


class Checkpoint:
    """Open, and locked, for one solve. Only the process that `writes` changes anything.

    Args:
        question: what the solve was asked, by name. The file must have been asked the same.
        given: the user's functions by name, which a stored plan refers to.
        like: holds an example of each of the user's pytree classes.
    """

    def __init__(
        self,
        path: Path,
        every: float | None,
        journal: Journal,
        question: dict[str, str],
        given: dict[str, Any],
        like: PyTree,
    ):
        self._path, self._every, self._journal = path, every, journal
        self._question, self._given, self._like = question, given, like
        self.header: Header = {"salt": secrets.token_hex(16), "first asked": {}}
        self.arrays: Arrays = {}
        self._file: JournalFile | None = None
        self._opened, self._due, self._has_new_records = time.monotonic(), 0.0, False

    @contextlib.contextmanager
    def opened(self, writes: bool, is_alone: bool) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            if writes:
                with contextlib.suppress(OSError):  # a finished run opens in a read-only folder
                    self._file = stack.enter_context(contextlib.closing(JournalFile(self._path)))
            try:
                self._read(writes)
                if self._file is not None and is_alone:
                    kept = self.arrays.pop("journal", np.zeros(0, np.uint8)).view(RECORD)
                    records = np.concatenate([kept, self._file.read()])
                    self._journal.open(bytes.fromhex(self.header["salt"]), records, self._append)
                yield
            except AnotherRunError as difference:
                self._has_new_records = False
                raise archive.Refusal(
                    f"the checkpoint {self._path} is from another run: {difference}. It was left "
                    "as it is. Repeat the call that made it, or use another path."
                ) from None
            finally:
                if self._has_new_records:
                    with contextlib.suppress(OSError):  # then the journal's file keeps them
                        self._write(self._journal.records())

    def _read(self, writes: bool) -> None:
        self._exists = self._path.exists()
        if not self._exists:
            if writes:
                archive.check_writable(self._path)
            if self._file is not None:
                self._file.clear()
            return
        header, self.arrays = archive.read(self._path, KIND)
        if header["format"] != f"jssamc {KIND}":
            raise archive.Refusal(f"{self._path} is not a checkpoint. Open it with jssamc.load.")
        self.header |= header
        is_run = self._question["the problem"] == "run"
        if "question" not in header and not is_run:
            raise archive.Refusal(
                f"the checkpoint {self._path} is from an earlier jssamc, which kept no plan, so "
                "this call cannot go on from it. It was left as it is, and jssamc.load opens it. "
                "Use another path, or finish the run with the jssamc that began it."
            )
        stored = header.get("question", self._question)
        if not (is_run and self.has_run and stored["the problem"] == "run"):
            require_same(stored, self._question)  # a run's own settings say more

    @property
    def has_run(self) -> bool:
        return "steps" in self.header

    def plan(self) -> Plan | None:
        with archive.refusing_damage(self._path, KIND):
            decoder = trees.Decoder(self.arrays, self._like, self._given)
            return decoder.decoded(self.header.get("plan"))

    def first_asked(self, name: str, limit: float) -> float:
        """`limit`, or the smaller one that the file's first call had for it."""
        first = self.header["first asked"].setdefault(name, repr(float(limit)))
        return min(float(first), limit)

    def begin(self, run: RunIdentity, plan: Plan | None) -> None:
        """From here on the file is for this run."""
        self._run, self._plan_arrays = run, Arrays()
        self._plan = trees.Encoder(self._plan_arrays, self._given).encoded(plan, "plan")

    def resumed(self) -> Place:
        with archive.refusing_damage(self._path, KIND, AnotherRunError):
            place = self._run.resumed(self.header, self.arrays)
        if place.steps or self.header["steps"] == 0:
            with self._journal.paused():
                self._run.require_same_functions(self.header, self.arrays, place.state)
        return place

    def check_writable(self) -> None:
        archive.check_writable(self._path)

    def is_due(self) -> bool:
        return time.monotonic() >= self._due or len(self._journal.covered) > _MOST_RECORDS

    def write(self, place: Place) -> None:
        with self._journal.paused():
            header, arrays = self._run.stored(place)
        began = time.monotonic()
        self.header |= header | {"plan": self._plan}
        self.arrays = arrays | self._plan_arrays
        try:
            self._write(records := self._journal.uncovered())
        except PermissionError as error:  # Windows replaces no file that another program has open
            if not self._exists:
                raise
            warnings.warn(f"{error.strerror} The run goes on.", RuntimeWarning, stacklevel=2)
        now = time.monotonic()
        gap = min(_AT_RISK * (now - self._opened), _LONGEST_GAP)
        # Where the journal has the work, nothing is at risk, and a write's probes are paid for.
        gap = max(_LONGEST_GAP if len(records) else gap, (now - began) / _AT_RISK, _SHORTEST_GAP)
        self._due = now + (gap if self._every is None else self._every)

    def _append(self, records: bytes) -> None:
        assert self._file is not None
        if not self._exists:  # no sooner, so that a call with a mistake in it leaves no file
            self._write(np.zeros(0, RECORD))
        self._file.append(records)
        self._has_new_records = True

    def _write(self, records: np.ndarray) -> None:
        own = {name: x for name, x in self.header.items() if name not in archive.RESERVED}
        arrays = self.arrays | {"journal": records.view(np.uint8)}
        archive.write(self._path, KIND, own | {"question": self._question}, arrays)
        self._exists, self._has_new_records = True, False
        if self._file is not None:
            self._file.clear()
