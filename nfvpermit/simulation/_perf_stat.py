"""An endpoint's threads from the output of `perf stat`.

perf scales each count up to the whole run, from the share of it in which the counter ran. So two
counts of one event are two estimates of the same number, and are averaged by those shares. That
holds for an event in two groups, and for a process that moves between the core types of a hybrid
CPU. Counts of different CPUs, intervals and runs are parts, and are summed.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from math import inf
from operator import attrgetter
from pathlib import PurePosixPath
from typing import NamedTuple

from nfvpermit._common.errors import InputError
from nfvpermit._common.text import StrPath, read_text
from nfvpermit.simulation._model import MAX_THREADS_PER_ENDPOINT, Thread
from nfvpermit.simulation._perf_output import (
    LOADS,
    LOADS_AND_STORES,
    REFERENCES_AND_MISSES,
    STORES,
    Count,
    read_counts,
)

MAX_PERF_BYTES = 16 * 2**20
_SYSTEM_WIDE = re.compile(r"counter stats for '(system wide|CPU\(s\))")


class PerfProfile(NamedTuple):
    """The threads, busiest first, and remarks on what the output lacked."""

    threads: list[Thread]
    notes: list[str]


def threads_from_perf_stat(
    path: StrPath, *, requests: int = 1, miss_penalty_cycles: float = 5.0
) -> list[Thread]:
    """The threads of one request, from `perf stat` output that covers `requests` of them.

    With `--per-thread` each thread that ran is one Thread; otherwise there is one in all.
    """
    return read_perf_stat(path, requests, miss_penalty_cycles).threads


def read_perf_stat(path: StrPath, requests: int, miss_penalty_cycles: float) -> PerfProfile:
    """As `threads_from_perf_stat`, with the remarks."""
    if requests < 1 or not 0 <= miss_penalty_cycles <= 1e6:
        raise InputError("give 1 or more requests, and a miss penalty from 0 to 1,000,000 cycles")
    counts, notes = _totals(path)
    busy = {thread: e for thread, e in counts.items() if e.get("instructions") or e.get("cycles")}
    for needed in ("instructions", "cycles"):
        lacking = [thread for thread, events in busy.items() if not events.get(needed)]
        if lacking or not busy:
            whose = f" for thread {lacking[0]}" if lacking and lacking[0] else ""
            raise InputError(
                f"{path}: holds no count of {needed}{whose}; record with perf stat "
                "-e instructions,cycles on a host with hardware counters"
            )
    ran = sorted(busy.values(), key=lambda events: -events["cycles"])
    if len(ran) > MAX_THREADS_PER_ENDPOINT:
        raise InputError(
            f"{path}: {len(ran):,} threads ran, and the limit is {MAX_THREADS_PER_ENDPOINT:,}; "
            "record one process"
        )
    threads = [_thread(events, requests, miss_penalty_cycles) for events in ran]
    references, misses = _cache_events(ran[0])
    counted = {
        "cache-references": references in ran[0],
        "cache-misses": misses in ran[0],
        "L1-dcache-loads": not ran[0].keys().isdisjoint(LOADS + LOADS_AND_STORES),
    }
    if missing := [name for name, is_counted in counted.items() if not is_counted]:
        notes.append(
            f"no count of {', '.join(missing)}, so neighbours will cause no extra misses; "
            "add them to perf stat -e"
        )
    return PerfProfile(threads, [f"{path}: {note}" for note in notes])


def _cache_events(events: dict[str, float]) -> tuple[str, str]:
    complete = (pair for pair in REFERENCES_AND_MISSES if events.keys() >= set(pair))
    return next(complete, REFERENCES_AND_MISSES[0])


def _thread(events: dict[str, float], requests: int, penalty: float) -> Thread:
    """Measured cycles include the stalls that PerfSim Eq. 13 adds, so the CPI leaves them out."""
    loads, stores, both = (
        next((events[e] for e in kind if e in events), 0)
        for kind in (LOADS, STORES, LOADS_AND_STORES)
    )
    accesses = loads + stores or both
    references, misses = (events.get(event, 0) for event in _cache_events(events))
    misses = min(misses, references)
    modelled_misses = accesses * misses / references if references else 0.0
    # Stalls overlap with work on a real core; never blame them for more than half of the cycles.
    penalty = min(penalty, events["cycles"] / 2 / modelled_misses if modelled_misses else inf)
    return Thread(
        instructions=events["instructions"] / requests,
        cpi=(events["cycles"] - modelled_misses * penalty) / events["instructions"],
        memory_accesses=accesses / requests,
        cache_references=references / requests,
        cache_misses=misses / requests,
        miss_penalty_cycles=penalty,
    )


def _totals(path: StrPath) -> tuple[dict[str, dict[str, float]], list[str]]:
    """Each thread's count of each event, and remarks."""
    text = read_text(path, max_bytes=MAX_PERF_BYTES, legacy=True)
    counts = read_counts(text, str(path))
    if any(count.interval for count in counts):  # the others are the intervals' summary
        counts = [count for count in counts if count.interval]
    counts = _without_nested_cgroups(counts)
    notes = []
    always_running = [_counter(count) for count in counts if count.running_percent >= 100]
    if len(set(always_running)) < len(always_running):  # these may be runs that were joined
        notes.append("an event is counted more than once, and its counts are averaged, not summed")
    slots = [
        [_of_one_pmu(own) for own in _grouped(slot, attrgetter("pmu"))]
        for slot in _grouped(
            counts, attrgetter("run", "interval", "place", "cgroup", "thread", "event")
        )
    ]
    if _differ_in_privileges(counts):
        notes.append("instructions and cycles differ in modifiers such as :u, so the CPI is off")
    are_parts = bool(_SYSTEM_WIDE.search(text)) or not all(map(_share_one_run, slots))
    totals: dict[str, dict[str, float]] = defaultdict(lambda: defaultdict(float))
    for slot in slots:
        value = sum(count.value for count in slot) if are_parts else _mean(slot).value
        totals[slot[0].thread][slot[0].event] += value
    return {thread: dict(events) for thread, events in totals.items()}, notes


