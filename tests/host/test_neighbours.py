"""Other tools' groups, stray threads, and locks that others hold."""

import errno
import fcntl
import os
import stat
import subprocess
import sys
from contextlib import contextmanager

import pytest

from nfvpermit_drivers.errors import DriverError
from nfvpermit_drivers.mock import synthetic_host
from nfvpermit_drivers.resctrl import locks
from tests.support.rig import Rig, snapshot, vnf

HOLD_LOCK = """
import fcntl, os, sys
fcntl.flock(os.open(sys.argv[-1], os.O_RDONLY), fcntl.LOCK_EX)
print(flush=True)
sys.stdin.read()
"""


def idle_process():
    return subprocess.Popen(["cat"], stdin=subprocess.PIPE)


def one_domain():
    return synthetic_host(domains=1, cpus_per_domain=max(os.sched_getaffinity(0)) + 2)


@contextmanager
def lock_holder(folder, name):
    """A process that runs a script called `name`, and holds the folder's flock."""
    (script := folder / name).write_text(HOLD_LOCK)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-S", script, folder], **pipes) as process:
        process.stdout.readline()
        yield process


def test_a_group_that_even_root_cannot_read_stops_nothing(tmp_path):
    with Rig(tmp_path, vnf("fw", cpus="1")) as rig:
        rig.tick(fw=1)
        rig.host.mkdir("theirs")
        rig.host.write("theirs/mode", "pseudo-locksetup\n")
        with pytest.raises(PermissionError):
            rig.host.read("theirs/tasks")
        assert rig.tick(fw=8)["fw"].guaranteed
        rig.stop()
        rig.host.rmdir("theirs")
        assert snapshot(rig.host) == rig.found


def test_a_monitoring_group_keeps_its_members_and_best_effort_its_ways(tmp_path):
    with Rig(tmp_path, vnf("fw", cpus="1")) as rig:
        rig.host.mkdir("mon_groups/theirs")
        rig.host.write("mon_groups/theirs/cpus_list", "1\n")
        firewall = rig.tick(fw=8)["fw"]
        assert (firewall.guaranteed, firewall.llc_ways) == (False, 0)
        assert "mon_groups/theirs, holds CPU 1" in firewall.reason
        assert rig.host.read("mon_groups/theirs/cpus_list") == "1\n"
        assert snapshot(rig.host) == rig.found
        rig.host.rmdir("mon_groups/theirs")
        assert rig.tick()["fw"].guaranteed


def test_the_loss_of_a_monitoring_group_inside_ours_is_logged(tmp_path, capsys):
    with Rig(tmp_path, vnf("fw", cpus="1")) as rig:
        rig.tick(fw=1)
        rig.host.mkdir("nfvpermit-fw/mon_groups/theirs")
        rig.host.write("nfvpermit-fw/mon_groups/theirs/cpus_list", "1\n")
        rig.reload(vnf("fw", cpus="1-2"))
        rig.tick()
        assert "nfvpermit-fw/mon_groups/theirs" in "".join(capsys.readouterr())


@pytest.mark.parametrize("refused", ["nfvpermit-fw", "nfvpermit-fw/cpus_list"])
def test_best_effort_loses_nothing_to_a_vnf_that_gets_no_group(tmp_path, refused):
    def refuse(operation, path, _):
        if path == refused and operation != "rmdir":
            raise OSError(errno.EINVAL, "refused")

    with Rig(tmp_path, vnf("fw", cpus="1")) as rig:
        rig.host.on_change = refuse
        firewall = rig.tick(fw=8)["fw"]
        assert (firewall.guaranteed, firewall.llc_ways) == (False, 0)
        assert snapshot(rig.host) == rig.found


def test_a_thread_that_was_never_the_vnfs_leaves_its_group_also_after_the_vnf(tmp_path):
    with (
        idle_process() as ours,
        idle_process() as stray,
        Rig(tmp_path, vnf("fw", pid=ours.pid), one_domain()) as rig,
    ):
        rig.tick(fw=1)
        for expected in ({ours.pid}, set()):
            rig.host.write("nfvpermit-fw/tasks", f"{stray.pid}\n")  # as if it had inherited
            rig.tick()
            assert rig.tasks("fw") == expected
            ours.kill()
            ours.wait()
        assert rig.status.totals.repairs == 0


def test_a_group_made_again_by_hand_is_put_right_in_every_domain(tmp_path):
    with Rig(tmp_path, vnf("fw", cpus="1")) as rig:
        rig.tick(fw=1)
        wanted = snapshot(rig.host)
        rig.host.rmdir("nfvpermit-fw")
        rig.host.mkdir("nfvpermit-fw")
        rig.host.write("nfvpermit-fw/schemata", "L3:1=3\nMB:1=10\n")
        assert rig.tick()["fw"].guaranteed
        assert snapshot(rig.host) == wanted


def test_a_write_that_worked_but_was_reported_as_refused_is_no_repair(tmp_path):
    """libpqos lets go of the lock for each call, and a reader may keep us from getting it back."""
    with Rig(tmp_path, vnf("fw", cpus="1")) as rig:
        rig.tick(fw=1)
        backend, write = rig.enforcer.backend, rig.enforcer.backend.write

        def write_then_fail(*arguments):
            write(*arguments)
            raise DriverError("the lock is held", errno.EAGAIN)

        backend.write = write_then_fail
        rig.tick(fw=8)
        backend.write = write
        assert rig.tick()["fw"].guaranteed
        assert rig.status.totals.repairs == 0


def test_with_the_lock_held_the_status_shows_what_the_host_has(tmp_path):
    with Rig(tmp_path, vnf("a", cpus="1") + vnf("b", cpus="2")) as rig:
        rig.tick(a=8, b=1)
        rig.kill()
        rig.host.locks.add("/sys/fs/resctrl")
        rig.start()
        statuses = rig.tick(a=1, b=8)
        assert [(s.llc_ways, s.guaranteed) for s in statuses.values()] == [(5, True), (2, False)]


def test_the_holder_of_a_lock_is_named(tmp_path):
    with lock_holder(tmp_path, "reader") as holder:
        descriptor = os.open(tmp_path, os.O_RDONLY)
        with pytest.raises(DriverError, match=f"process {holder.pid} .'python"):
            locks.patiently(
                lambda: fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB), str(tmp_path), 0
            )
        os.close(descriptor)


def test_only_another_nfvpermit_can_keep_us_from_claiming_a_host(tmp_path):
    (folder := tmp_path / "sys/fs").mkdir(parents=True)
    with lock_holder(folder, "stranger"):
        release = locks.claim_host(tmp_path)
        with pytest.raises(DriverError, match=f"already managing this host .process {os.getpid()}"):
            locks.claim_host(tmp_path)
        release()
    assert stat.S_IMODE((tmp_path / "run/nfvpermit/host.lock").stat().st_mode) == 0o600
    with lock_holder(folder, "nfvpermit"), pytest.raises(DriverError, match="already managing"):
        locks.claim_host(tmp_path)  # an older release, which knows only this lock
    release = locks.claim_host(tmp_path)
    assert [holder.pid for holder in locks.holders(str(folder))] == [os.getpid()]
    release()
