import random
from statistics import fmean

import msgspec
import numpy as np
import pytest

from nfvpermit import InputError
from nfvpermit.prediction import Competitor, load_model, predict, save_model, train_model
from nfvpermit.prediction._evaluate import evaluate, predict_run, read_trial
from nfvpermit.prediction._inputs import COUNTERS, DEFAULT_TRAFFIC
from nfvpermit.prediction._measurements import MEMORY_COLUMNS, Run, read_memory_runs
from nfvpermit.prediction._model import Method, Pattern
from nfvpermit.prediction._selection import as_columns, fit, with_cache_accesses
from nfvpermit.prediction._train import train, train_from_files
from tests.support.colocation import IPCOMP, KINDS, Profiler, diagnoses, together
from tests.support.needs import need_shared

MONITOR, NIDS = KINDS[-2:]


def random_runs(count, law, seed=0, **fixed):
    rng = random.Random(seed)
    tops = dict.fromkeys(COUNTERS, 1e9) | {
        "wss": 20,
        "flows": 1e5,
        "packet_size": 1500,
        "mtbr": 900,
    }
    rows = [{name: rng.uniform(0, top) for name, top in tops.items()} | fixed for _ in range(count)]
    return [Run(row, law(row) * rng.gauss(1, 0.01)) for row in rows]


def mixed_law(row):
    pressure = row["l2crd"] / 1e9 * row["wss"] / 20 * row["flows"] / 1e5
    return 2000 / (1 + row["packet_size"] / 1500 + row["mtbr"] / 3000 + pressure)


@pytest.mark.parametrize("method", Method)
def test_the_exported_model_gives_the_fitted_ones_numbers(tmp_path, stored, method):
    runs, questions = random_runs(30, mixed_law), random_runs(100, mixed_law, seed=1)
    questions += [Run({k: 3 * v for k, v in run.values.items()}, 1) for run in runs] + runs
    columns = with_cache_accesses(as_columns([run.values for run in runs]))
    fitted = fit(method, columns, np.array([run.throughput_kpps for run in runs]))
    memory = msgspec.structs.replace(
        stored.memory, throughput_kpps=fitted.export(), ranges=dict.fromkeys(columns, (0, 1))
    )
    save_model(msgspec.structs.replace(stored, memory=memory), tmp_path / "m.json")
    model = load_model(tmp_path / "m.json")
    expected = fitted.predict(with_cache_accesses(as_columns([run.values for run in questions])))
    answers = [predict_run(model, run).per_resource["memory"] for run in questions]
    assert answers == pytest.approx(expected, rel=1e-9)


def test_cross_validation_finds_a_counter_that_the_first_method_ignores():
    def law(row):
        return 1000 / (1 + row["memwr"] / 1e9)

    fixed = {"flows": 10, "packet_size": 64, "mtbr": 0}
    model = train("f", random_runs(101, law, **fixed)).model
    result = evaluate(model, random_runs(300, law, seed=1, **fixed))
    assert model.memory.method is Method.ALL_COUNTERS
    assert result.mape_percent < 1.5
    assert 80 < result.interval_coverage_percent < 98


def test_more_rows_than_weights_are_fitted_as_well():
    def law(row):
        return 1000 / (1 + (row["l2crd"] + row["l2cwr"]) / 2e9 * row["wss"] / 20)

    runs = random_runs(2000, law, flows=10, packet_size=64, mtbr=0)
    assert evaluate(train("f", runs, method=Method.CACHE).model, runs).mape_percent < 1


@pytest.mark.parametrize("kind", [MONITOR, NIDS], ids=lambda kind: kind.pattern)
def test_pattern_queues_and_footprint_are_recovered_from_a_simulated_nic(tmp_path, kind):
    nic = Profiler(kind, tmp_path, seed=1)
    files = (nic.memory(30), {"regex": nic.regex()}, None, nic.co_runs(), nic.footprint())
    model = train_from_files(kind.name, *files, method=Method.CACHE).model
    assert (model.pattern.value, model.accelerators["regex"].queues) == (kind.pattern, kind.queues)
    result = evaluate(model, read_trial(model, nic.co_runs(40)).runs)
    assert result.mape_percent < min(4, result.baselines["sum"].mape_percent)
    if model.pattern is Pattern.PIPELINE:
        twin = Competitor(nf=kind.name, traffic=DEFAULT_TRAFFIC)
        answer = predict(model, DEFAULT_TRAFFIC, [twin])
        assert answer.throughput_kpps == pytest.approx(together([kind, kind])[0], rel=0.04)


def test_the_bottleneck_is_named_as_it_moves_among_three_resources(tmp_path):
    verdicts = list(diagnoses(IPCOMP, tmp_path, seed=1))
    assert {verdict.longest_stage for verdict in verdicts} == {"memory", "regex", "compression"}
    assert fmean(verdict.named == verdict.longest_stage for verdict in verdicts) > 0.9


