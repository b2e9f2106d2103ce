import json

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nfvpermit import InputError
from nfvpermit.host.host_files import load_host, save_host
from nfvpermit_drivers.errors import DriverError
from nfvpermit_drivers.mock import MockHost, bundled_host, describe_host, open_mock, synthetic_host
from nfvpermit_drivers.rdt import Setting
from tests.support.hosts import amended
from tests.support.needs import REPO

SMALL = synthetic_host(cpus_per_domain=2, closids=2)


def test_a_file_of_format_1():
    host = MockHost(load_host(REPO / "tests/drivers/stored/host-1.json"))
    backend = open_mock(host)
    backend.claim()
    assert backend.capabilities.domains == {0: {0, 1, 4, 5}, 4: {2, 3, 6, 7}}
    (other,) = backend.foreign_groups()
    assert (other.cpus, other.settings) == ({7}, {0: Setting(3, 8192), 4: Setting(0xFF, 8192)})
    assert host.read("size").endswith("L3:0=8388608;4=8388608\n")
    siblings = host.system_files["/sys/devices/system/cpu/cpu6/topology/thread_siblings_list"]
    assert siblings == "2,6\n"


def test_the_example():
    backend = open_mock(MockHost(load_host(REPO / "configs/host.json")))
    assert [group.name for group in backend.foreign_groups()] == ["backups"]


def test_a_saved_host_loads_the_same(tmp_path):
    save_host(bundled_host("epyc-16way"), tmp_path / "host.json")
    assert load_host(tmp_path / "host.json") == load_host("epyc-16way")


def test_without_l3_cpus_the_cpus_are_split_evenly_in_order():
    description = amended(synthetic_host(domains=[0, 2, 5]), {"cpus_list": "0-3,8-9\n"})
    domains = open_mock(MockHost(description)).capabilities.domains
    assert domains == {0: {0, 1}, 2: {2, 3}, 5: {8, 9}}


@pytest.mark.parametrize(
    ("files", "fields", "message"),
    [
        ({"info/L3/cbm_mask": None}, {}, r"files\['info/L3/cbm_mask'\]: missing"),
        ({"info/L3/cbm_mask": "7f7\n"}, {}, "a 1 for every way"),
        ({"info/MB/num_closids": "many\n"}, {}, r"num_closids'\]: 'many' must be a whole number"),
        ({"info/L3/shareable_bits": "f00\n"}, {}, "hex number from 0 to 7ff"),
        ({"schemata": "L3:0=fff;1=7ff\n"}, {}, "L3:0=fff: Mask out of range"),
        ({"schemata": "L3:0=7ff;1=7ff\nMB:0=100\n"}, {}, "differ in their ids"),
        ({"schemata": "L3:0\n"}, {}, r"files\['schemata'\]: '0' on the L3 line"),
        ({"schemata": None}, {}, r"files\['schemata'\]: no L3, L2 or MB line"),
        ({"cpus_list": "0\n"}, {}, "a CPU for each of 2 domains"),
        ({"mode": "mine\n"}, {}, "not a mode"),
        ({"../x": "1\n"}, {}, "not a path below the resctrl root"),
        ({"info/L3": "1\n"}, {}, "is also the folder of"),
        ({"tasks/schemata": "\n"}, {}, "cannot be a group"),
        ({"a/schemata": "L3:7=1\n"}, {}, r"files\['a/schemata'\]: L3 has an id"),
        ({"a/schemata": "\n", "b/schemata": "\n"}, {}, "more groups than num_closids"),
        ({}, {"l3_cpus": {"0": "0-3"}}, "l3_cpus: give one entry for each of the domains 0-1"),
        ({}, {"l3_cpus": {"0": "0-2", "1": "2-3"}}, r"l3_cpus\['1'\]: give each domain CPUs"),
        ({}, {"l3_cpus": {"0": "0", "1": "1"}}, "CPUs 2-3 are in no domain"),
        ({}, {"node_cpus": {"0": "0-2"}}, "node_cpus: CPUs 3 are in no node"),
        ({}, {"node_cpus": {"0": "0-4"}}, r"node_cpus\['0'\]: the host has no CPUs 4"),
        ({}, {"node_cpus": {"node0": "0-3"}}, "the number of a NUMA node"),
        ({}, {"smt_siblings": ["0-1", "1-2"]}, r"smt_siblings\['1'\]: give each core CPUs"),
        ({}, {"mount_options": "rw 0 0\nx"}, "mount_options"),
        ({}, {"version": 2}, "upgrade nfvpermit"),
    ],
)
def test_a_mistake_is_named_with_its_file_and_entry(tmp_path, files, fields, message):
    entries = {path: text for path, text in {**SMALL.files, **files}.items() if text is not None}
    path = tmp_path / "host.json"
    path.write_text(json.dumps({**msgspec.to_builtins(SMALL), **fields, "files": entries}))
    with pytest.raises(InputError, match=f"host.json: .*{message}"):
        load_host(path)


@given(
    st.dictionaries(
        st.sampled_from(
            [*SMALL.files, "size", "cpus", "info", "mon_data/x", "a/schemata", "a/mode"]
        ),
        st.none()
        | st.text("0123456789f-,;=:\n LMB", max_size=8)
        | st.sampled_from(["pseudo-locked\n", "L2:0=1\n", "MB:0=10\n", "L3:0=1;1=1\n"]),
        max_size=3,
    )
)
def test_a_description_that_is_accepted_can_be_served(files):
    try:
        host = MockHost(amended(SMALL, files))
    except ValueError:
        return
    waiting = [""]
    for path in waiting:
        if host.find(path).children is not None:
            waiting += [f"{path}/{name}" for name in host.listdir(path)]
        elif path != "/tasks":
            assert isinstance(host.read(path), str)


def test_there_is_nothing_to_describe_without_resctrl(tmp_path):
    with pytest.raises(DriverError, match="has no resctrl"):
        describe_host(tmp_path)
