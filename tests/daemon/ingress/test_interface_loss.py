"""Real packets that real veths and taps lose, each in its own place."""

import errno
import os
import socket
from contextlib import suppress
from pathlib import Path

import pytest

from nfvpermit.daemon.ingress import IngressSettings, host_problems
from nfvpermit_drivers.network import link_stats, links, netlink
from nfvpermit_drivers.network.interfaces import Interfaces
from tests.support.network import ETHERTYPE, Network, peer_of
from tests.support.waiting import wait_for


@pytest.fixture
def network():
    with Network("fw") as network:
        yield network


@pytest.fixture
def measure(sampler, clock):
    """The rate of one source over a second in which `send` is called."""

    async def over(send, network, interface="fw", **keys):
        settings = IngressSettings(interface=interface, netns=network.name, **keys)
        sampler.configure({"fw": settings}, Path())
        await sampler.sample()
        send()
        clock.now += 1
        return (await sampler.sample())["fw"]

    return over


def counts(rate):
    """Packets offered and lost, and the loss."""
    return round(rate.mpps * 1e6), rate.lost_packets, pytest.approx(rate.loss_ratio)


def send_some_too_large(sender):
    sender.send("fw", 300, frame_bytes=1000)
    sender.send("fw", 100, frame_bytes=1100)


@pytest.mark.parametrize("has_reader", [True, False])
async def test_what_a_veth_refuses_counts_once_from_either_end(network, measure, has_reader):
    """With no reader, the 300 that arrive are in rx_dropped too."""
    network.ip("link set dev fw mtu 1000")
    with network.reader("fw", ETHERTYPE if has_reader else 0):
        received = await measure(lambda: send_some_too_large(network), network)
        sent = await measure(
            lambda: send_some_too_large(network), network, peer_of("fw"), direction="tx"
        )
    assert counts(received) == counts(sent) == (400, 100, 0.25)


@pytest.fixture
def pod(network):
    """A namespace that has taken over "fw", whose peer stays in `network`."""
    with Network() as pod:
        network.ip(f"link set dev fw netns {pod.name}")
        pod.ip("link set dev fw addrgenmode none", "link set dev fw mtu 1000 up")
        network.wait_until_up(peer_of("fw"))
        yield pod


async def test_a_peer_in_another_namespace_is_followed(network, pod, measure):
    assert counts(await measure(lambda: send_some_too_large(network), pod)) == (400, 100, 0.25)


def refuse(*_):
    raise OSError(errno.EPERM, "no CAP_NET_ADMIN")


def test_a_peer_in_the_daemons_namespace_needs_no_further_right(network, pod, monkeypatch, clock):
    monkeypatch.setattr(link_stats, "foreign_tx_dropped", refuse)
    with network.process() as daemon:
        monkeypatch.setattr(links.os, "getpid", lambda: daemon.pid)
        home = Interfaces(clock, network.name)
        inside = Interfaces(clock, pod.name, home)
        send_some_too_large(network)
        counters = inside.read("fw").counters
        monkeypatch.undo()
    inside.close()
    home.close()
    assert (counters.packets, counters.missed) == (300, 100)


async def test_a_peer_that_may_not_be_read_leaves_loss_unknown(network, pod, measure, monkeypatch):
    monkeypatch.setattr(link_stats, "foreign_tx_dropped", refuse)
    with pod.reader("fw"):
        rate = await measure(lambda: send_some_too_large(network), pod)
        assert rate.loss_ratio is None
        assert "rx_dropped" in rate.warning
        rate = await measure(lambda: send_some_too_large(network), pod, rx_dropped=True)
    assert counts(rate) == (400, 100, 0.25)


async def test_what_the_senders_qdisc_drops_is_loss(network, measure):
    await measure(lambda: None, network)
    network.tc(f"qdisc add dev {peer_of('fw')} root tbf rate 10gbit burst 1mb limit 1050")
    assert counts(await measure(lambda: send_some_too_large(network), network)) == (400, 100, 0.25)


def drain(read):
    taken = 0
    with suppress(BlockingIOError):
        while read(2048):
            taken += 1
    return taken


async def test_a_tap_whose_reader_is_too_slow(network, measure):
    with network.tap("vm", queue=100) as tap:
        taken = []

        def send():
            for _ in range(4):
                network.send_out("vm", 250)
                taken.append(drain(lambda size: os.read(tap.fileno(), size)))

        rate = await measure(send, network, "vm", direction="tx")
    assert 0 < sum(taken) < 1000
    assert counts(rate) == (1000, 1000 - sum(taken), 1 - sum(taken) / 1000)


async def test_a_packet_socket_whose_reader_is_too_slow(network, measure):
    network.add_pair("other")
    with network.reader("fw") as reader, network.reader("other"):

        def send():
            network.send("fw", 1000)
            network.send("other", 1000)

        rate = await measure(send, network, socket_drops=True)
        lost = 1000 - drain(reader.recv)
    assert lost > 0
    assert counts(rate) == (1000, lost, lost / 1000)
    assert (await measure(lambda: None, network, socket_drops=True)).lost_packets == lost


async def test_a_udp_socket_whose_reader_is_too_slow(network, measure):
    network.ip("link set dev lo up")
    kind = socket.SOCK_DGRAM | socket.SOCK_NONBLOCK
    with netlink.inside(network.path, lambda: socket.socket(type=kind))[1] as udp:
        udp.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 32768)
        udp.bind(("127.0.0.1", 0))

        def send():
            for _ in range(500):
                udp.sendto(bytes(1000), udp.getsockname())

        rate = await measure(send, network, "lo", socket_drops=True)
        lost = 500 - drain(udp.recv)
    assert lost > 0
    assert counts(rate) == (500, lost, lost / 500)


@pytest.mark.parametrize(("end", "words"), [("fw", "set it up"), (peer_of("fw"), "no carrier")])
async def test_an_idle_veth_is_zero_and_one_that_is_down_is_unknown(network, measure, end, words):
    assert (await measure(lambda: None, network))[:4] == (0, 0, None, 0)
    network.ip(f"link set dev {end} down")
    wait_for(lambda: network.state("fw") != "UP", "the kernel to announce it")
    rate = await measure(lambda: None, network)
    assert rate.gbps is None
    assert words in rate.problem
    network.ip(f"link set dev {end} up")
    assert (await measure(lambda: None, network)).gbps == 0


@pytest.mark.parametrize(
    ("name", "remedy"), [("FW0", "did you mean 'fw'?"), ("ens3", "use one of 'lo', ")]
)
def test_a_mistyped_interface_is_told_the_nearest_real_one(network, name, remedy):
    [problem] = host_problems(IngressSettings(interface=name, netns=network.name), Path())
    assert f"{name!r} does not exist in network namespace {network.name!r}; {remedy}" in problem


def test_the_drivers_name_is_read_in_the_interfaces_namespace(network):
    with netlink.inside(network.path, netlink.open_socket)[1] as queries:
        assert links._driver(queries, "fw") == "veth"


async def test_a_few_among_many_interfaces_are_read_one_by_one(network, measure, monkeypatch):
    network.add_pair(*(f"other{index}" for index in range(5)))
    await measure(lambda: None, network)
    monkeypatch.setattr(link_stats, "all_stats", None)
    assert counts(await measure(lambda: network.send("fw", 7), network)) == (7, 0, 0)
