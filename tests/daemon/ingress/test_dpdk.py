import asyncio
import json
from contextlib import closing, suppress

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from nfvpermit.daemon.ingress import IngressSampler, IngressSettings, host_problems
from nfvpermit.daemon.ingress import sampler as sampler_module
from nfvpermit_drivers.errors import DriverError
from nfvpermit_drivers.network.dpdk import Telemetry, parse_stats
from tests.support.dpdk import FakeTelemetry

PORT_0 = IngressSettings(dpdk="telemetry", frame_overhead=0, refresh=0)
COUNT = st.integers(0, 2**64 - 1)
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["/ethdev/stats", "ipackets", "ibytes"]), inner)
    ),
    max_leaves=8,
)


@pytest.fixture
def server(socket_folder):
    with FakeTelemetry(socket_folder / "telemetry") as server:
        yield server


@given(COUNT, COUNT, COUNT, st.dictionaries(st.text("qxo_", min_size=1), COUNT))
def test_the_parser_reads_any_counters_among_other_keys(packets, octets, missed, others):
    stats = others | {"ipackets": packets, "ibytes": octets, "imissed": missed}
    assert parse_stats(json.dumps({"/ethdev/stats": stats}).encode())[:3] == (
        packets,
        octets,
        missed,
    )


@given(st.binary() | JSON.map(lambda value: json.dumps(value).encode()))
@example(b'{"x":' + b"[" * 60_000)
@example(b'{"/ethdev/stats":{"ipackets":1,"ibytes":' + b"9" * 5000 + b"}}")
@example(b'{"/ethdev/stats":{"ipackets":1,"ibytes":18446744073709551616}}')
@example(b'{"/ethdev/stats":{"ipackets":-1,"ibytes":true}}')
@example(b'{"\xff":null}')
def test_the_parser_gives_sound_counters_or_a_value_error(reply):
    with suppress(ValueError):
        counters = parse_stats(reply)
        assert counters is None or all(type(n) is int and 0 <= n < 2**64 for n in counters[:3])


async def test_ports_share_one_connection_and_count_received_plus_missed(sampler, server, tick):
    server.ports[3] = dict(server.ports[0])
    sources = {"fw": PORT_0, "nat": IngressSettings(dpdk="telemetry", port=3)}
    sampler.configure(sources, server.path.parent)
    await sampler.prime()
    server.count(0, ipackets=1_000_000, ibytes=500_000_000, imissed=500_000)
    server.count(3, ipackets=1_000_000)  # as net_null does, it counts no bytes
    rates = await tick()
    assert rates["fw"][:3] == pytest.approx((6, 1.5, None))
    assert rates["nat"][:3] == pytest.approx((0.672, 1, None))
    assert len(server.clients) == 1


@pytest.mark.parametrize("seen_dead", [True, False])
async def test_a_restart_with_the_same_pid_gives_no_leap(sampler, socket_folder, tick, seen_dead):
    sampler.configure({"fw": PORT_0}, socket_folder)
    with FakeTelemetry(socket_folder / "telemetry"):
        await sampler.prime()
    if seen_dead:
        assert "has no listener" in (await tick())["fw"].problem
    with FakeTelemetry(socket_folder / "telemetry") as server:
        server.count(ipackets=10**9, ibytes=10**11)
        assert "second reading" in (await tick())["fw"].problem
        server.count(ipackets=1000, ibytes=125_000)
        assert (await tick())["fw"].gbps == pytest.approx(0.001)


@pytest.mark.parametrize("garbage", [b"\xff\xfe", b"[]", b'{"/ethdev/stats":{"ipackets":"1"}}'])
async def test_garbage_is_reported_and_survived(sampler, server, tick, garbage):
    sampler.configure({"fw": PORT_0}, server.path.parent)
    await sampler.prime()
    server.garbage = garbage
    assert "does not speak DPDK telemetry" in (await tick())["fw"].problem
    server.garbage = None
    await tick()
    assert (await tick())["fw"].gbps == 0


async def test_a_stalled_application_holds_up_no_tick_and_no_other_vnf(
    sampler, server, clock, tick, monkeypatch
):
    sampler.configure({"fw": PORT_0, "nat": IngressSettings(push=True)}, server.path.parent)
    sampler.report("nat", 2)
    await sampler.prime()
    server.count(ipackets=1000, ibytes=125_000)
    await tick()
    server.answering.clear()
    monkeypatch.setattr(sampler_module, "MAX_WAIT_S", 0.004)
    assert (await tick())["fw"].gbps == pytest.approx(0.001)
    rates = await tick()
    assert "stopped answering" in rates["fw"].problem
    assert rates["nat"].gbps == 2

    server.answering.set()
    async with asyncio.timeout(30):
        while (await tick())["fw"].gbps != 0:
            await asyncio.sleep(0.05)


