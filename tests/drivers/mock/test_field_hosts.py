"""Hosts that differ from a plain Xeon: Arm MPAM, AMD's io_alloc and hyperthreads."""

import pytest

from nfvpermit_drivers.mock import MockHost, describe_host, synthetic_host
from tests.support.hosts import amended, mock_host, write_plain_tree

CPUS = "/sys/devices/system/cpu"


def arm_host(schemata="MB:1=100;2=100\nL3:1=ffff;2=ffff\n", step=2, **fields):
    steps = {f"info/MB/{name}": f"{step}\n" for name in ("min_bandwidth", "bandwidth_gran")}
    plain = synthetic_host(ways=16, domains=[1, 2], io_mask=0xFFFF)
    return MockHost(amended(plain, {**steps, "schemata": schemata}, **fields))


def copy_of(host, root):
    """What --dump-host makes of `host`."""
    files = {f"sys/fs/resctrl/{path}": host.read(path) for path in host.description.files}
    write_plain_tree(root, {**host.system_files, **files})
    return MockHost(describe_host(root))


@pytest.mark.parametrize(
    ("step", "written", "read"),
    [(2, 10, 9), (2, 40, 41), (2, 50, 50), (2, 100, 100), (7, 100, 100), (7, 7, 6), (1, 33, 33)],
)
def test_mpam_keeps_bandwidth_as_a_binary_fraction(tmp_path, step, written, read):
    original = arm_host(step=step)
    original.write("schemata", f"MB:1={written}\n")
    assert f"MB:1={read};" in original.read("schemata").replace(" ", "")
    copy = copy_of(original, tmp_path)
    copy.write("schemata", f"MB:2={written}\n")
    assert f"MB:1={read};2={read}\n" in copy.read("schemata").replace(" ", "")


def test_the_host_file_may_give_the_bits():
    host = arm_host(step=1, mb_bits=3)
    host.write("schemata", "MB:1=30\n")
    assert "MB:1=25;" in host.read("schemata").replace(" ", "")


def test_mb_ids_may_be_numa_nodes_with_and_without_cpus(tmp_path):
    nodes = {"0": "8-15", "2": "0-7"}
    original = arm_host("MB:0=100;2=100;9=100\nL3:1=ffff;2=ffff\n", node_cpus=nodes)
    host = copy_of(original, tmp_path)
    assert host.description.l3_cpus == {"1": "0-7", "2": "8-15"}
    assert host.system_files[f"{CPUS}/cpu3/node2/cpulist"] == "0-7\n"
    assert host.system_files["/sys/devices/system/node/node9/cpulist"] == "\n"
    host.set_online(range(8))
    assert host.read("schemata").replace(" ", "") == "MB:2=100;9=100\nL3:1=ffff\n"


@pytest.mark.parametrize(
    ("siblings", "of_cpu_2"), [("n and n+8", "2,10"), ("n and n+1", "2-3"), (["0-3"], "0-3")]
)
def test_hyperthreads_are_in_the_topology_files(tmp_path, siblings, of_cpu_2):
    original = MockHost(
        amended(synthetic_host(domains=1, cpus_per_domain=16), smt_siblings=siblings)
    )
    host = copy_of(original, tmp_path)
    assert host.system_files[f"{CPUS}/cpu2/topology/thread_siblings_list"] == of_cpu_2 + "\n"
    assert host.read("info/MB/thread_throttle_mode") == "max\n"


def test_io_alloc_takes_a_closid_and_shows_its_ways(tmp_path):
    io = {"info/L3/io_alloc": "enabled\n", "info/L3/io_alloc_cbm": "0=3;1=8\n"}
    host = copy_of(mock_host(io, ways=4, closids=3), tmp_path)
    assert host.read("info/L3/bit_usage") == "0=SSXX;1=XSSS\n"
    host.mkdir("a")
    with pytest.raises(OSError, match="No space"):
        host.mkdir("b")
