"""What the mock does with the commands that it accepts."""

import errno
import os
import subprocess
import sys
import threading

import pytest

from nfvpermit_drivers.mock import MockHost, threads
from tests.support.hosts import NO_SUCH_THREAD, mock_host, record_changes, sample_description
from tests.support.needs import need_shared

ME = os.getpid()
# Their notes say that these two captures were edited by hand, or contradict their schemata.
DOUBTFUL_BIT_USAGE = ("20way-min2bits-no-mba", "l2-l3-20way-mb-padded")


def test_every_sample_host_reads_as_it_was_captured():
    names = [path.stem for path in need_shared("hosts").glob("*.json")]
    assert names
    for name in names:
        description = sample_description(name)
        host = MockHost(description)
        differing = [path for path, text in description.files.items() if host.read(path) != text]
        assert differing == (["info/L3/bit_usage"] if name in DOUBTFUL_BIT_USAGE else []), name


def test_a_write_changes_only_what_it_names_and_rounds_bandwidth_up():
    host = mock_host(ways=20)
    host.write("schemata", " L3 :1= 0x00f ;\nMB:0=11\n")
    assert host.read("schemata") == "    MB:0=   20;1=  100\n    L3:0=fffff;1=0000f\n"
    assert host.read("size") == f"    MB:0=20;1=100\n    L3:0={40 * 2**20};1={8 * 2**20}\n"


def test_a_host_that_does_not_pad_stays_so():
    host = mock_host({"schemata": "L3:0=7fff\nMB:0=100\n"}, ways=15, domains=1)
    host.write("schemata", "L3:0=3\nMB:0=50\n")
    assert host.read("schemata") == "L3:0=3\nMB:0=50\n"


def test_amd_takes_sparse_and_empty_masks_and_any_bandwidth_up_to_its_maximum():
    host = mock_host(ways=16, min_ways=0, bandwidth="1/8 GB/s")
    host.write("schemata", "L3:0=f0f;1=0\nMB:0=0;1=1001\n")
    assert host.read("schemata") == "    MB:0=   0;1=1001\n    L3:0=0f0f;1=0000\n"
    host.mkdir("g")
    assert host.read("g/schemata").startswith("    MB:0=2048;1=2048\n")


def test_mbps_values_are_not_rounded_and_survive_a_later_mistake():
    host = mock_host(bandwidth="MiB/s")
    with pytest.raises(OSError, match="Invalid argument"):
        host.write("schemata", "MB:0=1;0=1234\nL3:0=3;1=zz\n")
    assert host.read("schemata") == "    MB:0=1234;1=4294967295\n    L3:0=7ff;1=7ff\n"


def test_a_new_group_gets_the_lowest_run_of_the_ways_that_nobody_holds_alone():
    host = mock_host(domains=1, io_mask=0x600)
    host.write("schemata", "L3:0=1c0\nMB:0=30\n")
    host.mkdir("alone")
    assert host.read("alone/schemata") == "    MB:0=100\n    L3:0=7ff\n"
    host.write("alone/schemata", "L3:0=18\n")
    host.write("alone/mode", "exclusive\n")
    host.mkdir("new")
    assert host.read("new/schemata") == "    MB:0=100\n    L3:0=007\n"
    assert host.read("info/L3/bit_usage") == "0=HHSSS0EESSS\n"


def test_threads_are_added_moved_and_returned():
    host = mock_host()
    for group in ("a", "b", "a/mon_groups/m"):
        host.mkdir(group)
    host.write("a/tasks", f"0{ME:o}")
    host.write("a/tasks", "1\n")
    host.write("a/mon_groups/m/tasks", str(ME))
    assert host.read("a/tasks").split() == ["1", str(ME)]
    assert str(ME) not in host.read("tasks").split()
    host.write("b/tasks", str(ME))
    assert (host.read("a/tasks"), host.read("a/mon_groups/m/tasks")) == ("1\n", "")
    host.rmdir("b")
    assert str(ME) in host.read("tasks").split()


def test_zero_is_the_caller_and_a_list_keeps_its_earlier_moves():
    host = mock_host()
    host.mkdir("a")
    with pytest.raises(ProcessLookupError):
        host.write("a/tasks", f"0, {NO_SUCH_THREAD},1\n")
    assert host.read("a/tasks") == f"{threading.get_native_id()}\n"


def test_a_thread_that_exits_leaves_its_group():
    host = mock_host()
    host.mkdir("a")
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE) as process:
        host.write("a/tasks", str(process.pid))
        assert host.read("a/tasks") == f"{process.pid}\n"
    assert host.read("a/tasks") == ""


