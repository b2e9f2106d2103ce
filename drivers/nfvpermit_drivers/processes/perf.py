"""Performance counters of threads or CPUs, through perf_event_open.

group = CounterGroup(hardware_events())
group.follow(cpus={2, 3})
...                                  # let `seconds` pass
rates = contention_rates(group.read(), seconds)
group.close()
"""

import ctypes
import errno
import os
import platform
import struct
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import NamedTuple

from nfvpermit_drivers.processes.cpu_kinds import CpuKind, this_cpu

MAX_DESCRIPTORS = 384
RATE_NAMES = ("ipc", "irt", "l2crd", "l2cwr", "memrd", "memwr")

_SYSCALL_NUMBERS = {"x86_64": 298, "aarch64": 241}
_HARDWARE, _SOFTWARE, _RAW = 0, 1, 4
_INHERIT, _EXCLUDE_KERNEL, _EXCLUDE_HYPERVISOR = 1 << 1, 1 << 5, 1 << 6
_WITH_TIMES = 0b11  # PERF_FORMAT_TOTAL_TIME_ENABLED and _RUNNING
_CLOSE_ON_EXEC = 8
# The first version of perf_event_attr: type, size, config, read_format and the flag bits.
_ATTRIBUTES = struct.Struct("=IIQ16xQQ16x")
_READING = struct.Struct("=QQQ")
_LASTING_REFUSALS = {
    errno.ENOENT: "this CPU or hypervisor does not offer it",
    errno.EOPNOTSUPP: "this CPU or hypervisor does not offer it",
    errno.EINVAL: "the kernel does not accept it",
    errno.ENOSYS: "this system has no perf_event_open",
    errno.EACCES: (
        "permission denied; run as root or with CAP_PERFMON, and on Debian's or Ubuntu's kernel "
        "also keep CAP_SYS_ADMIN or set kernel.perf_event_paranoid to 2"
    ),
    errno.EPERM: "permission denied; run as root or with CAP_PERFMON",
}


class Event(NamedTuple):
    """A perf event, as the kernel numbers it."""

    type: int
    config: int


TASK_CLOCK = Event(_SOFTWARE, 1)
PAGE_FAULTS = Event(_SOFTWARE, 2)


class Reading(NamedTuple):
    """The kernel's running totals for one descriptor."""

    value: int = 0
    enabled_ns: int = 0
    running_ns: int = 0


class Count(NamedTuple):
    """One event since the last read, summed over a group, and how long its CPUs were busy."""

    events: float
    cpu_seconds: float


def hardware_events(cpu: CpuKind | None = None) -> dict[str, Event]:
    """The events of the Tomur paper on a CPU. An unknown CPU has only the two generic ones."""
    codes = (cpu or this_cpu()).codes
    if not codes:
        return {"cycles": Event(_HARDWARE, 0), "irt": Event(_HARDWARE, 1)}
    return {name: Event(_RAW, code) for name, code in codes.items()}


def scaled(before: Reading, after: Reading) -> Count | None:
    """What happened between two readings, had the event never been multiplexed out."""
    enabled_ns = after.enabled_ns - before.enabled_ns
    running_ns = after.running_ns - before.running_ns
    if running_ns <= 0:
        return None if enabled_ns > 0 else Count(0.0, 0.0)  # starved of a counter, or asleep
    return Count((after.value - before.value) * enabled_ns / running_ns, enabled_ns / 1e9)


def contention_rates(counts: Mapping[str, Count | None], seconds: float) -> dict[str, float | None]:
    """RATE_NAMES per second. `ipc` is summed over the busy cores, so that it adds up too."""
    rates: dict[str, float | None] = dict.fromkeys(RATE_NAMES)
    for name, count in counts.items():
        if name in rates and count is not None:
            rates[name] = count.events / seconds
    cycles, instructions = counts.get("cycles"), counts.get("irt")
    if cycles is not None and instructions is not None:
        per_cycle = instructions.events / cycles.events if cycles.events else 0.0
        rates["ipc"] = per_cycle * cycles.cpu_seconds / seconds
    return rates


