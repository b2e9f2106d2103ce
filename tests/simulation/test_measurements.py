"""Threads from perf's output, and chains from traces."""

import base64
import json
import re
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from nfvpermit import InputError
from nfvpermit.simulation import (
    CacheModel,
    Endpoint,
    Service,
    chain_from_trace,
    threads_from_perf_stat,
)
from nfvpermit.simulation._perf_stat import read_perf_stat
from nfvpermit.simulation._traces import read_trace
from tests.support.simulation import EXAMPLES, chain_of, latencies, scenario_of


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("measurements") / "input"

    def save(content):
        path.write_text(content if isinstance(content, str) else json.dumps(content))
        return path

    return save


@pytest.mark.parametrize(
    "text",
    [
        "# started on Monday\n\n1.5,msec,task-clock,9,100.00,0.5,CPUs utilized\n"
        "600,,instructions,9,100.00,2.0,insn per cycle\n,,,,,0.1,stalled\n300,,cycles,9,100.00,,\n",
        "hi, all\n1,50,msec,task-clock,9,100,00,,\n600,,instructions:u,9,100,00\n300,,cycles:u",
        "600;;instructions;0,1%;9;100,00\n300;;cpu-cycles;0,2%;9;100,00\n",
        "1.0,250,,instructions,9\n1.0,100,,cycles,9\n2.0,350,,instructions,9\n2.0,200,,cycles,9\n"
        "summary,600,,instructions,9\n",
        "CPU0,200,,instructions,9\nCPU1,400,,instructions,9\nCPU0,300,,cycles,9\n",
        "S0-D0-C0,2,600,,instructions,9\nS0-D0-C0,2,300,,cycles,9\n",
        "500,,cpu_core/instructions/,9\n100,,cpu_atom/instructions/u,9\n300,,cpu_core/cycles/,9\n"
        "<not counted>,,cpu_atom/cycles/,0\n",
        "600,,instructions,9\n300,,cycles,9\n200,,cycles:u,9\n",
        "600,,instructions,9\n200,,cycles:u,9\n300,,cycles,9\n",
        "600,,instructions,9\n100,,cycles:k,9\n200,,cycles:u,9\n",
        '"1,200",,instructions,1,25.00\n400,,instructions,3,75.00\n300,,cycles\n',
        "600||instructions|9|100.00\n300||cycles|9|100.00\n",
        "600  instructions 2.87% 9 100.00\n300  cycles 9 100.00\n<not counted>  cycles 0 0.00\n",
        "600::instructions:u:9:100.00\n100::cycles:u:9:100.00\n200::cycles:k:9:100.00\n",
        "600,,INST_RETIRED.ANY\n300,,CPU_CLK_UNHALTED.THREAD\n7,,ref-cycles\n",
        "600,,inst_retired\n600,,instructions\n300,,cpu_cycles\n9,,arm_dsu_0/cycles/\n",
        "400,,instructions,/a,9,100.00\n200,,instructions,/b,9,100.00\n300,,cycles,/a,9,100.00\n",
        "# started on A\n400,,instructions\n300,,cycles\n# started on B\n200,,instructions\n",
        "900,,instructions,25,25,00,,\n500,,instructions,75,75,00,,\n300,,cycles,9,100,00,,\n",
        "400,,instructions:G\n200,,instructions:H\n100,,cycles:G\n200,,cycles:H\n",
        "600,,instructions,/\n200,,instructions,a\n300,,cycles,a\n100,,cycles,a/b\n",
        "500,,instructions [cpu_core],9\n100,,instructions [cpu_atom],9\n300,,cycles [cpu_core],9",
        '{"timestamp": 1.0, "counter-value": "200", "event": "instructions"}\n'
        '{"timestamp": 2.0, "counter-value": "400", "event": "instructions"}\n'
        '{"timestamp": 2.0, "counter-value": "300", "event": "cycles"}\n',
        # A process on a hybrid CPU, whose counters also had to take turns.
        "900,,cpu_atom/instructions/,10,10.00\n500,,cpu_core/instructions/,30,30.00\n300,,cycles",
        # The whole of a hybrid CPU with more cores of one type, taking turns likewise.
        "100,,cpu_atom/instructions/,40,50.00\n500,,cpu_core/instructions/,80,50.00\n300,,cycles",
        "  900  cpu_atom/instructions/u  # 1,2 insn  ( +-  2,08% )  (25,00%)\n"
        "  500  cpu_core/instructions:u/     (75,00%)\n  300      cycles:u\n",
        " Performance counter stats for 'system wide':\n\n  100   cpu_atom/instructions/ (50.00%)\n"
        "  500   cpu_core/instructions/ (50.00%)\nS0-D0-C0     2      300      cycles\n",
        "#  time  counts unit events\n 0.100450210   250      instructions\n"
        " 0.200450210   350      instructions\n 0.200450210   300      cycles\n\n"
        " Performance counter stats for 'x':\n\n   600      instructions\n   300      cycles\n",
        '{"interval": 1.0, "cpu": "0", "counter-value" : "200,000000", "event" : "instructions"}\n'
        '{"interval": 1.0, "cpu": "1", "counter-value" : "400,000000", "event" : "instructions"}\n'
        '{\n"interval": 1.0,\n"counter-value": "300",\n"event": "cycles", "pcnt-running": 100,00}\n'
        '{"counter-value" : "600.000000", "event" : "instructions"}\n',
    ],
)
def test_the_forms_of_perf_output(saved, text):
    [thread] = threads_from_perf_stat(saved(text), requests=3)
    assert (thread.instructions, thread.cpi) == (200, 0.5)


