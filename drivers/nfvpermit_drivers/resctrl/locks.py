"""The claim that makes one nfvpermit a host's only manager, and who holds a lock."""

import errno
import fcntl
import os
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import NamedTuple, TypeVar

import psutil

from nfvpermit_drivers.errors import DriverError
from nfvpermit_drivers.file_access import RealFiles
from nfvpermit_drivers.rdt import LOCK_PATIENCE_S

CLAIM_FILE = "/run/nfvpermit/host.lock"
# Release 0.1 claims a host by a lock on this folder, which any user can take.
OLD_CLAIM_FOLDER = "/sys/fs"
_LOCK_RETRY_S = 0.005
_MOST_HOLDERS_NAMED = 3

T = TypeVar("T")


class Holder(NamedTuple):
    """A process that took a lock. One that has exited, or is hidden from us, has no user."""

    pid: int
    uid: int | None = None
    command: tuple[str, ...] = ()

    def __str__(self) -> str:
        if not self.command:
            return f"process {self.pid} or a child of it"
        return f"process {self.pid} ({Path(self.command[0]).name[:40]!r}, user {self.uid})"

    @property
    def is_nfvpermit(self) -> bool:
        """Whether it runs our command, as root or as the user that we are."""
        names = {Path(word).name for word in self.command[:4]}
        return self.uid in (0, os.getuid()) and "nfvpermit" in names


def claim_host(root: Path) -> Callable[[], None]:
    """Become the only manager of the host under `root`. Call the result to let go.

    The claim is a lock on a file that only its owner can open. The old claim is taken too when
    it is free, to keep an older daemon out, but only another nfvpermit can refuse us through it.
    """
    files = RealFiles(root)
    file, folder = files.shown(CLAIM_FILE), files.shown(OLD_CLAIM_FOLDER)
    with ExitStack() as held:
        has_file = _lock_file(file, held)
        try:
            held.callback(files.lock(OLD_CLAIM_FOLDER))
        except BlockingIOError:
            if not has_file or any(holder.is_nfvpermit for holder in holders(folder)):
                raise already_claimed(folder) from None
        except OSError as error:
            if not has_file:
                raise DriverError(
                    f"cannot claim this host: neither {file} nor {folder} can be locked "
                    f"({error.strerror}); run as root",
                    error.errno,
                ) from None
        return held.pop_all().close


def already_claimed(path: str) -> DriverError:
    """The refusal for a host that has a manager."""
    return DriverError(
        f"another nfvpermit is already managing this host ({_named(path) or 'it'} holds the lock "
        f"on {path}); stop it first, as with systemctl stop nfvpermit",
        errno.EBUSY,
    )


def patiently(take_lock: Callable[[], T], shown: str, patience_s: float = LOCK_PATIENCE_S) -> T:
    """Try for a lock for so long, then say who has it."""
    deadline = time.monotonic() + patience_s
    while True:
        with suppress(BlockingIOError):
            return take_lock()
        if time.monotonic() >= deadline:
            named = _named(shown)
            raise DriverError(
                f"another program has held the lock on {shown} for over {patience_s * 1000:.0f} "
                f"ms; {f'it is {named}' if named else 'lslocks shows which'}",
                errno.EAGAIN,
            )
        time.sleep(_LOCK_RETRY_S)


def holders(path: str) -> list[Holder]:
    """The processes that have locked a file or folder, as far as /proc/locks tells."""
    try:
        status = Path(path).stat()
        rows = [line.split() for line in Path("/proc/locks").read_text().splitlines()]
    except OSError:
        return []
    inode = f"{os.major(status.st_dev):02x}:{os.minor(status.st_dev):02x}:{status.st_ino}"
    # A process that waits for the lock has one more field, and so does not match.
    pids = {int(row[4]) for row in rows if row[5:6] == [inode]}
    return [_holder(pid) for pid in sorted(pids) if pid > 0]


def _holder(pid: int) -> Holder:
    try:
        process = psutil.Process(pid)
        return Holder(pid, process.uids().real, tuple(process.cmdline()))
    except psutil.Error:
        return Holder(pid)


def _named(path: str) -> str:
    return " and ".join(map(str, holders(path)[:_MOST_HOLDERS_NAMED]))


def _lock_file(path: str, held: ExitStack) -> bool:
    """False where the file cannot be opened, as for a user who may write only to resctrl."""
    try:
        Path(path).parent.mkdir(mode=0o755, parents=True, exist_ok=True)
        descriptor = os.open(path, os.O_RDONLY | os.O_CREAT | os.O_NOFOLLOW | os.O_NONBLOCK, 0o600)
    except OSError:
        return False
    held.callback(os.close, descriptor)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise already_claimed(path) from None
    return True
