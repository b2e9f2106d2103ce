"""A process and its descendants, told apart from strangers that reuse their ids."""

# These calls run every tick, where pathlib would cost more than they do.
# ruff: noqa: PTH110, PTH116, PTH208

import os
import time
from pathlib import Path
from typing import NamedTuple

from nfvpermit_drivers.file_access import read_file
from nfvpermit_drivers.processes.identity import identify

# Some file systems round a file's time down by this much.
_FILE_TIME_SLACK_S = 2.0
_KERNEL_THREAD_FLAG = 0x200000


class Process(NamedTuple):
    """A process id with its start time, which tells it from a later process with that id."""

    pid: int
    start_ticks: int


class ProcessTable:
    """The processes under /proc."""

    def __init__(self, proc: str = "/proc") -> None:
        self._proc = proc
        self._lists_children = os.path.exists(f"{proc}/thread-self/children")
        self._parents: dict[tuple[str, int], int] = {}

    def pids(self) -> list[int]:
        """Every process."""
        return [int(name) for name in os.listdir(self._proc) if name.isdecimal()]

    def find(self, pid: int) -> Process | None:
        """The process that has this id now, unless it has exited."""
        fields = self._stat(pid)
        # A leader that has exited is a zombie while its other threads still run.
        if not fields or (fields[0] in "ZX" and int(fields[17]) <= 1):
            return None
        return Process(pid, int(fields[19]))

    def outline(self, pid: int) -> tuple[object, ...]:
        """A value that changes when a process exits, loses a thread or gets another parent."""
        fields = self._stat(pid)
        return (fields[0] in "ZX", fields[1], fields[17], fields[19]) if fields else ()

    def ancestors(self) -> set[int]:
        """The processes that this one descends from."""
        found: set[int] = set()
        pid = os.getpid()
        while (pid := self._parent(pid)) and pid not in found:
            found.add(pid)
        return found

    def is_kernel_thread(self, pid: int) -> bool:
        """Whether a process is one of the kernel's own."""
        fields = self._stat(pid)
        return bool(fields and int(fields[6]) & _KERNEL_THREAD_FLAG)

    def threads(self, pid: int) -> list[int]:
        """The threads of one process."""
        try:
            return [int(name) for name in os.listdir(f"{self._proc}/{pid}/task")]
        except OSError:
            return []

    def family(self, pid: int) -> dict[int, list[int]]:
        """The threads of a process and of each of its descendants."""
        scanned = None if self._lists_children else self._scan_children()
        family: dict[int, list[int]] = {}
        waiting = [pid]
        while waiting:
            member = waiting.pop()
            if member not in family and (threads := self.threads(member)):
                family[member] = threads
                if scanned is None:
                    waiting += self._listed_children(member, threads)
                else:
                    waiting += (c for c in scanned.get(member, ()) if self._parent(c) == member)
        return family

    def _listed_children(self, pid: int, threads: list[int]) -> list[int]:
        paths = (f"{self._proc}/{pid}/task/{thread}/children" for thread in threads)
        return [child for path in paths for child in read_ids(path) or ()]

    def _scan_children(self) -> dict[int, list[int]]:
        """For kernels without `children` files. A process is read once: its inode is its own."""
        with os.scandir(self._proc) as entries:
            keys = [(entry.name, entry.inode()) for entry in entries if entry.name.isdecimal()]
        known = self._parents
        self._parents = {k: known[k] if k in known else self._parent(int(k[0])) for k in keys}
        children: dict[int, list[int]] = {}
        for (name, _), parent in self._parents.items():
            children.setdefault(parent, []).append(int(name))
        return children

    def _parent(self, pid: int) -> int:
        fields = self._stat(pid)
        return int(fields[1]) if fields else 0

    def _stat(self, pid: int) -> list[str]:
        """The fields after the command's name, which may hold blanks and brackets itself."""
        try:
            return read_file(f"{self._proc}/{pid}/stat").rpartition(")")[2].split(None, 20)
        except OSError:
            return []


class Pidfile:
    """A file that names a process, and that outlives it after a crash."""

    def __init__(self, path: Path, table: ProcessTable) -> None:
        self._path = os.fspath(path)
        self._table = table
        self._trusted: tuple[tuple[int, float], Process] | None = None

    def process(self) -> Process | None:
        """The process that the file names, if it was already running when the file was written."""
        entry = self._read()
        process = self._table.find(entry[0]) if entry else None
        if entry is None or process is None:
            return None
        if self._trusted and self._trusted[0] == entry:  # whatever the wall clock has done since
            return process if process == self._trusted[1] else None
        if not was_running(process.pid, entry[1]):
            return None
        self._trusted = entry, process
        return process

    def stamp(self) -> object:
        """A value that changes when the file does. It costs less than reading the file."""
        try:
            status = os.stat(self._path)
        except OSError:
            return None
        # The file's clock is coarse, so a fresh file could change again under the same time.
        is_fresh = abs(time.time() - status.st_ctime) < _FILE_TIME_SLACK_S
        return status.st_ino, status.st_ctime_ns, is_fresh and self._read()

    def _read(self) -> tuple[int, float] | None:
        """The id in the file and the time it was written. A pipe in its place must not block."""
        try:
            descriptor = os.open(self._path, os.O_RDONLY | os.O_NONBLOCK | os.O_NOCTTY)
            try:
                words = os.read(descriptor, 64).decode("utf-8-sig").split()
                return int(words[0]), os.fstat(descriptor).st_mtime
            finally:
                os.close(descriptor)
        except (OSError, ValueError, IndexError):
            return None


def was_running(pid: int, file_time: float) -> bool:
    """Whether the process that has this id now already ran when a file was written."""
    identity = identify(pid)
    return identity is not None and identity.started <= file_time + _FILE_TIME_SLACK_S


def read_ids(path: str) -> list[int] | None:
    """The ids in a kernel list, or None without one. 0 stands for another pid namespace's."""
    try:
        return [int(word) for word in read_file(path).split() if word != "0"]
    except (OSError, ValueError):
        return None
