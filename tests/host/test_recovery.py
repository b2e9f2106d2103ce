"""Refused writes, crashes, and other people's changes."""

import errno
import shutil
import threading
from itertools import count
from pathlib import Path

import pytest

from nfvpermit import HostError, InputError
from nfvpermit.host.cache.state import open_cache_undo
from nfvpermit_drivers.mock import synthetic_host
from nfvpermit_drivers.resctrl import mount
from tests.support.needs import REPO
from tests.support.rig import Rig, assert_isolated, snapshot, vnf

FLOORS = {0: 0x600, 1: 0x600}
KEPT = vnf("a", cpus="1") + vnf("b", "router", cpus="2,22") + vnf("c", "router", cpus="3")
BEFORE = KEPT + vnf("leaves", cpus="4")
AFTER = KEPT + vnf("joins", cpus="24")
CALM = {"a": 1, "b": 8, "c": 1}
RESHUFFLED = {"a": 8, "b": 1, "c": 5, "joins": 7}
STORED = REPO / "tests/daemon/stored"


class Killed(BaseException):
    pass


def add_foreign_group(rig):
    rig.host.mkdir("theirs")
    rig.host.write("theirs/schemata", "L3:0=600;1=700\nMB:0=30\n")
    rig.host.write("theirs/cpus_list", "10\n")
    rig.host.write("schemata", "L3:0=7fe\nMB:1=80\n")
    rig.found = snapshot(rig.host)


def fail_write(rig, number, error):
    """Make one of the coming changes fail; the list holds it once it has."""
    changes, failed = count(), []

    def hook(*change):
        if next(changes) == number:
            failed.append(change)
            raise error

    rig.host.on_change = hook
    return failed


@pytest.mark.parametrize("fault", ["refusal", "kill", "kill and reset"])
@pytest.mark.parametrize("moment", ["first tick", "reshuffle"])
def test_a_fault_at_each_write_in_turn(tmp_path, fault, moment):
    for number in count():
        (folder := tmp_path / str(number)).mkdir()
        with Rig(folder, BEFORE) as rig:
            add_foreign_group(rig)
            rig.after_write = lambda rig=rig: assert_isolated(rig.host, FLOORS)
            if moment == "reshuffle":
                rig.tick(**CALM, leaves=1)
            rig.reload(AFTER)
            error = OSError(errno.EINVAL, "refused") if fault == "refusal" else Killed()
            failed = fail_write(rig, number, error)
            try:
                statuses = rig.tick(**RESHUFFLED)
            except Killed:
                rig.kill()
                rig.start()
            else:
                for name in (name for name in statuses if statuses[name].guaranteed):
                    ways, percent = rig.held(name, statuses[name].domains[0])
                    assert ways >= statuses[name].llc_ways
                    assert percent >= statuses[name].mba_percent
                    assert rig.host.read(f"nfvpermit-{name}/cpus_list").strip()
            rig.host.on_change = None
            if fault != "kill and reset":
                assert all(status.guaranteed for status in rig.tick(**RESHUFFLED).values())
                assert rig.held("a") == (5, 50)
                assert rig.held() == (2, 20)
            assert snapshot(rig.host)["theirs"] == rig.found["theirs"]
            rig.enforcer.restore()
            assert snapshot(rig.host) == rig.found
        if not failed:
            break
    assert number >= 10


def test_a_bug_half_way_through_a_tick_costs_that_tick_alone(tmp_path):
    with Rig(tmp_path, KEPT) as rig:
        rig.after_write = lambda: assert_isolated(rig.host, FLOORS)
        rig.tick(**CALM)
        wanted = {name: rig.held(name) for name in (*CALM, None)}
        fail_write(rig, 2, KeyError("a bug"))
        rig.expects_a_bug = True
        assert not any(status.guaranteed for status in rig.tick(a=8, b=1).values())
        assert (rig.status.totals.errors["apply"], "a bug" in rig.status.warnings[0]) == (1, True)
        rig.expects_a_bug = False
        assert all(status.guaranteed for status in rig.tick(**CALM).values())
        assert {name: rig.held(name) for name in wanted} == wanted


