"""A mounted resctrl: where it is, its lock, and its refusals in words that an operator can use."""

import errno
import re
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress

from nfvpermit_drivers.errors import DriverError, NotMounted
from nfvpermit_drivers.file_access import Files
from nfvpermit_drivers.rdt import LOCK_PATIENCE_S
from nfvpermit_drivers.resctrl.locks import patiently
from nfvpermit_drivers.topology import is_arm

USUAL_PLACE = "/sys/fs/resctrl"
_NOT_GROUPS = ("info", "mon_data", "mon_groups")
_NEEDS_ON_X86 = (
    "it needs a CPU with RDT (a virtual machine seldom has it) and a kernel built with "
    "CONFIG_X86_CPU_RESCTRL"
)
_NEEDS_ON_ARM = (
    "it needs a CPU, firmware and kernel with MPAM (a BlueField-2 has none, and takes "
    'backend = "none")'
)

# For any other errno, last_cmd_status holds some earlier command's complaint.
_EXPLAINED_BY_KERNEL = (errno.EINVAL, errno.ENOSPC, errno.EBUSY, errno.ESRCH, errno.EPERM)
_REMEDIES = {
    errno.EACCES: "run as root",
    errno.EPERM: "run as root",
    errno.EROFS: f"mount it read-write; under systemd, set ReadWritePaths={USUAL_PLACE}",
    errno.ENOSPC: "remove a group that is not needed, or manage fewer VNFs",
    errno.EBUSY: "try again in a few seconds, once the kernel has freed its monitoring ids",
    errno.ENOTCONN: "the mock that served it has died; unmount it with fusermount3 -u",
}


