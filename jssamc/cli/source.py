"""From delimited text to rows of cells."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from bs4 import UnicodeDammit

from jssamc.problems.changepoint import MAX_POINTS

from .numbers import is_date, is_evenly_spaced, is_missing, is_number, is_quantity

SAMPLE = 300  # rows that are looked at to tell the layout
# A table has too few letters to tell one legacy code page from another.
_ENCODINGS = ["utf-8", "windows-1252", "latin-1"]

Row = tuple[int, list[str]]  # the line number, and the cells


class Source(NamedTuple):
    rows: list[Row]
    delimiter: str | None
    notes: list[str]


def is_comment(cells: list[str]) -> bool:
    return bool(cells) and cells[0].startswith(("#", "//", "```")) and not is_missing(cells[0])


def _swallows_rows(lines: list[str], width: int, delimiter: str) -> bool:
    """Whether the lines of one quoted record look like several rows of data."""
    pieces = ([cell.strip(' "') for cell in line.split(delimiter)] for line in lines)
    whole = (cells for cells in pieces if len(cells) >= width - 1)
    return sum(any(is_number(cell) or is_date(cell) for cell in cells) for cells in whole) > 1


def _split(lines: list[str], delimiter: str | None) -> Iterator[Row]:
    """A delimiter of None means one column, and a space means any run of blanks."""
    mark, done = delimiter or "\x1f", 0
    tidy = (line.replace("\t", " ").strip() + "\n" for line in lines) if mark == " " else lines
    reader = csv.reader(tidy, delimiter=mark, skipinitialspace=True)
    try:
        for cells in reader:
            record = [line.strip() for line in lines[done : reader.line_num]]
            if len(record) > 1 and _swallows_rows(record, len(cells), mark):
                raise csv.Error(f"it takes in the rows down to line {reader.line_num}")
            yield done + 1, [cell.strip() for cell in cells]
            done = reader.line_num
    except csv.Error as error:
        raise ValueError(f"Mend the quote that line {done + 1} opens: {error}.") from None


def _commas_are_in_numbers(rows: list[list[str]], decimal: str | None) -> bool:
    """Whether this is one column of values such as 1,5 rather than two columns."""
    body = [row for row in rows if is_quantity(row[0])]
    if not body or sum(is_quantity(",".join(row)) for row in body) < 0.9 * len(body):
        return False
    above = rows[: rows.index(body[0])]
    if decimal == "," or (above and len(above[-1]) > 1):
        return decimal == "," and not (above and len(above[-1]) > 1)
    if len({len(row) for row in body}) > 1:
        return True
    return bool(above) and not is_evenly_spaced([row[0] for row in body])


def _delimiter(lines: list[str], decimal: str | None) -> str | None:
    """The first that cuts a column of numbers out of the rows."""
    for delimiter in "\t;|, ":
        filled = (cells for _, cells in _split(lines, delimiter) if any(cells))
        rows = list(islice((cells for cells in filled if not is_comment(cells)), SAMPLE))
        data = [row for row in rows if any(map(is_quantity, row))]
        if not data or 2 * sum(len(row) > 1 for row in data) < len(data):
            continue
        if delimiter == "," and _commas_are_in_numbers(rows, decimal):
            continue
        if delimiter == " " and not is_evenly_spaced([row[0] for row in data]):
            joined = [" ".join(row) for row in data]
            if all(map(is_number, joined)) or (
                all(map(is_quantity, joined)) and all(len(row) == 1 for row in rows[:1])
            ):
                continue
        return delimiter
    return None


def read_text(data: bytes, delimiter: str | None, decimal: str | None, given: list[str]) -> Source:
    """`given` holds the encoding, if the user named one."""
    text = UnicodeDammit(data or b" ", given, user_encodings=_ENCODINGS).unicode_markup or ""
    text = text.rstrip("\x00\x1a").replace("\r\r\n", "\n")  # as old programs end files and lines
    if "\x00" in text:
        raise ValueError(
            "The file holds binary data, as an old, encrypted or compressed one does. Save it as "
            "CSV or .xlsx. If it is text, pass --encoding, such as utf-16-le."
        )
    lines = list(islice(io.StringIO(text, newline=None), MAX_POINTS + SAMPLE))
    if len(lines) == MAX_POINTS + SAMPLE:
        raise ValueError(f"The file has over {MAX_POINTS:,} rows, which is the limit. Split it.")
    if hint := re.fullmatch(r'"?sep=(.)"?\n', "".join(lines[:1])):
        lines[0], delimiter = "\n", delimiter or hint[1]
    delimiter = delimiter or _delimiter(lines, decimal)
    return Source(list(_split(lines, delimiter)), delimiter, [])
