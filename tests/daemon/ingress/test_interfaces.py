import os
import socket
import struct
from pathlib import Path

import pytest
from pyroute2.netlink.rtnl.ifstatsmsg import ifstatsmsg

from nfvpermit.daemon.ingress import IngressSettings, host_problems
from nfvpermit_drivers.network import link_stats, netlink
from tests.support.network import Network, peer_of


@pytest.fixture
def network():
    with Network("fw", "nat") as network:
        yield network


@pytest.fixture
def tick(sampler, clock):
    async def one_second_later(vnf="fw"):
        clock.now += 1
        return (await sampler.sample())[vnf]

    return one_second_later


@pytest.fixture
async def watched(sampler, network):
    """The network, with the sampler following its interface "fw"."""
    settings = IngressSettings(interface="fw", netns=network.name, frame_overhead=0)
    sampler.configure({"fw": settings}, Path())
    await sampler.prime()
    return network


def test_the_fields_read_at_fixed_offsets_are_those_that_pyroute2_parses():
    names = [name for name, _ in ifstatsmsg.ifstats64.fields]
    counters = struct.pack(f"={len(names)}Q", *range(len(names)))
    body = bytes(12) + struct.pack("=HH", 4 + len(counters), 1) + counters
    reply = struct.pack("=I12x", 16 + len(body)) + body
    message = ifstatsmsg(reply)
    message.decode()
    parsed = message.get_attr("IFLA_STATS_LINK_64")
    wanted = [
        "rx_packets",
        "tx_packets",
        "rx_bytes",
        "tx_bytes",
        "rx_dropped",
        "tx_dropped",
        "rx_missed_errors",
    ]
    assert link_stats._STATS.unpack_from(reply)[1:] == tuple(parsed[name] for name in wanted)


async def test_loopback_is_read_without_root(sampler, tick):
    sampler.configure({"fw": IngressSettings(interface="lo")}, Path())
    await sampler.prime()
    with socket.socket(type=socket.SOCK_DGRAM) as udp:
        udp.bind(("127.0.0.1", 0))
        for _ in range(50):
            udp.sendto(bytes(1000), udp.getsockname())
    assert (await tick()).gbps >= 50 * 1000 * 8 / 1e9


async def test_each_interface_and_direction_is_counted_exactly(sampler, clock, network):
    sources = {
        "fw": IngressSettings(interface="fw", netns=network.name),
        "sent": IngressSettings(interface=peer_of("fw"), netns=str(network.path), direction="tx"),
        "nat": IngressSettings(interface="nat", netns=network.name, frame_overhead=0),
    }
    sampler.configure(sources, Path())
    await sampler.prime()
    network.send("fw", 100, frame_bytes=101)
    network.send("nat", 10, frame_bytes=1000)
    clock.now += 2
    rates = await sampler.sample()
    assert rates["fw"][:3] == rates["sent"][:3] == pytest.approx((50e-6, 50e-6, None))
    assert rates["nat"][:3] == pytest.approx((40e-6, 5e-6, None))


async def test_an_interface_that_is_deleted_and_made_again_is_picked_up(watched, tick):
    watched.ip("link delete fw")
    assert "interface 'fw' does not exist in network namespace" in (await tick()).problem
    watched.add_pair("fw")
    watched.send("fw", 500)
    assert (await tick()).gbps is None
    watched.send("fw", 5)
    assert (await tick()).mpps == pytest.approx(5e-6)


async def test_a_name_that_passes_to_a_busier_interface_gives_no_leap(watched, tick):
    watched.send("nat", 500)
    churn = [f"link set dev nat mtu {mtu}" for mtu in range(1500, 1520)]  # overflows the events
    renames = ["link set dev fw down name old", "link set dev nat down name fw"]
    watched.ip(*churn, *renames, "link set dev fw up")
    assert (await tick()).gbps is None
    watched.send("nat", 5)
    assert (await tick()).mpps == pytest.approx(5e-6)


@pytest.mark.parametrize("seen_missing", [True, False])
async def test_a_namespace_that_is_deleted_and_made_again_is_picked_up(watched, tick, seen_missing):
    watched.delete()
    if seen_missing:
        assert "does not exist; `ip netns list`" in (await tick()).problem
    watched.create()
    watched.add_pair("fw")
    watched.send("fw", 500)
    assert (await tick()).gbps is None
    watched.send("fw", 5)
    assert (await tick()).mpps == pytest.approx(5e-6)


async def test_a_reload_keeps_history_and_closes_what_is_no_longer_needed(sampler, network, tick):
    def descriptors():
        return len(list(Path("/proc/self/fd").iterdir()))

    before, home = descriptors(), Path("/proc/thread-self/ns/net").readlink()
    fw, nat = (IngressSettings(interface=name, netns=network.name) for name in ("fw", "nat"))
    sampler.configure({"fw": fw}, Path())
    await sampler.prime()
    network.send("fw", 5)
    sampler.configure({"fw": fw, "nat": nat}, Path())
    await sampler.prime()
    assert (await tick()).mpps == pytest.approx(5e-6)
    sampler.configure({}, Path())
    assert descriptors() <= before
    assert Path("/proc/thread-self/ns/net").readlink() == home


def test_a_mistyped_namespace_is_reported_and_never_created():
    name = f"nfvpermit-test-{os.urandom(4).hex()}"
    [problem] = host_problems(IngressSettings(interface="lo", netns=name), Path())
    assert f"network namespace '{name}' does not exist" in problem
    assert not (netlink.NAMED_NAMESPACES / name).exists()


def test_check_names_a_file_that_is_no_namespace(tmp_path):
    assert host_problems(IngressSettings(interface="lo"), tmp_path) == []
    os.mkfifo(tmp_path / "pipe")
    [problem] = host_problems(IngressSettings(interface="lo", netns=f"{tmp_path}/pipe"), tmp_path)
    assert "is not a network namespace" in problem
