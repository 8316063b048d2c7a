"""Cells as people and spreadsheets write them: numbers, missing values and dates."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from itertools import islice, pairwise

import numpy as np

from .dates import DATE

_MISSING = re.compile(
    r"|n/?a|#n/?a|<na>|-?nan|null|none|nil|missing|[-\u2013\u2014.?]{1,2}|\\n"
    r"|[-+]?inf(inity)?|#(div/0|value|num|ref)!",
    re.IGNORECASE,
)
_DRESSING = re.compile(r"^['=]|[\"\u200b\u200e\u200f\ufeff]")
LIMITS = "<>≤≥"
_CURRENCY = r"[A-Z]{0,2}[$£¥\u20a0-\u20c0]"
_SIGN = re.compile(rf"{_CURRENCY}|%|")
# A sign, a currency, the digits, and a unit.
_PARTS = re.compile(
    rf"([-+]?) *({_CURRENCY}|[A-Z]{{3}} |%|) *([-+]?[\d.,]+(?:[eE][-+]?\d+)?)"
    rf" *({_CURRENCY}|(?:[^\W\d]|[%‰°])[^\s,;|]{{0,9}}|)"
)
_GROUP_SPACE = re.compile(r"(?<=\d)[ '\u2019](?=\d{3}(?!\d))")
UNSAVED = "the formula in"  # stands for a number that a workbook has yet to compute


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{group}]\d{{2,3}})*[{group}]\d{{3}})"
    return re.compile(rf"[-+]?({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eE][-+]?\d+)?")


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_OTHER = {".": ",", ",": "."}


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell))


def split(cell: str) -> tuple[str, str]:
    """The number, with its sign in front and no spaced thousands; and its unit or currency."""
    cell = cell if cell.isascii() else unicodedata.normalize("NFKC", cell)
    text = _GROUP_SPACE.sub("", _DRESSING.sub("", cell).replace("\u2212", "-").strip())
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1].strip()
    if text.endswith("-"):
        text = "-" + text[:-1]
    parts = _PARTS.fullmatch(text)
    return (parts[1] + parts[3], (parts[2] + parts[4]).strip()) if parts else (text, "")


def _is_numeral(text: str) -> bool:
    return any(p.fullmatch(text) for p in _NUMBER.values()) or text.startswith(UNSAVED)


def is_number(cell: str) -> bool:
    """Plain, or with a sign for a currency or per cent."""
    text, unit = split(cell)
    return _is_numeral(text) and bool(_SIGN.fullmatch(unit))


def is_quantity(cell: str) -> bool:
    """A number with any unit, or a limit such as <1."""
    return _is_numeral(split(cell.lstrip(LIMITS))[0])


def is_evenly_spaced(cells: Sequence[str]) -> bool:
    """Whether the cells count up or down in equal steps, with a few gaps at most."""
    try:
        values = [float(cell.replace(",", ".")) for cell in cells]
    except ValueError:
        return False
    steps = [b - a for a, b in pairwise(values)]
    if not steps or not (min(steps) > 0 or max(steps) < 0):
        return False
    usual = sorted(steps)[len(steps) // 2]
    return sum(abs(step - usual) <= 0.02 * abs(usual) for step in steps) >= 0.8 * len(steps)


def is_date(cell: str) -> bool:
    return bool(DATE.match(cell)) and not is_number(cell)


def _decimal_mark(texts: Sequence[str], delimiter: str | None) -> str:
    """The mark that the cells use. Cells such as 1.120 or 1,120 alone do not tell."""
    marked = islice((text for text in texts if "." in text or "," in text), 1000)
    readings = {text: [m for m in ".," if _NUMBER[m].fullmatch(text)] for text in marked}
    votes = Counter(marks[0] for marks in readings.values() if len(marks) == 1)
    unclear = next((text for text, marks in readings.items() if len(marks) > 1), "")
    if votes or not unclear:
        return max(".,", key=votes.__getitem__)
    mark = "." if "." in unclear else ","
    if mark == "," == delimiter:
        return "."
    hundreds = any(re.fullmatch(r"[-+]?\d{3}", text) for text in texts)
    if not hundreds and (mark == ",") == (delimiter == ";"):
        return mark
    raise ValueError(
        f"The value {unclear} is ambiguous: '{mark}' may be a decimal mark or a thousands "
        f"separator. Pass --decimal '{mark}' for the first, or --decimal '{_OTHER[mark]}' for "
        "the second."
    )


def parse(
    cells: Sequence[str], decimal: str | None, delimiter: str | None
) -> tuple[np.ndarray, dict[int, str]]:
    """The column's values, NaN where there is none; and what is wrong with each bad row."""
    plain = not re.search(r"[^-+.,0-9eE|]|-\|", "|".join(cells) + "|")
    texts, units = (cells, [""] * len(cells)) if plain else zip(*map(split, cells), strict=True)
    mark = decimal or _decimal_mark(texts, delimiter)
    counts = Counter(unit for unit, text in zip(units, texts, strict=True) if text[-1:].isdigit())
    usual = max(
        counts, key=lambda unit: (bool(re.search(_CURRENCY, unit)), counts[unit]), default=""
    )
    # A currency is often written on some rows only; 0.4 beside 50% or 12 kg is anyone's guess.
    allowed = {usual, ""} if re.search(_CURRENCY, usual) else {usual}
    values, faults = np.full(len(cells), np.nan), {}
    for row, text in enumerate(texts):
        if _NUMBER[mark].fullmatch(text):
            values[row] = float(text.replace(_OTHER[mark], "").replace(mark, "."))
            if units[row] not in allowed and values[row]:
                theirs = f"in {usual!r}" if usual else "with no unit"
                faults[row] = f"not a number like the others, {theirs}"
        elif not is_missing(cells[row]):
            limit = cells[row][0] in LIMITS
            faults[row] = "a limit, not a number" if limit else "not a number like the others"
    return values, faults
