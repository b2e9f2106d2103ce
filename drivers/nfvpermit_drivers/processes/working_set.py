"""Working-set size, in two steps: clear the pages' referenced bits, and later count those set.

window = begin(pids)
...                          # the caller decides how long
size = window.referenced_bytes()

Each step walks the page tables, which takes milliseconds for every GiB that is resident. Pages
of hugetlbfs are not seen, and a page that two of the processes share counts twice.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

_REFERENCED = re.compile(rb"^Referenced:\s+(\d+) kB", re.MULTILINE)
_EXITED = (FileNotFoundError, ProcessLookupError)


@dataclass(frozen=True)
class Window:
    """The processes whose bits were cleared."""

    folders: tuple[Path, ...]

    def referenced_bytes(self) -> int | None:
        """The memory touched since `begin`; None if all have exited, or one may not be read."""
        sizes = []
        for folder in self.folders:
            try:
                match = _REFERENCED.search((folder / "smaps_rollup").read_bytes())
            except _EXITED:
                continue
            except OSError:
                return None
            if match:
                sizes.append(int(match[1]) * 1024)
        return sum(sizes) if sizes else None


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
