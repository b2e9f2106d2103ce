#!/usr/bin/env python3
"""A chain element to try the scheduler on, and the load for it. Both stay on loopback.

  udp-element.py serve NAME --rounds 400     hashes each packet that it gets 400 times
  udp-element.py send NAME --pps 2000        loads it, and prints the MB/s that it served

NAME is a path without its ending: the element writes NAME.pid, and counts in NAME.count.
"""

import argparse
import hashlib
import mmap
import os
import signal
import socket
import struct
import sys
import time
from pathlib import Path

PACKET = bytes(512)
COUNTERS = struct.Struct("QQ")  # its port, and the packets that it has served


def serve(name, rounds, seconds):
    inbox = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    inbox.bind(("127.0.0.1", 0))
    port = inbox.getsockname()[1]
    with Path(f"{name}.count").open("w+b") as file:
        file.truncate(COUNTERS.size)
        counters = memoryview(mmap.mmap(file.fileno(), COUNTERS.size)).cast("Q")
    counters[0] = port
    Path(f"{name}.pid").write_text(f"{os.getpid()}\n")
    signal.alarm(round(seconds))
    while True:
        hashlib.pbkdf2_hmac("sha256", inbox.recv(2048), b"", rounds)
        counters[1] += 1


def send(name, pps, seconds):
    def counters():
        return COUNTERS.unpack(Path(f"{name}.count").read_bytes())

    outbox = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    port, before = counters()
    start, sent = time.monotonic(), 0
    while (elapsed := time.monotonic() - start) < seconds:
        if sent < elapsed * pps:
            outbox.sendto(PACKET, ("127.0.0.1", port))
            sent += 1
        else:
            time.sleep(0.001)
    served = counters()[1] - before
    print(f"sent {sent}, served {served}", file=sys.stderr)
    print(served * len(PACKET) / 1e6 / elapsed)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("role", choices=["serve", "send"])
    parser.add_argument("name")
    parser.add_argument("--rounds", type=int, default=400)
    parser.add_argument("--pps", type=float, default=2000)
    parser.add_argument("--seconds", type=float, help="default: serve for 3600, send for 2")
    options = parser.parse_args()
    if options.role == "serve":
        serve(options.name, options.rounds, options.seconds or 3600)
    else:
        send(options.name, options.pps, options.seconds or 2)
