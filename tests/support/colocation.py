"""A simulated NIC on which made-up functions contend. None of its figures was measured.

It wrote the nids files of configs/prediction: python -m tests.support.colocation FOLDER
"""

import math
import random
import sys
from pathlib import Path
from typing import NamedTuple

from nfvpermit._common.csv_file import write_csv
from nfvpermit.prediction import AcceleratorUse, Competitor, Counters, Traffic, predict
from nfvpermit.prediction._inputs import COUNTERS, DEFAULT_TRAFFIC
from nfvpermit.prediction._model import Method, Pattern
from nfvpermit.prediction._train import train_from_files

CACHE_MBYTE = 6.0
QUIET = dict.fromkeys(COUNTERS, 0.0)


class Kind(NamedTuple):
    """A function's costs per packet. `regex_us` is its request's time at 600 matches/MB.

    `compression_us` is the time of a 1500-byte packet, on one queue.
    """

    name: str
    base_us: float
    miss_us: float
    flow_bytes: float
    cache_accesses: float
    regex_us: float = 0.0
    queues: int = 1
    pattern: str = "pipeline"
    compression_us: float = 0.0

    def table_mbyte(self, traffic):
        return 0.3 + traffic.flows * self.flow_bytes / 1e6

    def request_us(self, traffic):
        return self.regex_us * (0.25 + 0.75 * traffic.mtbr / 600)

    def kpps(self, *conditions):
        """Its true throughput, under the arguments of `stages_us`."""
        stages = self.stages_us(*conditions).values()
        return 1e3 / (max(stages) if self.pattern == "pipeline" else sum(stages))

    def stages_us(self, traffic, counters=QUIET, rivals=(), compression_rivals=()):
        """A packet's time in each resource. A rival is (queues, request us, offered kpps)."""
        accesses = counters["l2crd"] + counters["l2cwr"]
        own = self.table_mbyte(traffic)
        evicting = counters["wss"] * accesses / (accesses + 4e7)
        missed = 1 - CACHE_MBYTE / math.hypot(CACHE_MBYTE, own + evicting)
        stages = {"memory": self.base_us + self.miss_us * missed * (1 + accesses / 1e9)}
        if self.regex_us:
            stages["regex"] = _turnaround_us(self.queues, self.request_us(traffic), rivals)
        if self.compression_us:
            request_us = self.compression_us * (0.2 + 0.8 * traffic.packet_size / 1500)
            stages["compression"] = _turnaround_us(1, request_us, compression_rivals)
        return stages

    def counters(self, traffic, kpps):
        return counters_of(kpps * 1e3 * self.cache_accesses, self.table_mbyte(traffic))


KINDS = (
    Kind("acl", base_us=0.5, miss_us=0.1, flow_bytes=20, cache_accesses=8),
    Kind("router", base_us=0.6, miss_us=0.3, flow_bytes=60, cache_accesses=15),
    Kind("nat", base_us=0.8, miss_us=0.7, flow_bytes=200, cache_accesses=60),
    Kind("stats", base_us=0.7, miss_us=0.8, flow_bytes=300, cache_accesses=70),
    Kind("monitor", base_us=0.9, miss_us=0.5, flow_bytes=160, cache_accesses=40, regex_us=0.7),
    Kind("nids", 0.9, 0.6, 120, 50, regex_us=0.5, queues=2, pattern="run-to-completion"),
)
IPCOMP = Kind("ipcomp", 0.8, 0.5, 100, 40, regex_us=0.6, compression_us=0.6)


def counters_of(accesses, wss):
    """The counters of something that makes so many cache accesses a second."""
    irt = 1.5e9 * min(1, accesses / 1e6) + 6 * accesses
    values = (irt / 2.5e9, irt, accesses * 2 / 3, accesses / 3, irt * 0.35, irt * 0.12, wss)
    return dict(zip(COUNTERS, values, strict=True))


def _turnaround_us(queues, request_us, rivals):
    """The time between its requests, from the rate of rounds that just fills the accelerator."""
    slow, fast = 0.0, 1e3 / (queues * request_us)
    for _ in range(30 if rivals else 0):
        rounds = (slow + fast) / 2
        busy = rounds * queues * request_us + sum(min(rounds * n, r) * us for n, us, r in rivals)
        slow, fast = (rounds, fast) if busy < 1e3 else (slow, rounds)
    return 1e3 / (fast * queues)


def busy(load_ms):
    """The rivals that put this load on an accelerator: one queue that is never empty."""
    return [(1, load_ms * 1e3, math.inf)] if load_ms else []


def together(kinds, traffic=DEFAULT_TRAFFIC):
    """The true kpps of functions on one NIC. Each presses on the others as fast as it runs."""
    rates = [kind.kpps(traffic) for kind in kinds]
    for _ in range(25):
        for index, kind in enumerate(kinds):
            others = [
                (k, rate)
                for i, (k, rate) in enumerate(zip(kinds, rates, strict=True))
                if i != index
            ]
            each = [k.counters(traffic, rate) for k, rate in others]
            total = {name: sum(counters[name] for counters in each) for name in COUNTERS}
            rivals = [(k.queues, k.request_us(traffic), rate) for k, rate in others if k.regex_us]
            rates[index] = kind.kpps(traffic, total, rivals)
    return rates


