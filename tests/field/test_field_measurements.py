"""The output of perf stat, and call traces."""

from pathlib import Path

import pytest

HERE = Path(__file__).parent


@pytest.mark.parametrize(
    ("file", "instructions", "cpi"),
    [
        ("perf-hybrid-scaled.csv", 19.78e9, 0.504),
        ("perf-guard-system-wide.csv", 5e6, 1.0),
        ("perf-no-csv-summary.csv", 8e6, 0.5),
        ("perf-event-twice.csv", 6e6, 0.5),
        ("perf-default-text.txt", 7.5e9, 0.8),
        ("perf-json.txt", 7.5e6, 0.8),
        ("perf-arm-names.csv", 7.5e6, 0.8),
    ],
)
def test_perf_stat(cli, file, instructions, cpi):
    result = cli("scenario", "endpoint", HERE / file, "--service", "s", "--name", "e").json
    endpoint = result["prototypes"]["microservices"]["s"]["e"]
    assert endpoint["instructions"] == [instructions]
    assert endpoint["avg_cpi"] == [pytest.approx(cpi, abs=0.0005)]


@pytest.mark.parametrize(
    ("file", "calls", "warning"),
    [
        (
            "jaeger-link-first.json",
            [
                ("gate.in", "cache.lookup", 0),
                ("gate.in", "ids.scan", 0),
                ("ids.scan", "log.write", 0),
            ],
            "",
        ),
        ("jaeger-untraced-db.json", [], "not traced are left out: 'gate' to 'rules-db'"),
        ("zipkin-no-endpoint.json", [("gate.in", "ids.scan", 0)], "'plugin'"),
        ("otlp.jsonl", [("gate.in", "ids.scan", 2000), ("ids.scan", "log.write", 3000)], ""),
    ],
)
def test_call_traces(cli, file, calls, warning):
    outcome = cli("scenario", "chain", HERE / file, "--name", "c")
    edges = outcome.json["service_chains"]["c"]["edges"].values()
    assert [(*edge["connection"], edge["request_size"]) for edge in edges] == calls
    assert warning in outcome.err
