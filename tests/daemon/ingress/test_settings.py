import subprocess
import sys

import pytest

from nfvpermit import InputError
from nfvpermit._common.schema import convert
from nfvpermit.daemon.ingress import IngressSettings, ingress_problems

SCRAPED = {"prometheus": "http://localhost", "bytes_metric": "rx"}


def problems(folder, **keys):
    return ingress_problems(convert(keys, IngressSettings, "f"), folder)


@pytest.mark.parametrize(
    "keys",
    [
        {"interface": "ens1f0"},
        {"interface": "tap0", "netns": "fw", "direction": "tx", "frame_overhead": 0},
        {"interface": "eth0", "netns": "/run/docker/netns/1a2b", "push": False},
        {"dpdk": "/var/run/dpdk/fw/dpdk_telemetry.v2", "port": 0, "frame_overhead": 20},
        {"trace": "day.csv", "column": "fw", "repeat": True},
        {"interface": "eth0", "refresh": 0, "rx_dropped": True, "socket_drops": True},
        {"ovs": "vhu0", "ovs_dir": "/var/run/openvswitch", "direction": "rx", "stale_after": 5},
        {"vf": "3B:02.1", "bytes_include_missed": True},
        {"prometheus": "http://[::1]:9100/stats.prom?a=b", "bytes_metric": 'rx{a="\\"",b="2"}'},
        {"push": True, "stale_after": 5},
    ],
)
def test_good_settings_have_no_problems(tmp_path, keys):
    (tmp_path / "day.csv").write_text("fw\n1\n")
    assert problems(tmp_path, **keys) == []


@pytest.mark.parametrize(
    ("keys", "path", "words"),
    [
        ({}, (), "names no source"),
        ({"push": False}, (), "names no source"),
        ({"interface": "a", "push": True}, (), "has interface and push"),
        ({"interface": "a", "port": 0}, ("port",), "goes with dpdk, not with interface"),
        ({"push": True, "frame_overhead": 0}, ("frame_overhead",), "interface or dpdk or ovs"),
        ({"interface": "x" * 16}, ("interface",), "at most 15 bytes"),
        ({"interface": "eth0:1"}, ("interface",), "not an interface's name"),
        ({"interface": "eth\0"}, ("interface",), "not an interface's name"),
        ({"interface": "a", "netns": "../fw"}, ("netns",), "ip netns list"),
        ({"dpdk": "/" + "x" * 107}, ("dpdk",), "at most 107 bytes"),
        ({"interface": "a", "direction": "tx", "socket_drops": True}, ("socket_drops",), '"rx"'),
        ({"ovs": "a", "ovs_dir": "/" + "x" * 107}, ("ovs_dir",), "at most 107 bytes"),
        ({"vf": "../../3b:02.1"}, ("vf",), "not a PCI address"),
        ({"prometheus": "http://localhost"}, ("packets_metric",), "missing"),
        (SCRAPED | {"drops_metric": "drops"}, ("packets_metric",), "missing"),
        (SCRAPED | {"bytes_metric": "rate(rx[1m])"}, ("bytes_metric",), "is not a metric"),
        (SCRAPED | {"bytes_metric": 'rx{a=~"b"}'}, ("bytes_metric",), "must be equal"),
        (SCRAPED | {"prometheus": "localhost:9100"}, ("prometheus",), "not an HTTP address"),
        (SCRAPED | {"prometheus": "file:///metrics"}, ("prometheus",), "not an HTTP address"),
        (SCRAPED | {"prometheus": "http://localhost:1e3"}, ("prometheus",), "not an HTTP address"),
        (
            SCRAPED | {"prometheus": "http://a:b@localhost"},
            ("prometheus",),
            "the address has a user",
        ),
        ({"trace": "day.csv"}, ("column",), "missing"),
        ({"trace": "none.csv", "column": "fw"}, ("trace",), "none.csv: cannot be read"),
    ],
)
def test_a_mistake_is_named_with_its_key(tmp_path, keys, path, words):
    [problem] = problems(tmp_path, **keys)
    assert problem.path == path
    assert words in problem.message


def test_all_mistakes_come_at_once_with_those_of_the_trace(tmp_path):
    (tmp_path / "day.csv").write_text("fw\n1\nfast\n-2\n")
    found = problems(tmp_path, trace="day.csv", column="fw", netns="a")
    assert [problem.path for problem in found] == [("netns",), ("trace",), ("trace",)]
    assert "line 3" in found[1].message
    assert "line 4" in found[2].message


def test_an_unknown_key_suggests_the_nearest(tmp_path):
    with pytest.raises(InputError, match="did you mean 'interface'"):
        problems(tmp_path, interfce="eth0")


def test_a_source_loads_no_driver_but_its_own():
    program = """
import pathlib, sys
from nfvpermit.daemon.ingress import IngressSampler, IngressSettings
IngressSampler().configure({"fw": IngressSettings(dpdk="socket")}, pathlib.Path())
print(*sorted(name.rpartition(".")[2] for name in sys.modules if ".network." in name))
print("pyroute2" in sys.modules)
"""
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert loaded.split() == ["dpdk", "port_counters", "False"]
