"""Processes that look like network functions: DPDK applications, and busy pinned threads."""

import os
import re
import socket
import struct
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from nfvpermit_drivers.file_access import read_file
from nfvpermit_drivers.platforms.containers import interfaces_of, shares_our_network
from nfvpermit_drivers.processes.threads import allowed_cpus
from nfvpermit_drivers.processes.tree import ProcessTable

_SAMPLES, _SAMPLE_GAP_S = 10, 0.03
_TELEMETRY_SOCKETS = ("dpdk/*/dpdk_telemetry.v2", "user/*/dpdk/*/dpdk_telemetry.v2")
_PLATFORM_CGROUPS = re.compile(r"kubepods|/docker[-/]|libpod-|machine-qemu|libvirt-qemu")


@dataclass(frozen=True, kw_only=True)
class Candidate:
    """One process that may be a VNF."""

    pid: int
    name: str
    cpus: frozenset[int]  # of its busy pinned threads
    unit: str | None  # the systemd service that it is the main process of
    is_on_a_platform: bool
    telemetry: Path | None
    netns: str | None
    interfaces: tuple[str, ...]


def find_candidates(run: Path) -> list[Candidate]:
    """Watch the host for a third of a second. `run` is its /run folder."""
    telemetry, busy = dict(_dpdk_applications(run)), _busy_pinned_cpus()
    found = []
    for pid in sorted(telemetry.keys() | busy.keys()):
        with suppress(OSError, ValueError, psutil.Error):  # it has exited
            process, cgroups = psutil.Process(pid), read_file(f"/proc/{pid}/cgroup")
            unit = re.search(r"/system\.slice/(?:.*/)?([^/\n]+\.service)$", cgroups, re.M)
            netns = None if shares_our_network(pid) else _namespace_name(pid, run)
            candidate = Candidate(
                pid=pid,
                name=process.name(),
                cpus=busy.get(pid, frozenset()),
                unit=unit[1] if unit and process.ppid() == 1 else None,
                is_on_a_platform=bool(_PLATFORM_CGROUPS.search(cgroups)),
                telemetry=telemetry.get(pid),
                netns=netns,
                interfaces=tuple(_bound_interfaces(pid) or (interfaces_of(pid) if netns else ())),
            )
            found.append(candidate)
    return found


def _dpdk_applications(run: Path) -> Iterator[tuple[int, Path]]:
    """The kernel names the listener by the pid that we see, unlike DPDK's own greeting."""
    for path in sorted(path for pattern in _TELEMETRY_SOCKETS for path in run.glob(pattern)):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as caller:
            caller.settimeout(1)
            caller.connect(os.fspath(path))
            peer = caller.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, struct.calcsize("3i"))
            caller.recv(1024)  # DPDK may die of SIGPIPE if its greeting is not taken
            yield struct.unpack("3i", peer)[0], path


def _busy_pinned_cpus() -> dict[int, frozenset[int]]:
    """By process. A thread is busy if it is mostly runnable, whether or not it gets the CPU."""
    table = ProcessTable()
    unpinned = {allowed_cpus([1]), frozenset(range(os.cpu_count() or 1))}
    pinned = {
        (pid, thread): cpus
        for pid in table.pids()
        if pid != os.getpid() and _read(f"/proc/{pid}/cmdline")  # kernel threads have none
        for thread in table.threads(pid)
        if (cpus := allowed_cpus([thread])) not in unpinned
    }
    runnable: Counter[tuple[int, int]] = Counter()
    for _ in range(_SAMPLES if pinned else 0):
        runnable.update(key for key in pinned if _is_runnable(*key))
        time.sleep(_SAMPLE_GAP_S)
    busy: dict[int, frozenset[int]] = {}
    for (pid, thread), count in runnable.items():
        if count > _SAMPLES / 2:
            busy[pid] = busy.get(pid, frozenset()) | pinned[pid, thread]
    return busy


def _is_runnable(pid: int, thread: int) -> bool:
    return _read(f"/proc/{pid}/task/{thread}/stat").rpartition(")")[2].startswith(" R")


def _bound_interfaces(pid: int) -> list[str]:
    """The interfaces that the process's packet sockets are bound to, if it is in our namespace."""
    sockets = set()
    with suppress(OSError):
        for descriptor in Path(f"/proc/{pid}/fd").iterdir():
            with suppress(OSError):
                sockets.add(str(descriptor.readlink()))
    rows = (line.split() for line in _read("/proc/self/net/packet").splitlines()[1:])
    indexes = {int(row[4]) for row in rows if f"socket:[{row[-1]}]" in sockets}
    return [name for index, name in socket.if_nameindex() if index in indexes]


def _namespace_name(pid: int, run: Path) -> str:
    """Its name in `ip netns`, which outlives the process, or else a path that does not."""
    own = f"/proc/{pid}/ns/net"
    with suppress(OSError):
        return next((named.name for named in run.glob("netns/*") if named.samefile(own)), own)
    return own


def _read(path: str) -> str:
    try:
        return read_file(path)
    except (OSError, ValueError):
        return ""
