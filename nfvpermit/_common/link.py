"""A client's connection, which does all that the sync and the async client have in common.

ZeroMQ hides why a peer is silent. So a link waits in short spells, and after each looks for a cause
that more waiting would not cure.
"""

import errno
import math
import os
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import msgpack
import msgspec
import zmq

from nfvpermit._common import endpoints
from nfvpermit._common.endpoints import Address, Ipc, Tcp
from nfvpermit._common.errors import HostError, InputError, quoted
from nfvpermit._common.keys import KeyPair, read_key_pair, read_public_key
from nfvpermit._common.text import StrPath

_SPELL_S = 0.05
_HEARTBEAT_MS = 5000
_HEARTBEAT_TIMEOUT_MS = 15_000
_BATCH_OVERHEAD_BYTES = 64
_HANDSHAKE_EVENTS = (
    zmq.Event.HANDSHAKE_SUCCEEDED
    | zmq.Event.HANDSHAKE_FAILED_AUTH
    | zmq.Event.HANDSHAKE_FAILED_NO_DETAIL
    | zmq.Event.HANDSHAKE_FAILED_PROTOCOL
)


class ApiError(HostError):
    """The daemon refused a request. `code` is for programs, and `message` for people."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(code, message)
        self.code = code
        self.message = message

    def __str__(self) -> str:
        return self.message


class ApiTimeout(HostError):
    """Nothing came from the daemon in time. A request may have been carried out all the same."""


class _Keys(NamedTuple):
    ours: KeyPair
    server: str


class Link:
    """One socket, opened when it is needed and dropped after any failure."""

    def __init__(self, address: Address, timeout: float, keys: _Keys | None) -> None:
        self.address = address
        self.is_open = False
        self._timeout = timeout
        self._keys = keys
        self._is_stream = False
        self._lock = threading.RLock()  # one thread may close what another reads
        self._handshake: int | None = None
        self._stop_waiting: Callable[[], object] = lambda: None

    @classmethod
    def to(
        cls, endpoint: str | None, timeout: float, key: StrPath | None, server_key: StrPath | None
    ) -> "Link":
        """A link for a user's arguments, which are checked here."""
        _check_timeout(timeout)
        if endpoint is None:
            return cls(endpoints.find_local_daemon(), timeout, None)
        address = endpoints.parse_endpoint(endpoint)
        if isinstance(address, Ipc):
            return cls(address, timeout, None)
        if address.host == "*" or not address.port:
            raise InputError(f"{address} cannot be called; give the daemon's host and port")
        if key is None or server_key is None:
            raise InputError(
                f"{address} needs your secret key file (--key) and the daemon's public key file "
                "(--server-key); nfvpermit keygen makes keys"
            )
        return cls(address, timeout, _Keys(read_key_pair(key), read_public_key(server_key)))

    def deadline(self) -> float:
        return time.monotonic() + self._timeout

    def close(self) -> None:
        was_open, self.is_open = self.is_open, False
        if was_open:
            with self._lock:
                self._stop_waiting()
                self._socket.monitor(None, 0)  # first, or libzmq could block on reporting
                self._monitor.close(linger=0)
                self._socket.close(linger=0)

    @contextmanager
    def asking(self, request: bytes, deadline: float) -> Iterator[None]:
        """Send `request`. Unless its reply is read, hang up, so that no later call can get it."""
        try:
            if time.monotonic() > deadline:
                raise self._timed_out()
            if not (self.is_open and self._send(request)):
                self.close()
                self._open(zmq.DEALER)
                self._send(request)
            yield
        except BaseException:
            self.close()
            raise

    def result_of(self, reply: dict[str, Any]) -> dict[str, Any]:
        """What a reply holds, or its error raised."""
        match reply:
            case {"ok": True, "result": dict(result)}:
                return result
            case {"ok": False, "error": {"code": str(code), "message": str(message)}}:
                raise ApiError(code, message)
        raise self._not_a_daemon()

    def subscriber(self, endpoint: str | None, kinds: Sequence[str]) -> "Link":
        """A link to the events, which the daemon says are at `endpoint`."""
        if endpoint is None:
            key = "remote_events" if isinstance(self.address, Tcp) else "events"
            raise HostError(f"the daemon at {self.address} sends no events; set {key} in its [api]")
        address = endpoints.parse_endpoint(endpoint)
        if isinstance(address, Tcp) and isinstance(self.address, Tcp):
            address = address._replace(host=self.address.host)  # it may listen on *
        stream = Link(address, self._timeout, self._keys)
        stream._open(zmq.SUB, kinds or [""])
        return stream

    def is_connected(self, deadline: float) -> bool:
        """Whether the handshake is over. Raises, and hangs up, if it never will be."""
        try:
            self._check(deadline)
        except HostError:
            self.close()
            raise
        return self._handshake == zmq.Event.HANDSHAKE_SUCCEEDED

    @contextmanager
    def following(self, timeout: float | None) -> Iterator[None]:
        """Read events, and from now on sit out the daemon's restarts."""
        self._is_stream = True
        self._timeout = math.inf if timeout is None else timeout
        try:
            _check_timeout(self._timeout)
            yield
        finally:
            self.close()

    def receive(self, deadline: float, flags: int = 0) -> dict[str, Any] | None:
        """The next message, or None after one spell without any."""
        with self._lock:
            try:
                frames = self._socket.recv_multipart(flags) if self.is_open else None
            except zmq.Again:
                frames = None
            if frames is None:
                self._check(deadline)
                return None
        try:
            message = msgpack.unpackb(frames[-1], strict_map_key=False)
        except (ValueError, TypeError, msgpack.UnpackException):
            raise self._not_a_daemon() from None
        if not isinstance(message, dict):
            raise self._not_a_daemon()
        return message

    async def receive_async(self, deadline: float) -> dict[str, Any] | None:
        """As `receive`, but the loop runs during the spell."""
        import asyncio

        if self.is_open and not self._has_input():
            loop, woken = asyncio.get_running_loop(), asyncio.Event()
            descriptor = self._socket.fileno()
            loop.add_reader(descriptor, woken.set)
            self._stop_waiting = lambda: loop.remove_reader(descriptor)
            timer = loop.call_later(min(_SPELL_S, self._timeout), woken.set)
            try:
                await woken.wait()
            finally:
                timer.cancel()
                self._stop_waiting()
                self._stop_waiting = lambda: None
        return self.receive(deadline, zmq.DONTWAIT)

    def _has_input(self) -> bool:
        return bool(self._socket.poll(0))

    def _open(self, kind: int, topics: Sequence[str] = ()) -> None:
        self._check_socket_file()
        context: zmq.Context[zmq.Socket[bytes]] = zmq.Context.instance()
        self._socket, self._monitor = context.socket(kind), context.socket(zmq.PAIR)
        self._handshake, self.is_open = None, True
        self._socket.set(zmq.LINGER, 0)
        self._socket.set(zmq.RCVTIMEO, math.ceil(1000 * min(_SPELL_S, self._timeout)))
        for topic in topics:
            self._socket.subscribe(topic)
        if self._keys and isinstance(self.address, Tcp):
            self._socket.set(zmq.IPV6, self.address.is_ipv6)
            self._socket.set(zmq.TCP_KEEPALIVE, 1)
            self._socket.set(zmq.CURVE_SERVERKEY, self._keys.server.encode())
            self._socket.set(zmq.CURVE_PUBLICKEY, self._keys.ours.public.encode())
            self._socket.set(zmq.CURVE_SECRETKEY, self._keys.ours.secret.encode())
            if kind == zmq.SUB:
                self._send_heartbeats()
        reports = f"inproc://nfvpermit-{os.urandom(8).hex()}"
        self._socket.monitor(reports, _HANDSHAKE_EVENTS)
        self._monitor.set(zmq.RCVHWM, 0)  # a full queue would stop libzmq's only thread
        self._monitor.connect(reports)
        try:
            self._socket.connect(str(self.address))
        except zmq.ZMQError as error:
            self.close()
            raise InputError(f"{self.address}: {error.strerror}; check the endpoint") from None

    def _send_heartbeats(self) -> None:
        """A subscriber only listens, so without these it would not notice a host that resets."""
        self._socket.set(zmq.HEARTBEAT_IVL, _HEARTBEAT_MS)
        self._socket.set(zmq.HEARTBEAT_TIMEOUT, _HEARTBEAT_TIMEOUT_MS)
        # libzmq 4.3 aborts the process if a heartbeat falls due while the queue is full.
        self._socket.set(zmq.RCVHWM, 0)

    def _send(self, request: bytes) -> bool:
        """False if libzmq has given the connection up, as it does once a key is refused."""
        try:
            self._socket.send(request, zmq.DONTWAIT)
        except zmq.Again:
            return False
        return True

    def _check(self, deadline: float) -> None:
        if not self.is_open:
            if self._is_stream:
                return
            raise HostError(f"the client of {self.address} was closed while it waited")
        self._check_handshake()
        if not self._is_stream:
            self._check_socket_file()
        if time.monotonic() > deadline:
            raise self._timed_out()

    def _check_handshake(self) -> None:
        with suppress(zmq.Again):
            while True:
                # zmq.utils.monitor reads these too, but imports asyncio to do it.
                event = self._monitor.recv_multipart(zmq.DONTWAIT)[0][:2]
                self._handshake = int.from_bytes(event, sys.byteorder)
        if self._keys is None or self._handshake in (None, zmq.Event.HANDSHAKE_SUCCEEDED):
            return
        if self._handshake == zmq.Event.HANDSHAKE_FAILED_AUTH:
            raise HostError(
                f"the daemon at {self.address} does not list our key; add an [[api.client]] with "
                f'public_key = "{self._keys.ours.public}" to its config, and reload it'
            )
        if not self._is_stream:
            raise HostError(
                f"{self.address} broke off the handshake; check that this is the daemon's port, "
                "and that the server key is this daemon's"
            )

    def _check_socket_file(self) -> None:
        if not isinstance(self.address, Ipc) or not (failure := endpoints.probe(self.address.path)):
            return
        if failure in (errno.EACCES, errno.EPERM):
            raise HostError(
                f"this user may not open {self.address}; use sudo, or set group in the daemon's "
                "[api] and join that group"
            )
        cause = "nothing listens there" if failure == errno.ECONNREFUSED else os.strerror(failure)
        raise HostError(
            f"no daemon at {self.address}: {cause}; start one (systemctl start nfvpermit, or "
            "nfvpermit run), or give its endpoint"
        )

    def _timed_out(self) -> ApiTimeout:
        if self._is_stream:
            return ApiTimeout(f"no event from {self.address} within {self._timeout:g} s")
        remedy = "it is busy or stuck, so see its log, or allow a longer timeout"
        if isinstance(self.address, Tcp) and self._handshake is None:
            remedy = "could not connect, so check that it runs, the address, and any firewall"
        return ApiTimeout(
            f"no reply from the daemon at {self.address} within {self._timeout:g} s: {remedy}"
        )

    def _not_a_daemon(self) -> HostError:
        return HostError(f"{self.address} answers, but not as nfvpermit does; check the endpoint")


