import asyncio

import pytest

from nfvpermit.daemon.ingress import IngressSettings, host_problems
from nfvpermit_drivers.errors import DriverError
from nfvpermit_drivers.network import ovs
from tests.support.ovs import UNKNOWN, FakeSwitch

VM = IngressSettings(ovs="vhu0", ovs_dir=".", frame_overhead=0)


@pytest.fixture
async def switch(socket_folder, monkeypatch):
    monkeypatch.setattr(ovs, "LINK_CHECK_S", 0)
    async with FakeSwitch(socket_folder, "vhu0", "a-name-of-over-15-bytes") as switch:
        yield switch


@pytest.fixture
async def watched(sampler, switch, tick):
    sampler.configure({"fw": VM}, switch.folder)
    await sampler.prime()
    return switch.ports["vhu0"]


async def test_ports_share_a_connection_and_count_sent_plus_dropped(sampler, switch, tick):
    other = IngressSettings(ovs="a-name-of-over-15-bytes", ovs_dir=".", direction="rx")
    sampler.configure({"fw": VM, "nat": other}, switch.folder)
    await sampler.prime()
    switch.ports["vhu0"].update(tx_packets=256, tx_bytes=256_000, tx_dropped=744, rx_packets=9)
    switch.ports[other.ovs].update(rx_packets=1000, rx_bytes=101_000, rx_dropped=UNKNOWN)
    assert (await tick())["fw"][:5] == pytest.approx((0.008, 0.001, None, 0.744, 744))
    switch.ports[other.ovs].update(rx_packets=2000, rx_bytes=202_000)
    assert (await tick())["nat"][:5] == pytest.approx((0.001, 0.001, None, None, None))
    assert switch.connections == 1
    assert switch.echoes_answered == 1


async def test_a_guest_that_is_gone_is_unknown_and_its_return_is_no_burst(watched, tick):
    watched.update(tx_packets=UNKNOWN, tx_bytes=UNKNOWN, tx_dropped=UNKNOWN)
    assert "its guest is off" in (await tick())["fw"].problem
    watched.update(tx_packets=0, tx_bytes=0, tx_dropped=10**6)
    assert (await tick())["fw"].gbps is None
    assert (await tick())["fw"][:5] == (0, 0, None, 0, 0)


async def test_a_link_that_is_down_is_unknown(watched, tick):
    watched["is_down"] = True
    assert "'vhu0' is down" in (await tick())["fw"].problem


@pytest.mark.parametrize("change", [{"number": 9}, {"age_s": 1}], ids=["number", "same number"])
async def test_a_port_that_is_made_again_is_followed(watched, tick, change):
    watched.update(change, tx_packets=10**6)
    assert "was replaced" in (await tick())["fw"].problem
    watched["tx_packets"] += 1000
    assert (await tick())["fw"].mpps == pytest.approx(0.001)


async def test_a_switch_that_restarts_is_followed(sampler, socket_folder, tick):
    sampler.configure({"fw": VM}, socket_folder)
    assert "is not running" in (await tick())["fw"].problem
    for _ in range(2):
        async with FakeSwitch(socket_folder, "vhu0"):
            assert [(await tick())["fw"].gbps for _ in range(2)] == [None, 0]
        assert (await tick())["fw"].gbps is None


@pytest.mark.parametrize(
    ("fault", "name", "words"),
    [
        ({}, "vhu1", "has no interface 'vhu1'; did you mean 'vhu0'?"),
        ({"version": 1}, "vhu0", "add OpenFlow13"),
        ({"bridge_garbage": b"HTTP/1.1 400 Bad"}, "vhu0", "not OpenFlow"),
        ({"bridge_garbage": bytes(8)}, "vhu0", "not OpenFlow"),
        ({"database_garbage": b"SSH-2.0"}, "vhu0", "not JSON"),
        ({"database_garbage": b'{"result":null}'}, "vhu0", "lacks the rows"),
    ],
)
async def test_check_names_the_fault(switch, fault, name, words):
    vars(switch).update(fault)
    settings = IngressSettings(ovs=name, ovs_dir=".")
    [problem] = await asyncio.to_thread(host_problems, settings, switch.folder)
    assert words in problem


async def test_a_port_that_the_switch_could_not_open(switch, watched, tick):
    watched["number"] = -1
    assert "has not opened interface 'vhu0' ('No such device')" in (await tick())["fw"].problem


async def test_silence_ends_in_an_error(switch):
    switch.bridge_garbage = b""
    client = ovs.Switch(switch.folder, timeout_s=0.05)
    with pytest.raises(DriverError, match="does not answer"):
        await client.read("vhu0")
    client.close()
