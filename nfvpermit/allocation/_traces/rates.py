"""A series in its file's unit into Gbps, with what remains in doubt about it."""

import math
import re
from array import array
from dataclasses import dataclass, field

from nfvpermit._common.errors import InputError, quoted
from nfvpermit._common.times import Floats, Times
from nfvpermit._common.units import GBPS, MPPS, Unit, parse_unit
from nfvpermit.allocation._profiles import GBPS_PER_MPPS
from nfvpermit.allocation._traces.series import Series, TraceOptions
from nfvpermit.allocation._traces.totals import is_counter_name, only_grows, rates_of

MAX_LIKELY_GBPS = 1600  # the fastest Ethernet
_RISES_OF_A_COUNTER = 4
_RISES_UNLIKE_TRAFFIC = 30
_SAMPLED_ROWS = 5000
_LIKE_A_UNIT = re.compile(
    r"%|percent|\w/(s|sec|\u0441)\b|[km]b[p_]?s(?![a-z])|[(\[][km][)\]]", re.IGNORECASE
)


@dataclass(kw_only=True)
class Column:
    """One series in Gbps. A rate in packets is held as the Gbps of 64-byte frames."""

    title: str
    gbps: Floats
    times: Times | None
    unit: Unit | None  # None where nothing says it, and Gbps is assumed
    from_totals: bool = False
    notes: list[str] = field(default_factory=list)
    doubt_of_unit: str | None = None  # its values are wrong, but its shape is right
    doubt_of_shape: str | None = None

    @property
    def by_packets(self) -> bool:
        """Whether the file counts packets."""
        return self.unit is not None and self.unit.counts_packets

    @property
    def unknown_rows(self) -> int:
        """How many rows have no rate."""
        return sum(map(math.isnan, self.gbps)) if math.isnan(sum(self.gbps)) else 0

    def share_above(self, gbps: float) -> float:
        """The fraction of the rows with traffic, in a sample of them, that are above a rate."""
        busy = [rate for rate in self.gbps[:: len(self.gbps) // _SAMPLED_ROWS | 1] if rate > 0]
        return sum(rate > gbps for rate in busy) / (len(busy) or 1)


def given_unit(options: TraceOptions) -> Unit | None:
    """The unit that the user gave."""
    if options.unit is None:
        return None
    unit, given = parse_unit(options.unit), options.spelt("unit", options.unit[:60])
    if unit is None:
        raise InputError(
            f"{given}: not a unit of traffic; give one such as bit/s, Mbps, kB/s, KiB/s or pps, "
            "or for running totals B, bit or packets"
        )
    if options.totals and unit.per_second:
        raise InputError(f"{given}: running totals are not a rate; give B, bit or packets")
    if not options.totals and not unit.per_second:
        raise InputError(
            f"{given}: not a rate; add {options.spelt('totals')} if the values are running totals, "
            f"or else give {unit.name}/s"
        )
    return unit


def to_gbps(series: Series, options: TraceOptions, source: str) -> Column:
    """The series, which is in time order, as rates."""
    given, stated = given_unit(options), series.unit
    column = Column(title=series.title, gbps=series.values, times=series.times, unit=None)
    place = f"{source}: {quoted(series.title)}"
    is_rate = stated is not None and stated.per_second
    if options.totals and stated and is_rate:
        raise InputError(f"{place} is in {stated.name}, a rate; remove {options.spelt('totals')}")
    is_counter = (
        not is_rate
        and given is None
        and stated is not None
        and is_counter_name(series.quantity)
        and only_grows(series.values, least_rises=0 if series.quantity.endswith("_total") else 2)
    )
    if options.totals or (is_counter and series.times):
        column.unit, column.from_totals = stated or given, True
        _take_differences(column, place, options)
    else:
        column.unit = stated if is_rate else given
    if given and column.unit and not column.unit.same_as(given):
        unused = options.spelt("unit", given.name)
        column.notes.append(f"is in {column.unit.name}, as the file says; {unused} is not for it")
    unit = column.unit or GBPS
    if unit.counts_packets:
        column.gbps = array(
            "d", (_tidy(v * unit.size / MPPS.size) * GBPS_PER_MPPS for v in column.gbps)
        )
    elif unit.size != GBPS.size or column.from_totals:
        column.gbps = array("d", (_tidy(v * unit.size / GBPS.size) for v in column.gbps))
    if not options.allows_empty and all(map(math.isnan, column.gbps)):
        raise InputError(f"{place} has no known rate in any row; export another series or span")
    _find_doubts(column, series, place, options)
    return column


def _tidy(rate: float) -> float:
    """Rounding must not lift 2,300 Mbps over a profile's row for 2.3 Gbps."""
    return (rate * 1e12 + 0.5) // 1 / 1e12


def _take_differences(column: Column, place: str, options: TraceOptions) -> None:
    if column.unit is None:
        units = f"{options.spelt('unit', 'B')}, or bit or packets"
        raise InputError(f"{place} does not say what it counts; add {units}")
    if column.times is None or len(column.gbps) < 2:
        raise InputError(
            f"{place}: running totals need two or more rows, each with its time; add a column "
            "'time' with seconds, or with dates such as 2031-03-04 10:00:00"
        )
    column.gbps, wraps, resets = rates_of(column.gbps, column.times)
    column.times = Times(column.times.seconds[1:], column.times.are_local)
    if resets > max(len(column.gbps) / 4, 2):
        raise InputError(
            f"{place} falls in {resets:,} of {len(column.gbps):,} rows, so it is no running "
            f"total; remove {options.spelt('totals')}, and give the unit of its rate"
        )
    if wraps or resets:
        column.notes.append(
            f"has {wraps:,} counter wraps, and {resets:,} resets that leave a row unknown"
        )
    if wraps > len(column.gbps) / 3:
        column.notes.append(
            "may wrap twice between rows, which hides traffic; poll a 64-bit counter"
        )


def _find_doubts(column: Column, series: Series, place: str, options: TraceOptions) -> None:
    is_too_high = column.share_above(MAX_LIKELY_GBPS) > 0.5
    counts = series.unit if series.unit and not series.unit.per_second else None
    as_rate = options.spelt("unit", f"{counts.name}/s" if counts else "bit/s")
    if counts is None:
        as_rate += f" or {options.spelt('unit', 'B/s')}"
    if not column.from_totals and (series.unit is None or counts):
        as_totals = options.spelt("totals") + (
            "" if counts else f" with {options.spelt('unit', 'B')}"
        )
        remedy = f"add {as_totals} if it is one, or else its rate's unit, such as {as_rate}"
        if is_too_high and only_grows(series.values, 2 if counts else _RISES_OF_A_COUNTER):
            column.doubt_of_shape = f"{place} keeps growing, like a running total; {remedy}"
        elif only_grows(series.values, _RISES_UNLIKE_TRAFFIC):
            column.notes.append(
                f"keeps growing, like a running total; add {as_totals} if it is one"
            )
        elif is_too_high and column.unit is None and counts and is_counter_name(series.quantity):
            column.doubt_of_shape = f"{place} is named like a running total; {remedy}"
    if is_too_high:
        unit = column.unit.name if column.unit else "Gbps"
        remedy = f"give the unit that its tool recorded, such as {as_rate}"
        if series.unit and column.unit is series.unit:
            remedy = "correct the unit that the file states"
        column.doubt_of_unit = (
            f"{place} would be mostly above {MAX_LIKELY_GBPS:,} Gbps if it were in {unit}; {remedy}"
        )
    elif counts and column.unit is None:
        column.notes.append(
            f"is named after {counts.name}, but was read as Gbps; if that is wrong, give {as_rate}"
        )
    elif column.unit is None and _LIKE_A_UNIT.search(series.quantity):
        column.notes.append(
            "has no clear unit of traffic in its name, and was read as Gbps; if that is wrong, "
            f"give {options.spelt('unit', 'UNIT')}"
        )
