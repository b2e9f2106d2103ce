"""The two programs of the acceptance check, each run as a process of its own.

python workloads.py victim BYTES SECONDS     prints million lookups per CPU second
python workloads.py neighbour BYTES          prints "ready", and runs until it is stopped
"""

import gc
import random
import sys
import time
from itertools import pairwise
from typing import NoReturn

READY = "ready"
_LINE_BYTES = 64
_HOPS_PER_STEP = 10
_STEPS_PER_BATCH = 2_000
_WARMING_LAPS = 3
# Copies this small go through the cache; the C library writes larger ones around it.
_BLOCK_BYTES = 64 * 2**10


class _Node:
    """One cache line, with the interpreter's own header."""

    __slots__ = ("next", "padding1", "padding2", "padding3")
    next: "_Node"


def lookups_per_second(size_bytes: int, seconds: float) -> float:
    """Follow pointers round a ring in random order, as a flow table's lookups do.

    The interpreter takes a few nanoseconds a hop, and each load needs the one before it. So
    nothing can be fetched ahead, and the time goes on waiting for the cache or for memory.
    """
    nodes = [_Node() for _ in range(max(size_bytes // _LINE_BYTES, 1))]
    random.Random(0).shuffle(nodes)
    for node, following in pairwise([*nodes, nodes[0]]):
        node.next = following
    node = _follow(nodes[0], _WARMING_LAPS * len(nodes) // _HOPS_PER_STEP)
    steps, start = 0, time.thread_time()
    while (elapsed := time.thread_time() - start) < seconds or not steps:
        node = _follow(node, _STEPS_PER_BATCH)
        steps += _STEPS_PER_BATCH
    return steps * _HOPS_PER_STEP / elapsed


def _follow(node: _Node, steps: int) -> _Node:
    for _ in range(steps):
        node = node.next.next.next.next.next.next.next.next.next.next
    return node


def _flood(size_bytes: int) -> NoReturn:
    """Dirty every line of a buffer, over and over."""
    blocks = max(size_bytes // _BLOCK_BYTES, 1)
    block = b"\xff" * _BLOCK_BYTES
    buffer = memoryview(bytearray(block) * blocks)
    print(READY, flush=True)
    while True:
        for start in range(0, len(buffer), _BLOCK_BYTES):
            buffer[start : start + _BLOCK_BYTES] = block


if __name__ == "__main__":
    gc.disable()
    if sys.argv[1] == "victim":
        print(lookups_per_second(int(sys.argv[2]), float(sys.argv[3])) / 1e6)
    else:
        _flood(int(sys.argv[2]))
