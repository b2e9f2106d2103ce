"""The real resctrl driver on a mock host, with no file system between them."""

import errno
import os
from collections.abc import Callable, Hashable
from typing import TypeVar

from nfvpermit_drivers.mock.host import MockHost
from nfvpermit_drivers.rdt import Backend
from nfvpermit_drivers.resctrl.backend import ResctrlBackend
from nfvpermit_drivers.resctrl.mount import USUAL_PLACE

T = TypeVar("T")


def open_mock(host: MockHost) -> Backend:
    """The resctrl backend, on `host`."""
    return ResctrlBackend(MockFiles(host))


class MockFiles:
    """`file_access.Files` on a mock host."""

    def __init__(self, host: MockHost) -> None:
        self._host = host

    def shown(self, path: str) -> str:
        return path

    def read(self, path: str) -> str:
        if path.startswith(USUAL_PLACE):
            return self._host.read(_inside(path))
        return _entry(self._host.system_files, path)

    def write(self, path: str, text: str) -> None:
        self._host.write(_inside(path), text)

    def mkdir(self, path: str) -> None:
        self._host.mkdir(_inside(path))

    def rmdir(self, path: str) -> None:
        self._host.rmdir(_inside(path))

    def listdir(self, path: str) -> list[str]:
        if path.startswith(USUAL_PLACE):
            return self._host.listdir(_inside(path))
        return _entry(self._host.system_folders, path)

    def folders(self, path: str) -> list[str]:
        folder, find = _inside(path), self._host.find
        names = self._host.listdir(folder)
        return [name for name in names if find(f"{folder}/{name}").children is not None]

    def check_writable(self, path: str) -> None:
        self._host.find(_inside(path))

    def mount_stamp(self, path: str) -> Hashable:
        return self._host.mount_count

    def lock(self, path: str, *, shared: bool = False) -> Callable[[], None]:
        if path in self._host.locks:
            raise BlockingIOError(errno.EAGAIN, os.strerror(errno.EAGAIN))
        self._host.locks.add(path)
        return lambda: self._host.locks.discard(path)


def _inside(path: str) -> str:
    return path.removeprefix(USUAL_PLACE).strip("/")


def _entry(table: dict[str, T], path: str) -> T:
    if path not in table:
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), path)
    return table[path]
