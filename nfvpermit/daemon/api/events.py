"""The PUB stream."""

import socket

import zmq

from nfvpermit._common.endpoints import Address
from nfvpermit._common.keys import KeyPair
from nfvpermit.daemon.api.sockets import Context, Watcher, serve_on

MAX_UNREAD_EVENTS = 1000
_MAX_SUBSCRIPTION_BYTES = 1024  # CURVE's handshake must fit too
_MAX_QUEUED_SUBSCRIPTIONS = 32
_LINGER_MS = 100


class Publisher:
    """One endpoint of the stream. A subscriber that falls behind loses events; nothing waits."""

    def __init__(
        self, context: Context, listener: socket.socket, address: Address, keys: KeyPair | None
    ) -> None:
        self.address = address
        self._context = context
        self._listener = listener
        self._keys = keys
        self._open()

    def send(self, topic: bytes, body: bytes) -> None:
        self._socket.send_multipart([topic, body], zmq.DONTWAIT)
        self._watcher.check()

    def hang_up(self) -> None:
        """Make every subscriber connect, and so show its key, again. PUB cannot drop just one."""
        self.close()
        self._open()

    def close(self) -> None:
        self._watcher.close()

    def _open(self) -> None:
        self._socket = self._context.socket(zmq.PUB)
        self._socket.set(zmq.SNDHWM, MAX_UNREAD_EVENTS)
        self._socket.set(zmq.RCVHWM, _MAX_QUEUED_SUBSCRIPTIONS)
        self._socket.set(zmq.MAXMSGSIZE, _MAX_SUBSCRIPTION_BYTES)
        self._socket.set(zmq.LINGER, _LINGER_MS)
        serve_on(self._socket, self._listener, self.address, self._keys)
        # There is never input, but libzmq frees departed subscribers only when it is looked at.
        self._watcher = Watcher(self._socket, lambda: None)
