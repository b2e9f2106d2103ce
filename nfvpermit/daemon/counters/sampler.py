"""Each VNF's contention counters, for `status` and for predictions about its neighbours."""

import time
from collections.abc import Collection, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import structlog
from msgspec import Meta, Struct

from nfvpermit_drivers.processes import perf, working_set
from nfvpermit_drivers.rdt import Usage

Values = dict[str, float | None]

# The seven keep the names that `predict` takes: five are events a second, and `wss` is in MB.
KEYS = (
    *perf.RATE_NAMES,
    "wss",
    "llc_occupancy_mbyte",
    "memory_bandwidth_mbyte_s",
    "local_bandwidth_mbyte_s",
)
_MBYTE = 1e6


class CounterSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The `[counters]` section."""

    perf: bool = True
    working_set: bool = True
    # Seconds. Each measurement walks the VNF's page tables twice, so they are far apart.
    working_set_interval: Annotated[float, Meta(ge=1, le=86400)] = 60.0
    # Seconds. Each read of resctrl's mon_data interrupts a CPU of that L3 domain.
    monitoring_interval: Annotated[float, Meta(ge=0, le=86400)] = 5.0
    max_descriptors: Annotated[int, Meta(ge=0, le=65536)] = 384


class Target(NamedTuple):
    """What to count for one VNF: its CPUs if it was chosen by them, or else its threads."""

    cpus: frozenset[int]
    processes: Collection[int]
    threads: Collection[int]
    usage: Mapping[int, Usage] | None  # None if it was not read this time


class CounterSampler:
    """Gathers every VNF's counters without holding up the caller.

    Opening a perf event or walking page tables can take many milliseconds, so a thread does
    both, and their values are one call old.
    """

    def __init__(
        self, settings: CounterSettings, events: Mapping[str, perf.Event] | None = None
    ) -> None:
        if events is None:
            events = perf.hardware_events()
        self._rates = _PerfRates(events if settings.perf else {}, settings.max_descriptors)
        self._working_sets = _WorkingSets(settings)
        self._worker = ThreadPoolExecutor(1, "counters")
        self._job: Future[dict[str, Values]] | None = None
        self._measured: dict[str, Values] = {}
        self._monitored: dict[str, _Monitored] = {}

    def sample(self, now: float, targets: Mapping[str, Target]) -> dict[str, Values]:
        """Each target's KEYS. None is a counter that the host lacks, or that has no value yet."""
        if self._job is not None and self._job.done():
            job, self._job = self._job, None
            self._measured = job.result()
        if self._job is None and self._has_work(now, targets):
            self._job = self._worker.submit(self._measure, now, dict(targets))
        self._monitored = {
            name: self._monitored.get(name, _Monitored(now, {}, {})).after(now, target.usage)
            for name, target in targets.items()
        }
        return {
            name: dict.fromkeys(KEYS) | self._measured.get(name, {}) | monitored.values
            for name, monitored in self._monitored.items()
        }

    def close(self) -> None:
        """Release the descriptors and the thread, once any measurement under way has ended."""
        self._worker.shutdown()
        self._rates.forget_all_but(())

    def _has_work(self, now: float, targets: Mapping[str, Target]) -> bool:
        return (
            targets.keys() != self._measured.keys()
            or self._rates.is_counting()
            or any(self._working_sets.is_due(now, *item) for item in targets.items())
        )

    def _measure(self, now: float, targets: Mapping[str, Target]) -> dict[str, Values]:
        self._rates.forget_all_but(targets)
        self._working_sets.forget_all_but(targets)
        return {
            name: self._rates.measure(name, target)
            | {"wss": self._working_sets.measure(now, name, target)}
            for name, target in targets.items()
        }


