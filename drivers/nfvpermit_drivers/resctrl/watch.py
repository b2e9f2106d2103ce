"""Tells through inotify that nobody has written to some folders, which spares reading them.

Unlike an open file, a watch does not keep resctrl from being unmounted.
"""

import ctypes
import os
from collections.abc import Iterable
from contextlib import suppress

# IN_MODIFY, IN_ATTRIB, IN_MOVED_FROM, IN_MOVED_TO, IN_CREATE and IN_DELETE. An unmount and an
# overflow of the queue are always reported.
_CHANGES = 0x2 | 0x4 | 0x40 | 0x80 | 0x100 | 0x200
_READ_SIZE = 65536


class Watch:
    """A set of watched folders. If one cannot be watched, it reports a change every time."""

    def __init__(self) -> None:
        self._libc = ctypes.CDLL(None)
        self._descriptor: int = self._libc.inotify_init1(os.O_NONBLOCK | os.O_CLOEXEC)
        self._is_complete = False

    def follow(self, folders: Iterable[str]) -> None:
        """Watch these folders too, taking each from `folders` once the one before is watched."""
        self._is_complete = False
        add = self._libc.inotify_add_watch
        self._is_complete = all(
            add(self._descriptor, os.fsencode(folder), _CHANGES) >= 0 for folder in folders
        )

    def saw_change(self) -> bool:
        """Whether a watched folder or a file in it was changed since the last call."""
        if self._descriptor < 0:
            return True
        saw_change = not self._is_complete
        with suppress(BlockingIOError):
            while os.read(self._descriptor, _READ_SIZE):
                saw_change = True
        return saw_change

    def close(self) -> None:
        """Stop watching."""
        if self._descriptor >= 0:
            os.close(self._descriptor)
            self._descriptor = -1
