"""One run of one job as a row: how it is timed, graded, stored and compared with an earlier one."""

import csv
import signal
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import stats

FALSE_ALARMS = 1e-3  # of grading an honest answer as wrong; for one number, at 4.07 standard errors
_DEGREES_OF_FREEDOM = 15  # most error bars come from the spread of 16 chains
_GRADES = ("right", "flagged", "raised", "wrong")  # from best to worst


class Outcome(NamedTuple):
    errors: Any  # each estimate minus the truth
    stated: Any  # the standard errors that came with them
    converged: Any
    evaluations: Any
    slack: float = 1e-4  # the standard error of the truth itself, or the least error that matters


Solve = Callable[[jax.Array], Outcome]


class Row(NamedTuple):
    job: str
    seed: int
    error: float  # root mean square, as is `stated`
    stated: float
    converged: bool
    grade: str
    evaluations: float
    seconds: float  # of CPU, with `compiling`
    compiling: float
    note: str = ""

    def __str__(self) -> str:
        return (
            f"{self.job:34} {self.seed:4} {self.error:9.3g} {self.stated:9.3g} "
            f"{'yes' if self.converged else 'no':>9} {self.grade:>7} {self.evaluations:11.3g} "
            f"{self.seconds:6.1f} {self.compiling:9.1f} {self.note}"
        ).rstrip()


HEADER = f"{'job':34} seed     error    stated converged   grade evaluations  CPU s compiling"


def grade(outcome: Outcome) -> str:
    """`flagged` if not converged; else `wrong` if any estimate is beyond its error bar."""
    if not outcome.converged:
        return "flagged"
    errors = np.abs(np.asarray(outcome.errors, float))
    allowed = stats.t(_DEGREES_OF_FREEDOM).isf(FALSE_ALARMS / 2 / errors.size)
    return (
        "right" if np.all(errors <= allowed * np.hypot(outcome.stated, outcome.slack)) else "wrong"
    )


def run_job(job: str, set_up: Callable[[], Solve], seeds: int, limit: float) -> Iterator[Row]:
    """A row for each seed, from at most `limit` CPU seconds. An exception becomes a row's note."""
    try:
        solve = set_up()
    except Exception as error:
        yield _raised(job, 0, error, 0.0, 0.0)
        return
    jax.clear_caches()  # so that a job's time does not depend on which others ran
    for seed in range(seeds):
        yield _measured(job, solve, seed, limit)


def _raised(job: str, seed: int, error: BaseException, seconds: float, compiling: float) -> Row:
    note = f"{type(error).__name__}: {' '.join(str(error).split())[:160]}"
    return Row(job, seed, np.nan, np.nan, False, "raised", np.nan, seconds, compiling, note)


def _measured(job: str, solve: Solve, seed: int, limit: float) -> Row:
    compiling, began = CompileClock(), time.process_time()
    try:
        with compiling, _cpu_limit(limit):
            outcome = jax.device_get(solve(jax.random.key(seed)))
    except (Exception, OutOfTime) as error:
        return _raised(job, seed, error, time.process_time() - began, compiling.seconds)
    cost = float(outcome.evaluations), time.process_time() - began, compiling.seconds
    verdict = bool(outcome.converged), grade(outcome)
    return Row(job, seed, rms(outcome.errors), rms(outcome.stated), *verdict, *cost)


def rms(values: Any) -> float:
    return float(np.sqrt(np.mean(np.square(np.asarray(values, float)))))


class OutOfTime(BaseException):
    """Not an `Exception`, so that no handler in the code being measured takes it for its own."""


@contextmanager
def _cpu_limit(seconds: float) -> Iterator[None]:
    def stop(*_: Any) -> None:
        raise OutOfTime(f"no answer in {seconds:g} CPU s")

    signal.signal(signal.SIGPROF, stop)
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


class CompileClock:
    """CPU seconds of tracing and compiling. JAX reports when each such span begins and ends."""

    def __init__(self) -> None:
        self.seconds, self._depth, self._began = 0.0, 0, 0.0

    def __enter__(self) -> None:
        jax.monitoring.register_scalar_listener(self._begin)
        jax.monitoring.register_event_duration_secs_listener(self._end)

    def __exit__(self, *_: Any) -> None:
        jax.monitoring.clear_event_listeners()

    def _begin(self, event: str, *_: Any, **__: Any) -> None:
        if event.startswith("/jax/core/compile/"):
            self._began = self._began if self._depth else time.process_time()
            self._depth += 1

    def _end(self, event: str, *_: Any, **__: Any) -> None:
        if event.startswith("/jax/core/compile/") and self._depth:
            self._depth -= 1
            self.seconds += 0 if self._depth else time.process_time() - self._began


def save(path: Path, rows: Sequence[Row]) -> None:
    with path.open("w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(Row._fields)
        writer.writerows([f"{x:.4g}" if isinstance(x, float) else x for x in row] for row in rows)


def load(path: Path) -> list[Row]:
    parsers: dict[str, Any] = Row.__annotations__ | {"converged": "True".__eq__}
    with path.open(newline="") as file:
        return [
            Row(**{name: parsers[name](text) for name, text in line.items()})
            for line in csv.DictReader(file)
        ]


def worst_grade(rows: Sequence[Row]) -> str:
    return max((row.grade for row in rows), key=_GRADES.index)


def got_worse(now: Sequence[Row], before: Sequence[Row]) -> bool:
    return _GRADES.index(worst_grade(now)) > _GRADES.index(worst_grade(before))


def time_ratio(now: Sequence[Row], before: Sequence[Row]) -> float:
    """The CPU time of a first call that reaches the earlier error, over the earlier time.

    Compiling is a fixed cost, and the rest goes as 1 / error^2. The errors are the stated ones,
    as a few runs say little of the actual ones; so this is NaN unless every run was right.
    """
    if worst_grade([*now, *before]) != "right":
        return np.nan

    def cost(rows: Sequence[Row], factor: float) -> float:
        running = np.mean([row.seconds - row.compiling for row in rows])
        return float(max(row.compiling for row in rows) + factor * running)

    stated, earlier = (rms([row.stated for row in rows]) for rows in (now, before))
    return cost(now, (stated / earlier) ** 2 if earlier else 1) / cost(before, 1)
