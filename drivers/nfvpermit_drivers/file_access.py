"""The few file operations that the RDT drivers need, so that a mock can stand in for the host."""

# These calls run dozens of times a tick, where pathlib would cost more than they do.
# ruff: noqa: PTH102, PTH106, PTH116, PTH208

import errno
import fcntl
import os
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Protocol

_READ_SIZE = 65536
_PAGE_SIZE = 4096


class Files(Protocol):
    """A host's files, by absolute path. Every method raises OSError when it is refused."""

    def shown(self, path: str) -> str:
        """A path as a message should give it."""

    def read(self, path: str) -> str:
        """The whole text of a file."""

    def write(self, path: str, text: str) -> None:
        """Give one command to a file that exists, in one write."""

    def mkdir(self, path: str) -> None:
        """Make a folder."""

    def rmdir(self, path: str) -> None:
        """Remove a folder."""

    def listdir(self, path: str) -> list[str]:
        """The names in a folder."""

    def folders(self, path: str) -> list[str]:
        """The names of the folders in a folder."""

    def check_writable(self, path: str) -> None:
        """Raise what a write to the file would, without writing."""

    def mount_stamp(self, path: str) -> Hashable:
        """A value that changes when the folder's file system is mounted again."""

    def lock(self, path: str, *, shared: bool = False) -> Callable[[], None]:
        """Take a folder's flock, or raise BlockingIOError. Call the result to let go."""


class RealFiles:
    """The files under `root`. None stays open, since that would keep resctrl from unmounting."""

    def __init__(self, root: Path = Path("/")) -> None:
        self._prefix = os.fspath(root.absolute()).rstrip("/")

    def shown(self, path: str) -> str:
        return self._prefix + path

    def read(self, path: str) -> str:
        return read_file(self._prefix + path)

    def write(self, path: str, text: str) -> None:
        descriptor = os.open(self._prefix + path, os.O_WRONLY)
        try:
            os.write(descriptor, text.encode())
        finally:
            os.close(descriptor)

    def mkdir(self, path: str) -> None:
        os.mkdir(self._prefix + path)

    def rmdir(self, path: str) -> None:
        os.rmdir(self._prefix + path)

    def listdir(self, path: str) -> list[str]:
        return os.listdir(self._prefix + path)

    def folders(self, path: str) -> list[str]:
        with os.scandir(self._prefix + path) as entries:
            return [entry.name for entry in entries if entry.is_dir(follow_symlinks=False)]

    def check_writable(self, path: str) -> None:
        if not os.access(self._prefix + path, os.W_OK, effective_ids=True):
            read_only = os.statvfs(self._prefix + path).f_flag & os.ST_RDONLY
            code = errno.EROFS if read_only else errno.EACCES
            raise OSError(code, os.strerror(code))

    def mount_stamp(self, path: str) -> Hashable:
        status = os.stat(self._prefix + path)
        return status.st_dev, status.st_ctime_ns

    def lock(self, path: str, *, shared: bool = False) -> Callable[[], None]:
        descriptor = os.open(self._prefix + path, os.O_RDONLY | os.O_DIRECTORY)
        try:
            fcntl.flock(descriptor, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
        except OSError:
            os.close(descriptor)
            raise
        return lambda: os.close(descriptor)


def read_file(path: str) -> str:
    """The text of a kernel file, in one read where it is short."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        chunks = [os.read(descriptor, _READ_SIZE)]
        # A long list comes a page at a time, less the line that did not fit.
        while len(chunks[-1]) > _PAGE_SIZE // 2:
            chunks.append(os.read(descriptor, _READ_SIZE))
    finally:
        os.close(descriptor)
    return b"".join(chunks).decode(errors="replace")


def read_optional(files: Files, path: str) -> str | None:
    """The text of a file that only some hosts have."""
    try:
        return files.read(path)
    except (FileNotFoundError, NotADirectoryError):
        return None
