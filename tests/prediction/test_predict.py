import json
import math
import random
import subprocess
import sys
from pathlib import Path

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from nfvpermit import InputError, prediction
from nfvpermit.prediction import (
    AcceleratorUse,
    Competitor,
    Counters,
    Traffic,
    diagnose,
    load_model,
    predict,
    save_model,
)
from nfvpermit.prediction._composition import summed
from nfvpermit.prediction._inputs import COUNTERS
from nfvpermit.prediction._model import Pattern
from tests.support.needs import REPO

# The stored model allows 1000 kpps in memory (800 beside `counters`), 2000 in regex, 5000 in zip.
TRAFFIC = Traffic(flows=1000, packet_size=1000, mtbr=300)


def using(accelerator, **use):
    return Competitor(name=accelerator, accelerators={accelerator: AcceleratorUse(**use)})


RIVALS = [using("regex", queues=1, solo_kpps=500), using("zip", queues=1, service_us=1.6)]


def test_a_pipeline_runs_as_fast_as_its_slowest_stage(stored, counters):
    answer = predict(stored, TRAFFIC, [Competitor(counters=counters), *RIVALS])
    assert answer.per_resource == pytest.approx({"memory": 800, "regex": 400, "zip": 1000})
    assert (answer.bottleneck, answer.warnings) == ("regex", [])
    assert (answer.throughput_kpps, answer.solo_kpps) == pytest.approx((400, 1000))
    assert (answer.low_kpps, answer.high_kpps) == pytest.approx((380.49, 420.51), abs=0.01)
    assert answer.drop_percent == pytest.approx(60)


def test_run_to_completion_adds_each_resources_extra_time(stored, counters):
    model = replace(stored, pattern=Pattern.RUN_TO_COMPLETION)
    answer = predict(model, TRAFFIC, [Competitor(counters=counters), *RIVALS])
    assert 1e3 / answer.throughput_kpps == pytest.approx(1 + 0.25 + 2 + 0.8)
    equation_4 = 1 / (sum(1 / kpps for kpps in answer.per_resource.values()) - 2 / 1000)
    assert answer.throughput_kpps == pytest.approx(equation_4)
    assert predict(model, TRAFFIC).bottleneck == "memory"


def test_the_sum_baseline_adds_the_losses():
    assert summed(1000, [800, 700, 1500]) == 500


def test_counters_add_up_across_competitors(stored, counters):
    half = Competitor(counters=Counters(**{name: getattr(counters, name) / 2 for name in COUNTERS}))
    assert predict(stored, TRAFFIC, [half, half]).throughput_kpps == pytest.approx(800)


def test_a_modelled_competitor_brings_its_footprint_and_offers_what_it_can(stored):
    answer = predict(stored, TRAFFIC, [Competitor(nf="stored", traffic=replace(TRAFFIC, mtbr=0))])
    # It sends 1000 kpps of 0.2 us requests, which leaves 80% of the regex engine.
    assert answer.per_resource == pytest.approx({"memory": 800, "regex": 1600, "zip": 4000})


def test_a_footprint_that_was_never_measured_is_not_taken_for_zero(flowmonitor):
    traffic = Traffic(16_000, 1500, 400)
    answer = predict(flowmonitor, traffic, [Competitor(nf="flowmonitor", traffic=traffic)])
    assert answer.per_resource["memory"] < predict(flowmonitor, traffic).per_resource["memory"]
    assert "never measured" in answer.warnings[0]


@pytest.mark.parametrize("field", ["flows", "mtbr", "packet_size", "wss"])
def test_a_question_outside_the_training_data_gets_a_warning(stored, counters, field):
    far = {"flows": 50_000, "mtbr": 3000, "packet_size": 9000, "wss": 80}[field]
    if field == "wss":
        answer = predict(stored, TRAFFIC, [Competitor(counters=replace(counters, wss=far))])
    else:
        answer = predict(stored, replace(TRAFFIC, **{field: far}))
    (warning,) = answer.warnings
    assert field in warning
    assert answer.low_kpps < answer.throughput_kpps / math.exp(0.1)


def test_a_misspelt_accelerator_gets_a_warning_and_another_does_not(stored):
    rivals = [using("regexp", queues=1, solo_kpps=5), using("crypto", queues=1, solo_kpps=5)]
    (warning,) = predict(stored, TRAFFIC, rivals).warnings
    assert "did you mean 'regex'" in warning


def test_diagnosis_ranks_what_removing_each_competitor_gains(stored, counters):
    found = diagnose(stored, TRAFFIC, [Competitor(counters=counters), *RIVALS])
    first, *rest = found.competitors
    assert (found.bottleneck, first.name, first.index) == ("regex", "regex", 1)
    assert (first.gain_kpps, first.gain_percent) == pytest.approx((400, 100))
    assert first.bottleneck == "memory"
    assert [removal.gain_kpps for removal in rest] == [0, 0]


def test_no_competitor_makes_flowmonitor_faster(flowmonitor):
    rng = random.Random(0)
    for _ in range(300):
        rivals = [
            Competitor(counters=Counters(**dict.fromkeys(COUNTERS, rate) | {"wss": wss}))
            for rate, wss in [(10 ** rng.uniform(5, 9), rng.uniform(0, 8)) for _ in range(3)]
        ]
        found = diagnose(flowmonitor, Traffic(10 ** rng.uniform(1, 8), 1500, 0), rivals)
        assert min(removal.gain_kpps for removal in found.competitors) > -1e-6


