"""The threads that a mock host has."""

import os
import re
import time
from collections.abc import Iterator, Sequence

from nfvpermit_drivers.file_access import read_file
from nfvpermit_drivers.processes.tree import ProcessTable

# A thread has its id a moment before /proc shows it, so the newest ids are looked up again.
_RETRIED_IDS = 4
_RETRY_S = 0.5
# A thread's start is noted before it gets its id, and in coarse steps.
_START_SLACK_S = 2.0
# With more new ids than this, listing the live threads is quicker than trying each id.
_MOST_IDS_TRIED = 2000


class Threads:
    """This machine's own threads. A test may give the mock a subclass instead."""

    def __init__(self) -> None:
        self._newest_id, self._looked_at = _newest_id(), _uptime_s()
        self._not_shown_yet: list[int] = []
        self._retry_until = 0.0

    def exists(self, thread: int) -> bool:
        """Whether a thread is alive."""
        return os.access(f"/proc/{thread}", os.F_OK)

    def owners(self, thread: int) -> set[int]:
        """The real and saved user ids of a thread."""
        match = re.search(r"^Uid:\t(\d+)\t\d+\t(\d+)", _status(thread), re.M)
        return set(map(int, match.groups())) if match else set()

    def all(self) -> list[int]:
        """Every thread."""
        table = ProcessTable()
        return [thread for pid in table.pids() for thread in table.threads(pid)]

    def forget_births(self) -> None:
        """Leave the threads that have started so far out of `births`."""
        self._newest_id, self._looked_at, self._not_shown_yet = _newest_id(), _uptime_s(), []

    def births(self) -> Iterator[tuple[int, int]]:
        """Each thread that has started since the last call, oldest first, and its parent.

        Linux hands out ids in order, so only the ids after the last one seen need a look. The
        parent of a thread is its process's main thread. An orphan's parent is unknown, and is 0.
        """
        earliest, self._looked_at = self._looked_at - _START_SLACK_S, _uptime_s()
        ids = self._new_ids()
        if ids:
            self._retry_until = time.monotonic() + _RETRY_S
        missing = []
        for thread in [*self._not_shown_yet, *ids]:
            match = re.search(r"^Tgid:\t(\d+)$.*^PPid:\t(\d+)", _status(thread), re.M | re.S)
            if not match:
                missing.append(thread)
                continue
            if _started_s(thread) < earliest:  # Linux skipped this id, as it was in use
                continue
            process, parent = map(int, match.groups())
            yield thread, process if process != thread else 0 if parent == 1 else parent
        retry = missing and time.monotonic() < self._retry_until
        self._not_shown_yet = missing[-_RETRIED_IDS:] if retry else []

    def _new_ids(self) -> Sequence[int]:
        seen = self._newest_id
        newest = self._newest_id = _newest_id()
        if 0 <= newest - seen <= _MOST_IDS_TRIED:
            return range(seen + 1, newest + 1)
        alive = sorted(self.all())
        if seen < newest:
            return [thread for thread in alive if seen < thread <= newest]
        return [t for t in alive if t > seen] + [t for t in alive if t <= newest]  # ids wrapped


def _newest_id() -> int:
    try:
        return int(read_file("/proc/loadavg").split()[-1])
    except (OSError, ValueError, IndexError):
        return 0


def _uptime_s() -> float:
    return time.clock_gettime(time.CLOCK_BOOTTIME)


def _started_s(thread: int) -> float:
    found = ProcessTable().find(thread)
    return found.start_ticks / os.sysconf("SC_CLK_TCK") if found else 0.0


def _status(thread: int) -> str:
    try:
        return read_file(f"/proc/{thread}/status")
    except OSError:
        return ""
