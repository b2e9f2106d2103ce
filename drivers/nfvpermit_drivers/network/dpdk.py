"""Port counters from a DPDK application's telemetry socket (version 2, DPDK 20.05 and later)."""

import asyncio
import errno
import socket
from contextlib import suppress
from pathlib import Path
from typing import Annotated, TypeVar

import msgspec

from nfvpermit_drivers.errors import DriverError
from nfvpermit_drivers.network.port_counters import FRAME_HEADER_BYTES, PortCounters, PortTraits

T = TypeVar("T")

MAX_REPLY_BYTES = 65536  # DPDK sends at most 16,384
ANSWER_TIMEOUT_S = 2.0
_MAX_PORTS_LISTED = 16

_Count = Annotated[int, msgspec.Meta(ge=0)]


class _Greeting(msgspec.Struct):
    pid: int


class _Stats(msgspec.Struct):
    ipackets: _Count
    ibytes: _Count
    # rx_nombuf is left out: it counts failed allocations, and the packets lost to them are here.
    imissed: _Count = 0


class _StatsReply(msgspec.Struct):
    stats: _Stats | None = msgspec.field(name="/ethdev/stats")


class _ExtendedStats(_Stats):
    ipackets: _Count = msgspec.field(name="rx_good_packets")
    ibytes: _Count = msgspec.field(name="rx_good_bytes")
    imissed: _Count = msgspec.field(name="rx_missed_errors", default=0)


class _Details(msgspec.Struct):
    status: str = "UP"
    mtu: _Count = 1500


class _DetailsReply(msgspec.Struct):
    link: _Details | None = msgspec.field(name="/ethdev/link_status", default=None)
    info: _Details | None = msgspec.field(name="/ethdev/info", default=None)


class _ExtendedStatsReply(msgspec.Struct):
    stats: _ExtendedStats | None = msgspec.field(name="/ethdev/xstats")


class _PortList(msgspec.Struct):
    ports: list[int] | None = msgspec.field(name="/ethdev/list")


def parse_stats(reply: bytes, *, extended: bool = False) -> PortCounters | None:
    """The counters in a reply to /ethdev/stats or xstats; None for an unknown port or command.

    Raises ValueError for anything else.
    """
    stats = (_decode(reply, _ExtendedStatsReply) if extended else _decode(reply, _StatsReply)).stats
    if stats is None:
        return None
    if max(stats.ipackets, stats.ibytes, stats.imissed) >= 2**64:
        raise ValueError("a counter has more than 64 bits")
    return PortCounters(stats.ipackets, stats.ibytes, stats.imissed)


def _decode(reply: bytes, into: type[T]) -> T:
    try:
        return msgspec.json.decode(reply, type=into)
    except (msgspec.DecodeError, RecursionError) as error:
        raise ValueError(str(error)) from None


