"""An endpoint's threads from the output of `perf stat -x,`."""

import re
from collections import defaultdict
from collections.abc import Iterator
from math import inf
from typing import NamedTuple

from nfvpermit._common.errors import InputError, quoted
from nfvpermit._common.text import StrPath, read_text
from nfvpermit.simulation._model import MAX_THREADS_PER_ENDPOINT, Thread

MAX_PERF_BYTES = 16 * 2**20

_ALIASES = {"cpu-cycles": "cycles", "inst_retired.any": "instructions"}
# The first of each that was counted is used.
_LOADS = ("mem_inst_retired.all_loads", "mem_uops_retired.all_loads", "l1-dcache-loads")
_STORES = ("mem_inst_retired.all_stores", "mem_uops_retired.all_stores", "l1-dcache-stores")
_NUMBER = re.compile(r"\d+([.,]\d+)?([eE][+-]?\d+)?", re.ASCII)
_UNCOUNTED = ("<not counted>", "<not supported>")
_UNITS = ("", "msec", "ns", "us")
_THREAD = re.compile(r".*-\d+")
_EVENT = re.compile(r"(?:\w+/)?([A-Za-z][\w.-]*)(?::\w*)?(?:/\w*)?")


class PerfProfile(NamedTuple):
    """The threads, busiest first, and remarks on what the output lacked."""

    threads: list[Thread]
    notes: list[str]


def threads_from_perf_stat(
    path: StrPath, *, requests: int = 1, miss_penalty_cycles: float = 5.0
) -> list[Thread]:
    """The threads of one request, from `perf stat -x,` output that covers `requests` of them.

    With `--per-thread` each thread that ran is one Thread; otherwise there is one in all.
    """
    return read_perf_stat(path, requests, miss_penalty_cycles).threads


def read_perf_stat(path: StrPath, requests: int, miss_penalty_cycles: float) -> PerfProfile:
    """As `threads_from_perf_stat`, with the remarks."""
    if requests < 1 or not 0 <= miss_penalty_cycles <= 1e6:
        raise InputError("give 1 or more requests, and a miss penalty from 0 to 1,000,000 cycles")
    counts = _read_counts(path)
    busy = {thread: e for thread, e in counts.items() if e.get("instructions") or e.get("cycles")}
    for needed in ("instructions", "cycles"):
        lacking = [thread for thread, events in busy.items() if not events.get(needed)]
        if lacking or not busy:
            whose = f" for thread {lacking[0]}" if lacking and lacking[0] else ""
            raise InputError(
                f"{path}: holds no count of {needed}{whose}; record with perf stat -x, "
                "-e instructions,cycles on a host with hardware counters"
            )
    ran = sorted(busy.values(), key=lambda events: -events["cycles"])
    if len(ran) > MAX_THREADS_PER_ENDPOINT:
        raise InputError(
            f"{path}: {len(ran):,} threads ran, and the limit is {MAX_THREADS_PER_ENDPOINT:,}; "
            "record one process"
        )
    threads = [_thread(events, requests, miss_penalty_cycles) for events in ran]
    wanted = {
        "cache-references": ("cache-references",),
        "cache-misses": ("cache-misses",),
        "L1-dcache-loads": _LOADS,
    }
    missing = [name for name, events in wanted.items() if not set(events) & ran[0].keys()]
    note = f"{path}: no count of {', '.join(missing)}, so neighbours will cause no extra misses"
    return PerfProfile(threads, [note] if missing else [])


def _thread(events: dict[str, float], requests: int, penalty: float) -> Thread:
    """Measured cycles include the stalls that Eq. 13 adds, so these are taken out of the CPI."""
    loads, stores = (
        next((events[e] for e in kind if e in events), 0) for kind in (_LOADS, _STORES)
    )
    references, misses = events.get("cache-references", 0), events.get("cache-misses", 0)
    misses = min(misses, references)
    modelled_misses = (loads + stores) * misses / references if references else 0.0
    # Stalls overlap with work on a real core; never blame them for more than half of the cycles.
    penalty = min(penalty, events["cycles"] / 2 / modelled_misses if modelled_misses else inf)
    return Thread(
        instructions=events["instructions"] / requests,
        cpi=(events["cycles"] - modelled_misses * penalty) / events["instructions"],
        memory_accesses=(loads + stores) / requests,
        cache_references=references / requests,
        cache_misses=misses / requests,
        miss_penalty_cycles=penalty,
    )


def _read_counts(path: StrPath) -> dict[str, dict[str, float]]:
    """Each thread's events, summed over intervals, CPUs and the core types of a hybrid CPU."""
    whole: dict[str, dict[str, float]] = defaultdict(dict)
    parts: dict[str, dict[str, float]] = defaultdict(dict)  # such as cycles:u and cycles:k
    problems = []
    for number, before, count, spelling in _records(read_text(path, max_bytes=MAX_PERF_BYTES)):
        if count in _UNCOUNTED or not (match := _EVENT.fullmatch(spelling)):
            continue
        value = float(count.replace(",", ".")) if _NUMBER.fullmatch(count) else inf
        if value > 1e18:
            problems.append(f"{path}: line {number}: {quoted(count)} is not a count; record again")
        event = _ALIASES.get(match[1].lower(), match[1].lower())
        events = (parts if ":" in spelling else whole)[_thread_id(before)]
        events[event] = events.get(event, 0) + value
    if problems:
        raise InputError(*problems)
    return {thread: parts[thread] | whole[thread] for thread in whole | parts}


def _records(text: str) -> Iterator[tuple[int, list[str], str, str]]:
    """For each count: its line, the cells before it, the count itself and its event."""
    # Where the decimal mark is a comma, commas can outnumber the real separator.
    separator = max(",;\t", key=lambda mark: text.count(mark) * (1 if mark == "," else 3))
    for number, line in enumerate(text.split("\n"), start=1):
        cells = [cell.strip(' "\u00a0') for cell in line.split(separator)]
        if not line.lstrip().startswith("#") and cells[0] != "summary":
            # Derived metrics, and the measured program's own output, have no count.
            at = _index_of_count(cells)
            if at is not None:
                yield number, cells[:at], cells[at], cells[at + 2]


def _thread_id(before_count: list[str]) -> str:
    """The id in the `name-id` of --per-thread. Without that, everything is one thread."""
    name = before_count[-1] if before_count else ""
    return name.rpartition("-")[2] if _THREAD.fullmatch(name) else ""


def _index_of_count(cells: list[str]) -> int | None:
    """A time, a CPU or a thread may come first; then follow the count, its unit and the event."""
    for index in range(len(cells) - 2):
        if cells[index] and cells[index + 1] in _UNITS and cells[index + 2][:1].isalpha():
            return index
    return None
