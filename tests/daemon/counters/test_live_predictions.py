"""Questions about running VNFs, with real processes and real packets."""

import math
import os
from types import SimpleNamespace

import pytest

from nfvpermit import InputError
from nfvpermit.daemon.api.counts import ApiCounts
from nfvpermit.daemon.counters import monitor, predictor
from nfvpermit.daemon.metrics.families import render
from tests.support.daemon import running_daemon
from tests.support.needs import need
from tests.support.network import Network
from tests.support.rig import Rig
from tests.support.waiting import wait_for

TRAFFIC = {"flows": 1000, "packet_size": 100, "mtbr": 0}
CONTENDED_KPPS = 1000 * math.exp(-0.5)
MODELLED = """
[[vnf]]
name = "fw"
profile = "firewall"
cpus = "2"
model = "sized"
traffic = { flows = 1000, packet_size = 100, mtbr = 0 }
ingress = { push = true, stale_after = 600 }
"""


def inputs(answer):
    return {(each["competitor"], each["name"]): each for each in answer["inputs"]}


def test_a_vnf_beside_a_pinned_neighbour_follows_the_packets_on_a_veth(
    cli, tmp_path, toucher, sized_model
):
    need(len(os.sched_getaffinity(0)) > 1, "two CPUs")
    cpu = max(os.sched_getaffinity(0))
    toucher(32, cpu)
    with Network("fw") as network:
        config = f"""
            backend = "none"
            interval = 0.1
            models = ["{sized_model}"]
            [[vnf]]
            name = "fw"
            pid = {toucher(1)}
            model = "sized"
            traffic = {{ flows = 1000, packet_size = 700, mtbr = 0 }}
            ingress = {{ interface = "fw", netns = "{network.name}" }}
            [[vnf]]
            name = "neighbour"
            cpus = "{cpu}"
            [counters]
            working_set_interval = 1
        """
        with running_daemon(tmp_path, config) as daemon:

            def answer_with(packet_size):
                answer = daemon.client.call("predict", vnf="fw")
                size = inputs(answer)[None, "packet_size"]
                is_settled = inputs(answer)["neighbour", "wss"]["value"] > 10
                return is_settled and abs(size["value"] - packet_size) < 2 and answer

            idle = wait_for(lambda: answer_with(700), "the neighbour's working set")
            # A frame's size counts its checksum, which a veth does not carry.
            with network.traffic("fw", gbps=0.001, frame_bytes=196):
                small = wait_for(lambda: answer_with(200), "small packets")
            with network.traffic("fw", gbps=0.01, frame_bytes=3996):
                large = wait_for(lambda: answer_with(4000), "large packets")
            shown = cli("predict", "--vnf", "fw", "--endpoint", daemon.endpoint).out

    assert (small["bottleneck"], large["bottleneck"]) == ("memory", "zip")
    assert small["throughput_kpps"] == pytest.approx(CONTENDED_KPPS)
    assert large["throughput_kpps"] == pytest.approx(250, rel=0.001)
    sources = [inputs(answer)[None, "packet_size"]["source"] for answer in (idle, small)]
    assert sources == ["config", "measured"]
    assert inputs(small)[None, "flows"]["assumed"]
    assert "assumed: config" in shown


def test_the_first_question_has_its_neighbour_measured_and_no_other(tmp_path, toucher, sized_model):
    vnfs = "".join(f'[[vnf]]\nname = "{name}"\npid = {toucher(32)}\n' for name in "ab")
    config = f'backend = "none"\ninterval = 0.05\nmodels = ["{sized_model}"]\n{vnfs}'
    with running_daemon(tmp_path, config) as daemon:
        assert [vnf["counters"]["wss"] for vnf in daemon.after_ticks()["vnfs"]] == [None, None]
        answer = daemon.client.predict("sized", TRAFFIC, [{"vnf": "a"}])
        assert inputs(answer)["a", "wss"]["value"] > 0
        assert answer["throughput_kpps"] < 1000
        wait_for(lambda: daemon.vnf("a")["counters"]["wss"] is not None, "wss in the status")
        assert daemon.vnf("b")["counters"]["wss"] is None


