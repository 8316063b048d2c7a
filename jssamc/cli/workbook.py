"""From an .xlsx workbook to rows of cells.

openpyxl opens it, but the cells are read here: its streaming reader pads each row to the last
styled column, and shows neither hidden rows nor formulas that were saved with no value.
"""

import io
import re
import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any
from xml.etree.ElementTree import Element, iterparse

from openpyxl.cell.read_only import ReadOnlyCell
from openpyxl.reader.excel import ExcelReader
from openpyxl.styles.numbers import is_date_format, is_timedelta_format
from openpyxl.utils import coordinate_to_tuple
from openpyxl.utils.datetime import from_excel

from .numbers import UNSAVED, is_quantity
from .source import SAMPLE, Row, Source

MAX_UNPACKED = 50 * 2**20  # about 400,000 rows of two columns
MAX_CELLS = 20_000_000  # up to the last filled column of each row


def _number_writer(page: Any, style: str) -> Callable[[str], str]:
    """A duration is written in seconds."""
    form = ReadOnlyCell(page, 1, 1, None, style_id=int(style)).number_format
    if is_timedelta_format(form):
        return lambda days: f"{float(days) * 86400:.6f}"
    if is_date_format(form):
        epoch = page.parent.epoch
        return lambda days: str(from_excel(float(days), epoch)).removesuffix(" 00:00:00")
    # A fourth decimal, so that the point cannot be taken to mark thousands.
    return lambda text: re.sub(r"(\.\d{3})$", r"\g<1>0", str(float(text)).removesuffix(".0"))


def _text(cell: Element, strings: list[str], writers: Callable[[str], Any]) -> str:
    kind, value = cell.get("t", "n"), cell.findtext("{*}v")
    if not value and kind != "str" and cell.find("{*}f") is not None:
        return f"{UNSAVED} {cell.get('r')}"
    if not value:
        return "".join(part.text or "" for part in cell.iterfind(".//{*}t"))
    if kind == "n":
        return writers(cell.get("s", "0"))(value)
    return strings[int(value)] if kind == "s" else str(value == "1") if kind == "b" else value


def _rows(reader: ExcelReader, title: str, path: str) -> tuple[list[Row], list[int]]:
    """A sheet's rows, and the lines of the hidden ones."""
    writers = cache(partial(_number_writer, reader.wb[title]))
    rows, hidden, size = list[Row](), [], 0
    for _, row in iterparse(reader.archive.open(path)):
        if row.tag.endswith("}row"):
            line, column, cells = int(row.get("r", len(rows) + 1)), 0, list[str]()
            for cell in row:
                column = coordinate_to_tuple(place)[1] if (place := cell.get("r")) else column + 1
                if text := _text(cell, reader.shared_strings, writers).strip():
                    cells += [""] * (column - 1 - len(cells)) + [text]
            size += len(cells)
            if size + 10 * line > MAX_CELLS:
                raise ValueError(f"a sheet spans more than the limit of {MAX_CELLS:,} cells")
            rows += [*((blank, []) for blank in range(len(rows) + 1, line)), (line, cells)]
            hidden += [line] * (row.get("hidden") in ("1", "true") and bool(cells))
            row.clear()
    return rows, hidden


def read_workbook(data: bytes, sheet: str | None) -> Source:
    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions
            reader = ExcelReader(io.BytesIO(data), read_only=True, keep_links=False)
            if sum(part.file_size for part in reader.archive.infolist()) > MAX_UNPACKED:
                raise ValueError(f"it unpacks to more than the limit of {MAX_UNPACKED >> 20} MB")
            reader.read()
            tables = {
                page.name: _rows(reader, page.name, link.target)
                for page, link in reader.parser.find_sheets()
                if page.name == sheet or (sheet is None and page.state == "visible")
            }
    except Exception as error:  # a damaged archive can fail in any of the parsers
        raise ValueError(f"The spreadsheet cannot be read: {error}. Save it as CSV.") from None
    sizes = {
        title: sum(any(map(is_quantity, cells)) for _, cells in rows[:SAMPLE])
        for title, (rows, _) in tables.items()
    }
    usable = [title for title, size in sizes.items() if 2 * size >= max(sizes.values())]
    if len(usable) != 1:
        names = ", ".join(map(repr, reader.wb.sheetnames))
        raise ValueError(f"The workbook has the sheets {names}. Choose one with --sheet.")
    rows, hidden = tables[usable[0]]
    notes = [f"The sheet {usable[0]!r} was read; --sheet chooses another."] * (len(tables) > 1)
    if hidden:
        which = f"{len(hidden):,}, from line {hidden[0]} to {hidden[-1]}"
        notes.append(f"Hidden rows were read like the others: {which}. Delete them if unwanted.")
    return Source(rows, None, notes)
