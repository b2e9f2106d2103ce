"""`send_frames.py INTERFACE FRAMES_A_SECOND`: a steady stream inside a sandbox, for two minutes."""

import socket
import sys
import time
from contextlib import suppress

FRAME = (b"\xff" * 6 + b"\x02\0\0\0\0\x01" + b"\x88\xb5").ljust(
    1226, b"\0"
)  # 10,000 bits on a wire
MAX_SECONDS = 120
MAX_BURST = 100

if __name__ == "__main__":
    interface, rate = sys.argv[1], float(sys.argv[2])
    with socket.socket(socket.AF_PACKET, socket.SOCK_RAW | socket.SOCK_NONBLOCK) as sender:
        sender.bind((interface, 0))
        began, sent = time.monotonic(), 0
        while (elapsed := time.monotonic() - began) < MAX_SECONDS:
            due = int(elapsed * rate)
            for _ in range(min(due - sent, MAX_BURST)):
                with suppress(OSError):  # a full queue is counted as a drop
                    sender.send(FRAME)
            sent = due
            time.sleep(0.005)
