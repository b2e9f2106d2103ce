#!/usr/bin/env python3
"""A stand-in for a network function and its generator, so that `profile model` has something
real to measure on any machine. It counts made-up packets in a flow table, and prints kpps."""

import os
import random
import time
import zlib

flows = int(os.environ["NFVPERMIT_FLOWS"])
packet = bytes(int(os.environ["NFVPERMIT_PACKET_SIZE"]))
counts = dict.fromkeys(range(flows), 0)
arrivals = random.Random(0).choices(list(counts), k=200_000)

start = time.thread_time()
for flow in arrivals:
    counts[flow] += 1
    zlib.adler32(packet)
print(len(arrivals) / (time.thread_time() - start) / 1e3)
