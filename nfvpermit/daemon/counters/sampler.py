"""Each VNF's contention counters, for `status` and for predictions about its neighbours."""

import threading
import time
from collections.abc import Collection, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from typing import Annotated, NamedTuple

import structlog
from msgspec import Meta, Struct

from nfvpermit_drivers.processes import perf
from nfvpermit_drivers.processes.cpu_kinds import this_cpu
from nfvpermit_drivers.rdt import Usage

Values = dict[str, float | None]

# `predict` takes these as they are. The working set lies between `wss` and `wss_max`, in MB.
KEYS = (
    *perf.RATE_NAMES,
    "wss",
    "wss_max",
    "llc_occupancy_mbyte",
    "memory_bandwidth_mbyte_s",
    "local_bandwidth_mbyte_s",
)
_MBYTE = 1e6


class CounterSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The `[counters]` section."""

    perf: bool = True
    working_set: bool | None = None  # None: only when a prediction needs it
    # Seconds. Each measurement walks the VNF's page tables twice, so they are far apart.
    working_set_interval: Annotated[float, Meta(ge=1, le=86400)] = 60.0
    # Seconds. Each read of resctrl's mon_data interrupts a CPU of that L3 domain.
    monitoring_interval: Annotated[float, Meta(ge=0, le=86400)] = 5.0
    max_descriptors: Annotated[int, Meta(ge=0, le=65536)] = 384


class Target(NamedTuple):
    """What to count for one VNF: its CPUs if it was chosen by them, or else its threads."""

    cpus: frozenset[int]
    threads: Collection[int]
    usage: Mapping[int, Usage] | None  # None if it was not read this time


class CounterSampler:
    """Gathers every VNF's perf events and resctrl counters without holding up the caller.

    Opening a perf event can take many milliseconds, so a thread does it, and those values are one
    call old. On a host that refuses every event, the thread runs once.
    """

    def __init__(
        self, settings: CounterSettings, events: Mapping[str, perf.Event] | None = None
    ) -> None:
        if events is None:
            events = perf.hardware_events()
        self._rates = _PerfRates(events if settings.perf else {}, settings.max_descriptors)
        self._worker = ThreadPoolExecutor(1, "counters")
        self._job: Future[dict[str, Values]] | None = None
        self._measured: dict[str, Values] = {}
        self._monitored: dict[str, _Monitored] = {}

    @property
    def is_counting(self) -> bool:
        """False if only a new `usage` or other targets could change what `sample` gives."""
        return self._job is not None or bool(self._rates.events)

    def sample(self, now: float, targets: Mapping[str, Target]) -> dict[str, Values]:
        """Each target's KEYS. None is a counter that the host lacks, or that has no value yet."""
        if self._job is not None and self._job.done():
            job, self._job = self._job, None
            self._measured = job.result()
        if self._job is None and self._rates.events and (targets or self._measured):
            self._job = self._worker.submit(self._rates.measure, dict(targets))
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


class _PerfRates:
    """One counter group for each VNF, within one budget of file descriptors."""

    def __init__(self, events: Mapping[str, perf.Event], max_descriptors: int) -> None:
        self.events = events  # those that the host offers, once `measure` has run
        self._max_descriptors = max_descriptors
        self._is_probed = False
        self._groups: dict[str, perf.CounterGroup] = {}
        self._read_at: dict[str, float] = {}

    def measure(self, targets: Mapping[str, Target]) -> dict[str, Values]:
        if not self._is_probed:
            self._probe()
        self.forget_all_but(targets)
        return {name: self._measure_one(name, target) for name, target in targets.items()}

    def _probe(self) -> None:
        """Try each event on this thread, so that one that the host lacks is never tried again."""
        with closing(perf.CounterGroup(self.events)) as group:
            group.follow(threads=[threading.get_native_id()])
        self.events, self._is_probed = group.usable, True
        problems = group.problems | {
            name: f"no event code is known for {this_cpu().name}"
            for name in perf.RATE_NAMES
            if name not in (*group.usable, *group.problems, "ipc")
        }
        _log_missing(problems)

    def _measure_one(self, name: str, target: Target) -> Values:
        if name not in self._groups:
            self._groups[name] = perf.CounterGroup(self.events)
        group = self._groups[name]
        counts, read_at = group.read(), time.monotonic()
        seconds = read_at - self._read_at.get(name, 0.0)
        self._read_at[name] = read_at

        held_by_others = sum(g.descriptors for g in self._groups.values() if g is not group)
        group.max_descriptors = self._max_descriptors - held_by_others
        known_problems = set(group.problems)
        group.follow(cpus=target.cpus, threads=target.threads)
        _log_missing({e: why for e, why in group.problems.items() if e not in known_problems}, name)
        return perf.contention_rates(counts, seconds)

    def forget_all_but(self, names: Collection[str]) -> None:
        for name in self._groups.keys() - set(names):
            self._groups.pop(name).close()
            self._read_at.pop(name, None)


def _log_missing(problems: Mapping[str, str], vnf: str | None = None) -> None:
    for reason in dict.fromkeys(problems.values()):
        events = [event for event in problems if problems[event] == reason]
        about = {"vnf": vnf} if vnf else {}
        structlog.get_logger().info("counters missing", **about, events=events, reason=reason)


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