counts = st.integers(1, 10**12)


@given(
    st.lists(st.tuples(counts, counts), min_size=1, max_size=3),
    st.sampled_from([",", ".", " ", "\u202f", "\u00a0", "’", ""]),
    st.sampled_from(["text", "json", ",", ";", "\t", "|", " ", ":", ";;"]),
)
def test_every_form_and_locale_gives_the_same_threads(saved, measured, grouping, form):
    def line(thread, count, event):
        if form == "text":
            return f"{thread:>24} {f'{count:,}'.replace(',', grouping):>20}      {event}   # 1.2 x"
        if form == "json":
            return json.dumps({"thread": thread, "counter-value": f"{count:f}", "event": event})
        return form.join([thread, str(count), "", event, "9", "100.00", "", ""])

    lines = [
        line(f"cycles-{number}", count, event)
        for number, pair in enumerate(measured)
        for count, event in zip(pair, ("cycles", "instructions"), strict=True)
    ]
    found = [(t.instructions, t.cpi) for t in threads_from_perf_stat(saved("\n".join(lines)))]
    assert sorted(found) == sorted((done, cycles / done) for cycles, done in measured)


def test_a_cpi_from_events_that_count_different_things_is_noted(saved):
    notes = read_perf_stat(saved("600,,instructions:u\n300,,cycles\n"), 1, 5).notes
    assert "differ in modifiers" in notes[0]


def test_otlp_with_nulls_and_an_empty_batch(saved):
    resource = {"attributes": [{"key": "service.name", "value": {"stringValue": "gate"}}]}
    spans = [{"spanId": "1", "name": "in", "kind": None}]
    batch = {"resourceSpans": [{"resource": resource, "scopeSpans": [{"spans": spans}]}]}
    assert read_trace(saved(json.dumps(batch) + "\n{}\n"), None, 0).entry == ("gate", "in")


def test_arms_cache_events(saved):
    events = {"inst_retired": 900, "cpu_cycles": 900, "mem_access": 70}
    events |= {"ll_cache_rd": 20, "ll_cache_miss_rd": 5}
    text = "".join(f"{count},,armv8_pmuv3_0/{event}/\n" for event, count in events.items())
    [thread] = threads_from_perf_stat(saved(text))
    assert (thread.memory_accesses, thread.cache_references, thread.cache_misses) == (70, 20, 5)