class CounterGroup:
    """Named events, each summed over some CPUs or some threads.

    Each event has its own descriptor rather than one kernel group, which would count nothing at
    all on a core with fewer counters than events. `problems` says why an event is missing.
    With `inherit`, a thread's count takes in the threads and processes that it starts later.
    """

    def __init__(
        self,
        events: Mapping[str, Event],
        *,
        max_descriptors: int = MAX_DESCRIPTORS,
        inherit: bool = False,
    ) -> None:
        self.problems: dict[str, str] = {}
        self.max_descriptors = max_descriptors
        self._names = list(events)
        self._usable = dict(events)
        self._flags = _INHERIT if inherit else 0
        # By event, then by (thread, cpu), one of which is -1.
        self._descriptors: dict[str, dict[tuple[int, int], int]] = {name: {} for name in events}
        self._readings: dict[int, Reading] = {}
        self._idle_at_last_read: dict[int, float] = {}  # by the CPUs that are counted

    @property
    def descriptors(self) -> int:
        """How many file descriptors the group holds."""
        return len(self._readings)

    @property
    def usable(self) -> Mapping[str, Event]:
        """The events that the host has not refused for good."""
        return self._usable

    def follow(self, *, cpus: Collection[int] = (), threads: Collection[int] = ()) -> None:
        """Count on these CPUs or, with none, on these threads. Those already counted go on."""
        places = {(-1, cpu) for cpu in cpus} or {(thread, -1) for thread in threads}
        known = self._idle_at_last_read
        idle = _idle_seconds() | known if cpus and set(cpus) != known.keys() else known
        self._idle_at_last_read = {cpu: idle.get(cpu, 0.0) for cpu in cpus}
        needed = len(places) * len(self._usable)
        for name in self._usable:
            self._keep_only(name, places)
        for name in list(self._usable):
            self.problems.pop(name, None)
            if needed > self.max_descriptors:
                self._keep_only(name, ())
                self.problems[name] = (
                    f"counting needs {needed} file descriptors and {self.max_descriptors} are "
                    "left for it; choose the work by its CPUs instead"
                )
            else:
                self._open_missing(name, places)

    def read(self) -> dict[str, Count | None]:
        """Each event since the last read, or since `follow`. None where any part is unknown."""
        before = self._idle_at_last_read
        now = before | _idle_seconds() if before else {}
        self._idle_at_last_read = {cpu: now[cpu] for cpu in before}
        idle_s = {cpu: now[cpu] - before[cpu] for cpu in before}
        return {name: self._read_event(name, idle_s) for name in self._names}

    def close(self) -> None:
        """Stop counting."""
        for name in self._names:
            self._keep_only(name, ())

    def _open_missing(self, name: str, places: set[tuple[int, int]]) -> None:
        for place in places - self._descriptors[name].keys():
            try:
                descriptor = self._open(self._usable[name], *place)
            except OSError as error:
                if error.errno in (errno.ESRCH, errno.ENODEV):  # exited, or gone offline
                    continue
                self._keep_only(name, ())
                self.problems[name] = _LASTING_REFUSALS.get(error.errno or 0, str(error.strerror))
                if error.errno in _LASTING_REFUSALS:
                    del self._usable[name]
                return
            self._descriptors[name][place] = descriptor
            self._readings[descriptor] = Reading()

    def _open(self, event: Event, thread: int, cpu: int) -> int:
        try:
            return _perf_event_open(event, thread, cpu, self._flags)
        except PermissionError:  # without privilege one may still count one's own user code
            flags = self._flags | _EXCLUDE_KERNEL | _EXCLUDE_HYPERVISOR
            return _perf_event_open(event, thread, cpu, flags)

    def _keep_only(self, name: str, places: Collection[tuple[int, int]]) -> None:
        descriptors = self._descriptors[name]
        for place in [place for place in descriptors if place not in places]:
            del self._readings[descriptors[place]]
            os.close(descriptors.pop(place))

    def _read_event(self, name: str, idle_s: Mapping[int, float]) -> Count | None:
        descriptors = self._descriptors[name]
        parts = [(cpu, self._advance(descriptor)) for (_, cpu), descriptor in descriptors.items()]
        known = [(cpu, part) for cpu, part in parts if part is not None]
        if not parts or len(known) < len(parts):
            return None
        # A CPU's event stays enabled while the CPU is idle; a thread's does not.
        busy_s = sum(max(0.0, part.cpu_seconds - idle_s.get(cpu, 0.0)) for cpu, part in known)
        return Count(sum(part.events for _, part in known), busy_s)

    def _advance(self, descriptor: int) -> Count | None:
        try:
            reading = Reading(*_READING.unpack(os.read(descriptor, _READING.size)))
        except (OSError, struct.error):  # an event in its error state reads as empty
            return None
        before, self._readings[descriptor] = self._readings[descriptor], reading
        return scaled(before, reading)


def _perf_event_open(event: Event, thread: int, cpu: int, flags: int) -> int:
    number = _SYSCALL_NUMBERS.get(platform.machine())
    if number is None:
        raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))
    attributes = ctypes.create_string_buffer(
        _ATTRIBUTES.pack(event.type, _ATTRIBUTES.size, event.config, _WITH_TIMES, flags)
    )
    arguments = map(ctypes.c_long, (thread, cpu, -1, _CLOSE_ON_EXEC))
    syscall = ctypes.CDLL(None, use_errno=True).syscall
    descriptor: int = syscall(ctypes.c_long(number), attributes, *arguments)
    if descriptor < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return descriptor


def _idle_seconds() -> dict[int, float]:
    """How long each CPU has been idle since boot. Empty if the kernel does not say."""
    try:
        lines = Path("/proc/stat").read_bytes().splitlines()
    except OSError:
        return {}
    rows = (line.split() for line in lines if line[:3] == b"cpu" and line[3:4].isdigit())
    per_second = os.sysconf("SC_CLK_TCK")
    return {int(row[0][3:]): (int(row[4]) + int(row[5])) / per_second for row in rows}  # + iowait
