"""The real daemon, real UDP elements and the kernel's cgroup v1."""

import hashlib
import os
import signal
import sys
import time
from functools import cache
from pathlib import Path

import pytest

from tests.support.daemon import running_daemon
from tests.support.elements import PACKET_BYTES, need_cpu_cgroups, started, udp_element
from tests.support.waiting import wait_for

ALL_CPUS = os.sched_getaffinity(0)
CORE = max(ALL_CPUS)
TOP = 'backend = "none"\ninterval = 0.2\n'


@pytest.fixture
def controller():
    return need_cpu_cgroups()


@cache
def seconds_a_round():
    """Measured once, so that a machine whose speed wanders misjudges both elements alike."""
    start = time.thread_time()
    hashlib.pbkdf2_hmac("sha256", b"", b"", 50_000)
    return (time.thread_time() - start) / 50_000


def seconds_a_packet(element):
    return element.rounds * seconds_a_round()


def config_of(*elements):
    return TOP + "".join(e.config(CORE, seconds_a_packet(e) * 1e6 / PACKET_BYTES) for e in elements)


def whereabouts(pid):
    return Path(f"/proc/{pid}/cgroup").read_text(), os.sched_getaffinity(pid)


def test_shares_follow_a_shift_in_load_and_are_restored(controller, tmp_path):
    def kernel_share(element):
        weights = {e: int(controller.read(f"/nfvpermit-{e.name}", "cpu.shares")) for e in both}
        return weights[element] / sum(weights.values())

    with (
        udp_element(tmp_path, "light", 1500) as light,
        udp_element(tmp_path, "heavy", 6000) as heavy,
    ):
        both = light, heavy
        before = [whereabouts(element.pid) for element in both]
        with running_daemon(tmp_path, config_of(*both)) as daemon:
            for busy, quiet in (both, both[::-1]):
                with (
                    busy.loaded(0.4 / seconds_a_packet(busy)),
                    quiet.loaded(0.1 / seconds_a_packet(quiet)),
                ):
                    wait_for(lambda e=busy: 0.7 < kernel_share(e) < 0.9, "a share of about 80%")
            assert controller.group_of(light.pid) == f"/nfvpermit-{light.name}"
            assert os.sched_getaffinity(light.pid) == os.sched_getaffinity(heavy.pid) == {CORE}
            assert [e["name"] for e in daemon.status()["elements"]] == [light.name, heavy.name]
            assert daemon.stop() == 0
        assert [whereabouts(element.pid) for element in both] == before
        assert not any(controller.folder(f"/nfvpermit-{e.name}").exists() for e in both)


def test_reset_after_a_kill_restores_threads_and_later_children(controller, tmp_path, cli):
    script = f"""
import os, subprocess, sys, threading
def pinned():
    os.sched_setaffinity(0, [{min(ALL_CPUS)}])
    print(threading.get_native_id(), flush=True)
    threading.Event().wait()
threading.Thread(target=pinned, daemon=True).start()
input()
print(subprocess.Popen(["cat"], stdout=subprocess.DEVNULL).pid, flush=True)
threading.Event().wait()
"""
    name = f"test-family-{os.urandom(3).hex()}"
    with started(sys.executable, "-c", script, stdin=-1, stdout=-1, text=True, bufsize=1) as parent:
        thread, before = int(parent.stdout.readline()), whereabouts(parent.pid)
        element = f'name = "{name}"\npid = {parent.pid}\ncore = {CORE}\nper_mbyte_s = 1\n'
        config = f'{TOP}[[scheduler.element]]\n{element}backlog = "push"\n'
        with running_daemon(tmp_path, config) as daemon:
            daemon.client.backlog(name, 77)
            wait_for(lambda: daemon.status()["elements"][0]["backlog_bytes"] == 77, "the push")
            daemon.stop(signal.SIGKILL)
        try:
            print(file=parent.stdin)
            child = int(parent.stdout.readline())
            assert controller.group_of(child) == f"/nfvpermit-{name}"
        finally:
            outcome = cli("reset", "--config", daemon.config)
        assert f"Element {name}: put back 2 processes" in outcome.out
        assert whereabouts(parent.pid) == whereabouts(child) == before
        assert os.sched_getaffinity(thread) == {min(ALL_CPUS)}