@given(st.lists(st.tuples(counts, counts, counts, counts, counts), min_size=1, max_size=4))
def test_a_profile_alone_takes_the_cycles_that_were_measured(saved, measured):
    events = ("cycles", "instructions", "cache-references", "cache-misses", "L1-dcache-loads")
    lines = [
        f"my-worker-{thread},{count},,{event},9,100.00,,"
        for thread, row in enumerate([*measured, (0,) * 5])
        for event, count in zip(events, row, strict=True)
    ]
    threads = threads_from_perf_stat(saved("\n".join(lines)))
    no_extra = CacheModel(share_slope=0, share_intercept=0, threads_slope=0, threads_intercept=0)
    for thread, row in zip(threads, sorted(measured, key=lambda row: -row[0]), strict=True):
        services = {"a": Service(endpoints={"f": Endpoint(threads=[thread])})}
        scenario = scenario_of(services, {"c": chain_of("a")}, cache_model=no_extra)
        assert latencies(scenario) == pytest.approx([row[0] / 1e9])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("<not supported>,,instructions,0,100.00,,", "no count of instructions"),
        ("5,,instructions,9", "no count of cycles"),
        ("a-1,5,,instructions\na-1,5,,cycles\nb-2,5,,cycles", "of instructions for thread 2"),
        ("5,,cycles,9\n-5,,instructions,9", "line 2: '-5' is not a count"),
        ("  1,234,567      instructions\n  <not supported>      cycles", "no count of cycles"),
    ],
)
def test_unusable_perf_output(saved, text, message):
    with pytest.raises(InputError, match=message):
        threads_from_perf_stat(saved(text))


@given(
    st.lists(
        st.sampled_from(["1", "0", "1e999", ",", ",,", ";", "\n", "cycles", "instructions", "t-1"])
    )
)
def test_any_text_gives_threads_or_a_message(saved, pieces):
    with suppress(InputError):
        threads = threads_from_perf_stat(saved("9,,cycles\n9,,instructions\n" + "".join(pieces)))
        assert all(0 < thread.cpi < 1e30 for thread in threads)


def calls_of(path, **options):
    chain = chain_from_trace(path, interval_s=1, duration_s=1, **options)
    return [(".".join(c.source), ".".join(c.target), c.size_bytes) for c in chain.calls]


def zipkin(span_id, parent, service, name="f", **more):
    span = {"id": span_id, "parentId": parent, "name": name, "traceId": "t"}
    return span | {"localEndpoint": {"serviceName": service}} | more


def test_jaeger_client_spans_fold_into_their_service():
    assert calls_of(EXAMPLES / "upload-jaeger.json") == [
        ("gateway.upload", "logger.append", 2e5),
        ("gateway.upload", "ids.inspect", 1e6),
    ]


def test_zipkin_with_shared_span_ids_in_any_order(saved):
    spans = [
        zipkin("3", "2", "c", kind="SERVER", timestamp=30, tags={"request_size": "-"}),
        zipkin("2", "1", "b", kind="SERVER", timestamp=19, shared=True),
        zipkin("2", "1", "a", "get", kind="CLIENT", timestamp=20, tags={"request_size": "77"}),
        zipkin("1", None, "a", kind="SERVER", timestamp=10, tags={"request_size": "5"}),
        zipkin("4", "1", "a", "g", kind="SERVER", timestamp=40),
    ]
    expected = [("a.f", "b.f", 77), ("b.f", "c.f", 9), ("a.f", "a.g", 9)]
    assert calls_of(saved(spans), size_bytes=9) == expected
    assert calls_of(saved([spans]), size_bytes=9) == expected


def test_what_a_chain_cannot_say_is_noted(saved):
    spans = [
        zipkin("1", None, "a"),
        zipkin("2", "1", "b", timestamp=1, duration=2),
        zipkin("3", "2", "a", timestamp=2),
        zipkin("4", "1", "c", timestamp=5),
        zipkin("5", "lost", "d"),
        zipkin("1", None, "z", traceId="other"),
    ]
    notes = "\n".join(read_trace(saved(spans), None, 0).notes)
    for remark in (
        "no size",
        "inside itself",
        "calls in turn",
        "are not below the root span",
        "of 2 traces",
    ):
        assert remark in notes
    assert read_trace(saved(spans), "other", 0).entry == ("z", "f")


