"""Hosts that round, count or share otherwise than a plain Xeon."""

import pytest

from nfvpermit.host.host_files import save_host
from nfvpermit_drivers.mock import HostDescription, MockHost, open_mock, synthetic_host
from tests.support.hosts import amended
from tests.support.rig import Rig, snapshot, vnf

PAIR = vnf("fw", cpus="2") + vnf("rt", "router", cpus="10")


def arm_host(bandwidth_line="MB:1=100;2=100\n", step=1, **fields):
    info = {
        **{"L3/cbm_mask": "ffff", "L3/shareable_bits": "ffff", "L3/min_cbm_bits": 1},
        **{"L3/num_closids": 32},
    }
    if bandwidth_line:
        info |= {"MB/min_bandwidth": step, "MB/bandwidth_gran": step}
        info |= {"MB/delay_linear": 1, "MB/num_closids": 32}
    files = {f"info/{name}": f"{value}\n" for name, value in info.items()}
    files |= {"schemata": f"{bandwidth_line}L3:1=ffff;2=ffff\n", "cpus_list": "0-15\n"}
    return HostDescription(files=files, l3_cpus={"1": "0-7", "2": "8-15"}, **fields)


def test_a_rounded_bandwidth_is_accepted_and_both_values_are_reported(tmp_path):
    with Rig(tmp_path, PAIR, arm_host(step=2, mb_bits=6)) as rig:
        for rates in ({"fw": 8, "rt": 1}, {"fw": 1, "rt": 1}):
            assert all(status.guaranteed for status in rig.tick(**rates).values())
        rig.writes.clear()
        firewall = rig.tick()["fw"]
        assert (firewall.mba_percent, firewall.mba_applied_percent) == (10, 9)
        assert rig.held("fw", 1) == (2, 9)
        totals = rig.status.totals
        assert (rig.writes, totals.repairs, totals.errors["apply"]) == ([], 0, 0)
        rig.host.write("nfvpermit-fw/schemata", "MB:1=12\n")
        rig.tick()
        assert (rig.held("fw", 1), rig.status.totals.repairs) == ((2, 9), 1)
        rig.stop()
        assert snapshot(rig.host) == rig.found


def test_bandwidth_ids_that_are_numa_nodes(tmp_path):
    with Rig(tmp_path, PAIR, arm_host("MB:0=100;1=100;2=100;9=100\n")) as rig:
        assert all(status.guaranteed for status in rig.tick(fw=8, rt=1).values())
        assert [domain.id for domain in rig.status.domains] == [1, 2]
        assert (rig.schemata("fw")["MB"][0], rig.schemata("rt")["MB"][1]) == (50, 10)
        assert rig.schemata()["MB"] == {0: 50, 1: 90, 2: 100, 9: 100}
        rig.kill()
        rig.start()
        rig.stop()
        assert snapshot(rig.host) == rig.found


def test_bandwidth_ids_that_match_no_cache_leave_bandwidth_alone(tmp_path):
    nodes = {"0": "0-3", "1": "4-7", "2": "8-11", "3": "12-15"}
    with Rig(tmp_path, PAIR, arm_host("MB:0=100;1=100;2=100;3=100\n", node_cpus=nodes)) as rig:
        assert all(status.guaranteed for status in rig.tick(fw=8, rt=1).values())
        assert not any("MB" in text for _, _, text in rig.writes)
        assert any("only the cache is managed" in warning for warning in rig.status.warnings)


def test_an_arm_host_gets_no_advice_for_x86():
    (note,) = open_mock(MockHost(arm_host(""))).capabilities.notes
    assert ("MPAM" in note, "rdt=" in note) == (True, False)


@pytest.mark.parametrize(("ways", "mask", "warns"), [("3", 0xF800, False), ("ffff", 0x1F, True)])
def test_the_ways_of_io_alloc_stay_with_best_effort(tmp_path, ways, mask, warns):
    files = {"info/L3/io_alloc": "enabled\n", "info/L3/io_alloc_cbm": f"0={ways};1={ways}\n"}
    host = amended(synthetic_host(ways=16, bandwidth="1/8 GB/s"), files)
    with Rig(tmp_path, vnf("fw", cpus="2"), host) as rig:
        rig.tick(fw=8)
        assert rig.schemata("fw")["L3"][0] == mask
        assert any("io_alloc_cbm" in warning for warning in rig.status.warnings) == warns


@pytest.mark.parametrize("mode", ["max", "per-thread"])
def test_a_sibling_that_is_throttled_lower_voids_the_guarantee(tmp_path, cli, mode):
    files = {"info/MB/thread_throttle_mode": f"{mode}\n"}
    host = amended(synthetic_host(domains=1, cpus_per_domain=16), files, smt_siblings="n and n+8")
    shared, slows = "its CPU 2 shares a core with CPU 10 of rt", mode == "max"
    with Rig(tmp_path, PAIR, host) as rig:
        statuses = rig.tick(fw=8, rt=1)
        assert (statuses["fw"].guaranteed, statuses["rt"].guaranteed) == (not slows, True)
        assert any(f"{shared}, so it runs at 10%" in text for text in rig.status.warnings) == slows
        save_host(host, saved := tmp_path / "host.json")
        checked = cli("check", "--config", tmp_path / "nfvpermit.toml", "--host", saved)
        assert (shared in " ".join(checked.err.split())) == slows
        rig.reload(vnf("fw", cpus="2,10") + vnf("rt", "router", cpus="3,11"))
        assert all(status.guaranteed for status in rig.tick().values())
