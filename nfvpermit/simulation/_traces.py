"""A chain from a distributed trace."""

from collections import Counter, defaultdict
from itertools import pairwise
from typing import NamedTuple

from msgspec import Struct

from nfvpermit._common.errors import InputError, quoted, suggestion
from nfvpermit._common.text import StrPath
from nfvpermit.simulation._model import MAX_CALLS_PER_CHAIN, Call, Chain, EndpointName
from nfvpermit.simulation._plan import unroll
from nfvpermit.simulation._spans import Span, read_spans

_SIZE_TAGS = (
    "http.request.body.size",
    "http.request_content_length",
    "http.request.size",
    "request_size",
    "rpc.request.size",
    "messaging.message.body.size",
)
# The first of these that a span has names whom it calls.
_PEER_TAGS = ("peer.service", "db.system.name", "db.system", "messaging.system")
_ADDRESS_TAGS = ("server.address", "net.peer.name", "peer.hostname", "rpc.service")
_MAX_NAMED = 8
_Key = tuple[str, bool]  # a span's id, and whether it receives


class _Run(Struct, eq=False):
    """One run of an endpoint: a span that enters a service, with all the spans inside it."""

    span: Span
    endpoint: EndpointName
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
    """The chain of a trace in the JSON of Jaeger, Zipkin v2, OTLP or Tempo.

    By default it is the file's largest. Services and operations become services and endpoints.
    `size_bytes` is the payload of calls whose spans give none.
    """
    entry, calls, _ = read_trace(path, trace_id, size_bytes)
    return Chain(entry=entry, calls=calls, interval_s=interval_s, duration_s=duration_s)


def read_trace(path: StrPath, trace_id: str | None, size_bytes: float) -> TracedChain:
    """As `chain_from_trace`, with the remarks and without the traffic."""
    if not 0 <= size_bytes <= 1e18:
        raise InputError(f"the request size, {size_bytes}, must be from 0 to 1e18 bytes")
    traces = read_spans(path)
    if not any(traces.values()):
        raise InputError(f"{path}: holds no spans; export a trace as JSON from your tracing tool")
    if trace_id is not None and not traces.get(trace_id):
        raise InputError(f"{path}: no trace {quoted(trace_id)}; {suggestion(trace_id, traces)}")
    chosen = max(traces, key=lambda key: len(traces[key])) if trace_id is None else trace_id
    runs, left_out = _runs(traces[chosen], path)
    if len(runs) > MAX_CALLS_PER_CHAIN:
        raise InputError(f"{path}: more than the limit of {MAX_CALLS_PER_CHAIN:,} calls; trim it")
    pairs = _calls_in_order(runs)
    calls = [
        Call(
            source=caller.endpoint,
            target=callee.endpoint,
            size_bytes=size_bytes if callee.size_bytes is None else callee.size_bytes,
        )
        for caller, callee in pairs
    ]
    notes = _remarks(runs[0], pairs, calls, size_bytes) + left_out
    if trace_id is None and len(traces) > 1:
        notes.append(f"of {len(traces)} traces, the largest is used: {quoted(chosen)}")
    return TracedChain(runs[0].endpoint, calls, [f"{path}: {note}" for note in notes])


def _key(span: Span) -> _Key:
    return span.id, span.is_receiving


def _tree(spans: list[Span], notes: list[str]) -> dict[_Key | None, list[Span]]:
    """The children of each span, earliest first; those of None have no parent in the trace."""
    by_key: dict[_Key, Span] = {}
    # A span may be reported in pieces. The piece that names its service stands for it.
    for span in sorted(spans, key=lambda span: (span.service is not None, span.start)):
        by_key[_key(span)] = span
    ordered = sorted(by_key.values(), key=lambda span: span.start)
    first_orphan = next((span for span in ordered if span.parent_id is None), None)
    children: dict[_Key | None, list[Span]] = defaultdict(list)
    for span in ordered:
        # OpenTracing gives work that nobody waits for a FOLLOWS_FROM in the place of a parent.
        parent_id = span.parent_id or (span is not first_orphan and span.follows_id) or ""
        if parent_id and not span.parent_id:
            notes.append(f"{quoted(span.name)} has no parent, and is put below the span it follows")
        # Zipkin's client and server may share a span id. The server then stands below the client.
        above = [(span.id, False)] if span.is_receiving else []
        above += [(parent_id, True), (parent_id, False)]
        children[next((key for key in above if key in by_key), None)].append(span)
    return children


