"""The processes and threads that make up a VNF at this moment."""

import os
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from nfvpermit_drivers.processes.cgroup_tree import CgroupTree, with_nested
from nfvpermit_drivers.processes.tree import Pidfile, ProcessTable, read_ids


@dataclass(frozen=True)
class Selector:
    """How a VNF is chosen; one field is set."""

    cpus: frozenset[int] | None = None
    pid: int | None = None
    pidfile: Path | None = None
    cgroup: str | None = None
    unit: str | None = None


class Found(NamedTuple):
    """What one walk of a VNF's process tree or cgroups found."""

    processes: frozenset[int]
    threads: frozenset[int]


class ThreadFinder:
    """Follows one VNF across its restarts. Keep it: it remembers who had a pid first."""

    def __init__(self, selector: Selector, root: Path = Path("/")) -> None:
        self._selector = selector
        self._table = ProcessTable()
        self._cgroups = CgroupTree(root)
        self._pinned = None if selector.pid is None else self._table.find(selector.pid)
        self._pidfile = None if selector.pidfile is None else Pidfile(selector.pidfile, self._table)

    def find(self) -> Found:
        """The VNF's processes and threads; none while it is not running, or if chosen by CPUs."""
        family = self._family()
        processes = set(family)
        threads = {thread for own in family.values() for thread in own}
        for folder in with_nested(self._folders()):
            listed = read_ids(f"{folder}/cgroup.procs") or []
            processes.update(listed)
            threads.update(self._cgroup_threads(folder, listed))
        return Found(frozenset(processes), frozenset(threads))

    def processes(self) -> frozenset[int]:
        """The processes of `find`."""
        return self.find().processes

    def threads(self) -> frozenset[int]:
        """The threads of `find`."""
        return self.find().threads

    def _family(self) -> dict[int, list[int]]:
        process = self._pidfile.process() if self._pidfile else None
        if self._pinned and self._table.find(self._pinned.pid) == self._pinned:
            process = self._pinned
        return self._table.family(process.pid) if process else {}

    def _folders(self) -> list[str]:
        if self._selector.cgroup is not None:
            return self._cgroups.of_cgroup(self._selector.cgroup)
        if self._selector.unit is not None:
            return self._cgroups.of_unit(self._selector.unit)
        return []

    def _cgroup_threads(self, folder: str, processes: list[int]) -> list[int]:
        for name in ("cgroup.threads", "tasks"):  # v2, v1
            if (threads := read_ids(f"{folder}/{name}")) is not None:
                return threads
        return [thread for pid in processes for thread in self._table.threads(pid)]


def allowed_cpus(threads: Iterable[int]) -> frozenset[int]:
    """The CPUs on which any of these threads may run."""
    cpus: set[int] = set()
    for thread in threads:
        with suppress(OSError):  # it has exited
            cpus |= os.sched_getaffinity(thread)
    return frozenset(cpus)
