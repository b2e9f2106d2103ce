import subprocess
import sys
from contextlib import ExitStack

import msgspec
import pytest

from nfvpermit.prediction import load_model, save_model
from nfvpermit.prediction._memory import Axis, Table
from tests.support.needs import REPO

TOUCH = """
import os, sys, time
hot_mbyte, cpus = int(sys.argv[1]), sys.argv[2:]
if cpus:
    os.sched_setaffinity(0, map(int, cpus))
cold, hot = bytearray(b"x") * 64_000_000, bytearray(hot_mbyte * 1_000_000)
print(flush=True)
for _ in range(6000):
    hot[::4096] = bytes(len(hot[::4096]))
    time.sleep(0.02)
"""


@pytest.fixture
def toucher():
    """Starts a process that keeps touching so many MB and leaves 64 MB alone; gives its pid."""
    with ExitStack() as stack:

        def start(hot_mbyte, *cpus):
            command = [sys.executable, "-c", TOUCH, *map(str, (hot_mbyte, *cpus))]
            child = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE))
            stack.callback(child.kill)
            child.stdout.readline()
            return child.pid

        yield start


@pytest.fixture
def sized_model(tmp_path):
    """The file of `sized`, a model that needs no perf event.

    It allows 1000 kpps alone, and e^-0.5 of that beside 10 MB or more. Its accelerator takes 1 us
    for each 1000 bytes. It measures working sets over half a second.
    """
    model = load_model(REPO / "tests/prediction/stored/model-v1.json")
    replace = msgspec.structs.replace
    pressure = (Table((Axis("wss", (0, 10)),), (0, 0.5)),)
    memory = replace(
        model.memory,
        throughput_kpps=replace(model.memory.throughput_kpps, pressure=pressure),
        wss_window_s=0.5,
    )
    accelerators = {"zip": replace(model.accelerators["zip"], per_byte_ms=1e-6)}
    save_model(
        replace(model, name="sized", memory=memory, accelerators=accelerators), tmp_path / "m.json"
    )
    return tmp_path / "m.json"
