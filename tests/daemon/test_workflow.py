"""From a running daemon to `record` and `replay --config`; and `admit`, `events` and `profiles`."""

import csv
import json
import math
import signal
import subprocess
import sys
from itertools import pairwise
from types import SimpleNamespace

import msgspec
import pytest

from nfvpermit.allocation import load_profiles, load_trace
from nfvpermit.cli.record import trace_file
from nfvpermit.cli.record.command import Recorder
from nfvpermit.cli.record.trace_file import TraceFile, TraceFullError
from nfvpermit.daemon.ingress import Rate
from nfvpermit.daemon.report import rate_history
from nfvpermit.daemon.report.rate_history import RateHistory, RatesRequest, TickRates
from tests.support.commands import all_commands
from tests.support.daemon import STEADY, running_daemon
from tests.support.rig import Rig, vnf
from tests.support.waiting import wait_for

HOST = ("--host", "xeon-11way")
SAW = 97  # rows, each with another rate


def traced(name, profile, cpus):
    source = 'trace = "saw.csv", column = "saw", repeat = true'
    return vnf(name, profile, cpus=cpus).replace("push = true", source)


def start_daemon(folder):
    (folder / "saw.csv").write_text("saw\n" + "".join(f"{1 + n / 16}\n" for n in range(SAW)))
    config = "interval = 0.002\n" + traced("fw", "firewall", 1) + vnf("quiet", "router", cpus=2)
    return running_daemon(folder, config, "--dry-run", *HOST)


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    with start_daemon(tmp_path_factory.mktemp("daemon")) as running:
        yield running


