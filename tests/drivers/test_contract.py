"""What every backend must do. test_pqos.py runs this file again, on libpqos."""

import errno
import fcntl
import os
import subprocess
from contextlib import ExitStack, closing

import pytest

from nfvpermit_drivers.mock import MockHost, bundled_host, open_mock
from nfvpermit_drivers.pqos import open_pqos
from nfvpermit_drivers.rdt import DEFAULT_GROUP, CacheControl, Setting, Usage
from nfvpermit_drivers.resctrl import open_resctrl
from tests.support.hosts import NO_SUCH_THREAD, driver_error
from tests.support.pqos_rig import inside_rig

IDLE = Setting(0x7FF, 100)


class InProcess:
    def __init__(self, request):
        self.host = MockHost(bundled_host("xeon-11way"))
        self.write, self.mkdir = self.host.write, self.host.mkdir

    def open(self):
        return open_mock(self.host)

    def try_lock(self):
        return "/sys/fs/resctrl" not in self.host.locks

    def hold_lock(self, stack):
        self.host.locks.add("/sys/fs/resctrl")
        stack.callback(self.host.locks.remove, "/sys/fs/resctrl")


class Resctrl:
    def __init__(self, request):
        self.place = request.getfixturevalue("served")

    def open(self):
        return open_resctrl(self.place.parents[2])

    def write(self, path, text):
        (self.place / path).write_text(text)

    def mkdir(self, path):
        (self.place / path).mkdir(exist_ok=True)

    def try_lock(self):
        try:
            with ExitStack() as stack:
                self.hold_lock(stack)
        except BlockingIOError:
            return False
        return True

    def hold_lock(self, stack):
        descriptor = os.open(self.place, os.O_RDONLY)
        stack.callback(os.close, descriptor)
        fcntl.flock(descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB)


class Pqos(Resctrl):
    classes = ()

    def open(self):
        return open_pqos(dict(self.classes), lambda classes: setattr(self, "classes", classes))


@pytest.fixture(params=[Pqos] if inside_rig() else [InProcess, Resctrl])
def host(request):
    """A two-socket, 11-way host, which other programs can change too."""
    return request.param(request)


@pytest.fixture
def backend(host):
    with closing(host.open()) as backend:
        backend.claim()
        backend.create("fw")
        yield backend


@pytest.fixture
def process():
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE) as process:
        yield process.pid


def test_capabilities(backend):
    found = backend.capabilities
    assert found.domains == {0: set(range(20)), 1: set(range(20, 40))}
    assert (found.cache, found.group_limit) == (CacheControl(11, 1, 0x600), 7)
    assert not backend.refresh()


def test_a_new_group_is_empty_and_unrestricted(backend):
    assert (backend.groups(), backend.foreign_groups()) == (["fw"], [])
    assert backend.read("fw") == {0: IDLE, 1: IDLE}
    assert backend.cpus("fw") == backend.threads("fw") == set()
    assert backend.usage("fw") == {0: Usage(0, 0, 0), 1: Usage(0, 0, 0)}
    with driver_error(errno.EEXIST, "exists"):
        backend.create("fw")


def test_a_write_touches_only_what_it_names(backend):
    backend.write("fw", {1: Setting(0x00F, 30)})
    backend.write("fw", {0: Setting(bandwidth=50), 1: Setting(mask=0x003)})
    assert backend.read("fw") == {0: Setting(0x7FF, 50), 1: Setting(0x003, 30)}
    assert backend.read(DEFAULT_GROUP) == {0: IDLE, 1: IDLE}


def test_bandwidth_is_rounded_up(backend):
    backend.write("fw", {0: Setting(bandwidth=14)})
    assert backend.read("fw")[0].bandwidth == 20


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({0: Setting(0xFFF)}, "Mask out of range"),
        ({0: Setting(0x5)}, "non-consecutive|not contiguous"),
        ({0: Setting(bandwidth=5)}, r"MB value 5 out of range \[10,100\]"),
        ({2: Setting(0x3)}, "no domain 2"),
    ],
)
def test_a_refusal_gives_the_reason(backend, settings, reason):
    with driver_error(errno.EINVAL, reason):
        backend.write("fw", settings)
    assert backend.read("fw") == {0: IDLE, 1: IDLE}


