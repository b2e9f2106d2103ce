"""Working-set size, in two steps: clear the pages' referenced bits, and later count those set.

window = begin(pids)
...                          # the caller decides how long
size = window.size()

Each step walks the page tables, which takes milliseconds for every GiB that is resident. A page
that two of the processes share counts twice.

Huge pages give only bounds. A transparent one has a single bit, so one byte and all of it look
alike, and the kernel shows no bit at all for hugetlbfs pages, where DPDK keeps its tables.
"""

import mmap
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

_TRANSPARENT = (b"AnonHugePages", b"ShmemPmdMapped", b"FilePmdMapped")
_HUGETLB = (b"Shared_Hugetlb", b"Private_Hugetlb")
_FIELD = re.compile(rb"^(\w+):\s+(\d+) kB", re.MULTILINE)
_MAPPING = re.compile(rb"^[0-9a-f]+-[0-9a-f]+ ", re.MULTILINE)
# A huge page is what one page of 8-byte entries would map.
_PAGES_PER_HUGE_PAGE = mmap.PAGESIZE // 8
_EXITED = (FileNotFoundError, ProcessLookupError)


class Size(NamedTuple):
    """Bounds on the memory that was touched. They are equal where there are no huge pages."""

    least_bytes: int
    most_bytes: int


@dataclass(frozen=True)
class Window:
    """The processes whose bits were cleared."""

    folders: tuple[Path, ...]

    def size(self) -> Size | None:
        """The memory touched since `begin`; None if all have exited, or one may not be read."""
        sizes = []
        for folder in self.folders:
            try:
                sizes += _touched(folder)
            except _EXITED:
                continue
            except OSError:
                return None
        return Size(*map(sum, zip(*sizes, strict=True))) if sizes else None


def begin(processes: Iterable[int], proc: Path = Path("/proc")) -> Window:
    """Start a measurement. If any living process refuses, the window measures nothing."""
    cleared = []
    for pid in processes:
        try:
            (proc / str(pid) / "clear_refs").write_bytes(b"1")
        except _EXITED:
            continue
        except OSError:
            return Window(())
        cleared.append(proc / str(pid))
    return Window(tuple(cleared))


def resident_bytes(processes: Iterable[int], proc: Path = Path("/proc")) -> int:
    """The memory that these processes hold, huge pages included. It walks no page table."""
    total = 0
    for pid in processes:
        try:
            fields = _fields((proc / str(pid) / "status").read_bytes())
        except OSError:
            continue
        total += fields.get(b"VmRSS", 0) + fields.get(b"HugetlbPages", 0)
    return total


def _touched(folder: Path) -> list[Size]:
    """One process's sizes. Only with transparent huge pages is each mapping read by itself."""
    parts = [_fields((folder / "smaps_rollup").read_bytes())]
    if any(map(parts[0].get, _TRANSPARENT)):
        parts = [_fields(text) for text in _MAPPING.split((folder / "smaps").read_bytes())]
    return [_bounds(fields) for fields in parts if b"Referenced" in fields]


def _bounds(fields: dict[bytes, int]) -> Size:
    referenced = fields[b"Referenced"]
    in_huge_pages = min(referenced, sum(fields.get(name, 0) for name in _TRANSPARENT))
    return Size(
        referenced - in_huge_pages + in_huge_pages // _PAGES_PER_HUGE_PAGE,
        referenced + sum(fields.get(name, 0) for name in _HUGETLB),
    )


def _fields(text: bytes) -> dict[bytes, int]:
    return {name: int(kib) * 1024 for name, kib in _FIELD.findall(text)}
