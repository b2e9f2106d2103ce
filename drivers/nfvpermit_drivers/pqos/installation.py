"""Whether a libpqos that we can use is installed, found without initialising it."""

import ctypes
import os
import re
from contextlib import suppress
from pathlib import Path

from nfvpermit_drivers.errors import DriverError

LOCK_FILE = Path("/var/lock/libpqos")
_SONAMES = (6, 5, 4, 7, 3)  # the usable ones first
_OLDEST, _TOO_NEW = (4, 3), (7,)  # 7.0 has changed the structs
_OR_RESCTRL = 'set backend = "resctrl", which needs no library'

Version = tuple[int, ...]


def pqos_problems() -> list[str]:
    """Why the pqos backend cannot work here, each with its remedy."""
    problems = [version_problem(_library_version()), _lock_file_problem()]
    interface = os.environ.get("RDT_IFACE")
    if interface is not None and interface.upper() != "OS":
        problems.append(
            f"RDT_IFACE={interface!r} would keep libpqos from its OS interface, and any other "
            "writes registers behind the kernel's back; unset RDT_IFACE"
        )
    return [problem for problem in problems if problem]


def pqos_version() -> str | None:
    """The version of the installed libpqos, if there is one."""
    version = _library_version()
    return _dotted(version) if version else None


def version_problem(version: Version | None) -> str | None:
    """Why this libpqos cannot be used. One with other structs would corrupt memory."""
    if version is None:
        return f"libpqos is not installed; install the intel-cmt-cat package, or {_OR_RESCTRL}"
    # A file that is named by its soname alone tells no minor version.
    if version >= _TOO_NEW or version < _OLDEST[: len(version)]:
        return f"libpqos {_dotted(version)} is not supported; install 4.3 to 6.x, or {_OR_RESCTRL}"
    return None


def load_library() -> ctypes.CDLL:
    """The installed libpqos, not initialised."""
    for major in _SONAMES:
        with suppress(OSError):
            return ctypes.CDLL(f"libpqos.so.{major}")
    raise DriverError(str(version_problem(None)))


def _library_version() -> Version | None:
    try:
        load_library()
    except DriverError:
        return None
    # A link from another soname leads to the real file, whose version is what counts.
    mapped = Path("/proc/self/maps").read_text(errors="replace")
    names = re.findall(r"/libpqos\.so\.([0-9.]+)$", mapped, re.MULTILINE)
    return _version(names[0]) if names else _OLDEST


def _lock_file_problem() -> str | None:
    if LOCK_FILE.is_symlink() or (LOCK_FILE.exists() and not LOCK_FILE.is_file()):
        return f"libpqos's lock file {LOCK_FILE} is not a plain file; remove it"
    if not os.access(LOCK_FILE if LOCK_FILE.exists() else LOCK_FILE.parent, os.W_OK):
        return (
            f"libpqos cannot write its lock file {LOCK_FILE}; run as root, remove the file if "
            "another user left it, and under systemd set ReadWritePaths=/run/lock"
        )
    return None


def _version(text: str) -> Version:
    return tuple(map(int, re.findall("[0-9]+", text)[:3]))


def _dotted(version: Version) -> str:
    return ".".join(map(str, version))
