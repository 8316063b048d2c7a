"""A fit as text, and as a CSV file."""

import csv
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from .record import Record

Labels = Sequence[Any] | None
SHOWN = 1e-4  # smaller values of P(k) are left out of the ends of tables and plots


def printable(text: Any, width: int = 40) -> str:
    """Text from a file, with control characters spelled out so that no terminal obeys them."""
    shown = "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text)[: width + 1])
    return shown if len(shown) <= width else shown[: width - 3] + "..."


def named(fit: Record, labels: Labels, names: Labels) -> tuple[list[Any], list[Any]]:
    """What to call the rows and the columns; by default, their numbers."""

    def checked(given: Labels, count: int, what: str) -> list[Any]:
        if given is not None and len(given) != count:
            raise ValueError(f"Got {len(given)} {what}, but there are {count}. Give one each.")
        return list(range(count) if given is None else given)

    rows = checked(labels, len(fit.series), "labels for the rows")
    return rows, checked(names, len(fit.columns), "names for the columns")


def listed(rows: Any) -> str:
    return ", ".join(map(str, rows[:8])) + (", ..." if len(rows) > 8 else "")


def shown_range(fit: Record) -> slice:
    if len(fit.k) <= 12:
        return slice(None)
    notable = np.flatnonzero(fit.probs >= min(SHOWN, fit.probs.max()))
    return slice(notable[0], notable[-1] + 1)


def _table(rows: Sequence[Sequence[str]], without: set[str]) -> list[str]:
    """Aligned, and without the columns of these headings."""
    columns = [column for column in zip(*rows, strict=True) if column[0] not in without]
    widths = [max(map(len, column)) for column in columns]
    aligned = (map(str.rjust, row, widths) for row in zip(*columns, strict=True))
    return ["  " + "  ".join(row).rstrip() for row in aligned]


def _number(value: float, digits: int = 6) -> str:
    return f"{value:.{digits}g}" if np.isfinite(value) else "-"


def _probability(value: float) -> str:
    return f"{value:.4f}" if value >= 1e-3 or value == 0 else _number(value, 2)


def _k_table(fit: Record) -> list[str]:
    part = shown_range(fit)
    rows = [("k", "P(k)", "+/-", "")]
    for k, p, error in zip(fit.k[part], fit.probs[part], fit.stderr[part], strict=True):
        bar = "#" * round(40 * np.nan_to_num(p))
        rows.append((str(k), _probability(p), _probability(error), bar.ljust(40)))
    return _table(rows, set() if fit.num_chains else {"+/-"})


def _change_rows(fit: Record, labels: Sequence[Any], names: Sequence[str]) -> list[Any]:
    rows = [("row", "label", "95% interval", "probability", "column", "kind", "size")]
    intervals = {interval.row: interval for interval in fit.intervals}
    for change in fit.changes:
        row, low, high, probability = intervals[change.row]
        span = f"{printable(labels[low])} to {printable(labels[high])}"
        size = f"{change.size:+.4g}" + (" a step" if change.kind == "slope" else "")
        where = str(row), printable(labels[row]), span, f"{probability:.2f}"
        rows.append((*where, printable(names[change.column]), change.kind, size))
    return rows


def _segment_rows(fit: Record, labels: Sequence[Any], names: Sequence[str]) -> list[Sequence[str]]:
    rows: list[Sequence[str]] = [("from", "to", "column", "mean", "starts at", "slope", "SD")]
    for start, stop, column, level, slope, spread in fit.lines:
        where = map(printable, (labels[start], labels[stop - 1], names[column]))
        rows.append((*where, _number(level), _number(level), _number(slope, 4), _number(spread, 4)))
    return rows


def summary(fit: Record, labels: Labels, names: Labels) -> str:
    unused = {"starts at", "slope"} if not any(line.slope for line in fit.lines) else {"mean"}
    unused |= {"label"} if labels is None else set()
    unused |= {"column"} if len(fit.columns) == 1 else set()
    labels, names = named(fit, labels, names)
    kept = int(np.isfinite(fit.columns[0]).sum())
    dropped = f" ({len(fit.series) - kept:,} missing left out)" if kept < len(fit.series) else ""
    scale = "standardised to mean 0 and SD 1" if fit.standardised else "not standardised"
    how = f"Method: {fit.method}, k = {fit.k[0]} to {fit.k[-1]}"
    if fit.num_chains:
        verdict = "converged" if fit.converged else "NOT CONVERGED"
        how += f", {fit.num_chains} chains of {fit.num_steps:,} steps: {verdict}"
    lines = [f"{kept:,} points{dropped}, {scale}.", f"Model: {fit.model}. {fit.reason}".strip()]
    if fit.outliers:
        lines += [f"Outliers left out: {len(fit.outliers):,}, at row {listed(fit.outliers)}."]
    lines += [how + ".", "", f"Number of changes (most probable: k = {fit.k[fit.probs.argmax()]})"]
    lines += [*_k_table(fit), ""]
    lines += [f"MAP change points: {fit.map.tolist()} (log posterior {fit.map_log_posterior:.2f})"]
    if fit.changes:
        lines += _table(_change_rows(fit, labels, names), unused)
    lines += ["", "Segments", *_table(_segment_rows(fit, labels, names), unused)]
    if fit.warnings:
        lines += ["", *(f"Warning: {warning}" for warning in fit.warnings)]
    return "\n".join(lines)


def _as_text(label: Any) -> str:
    """An apostrophe stops a spreadsheet from running a label as a formula."""
    text = str(label)
    formula = re.match(r"\s*[-+=@]|[\t\r]", text) and not re.fullmatch(r"[-+][\d.]+", text)
    return "'" + text if formula else text


def write_segments(fit: Record, path: Any, labels: Labels, names: Labels) -> None:
    labels, names = named(fit, labels, names)
    changes = {(change.row, change.column): change[2:4] for change in fit.changes}
    probabilities = {interval.row: interval.probability for interval in fit.intervals}
    heading = "start stop from to column level slope spread change_kind change_size probability"
    rows: list[Sequence[Any]] = [heading.split()]
    for start, stop, column, *numbers in fit.lines:
        texts = map(_as_text, (labels[start], labels[stop - 1], names[column]))
        cells = *numbers, *changes.get((start, column), ("", "")), probabilities.get(start, "")
        rows.append((start, stop, *texts, *("" if cell != cell else cell for cell in cells)))
    # Excel needs the byte-order mark to read anything but ASCII.
    encoding = "utf-8" if str(rows).isascii() else "utf-8-sig"
    with open(path, "w", newline="", encoding=encoding) as file:
        csv.writer(file).writerows(rows)
