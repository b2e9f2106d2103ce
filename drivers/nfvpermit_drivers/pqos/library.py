"""Calls into libpqos, with its locks, its alarm and its chatter kept from the rest of us."""

import ctypes
import errno
import fcntl
import io
import os
import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from nfvpermit_drivers.errors import DriverError
from nfvpermit_drivers.pqos.installation import LOCK_FILE, load_library
from nfvpermit_drivers.pqos.native import Native
from nfvpermit_drivers.resctrl.locks import patiently
from nfvpermit_drivers.resctrl.mount import Mount

_ERRNO_OF_CODE = {1: errno.EINVAL, 2: errno.EINVAL, 3: errno.EOPNOTSUPP, 7: errno.EBUSY}
_SIGACTION_BYTES = 256  # more than `struct sigaction` takes on any Linux


class Library:
    """libpqos on its OS interface. Initialising it makes a COS folder for every free CLOSID."""

    def __init__(self, mount: Mount) -> None:
        self._mount = mount
        self._native = Native(load_library())
        self._log = io.FileIO(os.memfd_create("libpqos-log"), "r+")
        try:
            self._call(
                f"start (its lock file is {LOCK_FILE})", self._native.init, self._log.fileno()
            )
        except DriverError:
            self._log.close()
            raise

    def set_mask(self, cos: int, domain: int, mask: int) -> None:
        """Set a class's ways, for code and data alike."""
        action = f"set the mask of COS{cos} to {mask:x} on domain {domain}"
        self._call(action, self._native.set_mask, cos, domain, mask)

    def set_bandwidth(self, cos: int, domain: int, value: int) -> None:
        """Set a class's bandwidth limit."""
        action = f"set the bandwidth of COS{cos} to {value} on domain {domain}"
        self._call(action, self._native.set_bandwidth, cos, domain, value)

    def move_cpu(self, cos: int, cpu: int) -> None:
        """Put a CPU in a class."""
        self._call(f"move CPU {cpu} to COS{cos}", self._native.move_cpu, cos, cpu)

    def move_thread(self, cos: int, thread: int) -> None:
        """Put one thread in a class."""
        self._call(f"move thread {thread} to COS{cos}", self._native.move_thread, cos, thread)

    def close(self) -> None:
        """Shut the library down, which leaves the classes as they are."""
        with _alarm_kept():
            self._native.fini()
        self._log.close()

    def _call(self, action: str, function: Callable[..., int], *arguments: int) -> None:
        self._log.seek(0)
        self._log.truncate()
        with self._mount.lock_lent(), _library_lock(), _alarm_kept():
            if code := function(*arguments):
                raise self._refusal(action, code)

    def _refusal(self, action: str, code: int) -> DriverError:
        self._log.seek(0)
        lines = self._log.readall().decode(errors="replace").splitlines()
        said = [line.removeprefix("ERROR: ") for line in lines if line.startswith("ERROR")]
        message = f"libpqos cannot {action}: {'; '.join(said[-3:]) or f'its error code is {code}'}"
        if "acquire lock" in message:
            return DriverError(message, errno.EAGAIN)
        # Unless a write to a file failed, the kernel's complaint is about some earlier command.
        if "file" in " ".join(said) and (complaint := self._mount.complaint()):
            message += f" (the kernel says: {complaint})"
        return DriverError(message, _ERRNO_OF_CODE.get(code, errno.EIO))


@contextmanager
def _library_lock() -> Iterator[None]:
    """libpqos would wait for its lock for ever. The lock is the process's, so we take it first."""
    try:
        descriptor = os.open(LOCK_FILE, os.O_WRONLY | os.O_CREAT | os.O_NOFOLLOW, 0o644)
    except OSError as error:
        raise DriverError(
            f"cannot open libpqos's lock file {LOCK_FILE}: {error.strerror}; "
            "remove it if no program that uses libpqos is running",
            error.errno,
        ) from None
    try:
        patiently(lambda: fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB), str(LOCK_FILE))
        yield
    finally:
        os.close(descriptor)


@contextmanager
def _alarm_kept() -> Iterator[None]:
    """libpqos times its flock with SIGALRM, and restores neither the handler nor the timer."""
    libc, handler = ctypes.CDLL(None), ctypes.create_string_buffer(_SIGACTION_BYTES)
    timer = signal.setitimer(signal.ITIMER_REAL, 0)
    libc.sigaction(signal.SIGALRM, None, handler)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        libc.sigaction(signal.SIGALRM, handler, None)
        signal.setitimer(signal.ITIMER_REAL, *timer)
