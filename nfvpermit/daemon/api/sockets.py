"""ZeroMQ sockets on the asyncio loop, at a fraction of the cost of zmq.asyncio."""

import asyncio
import os
import socket
import time
from collections.abc import Callable

import zmq

from nfvpermit._common.endpoints import Address, Tcp
from nfvpermit._common.keys import KeyPair

Context = zmq.Context["zmq.Socket[bytes]"]

# A tick that falls due waits for two or three turns of the loop, so each must be short.
SLICE_S = 0.00025
_LONG_TURN_S = 0.002
_REST_S = 0.001
_HANDSHAKE_MS = 5000
# As plain integers: arithmetic on pyzmq's enums costs as much as sending a frame.
_READABLE = int(zmq.POLLIN)


def rest_after(seconds: float) -> float:
    """The pause after work that took so long, so that no tick waits for two slow requests."""
    return _REST_S if seconds > _LONG_TURN_S else 0


def serve_on(
    zmq_socket: "zmq.Socket[bytes]", listener: socket.socket, address: Address, keys: KeyPair | None
) -> None:
    """Let `zmq_socket` accept the connections of `listener`, with CURVE if they come by tcp."""
    if isinstance(address, Tcp):
        assert keys, "the settings refuse tcp without a key"
        zmq_socket.set(zmq.CURVE_SERVER, 1)
        zmq_socket.set(zmq.CURVE_SECRETKEY, keys.secret.encode())
        zmq_socket.set(zmq.ZAP_DOMAIN, b"nfvpermit")
        zmq_socket.set(zmq.TCP_KEEPALIVE, 1)
    zmq_socket.set(zmq.HANDSHAKE_IVL, _HANDSHAKE_MS)
    zmq_socket.set(zmq.USE_FD, os.dup(listener.fileno()))  # libzmq closes what it is given
    zmq_socket.bind(os.fsencode(str(address)))  # type: ignore[arg-type]


class Watcher:
    """Calls `read` while a socket has input, for a slice of time in each turn of the loop.

    A socket's descriptor signals only that its state may have changed, and any call on the socket
    can swallow that signal. So whoever uses the socket outside `read` must call `check` afterwards.
    """

    def __init__(self, zmq_socket: "zmq.Socket[bytes]", read: Callable[[], None]) -> None:
        self._socket = zmq_socket
        self._read = read
        self._loop = asyncio.get_running_loop()
        self._next_turn: asyncio.Handle | None = None
        self._deadline = 0.0
        self._loop.add_reader(zmq_socket.fileno(), self._on_signal)
        self.check()

    def check(self, delay_s: float = 0) -> None:
        """Look for input in the next turn of the loop, or after a delay."""
        if self._next_turn is None and delay_s:
            self._next_turn = self._loop.call_later(delay_s, self._take_turn)
        elif self._next_turn is None:
            self._next_turn = self._loop.call_soon(self._take_turn)

    def end_turn(self) -> None:
        """From `read`: leave further input for the next turn."""
        self._deadline = 0.0

    def close(self) -> None:
        """Stop watching, and close the socket."""
        if self._next_turn is not None:
            self._next_turn.cancel()
        self._loop.remove_reader(self._socket.fileno())
        self._socket.close()

    def _on_signal(self) -> None:
        if self._next_turn is None:
            self._take_turn()

    def _take_turn(self) -> None:
        self._next_turn = None
        started = time.monotonic()
        self._deadline = started + SLICE_S
        has_input = True
        try:
            while has_input := bool(self._socket.get(zmq.EVENTS) & _READABLE):  # type: ignore[operator]
                self._read()
                if time.monotonic() > self._deadline:
                    break
        finally:
            if has_input:  # also after a bug, or what is left would never be signalled again
                self.check(rest_after(time.monotonic() - started))
