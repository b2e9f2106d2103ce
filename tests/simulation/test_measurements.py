"""Threads from perf's output, and chains from traces."""

import json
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
    ],
)
def test_the_forms_of_perf_output(saved, text):
    [thread] = threads_from_perf_stat(saved(text), requests=3)
    assert (thread.instructions, thread.cpi) == (200, 0.5)


counts = st.integers(1, 10**12)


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
        ("  1,234,567   instructions\n  2,345   cycles", "record with perf stat -x,"),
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
    for remark in ("no size", "inside itself", "calls in turn", "1 spans do not", "of 2 traces"):
        assert remark in notes
    assert read_trace(saved(spans), "other", 0).entry == ("z", "f")


def test_a_deep_trace_needs_no_recursion(saved):
    spans = [zipkin(str(n), str(n - 1) if n else None, f"s{n}") for n in range(3000)]
    assert len(calls_of(saved(spans))) == 2999


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ({"data": None}, "holds no spans"),
        ({"resourceSpans": []}, "not a trace"),
        ([{"id": "1"}], r"\[0\]\.localEndpoint: missing"),
        ([zipkin("1", "2", "a"), zipkin("2", "1", "b")], "form a loop"),
        ({"spans": [{"spanID": "1", "operationName": "f", "processID": "p"}]}, "process 'p'"),
    ],
)
def test_unusable_traces(saved, content, message):
    with pytest.raises(InputError, match=message):
        calls_of(saved(content))