class Mount:
    """resctrl's files, by their path below the mount point. Every refusal is a DriverError."""

    def __init__(self, files: Files) -> None:
        self.files = files
        self.place, self.options = USUAL_PLACE, "rw"
        self._release: Callable[[], None] | None = None
        self.locate()

    def locate(self) -> None:
        """Find the mount point and its options, or say why there is none."""
        self.place, self.options = _find_in_mount_table(self.files)
        shown = self.files.shown(self.place)
        try:
            names = self.files.listdir(self.place)
        except (FileNotFoundError, NotADirectoryError):
            raise DriverError(
                f"{shown} does not exist, so this host has no resctrl: "
                f"{_NEEDS_ON_ARM if is_arm() else _NEEDS_ON_X86}; to try nfvpermit without them, "
                "add --dry-run (for check, --host xeon-11way)",
                errno.ENOENT,
            ) from None
        except OSError as error:
            raise self._refusal("list", "", error) from None
        if "info" not in names:
            raise NotMounted(
                f"resctrl is not mounted: {shown} is an ordinary {'' if names else 'empty '}"
                f"directory; run mount -t resctrl resctrl {shown}",
                errno.ENOENT,
            )

    def shown(self, path: str) -> str:
        """A path as a message should give it."""
        return self.files.shown(f"{self.place}/{path}".rstrip("/"))

    def stamp(self) -> Hashable:
        """A value that changes with each mount; None while there is none."""
        try:
            return self.files.mount_stamp(f"{self.place}/info")
        except OSError:
            return None

    def read(self, path: str) -> str:
        """The text of a file."""
        try:
            return self.files.read(f"{self.place}/{path}")
        except OSError as error:
            raise self._refusal("read", path, error) from None

    def read_optional(self, path: str) -> str | None:
        """The text of a file that only some kernels have."""
        try:
            return self.read(path)
        except DriverError as error:
            if error.errno != errno.ENOENT:
                raise
            return None

    def listdir(self, path: str) -> list[str]:
        """The names in a folder; none if this host lacks it."""
        return self._list(self.files.listdir, path)

    def folders(self, path: str) -> list[str]:
        """The folders in a folder; none if this host lacks it."""
        return self._list(self.files.folders, path)

    def control_groups(self) -> list[str]:
        """The folder of every control group but the default one."""
        return sorted(name for name in self.folders("") if name not in _NOT_GROUPS)

    def check_writable(self) -> None:
        """Refuse now if every write would be refused later."""
        try:
            self.files.check_writable(f"{self.place}/schemata")
        except OSError as error:
            raise self._refusal("write to", "schemata", error) from None

    def write(self, path: str, text: str) -> None:
        """Give the kernel one command."""
        try:
            self.files.write(f"{self.place}/{path}", text)
        except OSError as error:
            raise self._refusal(f"write {text.strip()[:200]!r} to", path, error) from None

    def mkdir(self, path: str) -> None:
        """Make a group."""
        try:
            self.files.mkdir(f"{self.place}/{path}")
        except OSError as error:
            raise self._refusal("create", path, error) from None

    def rmdir(self, path: str) -> None:
        """Remove a group, if it exists."""
        try:
            self.files.rmdir(f"{self.place}/{path}")
        except FileNotFoundError:
            pass
        except OSError as error:
            raise self._refusal("remove", path, error) from None

    @contextmanager
    def locked(
        self, *, shared: bool = False, patience_s: float = LOCK_PATIENCE_S
    ) -> Iterator[None]:
        """Hold the lock that resctrl's users agree on. It may be taken again while held."""
        if self._release:
            yield
            return
        self._release = self._take_lock(shared, patience_s)
        try:
            yield
        finally:
            self._let_go()

    @contextmanager
    def lock_lent(self) -> Iterator[None]:
        """Let go of the lock, if it is held, for a library that takes it for itself."""
        was_held = self._let_go()
        try:
            yield
        finally:
            if was_held:
                self._release = self._take_lock()

    def complaint(self) -> str:
        """The kernel's reason for the latest refusal, if it gave one."""
        with suppress(OSError):
            lines = self.files.read(f"{self.place}/info/last_cmd_status").splitlines()
            # Complaints pile up, and a refused thread adds a line that says nothing new.
            reasons = [line for line in lines if not line.startswith("Error while processing")]
            if reasons and reasons[-1] != "ok":
                return reasons[-1]
        return ""

    def _take_lock(
        self, shared: bool = False, patience_s: float = LOCK_PATIENCE_S
    ) -> Callable[[], None]:
        try:
            return patiently(
                lambda: self.files.lock(self.place, shared=shared), self.shown(""), patience_s
            )
        except OSError as error:
            raise self._refusal("lock", "", error) from None

    def _let_go(self) -> bool:
        release, self._release = self._release, None
        if release:
            release()
        return release is not None

    def _list(self, lister: Callable[[str], list[str]], path: str) -> list[str]:
        try:
            return lister(f"{self.place}/{path}")
        except (FileNotFoundError, NotADirectoryError):
            return []
        except OSError as error:
            raise self._refusal("list", path, error) from None

    def _refusal(self, action: str, path: str, error: OSError) -> DriverError:
        message = f"cannot {action} {self.shown(path)}: {error.strerror or error}"
        if error.errno in _EXPLAINED_BY_KERNEL and (complaint := self.complaint()):
            message += f" (the kernel says: {complaint})"
        if error.errno in _REMEDIES:
            message += f"; {_REMEDIES[error.errno]}"
        return DriverError(message, error.errno)


def _find_in_mount_table(files: Files) -> tuple[str, str]:
    """resctrl's mount point and options; the usual place wins over a bind mount of it."""
    try:
        rows = [line.split() for line in files.read("/proc/mounts").splitlines()]
    except OSError:
        rows = []
    mounts = {_unescape(row[1]): row[3] for row in rows if len(row) > 3 and row[2] == "resctrl"}
    if USUAL_PLACE in mounts or not mounts:
        return USUAL_PLACE, mounts.get(USUAL_PLACE, "rw")
    place, options = next(iter(mounts.items()))
    return place.removeprefix(files.shown("")), options


def _unescape(field: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), field)
