"""Learning in the daemon: pushed loss from a VNF that obeys the mock, and `learnt.json`."""

import errno
import json
import shutil
import signal
from dataclasses import replace
from types import SimpleNamespace

import pytest

from nfvpermit import InputError
from nfvpermit.daemon.learning import step
from nfvpermit.daemon.roster import Roster
from nfvpermit_drivers.mock import synthetic_host
from tests.support.daemon import STEADY, running_daemon
from tests.support.fuse import fuse_mock
from tests.support.needs import REPO
from tests.support.rig import Rig, vnf
from tests.support.true_vnfs import stalling
from tests.support.waiting import wait_for

HEAVY = stalling(0.085, 0.30, 7, 0.10)
CONFIG = STEADY + vnf("v", None, cpus="2")


def drive(rig, ticks, gbps=7, capacity=HEAVY, name="v"):
    """Report what a VNF with this capacity loses under its schemata; give its last status."""
    for _ in range(ticks):
        held = rig.held(name) if f"nfvpermit-{name}" in rig.groups() else (11, 100)
        status = rig.tick(**{name: (gbps, max(1 - capacity(*held) / gbps, 0))})[name]
    return status


@pytest.mark.parametrize("keys", [{"profile": None}, {"profile": "router", "learn": True}])
def test_a_vnf_grows_until_it_loses_nothing_and_says_why(tmp_path, keys):
    with Rig(tmp_path, STEADY + vnf("v", cpus="2", **keys)) as rig:
        assert drive(rig, 2).sla_met is False
        status = drive(rig, 20)
        assert (status.learning, status.sla_met, status.guaranteed) == (True, True, True)
        assert ": lost " in status.reason
        assert ", none at " in status.reason
        rig.writes.clear()
        drive(rig, 200)
        assert rig.writes == []
        assert "migrate" not in [event.event for event in rig.events]


def test_loss_that_resources_do_not_cure_is_named_and_asks_for_no_migration(tmp_path):
    with Rig(tmp_path, CONFIG) as rig:
        status = drive(rig, 60, capacity=lambda *_: 5)
        assert "more cache did not help: look at its CPU" in status.reason
        assert (rig.held("v"), status.sla_met, status.needs_migration) == ((1, 10), False, False)


def test_a_missed_latency_target_teaches_as_loss_does(tmp_path):
    with Rig(tmp_path, CONFIG) as rig:
        rig.tick(v=4)
        for _ in range(30):
            rig.call("report", vnf="v", rate_gbps=4, latency_missed=rig.held("v")[0] < 7)
            status = rig.tick()["v"]
        assert (status.sla_met, status.llc_ways >= 7) == (True, True)


def test_a_source_with_no_loss_teaches_nothing_and_is_warned_of(tmp_path):
    with Rig(tmp_path, CONFIG) as rig:
        for rate in (1, 9, 1):
            status = rig.tick(v=rate)["v"]
        assert (rig.held("v"), status.sla_met, status.guaranteed) == ((5, 50), None, False)
        assert "v cannot learn" in rig.status.warnings[0]


def test_a_report_counts_once_however_many_ticks_repeat_it(tmp_path):
    with Rig(tmp_path, CONFIG) as rig:
        drive(rig, 8, capacity=lambda *_: 9)
        rig.tick(v=(7, 0.5))
        for _ in range(10):
            rig.tick()
        assert rig.held("v") == (5, 50)


def test_a_restart_begins_with_what_was_learnt_until_it_is_forgotten(tmp_path):
    with Rig(tmp_path, CONFIG) as rig:
        drive(rig, 20)
        learnt = rig.held("v")
        rig.stop()
        rig.start()
        drive(rig, 1)
        assert rig.held("v") == learnt != (5, 50)
        rig.call("forget", vnf="v")
        rig.stop()
        rig.start()
        drive(rig, 1)
        assert rig.held("v") == (5, 50)
        with pytest.raises(InputError, match="nothing was learnt of 'w'"):
            rig.call("forget", vnf="w")


def test_a_replica_starts_from_its_workloads_evidence(tmp_path):
    with Rig(tmp_path, STEADY + vnf("other", cpus="1")) as rig:
        (template,) = rig.controller.roster.vnfs
        template = replace(template, profile=None, terms=replace(template.terms, learn=True))
        selector = replace(template.selector, cpus=frozenset({2}))

        def discover(name, workload):
            found = replace(template, name=name, selector=selector, workload=workload)
            rig.controller.providers[:] = [SimpleNamespace(roster=Roster((found,)))]
            rig.tick()

        discover("a", "fw")
        learnt = drive(rig, 20, name="a").llc_ways
        discover("b", "fw")
        assert drive(rig, 1, name="b").llc_ways == learnt > 5
        discover("c", "nat")
        assert drive(rig, 1, name="c").llc_ways == 4


def test_a_file_of_format_1_still_opens(tmp_path):
    shutil.copy(REPO / "tests/daemon/stored/learnt-1.json", tmp_path / "learnt.json")
    with Rig(tmp_path, CONFIG) as rig:
        assert "lost 12% at 3 ways and 30%, none at 4 ways and 40%" in drive(rig, 1, 5).reason
        assert rig.held("v") == (4, 40)


@pytest.mark.parametrize("text", ["", '{"version": 1, "cac', "[]", '{"version": 2}', "\0" * 99])
def test_a_file_that_cannot_be_read_is_set_aside(tmp_path, text):
    (tmp_path / "learnt.json").write_text(text)
    with Rig(tmp_path, CONFIG) as rig:
        assert drive(rig, 20).sla_met
        assert "learning starts again" in rig.status.warnings[0]
    assert (tmp_path / "learnt.json.unreadable").read_text() == text


def test_what_was_learnt_on_another_cache_is_set_aside(tmp_path):
    shutil.copy(REPO / "tests/daemon/stored/learnt-1.json", tmp_path / "learnt.json")
    with Rig(tmp_path, CONFIG, synthetic_host(ways=20)) as rig:
        assert "no evidence yet" in drive(rig, 1).reason
    assert (tmp_path / "learnt.json.other-cache").exists()


def test_a_full_disk_stops_only_the_saving(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(step, "write_learnt", refuse)
    monkeypatch.setattr(step, "SAVE_INTERVAL_S", 0)
    with Rig(tmp_path, CONFIG) as rig:
        assert drive(rig, 20).sla_met
        wait_for(lambda: drive(rig, 1) and "No space left" in "".join(rig.status.warnings), "it")


def test_the_file_is_bounded(tmp_path, monkeypatch):
    monkeypatch.setattr(step, "MAX_LEARNT_VNFS", 3)
    with Rig(tmp_path, CONFIG) as rig:
        for number in range(6):
            rig.reload(STEADY + vnf(f"v{number}", None, cpus="2"))
            drive(rig, 3, name=f"v{number}")
    assert list(json.loads((tmp_path / "learnt.json").read_text())["vnfs"]) == ["v3", "v4", "v5"]


def test_a_killed_daemon_has_saved_what_it_learnt(tmp_path):
    saved = tmp_path / "state/learnt.json"
    with (
        fuse_mock(tmp_path / "root") as root,
        running_daemon(tmp_path, "interval = 0.05\n" + CONFIG, "--root", root) as daemon,
    ):
        wait_for(
            lambda: daemon.client.report("v", 3, loss_ratio=0) and saved.exists(), "a save", 60
        )
        daemon.stop(signal.SIGKILL)
        daemon.start("--root", root)
        (finding,) = daemon.client.call("learnt")["vnfs"]["v"]["findings"]
    assert (finding["ways"], finding["served_gbps"]) == (5, 3)
