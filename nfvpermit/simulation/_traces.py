"""A chain from a distributed trace, as Jaeger or Zipkin exports it in JSON."""

from collections import defaultdict
from itertools import pairwise
from typing import Any, NamedTuple

from msgspec import Struct

from nfvpermit._common.documents import read_json
from nfvpermit._common.errors import InputError, quoted, suggestion
from nfvpermit._common.schema import Finite, convert
from nfvpermit._common.text import StrPath
from nfvpermit.simulation._model import MAX_CALLS_PER_CHAIN, Call, Chain, EndpointName
from nfvpermit.simulation._plan import unroll

_SIZE_TAGS = (
    "http.request.body.size",
    "http.request_content_length",
    "http.request.size",
    "request_size",
    "rpc.request.size",
    "messaging.message.body.size",
)
_RECEIVING_KINDS = ("server", "consumer")


class _JaegerTag(Struct):
    key: str
    value: Any = None


class _JaegerReference(Struct, rename={"span_id": "spanID"}):
    span_id: str


class _JaegerProcess(Struct, rename="camel"):
    service_name: str


class _JaegerSpan(
    Struct,
    rename={
        "span_id": "spanID",
        "parent_id": "parentSpanID",
        "process_id": "processID",
        "name": "operationName",
        "start": "startTime",
    },
):
    span_id: str
    name: str
    process_id: str = ""
    process: _JaegerProcess | None = None
    parent_id: str | None = None
    references: list[_JaegerReference] | None = None
    start: Finite = 0.0
    duration: Finite = 0.0
    tags: list[_JaegerTag] | None = None


class _JaegerTrace(Struct, rename={"trace_id": "traceID"}):
    spans: list[_JaegerSpan]
    trace_id: str = ""
    processes: dict[str, _JaegerProcess] | None = None


class _ZipkinEndpoint(Struct, rename="camel"):
    service_name: str | None = None


class _ZipkinSpan(Struct, rename="camel"):
    id: str
    local_endpoint: _ZipkinEndpoint
    trace_id: str = ""
    parent_id: str | None = None
    name: str = "unknown"
    kind: str | None = None
    timestamp: Finite = 0.0
    duration: Finite = 0.0
    tags: dict[str, Any] | None = None


class _Span(NamedTuple):
    id: str
    parent_id: str | None
    endpoint: EndpointName
    is_receiving: bool
    start: float
    end: float
    tags: dict[str, Any]


class _Run(Struct, eq=False):
    """One run of an endpoint: a span that enters a service, with all the spans inside it."""

    span: _Span
    size_bytes: float | None
    callees: list["_Run"] = []


class TracedChain(NamedTuple):
    """The calls of a trace, and remarks on what a chain cannot say."""

    entry: EndpointName
    calls: list[Call]
    notes: list[str]


def chain_from_trace(
    path: StrPath,
    *,
    interval_s: float,
    duration_s: float,
    trace_id: str | None = None,
    size_bytes: float = 0.0,
) -> Chain:
    """The chain of a Jaeger or Zipkin v2 JSON trace: by default the file's largest.

    Services and operations become services and endpoints. `size_bytes` is the payload of calls
    whose spans give none.
    """
    entry, calls, _ = read_trace(path, trace_id, size_bytes)
    return Chain(entry=entry, calls=calls, interval_s=interval_s, duration_s=duration_s)


def read_trace(path: StrPath, trace_id: str | None, size_bytes: float) -> TracedChain:
    """As `chain_from_trace`, with the remarks and without the traffic."""
    if not 0 <= size_bytes <= 1e18:
        raise InputError(f"the request size, {size_bytes}, must be from 0 to 1e18 bytes")
    traces = _read_spans(path)
    if not any(traces.values()):
        raise InputError(f"{path}: holds no spans; export a trace as JSON from Jaeger or Zipkin")
    if trace_id is not None and not traces.get(trace_id):
        raise InputError(f"{path}: no trace {quoted(trace_id)}; {suggestion(trace_id, traces)}")
    chosen = max(traces, key=lambda key: len(traces[key])) if trace_id is None else trace_id
    runs, strays = _runs(traces[chosen], path)
    if len(runs) > MAX_CALLS_PER_CHAIN:
        raise InputError(f"{path}: more than the limit of {MAX_CALLS_PER_CHAIN:,} calls; trim it")
    pairs = _calls_in_order(runs)
    calls = [
        Call(
            source=caller.span.endpoint,
            target=callee.span.endpoint,
            size_bytes=size_bytes if callee.size_bytes is None else callee.size_bytes,
        )
        for caller, callee in pairs
    ]
    notes = _remarks(runs[0], pairs, calls, size_bytes)
    if strays:
        notes.append(f"{strays} spans do not descend from the first, and are left out")
    if trace_id is None and len(traces) > 1:
        notes.append(f"of {len(traces)} traces, the largest is used: {quoted(chosen)}")
    return TracedChain(runs[0].span.endpoint, calls, [f"{path}: {note}" for note in notes])


