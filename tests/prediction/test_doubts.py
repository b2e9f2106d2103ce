"""What an answer says of its inputs, and what widens its interval."""

import json
import math

import pytest
from msgspec.structs import replace

from nfvpermit import InputError
from nfvpermit.daemon.counters.sampler import KEYS
from nfvpermit.prediction import Competitor, Counters, Traffic, predict, train_model
from nfvpermit.prediction._contention import Catalogue
from nfvpermit.prediction._coverage import find_gaps
from nfvpermit.prediction._measurements import MEMORY_COLUMNS
from nfvpermit.prediction._predict import predict_in
from nfvpermit.prediction._question import Question, resolve
from nfvpermit.prediction._running import Running
from tests.support.needs import need_shared

TRAFFIC = Traffic(flows=1000, packet_size=1000, mtbr=300)
# Beside these, the stored model loses a fifth at 5 MB, and 36% at 10 MB or more.
ACCESSES = {"l2crd": 6e7, "l2cwr": 4e7}


def beside(model, /, **running):
    question = Question(nf="m", traffic=TRAFFIC, competitors=(Competitor(vnf="a"),))
    return predict_in(resolve(question, Catalogue({"m": model}, {"a": Running(**running)})))


def width(answer):
    return math.log(answer.high_kpps / answer.low_kpps)


def with_memory(model, **fields):
    return replace(model, memory=replace(model.memory, **fields))


def test_an_answer_lists_the_inputs_that_the_model_uses(stored, counters):
    rivals = [Competitor(name="x", counters=counters), Competitor(nf="stored", traffic=TRAFFIC)]
    listed = [(i.competitor, i.name, i.assumed) for i in predict(stored, TRAFFIC, rivals).inputs]
    used = ["l2crd", "l2cwr", "wss"]
    assert listed == [
        *((None, name, False) for name in ("flows", "packet_size", "mtbr")),
        *(("x", name, False) for name in used),
        *(("stored", name, True) for name in [*used, "regex.service_us", "zip.service_us"]),
    ]


def test_traffic_that_nobody_gave_is_named(stored):
    vnf = Running({}, "m", live_traffic={"packet_size": (64, "measured")})
    answer = predict_in(resolve(Question(vnf="a"), Catalogue({"m": stored}, {"a": vnf})))
    assert [each.source for each in answer.inputs] == ["default", "measured", "default"]
    assert "a: the default is assumed for flows, mtbr" in answer.warnings[-1]


def test_huge_pages_count_in_full_and_widen_the_interval(stored):
    answer = beside(stored, counters=ACCESSES | {"wss": 0.0, "wss_max": 10.0})
    assert answer.throughput_kpps == pytest.approx(640)
    assert answer.low_kpps == pytest.approx(640 / math.exp(0.1))
    assert answer.high_kpps == pytest.approx(1000 * math.exp(0.1))
    assert (answer.inputs[-1].source, answer.inputs[-1].assumed) == ("upper bound", True)
    assert "0.0 to 10.0 MB" in answer.warnings[0]


@pytest.mark.parametrize("sizes", [{"wss": 0.1, "wss_max": 1024}, {}])
def test_llc_occupancy_stands_in_for_an_uncertain_working_set(stored, sizes):
    rival = Competitor(counters=Counters(**ACCESSES, **sizes, llc_occupancy_mbyte=5))
    answer = predict(stored, TRAFFIC, [rival])
    assert answer.throughput_kpps == pytest.approx(800)
    assert answer.low_kpps < 640
    assert answer.inputs[-1].source == "llc occupancy"


def test_llc_occupancy_does_not_replace_a_measurement(stored):
    answer = beside(stored, counters=ACCESSES | {"wss": 5, "wss_max": 5, "llc_occupancy_mbyte": 1})
    assert (answer.throughput_kpps, answer.warnings) == (pytest.approx(800), [])


def test_a_live_working_set_has_the_models_window_and_unit(stored):
    sizes = {1.0: (1.0, 1.0), 3.0: (5.24288, 5.24288)}
    model = with_memory(stored, wss_window_s=3.0, wss_unit="MiB")
    assert beside(model, counters=ACCESSES, working_sets=sizes).throughput_kpps == pytest.approx(
        800
    )
    assert beside(stored, counters=ACCESSES, working_sets=sizes).inputs[-1].value == 1


@pytest.mark.parametrize(
    ("recorded", "host", "warns"),
    [
        ("BlueField-2 (Cortex-A72)", "Cortex-A72", False),
        ("BlueField-2 (Cortex-A72)", "Ice Lake", True),
        ("cortex-a78", "Cortex-A78", False),
        ("Cortex-A78AE", "Cortex-A78", True),
        ("", "Ice Lake", False),
    ],
)
def test_live_counters_from_other_hardware_get_a_warning(stored, recorded, host, warns):
    model = with_memory(stored, hardware=recorded)
    answer = beside(model, counters=ACCESSES | {"wss": 5}, hardware=host)
    assert [host in warning for warning in answer.warnings] == [True] * warns


