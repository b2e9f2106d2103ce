"""The counters of Open vSwitch ports.

The database refreshes its statistics only every 5 s, so it is asked just where a port is. The
counters come from the port's bridge through OpenFlow, and are always fresh.
"""

import asyncio
import errno
import math
import time
from dataclasses import dataclass
from pathlib import Path

from nfvpermit_drivers.errors import DriverError
from nfvpermit_drivers.network import ovsdb
from nfvpermit_drivers.network.openflow import LOCAL_PORT, UNKNOWN, Bridge, PortStats, WrongVersion
from nfvpermit_drivers.network.port_counters import SOFTWARE_PORT, Direction, PortCounters

ANSWER_TIMEOUT_S = 2.0
LINK_CHECK_S = 0.5  # how often a bridge is asked which of its ports are down, at most
_LOCAL_PORT_IN_DATABASE = 65534
_WITHOUT_DROPS = SOFTWARE_PORT._replace(counts_missed=False)


@dataclass
class _Port:
    bridge_name: str
    bridge: Bridge
    number: int
    generation: int
    latest: PortStats | None = None


class Switch:
    """The Open vSwitch whose sockets are in one folder, with one connection to each bridge."""

    def __init__(self, folder: Path, timeout_s: float = ANSWER_TIMEOUT_S) -> None:
        self._folder = folder
        self._timeout_s = timeout_s
        self._bridges: dict[str, Bridge] = {}
        self._ports: dict[str, _Port] = {}
        self._ports_down: dict[str, tuple[float, set[int]]] = {}
        self._generation = 0
        self._finding, self._checking = asyncio.Lock(), asyncio.Lock()

    async def read(self, name: str, direction: Direction = "tx") -> PortCounters:
        """What the switch has sent to an interface, or received from it. Never blocks."""
        try:
            async with asyncio.timeout(self._timeout_s):
                port, stats = await self._read(name)
        except (OSError, EOFError, ValueError) as error:
            if failed := self._ports.pop(name, None):
                failed.bridge.close(error)
            raise self._explain(name, error) from None
        packets, octets, missed = stats[1:6:2] if direction == "tx" else stats[0:6:2]
        if packets == UNKNOWN:
            raise DriverError(
                f"Open vSwitch has no counters for {name!r}; its guest is off, paused or "
                "has no driver for it"
            )
        return PortCounters(
            packets,
            0 if octets == UNKNOWN else octets,
            0 if missed == UNKNOWN else missed,
            (port.generation,),
            _WITHOUT_DROPS if missed == UNKNOWN else SOFTWARE_PORT,
        )

    def close(self) -> None:
        """Hang up on every bridge."""
        for bridge in self._bridges.values():
            bridge.close()
        self._bridges, self._ports = {}, {}

    async def _read(self, name: str) -> tuple[_Port, PortStats]:
        port, stats = self._ports.get(name), None
        if port and not port.bridge.failure:
            stats = await port.bridge.port_stats(port.number)
        # If the port's age has fallen, a new port has taken over the number.
        if not port or not stats or (port.latest and stats[-2:] < port.latest[-2:]):
            self._ports.pop(name, None)
            port = self._ports[name] = await self._find(name)
            stats = await port.bridge.port_stats(port.number)
        if stats is None:
            raise DriverError(f"bridge {port.bridge_name!r} has not opened {name!r} yet")
        latest, port.latest = port.latest, stats
        has_packets_moved = latest is not None and stats[:2] != latest[:2]
        if not has_packets_moved and stats.tx_packets != UNKNOWN and await self._is_down(port):
            raise DriverError(
                f"Open vSwitch interface {name!r} is down; check its link or its guest",
                errno.ENETDOWN,
            )
        return port, stats

    async def _find(self, name: str) -> _Port:
        async with self._finding:
            bridge_name, number = await ovsdb.locate(self._folder / "db.sock", name)
            bridge = self._bridges.get(bridge_name)
            if bridge is None or bridge.failure:
                bridge = await Bridge.connect(self._folder / f"{bridge_name}.mgmt")
                self._bridges[bridge_name] = bridge
        self._generation += 1
        self._ports_down.pop(bridge_name, None)
        number = LOCAL_PORT if number == _LOCAL_PORT_IN_DATABASE else number
        return _Port(bridge_name, bridge, number, self._generation)

    async def _is_down(self, port: _Port) -> bool:
        async with self._checking:
            checked_s, down = self._ports_down.get(port.bridge_name, (-math.inf, set()))
            if time.monotonic() - checked_s >= LINK_CHECK_S:
                down = await port.bridge.ports_down()
                self._ports_down[port.bridge_name] = time.monotonic(), down
        return port.number in down

    def _explain(self, name: str, error: Exception) -> DriverError:
        code = getattr(error, "errno", None)
        if isinstance(error, TimeoutError) or code == errno.EAGAIN:
            reason = "does not answer; see whether it is stopped or hung"
        elif isinstance(error, WrongVersion):
            reason = (
                f"refuses OpenFlow 1.3 on the bridge of {name!r}; add OpenFlow13 to `protocols`"
            )
        elif code in (errno.ENOENT, errno.ECONNREFUSED):
            reason = "is not running; start ovsdb-server and ovs-vswitchd, or set `ovs_dir`"
        elif isinstance(error, PermissionError):
            reason = "cannot be read by this user; run as root"
        elif isinstance(error, EOFError | ConnectionError):
            reason = "hung up; it may be restarting"
        else:
            reason = f"cannot be read ({error}); check `ovs_dir`"
        return DriverError(f"Open vSwitch in {self._folder} {reason}", code)
