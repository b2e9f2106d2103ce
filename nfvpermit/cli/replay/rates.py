"""A trace's series as the VNFs' rates, and a summary of what was read."""

import re
from collections.abc import Sequence

from nfvpermit._common.errors import InputError, quoted
from nfvpermit.allocation.internal import Column, Trace, scaled
from nfvpermit.cli._output import note, warn
from nfvpermit.cli._words import counted
from nfvpermit.cli.replay.vnfs import Vnf

_SPANS = (("days", 86_400), ("h", 3600), ("min", 60))
_MOST_LISTED = 4


def parse_scale(text: str | None) -> float | None:
    """The percentile that --scale names."""
    if text is None or text == "none":
        return None
    match = re.fullmatch(r"p(\d{1,3}(\.\d{1,6})?)", "p100" if text == "max" else text.lower())
    if not match or not 0 < float(match[1]) <= 100:
        raise InputError(f"--scale {quoted(text)}: give a percentile such as p95, or max")
    return float(match[1])


def rates_of(trace: Trace, vnfs: Sequence[Vnf], percentile: float | None) -> list[Sequence[float]]:
    """Each VNF's rates. Scaling keeps only a series' shape, so its unit may be unknown."""
    problems = trace.doubts(of_units=percentile is None)
    problems += (
        f"{quoted(vnf.column)} is in packets a second, but the profile {quoted(profile.name)} is "
        "in Gbps; use the trace's bits or bytes, or a profile table with rate_mpps"
        for vnf in vnfs
        for profile in filter(None, (vnf.profile, vnf.truth))
        if percentile is None and trace.columns[vnf.column].by_packets and not profile.by_packets
    )
    if all(column.unknown_rows == trace.rows for column in trace.columns.values()):
        problems.append("no VNF has a known rate in any row; `nfvpermit status` says why")
    if problems:
        raise InputError(*dict.fromkeys(problems))
    for remark in trace.notes:
        note(remark)
    return [_rates(vnf, trace.columns[vnf.column], percentile) for vnf in vnfs]


def _rates(vnf: Vnf, column: Column, percentile: float | None) -> Sequence[float]:
    name, profile, top = (
        quoted(vnf.column),
        quoted(vnf.real_profile.name),
        vnf.real_profile.top_gbps,
    )
    if percentile is not None:
        if column.unit:
            warn(
                f"--scale replaces the real rates of {name}, which are in {column.unit.name}; "
                "leave it out to score the traffic as it was"
            )
        return scaled(column.gbps, percentile=percentile, top_gbps=top)
    if vnf.real_profile.by_packets and column.unit and not column.by_packets:
        warn(
            f"{name} is in {column.unit.name} and the profile {profile} is in Mpps, so every frame "
            "is taken to have 64 bytes; use the trace's packets a second if it has them"
        )
    elif vnf.terms.get("sla_gbps") is None and column.share_above(top) > 0.5:
        remedy = "" if column.unit else "; if it is not in Gbps, give its unit with --unit"
        warn(f"{name} is mostly above {top:g} Gbps, the top rate of {profile}{remedy}")
    return column.gbps


def describe(trace: Trace, percentile: float | None) -> str:
    """What was read: the series, their units, the rows and the span."""
    titles: dict[str, list[str]] = {}
    for column in trace.columns.values():
        unit = column.unit.name if column.unit else "Gbps (assumed)"
        reading = f"as running totals of {unit}" if column.from_totals else f"in {unit}"
        if percentile is not None:
            reading = f"{reading if column.unit else ''} scaled by p{percentile:g}".strip()
        titles.setdefault(reading, []).append(column.title)
    series = "; ".join(f"{_listed(names)} {reading}" for reading, names in titles.items())
    rows = counted(trace.rows, "row")
    if trace.step_s and trace.span_s:
        rows += f", {_duration(trace.step_s)} apart, over {_duration(trace.span_s)}"
    return f"Read {series}: {rows}."


def _listed(titles: list[str]) -> str:
    """Many series are only counted here, as the table of VNFs names them."""
    return ", ".join(titles) if len(titles) <= _MOST_LISTED else f"{len(titles)} series"


def reading_as_json(trace: Trace) -> dict[str, object]:
    """What `describe` says, for `--json`."""
    series = {
        name: {
            "title": column.title,
            "unit": column.unit and column.unit.name,
            "totals": column.from_totals,
            "unknown_rows": column.unknown_rows,
        }
        for name, column in trace.columns.items()
    }
    return {"rows": trace.rows, "step_s": trace.step_s, "span_s": trace.span_s, "series": series}


def _duration(seconds: float) -> str:
    name, size = next(((name, size) for name, size in _SPANS if seconds >= 2 * size), ("s", 1))
    return f"{seconds / size:.3g} {name}"