class Profiler:
    """Measures one function beside synthetic competitors, with noise, and writes the CSV files."""

    def __init__(self, kind, folder, seed=0, noise=0.01):
        self._kind, self._folder, self._noise = kind, Path(folder), noise
        self._random = random.Random(f"{kind.name} {seed}")

    def memory(self, rows=60, *, label="memory", flows=(1000, 64_000)):
        """Runs under memory contention, every sixth of them solo."""
        runs = [self._run(self._traffic(flows), self._antagonist(n % 6)) for n in range(rows)]
        return self._write(label, runs)

    def regex(self):
        runs = []
        for mtbr in (100, 600, 1100):
            for load_ms in (0.002, 0.005, 0.01):
                kpps = self._measure(Traffic(16_000, 1500, mtbr), QUIET, load_ms)
                runs.append({"mtbr": mtbr, "regex_load_ms": load_ms, "throughput_kpps": kpps})
        return self._write("regex", runs)

    def compression(self):
        runs = []
        for size in (256, 800, 1500):
            for load_ms in (0.002, 0.005, 0.01):
                kpps = self._kind.kpps(Traffic(16_000, size, 600), QUIET, (), busy(load_ms))
                kpps *= self._random.gauss(1, self._noise)
                runs.append(
                    {"packet_size": size, "compression_load_ms": load_ms, "throughput_kpps": kpps}
                )
        return self._write("compression", runs)

    def co_runs(self, rows=12, *, label="co-runs"):
        runs = [
            self._run(self._traffic(), self._antagonist(True), self._random.uniform(0, 0.002))
            for _ in range(rows)
        ]
        return self._write(label, runs)

    def footprint(self):
        runs = []
        for flows in (1000, 4000, 16_000, 32_000, 64_000):
            traffic = Traffic(flows, 1500, 600)
            own = self._kind.counters(traffic, self._measure(traffic, QUIET, 0))
            runs.append({"flows": flows, "packet_size": 1500} | own)
        return self._write("footprint", runs)

    def _traffic(self, flows=(1000, 64_000)):
        return Traffic(round(math.exp(self._random.uniform(*map(math.log, flows)))), 1500, 600)

    def _antagonist(self, present):
        accesses, wss = 3e8 * self._random.random() ** 2, self._random.uniform(0.1, 16)
        return counters_of(accesses, wss) if present else QUIET

    def _run(self, traffic, counters, load_ms=None):
        run = {"flows": traffic.flows, "packet_size": traffic.packet_size} | counters
        if load_ms is not None:
            run |= {"mtbr": traffic.mtbr, "regex_load_ms": load_ms}
        return run | {"throughput_kpps": self._measure(traffic, counters, load_ms)}

    def _measure(self, traffic, counters, load_ms):
        return self._kind.kpps(traffic, counters, busy(load_ms)) * self._random.gauss(
            1, self._noise
        )

    def _write(self, label, runs):
        path = self._folder / f"{self._kind.name}-{label}.csv"
        rows = [[f"{float(f'{value:.5g}'):.12g}" for value in run.values()] for run in runs]
        write_csv(path, list(runs[0]), rows)
        return path


class Verdict(NamedTuple):
    """The bottleneck that a model names, and two true ones."""

    named: str
    longest_stage: str
    most_slowed_stage: str


def diagnoses(kind, folder, seed):
    """Tomur's diagnosis experiment, as Verdicts.

    A model is trained on noisy runs. Under each of ten random loads on memory and the
    accelerators, the match rate then goes from 0 to 1100.
    """
    profiler, rng = Profiler(kind, folder, seed), random.Random(seed)
    files = {"regex": profiler.regex()} if kind.regex_us else {}
    files |= {"compression": profiler.compression()} if kind.compression_us else {}
    pattern = Pattern(kind.pattern)
    model = train_from_files("f", profiler.memory(), files, pattern, method=Method.CACHE).model
    for _ in range(10):
        counters = counters_of(3e8 * rng.random() ** 2, rng.uniform(0.1, 16))
        loads_us = {name: rng.uniform(0.1, 0.8) for name in ("regex", "compression")}
        uses = {name: AcceleratorUse(queues=1, service_us=us) for name, us in loads_us.items()}
        rival = Competitor(counters=Counters(**counters), accelerators=uses)
        for mtbr in range(0, 1101, 50):
            traffic = Traffic(16_000, 1500, mtbr)
            stages = kind.stages_us(
                traffic, counters, *(busy(us / 1e3) for us in loads_us.values())
            )
            added = {name: stages[name] - us for name, us in kind.stages_us(traffic).items()}
            named = predict(model, traffic, [rival]).bottleneck
            yield Verdict(named, max(stages, key=stages.get), max(added, key=added.get))


if __name__ == "__main__":
    profiler = Profiler(KINDS[-1], sys.argv[1])
    profiler.memory(36)
    profiler.regex()
    profiler.co_runs()
    profiler.co_runs(20, label="test")
    profiler.footprint()
