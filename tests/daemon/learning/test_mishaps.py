"""Learning where it meets restarts, stopped VNFs, reserves, several domains and odd files."""

import json
import random
import subprocess

import pytest

from nfvpermit.allocation import Grant, _learner
from nfvpermit.daemon.config.check import examine
from nfvpermit.daemon.ingress import Rate
from nfvpermit.daemon.learning.step import Learning
from nfvpermit.host.site import Site
from nfvpermit_drivers.errors import DriverError
from nfvpermit_drivers.mock import synthetic_host
from tests.daemon.learning.test_learning import CONFIG, HEAVY, drive
from tests.support.daemon import STEADY
from tests.support.needs import REPO
from tests.support.rig import Rig, vnf


def findings(rig):
    return rig.call("learnt").vnfs["v"].findings


@pytest.fixture
def rebuilds(monkeypatch):
    """An item for each time that a learner builds its profiles."""
    calls, real = [], _learner.surface_of
    monkeypatch.setattr(_learner, "surface_of", lambda *a, **k: calls.append(1) or real(*a, **k))
    return calls


def test_a_stopped_vnf_teaches_nothing(tmp_path):
    with (
        subprocess.Popen(["cat"], stdin=subprocess.PIPE) as process,
        Rig(tmp_path, STEADY + vnf("v", None, pid=process.pid)) as rig,
    ):
        drive(rig, 20)
        before = findings(rig)
        process.communicate()
        drive(rig, 6, capacity=lambda *_: 1)  # its queue still takes a little
        assert findings(rig) == before


def test_an_outage_of_a_vnf_that_is_chosen_by_cpus_erases_nothing(tmp_path):
    with Rig(tmp_path, CONFIG) as rig:
        drive(rig, 20)
        before = findings(rig), rig.held("v")
        for delivered in (3, 0, 0, 0, 0):
            status = drive(rig, 1, capacity=lambda *_, gbps=delivered: gbps)
        assert "delivers nothing" in status.reason
        drive(rig, 1, capacity=lambda *_: 3)
        assert "none at" in drive(rig, 3).reason
        assert (findings(rig), rig.held("v")) == before


def test_a_restart_with_large_packets_moves_nothing(tmp_path):
    def run(ticks):
        for _ in range(ticks):
            rig.call("report", vnf="v", rate_gbps=6, rate_mpps=0.5, loss_ratio=0)
            rig.tick()

    with Rig(tmp_path, CONFIG) as rig:
        run(20)
        rig.kill()
        rig.start()
        rig.writes.clear()
        run(20)
        assert rig.writes == []


def test_a_reserve_above_all_traffic_so_far_does_not_take_the_whole_pool(tmp_path):
    config = STEADY + vnf("v", None, cpus="2", min_gbps=8) + vnf("fw", cpus="3", priority=9)
    with Rig(tmp_path, config) as rig:
        for _ in range(30):
            vnfs = rig.tick(v=(1, 0), fw=3)
        assert vnfs["fw"].guaranteed
        assert rig.held("v") == (4, 40)


def test_a_reserve_is_what_has_served_its_rate(tmp_path):
    config = STEADY + vnf("v", None, cpus="2", min_gbps=7) + vnf("fw", cpus="3")
    with Rig(tmp_path, config) as rig:
        drive(rig, 30)
        drive(rig, 30, gbps=0.5)
        assert HEAVY(*rig.held("v")) >= 7


def test_a_vnf_in_two_domains_settles_on_one_pair_of_profiles(tmp_path, rebuilds):
    host = synthetic_host(domains=2)
    with Rig(tmp_path, STEADY + vnf("fw", cpus="1"), host) as rig:
        second = min(rig.enforcer.snapshot.capacity.host.domains[1])
        rig.reload(STEADY + vnf("v", None, cpus=f"2,{second}") + vnf("fw", cpus="1"))
        assert drive(rig, 20, gbps=2).domains == [0, 1]
        rebuilds.clear()
        drive(rig, 20, gbps=2)
    assert rebuilds == []


def test_nothing_is_learnt_while_the_host_cannot_be_read(tmp_path, monkeypatch):
    def refuse():
        raise DriverError("resctrl is not mounted")

    with Rig(tmp_path, CONFIG) as rig:
        drive(rig, 20)
        before = findings(rig)
        monkeypatch.setattr(rig.enforcer, "survey", refuse)
        drive(rig, 6, capacity=lambda *_: 2)
        assert findings(rig) == before