def _without_nested_cgroups(counts: list[Count]) -> list[Count]:
    """A cgroup's count includes those of the cgroups below it."""
    paths = {name: PurePosixPath("/", name) for name in {c.cgroup for c in counts} if name}
    counted = {(count.event, paths[count.cgroup]) for count in counts if count.cgroup}
    nested = {
        (event, path)
        for event, path in counted
        if any((event, parent) in counted for parent in path.parents)
    }
    return [count for count in counts if (count.event, paths.get(count.cgroup)) not in nested]


def _differ_in_privileges(counts: list[Count]) -> bool:
    """Whether one of instructions and cycles leaves out the kernel, and the other does not."""
    in_kernel = {
        count.event for count in counts if "k" in count.privileges or "u" not in count.privileges
    }
    return ("instructions" in in_kernel) != ("cycles" in in_kernel)


def _counter(count: Count) -> Hashable:
    return count._replace(value=0, running_ns=None, running_percent=0)


def _grouped(counts: Iterable[Count], key: Callable[[Count], Hashable]) -> list[list[Count]]:
    groups: dict[Hashable, list[Count]] = defaultdict(list)
    for count in counts:
        groups[key(count)].append(count)
    return list(groups.values())


def _mean(counts: list[Count]) -> Count:
    weights = [count.running_percent or 0.005 for count in counts]  # perf rounds that to 0.00
    value = sum(count.value * w for count, w in zip(counts, weights, strict=True)) / sum(weights)
    return counts[0]._replace(value=value) if len(counts) > 1 else counts[0]


def _of_one_pmu(counts: list[Count]) -> Count:
    """The whole count if there is one, or else the sum of parts such as cycles:u and cycles:k."""
    parts = [_mean(same) for same in _grouped(counts, attrgetter("privileges"))]
    whole = next((part for part in parts if not part.privileges), None)
    return whole or parts[0]._replace(value=sum(part.value for part in parts))


def _share_one_run(core_types: list[Count]) -> bool:
    """Whether these could be one process's time, split between them, and not whole CPUs' counts."""
    if len(core_types) == 1:
        return True
    percent = sum(count.running_percent for count in core_types)
    running_ns = sum(count.running_ns or 0 for count in core_types)
    return percent <= 101 and all(
        abs(count.running_ns / running_ns * percent - count.running_percent) <= 1
        for count in core_types
        if count.running_ns
    )
