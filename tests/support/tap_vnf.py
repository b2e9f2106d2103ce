"""A VNF that reads real packets from a tap, as fast as its cache ways in a mock resctrl allow.

    python tap_vnf.py TAP RESCTRL PACKETS_PER_S WAYS

It reads PACKETS_PER_S with WAYS ways, and far fewer with fewer. It ends by itself.
"""

import fcntl
import os
import re
import struct
import sys
import time
from contextlib import suppress
from pathlib import Path

MAX_SECONDS = 120
_TUNSETIFF, _TAP_WITHOUT_HEADER = 0x400454CA, 0x1002
_LOOK_INTERVAL_S = 0.05


def own_ways(resctrl):
    """Those of the group that lists this process. Best effort is as good as one way."""
    with suppress(OSError):
        for tasks in resctrl.glob("*/tasks"):
            if str(os.getpid()) in tasks.read_text().split():
                mask = re.search(r"L3:0=(\w+)", tasks.with_name("schemata").read_text())[1]
                return int(mask, 16).bit_count()
    return 1


def serve(name, resctrl, packets_per_s, ways_needed):
    tap = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
    fcntl.ioctl(tap, _TUNSETIFF, struct.pack("16sH22x", name.encode(), _TAP_WITHOUT_HEADER))
    print("ready", flush=True)
    started = last = time.monotonic()
    look_at = allowed = 0.0
    while (now := time.monotonic()) < started + MAX_SECONDS:
        if now >= look_at:
            speed = packets_per_s * (own_ways(resctrl) / ways_needed) ** 4
            look_at = now + _LOOK_INTERVAL_S
        # Time that a busy machine took from us is made up; time with nothing to read is not.
        allowed, last = allowed + (now - last) * speed, now
        with suppress(BlockingIOError):
            for _ in range(int(allowed)):
                os.read(tap, 2048)
        allowed %= 1
        time.sleep(0.01)


if __name__ == "__main__":
    serve(sys.argv[1], Path(sys.argv[2]), float(sys.argv[3]), int(sys.argv[4]))
