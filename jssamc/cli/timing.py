"""The time of each row of a table."""

import re

import numpy as np

from jssamc.problems.changepoint.times import first_disorder, in_steps

from . import dates, numbers
from .columns import Column, is_named
from .table import Table

# Columns that may make a time together, and how a number in each is written in a date.
_PARTS = "year|yr|jahr", "quarter", "month|monat", "week", "day|tag", "hour"
_WRITTEN = {"quarter": "Q{}", "week": "W{}", "hour": "{}:00"}
_REMEDIES = "name the times with --time; or pass --ignore-times to take the rows as evenly spaced."


def joined(columns: list[Column]) -> list[str]:
    def written(column: Column) -> list[str]:
        form = _WRITTEN.get(str(column.name).lower(), "{}") if len(columns) > 1 else "{}"
        return [form.format(cell) if cell.isdecimal() else cell for cell in column.cells]

    return [" ".join(parts) for parts in zip(*map(written, columns), strict=True)]


def _first_repeat(cells: list[str]) -> tuple[int, int] | None:
    seen: dict[str, int] = {}
    again = (row for row, cell in enumerate(cells) if seen.setdefault(cell, row) != row)
    return next(((seen[cells[row]], row) for row in again if re.search(r"\d", cells[row])), None)


def completed(candidates: list[Column]) -> list[Column]:
    """The first with digits or, if that repeats, the columns that make a time together."""
    first = [c for c in candidates if re.search(r"\d", "".join(c.sample))][:1]
    parts = [c for name in _PARTS for c in candidates if is_named(c.name, name)]
    dated = [c for c in candidates if c.kind == "date"]
    groups = (dated[:2], dated[:1] + parts[-1:], parts) if _first_repeat(joined(first)) else ()
    distinct = (group for group in groups if len(group) > 1 and not _first_repeat(joined(group)))
    return next((group for group in distinct if dates.readings(joined(group))), first)


def refuse_repeats(table: Table, timed: list[Column]) -> None:
    if pair := _first_repeat(cells := joined(timed)):
        a, b = pair
        differing = (c for c in table.columns if c.cells[a] != c.cells[b])
        key = min(differing, key=lambda c: len(set(c.cells)), default=None)
        grouped = key and 2 * len(set(key.cells)) <= len(cells)
        where = f"{key.name}={key.cells[a]}"[:80] if key and grouped else "COLUMN=VALUE"
        raise ValueError(
            f"Lines {table.lines[a]} and {table.lines[b]} both have the time {cells[a][:40]!r}. "
            f"Keep one row for each time; choose one series with --where {where!r}; {_REMEDIES}"
        )


def _merit(times: np.ndarray) -> tuple[int, bool, float]:
    """How many of the times were read, whether they are in order, and how evenly spaced."""
    known = times[np.isfinite(times)]
    ordered = len(known) > 1 and not first_disorder(known)
    return len(known), ordered, -in_steps(known, len(known))[-1] if ordered else 0


def row_times(timed: list[Column], lines: list[int], notes: list[str]) -> np.ndarray | None:
    """In steps, or None if they cannot be read. What had to be assumed is added to `notes`."""
    cells, plain = joined(timed), len(timed) == 1 and timed[0].kind in ("number", "quantity")
    decimal = "," if "," in "".join(cells) else "."
    readings = [numbers.parse(cells, decimal, None)[0]] if plain else []
    if not plain or re.fullmatch(r"[12]\d{3}(\.?\d\d|\d{4})", cells[0]):  # such as 202401
        readings += dates.readings(cells)
    times, *rivals = sorted([*readings, np.full(len(cells), np.nan)], key=_merit, reverse=True)
    known, unread = np.flatnonzero(np.isfinite(times)), np.flatnonzero(~np.isfinite(times))
    if not _merit(times)[1] and (len(known) < 2 or any(cells[row] for row in unread)):
        notes.append(f"Times such as {cells[0][:40]!r} cannot be read, so they were taken as even.")
        return None
    if row := first_disorder(times[known]):
        raise ValueError(
            f"The time {cells[known[row]][:40]!r} at line {lines[known[row]]} is out of order. "
            f"Correct it or sort the rows; {_REMEDIES}"
        )
    if not plain and _merit(rivals[0])[:2] == (len(known), True):
        example = f"{cells[known[1]][:40]!r} is {times[known[1]].astype('M8[D]')}"
        notes.append(f"The dates can be read in two ways. In the more even, as taken, {example}.")
    if times[known[1]] < times[known[0]]:
        where = f"The times go backwards at line {lines[known[1]]}"
        notes.append(f"{where}. The rows keep their order, so a rise is reported as a fall.")
    if unread.size:
        which = f"{unread.size:,}, the first at line {lines[unread[0]]}"
        notes.append(f"Times that cannot be read were put evenly between the others: {which}.")
    rows = np.arange(len(cells))  # beyond the known times, each row is one step
    return rows + np.interp(rows, known, in_steps(times[known], len(known)) - known)
