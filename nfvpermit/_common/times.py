"""The one reader of a column of times, as tools and spreadsheets write them."""

import math
import operator
import re
from array import array
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from functools import lru_cache, partial
from itertools import islice
from statistics import median_low
from typing import TYPE_CHECKING

from nfvpermit._common.csv_file import folded

if TYPE_CHECKING:
    Floats = array[float]
else:  # Python 3.11 cannot subscript it
    Floats = array

HOUR_S = 3600
_DAY_S = 86_400
_EPOCH = datetime(1970, 1, 1)
_EXCEL_DAYS = (36_526, 73_051)  # the years 2000 to 2099
_TIME_HEADING = re.compile(
    r"(unix_?|epoch_|sample_|elapsed_|local_|utc_)?"
    r"(time|time_?stamp|date|date_?time|epoch|clock|ts|t|seconds|elapsed)"
    r"(_(s|sec|seconds|ms|us|ns|min|minutes|h|hours|utc|local|unix|epoch|iso))?"
)
SECONDS_IN = {
    "s": 1,
    "sec": 1,
    "seconds": 1,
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
_COMPACT = re.compile(r"20\d\d[01]\d[0-3]\d[0-2]\d[0-5]\d([0-5]\d)?")  # 203103041000
_WEEKDAY = r"(?:(?:Mon|Tue|Wed|Thu|Fri|Sat|Sun)[a-z]*,? +)"
_MONTH = r"(?:Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec)[a-z]*"
_DATE_OR_CLOCK = re.compile(
    r"\s*(\d{1,4}([-/.])\d\d?\2\d{2,4}([ T,]|$)|\d\d?:\d\d(:\d\d)?(\s|$)"
    rf"|{_WEEKDAY}?({_MONTH} +\d\d?,? +\d|\d\d?[ -]{_MONTH}[ -]\d\d))"
)
# A weekday, Kibana's "@" before the time of day, and the end of PRTG's "start - end".
_DECORATION = re.compile(rf"^{_WEEKDAY}|@ | - \d\d?:.*")
_YEAR_LAST = re.compile(rf"({_MONTH} \d\d?) (\d\d:.*) (\d{{4}})")  # as `date` prints it
_CLEAR_DATES = ("%Y %m %d", "%d %b %Y", "%b %d %Y", "%d %B %Y", "%B %d %Y", "%d %b %y")
_DAY_FIRST = (*_CLEAR_DATES, "%d %m %Y", "%d %m %y")
_MONTH_FIRST = (*_CLEAR_DATES, "%m %d %Y", "%m %d %y")

_Parser = Callable[[Sequence[str]], list[float]]


@dataclass(eq=False)
class Times:
    """When each sample was taken. Local times have no zone, so the clock may change in them."""

    seconds: Floats
    are_local: bool = False


def is_time_heading(heading: str) -> bool:
    """Whether a heading such as `Time`, `time_s` or `Date/Time (UTC)` names the time."""
    return bool(_TIME_HEADING.fullmatch(folded(heading)))


def looks_like_time(cell: str) -> bool:
    """Whether a cell holds a date or a time of day."""
    return bool(_DATE_OR_CLOCK.match(cell))


def are_epoch_times(cells: Sequence[str]) -> bool:
    """Whether these are seconds or milliseconds since 1970, evenly spaced, as no rates are."""
    if len(cells) < 3 or not all(re.fullmatch(r"[12]\d{9}(\d{3})?", cell) for cell in cells):
        return False
    gaps = set(steps(array("d", map(float, cells))))
    return len(gaps) == 1 and 0 < abs(gaps.pop()) <= float(cells[0]) / 1e4


class TimeReader:
    """Reads a column in every way that fits it so far, as 03/04 may be March or April."""

    def __init__(self, heading: str = "") -> None:
        self._heading = heading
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
            return Times(in_seconds(seconds, self._heading))
        if (clock := _CLOCK.fullmatch(self._first)) and not clock[1]:
            _count_midnights(seconds)
        return Times(seconds, not re.search(r"(Z|UTC|GMT|:\d\d.*[+-]\d\d:?\d\d)$", self._first))


def in_seconds(numbers: Sequence[float], heading: str, *, may_be_days: bool = True) -> Floats:
    """Times that are numbers, in the unit that their heading or else their size shows."""
    times = numbers if isinstance(numbers, array) else array("d", numbers)
    factor = _seconds_in_one(times, folded(heading).rpartition("_")[2], may_be_days)
    return times if factor == 1 else array("d", (time * factor for time in times))


def _seconds_in_one(numbers: Floats, suffix: str, may_be_days: bool) -> float:
    if SECONDS_IN.get(suffix, 1) != 1:
        return SECONDS_IN[suffix]
    for least, factor in ((1e17, 1e-9), (1e14, 1e-6), (1e11, 1e-3)):  # since 1970
        if numbers[0] > least:
            return factor
    is_excel = _EXCEL_DAYS[0] < numbers[0] < _EXCEL_DAYS[1] and 0 < usual_step(numbers) < 0.05
    return _DAY_S if is_excel and may_be_days and suffix not in SECONDS_IN else 1


def _parsers_for(cell: str) -> list[_Parser]:
    if _COMPACT.fullmatch(cell):
        return [_compact]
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


def _compact(cells: Sequence[str]) -> list[float]:
    return _iso([f"{text[:8]}T{text[8:]}" for text in map(str.strip, cells)])


def _iso(cells: Sequence[str]) -> list[float]:
    moments = map(datetime.fromisoformat, [cell.strip().removesuffix(" UTC") for cell in cells])
    return [m.timestamp() if m.tzinfo else (m - _EPOCH).total_seconds() for m in moments]


def _dates(formats: tuple[str, ...], cells: Sequence[str]) -> list[float]:
    seconds = []
    for cell in cells:
        text = " ".join(cell[:64].split())
        text = _DECORATION.sub("", text)
        if year_last := _YEAR_LAST.fullmatch(text):
            text = year_last.expand(r"\1 \3 \2")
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