def test_only_children_and_threads_that_start_after_a_move_inherit_the_group():
    host = mock_host()
    host.mkdir("a")
    script = """
import subprocess, sys, threading
children = []
while sys.stdin.readline():
    thread = threading.Thread(target=threading.Event().wait, daemon=True)
    thread.start()
    children.append(subprocess.Popen(["cat"], stdin=subprocess.PIPE))
    print(thread.native_id, children[-1].pid, flush=True)
"""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script], text=True, **pipes) as parent:

        def start_two():
            print(file=parent.stdin, flush=True)
            return set(parent.stdout.readline().split())

        start_two()
        host.write("a/tasks", str(parent.pid))
        later = start_two()
        host.write("tasks", str(parent.pid))
        start_two()
        assert set(host.read("a/tasks").split()) == later


def test_an_old_thread_is_not_taken_for_a_new_one_when_ids_come_round_again(monkeypatch):
    monkeypatch.setattr(threads, "_START_SLACK_S", 0)  # this process may be young
    monkeypatch.setattr(threads, "_newest_id", lambda: ME - 1)
    host = mock_host()
    host.mkdir("a")
    host.write("a/tasks", str(ME))
    monkeypatch.setattr(threads, "_newest_id", lambda: ME)
    assert host.read("a/tasks") == f"{ME}\n"


def test_a_monitoring_group_moves_with_its_threads():
    host = mock_host()
    host.mkdir("a")
    host.mkdir("mon_groups/m")
    host.write("mon_groups/m/tasks", "1")
    host.rename("mon_groups/m", "a/mon_groups/n")
    assert (host.listdir("mon_groups"), host.read("a/tasks")) == ([], "1\n")


@pytest.mark.parametrize(
    ("text", "cpus"),
    [("all", "0-15"), ("N", "15"), ("1 3,,4", "1,3-4"), ("4-N:2/5", "4-5,9-10,14-15")],
)
def test_cpu_lists_have_the_kernels_whole_syntax(text, cpus):
    host = mock_host()
    host.mkdir("a")
    host.write("a/cpus_list", text + "\n")
    assert host.read("a/cpus_list") == cpus + "\n"


def test_cpus_are_taken_from_other_groups_and_return_to_the_default_one():
    host = mock_host(cpus_per_domain=20)
    for group in ("a", "b", "a/mon_groups/m"):
        host.mkdir(group)
    host.write("a/cpus", "03,0000000f\n")
    host.write("a/mon_groups/m/cpus_list", "0-1\n")
    host.write("b/cpus_list", "1,33\n")
    assert host.read("a/cpus_list") == "0,2-3,32\n"
    assert (host.read("a/mon_groups/m/cpus_list"), host.read("b/cpus")) == ("0\n", "02,00000002\n")
    host.write("a/cpus_list", "0\n")
    assert host.read("a/mon_groups/m/cpus_list") == "\n"
    host.rmdir("b")
    assert host.read("cpus_list") == "1-39\n"


def test_a_domain_that_goes_offline_comes_back_with_default_values():
    host = mock_host(bandwidth=None)
    host.mkdir("a")
    host.write("a/schemata", "L3:0=3;1=3\n")
    host.write("a/cpus_list", "7-8\n")
    host.set_online(range(8))
    assert (host.read("a/schemata"), host.listdir("a/mon_data")) == (
        "    L3:0=003\n",
        ["mon_L3_00"],
    )
    host.set_online(range(16))
    assert (host.read("a/schemata"), host.read("a/cpus_list")) == ("    L3:0=003;1=7ff\n", "7\n")


def test_a_control_groups_counter_includes_its_mon_groups():
    host, counter = mock_host(), "mon_data/mon_L3_01/mbm_total_bytes"
    host.mkdir("mon_groups/m")
    host.set_counter(counter, 40)
    host.set_counter(f"mon_groups/m/{counter}", 2)
    assert host.read(counter) == "42\n"
    host.set_counter(counter, "Unavailable")
    assert host.read(counter) == "Unavailable\n"


def test_sub_numa_folders_of_the_host_file_are_in_every_group():
    host = mock_host({"mon_data/mon_L3_00/mon_sub_L3_01/llc_occupancy": "5\n"})
    host.mkdir("a")
    assert host.read("a/mon_data/mon_L3_00/mon_sub_L3_01/llc_occupancy") == "0\n"


def test_a_remount_wipes_groups_and_settings():
    host = mock_host({"schemata": "    L3:0=1ff;1=1ff\n"}, bandwidth=None)
    host.mkdir("a")
    host.remount()
    assert "a" not in host.listdir()
    assert host.read("schemata") == "    L3:0=7ff;1=7ff\n"


def test_hooks_hear_of_attempts_and_of_changes_and_may_fail_one():
    host, done = mock_host(), []
    tried = record_changes(host)
    host.after_change = lambda *change: done.append(change)
    host.mkdir("a")
    with pytest.raises(OSError, match="Invalid argument"):
        host.write("a/schemata", "L3:0=5\n")
    assert tried == [("mkdir", "a", ""), ("write", "a/schemata", "L3:0=5\n")]
    assert done == tried[:1]

    def fail(*change):
        raise OSError(errno.EIO, "injected")

    host.on_change = fail
    with pytest.raises(OSError, match="injected"):
        host.rmdir("a")
    assert "a" in host.listdir()
