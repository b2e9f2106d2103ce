"""The spans of distributed traces, as Jaeger, Zipkin, OpenTelemetry and Tempo export them."""

import base64
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Annotated, Any, NamedTuple

from msgspec import Meta, Struct

from nfvpermit._common.documents import parse_json
from nfvpermit._common.errors import InputError, quoted
from nfvpermit._common.schema import Finite, KeyPath, convert
from nfvpermit._common.text import StrPath, read_text

_OTLP_KINDS = {"2": "server", "3": "client", "4": "producer", "5": "consumer"}
_OTLP_LISTS = ("resourceSpans", "resource_spans", "batches")
_NO_SERVICE = ("", "OTLPResourceNoServiceName")


class Span(NamedTuple):
    """One span, in any format. `service` is None where the export does not name it."""

    trace_id: str
    id: str
    parent_id: str | None
    service: str | None
    name: str
    kind: str
    start: float
    end: float
    tags: dict[str, Any]
    follows_id: str | None = None  # a link within the trace, on a span with no parent

    @property
    def is_receiving(self) -> bool:
        """Whether a request or a message enters a service here."""
        return self.kind in ("server", "consumer")


class _JaegerTag(Struct):
    key: str
    value: Any = None


class _JaegerReference(
    Struct, rename={"span_id": "spanID", "trace_id": "traceID", "ref_type": "refType"}
):
    span_id: str
    trace_id: str = ""
    ref_type: str = "CHILD_OF"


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
    local_endpoint: _ZipkinEndpoint | None = None
    remote_endpoint: _ZipkinEndpoint | None = None
    trace_id: str = ""
    parent_id: str | None = None
    name: str | None = None
    kind: str | None = None
    timestamp: Finite | None = None
    duration: Finite | None = None
    tags: dict[str, Any] | None = None


class _OtlpAttribute(Struct):
    key: str
    value: dict[str, Any] | None = None


class _OtlpResource(Struct):
    attributes: list[_OtlpAttribute] | None = None


_Nanoseconds = Annotated[str, Meta(pattern=r"^[0-9]{1,20}$")] | Finite


class _OtlpSpan(Struct, rename="camel"):
    span_id: str
    trace_id: str = ""
    parent_span_id: str | None = None
    name: str | None = None
    kind: int | str | None = None
    start_time_unix_nano: _Nanoseconds = 0.0
    end_time_unix_nano: _Nanoseconds = 0.0
    attributes: list[_OtlpAttribute] | None = None


class _OtlpScope(Struct):
    spans: list[_OtlpSpan] | None = None


class _OtlpBatch(Struct, rename="camel"):
    resource: _OtlpResource | None = None
    scope_spans: list[_OtlpScope] | None = None
    instrumentation_library_spans: list[_OtlpScope] | None = None  # its name before OTLP 0.15


def read_spans(path: StrPath) -> dict[str, list[Span]]:
    """The spans of each trace in a file of JSON or of JSON lines."""
    documents = parse_json(read_text(path), path, several=True)
    traces: dict[str, list[Span]] = defaultdict(list)
    for number, document in enumerate(documents, start=1):
        source = f"{path}: document {number}" if len(documents) > 1 else str(path)
        for span in _spans_in(document, source):
            traces[span.trace_id].append(span._replace(service=_named(span.service)))
    return dict(traces)


def _named(service: str | None) -> str | None:
    return None if service in _NO_SERVICE else service


def _spans_in(data: Any, source: str, at: KeyPath = ()) -> Iterator[Span]:
    keys = data.keys() if isinstance(data, dict) else set()
    if isinstance(data, list):
        for index, item in enumerate(data):
            yield from _spans_in(item, source, (*at, index))
    elif key := next((key for key in _OTLP_LISTS if key in keys), None):
        batches = _in_camel_case(data[key]) if "_" in key else data[key]
        for batch in convert(batches or [], list[_OtlpBatch], source, (*at, key)):
            yield from _from_otlp(batch)
    elif "spans" in keys:
        yield from _from_jaeger(convert(data, _JaegerTrace, source, at), source)
    elif key := next((key for key in ("data", "trace", "result") if key in keys), None):
        yield from _spans_in(data[key] or [], source, (*at, key))  # the envelope of an API
    elif "id" in keys or "traceId" in keys:
        yield _from_zipkin(convert(data, _ZipkinSpan, source, at))
    # A collector may write metrics, logs and empty batches to the same file.
    elif data != {} and keys.isdisjoint(("resourceMetrics", "resourceLogs")):
        raise InputError(
            f"{source}: not a trace; give the JSON of Jaeger, Zipkin v2, OTLP or Tempo, for one "
            "trace and not for a search"
        )