def test_a_window_too_long_to_wait_for_gives_an_upper_bound(tmp_path, toucher, sized_model):
    text = sized_model.read_text()
    sized_model.write_text(
        text.replace('"wss_window_s": 0.5', '"wss_window_s": 600').replace(
            '"wss_window_s":0.5', '"wss_window_s":600'
        )
    )
    config = (
        f'backend = "none"\nmodels = ["{sized_model}"]\n[[vnf]]\nname = "a"\npid = {toucher(1)}\n'
    )
    with running_daemon(tmp_path, config) as daemon:
        question = {
            "op": "predict",
            "nf": "sized",
            "traffic": TRAFFIC,
            "competitors": [{"vnf": "a"}],
        }
        answer = daemon.client.batch([question])[0]["result"]
    wss = inputs(answer)["a", "wss"]
    assert (wss["source"], wss["value"] > 64) == ("upper bound", True)
    assert answer["high_kpps"] > 1000
    assert "a: its working set is being measured over 600 s; ask again" in answer["warnings"]


@pytest.fixture
def rig(tmp_path, sized_model, monkeypatch):
    monkeypatch.setattr(predictor, "_PERIOD_S", 0)
    monkeypatch.setattr(monitor, "_SHORTEST_PERIOD_S", 0)
    top = f'models = ["{sized_model}"]\ncounters.working_set = false\n'
    with Rig(tmp_path, top + MODELLED) as rig:
        rig.top = top
        yield rig


def sources(answer):
    return {each.name: (each.value, each.source) for each in answer.inputs}


def test_reported_traffic_replaces_the_configs_until_it_is_old(rig, monkeypatch):
    rig.call("report", vnf="fw", flows=9000, mtbr=50)
    rig.call("report", vnf="fw", rate_gbps=4.16, rate_mpps=1)
    answer = rig.call("predict", vnf="fw")
    assert answer.throughput_kpps == pytest.approx(1000 * math.exp(-0.8))
    assert sources(answer) == {
        "flows": (9000, "reported"),
        "packet_size": (500, "reported"),
        "mtbr": (50, "reported"),
    }
    later = predictor.time.monotonic() + predictor.REPORT_LIFETIME_S
    monkeypatch.setattr(predictor, "time", SimpleNamespace(monotonic=lambda: later))
    assert sources(rig.call("predict", vnf="fw"))["flows"] == (1000, "config")


def test_a_refused_report_changes_nothing(rig):
    with pytest.raises(InputError, match="did you mean 'fw'"):
        rig.call("report", vnf="fww", flows=5)
    with pytest.raises(InputError, match="rate_gbps"):
        rig.call("report", vnf="fw", flows=5, rate_gbps=1e15)
    assert sources(rig.call("predict", vnf="fw"))["flows"] == (1000, "config")


def test_a_stopped_neighbour_presses_on_nothing(rig):
    stopped = (
        '[[vnf]]\nname = "b"\nprofile = "firewall"\npidfile = "none.pid"\ningress.push = true\n'
    )
    rig.reload(rig.top + MODELLED + stopped)
    rig.tick()
    answer = rig.call("predict", vnf="fw")
    assert answer.drop_percent == 0
    assert "b: it is not running" in answer.warnings[0]


def test_a_stale_model_shows_in_the_status_and_the_metrics(rig):
    for _ in range(10):
        rig.call("report", vnf="fw", rate_mpps=1, loss_ratio=0.5)
        prediction = rig.tick()["fw"].prediction
    assert (prediction.throughput_kpps, prediction.observed_kpps) == pytest.approx((1000, 500))
    assert "fw: its model predicts 100% more than it delivers" in str(rig.status.warnings)
    metrics = b"".join(render(rig.status, ApiCounts())).decode()
    assert 'nfvpermit_vnf_prediction_error_ratio{vnf="fw"} 1.0' in metrics
    assert 'nfvpermit_vnf_model_stale{vnf="fw"} 1.0' in metrics

    rig.reload(rig.top + MODELLED)
    assert rig.tick()["fw"].prediction.stale
    rig.reload(rig.top + MODELLED.replace('"sized"', '"flowmonitor"'))
    assert not rig.tick()["fw"].prediction.stale
