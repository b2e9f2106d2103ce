"""The CPU time and memory of `replay` on long traces, and the share that reading takes."""

import math
import os
import random
import subprocess
import sys
import tempfile
from datetime import datetime, timedelta
from pathlib import Path

from benchmarks.report import figure, heading

VNFS = {"a": "router", "b": "flow-tracker", "c": "basic-monitor", "d": "firewall", "e": "firewall"}
DAY_ROWS = 86_400
READ_ONLY = """import sys
from nfvpermit.allocation.internal import TraceOptions, read_trace
read_trace(sys.argv[1], "abcde", TraceOptions(value=sys.argv[2] or None))"""


def write_trace(path: Path, rows: int, *, as_sadf: bool = False) -> None:
    """A daily wave with noise, one row a second."""
    rng, start = random.Random(0), datetime(2031, 3, 4)
    with path.open("w") as file:
        sadf_header = "# hostname;interval;timestamp;IFACE;rxpck/s;rxkB/s"
        print(sadf_header if as_sadf else ",".join(["time", *VNFS]), file=file)
        for row in range(rows):
            time = start + timedelta(seconds=row)
            rates = [
                3 + 2 * math.sin(row / DAY_ROWS * math.tau + phase) + rng.random()
                for phase in range(len(VNFS))
            ]
            if as_sadf:
                for name, rate in zip(VNFS, rates, strict=True):
                    file.write(f"edge1;1;{time} UTC;{name};0.00;{rate * 1e9 / 8192:.2f}\n")
            else:
                file.write(f"{time},{','.join(f'{rate:.3f}' for rate in rates)}\n")


def measure(what: str, *arguments: object, status: int = 0, seconds=None, mebibytes=None) -> None:
    """Run Python with these arguments, and print its CPU time and peak memory."""
    command = [sys.executable, *map(str, arguments)]
    child = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, outcome, usage = os.wait4(child.pid, 0)
    child.returncode = os.waitstatus_to_exitcode(outcome)
    if child.returncode != status:
        raise SystemExit(f"{what}: exit status {child.returncode}")
    figure(f"{what}: CPU time", usage.ru_utime + usage.ru_stime, "s", at_most=seconds)
    figure(f"{what}: peak memory", usage.ru_maxrss / 1024, "MiB", at_most=mebibytes)


def main() -> None:
    """Five VNFs, with the recommendation. Each figure includes Python's start."""
    heading("Replay of five VNFs, one row a second")
    vnfs = [f"--vnf={name}={profile}" for name, profile in VNFS.items()]
    replay = ("-m", "nfvpermit", "replay", *vnfs)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "trace.csv"
        write_trace(path, DAY_ROWS, as_sadf=True)
        measure("read a day of sadf", "-c", READ_ONLY, path, "rxkB/s")
        for span, days, seconds, mebibytes in (("a day", 1, 4, 70), ("a week", 7, None, 150)):
            write_trace(path, days * DAY_ROWS)
            measure(f"read {span} of CSV", "-c", READ_ONLY, path, "")
            measure(f"replay {span}", *replay, path, seconds=seconds, mebibytes=mebibytes)
            if days == 1:
                measure("replay a day under one policy", *replay, path, "--policy=nfvpermit")
        measure("refuse a week for 40 VNFs", *replay, *vnfs * 7, path, status=2, seconds=1)


if __name__ == "__main__":
    main()
