"""DPDK ports with the faults that people report, read through a telemetry socket.

Each file gives the offered packets a second (`pps`) and their size (`frame`), and then its fault.
"""

import json
from contextlib import closing
from pathlib import Path

import pytest

from nfvpermit.daemon.ingress.meter import Meter
from nfvpermit.daemon.ingress.refresh import LOOK_EVERY_S
from nfvpermit.daemon.ingress.settings import DEFAULT_FRAME_OVERHEAD
from nfvpermit_drivers.network.dpdk import Telemetry
from nfvpermit_drivers.network.port_counters import Reading
from tests.support.dpdk import FakeTelemetry

TICKS = 20


def set_counters(server, port, at_s):
    if period_s := port.get("refresh_s"):
        at_s -= at_s % period_s
    offered = round(port["pps"] * at_s)
    missed = round(port["pps"] * port.get("drop", 0) * max(at_s - port.get("drop_after_s", 0), 0))
    received = offered - missed
    octets = port["frame"] * (offered if port.get("bytes_include_missed") else received)
    if port.get("has_stats", True):
        server.ports[0] = {"ipackets": received, "ibytes": octets, "imissed": missed}
    else:
        server.ports[0] = None
        server.others["/ethdev/xstats"] = {
            "rx_good_packets": received,
            "rx_good_bytes": octets,
            "rx_missed_errors": missed,
        }


async def rates_of(port, socket_path, start_s):
    """The rate at each tick, with readings between ticks whenever the meter asks for one."""
    meter, rates = Meter(DEFAULT_FRAME_OVERHEAD), []
    with FakeTelemetry(socket_path) as server, closing(Telemetry(socket_path, 60)) as telemetry:

        async def read(at_s):
            set_counters(server, port, at_s)
            return Reading(await telemetry.read(0), at_s)

        for tick_s in (start_s + tick for tick in range(TICKS)):
            meter.add(await read(now_s := tick_s))
            rates.append(meter.rate)
            while (now_s := max(meter.look_at_s, now_s + LOOK_EVERY_S)) < tick_s + 1:
                meter.look(await read(now_s))
    return rates


@pytest.mark.parametrize("start_s", [0.1, 0.7])
@pytest.mark.parametrize(
    ("name", "gbps", "last_loss", "known_from_tick"),
    [
        ("dpdk-bytes-include-missed.json", 3.2, 0.5, 1),
        ("dpdk-guard-bytes-exclude-missed.json", 3.2, 0.5, 1),
        ("dpdk-20-08.json", 3.2, 0, 1),
        ("dpdk-refresh-1.25s.json", 6.4, 0, 3),
    ],
)
async def test_the_rate_is_right(socket_folder, start_s, name, gbps, last_loss, known_from_tick):
    port = json.loads(Path(__file__).with_name(name).read_text())
    rates = await rates_of(port, socket_folder / "telemetry", start_s)
    known = [rate.gbps for rate in rates if rate.gbps is not None]
    assert known == pytest.approx([gbps] * len(known), rel=0.05)
    assert all(rate.gbps for rate in rates[known_from_tick:])
    assert rates[-1].loss_ratio == pytest.approx(last_loss, abs=0.001)
