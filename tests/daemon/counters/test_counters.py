import os
import threading
import time
from contextlib import closing

import pytest

from nfvpermit.daemon.counters.sampler import KEYS, CounterSampler, CounterSettings, Target
from nfvpermit_drivers.processes import perf
from nfvpermit_drivers.processes.cpu_kinds import cpu_kind
from nfvpermit_drivers.processes.perf import Count, CounterGroup, Event, Reading
from nfvpermit_drivers.rdt import Usage
from tests.support.needs import need, need_root
from tests.support.waiting import wait_for

NO_SUCH_EVENT = Event(type=1, config=999)


@pytest.fixture
def me():
    """This thread, on a kernel that lets it be counted."""
    thread = threading.get_native_id()
    with closing(CounterGroup({"clock": perf.TASK_CLOCK})) as group:
        group.follow(threads=[thread])
        need(not group.problems, "perf_event_open")
    return thread


def burn(seconds):
    end = time.thread_time() + seconds
    while time.thread_time() < end:
        pass


def target(threads=(), usage=None):
    return Target(frozenset(), threads, usage or {})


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


def test_an_idle_cpu_does_not_count_as_busy(me, monkeypatch):
    need_root()
    cpu = min(os.sched_getaffinity(0))
    assert perf._idle_seconds()[cpu] >= 0
    monkeypatch.setattr(perf, "_idle_seconds", lambda: {cpu: idle_s})
    idle_s = 100.0
    with closing(CounterGroup({"clock": perf.TASK_CLOCK})) as group:
        group.follow(cpus=[cpu])
        # 2 s pass, and the CPU is idle for 1.5 s of them. It runs 2 instructions a cycle.
        monkeypatch.setattr(perf, "scaled", lambda *_: Count(1e9, 2.0))
        idle_s += 1.5
        cycles = group.read()["clock"]
    counts = {"cycles": cycles, "irt": cycles._replace(events=2e9)}
    assert perf.contention_rates(counts, seconds=2)["ipc"] == pytest.approx(2 * 0.25)


INTEL = "vendor_id\t: GenuineIntel\ncpu family\t: {}\nmodel\t\t: {}\nmodel name\t: Xeon"
ARM = "CPU implementer\t: {}\nCPU architecture: 8\nCPU part\t: {}"


@pytest.mark.parametrize(
    ("cpuinfo", "name", "l2crd", "memwr"),
    [
        (ARM.format("0x41", "0xd08"), "Cortex-A72", 0x50, 0x67),
        (ARM.format("0x48", "0xd08"), "Arm implementer 0x48 part 0xd08", None, None),
        (INTEL.format(6, 143), "Sapphire Rapids", 0xE124, 0x82D0),
        (INTEL.format(6, 175), "Sierra Forest", None, 0x82D0),
        (INTEL.format(6, 134), "Snow Ridge", None, 0x82D0),
        (INTEL.format(6, 182), "Grand Ridge", None, 0x82D0),
        (INTEL.format(6, 221), "Clearwater Forest", None, 0x82D0),
        (INTEL.format(19, 143), "GenuineIntel family 19 model 143", None, None),
        (INTEL.format(6, 85).replace("GenuineIntel", "X"), "X family 6 model 85", None, None),
        ("", "an unknown CPU", None, None),
    ],
)
def test_each_cpu_gets_only_its_own_raw_events(cpuinfo, name, l2crd, memwr):
    kind = cpu_kind(cpuinfo)
    events = perf.hardware_events(kind)
    assert kind.name == name
    assert events.keys() >= {"cycles", "irt"}
    assert events.get("l2crd") == (l2crd and Event(4, l2crd))
    assert events.get("memwr") == (memwr and Event(4, memwr))


def test_the_sampler_reports_what_it_can_count_and_none_for_the_rest(me):
    events = {"irt": perf.TASK_CLOCK, "l2crd": NO_SUCH_EVENT}
    with closing(CounterSampler(CounterSettings(), events)) as sampler:

        def measured():
            values = sampler.sample(time.monotonic(), {"a": target([me])})["a"]
            return values["irt"] and values

        values = wait_for(measured, "a rate")
    assert tuple(values) == KEYS
    assert {key for key, value in values.items() if value is not None} == {"irt"}


def test_a_host_without_events_is_probed_once_and_then_left_alone():
    with closing(CounterSampler(CounterSettings(), {"irt": NO_SUCH_EVENT})) as sampler:
        wait_for(lambda: sampler.sample(0, {"a": target()}) and not sampler.is_counting, "a probe")
        sampler.sample(1, {"a": target(), "new": target([os.getpid()])})
        assert not sampler.is_counting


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
