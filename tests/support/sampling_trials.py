"""Samples a simulated NIC, trains a model on the runs, and scores it against the truth."""

import random
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from nfvpermit.prediction._measurements import read_memory_runs
from nfvpermit.prediction._selection import as_columns, fit, with_cache_accesses
from nfvpermit.profiling.model_experiment import (
    MemorySection,
    ModelExperiment,
    Range,
    TrafficSection,
)
from nfvpermit.profiling.sampling import Space
from nfvpermit.profiling.simulated_nic import SimulatedFunction, SimulatedNic, antagonist_counters
from nfvpermit.profiling.training_data import MEMORY, Campaign, collect, write_files

EXPERIMENT = ModelExperiment(
    measure=("unused",),
    traffic=TrafficSection(
        flows=Range(1000, 500_000), packet_size=Range(64, 1500), mtbr=Range(0, 1100)
    ),
    memory=MemorySection(cpus="2-7", buffer_mbyte=Range(0.25, 8), rate_mbyte_s=Range(100, 5000)),
)


def some_function(seed):
    """Flows always matter, the match rate never does, and packet size does on odd seeds."""
    draw = random.Random(f"function {seed}")
    return SimulatedFunction(
        base_us=draw.uniform(0.3, 1.0),
        per_byte_us=draw.uniform(0.0001, 0.0005) * (seed % 2),
        miss_us=draw.uniform(0.4, 1.5),
        flow_bytes=draw.uniform(64, 512),
    )


def sample(seed, sampling, quota=60, steps=6):
    nic = SimulatedNic(EXPERIMENT, some_function(seed), seed)
    return collect(EXPERIMENT, Campaign(sampling, quota, steps, seed), nic.run)


def mape_percent(data, seed, method):
    """A model's error on new contended runs, with flows spread by ratio and then evenly."""
    with tempfile.TemporaryDirectory() as folder:
        runs = read_memory_runs(write_files(Path(folder), data, "simulated")[MEMORY])
    kpps = np.array([run.throughput_kpps for run in runs])
    questions = (_questions(seed, even_flows) for even_flows in (False, True))
    with threadpool_limits(1):  # as in training: on small matrices, threads wait on each other
        model = fit(method, _columns([run.values for run in runs]), kpps)
        return [100 * np.abs(model.predict(asked) / truth - 1).mean() for asked, truth in questions]


@cache
def _questions(seed, even_flows):
    space, draw = Space(EXPERIMENT, seed + 10**6), random.Random(f"flows {seed}")
    function = some_function(seed)
    asked = [space.draw() for _ in range(300)]
    for conditions in asked if even_flows else ():
        conditions.traffic["flows"] = draw.randint(1000, 500_000)
    truth = np.array([function.throughput_kpps(EXPERIMENT, conditions) for conditions in asked])
    return _columns([each.traffic | antagonist_counters(each.stress) for each in asked]), truth


def _columns(rows):
    return with_cache_accesses(as_columns(rows))
