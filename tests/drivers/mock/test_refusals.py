"""Each way in which the kernel refuses a command: its errno, and what last_cmd_status then says."""

import os
from contextlib import contextmanager
from errno import (
    E2BIG,
    EACCES,
    EBUSY,
    EEXIST,
    EINVAL,
    ENOSPC,
    ENOTDIR,
    EOVERFLOW,
    EPERM,
    ERANGE,
    ESRCH,
)

import pytest

from nfvpermit_drivers.mock.membership import Caller
from tests.support.hosts import NO_SUCH_THREAD, mock_host

ME = os.getpid()
UNTOUCHED = "Missing ':'"


@pytest.fixture
def host():
    """A host with the group g, whose status already holds a complaint."""
    host = mock_host(min_ways=2, io_mask=0x600, closids=4)
    host.mkdir("g")
    host.mkdir("g/mon_groups/m")
    with refused(host, EINVAL, UNTOUCHED):
        host.write("schemata", "\n")
    return host


@contextmanager
def refused(host, code, status):
    with pytest.raises(OSError, match=os.strerror(code)):
        yield
    assert host.read("info/last_cmd_status") == status + "\n"


@pytest.mark.parametrize(
    ("text", "code", "status"),
    [
        pytest.param("L3:0=3" + " " * 4096 + "\n", E2BIG, UNTOUCHED, id="over-a-page"),
        ("L3:0=3", EINVAL, UNTOUCHED),
        ("L3 0=3\n", EINVAL, "Missing ':'"),
        ("L3:0=3\n\n", EINVAL, "Missing ':'"),
        ("L3:\n", EINVAL, "Missing 'L3' value"),
        ("L4:0=3\n", EINVAL, "Unknown or unsupported resource name 'L4'"),
        ("l3:0=3\n", EINVAL, "Unknown or unsupported resource name 'l3'"),
        ("L3:0\n", EINVAL, "Missing '=' or non-numeric domain"),
        ("L3:x=3\n", EINVAL, "Missing '=' or non-numeric domain"),
        ("L3: 0=3\n", EINVAL, "Missing '=' or non-numeric domain"),
        ("L3:0=3;;\n", EINVAL, "Missing '=' or non-numeric domain"),
        ("L3:0=3;2=3\n", EINVAL, "ok"),
        ("L3:0=3;0=zz\n", EINVAL, "Duplicate domain 0"),
        ("MB:1=50\nMB:1=50\n", EINVAL, "Duplicate domain 1"),
        ("L3:0=zz\n", EINVAL, "Non-hex character in the mask zz"),
        ("L3:0=fff\n", EINVAL, "Mask out of range"),
        ("L3:0=0\n", EINVAL, "Mask out of range"),
        ("L3:0=f7\n", EINVAL, "The mask f7 has non-consecutive 1-bits"),
        ("L3:0=4\n", EINVAL, "Need at least 2 bits in the mask"),
        ("L3:0=3\nMB:0=50.0\n", EINVAL, "Invalid MB value 50.0"),
        ("MB:0=-10\n", EINVAL, "Invalid MB value -10"),
        ("MB:0=4294967296\n", EINVAL, "Invalid MB value 4294967296"),
        ("MB:0=5\n", EINVAL, "MB value 5 out of range [10,100]"),
        ("MB:0=101\n", EINVAL, "MB value 101 out of range [10,100]"),
    ],
)
def test_schemata(host, text, code, status):
    before = host.read("g/schemata")
    with refused(host, code, status):
        host.write("g/schemata", text)
    assert host.read("g/schemata") == before


@pytest.mark.parametrize(
    ("path", "text", "code", "status"),
    [
        ("g/mode", "exclusive", EINVAL, UNTOUCHED),
        ("g/mode", "exclusive\n", EINVAL, "Schemata overlaps"),
        ("g/mode", "private\n", EINVAL, "Unknown or unsupported mode"),
        ("g/tasks", "x", EINVAL, "Task list parsing error pid x"),
        ("g/tasks", "1\n2\n", EINVAL, "Task list parsing error pid 1\n2"),
        ("g/tasks", "09", EINVAL, "Task list parsing error pid 09"),
        ("g/tasks", "-1", EINVAL, "Invalid pid -1"),
        ("info/L3/cbm_mask", "3\n", EACCES, UNTOUCHED),
        ("g/size", "3\n", EACCES, UNTOUCHED),
    ],
)
def test_other_files(host, path, text, code, status):
    with refused(host, code, status):
        host.write(path, text)


@pytest.mark.parametrize(
    ("path", "thread", "uid", "code", "complaint"),
    [
        ("g", NO_SUCH_THREAD, 0, ESRCH, f"No task {NO_SUCH_THREAD}"),
        ("g", ME, os.getuid() + 1, EPERM, f"No permission to move task {ME}"),
        ("g/mon_groups/m", ME, 0, EINVAL, "Can't move task to different control group"),
    ],
    ids=["gone", "not-yours", "other-parent"],
)
def test_moving_a_thread(host, path, thread, uid, code, complaint):
    with refused(host, code, f"{complaint}\nError while processing task {thread}"):
        host.write(f"{path}/tasks", str(thread), Caller(1, uid))


