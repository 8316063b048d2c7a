"""Runs jobs with known answers, and prints a row for each.

    python -m experiments.suite DATA [--quick] [--only PATTERN] [--save FILE] [--against FILE]

A row is `right`, `flagged` (not converged), `wrong` (converged, yet beyond its error bars) or
`raised`. Every job starts with nothing compiled, unless JAX_COMPILATION_CACHE_DIR is set.
For timings, pin it to one core, as with `taskset -c 0`.
To measure another version of jssamc, copy this `experiments` folder into a checkout of it.
"""

import argparse
import re
import warnings
from collections import Counter
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import jax
import numpy as np
from scipy import stats

import jssamc
from experiments.suite import rows
from experiments.suite.jobs import EXTRA, JOBS, QUICK

SLOWER = 1.25  # the ratio of times to equal error above which a job is marked


def chosen(quick: bool, only: str | None) -> list[str]:
    names = QUICK if quick else JOBS
    if only is None:
        return [name for name in names if not re.match("|".join(EXTRA), name)]
    return [name for name in names if re.search(only, name)]


def compare(now: Sequence[rows.Row], before: Sequence[rows.Row]) -> int:
    """Prints a line for each job that both have, and returns how many have a worse grade."""
    print(f"\n{'job':34}  before     now  time to equal error")
    worse, ratios = 0, []
    for job in dict.fromkeys(row.job for row in now):
        new, old = ([row for row in table if row.job == job] for table in (now, before))
        if old:
            ratio, fell = rows.time_ratio(new, old), rows.got_worse(new, old)
            mark = "WORSE" if fell else "slower" if ratio > SLOWER else ""
            grades = f"{rows.worst_grade(old):>7} {rows.worst_grade(new):>7}"
            print(f"{job:34} {grades} {ratio:6.2f} {mark}".rstrip())
            worse += fell
            ratios += [ratio] if np.isfinite(ratio) else []
    print(f"{worse} got worse.")
    if ratios:
        print(
            f"The ratios' geometric mean is {stats.gmean(ratios):.2f}; at most {max(ratios):.2f}."
        )
    return worse


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m experiments.suite",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("data", type=Path, help="the folder of data and reference answers")
    parser.add_argument("--quick", action="store_true", help="a job or two of each kind")
    parser.add_argument("--only", metavar="PATTERN", help="a regular expression; . runs every job")
    parser.add_argument("--list", action="store_true", help="name the jobs, and run none")
    parser.add_argument("--seeds", type=int, default=1, metavar="N")
    parser.add_argument("--limit", type=float, default=300, help="CPU seconds for one run")
    parser.add_argument("--save", type=Path, metavar="FILE", help="write the rows as CSV")
    parser.add_argument("--against", type=Path, metavar="FILE", help="compare with saved rows")
    options = parser.parse_args()
    try:
        names = chosen(options.quick, options.only)
        before = rows.load(options.against) if options.against else None
    except (re.error, OSError) as error:
        parser.error(str(error))
    if not names:
        parser.error(f"no job matches {options.only!r}; --only . --list names them all")
    if options.list:
        return print(*names, sep="\n")
    if not options.data.is_dir():
        parser.error(f"{options.data} is not a folder; docs/performance.md says what it holds")
    warnings.simplefilter("ignore", RuntimeWarning)  # the verdict is in the row
    print(f"jssamc from {Path(jssamc.__file__).parent}, jax {jax.__version__}\n{rows.HEADER}")
    table: list[rows.Row] = []
    for name in names:
        set_up = partial(JOBS[name], options.data)
        for row in rows.run_job(name, set_up, options.seeds, options.limit):
            table.append(row)
            print(row, flush=True)
            if options.save:
                rows.save(options.save, table)
    counts = Counter(row.grade for row in table)
    minutes = sum(row.seconds for row in table) / 60
    print(*(f"{n} {grade}," for grade, n in counts.items()), f"in {minutes:.1f} CPU minutes.")
    if before is not None and compare(table, before):
        raise SystemExit(1)


if __name__ == "__main__":
    main()