def _from_jaeger(trace: _JaegerTrace, source: str) -> Iterator[Span]:
    for span in trace.spans:
        process = span.process or (trace.processes or {}).get(span.process_id)
        if process is None:
            raise InputError(
                f"{source}: span {quoted(span.span_id)}: process {quoted(span.process_id)} is "
                "not among the trace's processes; export the trace again"
            )
        own_ids = ("", trace.trace_id.lstrip("0"))
        within = [
            reference
            for reference in span.references or ()
            if not trace.trace_id or reference.trace_id.lstrip("0") in own_ids
        ]
        parents = [r.span_id for r in within if r.ref_type.upper() != "FOLLOWS_FROM"]
        parent_id = _parent(parents[0] if parents else span.parent_id)
        tags = {tag.key: tag.value for tag in span.tags or ()}
        yield Span(
            trace_id=trace.trace_id,
            id=span.span_id,
            parent_id=parent_id,
            service=process.service_name,
            name=span.name,
            kind=str(tags.get("span.kind")).lower(),
            start=span.start,
            end=span.start + span.duration,
            tags=tags,
            follows_id=within[0].span_id if within and parent_id is None else None,
        )


def _from_zipkin(span: _ZipkinSpan) -> Span:
    peer = span.remote_endpoint and span.remote_endpoint.service_name
    return Span(
        trace_id=span.trace_id,
        id=span.id,
        parent_id=span.parent_id,
        service=span.local_endpoint.service_name if span.local_endpoint else None,
        name=span.name or "unknown",
        kind=str(span.kind).lower(),
        start=span.timestamp or 0.0,
        end=(span.timestamp or 0.0) + (span.duration or 0.0),
        tags=({"peer.service": peer} if peer else {}) | (span.tags or {}),
    )


def _from_otlp(batch: _OtlpBatch) -> Iterator[Span]:
    service = _attributes(batch.resource.attributes if batch.resource else None).get("service.name")
    for scope in batch.scope_spans or batch.instrumentation_library_spans or ():
        for span in scope.spans or ():
            kind = _OTLP_KINDS.get(str(span.kind), str(span.kind))
            yield Span(
                trace_id=_in_hex(span.trace_id),
                id=_in_hex(span.span_id),
                parent_id=_parent(_in_hex(span.parent_span_id or "")),
                service=None if service is None else str(service),
                name="unknown" if span.name is None else span.name,
                kind=kind.lower().removeprefix("span_kind_"),
                start=float(span.start_time_unix_nano),
                end=float(span.end_time_unix_nano),
                tags=_attributes(span.attributes),
            )


def _parent(span_id: str | None) -> str | None:
    """A root's parent may be written as zeros."""
    return span_id if span_id and span_id != "0" * 16 else None


def _attributes(attributes: list[_OtlpAttribute] | None) -> dict[str, Any]:
    """Each value is wrapped in its type, as in {"intValue": "3000"}."""
    return {item.key: next(iter((item.value or {}).values()), None) for item in attributes or ()}


def _in_hex(identifier: str) -> str:
    """Tempo's API writes ids in base64, and shows them to people in hex."""
    if re.fullmatch(r"[A-Za-z0-9+/]{11}=|[A-Za-z0-9+/]{22}==", identifier):
        return base64.b64decode(identifier).hex()
    return identifier.lower()


def _in_camel_case(data: Any) -> Any:
    """Protobuf's JSON may keep the fields' own names, such as `span_id`."""
    if isinstance(data, list):
        return [_in_camel_case(item) for item in data]
    if isinstance(data, dict):
        return {
            re.sub("_(.)", lambda letter: letter[1].upper(), key): _in_camel_case(value)
            for key, value in data.items()
        }
    return data
