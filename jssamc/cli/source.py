"""From a delimited text file or a workbook to rows of cells."""

import csv
import datetime
import io
import re
import sys
import warnings
from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

import chardet

from jssamc.problems.changepoint import MAX_POINTS

from .numbers import is_evenly_spaced, is_missing, is_number, is_quantity

MAX_BYTES = 256 * 2**20
SAMPLE = 300  # rows that are looked at to tell the layout
# A table has too few letters to tell one legacy code page from another.
_ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
_BINARY = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook",
    b"\x1f\x8b": "compressed with gzip",
    b"\x93NUMPY": "a NumPy array",
    b"PAR1": "a Parquet file",
}

Row = tuple[int, list[str]]  # the line number, and the cells


class Source(NamedTuple):
    rows: list[Row]
    delimiter: str | None
    decimal: str | None
    notes: list[str]


def is_comment(cells: list[str]) -> bool:
    return bool(cells) and cells[0].startswith(("#", "//", "```")) and not is_missing(cells[0])


def _refuse_too_many(rows: int) -> None:
    if rows > MAX_POINTS + SAMPLE:
        raise ValueError(
            f"The file has over {MAX_POINTS:,} rows, which is the limit. Average neighbouring "
            "rows, or split the file."
        )


def _decoded(data: bytes, encoding: str | None, notes: list[str]) -> str:
    name = (
        encoding
        or chardet.detect(data, max_bytes=len(data) or 1, include_encodings=_ENCODINGS)["encoding"]
    )
    # Bytes that stand for no letter become U+FFFD, which no number holds.
    text = data.decode(name or "utf-8", "replace").lstrip("\ufeff").rstrip("\x00\x1a")
    if "\x00" in text:
        raise ValueError(
            "The file holds binary data, not text. Save it as CSV, or pass --encoding."
        )
    if "\ufffd" in text or (name == "Windows-1252" and not text.isascii()):
        notes.append(f"The file was read as {name}. If its names look wrong, pass --encoding.")
    return re.sub(r"\r*\n|\r", "\n", text) if "\r" in text else text


def _split(text: str, delimiter: str | None) -> Iterator[Row]:
    """A delimiter of None means one column, and a space means any run of blanks."""
    lines = io.StringIO(text.replace("\t", " ") if delimiter == " " else text)
    reader = csv.reader(
        (line.strip() + "\n" for line in lines) if delimiter == " " else lines,
        delimiter=delimiter or "\x1f",
        skipinitialspace=True,
    )
    line = 1
    try:
        for cells in reader:
            yield line, [cell.strip() for cell in cells]
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"Line {line} cannot be read ({error}). Is a quote left open?") from None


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


def _delimiter(text: str, decimal: str | None) -> str | None:
    """The first that cuts a column of numbers out of the rows."""
    for delimiter in "\t;|, ":
        filled = (cells for _, cells in _split(text[:1_000_000], delimiter) if any(cells))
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


def _text(cell: Any) -> str:
    if isinstance(cell, datetime.datetime):
        return str(cell).removesuffix(" 00:00:00")
    if isinstance(cell, float) and re.fullmatch(r"-?\d+\.\d{3}", str(cell)):
        return f"{cell}0"  # so that the point cannot be taken to mark thousands
    return "" if cell is None else str(cell).strip()


def _workbook(data: bytes, sheet: str | None) -> Source:
    import openpyxl

    tables: dict[str, list[Row]] = {}
    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            for page in book.worksheets:
                if page.title == sheet or (sheet is None and page.sheet_state == "visible"):
                    page.reset_dimensions()  # some programs write them wrongly
                    values = islice(page.values, MAX_POINTS + SAMPLE + 1)
                    tables[page.title] = list(enumerate(([*map(_text, v)] for v in values), 1))
    except Exception as error:  # a damaged archive can fail in any of openpyxl's parsers
        raise ValueError(
            f"The file is a zip archive, but no .xlsx spreadsheet that can be read ({error}). "
            "Save or unpack it as CSV."
        ) from None
    sizes = {
        title: sum(any(map(is_quantity, cells)) for _, cells in rows[:SAMPLE])
        for title, rows in tables.items()
    }
    usable = [title for title, size in sizes.items() if 2 * size >= max(sizes.values())]
    if len(usable) != 1:
        names = ", ".join(map(repr, book.sheetnames))
        raise ValueError(f"The workbook has the sheets {names}. Choose one with --sheet.")
    rows = tables[usable[0]]
    _refuse_too_many(len(rows))
    notes = [f"The sheet {usable[0]!r} was read; --sheet chooses another."] * (len(tables) > 1)
    return Source(rows, "\t", None, notes)


def read_rows(
    path: str, delimiter: str | None, decimal: str | None, encoding: str | None, sheet: str | None
) -> Source:
    if path == "-":
        data = sys.stdin.buffer.read(MAX_BYTES + 1)
    else:
        with open(path, "rb") as file:
            data = file.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise ValueError(
            f"The file is larger than the limit of {MAX_BYTES >> 20} MB. Keep only the time and "
            "the column to analyse."
        )
    if data.startswith(b"PK\x03\x04"):
        return _workbook(data, sheet)._replace(decimal=decimal)
    if sheet is not None:
        raise ValueError("--sheet is for .xlsx workbooks, and this file is none. Leave it out.")
    for magic, kind in _BINARY.items():
        if data.startswith(magic):
            raise ValueError(f"The file is {kind}, not text. Save or unpack it as CSV or .xlsx.")
    notes: list[str] = []
    text = _decoded(data, encoding, notes)
    _refuse_too_many(text.count("\n"))
    if hint := re.match(r'"?sep=(.)"?\n', text):
        text, delimiter = text[hint.end() - 1 :], delimiter or hint[1]
    delimiter = delimiter or _delimiter(text, decimal)
    return Source(list(_split(text, delimiter)), delimiter, decimal, notes)
