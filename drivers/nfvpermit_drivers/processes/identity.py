"""Who a process is, through psutil. These calls are too slow to make in every tick."""

from typing import NamedTuple

import psutil


class Identity(NamedTuple):
    """A running process. `started` is in seconds since the epoch."""

    pid: int
    started: float
    command: tuple[str, ...]
    cpus: frozenset[int]


def identify(pid: int) -> Identity | None:
    """The process that has this id now, if there is one and we may look at it."""
    try:
        process = psutil.Process(pid)
        with process.oneshot():
            command = tuple(process.cmdline()) or (process.name(),)
            return Identity(pid, process.create_time(), command, frozenset(process.cpu_affinity()))
    except psutil.Error:
        return None
