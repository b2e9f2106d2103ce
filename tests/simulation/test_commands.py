"""`simulate` and `scenario`, as a user runs them."""

import csv
import json
import os
import subprocess
import sys

import pytest

from nfvpermit.cli.simulate.report import duration
from tests.support.simulation import EXAMPLES, edited_example

MINIMAL, EDGE, TRAFFIC = (EXAMPLES / f"{name}.json" for name in ("minimal", "edge", "traffic"))


def test_json_holds_placement_and_latencies(cli):
    result = cli("simulate", MINIMAL, "--json").json["scenarios"]["1"]
    assert result["placement"] == {"firewall": ["left"], "nat": ["right"]}
    chain = result["chains"]["egress"]
    assert (chain["requests"], chain["mean_latency_s"]) == (
        100,
        pytest.approx(0.004 + 0.001 + 0.001),
    )
    assert chain["latencies_s"] == pytest.approx([0.006] * 100)
    compat = cli("simulate", MINIMAL, "--json", "--compat").json["scenarios"]["1"]
    assert compat["chains"]["egress"]["mean_latency_s"] == pytest.approx(0.005 / 1.024 + 0.001)


def test_tables_and_the_overload_warning(cli):
    alone = cli("simulate", EDGE, "--scenario", "base")
    assert (alone.status, alone.err) == (0, "")
    assert "edge1 -> tor" in alone.out
    together = cli("simulate", EDGE)
    assert "peak-scaled" in together.out
    assert together.err.startswith("warning: scenario peak: chain 'upload' is overloaded")


def test_runs_side_by_side_equal_runs_alone(cli):
    together = cli("simulate", EDGE, "--json").json["scenarios"]
    assert list(together) == ["base", "peak", "peak-scaled"]
    for name, result in together.items():
        assert cli("simulate", EDGE, "--scenario", name, "--json").json["scenarios"] == {
            name: result
        }


def test_processes_agree_and_need_no_numpy():
    script = (
        "import sys; sys.modules.update(numpy=None, matplotlib=None); "
        "from nfvpermit.cli.app import main; main()"
    )
    command = [sys.executable, "-c", script, "simulate", EDGE, "--json"]
    first, second = (
        subprocess.check_output(command, env=os.environ | {"PYTHONHASHSEED": seed}) for seed in "12"
    )
    assert first == second


@pytest.mark.parametrize(
    ("sweep", "expected"),
    [
        ("cpu_clock_rate=1e9,2e9", [0.011, 0.006]),
        ("request_size=0:2500000:1250000", [0.005, 0.006, 0.007]),
        ("filter.instructions[0]=2e6", [0.003]),
        ("server.network_bandwidth=1.25e8", [0.015]),  # a key that the file leaves out
        ("network_timeout=1e5,1e7", [None, 0.006]),
    ],
)
def test_sweeps(cli, sweep, expected):
    runs = cli("simulate", MINIMAL, "--sweep", sweep, "--json").json["scenarios"]
    assert [run["chains"]["egress"]["mean_latency_s"] for run in runs.values()] == pytest.approx(
        expected
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--scenario", "bse"], "did you mean 'base'?"),
        (["--sweep", "cpu_limits"], "must be KEY=A,B,C"),
        (["--sweep", "cpu_limit=1"], "did you mean 'cpu_limits'?"),
        (["--sweep", "duration=1"], "is in 3 places"),
        (["--sweep", "cpu_limits=5:1:1"], "rising"),
        (["--sweep", "cpu_limits=1:1e300:1e-300"], "limit of 1,000 runs"),
        (["--sweep", "cpu_limits=500,9000"], "with cpu_limits=9000: "),
        (["--sweep", "uploads.duration=90000:90020"], "the limit is 20,000,000"),
        (["--csv", "/no/such/folder/a.csv"], "does not exist"),
        (["--plot", "a.gif"], "cannot draw"),
    ],
)
def test_bad_options(cli, arguments, message):
    outcome = cli("simulate", EDGE, *arguments)
    assert (outcome.status, outcome.out) == (2, "")
    assert message in outcome.err


def test_a_sweep_without_effect_says_so(cli):
    outcome = cli("simulate", EDGE, "--scenario", "base", "--sweep", "busy-uploads.duration=1,2")
    assert "has no effect on scenario base" in outcome.err


