"""The time column of a trace: reading it, and putting rows in its order."""

import math
import operator
import re
from array import array
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import datetime
from functools import lru_cache, partial
from itertools import islice
from statistics import median_low

from nfvpermit._common.csv_file import folded
from nfvpermit.allocation._traces.series import Floats, Times

HOUR_S = 3600
_DAY_S = 86_400
_EPOCH = datetime(1970, 1, 1)
_EXCEL_DAYS = (36_526, 73_051)  # the years 2000 to 2099
_TIME_HEADING = re.compile(
    r"(unix_?|epoch_|sample_|elapsed_|local_|utc_)?"
    r"(time|time_?stamp|date|date_?time|epoch|clock|ts|t|seconds|elapsed)"
    r"(_(s|sec|seconds|ms|us|ns|min|minutes|h|hours|utc|local|unix|epoch|iso))?"
)
_SECONDS_IN = {
    "ms": 1e-3,
    "us": 1e-6,
    "ns": 1e-9,
    "min": 60,
    "minutes": 60,
    "h": 3600,
    "hours": 3600,
}
_CLOCK = re.compile(
    r"(?:(.*?)[ T,]+)??(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*(?:([AaPp])[Mm])?(?:\s*[A-Z]{1,5})?"
)
_CLEAR_DATES = ("%Y %m %d", "%d %b %Y", "%b %d %Y", "%d %B %Y", "%B %d %Y", "%d %b %y")
_DAY_FIRST = (*_CLEAR_DATES, "%d %m %Y", "%d %m %y")
_MONTH_FIRST = (*_CLEAR_DATES, "%m %d %Y", "%m %d %y")

_Parser = Callable[[Sequence[str]], list[float]]


def is_time_heading(heading: str) -> bool:
    """Whether a heading such as `Time`, `time_s` or `Date/Time (UTC)` names the time."""
    return bool(_TIME_HEADING.fullmatch(folded(heading)))


def looks_like_time(cell: str) -> bool:
    """Whether a cell holds a date or a time of day."""
    return bool(
        re.match(r"\s*(\d{1,4}([-/.])\d\d?\2\d{2,4}([ T,]|$)|\d\d?:\d\d(:\d\d)?(\s|$))", cell)
    )


class TimeReader:
    """Reads a column in every way that fits it so far, as 03/04 may be March or April."""

    def __init__(self, heading: str = "") -> None:
        self._heading = folded(heading)
        self._first = ""
        self._readings: dict[_Parser, Floats] = {}
        self.failed = False

    def add(self, cells: Sequence[str]) -> None:
        """Take in the next cells."""
        if self.failed or not cells:
            return
        if not self._readings:
            self._first = cells[0].strip()
            self._readings = {parser: array("d") for parser in _parsers_for(self._first)}
        for parser, seconds in list(self._readings.items()):
            try:
                seconds.extend(parser(cells))
            except (ValueError, OverflowError):
                del self._readings[parser]
        self.failed = not self._readings

    def times(self) -> Times | None:
        """The reading with the shortest span; None if some cell was no time."""
        if not self._readings:
            return None
        parser, seconds = min(self._readings.items(), key=lambda item: max(item[1]) - min(item[1]))
        if parser is _numbers:
            factor = self._seconds_in_one(seconds)
            return Times(seconds if factor == 1 else array("d", (t * factor for t in seconds)))
        if (clock := _CLOCK.fullmatch(self._first)) and not clock[1]:
            _count_midnights(seconds)
        return Times(seconds, not re.search(r"(Z|UTC|GMT|:\d\d.*[+-]\d\d:?\d\d)$", self._first))

    def _seconds_in_one(self, numbers: Floats) -> float:
        suffix = self._heading.rpartition("_")[2]
        if suffix in _SECONDS_IN:
            return _SECONDS_IN[suffix]
        for least, factor in ((1e17, 1e-9), (1e14, 1e-6), (1e11, 1e-3)):  # since 1970
            if numbers[0] > least:
                return factor
        is_excel = _EXCEL_DAYS[0] < numbers[0] < _EXCEL_DAYS[1] and 0 < usual_step(numbers) < 0.05
        return _DAY_S if is_excel and suffix not in ("s", "sec", "seconds") else 1


