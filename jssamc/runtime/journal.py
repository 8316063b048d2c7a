"""The values that a solve's host functions have returned, so that none is paid for twice.

A solve is a deterministic function of its key and of those values. After a crash it therefore
replays its plan, or its run since the last checkpoint, with the values looked up by their inputs.
Each one is appended to a file as soon as it is known. That file also carries the checkpoint's lock.
"""

import contextlib
import errno
import hashlib
import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jssamc.runtime.budget import Deadline
from jssamc.runtime.pools import Pool, outcomes
from jssamc.runtime.resuming import AnotherRunError
from jssamc.target.functions import Request

RECORD = np.dtype([("key", "V16"), ("value", "<f8")])
_ROUNDING = 1e-6  # a batch of another size may round otherwise
_locked: set[Path] = set()  # the system's lock does not keep this process's own threads apart


class Journal:
    """It watches the host functions. Without a file, it only keeps the deadline and the pool."""

    def __init__(self, deadline: Deadline, pool: Pool | None = None) -> None:
        self._pool = pool
        self.error: BaseException | None = None
        self._deadline, self._is_paused, self._replayed = deadline, False, 0
        self._append: Callable[[bytes], None] | None = None
        self._values: dict[bytes, float] = {}
        self._unchecked: set[bytes] = set()  # from an earlier process, whose function may differ
        self._recent: set[bytes] = set()
        self.covered: set[bytes] = set()  # needless once the run's present state is in the file

    def open(self, salt: bytes, records: np.ndarray, append: Callable[[bytes], None]) -> None:
        """The `salt` is the checkpoint's own, so that no record of another can match."""
        self._salt, self._append = salt, append
        self._values = dict(records.tolist())
        self._unchecked = set(self._values)

    def values(self, number: int, request: Request) -> list[np.ndarray]:
        if self._pool is None:
            request = request._replace(call_for=None)
        groups = request.groups
        if request.call_for and groups:  # a pool gets all rows at once
            groups = [np.concatenate(groups)]
        if self._is_paused or self._append is None:
            return [x for rows in groups for _, x in self._paid(request, rows)]
        shared = b"".join([bytes([number]), *(x.tobytes() for x in request.shared)])
        prefix = hashlib.blake2b(shared, key=self._salt, digest_size=RECORD["key"].itemsize)

        def key_of(row: int) -> bytes:
            digest = prefix.copy()
            digest.update(b"".join(x[row].tobytes() for x in request.columns))
            return digest.digest()

        return [self._recalled(request, rows, [*map(key_of, rows)]) for rows in groups]

    def _paid(self, request: Request, rows: np.ndarray) -> Iterator[tuple[Any, np.ndarray]]:
        """Rows with their values, as they arrive. A worker's exception waits for the others."""
        if not self._is_paused:
            self._deadline.check()
        if self._pool is None or request.call_for is None:
            yield rows, request.evaluate(rows)
            return
        errors, calls = [], [*map(request.call_for, rows)]
        for row, outcome in zip(rows, outcomes(self._pool, calls), strict=True):
            if isinstance(outcome, Exception):
                errors.append(outcome)
            else:
                yield [row], outcome
        if errors:
            raise errors[0]

    def _recalled(self, request: Request, rows: np.ndarray, keys: list[bytes]) -> np.ndarray:
        assert self._append is not None
        entries = {row: _entries(key, request.width) for row, key in zip(rows, keys, strict=True)}
        for row, own in entries.items():
            if own[-1] in self._unchecked:
                self._spot_check(request, row, own)
        if new := {own[-1]: row for row, own in entries.items() if own[-1] not in self._values}:
            self._deadline.note_new_work()
            for done, values in self._paid(request, np.array([*new.values()])):
                paid = dict(zip((x for row in done for x in entries[row]), values, strict=True))
                self._append(np.array([*paid.items()], RECORD).tobytes())
                self._values.update(paid)
        asked = [key for own in entries.values() for key in own]
        self._recent.update(asked)
        return np.array([self._values[key] for key in asked])

    def _spot_check(self, request: Request, row: int, keys: list[bytes]) -> None:
        """The 1st, 2nd, 4th, 8th... value to be replayed is evaluated again, to notice an edit."""
        self._unchecked.discard(keys[-1])
        self._replayed += 1
        if self._replayed.bit_count() == 1:
            with self.paused():
                ((_, now),) = self._paid(request, np.array([row]))
            then = [self._values[key] for key in keys]
            if not np.allclose(now, then, _ROUNDING, _ROUNDING, equal_nan=True):
                raise AnotherRunError("a NumPy function gives other values than it did")

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        """For probes, which must reach the function itself, whatever the time."""
        self._is_paused = True
        try:
            yield
        finally:
            self._is_paused = False

    def cover_recent(self) -> None:
        """What was asked for since the last such call has gone into the run's state."""
        self.covered |= self._recent
        self._recent = set()

    def keep_recent(self) -> None:
        """It will be asked for again at every resume, as the scores of the starts are."""
        self.covered -= self._recent
        self._recent = set()

    def uncovered(self) -> np.ndarray:
        """The records that a checkpoint of the present state needs. The rest are dropped."""
        for key in self.covered:
            self._values.pop(key, None)
        self.covered = set()
        return self.records()

    def records(self) -> np.ndarray:
        return np.array([*self._values.items()], RECORD)


def _entries(key: bytes, width: int) -> list[bytes]:
    """A key for each number of a value. The input's own comes last, so it marks a whole value."""
    return [*(key[:-4] + i.to_bytes(4) for i in range(width - 1)), key]


class JournalFile:
    """`.NAME.journal`, beside a checkpoint. It is locked from here until `close`.

    The operating system holds the lock, and drops it when the process ends, however it ends.
    """

    def __init__(self, checkpoint: Path):
        self._path = checkpoint.with_name(f".{checkpoint.name}.journal")
        in_use = ValueError(
            f"the checkpoint {checkpoint} is in use by another run, and was left as it is. Wait "
            "for that run to end, or use another path."
        )
        if self._path in _locked:
            raise in_use
        while True:
            descriptor = os.open(self._path, os.O_RDWR | os.O_CREAT | os.O_APPEND, 0o600)
            self._file = open(descriptor, "ab+", buffering=0)  # noqa: SIM115
            if not _lock(descriptor):
                self._file.close()
                raise in_use
            with contextlib.suppress(FileNotFoundError):  # its last holder may have just removed it
                if os.path.samestat(os.fstat(descriptor), os.stat(self._path)):
                    break
            self._file.close()
        _locked.add(self._path)

    def read(self) -> np.ndarray:
        """A record that a crash cut short is dropped."""
        self._file.seek(0)
        content = self._file.read()
        self._file.truncate(len(content) - len(content) % RECORD.itemsize)
        return np.frombuffer(content, RECORD, len(content) // RECORD.itemsize)

    def append(self, records: bytes) -> None:
        self._file.write(records)

    def clear(self) -> None:
        self._file.truncate(0)

    def close(self) -> None:
        with contextlib.suppress(OSError):  # Windows removes no file that is open
            if not os.fstat(self._file.fileno()).st_size:
                self._path.unlink()
        self._file.close()
        _locked.discard(self._path)


def _lock(descriptor: int) -> bool:
    """False if another process has it. Unlike `flock`, `lockf` does not pass to forked workers."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:  # any other error is from a file system that has no locks
        return error.errno not in (errno.EACCES, errno.EAGAIN)
    return True