def test_csv_has_every_request(cli, tmp_path):
    file = edited_example(tmp_path, {"prototypes/microservices/ids/inspect/request_timeout": 5e8})
    requests, summary = tmp_path / "requests.csv", tmp_path / "summary.csv"
    arguments = ["--scenario", "peak", "--csv", requests, "--summary-csv", summary, "--json"]
    chain = cli("simulate", file, *arguments).json["scenarios"]["peak"]["chains"]["upload"]
    rows = [
        row for row in csv.DictReader(requests.read_text().splitlines()) if row["chain"] == "upload"
    ]
    assert [float(row["arrival_s"]) for row in rows] == pytest.approx(
        [n // 2 * 0.05 for n in range(200)]
    )
    assert [float(r["latency_s"]) for r in rows if r["timed_out"] == "0"] == pytest.approx(
        chain["latencies_s"]
    )
    totals = next(csv.DictReader(summary.read_text().splitlines()))
    assert 0 < int(totals["timed_out"]) == chain["timed_out"] < 200
    assert cli("simulate", file, "--csv", file).status == 2


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        ([EDGE], "peak, upload (overloaded)"),
        ([MINIMAL, "--sweep", "network_timeout=1"], "timeouts"),
        ([MINIMAL, "--sweep", "steady.arrivals=even,poisson", "--repeats", 2], "95% interval"),
        ([TRAFFIC, "--scenario", "autoscaled"], "Replicas"),
    ],
)
def test_plots(cli, tmp_path, arguments, text):
    assert cli("simulate", *arguments, "--plot", tmp_path / "plot.svg").status == 0
    assert text in (tmp_path / "plot.svg").read_text()


def test_durations_keep_four_digits():
    shown = [
        duration(seconds) for seconds in (None, 4e-8, 0.000875, 0.99999, 12.345, 999.99, 12345)
    ]
    assert shown == ["-", "40 ns", "875.0 us", "1.000 s", "12.35 s", "1,000 s", "12,345 s"]


def test_measurements_rebuild_the_example(cli, tmp_path):
    gone = {"prototypes/microservices/ids": ..., "service_chains/upload": ...}
    file = edited_example(tmp_path, gone)
    endpoint = ["endpoint", EXAMPLES / "ids-perf.csv", "--service", "ids", "--name", "inspect"]
    chain = ["chain", EXAMPLES / "upload-jaeger.json", "--name", "upload"]
    assert list(json.loads(cli("scenario", *chain).out)["service_chains"]) == ["upload"]
    for arguments in (endpoint, chain):
        assert cli("scenario", *arguments, "--into", file).status == 0
    rebuilt, original = (
        cli("simulate", path, "--scenario", "base", "--json").json["scenarios"]["base"]["chains"]
        for path in (file, EDGE)
    )
    assert rebuilt["upload"]["latencies_s"] == pytest.approx(original["upload"]["latencies_s"])


def test_into_leaves_a_strange_file_alone(cli, tmp_path):
    (file := tmp_path / "list.json").write_text('{"service_chains": [1]}')
    outcome = cli(
        "scenario", "chain", EXAMPLES / "upload-jaeger.json", "--name", "u", "--into", file
    )
    assert (outcome.status, file.read_text()) == (2, '{"service_chains": [1]}')


def test_limits(cli):
    found = cli("scenario", "limits", MINIMAL, "--target-ms", 15, "--service", "nat", "--json").json
    assert found["limits_millicores"] == {"nat": found["total_millicores"]}
    assert found["total_millicores"] in (100, 110)  # 100m is exactly on the target
    missed = cli("scenario", "limits", MINIMAL, "--target-ms", 1)
    assert missed.status == 1
    assert "the best give a mean latency of 6.000 ms" in missed.out
    assert "choose one with --scenario" in cli("scenario", "limits", EDGE, "--target-ms", 1).err


def test_repeats_reach_the_table_and_both_csv_files(cli, tmp_path):
    file = edited_example(
        tmp_path, {"prototypes/traffics/steady/arrivals": "poisson"}, "minimal.json"
    )
    requests, summary = tmp_path / "requests.csv", tmp_path / "summary.csv"
    options = ["--seed", 3, "--repeats", 2]
    shown = cli("simulate", file, *options, "--csv", requests, "--summary-csv", summary).out
    chain = cli("simulate", file, *options, "--json").json["scenarios"]["1"]["chains"]["egress"]
    low, high = chain["confidence_intervals"]["p95_latency_s"]
    assert duration(high) in next(line for line in shown.splitlines() if "95% to" in line)
    [totals] = csv.DictReader(summary.read_text().splitlines())
    assert float(totals["p95_latency_low_s"]) == pytest.approx(low)
    seeds = [row["seed"] for row in csv.DictReader(requests.read_text().splitlines())]
    assert (set(seeds), len(seeds)) == ({"3", "4"}, chain["requests"])
    assert "has no effect" in cli("simulate", MINIMAL, *options).err
    sized = ["scenario", "limits", file, "--target-ms", 50, "--service", "nat", "--step", 100]
    assert "seed 0 only" in cli(*sized).err
    assert "95% interval" in cli(*sized, *options).out


def test_a_sweep_is_drawn_against_its_values(cli, tmp_path, monkeypatch):
    drawn = []
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda self, path: drawn.append(self))
    cli("simulate", MINIMAL, "--sweep", "cpu_clock_rate=2e9,1e9", "--plot", tmp_path / "plot.png")
    latency, use = drawn[0].axes
    assert latency.lines[0].get_xydata().ravel() == pytest.approx([1e9, 0.011, 2e9, 0.006])
    assert use.get_xlabel() == "cpu_clock_rate"