def test_cpus_are_replaced_also_past_32(backend):
    backend.set_cpus("fw", [1, 2, 33])
    backend.set_cpus("fw", [2, 31, 32, 39])
    assert backend.cpus("fw") == {2, 31, 32, 39}
    assert backend.cpus(DEFAULT_GROUP) == set(range(40)) - {2, 31, 32, 39}


def test_a_thread_that_has_exited_is_passed_over(backend, process):
    backend.add_threads("fw", [NO_SUCH_THREAD, process])
    assert backend.threads("fw") == {process}
    backend.add_threads(DEFAULT_GROUP, [process])
    assert backend.threads("fw") == set()


def test_removing_a_group_returns_all_that_it_held(backend, process):
    backend.write("fw", {0: Setting(0x3, 10)})
    backend.set_cpus("fw", [4])
    backend.add_threads("fw", [process])
    backend.remove("fw")
    backend.remove("fw")
    assert (backend.groups(), backend.foreign_groups()) == ([], [])
    assert 4 in backend.cpus(DEFAULT_GROUP)
    assert process in backend.threads(DEFAULT_GROUP)
    with driver_error(errno.ENOENT, "fw"):
        backend.read("fw")


def test_another_tools_group_is_reported_counted_and_left_alone(host, backend, process):
    assert backend.foreign_groups() == []
    host.mkdir("COS2")
    host.write("COS2/schemata", "L3:1=30\n")
    host.write("COS2/cpus_list", "7\n")
    host.write("COS2/tasks", f"{process}\n")
    (other,) = backend.foreign_groups()
    assert (other.name, other.cpus, other.threads) == ("COS2", {7}, {process})
    assert other.settings == {0: IDLE, 1: Setting(0x30, 100)}
    for number in range(5):
        backend.create(f"v{number}")
    with driver_error(errno.ENOSPC, "manage fewer VNFs"):
        backend.create("one-more")
    for group in [*backend.groups(), "COS2"]:
        backend.remove(group)
    assert backend.foreign_groups() == [other]


def test_changes_by_others_are_seen_at_once(host, backend):
    backend.set_cpus("fw", [1, 2])
    assert (backend.cpus("fw"), backend.read(DEFAULT_GROUP)[0]) == ({1, 2}, IDLE)
    host.write("schemata", "L3:0=f\n")
    assert backend.read(DEFAULT_GROUP)[0].mask == 0xF
    host.mkdir("COS1")
    assert backend.cpus("fw") == {1, 2}
    host.write("COS1/cpus_list", "2\n")
    assert backend.cpus("fw") == {1}


def test_the_default_group_is_restored(host, backend):
    host.write("schemata", "L3:0=1ff\nMB:1=70\n")
    original = backend.default_values()
    assert original == {"L3": {0: 0x1FF, 1: 0x7FF}, "MB": {0: 100, 1: 70}}
    backend.write(DEFAULT_GROUP, {0: Setting(0x600, 10), 1: Setting(0x600, 10)})
    backend.restore_default(original)
    assert backend.default_values() == original


def test_a_second_manager_is_refused_and_a_later_one_adopts(host, backend):
    backend.write("fw", {0: Setting(0x3, 20)})
    with closing(host.open()) as later:
        with driver_error(errno.EBUSY, "another nfvpermit"):
            later.claim()
        backend.close()
        later.claim()
        assert later.groups() == ["fw"]
        assert later.read("fw")[0] == Setting(0x3, 20)


def test_the_lock_keeps_others_out_but_not_our_own_writes(host, backend):
    with backend.locked():
        backend.write("fw", {0: Setting(0x3)})
        assert not host.try_lock()
    assert host.try_lock()


def test_a_lock_that_another_holds_is_not_waited_for(host, backend):
    with ExitStack() as stack:
        host.hold_lock(stack)
        with driver_error(errno.EAGAIN, "held the lock on .*resctrl"):
            backend.write("fw", {0: Setting(0x3)})
    assert backend.read("fw")[0] == IDLE
