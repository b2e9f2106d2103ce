"""A quiet host is not read again, and yet every change is seen at the next look."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from nfvpermit.allocation import Grant
from nfvpermit.host.members import MemberFinder
from nfvpermit.host.settings import PoolSettings
from nfvpermit.host.site import Site, take_charge
from nfvpermit_drivers import file_access
from nfvpermit_drivers.processes.threads import Selector
from tests.support.fuse import fuse_mock
from tests.support.hosts import write_plain_tree
from tests.support.waiting import wait_for

DOMAINS = {0: frozenset(os.sched_getaffinity(0))}
WORKER = """
import subprocess, sys, threading
for line in sys.stdin:
    if line == "thread\\n":
        (thread := threading.Thread(target=threading.Event().wait, daemon=True)).start()
        print(thread.native_id, flush=True)
    else:
        print((child := subprocess.Popen(["cat"], stdin=subprocess.PIPE)).pid, flush=True)
"""


def test_on_a_mounted_host_only_a_change_costs_a_read(tmp_path, monkeypatch):
    reads, read = [], file_access.read_file
    monkeypatch.setattr(file_access, "read_file", lambda path: reads.append(path) or read(path))
    with (
        fuse_mock(tmp_path / "root") as root,
        take_charge(Site(root), "resctrl", tmp_path, PoolSettings()) as enforcer,
    ):
        finder, place = MemberFinder(root), root / "sys/fs/resctrl"
        finder.configure({"fw": Selector(cpus=frozenset({1}))})

        def tick(grant=Grant(2, 10)):  # noqa: B008
            members = finder.find(enforcer.survey().capacity.host.domains)
            return enforcer.apply({0: {"fw": grant}}, members)

        def remake():
            (place / "nfvpermit-fw").rmdir()
            (place / "nfvpermit-fw").mkdir()

        tick()
        for meddle in (
            lambda: (place / "nfvpermit-fw/schemata").write_text("L3:0=f\n"),
            remake,
            lambda: (place / "nfvpermit-fw/cpus_list").write_text("5\n"),
            lambda: (place / "schemata").write_text("MB:0=20\n"),
        ):
            tick()
            reads.clear()
            quiet = enforcer.snapshot
            assert (tick().writes, enforcer.snapshot is quiet) == (0, True)
            assert not [path for path in reads if "resctrl" in path]
            meddle()
            assert tick().repairs
            assert enforcer.snapshot == quiet

        members = finder.find(enforcer.survey().capacity.host.domains)
        enforcer.apply({0: {"fw": Grant(2, 10)}}, members)
        reads.clear()
        enforcer.apply({0: {"fw": Grant(2, 10)}}, members)
        assert reads == []
        (place / "schemata").write_text("L3:0=7ff\n")  # between two surveys
        assert enforcer.apply({0: {"fw": Grant(2, 20)}}, members).repairs
        assert "L3:0=7fc" in (place / "schemata").read_text()


@pytest.mark.parametrize("key", ["pid", "pidfile"])
def test_births_and_deaths_are_seen_at_the_next_look(tmp_path, key):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-Sc", WORKER], **pipes) as process:
        (pidfile := tmp_path / "pid").write_text(f"{process.pid}\n")
        finder, expected = MemberFinder(Path("/")), {process.pid}
        finder.configure({"fw": Selector(**{key: process.pid if key == "pid" else pidfile})})
        for what in ("thread", "child"):
            assert finder.find(DOMAINS) is finder.find(DOMAINS)
            print(what, file=process.stdin, flush=True)
            expected.add(int(process.stdout.readline()))
            assert finder.find(DOMAINS)["fw"].threads == expected
        process.kill()  # and not reaped
        os.waitid(os.P_PID, process.pid, os.WEXITED | os.WNOWAIT)
        wait_for(lambda: not finder.find(DOMAINS)["fw"].is_running, "its exit")


def test_a_process_that_joins_a_nested_cgroup_is_seen_at_the_next_look(tmp_path):
    write_plain_tree(tmp_path, {"sys/fs/cgroup/fw/cgroup.threads": "50\n"})
    finder = MemberFinder(tmp_path)
    finder.configure({"fw": Selector(cgroup="fw")})
    assert finder.find({}) is finder.find({})
    write_plain_tree(tmp_path, {"sys/fs/cgroup/fw/inner/cgroup.threads": "60\n"})
    assert finder.find({})["fw"].threads == {50, 60}