def _read_spans(path: StrPath) -> dict[str, list[_Span]]:
    data = read_json(path)
    if isinstance(data, dict) and "data" in data:
        return _from_jaeger(convert(data["data"] or [], list[_JaegerTrace], path, ("data",)), path)
    if isinstance(data, dict) and "spans" in data:
        return _from_jaeger([convert(data, _JaegerTrace, path)], path)
    if isinstance(data, list) and data and isinstance(data[0], list):
        return _from_zipkin([s for t in convert(data, list[list[_ZipkinSpan]], path) for s in t])
    if isinstance(data, list):
        return _from_zipkin(convert(data, list[_ZipkinSpan], path))
    raise InputError(
        f"{path}: not a trace; give Jaeger's JSON (with 'data' or 'spans') or Zipkin's v2 list"
    )


def _from_jaeger(traces: list[_JaegerTrace], path: StrPath) -> dict[str, list[_Span]]:
    found: dict[str, list[_Span]] = defaultdict(list)
    for trace in traces:
        for span in trace.spans:
            process = span.process or (trace.processes or {}).get(span.process_id)
            if process is None:
                raise InputError(
                    f"{path}: span {quoted(span.span_id)}: process {quoted(span.process_id)} is "
                    "not among the trace's processes; export the trace again"
                )
            tags = {tag.key: tag.value for tag in span.tags or ()}
            parent_id = span.references[0].span_id if span.references else span.parent_id
            receives = str(tags.get("span.kind")).lower() in _RECEIVING_KINDS
            endpoint, end = (process.service_name, span.name), span.start + span.duration
            found[trace.trace_id].append(
                _Span(span.span_id, parent_id, endpoint, receives, span.start, end, tags)
            )
    return found


def _from_zipkin(spans: list[_ZipkinSpan]) -> dict[str, list[_Span]]:
    found: dict[str, list[_Span]] = defaultdict(list)
    for span in spans:
        endpoint = span.local_endpoint.service_name or "unknown", span.name
        receives = str(span.kind).lower() in _RECEIVING_KINDS
        start, end = span.timestamp, span.timestamp + span.duration
        found[span.trace_id].append(
            _Span(span.id, span.parent_id, endpoint, receives, start, end, span.tags or {})
        )
    return found


def _runs(spans: list[_Span], path: StrPath) -> tuple[list[_Run], int]:
    """The runs below the earliest root, callers first, and how many spans lie elsewhere."""
    # Zipkin's client and server may share a span id. The server then stands below the client.
    by_key = {(span.id, span.is_receiving): span for span in sorted(spans, key=lambda s: s.start)}
    children: dict[tuple[str, bool] | None, list[_Span]] = defaultdict(list)
    for span in by_key.values():
        above = [(span.id, False)] if span.is_receiving else []
        above += [(span.parent_id or "", True), (span.parent_id or "", False)]
        children[next((key for key in above if key in by_key), None)].append(span)
    if not children[None]:
        raise InputError(f"{path}: the spans' parents form a loop; export the trace again")
    root = min(children[None], key=lambda span: span.parent_id is not None)
    runs = [_Run(root, None)]
    queue = [(root, runs[0])]
    for parent, run in queue:
        for span in children[parent.id, parent.is_receiving]:
            if span.is_receiving or span.endpoint[0] != run.span.endpoint[0]:
                # The caller's own span tells the size of what it received, not of what it sends.
                runs.append(_Run(span, _size([span] if parent is run.span else [span, parent])))
                run.callees.append(runs[-1])
                queue.append((span, runs[-1]))
            else:
                queue.append((span, run))
    return runs, len(by_key) - len(queue)


def _size(spans: list[_Span]) -> float | None:
    for value in (span.tags[tag] for span in spans for tag in _SIZE_TAGS if tag in span.tags):
        try:
            if 0 <= float(value) <= 1e18:
                return float(value)
        except (TypeError, ValueError, OverflowError):  # Envoy writes "-" for unknown
            continue
    return None


def _calls_in_order(runs: list[_Run]) -> list[tuple[_Run, _Run]]:
    """Depth first, because a call leaves from the newest copy of its source."""
    for run in runs:
        run.callees.sort(key=lambda callee: callee.span.start)
    pairs = []
    stack = [(runs[0], callee) for callee in reversed(runs[0].callees)]
    while stack:
        pairs.append(stack.pop())
        run = pairs[-1][1]
        stack.extend((run, callee) for callee in reversed(run.callees))
    return pairs


def _remarks(
    root: _Run, pairs: list[tuple[_Run, _Run]], calls: list[Call], size_bytes: float
) -> list[str]:
    runs = [root, *(callee for _, callee in pairs)]
    steps = unroll(root.span.endpoint, calls)[1:]
    notes = []
    if unsized := sum(callee.size_bytes is None for _, callee in pairs):
        notes.append(f"{unsized} of {len(pairs)} calls give no size, and get {size_bytes:g} bytes")
    if any(runs[s.parent or 0] is not pair[0] for s, pair in zip(steps, pairs, strict=True)):
        notes.append(
            "an endpoint runs inside itself; its later calls will leave from the inner run"
        )
    for run in runs:
        if any(a.span.start < a.span.end <= b.span.start for a, b in pairwise(run.callees)):
            name = quoted(".".join(run.span.endpoint))
            notes.append(f"{name} made its calls in turn, but a chain starts them together")
    return list(dict.fromkeys(notes))
