import os
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest

from nfvpermit_drivers.processes.threads import Selector, ThreadFinder, allowed_cpus
from nfvpermit_drivers.processes.tree import ProcessTable
from tests.support.hosts import NO_SUCH_THREAD, write_plain_tree
from tests.support.needs import need, need_root
from tests.support.waiting import wait_for

WORKER = """
import subprocess, sys, threading, time
for line in sys.stdin:
    if line == "thread\\n":
        thread = threading.Thread(target=time.sleep, args=[600], daemon=True)
        thread.start()
        print(thread.native_id, flush=True)
    else:
        family = subprocess.Popen(["sh", "-c", "sleep 600 & echo $$ $!; wait"])
"""


class Vnf:
    def __init__(self, process):
        self.process, self.pid = process, process.pid

    def start(self, what):
        """The ids of a new "thread", or of a new "family": a child and its own child."""
        print(what, file=self.process.stdin, flush=True)
        return set(map(int, self.process.stdout.readline().split()))

    def kill(self):
        if self.process.returncode is None:
            os.killpg(self.pid, signal.SIGKILL)
            self.process.communicate()


@pytest.fixture
def start_vnf():
    with ExitStack() as stack:

        def start():
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
            vnf = Vnf(subprocess.Popen([sys.executable, "-Sc", WORKER], process_group=0, **pipes))
            stack.callback(vnf.kill)
            return vnf

        yield start


def test_cpus_choose_no_threads():
    finder = ThreadFinder(Selector(cpus=frozenset({0})))
    assert finder.threads() == finder.processes() == set()


def test_a_pid_brings_its_later_threads_and_descendants(start_vnf):
    vnf = start_vnf()
    finder = ThreadFinder(Selector(pid=vnf.pid))
    assert finder.threads() == {vnf.pid}
    threads = {thread for _ in range(40) for thread in vnf.start("thread")}
    family = vnf.start("family")
    assert finder.threads() == {vnf.pid, *threads, *family}
    assert finder.processes() == {vnf.pid, *family}
    vnf.kill()
    assert finder.threads() == set()


def test_a_zombie_is_not_running(start_vnf):
    vnf = start_vnf()
    finder = ThreadFinder(Selector(pid=vnf.pid))
    os.kill(vnf.pid, signal.SIGKILL)
    wait_for(lambda: not finder.threads(), "the unreaped process to count as gone")


def test_a_pidfile_is_followed_across_a_restart(start_vnf, tmp_path):
    pidfile = tmp_path / "fw.pid"
    finder = ThreadFinder(Selector(pidfile=pidfile))
    for _ in range(2):
        assert finder.threads() == set()
        vnf = start_vnf()
        pidfile.write_text(f"{vnf.pid}\r\n/and/more\n")
        assert finder.threads() == {vnf.pid}
        vnf.kill()


def test_a_pidfile_older_than_its_process_is_stale(start_vnf, tmp_path):
    pidfile = tmp_path / "fw.pid"
    pidfile.write_text(str(start_vnf().pid))
    os.utime(pidfile, (0, time.time() - 3600))
    assert ThreadFinder(Selector(pidfile=pidfile)).threads() == set()


def test_a_step_of_the_clock_does_not_lose_a_running_vnf(start_vnf, tmp_path, monkeypatch):
    vnf, pidfile = start_vnf(), tmp_path / "fw.pid"
    pidfile.write_text(str(vnf.pid))
    finder = ThreadFinder(Selector(pidfile=pidfile))
    assert finder.threads() == {vnf.pid}
    monkeypatch.setattr(time, "time", lambda: 2.0**40)
    assert finder.threads() == {vnf.pid}


@pytest.mark.parametrize("content", [b"", b"0\n", b"-1", b"self", b"\xff\xfe", None])
def test_a_pidfile_without_a_pid_chooses_nothing(tmp_path, content):
    pidfile = tmp_path / "fw.pid"
    if content is None:
        os.mkfifo(pidfile)
    else:
        pidfile.write_bytes(content)
    assert ThreadFinder(Selector(pidfile=pidfile)).threads() == set()


def fake_process(proc, pid, *, start=100, children=""):
    stat = f"{pid} (a) b) S 1 {'0 ' * 15}1 0 {start} 0\n"
    files = {f"{pid}/stat": stat, f"{pid}/task/{pid}/children": children}
    write_plain_tree(proc, {**files, "thread-self/children": ""})


