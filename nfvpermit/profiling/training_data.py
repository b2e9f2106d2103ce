"""Runs a model's experiment, and writes its runs as the files that `model train` reads."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from nfvpermit._common.csv_file import write_csv
from nfvpermit._common.errors import InputError
from nfvpermit.prediction.internal import COUNTERS, HARDWARE, THROUGHPUT, WSS_WINDOW, load_column
from nfvpermit.profiling import sampling
from nfvpermit.profiling.bench import OWN
from nfvpermit.profiling.journal import Readings
from nfvpermit.profiling.model_experiment import ModelExperiment
from nfvpermit.profiling.sampling import Conditions, Effect, Sampling, Space

MAX_MEMORY_RUNS = 10_000
MEMORY, FOOTPRINT, CO_RUNS = "memory", "footprint", "co-runs"

Row = dict[str, float | str]


class Run(NamedTuple):
    """One measurement."""

    conditions: Conditions
    readings: Readings


@dataclass(frozen=True)
class Campaign:
    """How to sample: `quota` runs, or for full sampling `steps` values of each attribute."""

    sampling: Sampling
    quota: int
    steps: int
    seed: int


@dataclass(frozen=True)
class TrainingData:
    """Every run of an experiment. `effects` is what adaptive sampling made of each attribute."""

    experiment: ModelExperiment
    runs: Sequence[Run]
    effects: Mapping[str, Effect]

    def missing_counters(self) -> list[str]:
        """The antagonist's counters that some run could not read."""
        stressed = [run.readings for run in self.runs if run.conditions.stress]
        return [name for name in COUNTERS if any(name not in each for each in stressed)]

    def files(self) -> dict[str, list[Row]]:
        """The rows of each file, by its name. A missing counter is empty in every row."""
        missing = self.missing_counters()
        files: dict[str, list[Row]] = {}
        for run in self.runs:
            name, row = self._filed(run, missing)
            files.setdefault(name, []).append(row)
        if footprint := list(self._footprint()):
            files[FOOTPRINT] = footprint
        return files

    def _filed(self, run: Run, missing: Sequence[str]) -> tuple[str, Row]:
        traffic, stress, accelerator, _ = run.conditions
        result = {THROUGHPUT: _rounded(run.readings[THROUGHPUT])}
        loaded = _load_cell(run.conditions)
        if accelerator and not stress:
            attributes = {name: traffic[name] for name in ("mtbr", "packet_size")}
            return accelerator, {**attributes, **loaded, **result}
        # With no antagonist, the competitors' counters are truly zero.
        counters: Row = {
            name: "" if name in missing else _rounded(run.readings[name]) if stress else 0
            for name in COUNTERS
        }
        if accelerator:
            idle = dict.fromkeys(map(load_column, self.experiment.accelerator), 0)
            return CO_RUNS, {**traffic, **counters, **idle, **loaded, **result}
        window = run.readings.get(WSS_WINDOW)
        timing: Row = {WSS_WINDOW: "" if window is None else round(window, 2)}
        return MEMORY, {**traffic, **counters, **result, **timing}

    def _footprint(self) -> Iterator[Row]:
        alone = [
            run for run in self.runs if not (run.conditions.stress or run.conditions.accelerator)
        ]
        known = [name for name in COUNTERS if all(OWN + name in run.readings for run in alone)]
        for conditions, readings in alone if known else ():
            own = {name: _rounded(readings[OWN + name]) for name in known}
            yield {**conditions.traffic, **dict.fromkeys(COUNTERS, ""), **own}


def collect(
    experiment: ModelExperiment,
    campaign: Campaign,
    bench: Callable[[Conditions], Readings],
    report: Callable[[float, float], None] = lambda done, total: None,
) -> TrainingData:
    """Measure the memory model's runs, and then the accelerators'."""
    space = Space(experiment, campaign.seed)
    planned = _planned_runs(space, campaign)
    planned += sampling.accelerator_runs(Space(experiment, campaign.seed + 1))
    is_adaptive = campaign.sampling is Sampling.ADAPTIVE
    total = len(planned) + (campaign.quota if is_adaptive else 0)
    runs: list[Run] = []

    def run(conditions: Conditions) -> float:
        report(len(runs), total)
        runs.append(Run(conditions, bench(conditions)))
        return runs[-1].readings[THROUGHPUT]

    effects = sampling.sample_adaptively(space, campaign.quota, run) if is_adaptive else {}
    for conditions in planned:
        run(conditions)
    return TrainingData(experiment, runs, effects)


def write_files(
    folder: Path, data: TrainingData, source: str, hardware: str = ""
) -> dict[str, Path]:
    """Write each file, with `source` and `hardware` on every row, and give the paths by name."""
    paths = {}
    for name, rows in data.files().items():
        paths[name] = folder / f"{name}.csv"
        lines = ([*row.values(), hardware, source] for row in rows)
        write_csv(paths[name], [*rows[0], HARDWARE, "source"], lines)
    return paths


def as_settings(conditions: Conditions) -> dict[str, float]:
    """Conditions as a journal keeps them."""
    stress = conditions.stress._asdict() if conditions.stress else {}
    return {**conditions.traffic, **stress, **_load_cell(conditions)}


def _load_cell(conditions: Conditions) -> dict[str, float]:
    if conditions.accelerator is None:
        return {}
    load_ms = conditions.load.load_ms if conditions.load else 0
    return {load_column(conditions.accelerator): _rounded(load_ms)}


def _planned_runs(space: Space, campaign: Campaign) -> list[Conditions]:
    if campaign.sampling is Sampling.ADAPTIVE:
        return []
    if campaign.sampling is Sampling.RANDOM:
        return list(sampling.random_runs(space, campaign.quota))
    runs = list(islice(sampling.full_runs(space, campaign.steps), MAX_MEMORY_RUNS + 1))
    if len(runs) > MAX_MEMORY_RUNS:
        raise InputError(
            f"--steps: {campaign.steps} makes more than the limit of {MAX_MEMORY_RUNS:,} runs; "
            "lower it, or give an attribute one fixed value"
        )
    return runs


def _rounded(value: float) -> float:
    return float(f"{value:.7g}")
