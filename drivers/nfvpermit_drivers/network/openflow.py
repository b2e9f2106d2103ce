"""The little of OpenFlow 1.3 that reads a port's counters and state. It changes nothing."""

import asyncio
import struct
from pathlib import Path
from typing import NamedTuple, cast

UNKNOWN = 2**64 - 1  # the value of a counter that the switch does not have
LOCAL_PORT = 0xFFFFFFFE

_VERSION = 4
_HELLO, _ERROR, _ECHO_REQUEST, _ECHO_REPLY, _REQUEST, _REPLY = 0, 1, 2, 3, 18, 19
_PORT_STATS, _PORT_DESCRIPTIONS = 4, 13
_HEADER = struct.Struct("!BBHI")  # version, type, length, transaction id
_MULTIPART = struct.Struct("!HH4x")  # type, flags
_MORE_FOLLOWS = 1
_STATS = struct.Struct("!8x6Q48xII")
_DESCRIPTION = struct.Struct("!I28xII24x")  # number, config, state
_DOWN = 1  # in both config and state
_MAX_REPLY_BYTES = 64 * 2**16  # a description of every port that there can be


class WrongVersion(ValueError):
    """The bridge does not allow OpenFlow 1.3."""


class PortStats(NamedTuple):
    """A port's totals as the switch sees them: tx is what it sends to a VM."""

    rx_packets: int
    tx_packets: int
    rx_bytes: int
    tx_bytes: int
    rx_dropped: int
    tx_dropped: int
    age_s: int
    age_ns: int


class Bridge(asyncio.Protocol):
    """A connection to a bridge's management socket. Many questions may be open at once."""

    def __init__(self) -> None:
        self._transport: asyncio.Transport | None = None
        self._received = bytearray()
        self._xid = 0
        self._questions: dict[int, tuple[asyncio.Future[bytes], bytearray]] = {}
        self.failure: Exception | None = None

    @classmethod
    async def connect(cls, path: Path) -> "Bridge":
        """Raises OSError."""
        return (await asyncio.get_running_loop().create_unix_connection(cls, str(path)))[1]

    async def port_stats(self, number: int) -> PortStats | None:
        """A port's totals, or None if there is no such port."""
        reply = await self._ask(_PORT_STATS, struct.pack("!I4x", number))
        return PortStats(*_STATS.unpack_from(reply)) if len(reply) >= _STATS.size else None

    async def ports_down(self) -> set[int]:
        """The numbers of the ports that are switched off or have no link."""
        reply = await self._ask(_PORT_DESCRIPTIONS, b"")
        if len(reply) % _DESCRIPTION.size:
            raise ValueError("a port's description is cut short")
        ports = _DESCRIPTION.iter_unpack(reply)
        return {number for number, config, state in ports if (config | state) & _DOWN}

    def close(self, failure: Exception | None = None) -> None:
        """Hang up, and fail every open question."""
        self.failure = self.failure or failure or EOFError()
        if self._transport:
            self._transport.abort()
        for answer, _ in self._questions.values():
            if not answer.done():
                answer.set_exception(self.failure)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        """Greet the switch."""
        self._transport = cast(asyncio.Transport, transport)
        self._send(_HELLO, 0, b"")

    def connection_lost(self, exc: Exception | None) -> None:
        """Fail every open question."""
        self.close(exc)

    def data_received(self, data: bytes) -> None:
        """Handle each message that is now whole."""
        self._received += data
        while len(self._received) >= _HEADER.size and not self.failure:
            version, kind, length, xid = _HEADER.unpack_from(self._received)
            if length < _HEADER.size or (kind != _HELLO and kind != _ERROR and version != _VERSION):
                self.close(ValueError("its reply is not OpenFlow"))
            elif length > len(self._received):
                return
            else:
                body = bytes(self._received[_HEADER.size : length])
                del self._received[:length]
                self._handle(version, kind, xid, body)

    def _handle(self, version: int, kind: int, xid: int, body: bytes) -> None:
        hello_failed = kind == _ERROR and body.startswith(b"\0\0")
        if hello_failed or (kind == _HELLO and version < _VERSION):
            self.close(WrongVersion())
        elif kind == _ERROR:
            self.close(ValueError(f"it answers with error {body[:4].hex()}"))
        elif kind == _ECHO_REQUEST:
            self._send(_ECHO_REPLY, xid, body)
        elif kind == _REPLY and xid in self._questions:
            answer, parts = self._questions[xid]
            parts += body[_MULTIPART.size :]
            if len(body) < _MULTIPART.size or len(parts) > _MAX_REPLY_BYTES:
                self.close(ValueError("its reply has an impossible length"))
            elif not _MULTIPART.unpack_from(body)[1] & _MORE_FOLLOWS and not answer.done():
                answer.set_result(bytes(parts))

    async def _ask(self, subject: int, body: bytes) -> bytes:
        if self.failure:
            raise self.failure
        xid = self._xid = (self._xid + 1) % 2**32
        answer = asyncio.get_running_loop().create_future()
        self._questions[xid] = answer, bytearray()
        try:
            self._send(_REQUEST, xid, _MULTIPART.pack(subject, 0) + body)
            return cast(bytes, await answer)
        finally:
            del self._questions[xid]

    def _send(self, kind: int, xid: int, body: bytes) -> None:
        if self._transport:
            self._transport.write(
                _HEADER.pack(_VERSION, kind, _HEADER.size + len(body), xid) + body
            )