@pytest.mark.parametrize("by_file", [False, True])
def test_a_reused_pid_does_not_capture_a_stranger(tmp_path, monkeypatch, by_file):
    fake_process(tmp_path, 50, children="60 ")
    fake_process(tmp_path, 60)
    (tmp_path / "pid").write_text("50\n")
    monkeypatch.setattr(
        "nfvpermit_drivers.processes.threads.ProcessTable", lambda: ProcessTable(str(tmp_path))
    )
    finder = ThreadFinder(Selector(pidfile=tmp_path / "pid") if by_file else Selector(pid=50))
    assert finder.threads() == {50, 60}
    fake_process(tmp_path, 50, start=101)
    assert finder.threads() == set()


@pytest.mark.parametrize(
    ("hierarchy", "file"),
    [("", "cgroup.threads"), ("unified/", "cgroup.threads"), ("systemd/", "tasks")],
)
def test_cgroups_and_units_with_nested_groups(tmp_path, hierarchy, file):
    unit = "vnf.slice/vnf-edge.slice/fw.service"
    files = {
        f"{unit}/{file}": "10\n11\n0\n",
        f"{unit}/cgroup.procs": "10\n",
        f"{unit}/workers/rx/{file}": "20\n",
        f"{unit}/workers/rx/cgroup.procs": "20\n",
        f"user.slice/user@1000.service/fw.service/{file}": "99\n",
    }
    selectors = [
        Selector(unit="fw"),
        Selector(unit="fw.service"),
        Selector(unit="vnf-edge.slice"),
        Selector(cgroup=unit),
        Selector(cgroup=f"/{unit}/"),
        Selector(cgroup=f"/sys/fs/cgroup/{hierarchy}{unit}"),
    ]
    (tmp_path / "sys/fs/cgroup").mkdir(parents=True)
    finders = [ThreadFinder(selector, tmp_path) for selector in selectors]
    assert not any(finder.threads() for finder in finders)
    write_plain_tree(tmp_path / "sys/fs/cgroup" / hierarchy, files)
    for finder in finders:
        assert (finder.threads(), finder.processes()) == ({10, 11, 20}, {10, 20})


def test_a_unit_is_found_again_in_another_slice(tmp_path):
    cgroups = tmp_path / "sys/fs/cgroup"
    write_plain_tree(cgroups, {"a.slice/_cpu.service/cgroup.threads": "10\n"})
    finder = ThreadFinder(Selector(unit="cpu"), tmp_path)
    assert finder.threads() == {10}
    (cgroups / "a.slice").rename(cgroups / "b.slice")
    assert finder.threads() == {10}


def test_a_cgroup_cannot_name_a_folder_outside_the_tree(tmp_path):
    write_plain_tree(tmp_path, {"sys/fs/cgroup/cgroup.procs": "", "sys/fs/x/tasks": "10\n"})
    assert ThreadFinder(Selector(cgroup="../x"), tmp_path).threads() == set()


def test_a_real_cgroup_under_a_root_that_has_none(start_vnf, tmp_path):
    need_root()
    tops = (Path("/sys/fs/cgroup", name) for name in ("", "unified"))
    top = next((top for top in tops if os.access(top / "cgroup.procs", os.W_OK)), None)
    need(top, "a writable cgroup tree")
    outer, vnf = top / f"nfvpermit-test-{os.getpid()}", start_vnf()
    (outer / "inner").mkdir(parents=True)
    try:
        (outer / "inner/cgroup.procs").write_text(str(vnf.pid))
        finder = ThreadFinder(Selector(cgroup=outer.name), tmp_path)
        thread = vnf.start("thread")
        assert (finder.threads(), finder.processes()) == ({vnf.pid, *thread}, {vnf.pid})
    finally:
        vnf.kill()
        with suppress(OSError):
            (outer / "inner").rmdir()
            outer.rmdir()


def test_allowed_cpus_are_the_union_of_the_living_threads_affinities(start_vnf):
    vnf, cpus = start_vnf(), os.sched_getaffinity(0)
    (thread,) = vnf.start("thread")
    os.sched_setaffinity(vnf.pid, {min(cpus)})
    os.sched_setaffinity(thread, {max(cpus)})
    assert allowed_cpus([vnf.pid, NO_SUCH_THREAD]) == {min(cpus)}
    assert allowed_cpus([vnf.pid, thread]) == {min(cpus), max(cpus)}
