"""What is particular to libpqos. test_pqos.py runs these inside its rig."""

import errno
import os
import signal
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest

from nfvpermit_drivers.pqos import open_pqos, pqos_problems
from nfvpermit_drivers.rdt import Setting
from tests.support.hosts import driver_error
from tests.support.needs import need_program
from tests.support.pqos_rig import inside_rig

pytestmark = pytest.mark.skipif(not inside_rig(), reason="runs inside the pqos rig")
LOCK_FILE = Path("/var/lock/libpqos")


@pytest.fixture
def backend(served):
    with closing(open_pqos({}, lambda classes: None)) as backend:
        backend.claim()
        yield backend


def pqos(*arguments):
    command = [need_program("pqos", "intel-cmt-cat"), "--iface=os", *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def test_the_pqos_command_reads_back_what_we_wrote(backend):
    backend.create("fw")
    backend.write("fw", {0: Setting(0x00F, 30), 1: Setting(0x030, 60)})
    backend.set_cpus("fw", [33])
    lines = [" ".join(line.split()) for line in pqos("-s").splitlines()]
    ours = [line for line in lines if "COS7" in line]
    assert [line for line in ours if line.startswith("L3CA")] == [
        "L3CA COS7 => MASK 0xf",
        "L3CA COS7 => MASK 0x30",
    ]
    bandwidths = [line.split()[3].rstrip("%") for line in ours if line.startswith("MBA")]
    assert bandwidths == ["30", "60"]
    assert [line.split(",")[0] for line in ours if line.startswith("Core")] == ["Core 33"]


@pytest.mark.parametrize("use", [("-e", "llc:7=0x3"), ("-e", "mba:7=50"), ("-a", "core:7=3")])
def test_a_class_that_the_pqos_command_uses_is_not_taken(served, backend, use):
    pqos(*use)
    assert [group.name for group in backend.foreign_groups()] == ["COS7"]
    backend.create("fw")
    backend.set_cpus("fw", [1])
    assert (served / "COS6/cpus_list").read_text() == "1\n"


def test_a_class_is_remembered_before_its_first_write_and_until_it_is_as_found(served):
    seen = []

    def remember(classes):
        seen.append((classes, (served / "COS7/schemata").read_text()))

    with closing(open_pqos({}, remember)) as backend:
        backend.create("fw")
        backend.write("fw", {0: Setting(0x3, 20)})
        backend.remove("fw")
    idle = "    MB:0=100;1=100\n    L3:0=7ff;1=7ff\n"
    assert seen == [({"fw": 7}, idle), ({}, idle)]


def test_a_class_that_cannot_be_remembered_is_not_held(served):
    def remember(classes):
        raise OSError(errno.ENOSPC, "the disk is full")

    with closing(open_pqos({}, remember)) as backend:
        with pytest.raises(OSError, match="disk is full"):
            backend.create("fw")
        assert backend.groups() == []


def test_opening_and_checking_change_nothing_and_forget_classes_that_are_gone(served):
    before = sorted(served.iterdir())
    assert pqos_problems() == []
    with closing(open_pqos({"fw": 3}, lambda classes: None)) as backend:
        assert backend.groups() == []
    assert sorted(served.iterdir()) == before


def test_a_class_that_someone_removed_is_made_again(served, backend):
    backend.create("fw")
    (served / "COS7").rmdir()
    assert backend.groups() == []
    backend.create("fw")
    backend.write("fw", {0: Setting(0x3)})
    assert "L3:0=003" in (served / "COS7/schemata").read_text()


def test_a_foreign_group_is_named_before_libpqos_trips_over_it(served):
    (served / "kubelet").mkdir()
    with driver_error(errno.EBUSY, "has the groups kubelet; remove them"):
        open_pqos({}, lambda classes: None)
    assert not list(served.glob("COS*"))


def test_libpqos_prints_nothing(served, capfd):
    with closing(open_pqos({}, lambda classes: None)) as backend:
        backend.create("fw")
        with driver_error(errno.EINVAL, "not contiguous"):
            backend.write("fw", {0: Setting(0x5)})
    assert capfd.readouterr() == ("", "")


def test_the_alarm_handler_and_timer_survive(served):
    alarms = []
    before = signal.signal(signal.SIGALRM, lambda *arguments: alarms.append(True))
    signal.setitimer(signal.ITIMER_REAL, 1000)
    try:
        with closing(open_pqos({}, lambda classes: None)) as backend:
            backend.create("fw")
            backend.write("fw", {0: Setting(0x3)})
        assert signal.getitimer(signal.ITIMER_REAL)[0] > 500
        signal.raise_signal(signal.SIGALRM)
        assert alarms
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)


def test_a_held_lock_file_is_named_and_not_waited_for(backend):
    backend.create("fw")
    hold = (
        f"import fcntl; f = open('{LOCK_FILE}', 'w'); fcntl.lockf(f, 2); print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", hold], **pipes) as holder:
        holder.stdout.readline()
        with driver_error(errno.EAGAIN, str(LOCK_FILE)):
            backend.write("fw", {0: Setting(0x3)})
        holder.kill()
    backend.write("fw", {0: Setting(0x3)})  # the file that it left is no obstacle


def test_a_lock_file_that_cannot_be_used_is_named(served):
    LOCK_FILE.unlink(missing_ok=True)
    LOCK_FILE.mkdir()
    try:
        with driver_error(None, f"{LOCK_FILE} is not a plain file; remove it"):
            open_pqos({}, lambda classes: None)
    finally:
        LOCK_FILE.rmdir()


def test_the_msr_interface_is_refused(served, monkeypatch):
    monkeypatch.setitem(os.environ, "RDT_IFACE", "MSR")
    with driver_error(None, "unset RDT_IFACE"):
        open_pqos({}, lambda classes: None)