def rows_of(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def test_from_record_to_replay_with_no_editing(cli, daemon, tmp_path):
    path = tmp_path / "day.csv"
    assert cli("record", path, "--config", daemon.config, "--ticks", 200).status == 0
    rows = rows_of(path)
    assert (len(rows), list(rows[0])) == (200, ["time", "fw", "quiet"])
    places = [round((float(row["fw"]) - 1) * 16) for row in rows]
    assert {(after - before) % SAW for before, after in pairwise(places)} == {1}
    assert {row["quiet"] for row in rows} == {""}
    result = cli("replay", path, "--config", daemon.config, *HOST, "--json").json
    assert result["vnfs"] == ["fw", "quiet"]
    assert (result["pool"]["ways"], result["pool"]["percent"]) == (9, 90)
    text = cli("replay", path, "--config", daemon.config, *HOST, "--policy", "exact").out
    assert "Recommended: exact with 4 ways (5 fewer than now)" in text  # its row for 7 Gbps
    assert "best_effort_ways = 7" in text


@pytest.mark.parametrize("ending", ["Ctrl-C", "the daemon stops"])
def test_a_recording_that_is_cut_short_is_usable(tmp_path, ending):
    path = tmp_path / "day.csv"
    with start_daemon(tmp_path) as daemon:
        words = ["record", path, "--config", daemon.config, "--json"]
        command = [sys.executable, "-m", "nfvpermit", *words]
        with subprocess.Popen(command, stdout=subprocess.PIPE) as recorder:
            try:
                wait_for(lambda: path.exists() and len(rows_of(path)) > 5, "rows", timeout=60)
                recorder.send_signal(signal.SIGINT) if ending == "Ctrl-C" else daemon.stop()
                out, _ = recorder.communicate(timeout=60)
            finally:
                recorder.kill()
    assert recorder.returncode == 0
    assert len(load_trace(path, ["fw"])["fw"]) == json.loads(out)["ticks"]


def test_with_no_daemon_an_old_recording_is_kept(cli, tmp_path, socket_folder):
    (path := tmp_path / "day.csv").write_text("old")
    outcome = cli("record", path, "--endpoint", f"ipc://{socket_folder}/none", "--timeout", 0.1)
    assert (outcome.status, path.read_text()) == (1, "old")


def test_missed_ticks_are_empty_rows_and_a_restart_is_said(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(rate_history, "MAX_KEPT_RATES", 6)  # three ticks of one VNF
    first, second = RateHistory(), RateHistory()
    second._started += 1
    rounds = iter([(first, [7]), (first, range(8, 13)), (second, [1]), (second, [2])])

    def call(op, after):
        history, ticks = (second, ()) if after == 0 else next(rounds)
        for tick in ticks:
            history.add(tick, [SimpleNamespace(name="a", profile=None)], {"a": Rate(tick)})
        return msgspec.to_builtins(history.operations()[op].handler(RatesRequest(after)))

    client = SimpleNamespace(call=call, status=lambda: {"interval_s": 0}, endpoint="test")
    recorder = Recorder(client, TraceFile(path := tmp_path / "t.csv"))
    recorder.run(8, lambda: False)
    assert [row["a"] for row in rows_of(path)] == ["7", "", "", "10", "11", "12", "1", "2"]
    assert recorder.missed == 2
    said = capsys.readouterr().err
    assert "missed 2 ticks" in said
    assert "restarted after row 6" in said


@pytest.mark.parametrize("by_packets", [False, True])
def test_vnfs_come_and_go_under_any_name(tmp_path, by_packets):
    names = ["fw", "FW", "time", "gw-mbps", "a,b", "=1", "7", "interface", "ns.pod-1", "total", "é"]
    trace = TraceFile(path := tmp_path / "t.csv")
    for n, name in enumerate(names, 1):
        trace.add(TickRates(n, 2e9 + n, [name], [float(n)], [2.0 * n], [by_packets]))
    read = load_trace(path, names)
    for n, name in enumerate(names, 1):
        known = {row: rate for row, rate in enumerate(read[name], 1) if not math.isnan(rate)}
        assert known == {n: pytest.approx(2 * n * 0.672 if by_packets else n)}


def test_a_recording_stops_at_the_limit_of_a_trace(tmp_path, monkeypatch):
    monkeypatch.setattr(trace_file, "MAX_TRACE_BYTES", 60)
    trace = TraceFile(path := tmp_path / "t.csv")
    trace.add(tick := TickRates(1, 2e9, ["a"], [1.0], [None], [False]))
    with pytest.raises(TraceFullError):
        trace.add(tick)
    assert load_trace(path, ["a"]) == {"a": [1]}


def test_replay_with_the_config_scores_what_the_daemon_did_in_each_domain(cli, tmp_path):
    series = {"a": [1, 9, 9, 10, 2, 8], "b": [6, 6, 8, 8, 8, 3], "far": [3, 10, 10, 10, 1, 9]}
    lines = [series, *zip(*series.values(), strict=True)]
    (tmp_path / "t.csv").write_text("".join(",".join(map(str, row)) + "\n" for row in lines))
    top = (
        "policy_options = { release_after = 1, headroom = 0.1 }\npool = { best_effort_ways = 4 }\n"
    )
    vnfs = (
        vnf("a", "router", cpus=1) + vnf("b", cpus=2, priority=2) + vnf("far", "router", cpus="N")
    )
    for name in series:
        vnfs = vnfs.replace("push = true", f'trace = "t.csv", column = "{name}"', 1)
    (config := tmp_path / "replay.toml").write_text(top + vnfs)
    result = cli("replay", tmp_path / "t.csv", "--config", config, *HOST, "--json").json
    assert result["domains"] == [[0], [0], [1]]
    assert (result["recommendation"]["ways"], result["recommendation"]["ways_wanted"]) == (9, 10)
    with Rig(tmp_path, top + vnfs.replace('"N"', '"23"')) as rig:
        ticks = [list(rig.tick().values()) for _ in range(6)]
    score = result["policies"]["nfvpermit"]
    assert score["guaranteed"] == [sum(s.sla_met for s in tick) for tick in ticks]
    assert score["grants"][1:] == [[[s.llc_ways, s.mba_percent] for s in t] for t in ticks[:-1]]


def test_a_vnf_with_no_profile_is_scored_by_what_was_learnt(cli, tmp_path):
    (trace := tmp_path / "t.csv").write_text("new\n2\n2\n5\n5\n")
    text = f'{STEADY}state_dir = "state"\n[api]\nendpoint = "ipc://none"\n'
    text += '[[vnf]]\nname = "new"\ncpus = "1"\ningress = { push = true }\n'
    (config := tmp_path / "replay.toml").write_text(text)
    words = ("replay", trace, "--config", config, *HOST, "--json")
    assert "--vnf new=PROFILE" in cli(*words).err
    assert cli(*words, "--vnf", "new=router").json["vnfs"] == ["new"]
    assert cli(*words, "--vnf=new=learn,truth=router").json["policies"]["exact"]["loss_ratio"] >= 0
    (tmp_path / "state").mkdir()
    record = {"ways": [1, 2, 3], "percents": [10, 20], "table": [[3, 2, 10]]}
    learnt = {"version": 1, "cache": {"ways": 11, "size_bytes": None, "bandwidth": "percent"}}
    (tmp_path / "state/learnt.json").write_text(json.dumps(learnt | {"vnfs": {"new": record}}))
    assert cli(*words).json["policies"]["exact"]["guaranteed"] == [1, 1, 0, 0]


def test_a_trace_in_packets_does_not_go_with_a_profile_in_gbps(cli, tmp_path):
    (tmp_path / "saw.csv").write_text("saw (pps)\n1000\n")
    (config := tmp_path / "c.toml").write_text(traced("fw", "firewall", 1))
    assert "is in packets a second" in cli("check", "--config", config, *HOST).err


def test_admit(cli, daemon):
    def admit(*words):
        return cli("admit", *words, "--config", daemon.config)

    assert admit("router", 4, "--json").json["llc_ways"] == 2
    refused = admit("router", 50)
    assert (refused.status, refused.out.count("does not fit: its profile ends at 10")) == (1, 1)
    assert "'router'?" in admit("ruter", 1).err


def test_events(cli, daemon):
    words = ("events", "--config", daemon.config, "--count", 2)
    lines = cli(*words, "change", "--json").out.splitlines()
    assert [json.loads(line)["name"] for line in lines] == ["fw", "fw"]
    assert cli(*words).out.count("  fw: ") == 2
    assert "'change'?" in cli(*words, "chang").err


def test_the_bundled_table_is_printed_and_saved(cli, tmp_path):
    assert "5 Gbps  2 ways and 20%, or 3 ways and 10%" in cli("profiles", "firewall").out
    assert cli("profiles", "--out", tmp_path / "p.csv").status == 0
    assert load_profiles(tmp_path / "p.csv") == load_profiles()
    assert set(cli("profiles", "--json").json["profiles"]) == set(load_profiles())
    assert "'router'?" in cli("profiles", "ruter").err


def test_no_help_is_worded_for_programmers(cli):
    for name in all_commands():
        text = cli(*name.split(), "--help").out
        assert "{" not in text.partition("\n\n")[0], name
        assert [odd for odd in ("<=x", "x>=", "Table I", "000,000,000") if odd in text] == [], name
    assert "1 to 1,024" in cli("replay", "t.csv", "--ways", 0).err
