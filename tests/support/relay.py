"""A TCP relay on loopback that can fall silent without closing, as a host that resets does."""

import select
import socket
import threading
from contextlib import ExitStack, contextmanager, suppress


class Relay:
    def __init__(self, listener, target_port):
        self.port = listener.getsockname()[1]
        self.stopping = threading.Event()
        self._listener = listener
        self._target = ("127.0.0.1", target_port)
        self._peers = {}
        self._lock = threading.Lock()

    def forget_connections(self):
        """Pass nothing more on the connections that are open. New ones work."""
        with self._lock:
            self._peers = {}

    def run(self):
        with ExitStack() as open_sockets:
            while not self.stopping.is_set():
                for ready in select.select([self._listener, *self._peers], [], [], 0.02)[0]:
                    with self._lock:
                        self._serve(ready, open_sockets)

    def _serve(self, ready, open_sockets):
        if ready is self._listener:
            near = open_sockets.enter_context(ready.accept()[0])
            far = open_sockets.enter_context(socket.create_connection(self._target))
            self._peers = {**self._peers, near: far, far: near}
        elif peer := self._peers.get(ready):
            with suppress(OSError):
                if data := ready.recv(65536):
                    peer.sendall(data)
                    return
                peer.shutdown(socket.SHUT_RDWR)
            self._peers = {a: b for a, b in self._peers.items() if a not in (ready, peer)}


@contextmanager
def relay_to(port):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        relay = Relay(listener, port)
        thread = threading.Thread(target=relay.run)
        thread.start()
        try:
            yield relay
        finally:
            relay.stopping.set()
            thread.join()
