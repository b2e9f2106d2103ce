"""A mock host's resctrl, answering the calls of libfuse."""

import errno
import os
import stat
import time
from collections.abc import Callable
from dataclasses import dataclass
from itertools import count
from typing import NoReturn

from nfvpermit_drivers.mock.groups import Group
from nfvpermit_drivers.mock.host import MockHost, Node
from nfvpermit_drivers.mock.membership import Caller


@dataclass
class _Handle:
    path: str
    group: Group
    content: bytes = b""


class FuseOperations:
    """What mfusepy calls. An OSError becomes the caller's errno."""

    use_ns = True
    # Open files are known by their handles alone, since their group may be removed meanwhile.
    flag_nopath = True
    flag_nullpath_ok = True

    def __init__(
        self, host: MockHost, caller: Callable[[], Caller], on_ready: Callable[[], None]
    ) -> None:
        self._host = host
        self._caller = caller
        self._on_ready = on_ready
        self._handles: dict[int, _Handle] = {}
        self._numbers = count(1)
        times = dict.fromkeys(("st_atime", "st_mtime", "st_ctime"), time.time_ns())
        self._attributes = {"st_uid": os.geteuid(), "st_gid": os.getegid(), "st_nlink": 1, **times}
        self.was_mounted = False

    def init(self, path: str) -> None:
        self.was_mounted = True
        self._on_ready()

    def getattr(self, path: str | None, handle: int | None = None) -> dict[str, int]:
        node = self._host.find(path or self._handles[handle or 0].path)
        return {"st_mode": _mode(node), **self._attributes}

    def open(self, path: str, flags: int) -> int:
        node = self._host.find(path)
        if not (node.readable if flags & os.O_ACCMODE == os.O_RDONLY else node.writable):
            raise _error(errno.EACCES)
        number = next(self._numbers)
        self._handles[number] = _Handle(path, node.group)
        return number

    def opendir(self, path: str) -> int:
        return self.open(path, os.O_RDONLY)

    def release(self, path: str | None, handle: int) -> None:
        self._handles.pop(handle, None)

    releasedir = release

    def read(self, path: str | None, size: int, offset: int, handle: int) -> bytes:
        file = self._still_there(handle)
        if offset == 0 or not file.content:
            file.content = os.fsencode(self._host.read(file.path))
        return file.content[offset : offset + size]

    def readdir(self, path: str | None, handle: int) -> list[tuple[str, int, int]]:
        folder = self._handles[handle].path.rstrip("/")
        names = self._host.listdir(folder)
        entries = [(name, _mode(self._host.find(f"{folder}/{name}")), 0) for name in names]
        return [(".", stat.S_IFDIR, 0), ("..", stat.S_IFDIR, 0), *entries]

    def write(self, path: str | None, data: bytes, offset: int, handle: int) -> int:
        text = data.decode(errors="surrogateescape")
        self._host.write(self._still_there(handle).path, text, self._caller())
        return len(data)

    def truncate(self, path: str | None, length: int, handle: int | None = None) -> None:
        """A shell's `>` truncates first, which means nothing here."""

    def mkdir(self, path: str, mode: int) -> None:
        self._host.mkdir(path)

    def rmdir(self, path: str) -> None:
        self._host.rmdir(path)

    def rename(self, path: str, new_path: str) -> None:
        self._host.rename(path, new_path)

    def create(self, path: str, mode: int) -> NoReturn:
        raise _error(errno.EACCES)

    def _not_permitted(self, *arguments: object) -> NoReturn:
        raise _error(errno.EPERM)

    unlink = link = symlink = mknod = _not_permitted

    def _still_there(self, handle: int) -> _Handle:
        file = self._handles[handle]
        try:
            if self._host.find(file.path).group is file.group:
                return file
        except FileNotFoundError:
            pass
        raise _error(errno.ENODEV)


def _mode(node: Node) -> int:
    if node.children is not None:
        return stat.S_IFDIR | 0o755
    return stat.S_IFREG | (0o644 if node.writable else 0o444 if node.readable else 0)


def _error(code: int) -> OSError:
    return OSError(code, os.strerror(code))