def test_the_bundled_model_doubts_its_gap_in_flows(flowmonitor):
    rival = Competitor(counters=Counters(l2crd=5e7, l2cwr=2.5e7, wss=6))
    dense, edge, *inside, far_side = (
        predict(flowmonitor, Traffic(flows, 1500, 330), [rival])
        for flows in (20_000, 31_000, 40_000, 184_268, 1e6, 1e7)
    )
    assert dense.warnings == edge.warnings == far_side.warnings == []
    for answer in inside:
        assert ["in a gap" in warning for warning in answer.warnings] == [True]
    assert width(edge) < width(inside[0]) < width(inside[1]) > 3 * width(edge)


def test_a_counter_that_the_model_does_not_read_is_never_doubted(flowmonitor):
    usual = Counters(ipc=1, irt=3e9, l2crd=5e7, l2cwr=2.5e7, memrd=1e9, memwr=4e8, wss=6)
    odd = replace(usual, ipc=90, irt=1, memrd=None)
    first, second = (
        predict(flowmonitor, Traffic(16_000, 1500, 400), [Competitor(counters=counters)])
        for counters in (usual, odd)
    )
    assert first == second
    assert first.warnings == []


def test_a_stand_in_is_mentioned_only_if_the_model_reads_it(stored):
    known = {"model": "m", "traffic": TRAFFIC}
    assert beside(stored, counters=ACCESSES | {"wss": 5}, **known).warnings == []


@pytest.mark.parametrize(
    ("name", "values", "gaps"),
    [
        ("flows", [1000, 3000, 9000, 27_000], []),
        ("flows", [10, 20, 1000, 1e5, 2e5], [(20, 1e5)]),
        ("flows", [10, 20, 1000, 1000, 1e5], [(20, 1000), (1000, 1e5)]),
        ("packet_size", [64, 64, 1500], [(64, 1500)]),
        ("packet_size", [64, 500, 1000, 1500], []),
        ("mtbr", [600, 600], []),
    ],
)
def test_gaps_are_found(name, values, gaps):
    assert list(find_gaps(name, values)) == gaps


def memory_file(folder, hardware):
    rows = [
        f"{100 * 50 ** (n % 2)},64,,,,,,,{n},{1000 - 20 * n},{kind},{2.8 + n / 20}"
        for n, kind in enumerate(hardware)
    ]
    header = ",".join([*MEMORY_COLUMNS, "hardware", "wss_window_s"])
    (folder / "m.csv").write_text("\n".join([header, *rows]))
    return folder / "m.csv"


def test_training_records_how_the_runs_were_measured(cli, tmp_path):
    train = ["model", "train", "--name", "m", "--method", "cache", "--out", tmp_path / "m.json"]
    train += ["--memory", memory_file(tmp_path, ["Ice Lake"] * 6), "--json"]
    keys = ("hardware", "wss_window_s", "wss_unit", "gaps")
    summary = cli(*train).json
    assert [summary[key] for key in keys] == ["Ice Lake", 3, "MB", {"flows": [[100, 5000]]}]
    summary = cli(*train, "--hardware", "X", "--wss-window", 2, "--wss-unit", "MiB").json
    assert [summary[key] for key in keys[:3]] == ["X", 2, "MiB"]
    assert "wss_unit: 'KB' is not known" in cli(*train, "--wss-unit", "KB").err


def test_runs_from_two_kinds_of_host_are_refused(tmp_path):
    path = memory_file(tmp_path, ["Ice Lake"] * 5 + ["Skylake"])
    with pytest.raises(InputError, match=r"line 7.*'Skylake' differs from 'Ice Lake'"):
        train_model("m", memory=path)


def test_counters_are_taken_as_status_prints_them(cli, tmp_path):
    seven = {"ipc": 0.5, "irt": 1.25e9, "l2crd": 1.2e8, "l2cwr": 6e7}
    seven |= {"memrd": 5.5e8, "memwr": 1.7e8, "wss": 8}
    answers = []
    for counters in (
        seven,
        dict.fromkeys(KEYS) | seven,
        dict.fromkeys(KEYS) | seven | {"ipc": None},
    ):
        traffic = {"flows": 16_000, "packet_size": 1500, "mtbr": 400}
        question = {
            "nf": "flowmonitor",
            "traffic": traffic,
            "competitors": [{"counters": counters}],
        }
        (tmp_path / "q.json").write_text(json.dumps(question))
        answers.append(cli("predict", tmp_path / "q.json", "--json").json)
    assert answers[0] == answers[1] == answers[2]
    exported = need_shared("field/question-status-counters.json")
    assert cli("predict", exported, "--json").json == answers[0]
