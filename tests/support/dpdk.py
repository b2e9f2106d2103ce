"""DPDK telemetry servers: the real testpmd, and a fake one that can misbehave."""

import json
import os
import selectors
import socket
import subprocess
import threading

from tests.support.needs import need_program
from tests.support.waiting import wait_for

GREETING = b'{"version":"DPDK 22.11.11","pid":1,"max_output_len":16384}'


class FakeTelemetry:
    """Answers as DPDK does, from `ports`. Keep its path short: see the `socket_folder` fixture."""

    def __init__(self, path, max_clients=10):
        self.path = path
        self.ports = {0: {"ipackets": 0, "ibytes": 0, "imissed": 0, "q_ipackets": [0] * 16}}
        self.others = {}  # answers to other commands, for any port
        self.garbage = None  # sent in place of every answer
        self.answering = threading.Event()
        self.answering.set()
        self.clients = []
        self.answered = 0
        self._max_clients = max_clients

    def __enter__(self):
        self.path.unlink(missing_ok=True)
        self._listener = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        self._listener.bind(str(self.path))
        self._listener.listen(16)
        self._running = True
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()
        return self

    def __exit__(self, *_):
        """Die as if killed, leaving the socket file."""
        self._running = False
        self._thread.join()
        for opened in [self._listener, *self.clients]:
            opened.close()

    def count(self, port=0, **increments):
        for counter, increment in increments.items():
            self.ports[port][counter] += increment

    def _serve(self):
        with selectors.DefaultSelector() as selector:
            selector.register(self._listener, selectors.EVENT_READ)
            while self._running:
                for key, _ in selector.select(0.01):
                    if not self.answering.wait(0.01):
                        break
                    if key.fileobj is self._listener:
                        self._accept(selector)
                    else:
                        self._answer(selector, key.fileobj)

    def _accept(self, selector):
        client, _ = self._listener.accept()
        if len(self.clients) >= self._max_clients:
            client.close()
            return
        self.clients.append(client)
        selector.register(client, selectors.EVENT_READ)
        self._send(selector, client, GREETING)

    def _answer(self, selector, client):
        try:
            command, _, port = client.recv(1024).decode().partition(",")
        except ConnectionError:
            command = ""
        if not command:
            self._drop(selector, client)
            return
        self.answered += 1
        if command == "/ethdev/list":
            value = list(self.ports)
        elif command == "/ethdev/stats":
            value = self.ports.get(int(port))
        else:
            value = self.others.get(command)
        self._send(selector, client, self.garbage or json.dumps({command: value}).encode())

    def _send(self, selector, client, message):
        try:
            client.send(message)
        except ConnectionError:
            self._drop(selector, client)

    def _drop(self, selector, client):
        selector.unregister(client)
        self.clients.remove(client)
        client.close()


class RealTestpmd:
    """dpdk-testpmd, receiving on one interface of a test's network."""

    def __init__(self, folder, network, interface):
        self.path = folder / "dpdk/vnf/dpdk_telemetry.v2"
        self._folder = folder
        cpu = min(os.sched_getaffinity(0))
        self._command = network.inside(
            need_program("dpdk-testpmd", "dpdk-dev, or run .ci/rig"),
            *("--no-huge", "-m", "128", "--no-pci", "--file-prefix", "vnf"),
            *("--lcores", f"0@{cpu},1@{cpu}"),
            *("--vdev", f"net_af_packet0,iface={interface},framecnt=4096"),
            *("--", "--total-num-mbufs=4096", "--forward-mode=rxonly"),
        )

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.kill()

    def start(self):
        log = self._folder / "testpmd.log"
        with log.open("w") as output:
            self._process = subprocess.Popen(
                self._command,
                stdin=subprocess.PIPE,  # it runs until this closes
                stdout=output,
                stderr=output,
                env=os.environ | {"RUNTIME_DIRECTORY": str(self._folder)},
            )
        wait_for(lambda: self.path.exists() or self._process.poll() is not None, "testpmd")
        assert self._process.poll() is None, log.read_text()

    def kill(self):
        self._process.kill()
        self._process.communicate()
