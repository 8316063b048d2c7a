"""A table's columns, and what each is for: the series, its times, or neither."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

from . import numbers
from .source import SAMPLE

TIME = "time|date|datetime|time ?stamp|year|yr|month|week|day|quarter|hour|period|epoch|t"
TIME += "|jahr|monat|tag|datum|zeit"
TIME_OR_INDEX = TIME + r"|step|index|idx|id|i|row|rownames|obs|no\.?|#|unnamed: \d+"
RESAVE = "Open the workbook in a spreadsheet and save it, so that its formulas are computed."
# A quantity is a number that may have a unit, or be a limit such as <1.
TESTS = {"number": numbers.is_number, "date": numbers.is_date, "quantity": numbers.is_quantity}


def is_named(name: object, pattern: str) -> bool:
    """With or without a unit in brackets."""
    return bool(re.fullmatch(rf"({pattern})( ?[(\[].*)?", str(name), re.IGNORECASE))


def kind_of(cells: list[str]) -> str:
    """What most of the cells hold: a key of `TESTS`, "text" or "empty"."""
    present = [cell for cell in cells if not numbers.is_missing(cell)]
    fitting = (kind for kind, test in TESTS.items() if 2 * sum(map(test, present)) >= len(present))
    return next(fitting, "text") if present else "empty"


@dataclass(eq=False)
class Column:
    name: str | int  # its number, counted from 1, if it has no heading
    cells: list[str]

    def __repr__(self) -> str:
        return repr(self.name[:40] if isinstance(self.name, str) else self.name)

    @cached_property
    def sample(self) -> list[str]:
        """Of the filled cells, from top to bottom, as a column may start late."""
        cells = [cell for cell in self.cells if cell]
        return [c for c in cells[:: len(cells) // SAMPLE + 1] if not numbers.is_missing(c)]

    @cached_property
    def kind(self) -> str:
        return kind_of(self.sample)

    @cached_property
    def counts(self) -> bool:
        """Whether it goes up or down in equal steps, as an index does."""
        top = [numbers.split(cell)[0] for cell in self.cells[:SAMPLE] if numbers.is_quantity(cell)]
        return 2 * len(top) > min(len(self.cells), SAMPLE) and numbers.is_evenly_spaced(top)

    @property
    def is_sparse(self) -> bool:
        """As notes beside a table are."""
        return 2 * sum(map(bool, self.cells)) < len(self.cells)


def titles(columns: Iterable[Column]) -> str:
    return ", ".join(map(repr, list(columns)[:40]))


def timelike(columns: list[Column], names: str = TIME_OR_INDEX) -> list[Column]:
    """The most telling first: dates, columns with one of these names, and those that count."""
    dates = [c for c in columns if c.kind == "date"]
    named = [c for c in columns if c.kind != "empty" and is_named(c.name, names)]
    return list(dict.fromkeys(dates + named + [c for c in columns if c.counts]))


def only_series(columns: list[Column], delimiter: str | None) -> Column:
    """The one column that could be the series. An awkward one counts, and is never passed over."""
    if len(columns) == 1 and not is_named(columns[0].name, "year|date|index"):
        return columns[0]
    timed, headed = timelike(columns), [c for c in columns if isinstance(c.name, str)]
    measured = [
        c
        for c in columns
        if c not in timed and (c in headed or not headed or not c.is_sparse)
        if c.kind == "quantity" or 10 * sum(map(numbers.is_number, c.sample)) > len(c.sample)
    ]
    # A constant, such as a station's number, is the series only if nothing else can be.
    found = [c for c in measured if len({*filter(numbers.is_quantity, {*c.cells})}) > 1] or measured
    if not found and timed and all(c.kind != "empty" for c in headed):
        # A time that follows a count is a duration, and a count that follows a time is a ramp.
        first, numeric = min(timed, key=columns.index), [c for c in columns if c.kind == "number"]
        later = [c for c in numeric if columns.index(c) > columns.index(first)]
        found = [c for c in later if first.counts and not c.counts]
        found = found or [c for c in numeric if not is_named(c.name, TIME_OR_INDEX)]
        found = [c for c in found if c is not columns[0] or numeric == columns] or later
    if not found:
        raise ValueError("No column holds numbers, but for times. Name one with --column.")
    if len(found) > 1:
        unsaved = titles(c for c in found if numbers.UNSAVED in str(c.sample))
        halves = not headed and delimiter == "," and len(columns) == 2
        raise ValueError(
            f"Several columns hold numbers: {titles(found)}. Choose one with --column, or "
            "repeat that for columns that change together."
            + (" If the commas are decimal marks, pass --decimal ','." if halves else "")
            + (f" No values are saved for {unsaved}. {RESAVE}" if unsaved else "")
        )
    return found[0]
