"""A process's CPU time and affinity. One that has ended is an ordinary result."""

import os
import time
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from nfvpermit_drivers.cpu_lists import format_cpu_list
from nfvpermit_drivers.errors import DriverError

_CPUCLOCK_SCHED = 2


def boot_id() -> str:
    """A text that changes when the host restarts."""
    return Path("/proc/sys/kernel/random/boot_id").read_text().strip()


def cpu_seconds(pid: int) -> float | None:
    """The CPU time of all its threads, far finer than the 10 ms steps of /proc/PID/stat."""
    try:
        return time.clock_gettime(~pid << 3 | _CPUCLOCK_SCHED)  # as clock_getcpuclockid(3)
    except OSError:
        return None


def process_of(thread: int) -> int | None:
    """The process that a thread belongs to."""
    with suppress(FileNotFoundError, ProcessLookupError):
        status = Path(f"/proc/{thread}/status").read_text(errors="replace")
        return int(status.partition("\nTgid:")[2].split()[0])
    return None


def affinities(pid: int) -> dict[int, set[int]]:
    """The CPUs that each thread of a process may run on."""
    allowed = {}
    with suppress(FileNotFoundError, ProcessLookupError):
        for task in Path(f"/proc/{pid}/task").iterdir():
            with suppress(ProcessLookupError):
                allowed[int(task.name)] = os.sched_getaffinity(int(task.name))
    return allowed


def pin(thread: int, cpus: Collection[int]) -> None:
    """Let one thread run on these CPUs alone."""
    try:
        os.sched_setaffinity(thread, cpus)
    except ProcessLookupError:
        return
    except OSError as error:
        remedy = (
            "run as root with CAP_SYS_NICE"
            if isinstance(error, PermissionError)
            else "choose a core that is online and within the process's cpuset"
        )
        raise DriverError(
            f"cannot pin thread {thread} to CPU {format_cpu_list(cpus)}: {error.strerror}; "
            + remedy,
            error.errno,
        ) from None
