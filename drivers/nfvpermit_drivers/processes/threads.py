"""The processes and threads that make up a VNF at this moment."""

import os
from collections.abc import Iterable, Set
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from nfvpermit_drivers.file_access import read_file
from nfvpermit_drivers.processes.cgroup_tree import CgroupTree, with_nested
from nfvpermit_drivers.processes.tree import Pidfile, Process, ProcessTable, read_ids, was_running

_INIT = 1
_CONTAINER_HINT = "a container writes its own pid, not the host's, so choose it by cgroup or unit"


class Part(NamedTuple):
    """One container or virtual machine of a VNF, as its platform reported it.

    It is all of `cgroup`, or else these `threads` of the process, or else the process's family.
    """

    process: Process
    cgroup: str | None = None
    threads: frozenset[int] | None = None


@dataclass(frozen=True)
class Selector:
    """How a VNF is chosen; one way is set. Its repr is stored, so later fields stay out of it."""

    cpus: frozenset[int] | None = None
    pid: int | None = None
    pidfile: Path | None = None
    cgroup: str | None = None
    unit: str | None = None
    parts: tuple[Part, ...] = field(default=(), repr=False)
    # When `pid` was written down. A process that started later has only reused the number.
    written_at: float | None = field(default=None, repr=False, compare=False)


class Found(NamedTuple):
    """What a VNF's process tree or cgroups hold. `refusal` says why a choice was not followed."""

    processes: frozenset[int] = frozenset()
    threads: frozenset[int] = frozenset()
    refusal: str | None = None


class ThreadFinder:
    """Follows one VNF across its restarts. Keep the object: it notices a reused pid."""

    def __init__(
        self,
        selector: Selector,
        root: Path = Path("/"),
        table: ProcessTable | None = None,
        *,
        only_watches: bool = False,
    ) -> None:
        """A caller that `only_watches` moves no thread, and so may choose one of our ancestors."""
        self._only_watches = only_watches
        self._selector = selector
        self._table = table or ProcessTable()
        self._cgroups = CgroupTree(root)
        self._pidfile = None if selector.pidfile is None else Pidfile(selector.pidfile, self._table)
        self._pinned = None if selector.pid is None else self._table.find(selector.pid)
        self.is_pid_reused = bool(
            self._pinned
            and selector.written_at is not None
            and not was_running(self._pinned.pid, selector.written_at)
        )
        cgroups = (selector.cgroup, selector.unit, *(part.cgroup for part in selector.parts))
        self._has_cgroups = any(cgroup is not None for cgroup in cgroups)
        self._found = Found()
        # What the last walk started from and saw; while that is unchanged, so is its result.
        self._pidfile_stamp: object = None
        self._outlines: dict[int, object] = {}
        self._top_folders: list[str] = []
        self._thread_lists: dict[str, str | None] | None = None

    def find(self, new_parents: Set[int] | None = None) -> Found:
        """The VNF's processes and threads; none while it is not running, or if chosen by CPUs.

        `new_parents` are the processes that have gained a thread or a child since the last call,
        if the caller knows. That spares the walk while nothing has changed.
        """
        if new_parents is None or not self._is_unchanged(new_parents):
            found = self._walk()
            self._found = self._found if found == self._found else found
        return self._found

    def processes(self) -> frozenset[int]:
        """The processes of `find`."""
        return self.find().processes

    def threads(self) -> frozenset[int]:
        """The threads of `find`."""
        return self.find().threads

    def _is_unchanged(self, new_parents: Set[int]) -> bool:
        if self._pidfile and self._pidfile.stamp() != self._pidfile_stamp:
            return False
        for pid, outline in self._outlines.items():
            if pid in new_parents or self._table.outline(pid) != outline:
                return False
        if not self._has_cgroups:
            return self._thread_lists is not None
        # A process can join a cgroup without being new, so its list is always read.
        folders = with_nested(self._top_folders or self._folders())
        lists = {folder: _thread_list(folder) for folder in folders}
        return lists == self._thread_lists and None not in lists.values()

    def _walk(self) -> Found:
        self._pidfile_stamp = self._pidfile.stamp() if self._pidfile else None
        self._outlines, self._thread_lists = {}, None
        if self.is_pid_reused:
            return Found(
                refusal=f"process {self._selector.pid} started after the config was written, so "
                "it has only reused that pid; write the VNF's pid again, or use pidfile or unit"
            )
        family: dict[int, list[int]] = {}
        for process, _, chosen in self._roots():
            if refusal := self._refusal_of(process.pid):
                return Found(refusal=refusal)
            if chosen is None:
                family |= self._table.family(process.pid)
            else:
                family[process.pid] = list(chosen.intersection(self._table.threads(process.pid)))
        self._outlines = {pid: self._table.outline(pid) for pid in family}
        processes = set(family)
        threads = {thread for own in family.values() for thread in own}
        self._top_folders = self._folders()
        self._thread_lists = {f: _thread_list(f) for f in with_nested(self._top_folders)}
        for folder, text in self._thread_lists.items():
            listed = read_ids(f"{folder}/cgroup.procs") or []
            processes.update(listed)
            if text is None:
                threads.update(thread for pid in listed for thread in self._table.threads(pid))
            else:  # 0 stands for a thread of another pid namespace
                threads.update(int(w) for w in text.split() if w.isdecimal() and w != "0")
        if _INIT in threads:
            return Found(refusal="its cgroup holds pid 1, the host's init; name the VNF's own")
        return Found(frozenset(processes), frozenset(threads))

    def _roots(self) -> list[Part]:
        """The living processes that are chosen by their id."""
        process = self._pidfile.process() if self._pidfile else self._pinned
        parts = [*([Part(process)] if process else []), *self._selector.parts]
        return [
            part
            for part in parts
            if part.cgroup is None and self._table.find(part.process.pid) == part.process
        ]

    def _refusal_of(self, pid: int) -> str | None:
        """Why a process cannot be a VNF: its descendants would be most of the host."""
        own_threads = self._table.threads(pid)  # the id may be that of a thread
        if _INIT in own_threads:
            what = "the host's init"
        elif not (self._only_watches or self._table.ancestors().isdisjoint(own_threads)):
            what = "an ancestor of nfvpermit itself"
        elif self._table.is_kernel_thread(pid):
            what = "a kernel thread"
        else:
            return None
        remedy = _CONTAINER_HINT if self._pidfile else "give the VNF's own pid"
        return f"pid {pid} is refused, as it is {what}; {remedy}"

    def _folders(self) -> list[str]:
        if self._selector.cgroup is not None:
            return self._cgroups.of_cgroup(self._selector.cgroup)
        if self._selector.unit is not None:
            return self._cgroups.of_unit(self._selector.unit)
        cgroups = (part.cgroup for part in self._selector.parts if part.cgroup is not None)
        return [folder for cgroup in cgroups for folder in self._cgroups.of_cgroup(cgroup)]


def _thread_list(folder: str) -> str | None:
    for name in ("cgroup.threads", "tasks"):  # v2, v1
        try:
            return read_file(f"{folder}/{name}")
        except OSError:
            continue
    return None


def allowed_cpus(threads: Iterable[int], every_cpu: Set[int] = frozenset()) -> frozenset[int]:
    """The CPUs on which any of these threads may run. The search ends once it has `every_cpu`."""
    cpus: set[int] = set()
    for thread in threads:
        try:
            allowed = os.sched_getaffinity(thread)
        except OSError:  # it has exited
            continue
        if not allowed <= cpus:
            cpus |= allowed
            if every_cpu and every_cpu <= cpus:
                break
    return frozenset(cpus)
