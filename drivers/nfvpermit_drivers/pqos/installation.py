"""Whether libpqos and its Python binding are installed and fit, found without initialising it."""

import ctypes
import os
import re
from contextlib import suppress
from importlib import metadata
from pathlib import Path

LOCK_FILE = Path("/var/lock/libpqos")
_SONAMES = (4, 5, 6, 7, 3)
_OR_RESCTRL = 'set backend = "resctrl", which needs no library'

Version = tuple[int, ...]


def pqos_problems() -> list[str]:
    """Why the pqos backend cannot work here, each with its remedy."""
    problems = [binding_problem(library_version(), binding_version()), _lock_file_problem()]
    interface = os.environ.get("RDT_IFACE")
    if interface is not None and interface.upper() != "OS":
        problems.append(
            f"RDT_IFACE={interface!r} would keep libpqos from its OS interface, and any other "
            "writes registers behind the kernel's back; unset RDT_IFACE"
        )
    return [problem for problem in problems if problem]


def pqos_versions() -> str | None:
    """The installed library and the binding that fits it, as a phrase, if there are such."""
    library = library_version()
    if library is None or library >= (7,):
        return None
    return f"libpqos {_dotted(library)} takes {_fitting_binding(library)}"


def binding_problem(library: Version | None, binding: Version | None) -> str | None:
    """What is wrong with this pair. A binding with other structs would corrupt memory."""
    if library is None:
        return f"libpqos is not installed; install the intel-cmt-cat package, or {_OR_RESCTRL}"
    if library >= (7,):
        return f"libpqos {_dotted(library)} has no Python binding; {_OR_RESCTRL}"
    if binding is not None and _layout(binding) == _layout(library):
        return None
    found = f"pqos {_dotted(binding)} is installed" if binding else "the 'pqos' extra is missing"
    fitting = _fitting_binding(library)
    remedy = f"run pip install {fitting}" if "==" in fitting else "install that"
    return f"libpqos {_dotted(library)} needs {fitting}, but {found}; {remedy}, or {_OR_RESCTRL}"


def library_version() -> Version | None:
    """The version in the name of the libpqos that the loader finds, the binding's own first."""
    for major in [*(binding_version() or ())[:1], *_SONAMES]:
        with suppress(OSError):
            ctypes.CDLL(f"libpqos.so.{major}")
            mapped = Path("/proc/self/maps").read_text(errors="replace")
            # A link from another soname leads to the real file, whose version is what counts.
            names = re.findall(r"/libpqos\.so\.([0-9.]+)$", mapped, re.MULTILINE)
            return _version(names[0]) if names else (major,)
    return None


def binding_version() -> Version | None:
    """The version of the installed `pqos` package."""
    try:
        return _version(metadata.version("pqos"))
    except metadata.PackageNotFoundError:
        return None


def _fitting_binding(library: Version) -> str:
    if (4, 3) <= library < (4, 7) or library[:2] == (5, 0):
        return f"pqos=={library[0]}.{library[1]}.0"
    return "the binding in lib/python of its own intel-cmt-cat release"


def _layout(version: Version) -> Version:
    """4.3 to 4.5 share their structs."""
    return (4, 3) if (4, 3) <= version < (4, 6) else version[:2]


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
