"""Recorded arrivals: a CSV file with the time of each one, such as `simulate --csv` writes."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime
from io import StringIO
from pathlib import Path
from typing import NamedTuple

from nfvpermit._common.csv_file import Row, Sheet, find_header, folded, read_csv
from nfvpermit._common.errors import InputError, quoted, suggestion
from nfvpermit._common.text import read_text
from nfvpermit.simulation._model import MAX_REQUESTS, MAX_SECONDS

_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
# The headings of the time column, best first, each with the seconds in its unit.
_TIME_COLUMNS = {
    f"{name}{suffix}": size
    for name in ("arrival", "arrival_time", "timestamp", "time", "frame_time_epoch")
    for suffix, size in {"": 1.0, **{f"_{unit}": s for unit, s in _SECONDS.items()}}.items()
}
_DATE = re.compile(r"\d{4}-\d\d-\d\d")
# Seconds since 1970 are below this for centuries, and milliseconds have been above it since 1973.
_MOST_EPOCH_SECONDS = 1e11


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
    for run in ("scenario", "seed"):
        if sheet.has(run) and len({sheet.text(row, run) for row in sheet.rows}) > 1:
            raise InputError(f"{path}: has rows of more than one {run}; keep those of one")
    times = [_seconds(sheet, row, column) for row in sheet.rows]
    sheet.check()
    first, last = min(times), max(times)
    if last > _MOST_EPOCH_SECONDS or last - first > MAX_SECONDS:
        raise InputError(
            f"{path}: times from {first:g} to {last:g} s are too large; if they are not seconds, "
            "name the column arrival_ms, arrival_us or arrival_ns"
        )
    by_chain: dict[str | None, list[float]] = {}
    has_chains = sheet.has("chain")
    for row, time in zip(sheet.rows, times, strict=True):
        by_chain.setdefault(sheet.text(row, "chain") if has_chains else None, []).append(
            time - first
        )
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


def _seconds(sheet: Sheet, row: Row, column: str) -> float:
    """A number in the column's unit, or an ISO 8601 time, which is UTC unless it has a zone."""
    cell = sheet.text(row, column)
    if not _DATE.match(cell):
        return sheet.number(row, column, maximum=1e20) * _TIME_COLUMNS[column]
    try:
        moment = datetime.fromisoformat(cell)
    except ValueError:
        sheet.complain(row, column, f"{quoted(cell)} is not a time; write 2025-01-31T12:00:00.250")
        return 0.0
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