def test_spans_with_no_service_invent_none(saved):
    spans = [
        zipkin("0", None, None, "proxy"),
        zipkin("1", "0", "a"),
        zipkin("2", "1", "a", kind="CLIENT", remoteEndpoint={"serviceName": "b"}),
        zipkin("3", "2", None, kind="SERVER"),
        zipkin("4", "1", None, "lost", kind="SERVER"),
        zipkin("5", "1", "a", kind="CLIENT", tags={"peer.service": "outer"}),
        zipkin("6", "5", "a", kind="CLIENT", tags={"db.system": "redis"}),
    ]
    assert calls_of(saved(spans)) == [("a.f", "b.f", 0)]
    notes = read_trace(saved(spans), None, 0).notes
    assert any(note.endswith("part of their callers: 'lost'") for note in notes)
    assert any(note.endswith("are left out: 'a' to 'redis'") for note in notes)


def test_jaegers_links(saved):
    def span(number, *references):
        links = [
            {"refType": kind, "traceID": trace, "spanID": to} for kind, trace, to in references
        ]
        own = {"spanID": str(number), "operationName": "f", "startTime": number}
        return own | {"process": {"serviceName": f"s{number}"}, "references": links}

    spans = [
        span(1, ("FOLLOWS_FROM", "t", "3")),
        span(2, ("CHILD_OF", "other", "3"), ("CHILD_OF", "t", "1")),
        span(3, ("FOLLOWS_FROM", "t", "2")),
    ]
    path = saved({"traceID": "t", "spans": spans})
    assert calls_of(path) == [("s1.f", "s2.f", 0), ("s2.f", "s3.f", 0)]
    assert "has no parent" in "".join(read_trace(path, None, 0).notes)


@given(
    st.lists(st.integers(0, 99), max_size=12),
    st.sampled_from(["otlp", "lines", "tempo", "tempo v2", "snake"]),
    st.randoms(),
)
def test_any_tree_reads_back_from_otlp_and_tempo(saved, choices, form, rng):
    parents = [None] + [choice % number for number, choice in enumerate(choices, start=1)]
    is_tempo = form.startswith("tempo")

    def identifier(number, size=8):
        raw = (number + 171).to_bytes(size)
        return base64.b64encode(raw).decode() if is_tempo else raw.hex()

    def batch(number, parent):
        span = {
            "traceId": identifier(0, 16),
            "spanId": identifier(number),
            "parentSpanId": "" if parent is None else identifier(parent),
            "name": "f",
            "kind": "SPAN_KIND_SERVER" if is_tempo else 2,
            "links": [{"spanId": identifier(0)}],
            "attributes": [{"key": "request_size", "value": {"intValue": str(number)}}],
        }
        service = {"key": "service.name", "value": {"stringValue": f"s{number}"}}
        scopes = "instrumentationLibrarySpans" if form == "tempo" else "scopeSpans"
        return {"resource": {"attributes": [service]}, scopes: [{"spans": [span]}]}

    batches = [batch(*pair) for pair in enumerate(parents)]
    rng.shuffle(batches)
    whole = {"resourceSpans": batches}
    content = {
        "otlp": whole,
        "lines": "\n".join(json.dumps({"resourceSpans": [one]}) for one in batches),
        "tempo": {"batches": batches},
        "tempo v2": {"trace": whole},
        "snake": re.sub("[A-Z]", lambda capital: f"_{capital[0].lower()}", json.dumps(whole)),
    }[form]
    expected = [(f"s{parent}.f", f"s{n}.f", n) for n, parent in enumerate(parents) if n]
    assert sorted(calls_of(saved(content), trace_id="ab".zfill(32))) == sorted(expected)


def test_a_deep_trace_needs_no_recursion(saved):
    spans = [zipkin(str(n), str(n - 1) if n else None, f"s{n}") for n in range(3000)]
    assert len(calls_of(saved(spans))) == 2999


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ({"data": None}, "holds no spans"),
        ({"resourceSpans": []}, "holds no spans"),
        ({"traces": [{"traceID": "a"}]}, "not a trace"),
        ([{"id": "1"}], "no span names its service"),
        ([{"id": 1}], r"\[0\]\.id: 1 must be text"),
        ([zipkin("1", "2", "a"), zipkin("2", "1", "b")], "form a loop"),
        ({"spans": [{"spanID": "1", "operationName": "f", "processID": "p"}]}, "process 'p'"),
    ],
)
def test_unusable_traces(saved, content, message):
    with pytest.raises(InputError, match=message):
        calls_of(saved(content))
