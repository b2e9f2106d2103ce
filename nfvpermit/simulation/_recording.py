"""Recorded arrivals: a CSV file with the time of each one, such as `simulate --csv` writes."""

from collections.abc import Sequence
from io import StringIO
from pathlib import Path
from typing import NamedTuple

from nfvpermit._common.csv_file import Sheet, find_header, folded, read_csv
from nfvpermit._common.errors import InputError, quoted, suggestion
from nfvpermit._common.text import read_text
from nfvpermit._common.times import SECONDS_IN, TimeReader, in_seconds, looks_like_time
from nfvpermit.simulation._model import MAX_REQUESTS, MAX_SECONDS

# The headings of the time column, best first.
_TIME_COLUMNS = [
    f"{name}{suffix}"
    for name in (
        *("arrival", "arrival_time", "timestamp", "time_stamp", "time", "datetime", "date_time"),
        *("frame_time_epoch", "frame_time_relative"),
    )
    for suffix in ("", *(f"_{unit}" for unit in SECONDS_IN))
]
# With several values in one of these, the file has several runs, or several rows for one request.
_ONE_VALUE_COLUMNS = ("scenario", "seed", "metric_name")
_COUNT_COLUMNS = ("count", "requests", "arrivals", "rps", "qps")


class Recording(NamedTuple):
    """Seconds from the start, by chain. A file without a `chain` column has the one key None."""

    source: str
    times: dict[str | None, list[float]]

    def times_of(self, chain: str) -> list[float]:
        """The arrivals of one chain."""
        if times := self.times.get(None) or self.times.get(chain):
            return times
        remedy = suggestion(chain, filter(None, self.times))
        raise InputError(f"{self.source}: no row is of chain {quoted(chain)}; {remedy}")


def read_recording(path: Path) -> Recording:
    """Read a file of arrivals. Its earliest time becomes 0, so clock times can be used."""
    column = _time_column(path)
    sheet = read_csv(path, [column], max_rows=MAX_REQUESTS)
    _require_one_row_each(sheet)
    times = _seconds(sheet, column)
    first, last = min(times), max(times)
    if last - first > MAX_SECONDS:
        raise InputError(
            f"{path}: the times span {last - first:,.0f} s, which is too long; if they are not "
            "seconds, name the column arrival_ms, arrival_us or arrival_ns"
        )
    by_chain: dict[str | None, list[float]] = {}
    for chain, time in zip(_chains(sheet), times, strict=True):
        by_chain.setdefault(chain, []).append(time - first)
    return Recording(str(path), by_chain)


def _time_column(path: Path) -> str:
    """The best of the known headings that the file's header has."""
    text = read_text(path, legacy=True)

    def known(cells: Sequence[str]) -> list[str]:
        headings = set(map(folded, cells))
        return [name for name in _TIME_COLUMNS if name in headings]

    _, header = find_header(lambda: StringIO(text), lambda cells: len(known(cells)), str(path))
    if not known(header.cells):
        raise InputError(
            f"{path}: the header has no column of times; name it arrival_s, or arrival_ms, "
            "arrival_us or arrival_ns for those units"
        )
    return known(header.cells)[0]


def _require_one_row_each(sheet: Sheet) -> None:
    """Refuse a file whose rows are not the single arrivals of one run."""

    def values(column: str) -> set[str]:
        return {sheet.text(row, column) for row in sheet.rows} if sheet.has(column) else set()

    for column in _ONE_VALUE_COLUMNS:
        if len(values(column)) > 1:
            raise InputError(
                f"{sheet.source}: has rows of more than one {column}; keep those of one"
            )
    for column in sheet.columns:
        if folded(column) in _COUNT_COLUMNS and any(map(str.isdigit, values(column) - {"1"})):
            raise InputError(
                f"{sheet.source}: each row is one arrival, so the counts in column "
                f"{quoted(column)} would be lost; give one row for each arrival, "
                "or remove that column"
            )


def _seconds(sheet: Sheet, column: str) -> Sequence[float]:
    """The time of each row, from numbers, or from dates and times of day."""
    cells = [sheet.text(row, column) for row in sheet.rows]
    if not looks_like_time(cells[0]):
        numbers = [sheet.number(row, column, maximum=1e20) for row in sheet.rows]
        sheet.check()
        # Seconds since midnight or since boot can look like Excel's day numbers; take seconds.
        return in_seconds(numbers, column, may_be_days=False)
    if sheet.has("date") and ":" in cells[0][:3]:
        cells = [f"{sheet.text(r, 'date')} {c}" for r, c in zip(sheet.rows, cells, strict=True)]
    reader = TimeReader(column)
    for row, cell in zip(sheet.rows, cells, strict=True):
        reader.add([cell])
        if reader.failed:
            remedy = "write all in one form, such as 2025-01-31T12:00:00.250"
            sheet.complain(row, column, f"{quoted(cell)} is not a time; {remedy}")
            break
    sheet.check()
    times = reader.times()
    assert times
    return times.seconds


def _chains(sheet: Sheet) -> list[str | None]:
    """The chain of each row. A row under a missing or misspelt name would be lost unnoticed."""
    names = [sheet.text(row, "chain") for row in sheet.rows]
    if not any(names):
        return [None] * len(names)
    spellings: dict[str, str] = {}
    for name, row in dict(zip(names, sheet.rows, strict=True)).items():
        if not name:
            sheet.complain(row, "chain", "the cell is empty; name the chain on every row")
        elif (other := spellings.setdefault(folded(name) or name, name)) != name:
            sheet.complain(row, "chain", f"{quoted(name)} is also spelt {quoted(other)}; use one")
    sheet.check()
    return list(names)
