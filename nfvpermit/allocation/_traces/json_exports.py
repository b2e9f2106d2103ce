"""Traces in JSON: Prometheus's `query_range`, `iperf3 -J`, `rrdtool xport` and `sadf -j`."""

import math
from array import array
from collections import defaultdict
from collections.abc import Sequence
from typing import Annotated, Any, NamedTuple

from msgspec import Meta, Struct

from nfvpermit._common.documents import parse_json
from nfvpermit._common.errors import InputError, quoted, suggestion
from nfvpermit._common.numbers import NumberStyle
from nfvpermit._common.schema import NonNegative, Positive, convert
from nfvpermit._common.times import TimeReader, Times
from nfvpermit._common.units import Unit, parse_unit, unit_in_heading
from nfvpermit.allocation._traces.cells import CellReader
from nfvpermit.allocation._traces.series import (
    Export,
    Labels,
    Series,
    TraceOptions,
    pick,
    short_names,
)

_SADF_VALUES = ("rxkB/s", "txkB/s", "rxpck/s", "txpck/s")


class _Candidate(NamedTuple):
    """A series whose samples have yet to be checked."""

    labels: Labels
    samples: Sequence[tuple[float, object]]
    quantity: str
    unit: Unit | None


class _PrometheusSeries(Struct):
    metric: dict[str, str] = {}
    values: list[tuple[NonNegative, str | float | None]] = []


class _IperfSum(Struct):
    start: NonNegative
    end: NonNegative
    bits_per_second: NonNegative
    omitted: bool = False


class _IperfInterval(Struct):
    sum: _IperfSum
    sum_bidir_reverse: _IperfSum | None = None


class _XportMeta(Struct):
    start: NonNegative
    step: Positive
    legend: Annotated[list[str], Meta(min_length=1)]


class _Xport(Struct):
    meta: _XportMeta
    data: list[list[str | float | None]]


class _SadfTime(Struct):
    date: str
    time: str


class _SadfNetwork(Struct, rename="kebab"):
    net_dev: list[dict[str, str | float]] = []


class _SadfSample(Struct):
    timestamp: _SadfTime | None = None
    network: _SadfNetwork | None = None


class _SadfHost(Struct):
    nodename: str
    statistics: list[_SadfSample] = []


class _Sadf(Struct):
    hosts: list[_SadfHost]


def read_json_export(text: str, source: str, names: Sequence[str], options: TraceOptions) -> Export:
    """The named series. Where a file has one series and no name for it, any name means that."""
    documents = parse_json(text, source, several=True)
    first = documents[0] if isinstance(documents[0], dict) else {}
    export = Export()
    if "intervals" in first or "event" in first:
        candidates = _iperf(documents, source)
    elif "status" in first or "resultType" in first or "metric" in first:
        candidates, export.omits_gaps = _prometheus(documents, source), True
    elif "meta" in first and "data" in first:
        candidates = _xport(convert(first, _Xport, source))
    elif "sysstat" in first:
        candidates = _sadf(convert(first["sysstat"], _Sadf, source, ("sysstat",)), source, options)
    else:
        raise InputError(
            f"{source}: this is JSON, but not that of Prometheus's query_range, iperf3 -J, "
            "rrdtool xport --json or sadf -j; export one of those, or CSV"
        )
    if not (candidates := [candidate for candidate in candidates if candidate.samples]):
        raise InputError(f"{source}: holds no samples; check the query and its span of time")
    all_labels = [candidate.labels for candidate in candidates]
    for name in names:
        chosen = candidates[0 if all_labels == [{}] else pick(all_labels, name, source)]
        export.series[name] = _series(chosen, source)
    return export


def _series(candidate: _Candidate, source: str) -> Series:
    name = short_names([candidate.labels])[0] or candidate.quantity or "the only series"
    seconds, values = zip(*candidate.samples, strict=True)
    cells = CellReader(NumberStyle(frozenset("."), is_settled=True), candidate.unit)
    # A division by zero in a query gives Inf.
    texts = ["" if value in (None, "+Inf", "-Inf") else str(value) for value in values]
    if problem := next(cells.add(texts), None):
        raise InputError(
            f"{source}: {quoted(name)} at time {seconds[problem[0]]:.0f}: {problem[1]}"
        )
    return Series(
        title=name,
        values=cells.values,
        times=Times(array("d", seconds)),
        unit=cells.unit,
        quantity=candidate.quantity,
    )


