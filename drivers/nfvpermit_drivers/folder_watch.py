"""Being told that files have changed, through inotify, rather than reading them to find out."""

import ctypes
import io
import os
import struct
from enum import Enum, auto

_WRITES = 0x2 | 0x8  # IN_MODIFY, and IN_CLOSE_WRITE for a write that failed half way
_NAMES = 0x40 | 0x80 | 0x100 | 0x200  # IN_MOVED_FROM, IN_MOVED_TO, IN_CREATE, IN_DELETE
_EVENT = struct.Struct("iIII")
_READ_SIZE = 65536


class Change(Enum):
    """The most that has happened in the watched folders."""

    NONE = auto()
    FILES = auto()
    FOLDERS = auto()  # an unmount or a full queue counts too


class FolderWatch:
    """Hears of writes by any process to the files in some folders. It keeps no mount busy."""

    def __init__(self, prefix: str = "") -> None:
        self._prefix = prefix
        self._libc = ctypes.CDLL(None, use_errno=True)
        descriptor = _checked(self._libc.inotify_init1(os.O_NONBLOCK | os.O_CLOEXEC))
        self._events = io.FileIO(descriptor)

    def add(self, folder: str) -> None:
        """Watch a folder, until it is removed or unmounted."""
        path, kinds = os.fsencode(self._prefix + folder), _WRITES | _NAMES
        _checked(self._libc.inotify_add_watch(self._events.fileno(), path, kinds))

    def poll(self) -> Change:
        """What has happened since the last call."""
        kinds = 0
        while events := self._events.read(_READ_SIZE):
            offset = 0
            while offset < len(events):
                _, kind, _, name_length = _EVENT.unpack_from(events, offset)
                kinds |= kind
                offset += _EVENT.size + name_length
        if kinds & ~_WRITES:
            return Change.FOLDERS
        return Change.FILES if kinds else Change.NONE

    def close(self) -> None:
        """Stop watching."""
        self._events.close()


def _checked(result: int) -> int:
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result
