"""The processes that are pinned to some CPUs, for work that is chosen by its CPUs."""

import os
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from nfvpermit_drivers.processes.tree import ProcessTable
from nfvpermit_drivers.topology import online_cpus


def pinned_processes(cpu_sets: Collection[frozenset[int]]) -> dict[frozenset[int], frozenset[int]]:
    """For each set, the processes with a thread that may run only there. It scans all of /proc.

    One thread is enough, as DPDK leaves its control threads on other CPUs. A thread that may run
    anywhere is not pinned. Kernel threads and the caller are left out.
    """
    if not cpu_sets:
        return {}
    table, everywhere = ProcessTable(), online_cpus()
    found: dict[frozenset[int], set[int]] = {cpus: set() for cpus in cpu_sets}
    for pid in set(table.pids()) - {os.getpid()}:
        affinities = {cpus for cpus in _affinities(table.threads(pid)) if not cpus >= everywhere}
        homes = [cpus for cpus in found if any(allowed <= cpus for allowed in affinities)]
        if homes and _has_memory(pid):
            for cpus in homes:
                found[cpus].add(pid)
    return {cpus: frozenset(pids) for cpus, pids in found.items()}


def _affinities(threads: list[int]) -> set[frozenset[int]]:
    affinities = set()
    for thread in threads:
        with suppress(OSError):  # it has exited
            affinities.add(frozenset(os.sched_getaffinity(thread)))
    return affinities


def _has_memory(pid: int) -> bool:
    try:
        return not Path(f"/proc/{pid}/statm").read_bytes().startswith(b"0 ")
    except OSError:
        return False
