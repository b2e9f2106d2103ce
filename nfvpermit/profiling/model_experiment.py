"""The TOML file that describes how to measure a function's training data."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta, Struct, field

from nfvpermit._common.documents import check_version, read_toml
from nfvpermit._common.errors import InputError, quoted
from nfvpermit._common.schema import KeyPath, Problem, Text, salvage
from nfvpermit.host.selection import Selection
from nfvpermit.prediction.internal import (
    ATTRIBUTES,
    DEFAULT_TRAFFIC,
    MAX_ACCELERATORS,
    Kpps,
    Queues,
)
from nfvpermit.profiling.measure import DEFAULT_TIMEOUT_S
from nfvpermit_drivers.cpu_lists import parse_cpu_list

VERSION = 1
MAX_LOADS = 16
MAX_WORKERS = 16
MAX_BUFFER_MBYTE = 4096
_WIDE = 30  # a range whose ends differ by this factor is divided by ratios, not by differences
_LEAST = {"flows": 1, "packet_size": 1, "mtbr": 0}
_MOST = {"flows": 1e12, "packet_size": 1e6, "mtbr": 1e9}
_RESERVED_NAMES = ("memory", "footprint", "co-runs")

Amount = Annotated[float, Meta(ge=0, le=1e12)]
Command = Annotated[tuple[str, ...], Meta(min_length=1, max_length=1024)]
Percent = Annotated[float, Meta(gt=0, le=100)]
AcceleratorName = Annotated[str, Meta(pattern=r"^[a-z][a-z0-9_-]{0,63}\Z")]


class Range(Struct, frozen=True, forbid_unknown_fields=True):
    """The values to explore; `default` is held while another attribute is tested."""

    min: Amount
    max: Amount
    default: Amount | None = None

    def __post_init__(self) -> None:
        if self.min > self.max:
            raise ValueError(f"min, {self.min:g}, is above max, {self.max:g}; swap them")
        if self.default is not None and not self.min <= self.default <= self.max:
            raise ValueError(f"default, {self.default:g}, must lie between min and max")

    def at(self, position: float) -> float:
        """The value that lies this fraction of the way along."""
        if self.min > 0 and self.max >= _WIDE * self.min:
            return self.min * math.pow(self.max / self.min, position)
        return self.min + (self.max - self.min) * position


class TrafficSection(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """Each attribute is a range, or one fixed value."""

    command: Command | None = None
    flows: Range | Amount = DEFAULT_TRAFFIC.flows
    packet_size: Range | Amount = DEFAULT_TRAFFIC.packet_size
    mtbr: Range | Amount = DEFAULT_TRAFFIC.mtbr

    def ranges(self) -> dict[str, Range]:
        """Every attribute as a range."""
        given = {name: getattr(self, name) for name in ATTRIBUTES}
        return {name: v if isinstance(v, Range) else Range(v, v) for name, v in given.items()}

    def defaults(self) -> dict[str, int]:
        """The given defaults, or else the nearest values to Tomur's defaults."""
        return {
            name: round(
                min(max(getattr(DEFAULT_TRAFFIC, name), span.min), span.max)
                if span.default is None
                else span.default
            )
            for name, span in self.ranges().items()
        }


class MemorySection(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """stress-ng's workers: one for each of `cpus` at most, with this buffer and rate each."""

    cpus: Text | Annotated[int, Meta(ge=0)]
    buffer_mbyte: Range = Range(0.5, 16)
    rate_mbyte_s: Range = Range(100, 10_000)

    def cpu_set(self) -> frozenset[int]:
        """The antagonist's CPUs. Raises ValueError for a bad list."""
        return parse_cpu_list(str(self.cpus))


class Load(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """A program that keeps an accelerator's queues full, and its rate when it runs alone."""

    command: Command
    solo_kpps: Kpps
    queues: Queues = 1

    @property
    def load_ms(self) -> float:
        """Its term in the denominator of Tomur's Eq. 6."""
        return self.queues**2 / self.solo_kpps


Loads = Annotated[tuple[Load, ...], Meta(max_length=MAX_LOADS)]


class AdaptiveSection(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The settings of Tomur's Algorithm 1: its epsilon 0, epsilon 1 and m."""

    prune_percent: Percent = 5.0
    split_percent: Percent = 5.0
    samples_per_split: Annotated[int, Meta(ge=1, le=100)] = 8


class ModelExperiment(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The whole file."""

    version: Literal[1] = 1
    measure: Command
    timeout: Annotated[float, Meta(gt=0, le=86400)] = DEFAULT_TIMEOUT_S
    settle: Annotated[float, Meta(ge=0, le=3600)] = 1.0
    function: Selection | None = None
    traffic: TrafficSection = field(default_factory=TrafficSection)
    memory: MemorySection
    accelerator: Annotated[dict[AcceleratorName, Loads], Meta(max_length=MAX_ACCELERATORS)] = {}
    adaptive: AdaptiveSection = field(default_factory=AdaptiveSection)


def load_experiment(path: Path) -> ModelExperiment:
    """Read the file, or raise an InputError with its mistakes."""
    data = read_toml(path)
    check_version(data, path, newest=VERSION, kind="experiment")
    experiment, problems = salvage(data, ModelExperiment)
    if experiment is not None:
        # What follows from a value that was dropped would only be an echo.
        dropped = {problem.path[:2] for problem in problems}
        found = _problems(experiment, path.parent)
        problems += [p for p in found if not any(d[: len(p.path)] == p.path[:2] for d in dropped)]
    if experiment is None or problems:
        raise InputError(*(problem.describe(path) for problem in problems))
    return experiment


def _problems(experiment: ModelExperiment, folder: Path) -> Iterator[Problem]:
    for name, span in experiment.traffic.ranges().items():
        yield from _bounds(("traffic", name), span, _LEAST[name], _MOST[name])
    memory = experiment.memory
    yield from _bounds(("memory", "buffer_mbyte"), memory.buffer_mbyte, 0.01, MAX_BUFFER_MBYTE)
    yield from _bounds(("memory", "rate_mbyte_s"), memory.rate_mbyte_s, 1, 1e6)
    yield from _placement_problems(experiment, folder)
    for name, loads in experiment.accelerator.items():
        if name in _RESERVED_NAMES:
            yield Problem(("accelerator", name), f"{quoted(name)} names another file; rename it")
        if len({load.load_ms for load in loads}) < 2:
            yield Problem(
                ("accelerator", name),
                "needs two loads of different weight, to tell the function's queues from its "
                "service time; add one with another solo_kpps",
            )


def _bounds(path: KeyPath, span: Range, least: float, most: float) -> Iterator[Problem]:
    for value in dict.fromkeys((span.min, span.max)):
        if not least <= value <= most:
            yield Problem(path, f"{value:g} is out of range; it must be from {least:g} to {most:g}")


def _placement_problems(experiment: ModelExperiment, folder: Path) -> Iterator[Problem]:
    antagonist: frozenset[int] = frozenset()
    try:
        if not (antagonist := experiment.memory.cpu_set()):
            yield Problem(("memory", "cpus"), 'names no CPU; give a list such as "4-7"')
    except ValueError as error:
        yield Problem(("memory", "cpus"), str(error))
    if experiment.function is None:
        return
    if len(experiment.function.chosen_keys()) != 1:
        yield Problem(("function",), "give exactly one of cpus, pid, pidfile, cgroup and unit")
    try:
        if antagonist & (experiment.function.selector(folder).cpus or frozenset()):
            yield Problem(("memory", "cpus"), "shares a CPU with the function; give it its own")
    except ValueError as error:
        yield Problem(("function", "cpus"), str(error))