@given(st.data())
def test_any_valid_question_gets_finite_ordered_numbers(stored, flowmonitor, data):
    amounts = st.floats(0, 1e18)
    use = st.builds(
        AcceleratorUse,
        queues=st.integers(1, 1024),
        solo_kpps=st.floats(1e-6, 1e9),
        offered_kpps=st.none() | amounts,
    )
    rival = st.builds(
        Competitor,
        counters=st.builds(Counters, **dict.fromkeys(COUNTERS, amounts)),
        accelerators=st.fixed_dictionaries({"regex": use}),
    )
    models = [flowmonitor, replace(stored, pattern=Pattern.RUN_TO_COMPLETION)]
    answer = predict(
        data.draw(st.sampled_from(models)),
        data.draw(st.builds(Traffic, amounts, st.floats(1e-9, 1e6), st.floats(0, 1e9))),
        data.draw(st.lists(rival, max_size=3)),
    )
    assert 0 < answer.low_kpps < answer.throughput_kpps < answer.high_kpps < math.inf


@pytest.mark.parametrize("bad", [-1, math.nan, math.inf])
def test_bad_numbers_are_refused_from_python_too(bad):
    with pytest.raises(InputError, match="mtbr"):
        Traffic(1000, 1500, bad)


def test_every_unknown_name_is_reported_at_once(stored):
    with pytest.raises(InputError) as error:
        predict(stored, TRAFFIC, [Competitor(nf="storde", traffic=TRAFFIC), Competitor(vnf="fw")])
    unknown, running = error.value.problems
    assert unknown == "competitors[0].nf: no model is named 'storde'; did you mean 'stored'?"
    assert running.startswith("competitors[1].vnf")


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ('"version": 1', '"version": 2', "upgrade nfvpermit"),
        ('"margin": 0.1,', "", "memory.margin: missing"),
        ('"margin": 0.1,', '"margin": NaN,', "memory.margin: nan"),
        ('"queues": 2', '"queues": -2', "accelerators.zip.queues"),
        ("[0, -0.8]", "[0]", "traffic[0]: entries has 1 numbers"),
        ('"knots": [1000, 9000]', '"knots": [9000, 1000]', "knots must rise"),
        ('"input": "flows"', '"input": "flws"', "did you mean 'flows'"),
        ('"input": "flows"', '"input": "wss"', "may read only traffic"),
        ('"flows": [1000, 9000], ', "", "ranges lacks flows"),
        ('"zip"', '"memory"', "accelerators"),
        ('"pipeline"', '"pipe"', "pattern"),
        ("}\n}", "", "not valid JSON"),
    ],
)
def test_a_damaged_model_file_is_refused_by_field(tmp_path, stored_path, old, new, named):
    (tmp_path / "m.json").write_text(stored_path.read_text().replace(old, new))
    with pytest.raises(InputError) as error:
        load_model(tmp_path / "m.json")
    assert named in str(error.value)


def test_any_one_damaged_value_is_refused_or_harmless(tmp_path, stored_path, counters):
    def places(node):
        for key in list(node) if isinstance(node, dict) else range(len(node)):
            yield node, key
            if isinstance(node[key], dict | list):
                yield from places(node[key])

    data = json.loads(stored_path.read_text())
    rivals = [Competitor(counters=counters), Competitor(nf="stored", traffic=TRAFFIC)]
    for node, key in places(data):
        original = node[key]
        for node[key] in (0, -1e3, 1e300):
            (tmp_path / "m.json").write_text(json.dumps(data))
            try:
                answer = predict(load_model(tmp_path / "m.json"), TRAFFIC, rivals)
            except InputError:
                continue
            assert 0 < answer.low_kpps <= answer.throughput_kpps <= answer.high_kpps < math.inf
        node[key] = original


def test_the_stored_format_is_written_as_it_was_read(tmp_path, stored, stored_path):
    save_model(stored, tmp_path / "m.json")
    assert json.loads((tmp_path / "m.json").read_text()) == json.loads(stored_path.read_text())


def test_predicting_imports_nothing_from_the_plan_extra():
    code = (
        "import sys, nfvpermit.daemon.api.predictions; from nfvpermit.prediction import *;"
        "predict(bundled_models()['flowmonitor'], Traffic(1, 1, 1));"
        "assert not {'numpy', 'scipy', 'sklearn', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_authors_notice_ships_beside_the_model(flowmonitor):
    notice = (Path(prediction.__file__).parent / "bundled/NOTICE").read_text()
    assert notice == (REPO / "NOTICE").read_text()
    assert "Tomur authors" in notice
    assert "NOTICE" in msgspec.to_builtins(flowmonitor)["credit"]


@pytest.mark.parametrize(
    ("flows", "wss", "released_kpps"),
    [(8000, 8, 766.026019), (24_000, 2, 643.123743), (1e6, 8, 698.896887), (1e7, 14, 671.856565)],
)
def test_flowmonitor_predicts_what_it_did_when_released(flowmonitor, flows, wss, released_kpps):
    rival = Competitor(counters=Counters(l2crd=1.2e8, l2cwr=6e7, wss=wss))
    answer = predict(flowmonitor, Traffic(flows, 1500, 330), [rival])
    assert answer.throughput_kpps == pytest.approx(released_kpps)
