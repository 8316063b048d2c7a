"""Finding the table among a file's rows: its header, its body, and the lines around them."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

from .columns import TESTS, TIME_OR_INDEX, Column, is_named, kind_of, titles
from .numbers import LIMITS, is_evenly_spaced, is_missing, is_number, is_quantity
from .source import SAMPLE, Row, Source, is_comment


@dataclass
class Table:
    columns: list[Column]
    lines: list[int]  # of each row in the file
    headings: list[list[str]]  # the header, then each other row over the body, from the nearest
    skipped: dict[int, str]  # why each line was left out

    def named(self, wanted: str) -> Column:
        """By its name, or by its number counted from 1."""
        for names in self.headings[: 1 if wanted.isdecimal() else None]:
            for fold in (str, str.casefold):
                pairs = zip(names, self.columns, strict=False)
                found = [column for name, column in pairs if fold(name) == fold(wanted.strip())]
                if len(found) > 1:
                    raise ValueError(f"Several columns are {wanted!r}. Give the number of one.")
                if found:
                    return found[0]
        if wanted.isdecimal() and 1 <= int(wanted) <= len(self.columns):
            return self.columns[int(wanted) - 1]
        known = titles(self.columns)
        garbled = "" if known.isascii() else " If these names look wrong, pass --encoding."
        raise ValueError(f"There is no column {wanted!r}, only {known}.{garbled}")

    def leave_out(self, reasons: dict[int, str]) -> None:
        """`reasons` says why, for each row that is to go."""
        self.skipped |= {self.lines[row]: why for row, why in reasons.items()}
        lists: list[list[Any]] = [self.lines, *(column.cells for column in self.columns)]
        for items in lists:
            items[:] = [item for row, item in enumerate(items) if row not in reasons]


def _fits(cells: list[str], kinds: list[str]) -> list[bool]:
    """For each filled cell of a column of numbers or dates, whether it is one."""
    pairs = zip(cells, kinds, strict=False)
    return [
        TESTS[kind](cell) or (cell[0] in LIMITS and is_quantity(cell))
        for cell, kind in pairs
        if kind in TESTS and not is_missing(cell)
    ]


def _are_units(cells: list[str], names: list[str]) -> bool:
    """Whether a row explains the one above, rather than being the header under a title."""
    if all(re.fullmatch(r"[(\[].*[)\]]|[-=: ]*", cell) for cell in cells):
        return True
    timed = [any(is_named(cell, TIME_OR_INDEX) for cell in row) for row in (names, cells)]
    symbols = any(re.fullmatch(r"\S{0,5}[/%°²³^]\S{0,5}", cell) for cell in cells)
    return timed[0] or (symbols and not timed[1])


def _is_spoilt(index: int, rows: list[Row], names: list[str]) -> bool:
    """Whether a row under the header is data with a word for its value, and no second header."""
    cells = rows[index][1]
    if len(cells) == 1 and re.search(r"\d[.,]\d+\S?$", cells[0]):
        return True
    later = (row for _, row in rows[index + 1 : index + SAMPLE] if row != cells or len(row) == 1)
    return any(
        a and a == b and a not in names for row in later for a, b in zip(cells, row, strict=False)
    )


def _header(rows: list[Row], kinds: list[str]) -> tuple[int | None, int]:
    """The indices of the row of names, if there is one, and of the first row of the body."""
    used = max(i for i, kind in enumerate(kinds) if kind != "empty") + 1
    least = min(2, sum(kind in TESTS for kind in kinds))
    fitting = [[] if is_comment(cells) else _fits(cells, kinds) for _, cells in rows]
    fitting[0] = fitting[0] if len(rows[0][1]) > 1 or used == 1 else []  # a year as a title
    sound = [i for i, fits in enumerate(fitting) if fits and all(fits)]
    first = next((i for i in sound if len(fitting[i]) >= least), sound[0] if sound else len(rows))
    # Titles can hold numbers, but they come before the last row that is all words.
    worded = max(
        (i for i in range(first) if len(fitting[i]) >= least and not any(fitting[i])), default=-1
    )
    header, start, best = None, 0, 0
    for i, (_, cells) in enumerate(rows[:first]):
        fits = fitting[i]
        names: list[str] = [] if header is None else rows[header][1]
        if i > worded and fits and (all(fits) or (any(fits) and best >= used)):
            break
        if best >= used and fits and _is_spoilt(i, rows, names):
            break
        if any(cells) and (is_comment(cells) or fits or not all(map(is_missing, cells))):
            filled = sum(map(bool, cells[1:used])) + 1
            units = header == i - 1 and best >= used and _are_units(cells, names)
            if filled >= best and not units and not (is_comment(cells) and filled < used):
                header, best = i, filled
            start = i + 1
    return (header if 2 * best > used else None), start


def _is_footer(cells: list[str], kinds: list[str]) -> bool:
    fits = _fits(cells, kinds)
    # In a single column, only a sentence is a footer: one word may be a mistyped value.
    sentence = " " in cells[0] and not is_quantity(cells[0])
    return not any(fits) and ((len(kinds) > 1 and bool(fits)) or (len(cells) == 1 and sentence))


def _body(
    rows: list[Row], kinds: list[str], header: list[str], skipped: dict[int, str]
) -> list[Row]:
    """Without comments, repeated headers, footers and blank rows."""
    kept = []  # not by their numbers, as a series along a row has only one
    for line, cells in rows:
        if header and cells == header:
            skipped[line] = "the header again"
        elif is_comment(cells) and not any(_fits(cells, kinds)):
            skipped[line] = "a comment"
        else:
            kept.append((line, cells))
    rows = kept
    while rows and (not any(rows[-1][1]) or _is_footer(rows[-1][1], kinds)):
        if len(kinds) == 1 and rows[-1][1] == [""]:
            break
        line, cells = rows.pop()
        if any(cells):
            skipped[line] = "a footer"
    filled = [row for row in rows if any(row[1])]
    if len(kinds) > 1 or not filled or len(rows) >= 2 * len(filled) - 1 > 3:
        return filled
    # In a single column, a blank line between values may be an empty cell, so it stays.
    return rows[next(i for i, (_, cells) in enumerate(rows) if cells) :]


def _upright(rows: list[Row]) -> list[Row]:
    """A series that is written along a row, perhaps under its times, is turned into a column."""
    filled = [row for row in rows[:SAMPLE] if any(row[1]) and not is_comment(row[1])]
    if not 1 <= len(filled) <= 2 or sum(map(is_number, filled[-1][1])) < 3 ** len(filled):
        return rows
    columns = zip_longest(*(cells for _, cells in filled), fillvalue="")
    return [(filled[-1][0], list(cells)) for cells in columns]


def find_table(source: Source, ignored: frozenset[int]) -> Table:
    skipped = {line: "by request" for line, _ in source.rows if line in ignored}
    rows = _upright([row for row in source.rows if row[0] not in ignored])
    sample = [cells for _, cells in rows[: 10 * SAMPLE] if any(cells) and not is_comment(cells)]
    numeric = [cells for cells in sample if any(map(is_quantity, cells))][:SAMPLE]
    if not numeric:
        raise ValueError("The file has no rows with numbers. Is it a CSV file with values in it?")
    width = max(Counter(map(len, numeric)).most_common(), key=lambda pair: pair[::-1])[0]
    filled = [[cells[i] for cells in numeric if any(cells[i : i + 1])] for i in range(width)]
    # A few cells beside the table say nothing of where its header is.
    kinds = [kind_of(c if 10 * len(c) > max(map(len, filled)) else []) for c in filled]
    pandas_series = rows[0][1][:2] == ["", "0"]
    header, start = (0, 1) if pandas_series else _header(rows[: 10 * SAMPLE], kinds)
    above = [cells for _, cells in rows[:start]]
    heading = [] if header is None else above[header]
    for i, (line, cells) in enumerate(rows[:start]):
        if i != header and any(cells):
            skipped[line] = "above the data"
    rows = _body(rows[start:], kinds, heading, skipped)
    names = [heading[0].lstrip("# "), *heading[1:]] if heading else []
    one_short = len(names) == width - 1 > 1 and kinds[-1] != "empty" and source.delimiter != ","
    if one_short and is_evenly_spaced([cells[0] for _, cells in rows[:SAMPLE]]):
        names = ["", *names]  # as R writes row names
    width = max(len(names), 0 if names and source.delimiter != " " else width)
    if not rows:
        raise ValueError("The file has no rows under its header.")
    wider = [(line, cells) for line, cells in rows if any(cells[width:])]
    for line, cells in wider:
        if source.delimiter and cells[width]:  # after an empty cell, it is a note beside the table
            raise ValueError(
                f"Line {line} has {len(cells)} cells, but the table has {width} columns. Quote "
                f"values that contain {source.delimiter!r}, such as those with thousands "
                "separators or decimal commas, or pass --delimiter."
            )
    columns = [
        Column("".join(names[i : i + 1]) or i + 1, ["".join(row[i : i + 1]) for _, row in rows])
        for i in range(max([width, *(len(cells) for _, cells in wider)]))
    ]
    return Table(columns, [line for line, _ in rows], [names, *above[::-1]], skipped)