def _parsers_for(cell: str) -> list[_Parser]:
    for parser in (_numbers, _iso):
        with suppress(ValueError, OverflowError):
            parser([cell])
            return [parser]
    return [partial(_dates, _DAY_FIRST), partial(_dates, _MONTH_FIRST)]


def _numbers(cells: Sequence[str]) -> list[float]:
    try:
        numbers = list(map(float, cells))
    except ValueError:
        numbers = [float(cell.replace(",", ".")) for cell in cells]
    if not math.isfinite(sum(map(abs, numbers)) * _DAY_S):
        raise ValueError("not a time")
    return numbers


def _iso(cells: Sequence[str]) -> list[float]:
    moments = map(datetime.fromisoformat, [cell.strip().removesuffix(" UTC") for cell in cells])
    return [m.timestamp() if m.tzinfo else (m - _EPOCH).total_seconds() for m in moments]


def _dates(formats: tuple[str, ...], cells: Sequence[str]) -> list[float]:
    seconds = []
    for cell in cells:
        text = " ".join(cell[:64].split())
        if clock := _CLOCK.fullmatch(text):
            date, hours, minutes, rest, half = clock.groups()
            hour = int(hours) % 12 + 12 * (half in "Pp") if half else int(hours)
            since_midnight = (
                hour * HOUR_S + int(minutes) * 60 + float((rest or "0").replace(",", "."))
            )
            seconds.append(since_midnight + (_midnight(date, formats) if date else 0))
        else:
            seconds.append(_midnight(text, formats))
    return seconds


@lru_cache(64)
def _midnight(date: str, formats: tuple[str, ...]) -> float:
    words = " ".join(re.split(r"[-/., ]+", date.strip(". ")))
    for form in formats:
        with suppress(ValueError):
            return (datetime.strptime(words, form) - _EPOCH).total_seconds()
    raise ValueError("not a date")


def _count_midnights(seconds: Floats) -> None:
    """Times of day without a date: each is on the day that puts it nearest the one before."""
    for index in range(1, len(seconds)):
        seconds[index] += _DAY_S * round((seconds[index - 1] - seconds[index]) / _DAY_S)


def steps(seconds: Floats) -> "map[float]":
    """The time from each row to the next."""
    return map(operator.sub, islice(seconds, 1, None), seconds)


def usual_step(seconds: Floats) -> float:
    """The median time between rows, over a sample of them; 0 if no time passes."""
    stride = len(seconds) // 2000 | 1
    sample: list[float] = [
        abs(step) for step in map(operator.sub, seconds[1::stride], seconds[::stride])
    ]
    return median_low([step for step in sample if step] or [0.0])


def put_in_order(times: Times, columns: list[Floats]) -> str | None:
    """Sort the times and their columns in place. Returns what was done, if anything."""
    seconds, done = times.seconds, None
    if min(steps(seconds), default=0) >= 0:
        return None
    if sum(step < 0 for step in steps(seconds)) > sum(step > 0 for step in steps(seconds)):
        for column in (seconds, *columns):
            column.reverse()
        done = "the rows are newest first, and were sorted by time"
    backward = [index for index, step in enumerate(steps(seconds), 1) if step < 0]
    if not backward:
        return done
    if times.are_local and len(backward) == 1 and _is_clock_change(seconds, backward[0]):
        for index in range(backward[0], len(seconds)):
            seconds[index] += HOUR_S
        return (
            done or "the clock goes back an hour once, which was taken for the end of summer time"
        )
    order = sorted(range(len(seconds)), key=seconds.__getitem__)
    ordered = array("d", map(seconds.__getitem__, order))
    if operator.countOf(steps(ordered), 0) > len(seconds) / 10:
        return (
            done or "the times start again, as in runs that were joined; the file's order is kept"
        )
    for column in (seconds, *columns):
        column[:] = array("d", map(column.__getitem__, order))
    return "the rows are out of order, and were sorted by time"


def _is_clock_change(seconds: Floats, index: int) -> bool:
    step = usual_step(seconds)
    is_an_hour = abs(seconds[index] + HOUR_S - seconds[index - 1] - step) < step / 2
    return is_an_hour and seconds[index] >= seconds[0]