class _PerfRates:
    """One counter group for each VNF, within one budget of file descriptors."""

    def __init__(self, events: Mapping[str, perf.Event], max_descriptors: int) -> None:
        self._events = events
        self._max_descriptors = max_descriptors
        self._groups: dict[str, perf.CounterGroup] = {}
        self._read_at: dict[str, float] = {}

    def is_counting(self) -> bool:
        return any(group.usable for group in self._groups.values())

    def measure(self, name: str, target: Target) -> Values:
        if name not in self._groups:
            self._groups[name] = perf.CounterGroup(self._events)
        group = self._groups[name]
        counts, read_at = group.read(), time.monotonic()
        seconds = read_at - self._read_at.get(name, 0.0)
        self._read_at[name] = read_at

        held_by_others = sum(g.descriptors for g in self._groups.values() if g is not group)
        group.max_descriptors = self._max_descriptors - held_by_others
        known_problems = set(group.problems)
        group.follow(cpus=target.cpus, threads=target.threads)
        if events := [event for event in group.problems if event not in known_problems]:
            structlog.get_logger().info(
                "counters missing", vnf=name, events=events, reason=group.problems[events[0]]
            )
        return perf.contention_rates(counts, seconds)

    def forget_all_but(self, names: Collection[str]) -> None:
        for name in self._groups.keys() - set(names):
            self._groups.pop(name).close()
            self._read_at.pop(name, None)


@dataclass
class _WorkingSet:
    processes: frozenset[int]
    begun_at: float
    window: working_set.Window | None
    mbyte: float | None


class _WorkingSets:
    """Opens a window on each VNF once an interval, and closes it at the next call."""

    def __init__(self, settings: CounterSettings) -> None:
        self._settings = settings
        self._latest: dict[str, _WorkingSet] = {}

    def is_due(self, now: float, name: str, target: Target) -> bool:
        latest = self._latest.get(name)
        if latest is None:
            return self._settings.working_set and bool(target.processes)
        return (
            latest.window is not None
            or now - latest.begun_at >= self._settings.working_set_interval
            or latest.processes.isdisjoint(target.processes)
        )

    def measure(self, now: float, name: str, target: Target) -> float | None:
        if name in self._latest and self._latest[name].processes.isdisjoint(target.processes):
            del self._latest[name]  # the VNF has stopped or restarted
        latest = self._latest.get(name)
        mbyte = latest.mbyte if latest else None
        if latest and latest.window:
            size = latest.window.referenced_bytes()
            latest.window, latest.mbyte = None, None if size is None else size / _MBYTE
            return latest.mbyte
        if self.is_due(now, name, target):
            window = working_set.begin(target.processes)
            self._latest[name] = _WorkingSet(frozenset(target.processes), now, window, mbyte)
        return mbyte

    def forget_all_but(self, names: Collection[str]) -> None:
        self._latest = {name: value for name, value in self._latest.items() if name in names}


class _Monitored(NamedTuple):
    """The latest reading of a VNF's mon_data, and what came of it."""

    read_at: float
    usage: Mapping[int, Usage]
    values: Values

    def after(self, now: float, usage: Mapping[int, Usage] | None) -> "_Monitored":
        if usage is None:
            return self
        return _Monitored(now, usage, _usage_values(self.usage, usage, now - self.read_at))


def _usage_values(
    before: Mapping[int, Usage], after: Mapping[int, Usage], seconds: float
) -> Values:
    """Occupancy and bandwidth from resctrl's monitoring, over the domains that gave a number."""
    if not after:
        return {}
    occupancies = [u.occupancy_bytes for u in after.values() if u.occupancy_bytes is not None]
    pairs = [(before[domain], usage) for domain, usage in after.items() if domain in before]
    return {
        "llc_occupancy_mbyte": sum(occupancies) / _MBYTE if occupancies else None,
        "memory_bandwidth_mbyte_s": _rate(
            [(a.total_bytes, b.total_bytes) for a, b in pairs], seconds
        ),
        "local_bandwidth_mbyte_s": _rate(
            [(a.local_bytes, b.local_bytes) for a, b in pairs], seconds
        ),
    }


def _rate(totals: list[tuple[int | None, int | None]], seconds: float) -> float | None:
    # A domain that gives no number twice running is idle. Once, or a total that fell, is a gap.
    growth = [
        -1 if old is None or new is None else new - old
        for old, new in totals
        if (old, new) != (None, None)
    ]
    if not growth or min(growth) < 0 or seconds <= 0:
        return None
    return sum(growth) / _MBYTE / seconds