async def test_a_source_can_be_dropped_while_its_answer_is_awaited(sampler, server, clock):
    server.answering.clear()
    sampler.configure({"fw": PORT_0}, server.path.parent)
    await sampler.prime()
    sampler.configure({}, server.path.parent)
    server.answering.set()
    with closing(Telemetry(server.path, timeout_s=30)) as other:  # it gets the same descriptor
        assert (await other.read(0)).packets == 0
    await asyncio.sleep(0)
    assert asyncio.all_tasks() == {asyncio.current_task()}


async def test_silence_ends_in_an_error(server):
    server.answering.clear()
    with pytest.raises(DriverError, match="does not answer"):
        await Telemetry(server.path, timeout_s=0.01).read(0)


async def test_the_eleventh_client_is_told_why_it_is_refused(server):
    clients = [Telemetry(server.path, timeout_s=30) for _ in range(10)]
    for client in clients:
        await client.read(0)
    [problem] = host_problems(PORT_0, server.path.parent)
    assert "10 telemetry clients" in problem
    for client in clients:
        client.close()


def test_check_names_a_missing_socket_or_port(server):
    folder = server.path.parent
    assert host_problems(PORT_0, folder) == []
    assert "--file-prefix" in host_problems(IngressSettings(dpdk="other"), folder)[0]
    [problem] = host_problems(IngressSettings(dpdk="telemetry", port=7), folder)
    assert "has no port 7; set port to one of 0" in problem


async def test_dpdk_before_20_11_is_read_through_xstats(sampler, server, tick):
    server.ports[0] = None
    totals = dict.fromkeys(["rx_good_packets", "rx_good_bytes", "rx_missed_errors"], 0)
    server.others["/ethdev/xstats"] = totals
    sampler.configure({"fw": IngressSettings(dpdk="telemetry")}, server.path.parent)
    await sampler.prime()
    totals.update(rx_good_packets=300_000, rx_good_bytes=300_000 * 976, rx_missed_errors=100_000)
    assert (await tick())["fw"][:4] == pytest.approx((3.2, 0.4, None, 0.25))


async def test_a_link_that_is_down_is_unknown(sampler, server, tick):
    sampler.configure({"fw": PORT_0}, server.path.parent)
    await sampler.prime()
    assert (await tick())["fw"].gbps == 0
    server.others["/ethdev/link_status"] = {"status": "DOWN"}
    assert "port 0 of the DPDK application" in (await tick())["fw"].problem


@pytest.mark.parametrize(("mtu", "gbps"), [(1500, 1), (9000, 2)])
async def test_the_mtu_tells_jumbo_frames_from_missed_bytes(sampler, server, tick, mtu, gbps):
    server.others["/ethdev/info"] = {"mtu": mtu}
    sampler.configure({"fw": PORT_0}, server.path.parent)
    await sampler.prime()
    server.count(ipackets=62_500, ibytes=125_000_000, imissed=62_500)
    assert (await tick())["fw"].gbps == pytest.approx(gbps)


@pytest.mark.parametrize(
    ("refresh_s", "included"),
    [(1.25, False), (0.025, True), (0.025, False)],
    ids=["refresh 1.25 s", "bytes include missed", "bytes exclude missed"],
)
async def test_a_steady_rate_reads_steady_as_drops_begin(
    sampler, server, clock, tick, refresh_s, included
):
    sampler.configure({"fw": IngressSettings(dpdk="telemetry")}, server.path.parent)
    rates = []
    for second in range(30):
        counted_s = round(second / refresh_s, 6) // 1 * refresh_s
        offered, missed = round(400_000 * counted_s), round(200_000 * max(counted_s - 9, 0))
        sized = offered if included else offered - missed
        server.ports[0] = {"ipackets": offered - missed, "ibytes": 976 * sized, "imissed": missed}
        rates.append((await tick())["fw"])
    assert 0 not in [rate.gbps for rate in rates]
    # This sampler takes no readings between ticks, so it finds the period slowly.
    assert [rate.gbps for rate in rates[7:15]] == pytest.approx([3.2] * 8, rel=0.1)
    assert [rate.gbps for rate in rates[15:]] == pytest.approx([3.2] * 15, rel=0.05)
    assert rates[-1].loss_ratio == pytest.approx(0.5)


async def test_a_new_port_is_read_between_ticks_until_the_sampler_closes(server, clock, tick):
    with closing(IngressSampler(clock)) as sampler:
        sampler.configure({"fw": IngressSettings(dpdk="telemetry")}, server.path.parent)
        await sampler.prime()
        before = server.answered
        async with asyncio.timeout(30):
            while server.answered < before + 6:
                await asyncio.sleep(0.01)
    assert sampler._next_look is None


async def test_a_fault_in_a_driver_does_not_leave_the_last_rate_standing(
    sampler, server, tick, monkeypatch
):
    sampler.configure({"fw": PORT_0}, server.path.parent)
    await sampler.prime()
    server.count(ipackets=1000, ibytes=125_000)
    assert (await tick())["fw"].gbps == pytest.approx(0.001)

    async def fail(*_):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(Telemetry, "_read_totals", fail)
    rate = (await tick())["fw"]
    assert (rate.gbps, "can't start new thread" in rate.problem) == (None, True)
