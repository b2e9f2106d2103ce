"""Which keys may connect over tcp: the handler that libzmq asks (ZAP, ZeroMQ RFC 27)."""

from collections.abc import Callable

import structlog
import zmq
from zmq.utils import z85

from nfvpermit.daemon.api.counts import ApiCounts, is_worth_logging
from nfvpermit.daemon.api.settings import Caller
from nfvpermit.daemon.api.sockets import Context, Watcher

log = structlog.get_logger()


class Gate:
    """Admits listed keys. Make it before any tcp socket: without it libzmq admits every key."""

    def __init__(
        self, context: Context, find_caller: Callable[[str], Caller | None], counts: ApiCounts
    ) -> None:
        self._find_caller = find_caller
        self._counts = counts
        self._socket = context.socket(zmq.REP)
        self._socket.bind("inproc://zeromq.zap.01")
        self._watcher = Watcher(self._socket, self._answer)

    def close(self) -> None:
        self._watcher.close()

    def _answer(self) -> None:
        version, request_id, _, address, _, mechanism, *credentials = self._socket.recv_multipart()
        key = z85.encode(credentials[0]) if mechanism == b"CURVE" else b""
        is_listed = self._find_caller(key.decode()) is not None
        # The third part is the User-Id, which libzmq puts on each frame of this connection.
        verdict = [b"200", b"OK", key] if is_listed else [b"400", b"Key not listed", b""]
        self._socket.send_multipart([version, request_id, *verdict, b""])
        if not is_listed:
            self._counts.refused_keys += 1
            if is_worth_logging(self._counts.refused_keys):
                log.warning(
                    "refused a key that no [[api.client]] lists",
                    key=key.decode(),
                    address=address.decode(errors="replace"),
                    times=self._counts.refused_keys,
                )
