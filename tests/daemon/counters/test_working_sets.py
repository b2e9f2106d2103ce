import mmap
import os
import time
from contextlib import closing

import pytest

from nfvpermit.daemon.counters.monitor import Monitor
from nfvpermit.daemon.counters.sampler import CounterSettings
from nfvpermit.host.members import Members
from nfvpermit_drivers.processes import working_set
from nfvpermit_drivers.processes.pinned import pinned_processes
from nfvpermit_drivers.processes.threads import Selector
from tests.support.needs import need
from tests.support.waiting import wait_for

KIB, MIB = 2**10, 2**20
WINDOW = 0.001


def smaps(**kib):
    lines = [f"{name}:    {size} kB" for name, size in kib.items()]
    return "\n".join(["7f00-7fff rw-p 00000000 00:00 0", *lines, "VmFlags: rd wr", ""])


def size_of(folder, rollup, mappings=""):
    (folder / "smaps_rollup").write_text(rollup)
    (folder / "smaps").write_text(mappings)
    return working_set.Window((folder,)).size()


def test_the_working_set_leaves_out_idle_memory(toucher):
    pid = toucher(32)
    window = working_set.begin([pid, 2**22 + 1])
    size = wait_for(lambda: (size := window.size()).most_bytes > 20e6 and size, "touches")
    assert size.least_bytes <= size.most_bytes < 60e6
    assert working_set.resident_bytes([pid]) > 96e6
    assert working_set.begin([2**22 + 1]).size() is None


def test_hugetlbfs_pages_raise_only_the_upper_bound(tmp_path):
    rollup = smaps(Referenced=300, AnonHugePages=0, Shared_Hugetlb=2048, Private_Hugetlb=4096)
    assert size_of(tmp_path, rollup) == (300 * KIB, 300 * KIB + 6 * MIB)


def test_a_transparent_huge_page_counts_as_one_small_page_at_least(tmp_path, monkeypatch):
    monkeypatch.setattr(working_set, "_PAGES_PER_HUGE_PAGE", 512)
    sparse = smaps(Referenced=256 * 1024, AnonHugePages=256 * 1024)
    idle, small = smaps(Referenced=0, AnonHugePages=4096), smaps(Referenced=1024)
    rollup = smaps(Referenced=257 * 1024, AnonHugePages=260 * 1024)
    assert size_of(tmp_path, rollup, sparse + idle + small) == (1.5 * MIB, 257 * MIB)


def test_real_sparse_touches_stay_near_their_true_size():
    with mmap.mmap(-1, 256 * MIB, flags=mmap.MAP_PRIVATE) as area:
        area.madvise(mmap.MADV_HUGEPAGE)
        window = working_set.begin([os.getpid()])
        area[:: 2 * MIB] = bytes(128)
        assert window.size().least_bytes < 128 * MIB


def test_only_processes_that_are_pinned_are_found(toucher):
    cpus = frozenset(os.sched_getaffinity(0))
    need(len(cpus) > 1, "two CPUs")
    first, last = frozenset([min(cpus)]), frozenset([max(cpus)])
    pinned, free = toucher(1, *last), toucher(1)
    found = pinned_processes([first, last])
    assert pinned in found[last] - found[first]
    assert {free, 2}.isdisjoint(found[first] | found[last])  # 2 is the kernel's kthreadd


@pytest.fixture
def cleared(monkeypatch):
    """The pids whose bits were cleared, each time. Every window finds 1 to 3 MB."""
    pids = []
    monkeypatch.setattr(working_set, "begin", lambda p: pids.extend(p) or working_set.Window(()))
    monkeypatch.setattr(working_set.Window, "size", lambda _: working_set.Size(10**6, 3 * 10**6))
    return pids


def monitor_with(*, dry_run=False, in_use=(), **settings):
    monitor = Monitor(None, dry_run=dry_run)
    monitor.configure(CounterSettings(perf=False, **settings))
    monitor.follow_models(in_use, [WINDOW])
    return closing(monitor)


def tick(monitor, now, **pids):
    members = {
        name: Members(Selector(pid=pid), frozenset([pid]), frozenset([pid]), ())
        for name, pid in pids.items()
    }
    values = monitor.sample(now, members, None)
    wait_for(
        lambda: not any(m.is_running for m in filter(None, map(monitor.working_set_of, pids))),
        "the thread",
    )
    return values


@pytest.mark.parametrize(
    ("options", "times"),
    [
        ({}, 0),
        ({"in_use": [WINDOW]}, 3),
        ({"working_set": True}, 3),
        ({"working_set": False, "in_use": [WINDOW]}, 0),
        ({"working_set": True, "dry_run": True}, 0),
    ],
)
def test_bits_are_cleared_once_an_interval_and_only_if_needed(cleared, options, times):
    with monitor_with(**options) as monitor:
        for now in range(150):
            values = tick(monitor, now, a=7)["a"]
    assert cleared == [7] * times
    assert (values["wss"], values["wss_max"]) == ((1, 3) if times else (None, None))


def test_a_question_measures_only_its_competitors_and_the_result_expires(cleared):
    with monitor_with() as monitor:
        tick(monitor, 0, a=7, b=8)
        assert not monitor.measure_working_sets(0, ["a"], [WINDOW])
        tick(monitor, 1, a=7, b=8)
        assert monitor.measure_working_sets(50, ["a"], [WINDOW])
        assert tick(monitor, 51, a=7, b=8)["a"]["wss"] == 1
        assert cleared == [7]
        # An old result still answers, while a new one is taken.
        assert monitor.measure_working_sets(70, ["a"], [WINDOW])
        tick(monitor, 71, a=7, b=8)
        assert tick(monitor, 200, a=7, b=8)["a"]["wss"] is None
    assert cleared == [7, 7]


def test_a_restarted_vnf_is_measured_again(cleared):
    with monitor_with(working_set=True) as monitor:
        tick(monitor, 0, a=7)
        tick(monitor, 1, a=9)
    assert cleared == [7, 9]


def test_each_window_is_read_when_it_ends(monkeypatch):
    """A slow sweep reads more over a longer window."""
    clock = time.monotonic
    began = []
    monkeypatch.setattr(
        working_set, "begin", lambda _: began.append(clock()) or working_set.Window(())
    )
    monkeypatch.setattr(
        working_set.Window, "size", lambda _: working_set.Size(*[clock() - began[0]] * 2)
    )
    with monitor_with(in_use=[0.05, 0.15]) as monitor:
        tick(monitor, 0, a=7)
        sizes = monitor.working_set_of("a").sizes
    assert 0.05 <= sizes[0.05].least_bytes < sizes[0.15].least_bytes >= 0.15
    assert len(began) == 1
