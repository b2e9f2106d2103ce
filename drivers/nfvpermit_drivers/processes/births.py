"""Which processes have gained a thread or a child, found without listing /proc.

The kernel hands out ids in rising order, and /proc/loadavg ends with the latest one. So only the
ids between two looks can be new, and on a quiet host there are none.
"""

import os
import re
from contextlib import suppress

from nfvpermit_drivers.file_access import read_file

_MOST_IDS = 1000  # above this, walking the VNFs costs less
_FAMILY_LINES = re.compile(r"^(?:Tgid|PPid):\s*(\d+)$", re.MULTILINE)


class Births:
    """Follows the ids that the kernel hands out."""

    def __init__(self, proc: str = "/proc") -> None:
        self._proc = proc
        self._last_id: int | None = None
        self._unseen: list[int] = []

    def any_living(self) -> bool:
        """Whether a thread that is new since the last call may still be alive."""
        return self._living() != []

    def parents(self) -> set[int] | None:
        """The process and parent of each living thread that is new since the last call.

        None if that cannot be told: at the first call, after very many, or when the ids wrap.
        """
        if (living := self._living()) is None:
            return None
        parents: set[int] = set()
        for thread in living:
            with suppress(OSError):  # it has just exited
                status = read_file(f"{self._proc}/{thread}/status")
                parents.update(map(int, _FAMILY_LINES.findall(status)))
        return parents

    def _living(self) -> list[int] | None:
        before, self._last_id = self._last_id, self._read_last_id()
        unseen, self._unseen = self._unseen, []
        if before is None or self._last_id is None or not 0 <= self._last_id - before <= _MOST_IDS:
            return None
        living = []
        for thread in (*unseen, *range(before + 1, self._last_id + 1)):
            if os.access(f"{self._proc}/{thread}", os.F_OK):
                living.append(thread)
            elif thread > before:  # a fork has its id before it appears, so look once more
                self._unseen.append(thread)
        return living

    def _read_last_id(self) -> int | None:
        with suppress(OSError, ValueError, IndexError):
            return int(read_file(f"{self._proc}/loadavg").split()[4]) or None
        return None
