"""The one reader of traffic traces, for `replay` and for a daemon's ingress."""

import math
import unicodedata
from array import array
from bisect import bisect_right
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from operator import countOf

from nfvpermit._common.errors import InputError, quoted
from nfvpermit._common.text import MAX_FILE_BYTES, StrPath, open_text
from nfvpermit._common.times import Floats, Times, steps, usual_step
from nfvpermit.allocation._traces.order import put_in_order
from nfvpermit.allocation._traces.rates import Column, given_unit, to_gbps
from nfvpermit.allocation._traces.series import MAX_TRACE_ROWS, Export, TraceOptions, too_many_rows
from nfvpermit.allocation._traces.table import read_table

MAX_TRACE_BYTES = 256 * 2**20


@dataclass(frozen=True)
class Trace:
    """Series of the same length, one row a tick. `notes` say what was done to them."""

    columns: dict[str, Column]
    rows: int
    step_s: float | None
    span_s: float | None
    notes: list[str]

    def doubts(self, *, of_units: bool = True) -> list[str]:
        """Why these rates should not be believed, with the option that settles each."""
        found = (
            column.doubt_of_shape or (column.doubt_of_unit if of_units else None)
            for column in self.columns.values()
        )
        return list(dict.fromkeys(filter(None, found)))


def load_trace(
    path: StrPath,
    columns: Iterable[str],
    *,
    unit: str | None = None,
    totals: bool = False,
    value: str | None = None,
) -> dict[str, list[float]]:
    """The named series of a trace, in Gbps and in time order. An unknown rate is NaN.

    `unit`, `totals` and `value` are `replay`'s options. Numbers whose unit nothing states come
    back as they are. Raises InputError with every mistake in those series; others are not read.
    """
    trace = read_trace(path, columns, TraceOptions(unit=unit, totals=totals, value=value))
    return {name: column.gbps.tolist() for name, column in trace.columns.items()}


def read_trace(
    path: StrPath, names: Iterable[str], options: TraceOptions, *, max_rows: int = MAX_TRACE_ROWS
) -> Trace:
    """As `load_trace`, in compact arrays and with an account of what was read."""
    source = str(path)
    given_unit(options)  # a mistake in it should not wait for a long file
    export = _read_export(path, list(dict.fromkeys(names)), options, max_rows)
    notes = export.notes
    by_times: dict[Times, dict[int, Floats]] = {}
    for series in export.series.values():
        if series.times:  # two names may mean one series
            by_times.setdefault(series.times, {})[id(series.values)] = series.values
    notes += filter(None, (put_in_order(t, list(own.values())) for t, own in by_times.items()))
    columns: dict[str, Column] = {}
    problems: list[str] = []
    for name in list(export.series):
        try:
            columns[name] = to_gbps(export.series.pop(name), options, source)
        except InputError as error:
            problems += error.problems
    if problems:
        raise InputError(*problems)
    seconds = _line_up(list(columns.values()), export.omits_gaps, source, max_rows)
    rows = max((len(column.gbps) for column in columns.values()), default=0)
    if rows > max_rows:
        raise too_many_rows(source, max_rows)
    step = usual_step(seconds) if seconds else 0
    if seconds and step and (jumps := sum(map((2.5 * step).__lt__, steps(seconds)))):
        notes.append(f"the time jumps ahead in {jumps:,} of its steps; each row is still one tick")
    if seconds and step and (repeats := countOf(steps(seconds), 0)):
        notes.append(f"{repeats:,} rows repeat the time of the row before; each is still one tick")
    for name, column in columns.items():
        column.times = None
        notes += (f"{quoted(name)} {note}" for note in column.notes)
        if unknown := column.unknown_rows:
            notes.append(f"{quoted(name)} is unknown in {unknown:,} of {rows:,} rows")
    span = max(seconds) - min(seconds) if seconds and step else None
    return Trace(
        columns, rows, step or None, span, [f"{source}: {n}" for n in dict.fromkeys(notes)]
    )


def _read_export(path: StrPath, names: list[str], options: TraceOptions, max_rows: int) -> Export:
    with open_text(path, max_bytes=MAX_TRACE_BYTES, legacy=True) as file:
        start = "".join(file.read(4096).split())
        file.seek(0)
        if start.startswith(("<?xml", "<!DOCTYPE", "<html")):
            raise InputError(f"{path}: this is XML or HTML; export the trace as CSV or JSON")
        if not start.startswith(('{"', "{}", "[{", "[[", "[]")):
            return read_table(file, str(path), names, options, max_rows)
        text = file.read(MAX_FILE_BYTES + 1)
    if len(text) > MAX_FILE_BYTES:
        limit = f"{MAX_FILE_BYTES // 2**20} MiB for JSON"
        raise InputError(f"{path}: larger than the limit of {limit}; export fewer series, or CSV")
    # Most traces are tables, and a daemon is spared the JSON formats' types.
    from nfvpermit.allocation._traces.json_exports import read_json_export

    return read_json_export(unicodedata.normalize("NFC", text), str(path), names, options)


def _line_up(columns: Sequence[Column], fill: bool, source: str, max_rows: int) -> Floats | None:
    """Give all columns the same rows, and return those rows' times.

    Samples less than half a step apart share a row. With `fill`, every step has a row.
    """
    clocks = [column.times.seconds for column in columns if column.times]
    if len(clocks) < len(columns) or not clocks:
        if len({len(column.gbps) for column in columns}) > 1:
            raise InputError(
                f"{source}: the series differ in length and have no times; add a column 'time'"
            )
        return None
    if not fill and all(clock is clocks[0] or clock == clocks[0] for clock in clocks):
        return clocks[0]
    step = min(filter(None, map(usual_step, clocks)), default=1.0)
    moments = array("d")
    for second in sorted({second for clock in clocks for second in clock}):
        if fill and moments:
            missing = round((second - moments[-1]) / step) - 1
            if len(moments) + missing > max_rows:
                raise too_many_rows(source, max_rows)
            moments.extend([moments[-1] + step * (n + 1) for n in range(missing)])
        if not moments or second - moments[-1] >= step / 2:
            moments.append(second)
    for column, clock in zip(columns, clocks, strict=True):
        rates = array("d", [math.nan]) * len(moments)
        for second, rate in zip(clock, column.gbps, strict=True):
            rates[bisect_right(moments, second) - 1] = rate
        column.gbps = rates
    return moments


def scaled(rates: Sequence[float], *, percentile: float, top_gbps: float) -> Floats:
    """The rates with their `percentile` moved to `top_gbps`, and clipped there."""
    ordered = sorted(rate for rate in rates if not math.isnan(rate))
    if not ordered:
        return array("d", rates)
    position = (len(ordered) - 1) * percentile / 100
    below, above = ordered[math.floor(position)], ordered[math.ceil(position)]
    peak = below + (above - below) * (position % 1)
    if peak == 0:  # A column that is nearly always idle: whatever it carries is past its peak.
        return array("d", (top_gbps if rate > 0 else rate for rate in rates))
    return array("d", (min(rate / peak * top_gbps, top_gbps) for rate in rates))
