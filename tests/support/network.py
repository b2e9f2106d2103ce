"""Real packets between veth pairs, inside a network namespace of the test's own.

with Network("fw") as network:  # ingress = { interface = "fw", netns = network.name }
    with network.traffic("fw", gbps=0.02) as traffic:
        traffic.set_rate(0.05)
"""

import errno
import fcntl
import io
import json
import os
import socket
import struct
import subprocess
import threading
import time
from contextlib import contextmanager
from pathlib import Path

from nfvpermit_drivers.network.netlink import inside
from tests.support.needs import need, need_program, need_root
from tests.support.waiting import wait_for

WIRE_OVERHEAD = 24  # rates are as on the wire, like the daemon's
MAX_SECONDS = 120
MAX_PACKETS = 2_000_000
_MAX_CATCH_UP_S = 0.02
ETHERTYPE = 0x88B5  # set aside for experiments
_TUNSETIFF = 0x400454CA
_TAP_WITHOUT_HEADER = 0x1002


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

    def tc(self, command):
        subprocess.run(
            [need_program("tc", "iproute2"), "-n", self.name, *command.split()], check=True
        )

    def state(self, name):
        """The state that the kernel has announced, which lags the carrier."""
        shown = subprocess.check_output([self._ip, "-n", self.name, "-j", "link", "show", name])
        return json.loads(shown)[0]["operstate"]

    def wait_until_up(self, name):
        wait_for(lambda: self.state(name) in ("UP", "UNKNOWN"), f"{name} to come up")

    @contextmanager
    def process(self):
        """A process that does nothing but be in the namespace."""
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        with subprocess.Popen(self.inside("cat"), bufsize=0, **pipes) as process:
            process.stdin.write(b".")
            process.stdout.read(1)
            yield process

    @contextmanager
    def tap(self, name, queue):
        """The file of a new tap, which holds this many frames for its reader."""
        need(Path("/dev/net/tun").exists(), "/dev/net/tun")
        with inside(self.path, lambda: io.FileIO("/dev/net/tun", "r+"))[1] as tap:
            os.set_blocking(tap.fileno(), False)
            fcntl.ioctl(tap, _TUNSETIFF, struct.pack("16sH22x", name.encode(), _TAP_WITHOUT_HEADER))
            self.ip(
                f"link set dev {name} addrgenmode none", f"link set {name} txqueuelen {queue} up"
            )
            yield tap

    def reader(self, name, ethertype=ETHERTYPE):
        """A small packet socket that takes what `name` receives."""
        reader = self._packet_socket(name, ethertype)
        reader.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 65536)
        reader.setblocking(False)
        return reader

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
        """Offer `name` exactly this many frames, now."""
        self.send_out(peer_of(name), packets, frame_bytes)

    def send_out(self, name, packets, frame_bytes=1000):
        """Give `name` exactly this many frames to send, whether or not it drops them."""
        with self._packet_socket(name) as sender:
            for _ in range(min(packets, MAX_PACKETS)):
                try:
                    sender.send(_frame(frame_bytes))
                except OSError as error:
                    if error.errno != errno.ENOBUFS:
                        raise

    def traffic(self, name, gbps, frame_bytes=8000):
        """A steady stream to `name`, for a `with` block."""
        return Traffic(self._packet_socket(peer_of(name)), gbps, frame_bytes)

    def _packet_socket(self, name, ethertype=0):
        def open_inside():
            opened = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
            opened.bind((name, ethertype))
            return opened

        return inside(self.path, open_inside)[1]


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
    return (b"\xff" * 6 + b"\x02" + bytes(5) + ETHERTYPE.to_bytes(2)).ljust(size, b"\0")