def test_counters_that_the_host_lacks_are_left_out_with_a_warning(tmp_path):
    rows = [f"100,64,,,,,,,{wss},{1000 - 20 * wss}" for wss in range(8)]
    (tmp_path / "m.csv").write_text("\n".join([",".join(MEMORY_COLUMNS), *rows]))
    training = train_from_files("f", tmp_path / "m.csv", {}, None, method=Method.CACHE)
    assert training.model.memory.inputs == ["wss"]
    assert "no run gives ipc, irt" in training.warnings[0]
    assert evaluate(*read_trial(training.model, tmp_path / "m.csv")[:2]).mape_percent < 1


def test_runs_that_are_all_alike_give_a_constant(tmp_path):
    (tmp_path / "m.csv").write_text(",".join(MEMORY_COLUMNS) + "\n1,64,0,0,0,0,0,0,0,500" * 5)
    model = train_model("f", memory=tmp_path / "m.csv")
    assert predict(model, DEFAULT_TRAFFIC).throughput_kpps == pytest.approx(500)


def test_every_bad_cell_is_named(tmp_path):
    rows = ["1,64,1,1,1,1,1,1,-1,500", "1,64,1,nan,1,1,1,1,1,500", "1,64,1,1,,1,1,1,1,0"]
    (tmp_path / "m.csv").write_text("\n".join([",".join(MEMORY_COLUMNS), *rows]))
    with pytest.raises(InputError) as error:
        train_model("f", memory=tmp_path / "m.csv")
    assert [problem.split(": ")[1] for problem in error.value.problems] == [
        "line 2, column 'wss'",
        "line 3, column 'irt'",
        "line 4, column 'l2crd'",
        "line 4, column 'throughput_kpps'",
    ]


def test_contended_accelerator_runs_do_not_train_the_memory_model(examples):
    with pytest.raises(InputError, match="the accelerator is contended"):
        read_memory_runs(examples / "nids-co-runs.csv", ["regex"])


def test_a_load_on_an_accelerator_that_the_model_lacks_is_not_ignored_silently(examples):
    model, test = load_model(examples / "nids.json"), examples / "nids-test.csv"
    assert read_trial(model, test).warnings == []
    [warning] = read_trial(msgspec.structs.replace(model, accelerators={}), test).warnings
    assert "'regex_load_ms' is ignored" in warning


@pytest.mark.parametrize("pattern", Pattern)
def test_run_to_completion_needs_runs_that_vary_what_the_accelerator_feels(tmp_path, pattern):
    (tmp_path / "m.csv").write_text(",".join(MEMORY_COLUMNS) + "\n1,64,0,0,0,0,0,0,0,500" * 5)
    (tmp_path / "r.csv").write_text("mtbr,solo_kpps\n100,2000\n900,1000")
    files = tmp_path / "m.csv", {"regex": tmp_path / "r.csv"}
    warnings = train_from_files("f", *files, pattern, method=Method.CACHE).warnings
    assert ("mtbr does not vary" in str(warnings)) == (pattern is Pattern.RUN_TO_COMPLETION)


def test_the_bundled_model_is_what_training_gives_and_beats_the_authors(flowmonitor):
    data = need_shared("bluefield2")
    regex = {"regex": data / "regex.csv"}
    model = train_model("f", memory=data / "memory.csv", accelerators=regex, pattern="pipeline")
    runs = read_trial(model, data / "test.csv").runs
    result = evaluate(model, runs)
    assert result.predictions == pytest.approx(evaluate(flowmonitor, runs).predictions, rel=1e-4)
    assert result.mape_percent < 3.7
    assert model.memory.gaps == flowmonitor.memory.gaps


def test_cross_validation_on_the_real_runs_beats_the_authors(flowmonitor):
    runs = read_memory_runs(need_shared("bluefield2/memory.csv"))
    random.Random(7).shuffle(runs)
    columns = with_cache_accesses(as_columns([run.values for run in runs]))
    kpps, errors = np.array([run.throughput_kpps for run in runs]), []
    for fold in range(10):
        kept = np.arange(len(runs)) % 10 != fold
        fitted = fit(
            flowmonitor.memory.method, {k: v[kept] for k, v in columns.items()}, kpps[kept]
        )
        errors.extend(abs(fitted.predict(columns) / kpps - 1)[~kept])
    assert 100 * fmean(errors) <= 4.5


def test_the_bundled_file_holds_no_measurement(flowmonitor):
    text = msgspec.json.encode(flowmonitor).decode()
    for run in read_memory_runs(need_shared("bluefield2/memory.csv")):
        for value in (run.throughput_kpps, run.values["l2crd"], run.values["memrd"]):
            assert str(value)[:7] not in text