def _runs(spans: list[Span], path: StrPath) -> tuple[list[_Run], list[str]]:
    """The runs below the earliest root, callers first, and remarks on the spans left out."""
    notes: list[str] = []
    children = _tree(spans, notes)
    if not children[None]:
        raise InputError(f"{path}: the spans' parents form a loop; export the trace again")
    roots = sorted(children[None], key=lambda span: span.parent_id is not None)
    for root in roots:
        if root.service:
            break
        roots.extend(children[_key(root)])
    else:
        raise InputError(
            f"{path}: no span names its service; set service.name or localEndpoint, and export "
            "Zipkin's spans in the v2 format"
        )
    runs = [_Run(root, (root.service or "", root.name), None)]
    queue = [(root, runs[0])]
    nameless = []
    for parent, run in queue:
        for span in children[_key(parent)]:
            is_answer = span.is_receiving and not parent.is_receiving
            service = span.service or (parent.tags.get("peer.service") if is_answer else None)
            if not service:
                nameless.append(quoted(span.name))
            if service and (span.is_receiving or service != run.endpoint[0]):
                # The caller's own span tells the size of what it received, not of what it sends.
                size = _size([span] if parent is run.span else [span, parent])
                runs.append(_Run(span, (str(service), span.name), size))
                run.callees.append(runs[-1])
                queue.append((span, runs[-1]))
            else:
                queue.append((span, run))
    if nameless:
        notes.append(f"spans with no service count as part of their callers: {_tally(nameless)}")
    if untraced := _untraced_calls(queue, children):
        notes.append(f"calls to peers that are not traced are left out: {_tally(untraced)}")
    if strays := sum(map(len, children.values())) - len(queue):
        notes.append(f"spans that are not below the root span are left out: {strays:,}")
    return runs, list(dict.fromkeys(notes))


def _untraced_calls(
    placed: list[tuple[Span, _Run]], children: dict[_Key | None, list[Span]]
) -> list[str]:
    """The outgoing calls below which no service answers. Of nested ones, the innermost counts."""
    accounted: set[_Key] = set()
    calls = []
    for span, run in reversed(placed):
        is_call = span.kind in ("client", "producer") or any(t in span.tags for t in _PEER_TAGS)
        is_answered = any(_key(child) in accounted for child in children[_key(span)])
        if is_call and not is_answered and not span.is_receiving:
            peers = (span.tags[tag] for tag in _PEER_TAGS + _ADDRESS_TAGS if span.tags.get(tag))
            calls.append(f"{quoted(run.endpoint[0])} to {quoted(next(peers, span.name))}")
        if is_call or is_answered or span is run.span:
            accounted.add(_key(span))
    return calls[::-1]


def _tally(names: list[str]) -> str:
    counts = Counter(names)
    parts = [f"{name} ({n} times)" if n > 1 else name for name, n in counts.most_common(_MAX_NAMED)]
    return ", ".join(parts) + (", ..." if len(counts) > _MAX_NAMED else "")


def _size(spans: list[Span]) -> float | None:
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
    steps = unroll(root.endpoint, calls)[1:]
    notes = []
    if unsized := sum(callee.size_bytes is None for _, callee in pairs):
        notes.append(f"{unsized} of {len(pairs)} calls give no size, and get {size_bytes:g} bytes")
    if any(runs[s.parent or 0] is not pair[0] for s, pair in zip(steps, pairs, strict=True)):
        notes.append(
            "an endpoint runs inside itself; its later calls will leave from the inner run"
        )
    for run in runs:
        if any(a.span.start < a.span.end <= b.span.start for a, b in pairwise(run.callees)):
            name = quoted(".".join(run.endpoint))
            notes.append(f"{name} made its calls in turn, but a chain starts them together")
    return list(dict.fromkeys(notes))
