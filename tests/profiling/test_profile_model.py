import csv
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from nfvpermit.prediction import load_model
from nfvpermit.prediction._measurements import read_footprint, read_memory_runs
from nfvpermit.profiling.bench import missing_counters
from nfvpermit.profiling.model_experiment import load_experiment
from nfvpermit.profiling.sampling import Sampling
from tests.support.experiments import has_ended
from tests.support.needs import REPO, need_program
from tests.support.sampling_trials import sample

EXAMPLES = REPO / "configs/profiling"
STORED = Path(__file__).parent / "stored/experiment-1.toml"
CPU = max(os.sched_getaffinity(0))

# Counts packets for ever, and reports its rate over a moment whenever it is asked.
FUNCTION = """
import os, sys, time
table, count = bytearray(8_000_000), 0
while True:
    with open("ask") as ask:
        ask.read()
    start, count = time.perf_counter(), 0
    while time.perf_counter() - start < 0.03:
        table[::4096] = bytes(len(table[::4096]))
        count += 1
    with open("answer", "w") as answer:
        print(count / (time.perf_counter() - start), file=answer)
"""


def rows(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def experiment_file(folder, measure, rest=""):
    need_program("stress-ng")
    path = folder / "experiment.toml"
    path.write_text(
        f"measure = {json.dumps(['sh', '-c', measure])}\nsettle = 0.05\n"
        f"memory = {{ cpus = {CPU}, buffer_mbyte = {{ min = 8, max = 16 }} }}\n{rest}"
    )
    return path


def test_for_real_with_stress_ng_beside_a_real_process(cli, tmp_path):
    for name in ("ask", "answer"):
        os.mkfifo(tmp_path / name)
    with subprocess.Popen([sys.executable, "-c", FUNCTION], cwd=tmp_path) as function:
        try:
            traffic = ["sh", "-c", "echo $$ $NFVPERMIT_FLOWS >> sent; exec sleep 60"]
            file = experiment_file(
                tmp_path,
                ": > ask; cat answer",
                f"function = {{ pid = {function.pid} }}\n"
                f"traffic = {{ command = {json.dumps(traffic)}, flows = {{ min = 1, max = 99 }} }}",
            )
            done = cli(
                "profile", "model", file, "--out", tmp_path, "--sampling=random", "--quota=15"
            )
        finally:
            function.kill()
    assert done.status == 0, done.err

    runs, lacking = read_memory_runs(tmp_path / "memory.csv"), missing_counters()
    sent = [tuple(map(int, line.split())) for line in (tmp_path / "sent").read_text().splitlines()]
    assert sent
    assert {flows for _, flows in sent} <= {run.values["flows"] for run in runs}
    assert all(has_ended(pid) for pid, _ in sent)
    assert [run.values["wss"] > 0 for run in runs] == [index % 6 > 0 for index in range(15)]
    assert max(run.values["wss"] for run in runs) > 4
    assert all(row["wss"] > 0 for row in read_footprint(tmp_path / "footprint.csv"))
    for counter in lacking:
        assert counter in done.err
        assert {row[counter] for row in rows(tmp_path / "memory.csv")} == {""}
    model = ("--memory", tmp_path / "memory.csv", "--out", tmp_path / "model.json")
    assert cli("model", "train", "--name", "real", "--method", "cache", *model).status == 0


def test_a_failed_run_resumes_without_measuring_again(cli, tmp_path):
    script = "echo >> calls; [ $(wc -l < calls) -ne 4 ] && [ $(wc -l < calls) -ne 6 ] && echo 100"
    command = ("profile", "model", experiment_file(tmp_path, script), "--out", tmp_path / "out")
    assert "the points so far (3) are kept" in cli(*command).err
    assert "the points so far (4) are kept" in cli(*command).err
    experiment_file(tmp_path, "echo 5")
    assert "another experiment" in cli(*command).err


def test_a_traffic_command_that_stops_spoils_the_run(cli, tmp_path):
    wait = "until [ -e gone ]; do sleep 0.01; done; sleep 0.3; echo 100"
    file = experiment_file(tmp_path, wait, 'traffic = { command = ["touch", "gone"] }')
    done = cli("profile", "model", file, "--out", tmp_path / "out")
    assert done.status == 1
    assert "the traffic command 'touch gone'" in done.err


def test_a_counter_that_one_run_lacks_is_never_a_zero():
    data = sample(0, Sampling.RANDOM, quota=15)
    del data.runs[1].readings["memwr"]
    assert {row["memwr"] for row in data.files()["memory"]} == {""}
    assert all(row["memrd"] != "" for row in data.files()["memory"])


def test_a_rehearsal_is_labelled_and_its_advice_trains_the_right_model(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    file = EXAMPLES / "bluefield2.toml"
    done = cli("profile", "model", file, "--simulate", "--quota", 30, "--out", "data")
    assert "all simulated" in done.out
    assert {row["source"] for path in tmp_path.glob("data/*") for row in rows(path)} == {
        "simulated"
    }
    assert cli(*done.out.split("Next: nfvpermit ")[1].split(), "--method", "cache").status == 0
    model = load_model("bluefield2.json")
    assert (model.pattern.value, model.accelerators["regex"].queues) == ("pipeline", 1)
    assert model.accelerators["regex"].per_mtbr_ms == pytest.approx(0.0006e-3, rel=0.25)


def test_a_rehearsal_does_not_replace_measurements(cli, tmp_path):
    (tmp_path / "memory.csv").write_text("flows,source\n1,measured\n")
    done = cli("profile", "model", EXAMPLES / "flow-table.toml", "--simulate", "--out", tmp_path)
    assert (done.status, rows(tmp_path / "memory.csv")[0]["source"]) == (2, "measured")


def test_format_1_still_loads():
    experiment = load_experiment(STORED)
    assert experiment.traffic.defaults() == {"flows": 500, "packet_size": 64, "mtbr": 300}
    assert [load.load_ms for load in experiment.accelerator["regex"]] == [1 / 500, 4 / 400]


def test_every_mistake_in_the_file_is_named_at_once(cli, tmp_path):
    mistakes = {
        ("settle = 2", "setle = 2"): "did you mean 'settle'",
        ("min = 100,", "min = 20000,"): "traffic.flows: min, 20000, is above max",
        ("packet_size = 64", "packet_size = 0"): "traffic.packet_size: 0 is out of range",
        ('"2-4"', '"1-4"'): "memory.cpus: shares a CPU with the function",
        ("solo_kpps = 400", "solo_kpps = 2000"): "accelerator.regex: needs two loads",
    }
    text = STORED.read_text()
    for old, new in mistakes:
        text = text.replace(old, new)
    (tmp_path / "bad.toml").write_text(text)
    done = cli("profile", "model", tmp_path / "bad.toml", "--out", tmp_path / "out")
    assert (done.status, len(done.err.splitlines())) == (2, len(mistakes))
    assert all(message in done.err for message in mistakes.values())


def test_commands_that_are_missing_are_named_before_anything_runs(cli, tmp_path):
    done = cli("profile", "model", STORED, "--out", tmp_path / "out")
    assert (done.status, done.err.count("is not a program")) == (2, 4)
    assert not (tmp_path / "out").exists()
