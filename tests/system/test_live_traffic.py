"""From real packets to the schemata of the FUSE mock, through a daemon process."""

import tempfile
from pathlib import Path

import pytest

from tests.support.daemon import running_daemon
from tests.support.dpdk import RealTestpmd
from tests.support.fuse import fuse_mock
from tests.support.network import Network
from tests.support.waiting import wait_for

TABLE = """profile,rate_gbps,llc_ways,mba_percent
slow,0.005,1,10
slow,0.02,2,20
slow,0.08,4,40
"""
# A rate well inside each row, and what that row grants.
LOW, MIDDLE, HIGH = (0.002, (1, 10)), (0.01, (2, 20)), (0.04, (4, 40))


@pytest.fixture
def network():
    with Network("fw", "nat") as network:
        yield network


@pytest.fixture
def root(tmp_path):
    (tmp_path / "table.csv").write_text(TABLE)
    (tmp_path / "host").mkdir()
    with fuse_mock(tmp_path / "host") as root:
        yield root


def config(**ingress_of):
    vnfs = (
        f'[[vnf]]\nname = "{name}"\nprofile = "slow"\ncpus = "{cpu}"\ningress = {{ {ingress} }}\n'
        for cpu, (name, ingress) in enumerate(ingress_of.items(), start=2)
    )
    return 'interval = 0.2\nprofiles = "table.csv"\n' + "".join(vnfs)


def schemata(root, group):
    """A group's mask and percentage in domain 0."""
    text = (root / "sys/fs/resctrl" / group / "schemata").read_text()
    first = {
        line.split(":")[0].strip(): line.split("=")[1].split(";")[0]
        for line in text.split("\n")[:-1]
    }
    return int(first["L3"], 16), int(first["MB"])


def grant(root, vnf):
    mask, percent = schemata(root, f"nfvpermit-{vnf}")
    return mask.bit_count(), percent


def snapshot(root):
    top = root / "sys/fs/resctrl"
    files = {name: (top / name).read_text() for name in ("schemata", "cpus_list", "mode")}
    return files, sorted(entry.name for entry in top.iterdir())


def wait_until_served(daemon, root, vnf, level):
    gbps, wanted = level

    def served():
        seen = daemon.vnf(vnf)
        is_measured = seen["rate_gbps"] == pytest.approx(gbps, rel=0.15)
        return is_measured and seen["guaranteed"] and grant(root, vnf) == wanted

    wait_for(served, f"{vnf} to hold {wanted} at {gbps} Gbps")


def test_schemata_rise_and_fall_with_traffic_and_sigterm_restores_the_host(network, root):
    as_found = snapshot(root)
    text = config(**{n: f'interface = "{n}", netns = "{network.name}"' for n in ("fw", "nat")})
    with (
        running_daemon(root.parent, text, "--root", root) as daemon,
        network.traffic("fw", 0, frame_bytes=1000) as to_fw,
        network.traffic("nat", 0, frame_bytes=1000) as to_nat,
    ):
        for fw, nat in [(LOW, HIGH), (MIDDLE, MIDDLE), (HIGH, LOW), (MIDDLE, LOW), (LOW, LOW)]:
            to_fw.set_rate(fw[0])
            to_nat.set_rate(nat[0])
            wait_until_served(daemon, root, "fw", fw)
            wait_until_served(daemon, root, "nat", nat)

        def are_disjoint():  # three reads, between which a tick may fall
            masks = [schemata(root, group)[0] for group in ("", "nfvpermit-fw", "nfvpermit-nat")]
            return sum(masks) == masks[0] | masks[1] | masks[2] == 0x7FF

        wait_for(are_disjoint, "the three groups to divide the cache")
        assert (root / "sys/fs/resctrl/nfvpermit-fw/cpus_list").read_text() == "2\n"
        assert daemon.stop() == 0
    assert snapshot(root) == as_found


def test_real_testpmd_drives_an_allocation_across_being_killed_and_restarted(network, root):
    with (
        tempfile.TemporaryDirectory() as short_folder,
        RealTestpmd(Path(short_folder), network, "fw") as testpmd,
        running_daemon(
            root.parent, config(fw=f'dpdk = "{testpmd.path}"'), "--root", root
        ) as daemon,
        network.traffic("fw", LOW[0], frame_bytes=1400) as traffic,
    ):
        wait_until_served(daemon, root, "fw", LOW)
        traffic.set_rate(HIGH[0])
        wait_until_served(daemon, root, "fw", HIGH)

        testpmd.kill()
        wait_for(lambda: "has no listener" in daemon.vnf("fw")["reason"], "the death to show")
        held = grant(root, "fw")
        assert daemon.after_ticks(2)["vnfs"][0]["rate_gbps"] is None
        assert grant(root, "fw") == held

        traffic.set_rate(MIDDLE[0])
        testpmd.start()
        wait_until_served(daemon, root, "fw", MIDDLE)
        assert daemon.stop() == 0
