"""Dates and times of day as people and spreadsheets write them."""

import re
from collections.abc import Sequence
from datetime import datetime

import numpy as np

_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_WEEKDAY = r"\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*\W*"
DATE = re.compile(
    rf"({_WEEKDAY})?(\d{{1,4}}([-/.年])\d{{1,2}}(\4|月)\d|\d{{4}}\W?([qmw]\d|{_MONTH})|q\d\W\d\d"
    rf"|\d{{4}}[-/]\d\d?$|\d\d?[-/]\d{{4}}$|\d\d?:\d\d|(\d\d?[a-z]{{0,2}}\W*)?{_MONTH}\W*\d)",
    re.IGNORECASE,
)
_ZONE = r"(?:m? ?([-+]\d\d):?(\d\d)?)?"
_CLOCK = re.compile(rf"(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap](?=\.?m))?{_ZONE}")
_ORDERS = "{0} {1} %d", "%d {1} {0}", "{1} %d {0}", "{0} {1}", "{1} {0}"  # of year and month
_FORMATS = [order.format(y, m) for y in ("%Y", "%y") for m in ("%m", "%b") for order in _ORDERS]
_FORMATS += "%Y%m%d", "%Y%m", "%Y %j", "%G w%V %u"
_TRIED = 50  # dates that tell which formats are worth trying on all


def _bare(date: str) -> str:
    """Its numbers and month, one space apart. A quarter is its first month, a week its Monday."""
    date = re.sub(_MONTH, r" \1 ", re.sub(_WEEKDAY, "", date))
    date = re.sub(r"q([1-4])", lambda q: f" {('jan', 'apr', 'jul', 'oct')[int(q[1]) - 1]} ", date)
    date = re.sub(r"w(\d\d?)$", r" w\1 1", date)
    return " ".join(re.findall(r"w?\d+|\b[a-z]{3}\b", date))


def _day(date: str, form: str) -> np.datetime64:
    try:
        return np.datetime64(datetime.strptime(date, form), "us")
    except ValueError:
        return np.datetime64("NaT", "us")


def _split(cell: str) -> tuple[str, float]:
    """The date, and the seconds after its midnight in UTC."""
    if not (clock := _CLOCK.search(cell)):
        return cell, 0.0
    hour, minute, second, half, zone, zone_minutes = clock.groups("")
    hours = int(hour) % 12 + 12 * (half == "p") if half else int(hour)
    minutes = 60 * (hours - int(zone or 0)) + int(minute) - int(zone[:1] + (zone_minutes or "0"))
    return cell[: clock.start()], 60 * minutes + float(second or 0)


def readings(cells: Sequence[str]) -> list[np.ndarray]:
    """The cells as moments, in each format that suits most of them. NaT is one that it does not."""
    dates, seconds = zip(*(_split(cell.lower()) for cell in cells), strict=True)
    if not any(dates) and any(seconds):  # times of day alone, which may pass midnight
        return [np.where(np.array(cells) == "", np.nan, np.unwrap(seconds, period=86400))]
    distinct, places = np.unique(dates, return_inverse=True)
    bare, clock = [*map(_bare, distinct)], np.rint(np.multiply(seconds, 1e6)).astype("m8[us]")
    tried = [date for date in bare[:: len(bare) // _TRIED + 1] if date]
    suited = (f for f in _FORMATS if 2 * sum(not np.isnat(_day(d, f)) for d in tried) > len(tried))
    return [np.array([_day(date, form) for date in bare])[places] + clock for form in suited]