def _prometheus(replies: list[Any], source: str) -> list[_Candidate]:
    """Prometheus gives 11,000 samples at most, so several replies may follow one another."""
    samples: dict[tuple[tuple[str, str], ...], dict[float, object]] = defaultdict(dict)
    for reply in convert(replies, list[dict[str, Any]], source):
        if reply.get("status") == "error":
            raise InputError(f"{source}: the query failed: {quoted(reply.get('error'))}; ask again")
        data = convert(reply.get("data", reply), dict[str, Any], source, ("data",))
        if data.get("resultType", "matrix") != "matrix":
            raise InputError(f"{source}: holds one instant; ask /api/v1/query_range for a span")
        results = [data] if "metric" in data else data.get("result")
        for result in convert(results, list[_PrometheusSeries], source, ("data", "result")):
            samples[tuple(sorted(result.metric.items()))].update(result.values)
    candidates = []
    for key, own in samples.items():
        metric = dict(key).get("__name__", "")
        unit = unit_in_heading(metric)
        if unit and ":" in metric and "rate" in metric.rpartition(":")[2]:  # a recording rule
            unit = unit.each_second()
        candidates.append(_Candidate(dict(key), list(own.items()), metric, unit))
    return candidates


def _iperf(documents: list[Any], source: str) -> list[_Candidate]:
    listed: list[object] = []
    for document in convert(documents, list[dict[str, Any]], source):
        if document.get("event") == "interval":  # --json-stream
            listed.append(document.get("data"))
        listed += convert(document.get("intervals", []), list[Any], source, ("intervals",))
    if not listed and "error" in documents[0]:
        raise InputError(f"{source}: iperf3 failed: {quoted(documents[0]['error'])}; run it again")
    intervals = convert(listed, list[_IperfInterval], source, ("intervals",))
    ways = {
        "sum": [interval.sum for interval in intervals],
        "sum_bidir_reverse": [i.sum_bidir_reverse for i in intervals if i.sum_bidir_reverse],
    }
    candidates = []
    for name, sums in ways.items():
        # A server's last interval is a few milliseconds long, and its rate is noise.
        least = max((part.end - part.start for part in sums[:1]), default=0) / 10
        samples, clock = [], 0.0
        for part in sums:
            if not part.omitted and part.end - part.start > least:
                samples.append((clock, part.bits_per_second))
                clock += part.end - part.start  # a server's file may hold one test after another
        labels = {"direction": name} if ways["sum_bidir_reverse"] else {}
        candidates.append(_Candidate(labels, samples, name, parse_unit("bit/s")))
    return candidates


def _xport(xport: _Xport) -> list[_Candidate]:
    meta, candidates = xport.meta, []
    for index, legend in enumerate(map(str.strip, meta.legend)):
        back = index - len(meta.legend)  # with --showtime, each row starts with its time
        samples = [
            (meta.start + number * meta.step, row[back] if len(row) >= -back else math.nan)
            for number, row in enumerate(xport.data)
        ]
        unit = unit_in_heading(legend)
        candidates.append(
            _Candidate({"legend": legend}, samples, legend, unit and unit.each_second())
        )
    return candidates


def _sadf(sadf: _Sadf, source: str, options: TraceOptions) -> list[_Candidate]:
    value = f"{(options.value or '').removesuffix('/s')}/s"
    if value not in _SADF_VALUES:
        raise InputError(
            f"{source}: has several values for each interface; give "
            f"{options.spelt('value', 'NAME')}: {suggestion(options.value or '', _SADF_VALUES)}"
        )
    samples: dict[tuple[str, str], list[tuple[float, object]]] = defaultdict(list)
    for host in sadf.hosts:
        known = [(s.timestamp, s.network) for s in host.statistics if s.timestamp and s.network]
        clock = TimeReader()
        clock.add([f"{stamp.date} {stamp.time}" for stamp, _ in known])
        times = clock.times()
        for second, (_, network) in zip(times.seconds if times else (), known, strict=False):
            for port in network.net_dev:
                key = host.nodename, str(port.get("iface"))
                samples[key].append((second, port.get(value.removesuffix("/s"))))
    return [
        _Candidate({"hostname": host, "iface": iface}, own, value, unit_in_heading(value))
        for (host, iface), own in samples.items()
    ]