def test_a_restart_adopts_the_groups_without_a_write(tmp_path):
    with Rig(tmp_path, KEPT) as rig:
        rig.tick(**CALM)
        rig.kill()
        rig.writes.clear()
        rig.start()
        assert rig.tick()["b"].llc_ways == 3  # no rate is known yet
        rig.tick(**CALM)
        assert rig.writes == []


def test_a_refusal_carries_the_kernels_reason_and_spares_other_vnfs(tmp_path):
    with Rig(tmp_path, KEPT) as rig:
        rig.tick(**CALM)

        def run_out_of_groups(operation, *_):
            if operation == "mkdir":
                rig.host.on_change = None
                for number in range(4):
                    rig.host.mkdir(f"theirs{number}")

        rig.reload(AFTER)
        rig.host.on_change = run_out_of_groups
        statuses = rig.tick(joins=1)
        assert [name for name in statuses if not statuses[name].guaranteed] == ["joins"]
        assert "Out of CLOSIDs" in statuses["joins"].reason
        assert statuses["joins"].llc_ways == 0


@pytest.mark.parametrize(
    "meddle",
    [
        lambda host: host.write("nfvpermit-a/schemata", "L3:0=7ff\n"),
        lambda host: host.write("nfvpermit-a/schemata", "MB:0=90\n"),
        lambda host: host.write("schemata", "L3:0=7ff\n"),
        lambda host: host.write("nfvpermit-a/cpus_list", "7\n"),
        lambda host: host.rmdir("nfvpermit-c"),
        lambda host: host.remount(),
    ],
    ids=["mask", "bandwidth", "default", "cpus", "removed", "remounted"],
)
def test_others_changes_are_repaired_and_reported(tmp_path, meddle):
    with Rig(tmp_path, KEPT) as rig:
        rig.tick(**CALM)
        wanted = {name: rig.held(name) for name in (*CALM, None)}
        meddle(rig.host)
        assert all(status.guaranteed for status in rig.tick().values())
        assert {name: rig.held(name) for name in wanted} == wanted
        assert rig.host.read("nfvpermit-a/cpus_list") == "1\n"
        assert_isolated(rig.host, FLOORS)
        repairs = rig.status.totals.repairs
        assert repairs == sum(event.event == "repair" for event in rig.events) > 0
        rig.tick()
        assert rig.status.totals.repairs == repairs


def test_under_cdp_a_change_to_one_mask_of_the_two_is_repaired(tmp_path):
    with Rig(tmp_path, vnf("a", cpus="1"), synthetic_host(cdp=True)) as rig:
        rig.tick(a=8)
        rig.host.write("nfvpermit-a/schemata", "L3DATA:0=1\n")
        rig.tick()
        assert rig.schemata("a")["L3DATA"][0] == rig.schemata("a")["L3CODE"][0] == 0x1F
        assert rig.status.totals.repairs == 1


def test_a_domain_without_vnfs_keeps_what_others_write_to_it(tmp_path):
    with Rig(tmp_path, vnf("a", cpus="1")) as rig:
        rig.tick(a=1)
        rig.host.write("schemata", "L3:1=0f0\n")
        rig.tick(a=8)
        rig.stop()
        assert rig.schemata()["L3"] == {0: 0x7FF, 1: 0x0F0}


def test_the_default_group_is_restored_around_a_group_that_became_exclusive(tmp_path):
    with Rig(tmp_path, vnf("a", cpus="1")) as rig:
        rig.tick(a=8)
        rig.host.mkdir("theirs")
        for group in ("", "nfvpermit-a"):
            rig.host.write(f"{group}/schemata", "L3:0=700;1=700\n")
        rig.host.write("theirs/schemata", "L3:0=3;1=3\n")
        rig.host.write("theirs/mode", "exclusive\n")
        rig.stop()
        assert rig.schemata() == {"L3": {0: 0x7FC, 1: 0x700}, "MB": {0: 100, 1: 100}}


