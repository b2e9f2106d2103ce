"""Real packets between veth pairs, inside a network namespace of the test's own.

with Network("fw") as network:  # ingress = { interface = "fw", netns = network.name }
    with network.traffic("fw", gbps=0.02) as traffic:
        traffic.set_rate(0.05)
"""

import ctypes
import os
import socket
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from pyroute2.netns import setns

from tests.support.needs import need, need_program, need_root

WIRE_OVERHEAD = 24  # rates are as on the wire, like the daemon's
MAX_SECONDS = 120
MAX_PACKETS = 2_000_000
_MAX_CATCH_UP_S = 0.02
_LOCAL_EXPERIMENTAL_ETHERTYPE = b"\x88\xb5"


class Network:
    """A named namespace with no way out. Both ends of every pair are inside it."""

    def __init__(self, *pairs):
        need_root()
        self._pairs = pairs
        self._ip = need_program("ip", "iproute2")
        self.name = f"nfvpermit-test-{os.urandom(4).hex()}"
        self.path = Path("/run/netns", self.name)

    def __enter__(self):
        self.create()
        self.add_pair(*self._pairs)
        return self

    def __exit__(self, *_):
        self.delete()

    def create(self):
        made = subprocess.run([self._ip, "netns", "add", self.name], capture_output=True, text=True)
        need(made.returncode == 0, f"network namespaces ({made.stderr.strip()})")

    def delete(self):
        if self.path.exists():
            subprocess.run([self._ip, "netns", "delete", self.name], check=True)

    def ip(self, *commands):
        """Run `ip` commands inside, such as "link delete fw"."""
        script = "\n".join(commands)
        subprocess.run([self._ip, "-n", self.name, "-b", "-"], input=script, text=True, check=True)

    def add_pair(self, *names):
        """For each name, an interface that receives only what is sent for it."""
        self.ip(
            *(
                command
                for name in names
                for command in (
                    f"link add name {name} mtu 9000 type veth peer name {peer_of(name)} mtu 9000",
                    f"link set dev {name} addrgenmode none",  # or IPv6 would add its own packets
                    f"link set dev {peer_of(name)} addrgenmode none",
                    f"link set dev {name} up",
                    f"link set dev {peer_of(name)} up",
                )
            )
        )

    def inside(self, *command):
        """The command line that runs a program in the namespace, as the same process."""
        return [need_program("nsenter", "util-linux"), f"--net={self.path}", *map(str, command)]

    def send(self, name, packets, frame_bytes=1000):
        """Have `name` receive exactly this many frames, now."""
        with self._socket_towards(name) as sender:
            for _ in range(min(packets, MAX_PACKETS)):
                sender.send(_frame(frame_bytes))

    def traffic(self, name, gbps, frame_bytes=8000):
        """A steady stream to `name`, for a `with` block."""
        return Traffic(self._socket_towards(name), gbps, frame_bytes)

    def _socket_towards(self, name):
        def open_inside():
            setns(str(self.path), flags=0, libc=ctypes.CDLL(None, use_errno=True))
            sender = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
            sender.bind((peer_of(name), 0))
            return sender

        with ThreadPoolExecutor(1) as visitor:
            return visitor.submit(open_inside).result()


class Traffic:
    """A paced sender, which stops by itself after MAX_SECONDS or MAX_PACKETS."""

    def __init__(self, sender, gbps, frame_bytes):
        self._sender = sender
        self._frame = _frame(frame_bytes)
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self.set_rate(gbps)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._stop.set()
        self._thread.join()
        self._sender.close()

    def set_rate(self, gbps):
        self._packets_per_s = gbps * 1e9 / 8 / (len(self._frame) + WIRE_OVERHEAD)

    def _run(self):
        started = last = time.monotonic()
        sent, owed = 0, 0.0
        while not self._stop.wait(0.002) and sent < MAX_PACKETS and last < started + MAX_SECONDS:
            now = time.monotonic()
            owed += min(now - last, _MAX_CATCH_UP_S) * self._packets_per_s
            last = now
            for _ in range(int(owed)):
                self._sender.send(self._frame)
            sent += int(owed)
            owed %= 1


def peer_of(name):
    """The sending end of a pair."""
    return f"{name}-peer"


def _frame(size):
    return (b"\xff" * 6 + b"\x02" + bytes(5) + _LOCAL_EXPERIMENTAL_ETHERTYPE).ljust(size, b"\0")