def test_without_cache_allocation_it_is_bandwidth_that_did_not_help(tmp_path):
    with Rig(tmp_path, CONFIG, synthetic_host(ways=0)) as rig:
        for _ in range(40):
            status = rig.tick(v=(7, 0.3))["v"]
    assert "more bandwidth did not help" in status.reason


@pytest.mark.parametrize("seed", range(25))
def test_no_valid_file_fails_a_tick_or_becomes_invalid(tmp_path, seed):
    pick = random.Random(seed).choice
    stored = json.loads((REPO / "tests/daemon/stored/learnt-1.json").read_text())
    rates = [0, 5e-324, 1e-9, 1, 5, 5, 1e9]
    stored["vnfs"]["v"]["findings"] = [
        {
            "ways": pick([0, 1, 3, 9, 1024]),
            "percent": pick([0, 1, 10, 90, 100]),
            "frame_bytes": pick([1, 84, 84, 84, 1e6]),
            "served_gbps": pick(rates),
            "capacity_gbps": pick([None, *rates]),
            "loss_ratio": pick([0, 0.5, 1]),
            "lossy_ticks": pick([0, 1, 2**62]),
            "tick": pick([0, 7, 2**62]),
        }
        for _ in range(pick([1, 2, 3, 8]))
    ]
    (tmp_path / "learnt.json").write_text(json.dumps(stored))
    policy = pick(["nfvpermit", "forecast", "exact"])
    config = vnf("v", pick([None, "router"]), cpus="2", learn=True) + vnf("fw", cpus="3")
    with Rig(tmp_path, f'policy = "{policy}"\n{STEADY}{config}') as rig:
        drive(rig, 15)
        rig.stop()
        rig.start()
        drive(rig, 1)
        assert "learning starts again" not in str(rig.status.warnings)


def test_a_flood_is_no_outage(tmp_path):
    with Rig(tmp_path, CONFIG) as rig:
        drive(rig, 5, gbps=1)
        assert "delivers nothing" not in drive(rig, 5, gbps=1000).reason


def test_check_names_a_file_that_would_be_set_aside(tmp_path):
    (tmp_path / "learnt.json").write_text("{")
    (tmp_path / "c.toml").write_text('state_dir = "."\n' + CONFIG)
    assert "run will set learnt.json aside" in str(
        examine(tmp_path / "c.toml", Site(tmp_path)).notes
    )


def test_a_new_ingress_does_not_inherit_the_packet_size(tmp_path):
    with Rig(tmp_path, CONFIG) as rig:
        for _ in range(5):
            rig.call("report", vnf="v", rate_gbps=1, rate_mpps=0.1, loss_ratio=0)
            rig.tick()
        rig.reload(CONFIG.replace("push = true", "push = true, stale_after = 60"))
        drive(rig, 10, gbps=3, capacity=lambda *_: 9)
        assert {f.frame_bytes for f in findings(rig) if f.served_gbps > 2} == {84}


def test_a_slow_report_does_not_blame_a_new_grant_for_the_old_ones_loss(tmp_path):
    with Rig(tmp_path, CONFIG) as rig:
        vnfs, capacity = rig.controller.roster.vnfs, rig.enforcer.snapshot.capacity
    learning, small, large = Learning(None, None), {"v": Grant(3, 30)}, {"v": Grant(6, 60)}

    def ten_ticks(start, grants, loss):
        for now in range(start, start + 10):
            rate = Rate(7, loss_ratio=loss, began_s=start - 10.5)
            learning.learn(now, vnfs, {"v": rate}, grants if now > start else before, (), capacity)
            learning.note_grants(now, grants)

    before = small
    ten_ticks(10, small, 0.4)
    ten_ticks(20, small, 0.4)
    ten_ticks(30, large, 0.4)
    before = large
    ten_ticks(40, large, 0.02)  # a twentieth of its span was under the small grant
    limits = {f.grant: f.capacity_gbps for f in learning.learners["v"].evidence.findings}
    assert limits[small["v"]] == pytest.approx(4.2)
    assert limits.get(large["v"]) is None
