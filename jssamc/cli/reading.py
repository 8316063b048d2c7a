"""From a file to the series, its times and its labels."""

import sys
from argparse import Namespace
from contextlib import nullcontext
from typing import NamedTuple

import numpy as np

from . import numbers, timing
from .columns import RESAVE, TIME, TIME_OR_INDEX, Column, is_named, only_series, timelike, titles
from .source import Source, read_text
from .summaries import summary_rows
from .table import Table, find_table

MAX_BYTES = 256 * 2**20


class Series(NamedTuple):
    names: list[str | int]  # a column with no heading has its number, counted from 1
    values: np.ndarray  # a table, with NaN where a value is missing
    time_names: list[str | int]
    times: np.ndarray | None
    labels: list[str] | None
    skipped: dict[int, str]  # why each line was left out
    notes: list[str]


def _source(args: Namespace) -> Source:
    with nullcontext(sys.stdin.buffer) if args.file == "-" else open(args.file, "rb") as file:
        data = file.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise ValueError(f"The file is larger than the limit of {MAX_BYTES >> 20} MB. Split it.")
    if data.startswith(b"PK\x03\x04"):
        from .workbook import read_workbook  # openpyxl is slow to import

        return read_workbook(data, args.sheet)
    if args.sheet is not None:
        raise ValueError("--sheet is for .xlsx workbooks, and this file is none. Leave it out.")
    return read_text(data, args.delimiter, args.decimal, [args.encoding] if args.encoding else [])


def _values(table: Table, column: Column, args: Namespace, delimiter: str | None) -> np.ndarray:
    values, faults = numbers.parse(column.cells, args.decimal, delimiter)
    missing = np.flatnonzero(~np.isfinite(values)).tolist()
    for row in [*faults, *([] if args.drop_missing else missing)][:1]:
        cell, place = column.cells[row], f"Row {row} (line {table.lines[row]}) of column {column}"
        if cell.startswith(numbers.UNSAVED):
            raise ValueError(f"{place} holds a formula with no saved value. {RESAVE}")
        if faults:
            raise ValueError(
                f"{place} holds {cell[:40]!r}, which is {faults[row]}. Correct it, or empty the "
                "cell and pass --drop-missing."
            )
        raise ValueError(
            f"{place} {f'holds {cell[:40]!r}' if cell else 'is empty, or a blank line'}; missing "
            f"or infinite values in all: {len(missing)}. Pass --drop-missing to leave them out."
        )
    table.skipped |= {table.lines[row]: "a missing value" for row in missing}
    return values


def read_series(args: Namespace) -> Series:
    """`args` has the command's input options."""
    source = _source(args)
    table, notes = find_table(source, frozenset(args.skip_line)), source.notes
    for name, _, wanted in (condition.partition("=") for condition in args.where):
        cells = table.named(name).cells
        if wanted not in cells:
            raise ValueError(f"No row has {wanted!r}. Try --where {f'{name}={cells[0][:40]}'!r}.")
        table.leave_out({row: "by --where" for row, cell in enumerate(cells) if cell != wanted})
    timed, chosen = [*map(table.named, args.time)], [*dict.fromkeys(map(table.named, args.column))]
    chosen = chosen or [only_series([c for c in table.columns if c not in timed], source.delimiter)]

    others = [column for column in table.columns if column not in chosen]
    indexing = timed + timelike(others)
    words = [c for c in others if c.kind in ("text", "quantity")]
    naming = [c.cells for c in indexing + words if not c.is_sparse or c is table.columns[0]]
    first = numbers.parse(chosen[0].cells, args.decimal, source.delimiter)[0]
    dates = next((column.cells for column in indexing if column.kind != "text"), [])
    table.leave_out(summary_rows(first, dates, naming, table.lines, args.keep_line))
    values = np.column_stack([_values(table, column, args, source.delimiter) for column in chosen])

    timed, times = timed or timing.completed(timelike(others, TIME)), None
    if timed and not args.ignore_times:
        timing.refuse_repeats(table, timed)
        times = timing.row_times(timed, table.lines, notes)
    # What was taken for a time, or is empty, might have been meant as the series.
    passed = [c for c in others if c not in timed and (c in indexing or c.kind == "empty")]
    passed = [c for c in passed if isinstance(c.name, str) and not is_named(c.name, TIME_OR_INDEX)]
    if passed and not args.column:
        notes.append(f"Column {titles(passed)} was passed over, as it is empty or like a time.")
    labels = next((c for c in (timing.joined(timed), *naming) if 2 * len(set(c)) > len(c)), None)
    names, used = [c.name for c in chosen], [c.name for c in timed if times is not None]
    return Series(names, values, used, times, labels, dict(sorted(table.skipped.items())), notes)
