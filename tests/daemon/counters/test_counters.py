import os
import subprocess
import sys
import threading
import time
from contextlib import closing

import pytest

from nfvpermit.daemon.counters.sampler import KEYS, CounterSampler, CounterSettings, Target
from nfvpermit_drivers.processes import perf, working_set
from nfvpermit_drivers.processes.perf import Count, CounterGroup, Event, Reading
from nfvpermit_drivers.rdt import Usage
from tests.support.needs import need, need_root
from tests.support.waiting import wait_for

NO_SUCH_EVENT = Event(type=1, config=999)
TOUCH_32_OF_96_MB = """
import sys, time
cold, hot = bytearray(b"x") * 64_000_000, bytearray(32_000_000)
print(flush=True)
for _ in range(6000):
    hot[::4096] = bytes(len(hot[::4096]))
    time.sleep(0.01)
"""


@pytest.fixture
def me():
    """This thread, on a kernel that lets it be counted."""
    thread = threading.get_native_id()
    with closing(CounterGroup({"clock": perf.TASK_CLOCK})) as group:
        group.follow(threads=[thread])
        need(not group.problems, "perf_event_open")
    return thread


@pytest.fixture(scope="module")
def toucher():
    with subprocess.Popen(
        [sys.executable, "-c", TOUCH_32_OF_96_MB], stdout=subprocess.PIPE
    ) as child:
        child.stdout.readline()
        yield child.pid
        child.kill()


def burn(seconds):
    end = time.thread_time() + seconds
    while time.thread_time() < end:
        pass


def target(processes=(), threads=(), usage=None):
    return Target(frozenset(), processes, threads, usage or {})


def test_the_system_call_counts_a_threads_cpu_time(me):
    with closing(CounterGroup({"clock": perf.TASK_CLOCK, "absent": NO_SUCH_EVENT})) as group:
        start = time.monotonic()
        group.follow(threads=[me])
        burn(0.05)
        counts = group.read()
        assert 0.045 < counts["clock"].events / 1e9 <= time.monotonic() - start
        assert counts["absent"] is None
        assert list(group.problems) == ["absent"]


def test_the_system_call_counts_on_a_cpu(me):
    need_root()
    with closing(CounterGroup({"clock": perf.TASK_CLOCK})) as group:
        group.follow(cpus=os.sched_getaffinity(0))
        burn(0.01)
        assert group.read()["clock"].events > 0


def test_descriptors_are_bounded_and_released(me):
    events = {"clock": perf.TASK_CLOCK, "faults": perf.PAGE_FAULTS}
    with closing(CounterGroup(events, max_descriptors=3)) as group:
        group.follow(threads=[me])
        assert group.descriptors == 2
        group.follow(threads=[me, me + 1])
        assert (group.descriptors, group.read()) == (0, {"clock": None, "faults": None})
        assert "4 file descriptors" in group.problems["clock"]
        group.follow(threads=[me])
        assert not group.problems
    assert group.descriptors == 0


def test_a_thread_that_has_exited_is_passed_over(me):
    with closing(CounterGroup({"clock": perf.TASK_CLOCK})) as group:
        group.follow(threads=[me, 2**22 + 1])
        assert (group.descriptors, group.problems) == (1, {})


def test_a_multiplexed_count_is_scaled_and_a_starved_one_is_missing():
    before = Reading(100, 1_000, 1_000)
    assert perf.scaled(before, Reading(400, 5_000, 2_000)) == Count(1200, 4e-6)
    assert perf.scaled(before, Reading(100, 5_000, 1_000)) is None
    assert perf.scaled(before, before) == Count(0, 0)


def test_ipc_adds_up_over_busy_cores():
    rates = perf.contention_rates({"cycles": Count(10e9, 4), "irt": Count(12e9, 4)}, seconds=2)
    assert (rates["ipc"], rates["irt"], rates["l2crd"]) == (pytest.approx(2.4), 6e9, None)


def test_each_cpu_gets_only_its_own_raw_events():
    assert perf.hardware_events("aarch64")["l2crd"] == Event(4, 0x50)
    assert perf.hardware_events("x86_64", "GenuineIntel")["memwr"] == Event(4, 0x82D0)
    assert set(perf.hardware_events("x86_64", "AuthenticAMD")) == {"cycles", "irt"}


def test_the_working_set_leaves_out_idle_memory(toucher):
    window = working_set.begin([toucher, 2**22 + 1])
    assert wait_for(lambda: (size := window.referenced_bytes()) > 20e6 and size, "touches") < 60e6
    assert working_set.begin([2**22 + 1]).referenced_bytes() is None


def test_the_sampler_reports_what_it_can_count_and_none_for_the_rest(me, toucher):
    events = {"irt": perf.TASK_CLOCK, "l2crd": NO_SUCH_EVENT}
    with closing(CounterSampler(CounterSettings(), events)) as sampler:

        def measured():
            values = sampler.sample(time.monotonic(), {"a": target([toucher], [me])})["a"]
            return values["irt"] and values["wss"] is not None and values

        values = wait_for(measured, "a rate and a working set")
    assert tuple(values) == KEYS
    assert {key for key, value in values.items() if value is not None} == {"irt", "wss"}


@pytest.mark.parametrize(("enabled", "expected"), [(True, 3), (False, 0)])
def test_referenced_bits_are_cleared_once_an_interval(monkeypatch, enabled, expected):
    cleared = []
    monkeypatch.setattr(working_set, "begin", lambda p: cleared.append(p) or working_set.Window(()))
    with closing(CounterSampler(CounterSettings(perf=False, working_set=enabled))) as sampler:
        for now in range(150):
            sampler.sample(now, {"a": target([1])})
            wait_for(lambda: not sampler._job or sampler._job.exception() is None, "the worker")
    assert len(cleared) == expected


def test_bandwidth_is_missing_across_a_gap_or_a_reset():
    totals = [0, 4e6, None, 9e6, 1e6, 3e6]
    idle = Usage(None, None, None)
    with closing(CounterSampler(CounterSettings(perf=False))) as sampler:
        seen = [
            sampler.sample(2 * n, {"a": target(usage={0: Usage(5e6, total, None), 1: idle})})["a"]
            for n, total in enumerate(totals)
        ]
    assert [each["memory_bandwidth_mbyte_s"] for each in seen] == [None, 2, None, None, None, 1]
    assert (seen[1]["llc_occupancy_mbyte"], seen[1]["local_bandwidth_mbyte_s"]) == (5, None)
