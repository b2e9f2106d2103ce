"""Measures working sets in a thread, and only those that something needs.

Clearing a process's referenced bits disturbs it, so by default a VNF is measured only when a
question names it as a competitor, or while the daemon itself predicts a VNF that has a model.
"""

import threading
import time
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from nfvpermit.host.members import Members
from nfvpermit_drivers.processes import working_set
from nfvpermit_drivers.processes.pinned import pinned_processes
from nfvpermit_drivers.processes.working_set import Size

_INTERVALS_KEPT = 2  # an older measurement is forgotten


@dataclass
class Measurement:
    """One VNF's working set. The thread replaces whole values, so readers need no lock."""

    members: Members
    begun_at: float
    is_running: bool = True
    sizes: Mapping[float, Size | None] = field(default_factory=dict)  # by the window in seconds
    resident_bytes: int | None = None  # an upper bound, known before any window ends
    nothing_pinned: bool = False

    def is_of(self, members: Members) -> bool:
        """False once the VNF has stopped, restarted or been given other CPUs."""
        if members.cpus:
            return members.cpus == self.members.cpus
        return not members.processes.isdisjoint(self.members.processes)


class WorkingSets:
    """The latest measurement of each VNF. Each takes every window that was needed so far."""

    def __init__(self, interval_s: float) -> None:
        self.latest: dict[str, Measurement] = {}
        self._interval_s = interval_s
        self._windows: set[float] = set()
        self._closed = threading.Event()

    def refresh(
        self, now: float, vnfs: Mapping[str, Members], windows: Collection[float], rescan_s: float
    ) -> bool:
        """Start to measure those of `vnfs` that are due. True if each has a result already.

        CPUs to which no process was pinned are looked at again after `rescan_s`.
        """
        self._windows.update(windows)
        started, is_ready = [], True
        for name, members in vnfs.items():
            if not (members.cpus or members.processes):
                continue
            last = self.latest.get(name)
            if last and last.nothing_pinned and now - last.begun_at > rescan_s:
                last = None
            has_all = last is not None and all(window in last.sizes for window in windows)
            is_ready &= has_all
            if last and (last.is_running or (has_all and now - last.begun_at < self._interval_s)):
                continue
            self.latest[name] = Measurement(members, now, sizes=last.sizes if last else {})
            started.append(self.latest[name])
        if started:
            work = (started, sorted(self._windows))
            threading.Thread(target=self._run, args=work, name="working set", daemon=True).start()
        return is_ready

    def forget_outdated(self, now: float, vnfs: Mapping[str, Members]) -> None:
        """Drop the measurements that are too old, or are of processes that have gone."""
        oldest = now - _INTERVALS_KEPT * self._interval_s - max(self._windows, default=0)
        self.latest = {
            name: last
            for name, last in self.latest.items()
            if name in vnfs and last.is_of(vnfs[name]) and last.begun_at > oldest
        }

    def close(self) -> None:
        """Abandon the measurements that are under way."""
        self._closed.set()

    def _run(self, measurements: list[Measurement], windows: list[float]) -> None:
        try:
            self._measure(measurements, windows)
        finally:
            for measurement in measurements:
                measurement.sizes = dict.fromkeys(windows) | {**measurement.sizes}
                measurement.is_running = False

    def _measure(self, measurements: list[Measurement], windows: list[float]) -> None:
        pinned = pinned_processes({each.members.cpus for each in measurements if each.members.cpus})
        found = [(m, pinned.get(m.members.cpus, m.members.processes)) for m in measurements]
        for measurement, processes in found:  # first, since a question may be waiting for this
            if not processes:
                measurement.nothing_pinned = True
                measurement.sizes = dict.fromkeys(windows, Size(0, 0))
            measurement.resident_bytes = working_set.resident_bytes(processes)
        ends = []
        for measurement, processes in found:
            if processes:
                opened = working_set.begin(processes)
                ends += [(time.monotonic() + each, each, opened, measurement) for each in windows]
        for end, window, opened, measurement in sorted(ends, key=lambda each: each[0]):
            if self._closed.wait(end - time.monotonic()):
                return
            measurement.sizes = {**measurement.sizes, window: opened.size()}