@pytest.mark.parametrize(
    ("path", "text", "code", "complaint"),
    [
        ("g/cpus_list", "3-1\n", EINVAL, "Bad CPU list/mask"),
        ("g/cpus_list", "16\n", ERANGE, "Bad CPU list/mask"),
        ("g/cpus_list", "99999999999\n", EOVERFLOW, "Bad CPU list/mask"),
        ("g/cpus", "0,3\n", EOVERFLOW, "Bad CPU list/mask"),
        ("g/cpus", "zz\n", EINVAL, "Bad CPU list/mask"),
        ("g/cpus_list", "15\n", EINVAL, "Can only assign online CPUs"),
        ("cpus_list", "0-3\n", EINVAL, "Can't drop CPUs from default group"),
        (
            "g/mon_groups/m/cpus_list",
            "1\n",
            EINVAL,
            "Can only add CPUs to mongroup that belong to parent",
        ),
    ],
)
def test_cpus_add_to_the_status_without_clearing_it(host, path, text, code, complaint):
    host.set_online(range(15))
    with refused(host, code, f"{UNTOUCHED}\n{complaint}"):
        host.write(path, text)
    host.write("g/cpus_list", "1\n")
    assert complaint in host.read("info/last_cmd_status")


@pytest.mark.parametrize(
    ("path", "code"),
    [
        ("a\nb", EINVAL),
        ("g/a", EPERM),
        ("info/a", EPERM),
        ("mon_groups/mon_groups", EPERM),
        ("g", EEXIST),
    ],
)
def test_mkdir_without_a_message(host, path, code):
    with refused(host, code, UNTOUCHED):
        host.mkdir(path)


@pytest.mark.parametrize(
    ("path", "code"), [("info", EPERM), ("g/mon_data", EPERM), ("tasks", ENOTDIR)]
)
def test_only_groups_can_be_removed(host, path, code):
    with refused(host, code, UNTOUCHED):
        host.rmdir(path)


def test_the_smallest_closid_count_limits_the_groups():
    host = mock_host({"info/MB/num_closids": "2\n"}, closids=16)
    host.mkdir("a")
    with refused(host, ENOSPC, "Out of CLOSIDs"):
        host.mkdir("b")
    host.rmdir("a")
    host.mkdir("b")


def test_rmids_run_out_and_a_freed_one_drains():
    host = mock_host({"info/L3_MON/num_rmids": "2\n"})
    host.mkdir("mon_groups/m")
    with refused(host, ENOSPC, "Out of RMIDs"):
        host.mkdir("a")
    host.set_counter("mon_groups/m/mon_data/mon_L3_00/llc_occupancy", 2**20)
    host.rmdir("mon_groups/m")
    with refused(host, EBUSY, "Out of RMIDs\nOut of RMIDs"):
        host.mkdir("a")
    host.drain_rmids()
    host.mkdir("a")


def test_exclusive_groups(host):
    host.write("schemata", "L3:0=1c0;1=1c0\n")
    host.write("g/schemata", "L3:0=3;1=3\n")
    host.write("g/mode", "exclusive\n")
    with refused(host, EINVAL, "Overlaps with exclusive group"):
        host.write("schemata", "L3:1=1fe\n")
    for mask in ("7f", "600"):  # the default group's ways, and the I/O ways
        with refused(host, EINVAL, "Overlaps with other group"):
            host.write("g/schemata", f"L3:0={mask}\n")


def test_exclusive_needs_no_overlap_in_l2_either():
    l2 = {"info/L2/cbm_mask": "ff\n", "info/L2/num_closids": "8\n"}
    host = mock_host({**l2, "schemata": "L2:0=ff\nL3:0=7f0\n"}, domains=1, bandwidth=None)
    host.mkdir("g")
    host.write("g/schemata", "L3:0=f\n")
    with refused(host, EINVAL, "Schemata overlaps"):
        host.write("g/mode", "exclusive\n")


def test_no_ways_left_for_a_new_group():
    host = mock_host(domains=1)
    host.write("mode", "exclusive\n")
    with refused(host, ENOSPC, "No space on L3:0"):
        host.mkdir("a")


def test_a_pseudo_locked_region():
    host = mock_host()
    host.write("schemata", "L3:1=7fc\n")
    host.mkdir("g")
    host.write("g/mode", "pseudo-locksetup\n")
    for name in ("tasks", "cpus", "cpus_list"):
        with refused(host, EACCES, "ok"):
            host.read(f"g/{name}")
    assert host.read("g/schemata") == "MB:uninitialized\nL3:uninitialized\n"
    host.write("g/schemata", "L3:1=3\n")
    assert host.read("g/cpus_list") == "8-15\n"
    with refused(host, EACCES, "ok"):
        host.read("g/tasks")
    assert (host.read("g/mode"), host.read("g/schemata")) == ("pseudo-locked\n", "L3:1=3\n")
    with refused(host, EINVAL, "CBM overlaps with pseudo-locked region"):
        host.write("schemata", "L3:1=7fe\n")
    with refused(host, EACCES, "CBM overlaps with pseudo-locked region"):
        host.write("g/tasks", str(ME))


def test_exclusive_needs_a_cache():
    host = mock_host(ways=0)
    with refused(host, EINVAL, "Cannot be exclusive without CAT/CDP"):
        host.write("mode", "exclusive\n")


def test_under_cdp_there_is_no_l3_line():
    host = mock_host(cdp=True)
    with refused(host, EINVAL, "Unknown or unsupported resource name 'L3'"):
        host.write("schemata", "L3:0=3\n")


def test_a_monitoring_only_host_has_no_control_groups():
    host = mock_host({"schemata": None}, ways=0, bandwidth=None)
    assert not {"schemata", "mode", "size"} & set(host.listdir())
    with refused(host, EPERM, "ok"):
        host.mkdir("a")
    host.mkdir("mon_groups/a")