class Telemetry:
    """One connection to one application, made again when needed. DPDK allows only ten at once."""

    def __init__(self, path: Path, timeout_s: float = ANSWER_TIMEOUT_S) -> None:
        self._path = path
        self._timeout_s = timeout_s
        self._socket: socket.socket | None = None
        self._connections = 0
        self._needs_xstats = False
        self._latest: dict[int, PortCounters] = {}
        self._turn = asyncio.Lock()

    async def read(self, port: int) -> PortCounters:
        """What a port has received and missed. Never blocks the event loop."""
        async with self._turn:
            try:
                async with asyncio.timeout(self._timeout_s):
                    return await self._read_or_reconnect(port)
            except (OSError, EOFError, ValueError) as error:
                self.close()
                raise self._explain(error) from None
            except asyncio.CancelledError:
                self.close()  # or the next question would get this one's answer
                raise

    def close(self) -> None:
        """Hang up. A read in progress must have been cancelled."""
        if self._socket is not None:
            # Now, and not when that read unwinds: by then the descriptor may be someone else's.
            with suppress(RuntimeError):
                asyncio.get_running_loop().remove_reader(self._socket)
            self._socket.close()
            self._socket = None

    async def _read_or_reconnect(self, port: int) -> PortCounters:
        if self._socket is not None:
            try:
                return await self._read(self._socket, port)
            except (ConnectionError, EOFError):
                self.close()
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET | socket.SOCK_NONBLOCK)
        self._connections += 1
        self._needs_xstats, self._latest = False, {}
        self._socket.connect(str(self._path))  # a Unix socket connects or fails at once
        _decode(await _receive(self._socket), _Greeting)
        return await self._read(self._socket, port)

    async def _read(self, connection: socket.socket, port: int) -> PortCounters:
        counters = await self._read_totals(connection, port)
        if latest := self._latest.get(port):
            traits = latest.traits
        else:
            mtu = (await _details(connection, b"/ethdev/info,%d" % port)).mtu
            traits = PortTraits(largest_frame=mtu + FRAME_HEADER_BYTES)
        # Not the pid: in a container it is the same after a restart.
        counters = self._latest[port] = PortCounters(*counters[:3], (self._connections,), traits)
        if latest in (None, counters):  # a port that counts is up
            link = await _details(connection, b"/ethdev/link_status,%d" % port)
            if link.status == "DOWN":
                raise DriverError(
                    f"port {port} of the DPDK application at {self._path} is down; "
                    "check its cable, and that the application has started it",
                    errno.ENETDOWN,
                )
        return counters

    async def _read_totals(self, connection: socket.socket, port: int) -> PortCounters:
        if not self._needs_xstats and (
            counters := parse_stats(await _ask(connection, b"/ethdev/stats,%d" % port))
        ):
            return counters
        # Before DPDK 20.11 there is only this command, which reads every register of the NIC.
        if counters := parse_stats(
            await _ask(connection, b"/ethdev/xstats,%d" % port), extended=True
        ):
            self._needs_xstats = True
            return counters
        self._needs_xstats = False
        ports = _decode(await _ask(connection, b"/ethdev/list"), _PortList).ports or []
        if port in ports:
            raise DriverError(
                f"the DPDK application at {self._path} gives no counters for port {port}; "
                "see whether it has started the port"
            )
        listed = ", ".join(map(str, ports[:_MAX_PORTS_LISTED]))
        remedy = f"set port to one of {listed}" if ports else "it has no ports yet"
        raise DriverError(f"the DPDK application at {self._path} has no port {port}; {remedy}")

    def _explain(self, error: Exception) -> DriverError:
        code = getattr(error, "errno", None)
        if isinstance(error, TimeoutError) or code == errno.EAGAIN:
            reason = "does not answer; see whether the application is stopped or hung"
        elif code == errno.ENOENT:
            reason = "does not exist; start the application, and check its --file-prefix"
            if self._path.is_relative_to("/tmp"):
                reason += "; a systemd service with PrivateTmp cannot see the host's /tmp"
        elif code == errno.ECONNREFUSED:
            reason = "has no listener; start the application again"
        elif isinstance(error, EOFError | ConnectionError):
            reason = "hung up; DPDK serves 10 telemetry clients at most, so close another one"
        elif isinstance(error, PermissionError):
            reason = "cannot be opened by this user; run as root or as the application's user"
        else:
            reason = f"does not speak DPDK telemetry ({error}); name a dpdk_telemetry.v2 socket"
        return DriverError(f"DPDK socket {self._path} {reason}", code)


async def _details(connection: socket.socket, command: bytes) -> _Details:
    """The answer to a command that older versions lack; the defaults if there is none."""
    reply = await _ask(connection, command)
    with suppress(ValueError):
        details = _decode(reply, _DetailsReply)
        return details.link or details.info or _Details()
    return _Details()


async def _ask(connection: socket.socket, command: bytes) -> bytes:
    connection.send(command)
    return await _receive(connection)


async def _receive(connection: socket.socket) -> bytes:
    if reply := await asyncio.get_running_loop().sock_recv(connection, MAX_REPLY_BYTES):
        return reply
    raise EOFError
