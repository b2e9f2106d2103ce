"""A made-up function on a made-up NIC, for rehearsing an experiment with no hardware.

The function looks each packet up in a flow table, which competes for a shared cache. An
accelerator's time grows with the match rate or, for compression, with the packet size. None of
these figures was measured.
"""

import random
from dataclasses import dataclass

from nfvpermit.profiling.journal import Readings
from nfvpermit.profiling.model_experiment import ModelExperiment
from nfvpermit.profiling.sampling import Conditions, Stress

_CACHE_MBYTE = 6.0
_CLOCK_HZ = 2.5e9
_LINE_BYTES = 64
_EVICTING_MBYTE_S = 2000.0  # at this rate an antagonist keeps half its buffer in the cache
_SATURATING_MBYTE_S = 40_000.0


@dataclass(frozen=True)
class SimulatedFunction:
    """The costs of one packet, in microseconds."""

    base_us: float = 0.6
    per_byte_us: float = 0.0002
    miss_us: float = 0.9
    flow_bytes: float = 160.0
    request_us: float = 0.3
    per_mtbr_us: float = 0.0006
    per_compressed_byte_us: float = 0.0003

    def throughput_kpps(self, experiment: ModelExperiment, conditions: Conditions) -> float:
        """The true throughput: a pipeline of the cores and each accelerator, with one queue."""
        traffic = conditions.traffic
        workers, buffer_mbyte, rate = conditions.stress or Stress(0, 0, 0)
        table_mbyte = traffic["flows"] * self.flow_bytes / 1e6
        rival_mbyte = workers * buffer_mbyte * rate / (rate + _EVICTING_MBYTE_S)
        share_mbyte = _CACHE_MBYTE**2 / (_CACHE_MBYTE + rival_mbyte)
        missed = max(0.0, 1 - share_mbyte / table_mbyte)
        queueing = 1 + workers * rate / _SATURATING_MBYTE_S
        memory_us = (traffic["packet_size"] * self.per_byte_us + missed * self.miss_us) * queueing
        stages_us = [self.base_us + memory_us]
        for name in experiment.accelerator:
            load = conditions.load if name == conditions.accelerator else None
            rival_us = 1000 * load.load_ms if load else 0.0
            if "compress" in name:
                work_us = traffic["packet_size"] * self.per_compressed_byte_us
            else:
                work_us = traffic["mtbr"] * self.per_mtbr_us
            stages_us.append(self.request_us + work_us + rival_us)
        return 1000 / max(stages_us)


class SimulatedNic:
    """Answers as a real bench does, with Gaussian noise on every reading."""

    def __init__(
        self,
        experiment: ModelExperiment,
        function: SimulatedFunction,
        seed: int,
        noise: float = 0.02,
    ) -> None:
        self._experiment = experiment
        self._function = function
        self._noise = noise
        self._random = random.Random(f"noise {seed}")

    def run(self, conditions: Conditions) -> Readings:
        """The throughput, and the antagonist's counters if there is one."""
        true = {"throughput_kpps": self._function.throughput_kpps(self._experiment, conditions)}
        if conditions.stress:
            true |= antagonist_counters(conditions.stress)
        return {name: value * self._random.gauss(1, self._noise) for name, value in true.items()}


def antagonist_counters(stress: Stress) -> Readings:
    """What workers that read and write 8 bytes at a time would count."""
    moved = stress.workers * stress.rate_mbyte_s * 1e6
    return {
        "ipc": moved / 4 / _CLOCK_HZ,
        "irt": moved / 4,
        "l2crd": moved / 2 / _LINE_BYTES,
        "l2cwr": moved / 2 / _LINE_BYTES,
        "memrd": moved / 2 / 8,
        "memwr": moved / 2 / 8,
        "wss": stress.workers * stress.buffer_mbyte,
    }