def test_a_pseudo_locked_region_takes_neither_cpus_nor_a_group(tmp_path):
    with Rig(tmp_path, vnf("a", cpus="1"), synthetic_host(closids=2)) as rig:
        rig.host.write("schemata", "L3:0=7fc\n")
        rig.host.mkdir("locked")
        rig.host.write("locked/mode", "pseudo-locksetup\n")
        rig.host.write("locked/schemata", "L3:0=3\n")
        assert rig.host.read("locked/cpus_list") == "0-7\n"
        assert rig.tick(a=8)["a"].guaranteed
        assert rig.schemata("a")["L3"][0] == 0x7C


def test_a_held_lock_is_waited_for_once_a_tick_and_longer_at_the_end(tmp_path, monkeypatch):
    with Rig(tmp_path, KEPT) as rig:
        rig.tick(**CALM)
        rig.host.write("schemata", "L3:1=7ff\n")
        rig.host.write("cpus_list", "0-39\n")
        rig.host.locks.add("/sys/fs/resctrl")
        waits, real = [], mount.patiently
        monkeypatch.setattr(mount, "patiently", lambda *args: waits.append(1) or real(*args))
        assert not any(status.guaranteed for status in rig.tick(a=8).values())
        assert len(waits) == 1
        threading.Timer(0.25, rig.host.locks.clear).start()
        rig.stop()
        assert snapshot(rig.host) == rig.found


def test_a_full_disk_does_not_hinder_the_restoring(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with Rig(tmp_path, KEPT) as rig:
        rig.tick(**CALM)
        monkeypatch.setattr("nfvpermit.host.undo.write_json", refuse)
        rig.stop()
        assert snapshot(rig.host) == rig.found
        assert not (tmp_path / "state.json").exists()


def test_nothing_is_written_until_the_original_settings_are_saved(tmp_path):
    (folder := tmp_path / "state").mkdir()
    with Rig(folder, vnf("a", cpus="1")) as rig:
        shutil.rmtree(folder)
        status = rig.tick(a=1)["a"]
        assert rig.writes == []
        assert not status.guaranteed
        assert "cannot save the host's settings" in status.reason


@pytest.mark.parametrize("shape", [{}, {"ways": 0}, {"bandwidth": "1/8 GB/s"}], ids=str)
def test_with_the_state_lost_the_default_group_gets_everything_back(tmp_path, shape):
    with Rig(tmp_path, vnf("a", cpus="1"), synthetic_host(**shape)) as rig:
        rig.tick(a=8)
        rig.kill()
        (tmp_path / "state.json").unlink()
        rig.start()
        assert "found no saved state" in rig.enforcer.restore()[-1]
        assert snapshot(rig.host) == rig.found


def test_state_of_format_1_still_restores_a_host(tmp_path):
    boot_id = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    stored = (STORED / "state-1.json").read_text()
    (tmp_path / "state.json").write_text(stored.replace("an-earlier-boot", boot_id))
    with Rig(tmp_path, vnf("a", cpus="1")) as rig:
        rig.stop()
        assert rig.schemata() == {"L3": {0: 0x3FF, 1: 0x7FF}, "MB": {0: 70, 1: 100}}


def test_state_from_before_a_reboot_is_ignored(tmp_path):
    shutil.copy(STORED / "state-1.json", tmp_path / "state.json")
    with Rig(tmp_path, vnf("a", cpus="1")) as rig:
        rig.tick(a=1)
        rig.stop()
        assert snapshot(rig.host) == rig.found


def test_another_hosts_state_and_a_newer_format_are_refused(tmp_path):
    open_cache_undo(tmp_path, Path("/mock"), "resctrl").update(original={"L3": {"0": 1}})
    with pytest.raises(HostError, match="--root /mock"):
        open_cache_undo(tmp_path, Path("/"), "resctrl")
    (tmp_path / "state.json").write_text('{"version": 2}')
    with pytest.raises(InputError, match="version"):
        open_cache_undo(tmp_path, Path("/"), "resctrl")