def encode_request(request: Mapping[str, Any]) -> bytes:
    """A request as msgpack, refused here if the daemon would hang up on it."""
    try:
        data: bytes = msgpack.packb(request, default=_plain)
    except (TypeError, ValueError, OverflowError, RecursionError) as error:
        raise InputError(f"the request cannot be sent: {error}") from None
    if len(data) > endpoints.MAX_BATCH_BYTES - _BATCH_OVERHEAD_BYTES // 2:
        raise InputError(
            f"the request has {len(data):,} bytes, and the limit is "
            f"{endpoints.MAX_REQUEST_BYTES:,}; split it"
        )
    return data


def split_batch(requests: Iterable[Mapping[str, Any]]) -> list[list[object]]:
    """Batches that each fit in one message. All are encoded before any is sent."""
    batches: list[list[object]] = []
    room = 0
    for data in map(encode_request, requests):
        if len(data) > room or len(batches[-1]) == endpoints.MAX_BATCH_REQUESTS:
            batches.append([])
            room = endpoints.MAX_BATCH_BYTES - _BATCH_OVERHEAD_BYTES
        batches[-1].append(msgpack.unpackb(data, strict_map_key=False))  # a copy of what was sized
        room -= len(data)
    return batches


def _plain(value: object) -> object:
    """Structs, other mappings and sequences, and NumPy's numbers, as types that msgpack has."""
    if isinstance(value, Mapping):
        return dict(value)
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, Sequence) and not isinstance(value, str):
        return list(value)
    if isinstance(value, int):
        raise OverflowError(f"{quoted(value)} does not fit in 64 bits")
    return msgspec.to_builtins(value, enc_hook=_plain_or_refused)


def _plain_or_refused(value: object) -> object:
    if isinstance(value, Mapping | Sequence) or hasattr(value, "tolist"):
        return _plain(value)
    raise TypeError(f"{quoted(value)} is not a number, text, list or dict")


def _check_timeout(timeout: float) -> None:
    if not (isinstance(timeout, int | float) and timeout > 0):
        raise InputError(f"timeout: {quoted(timeout)} must be more than 0 seconds")
