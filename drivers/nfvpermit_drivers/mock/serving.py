"""Serving a mock host to other programs: resctrl through FUSE, and the rest as plain files."""

import errno
import os
import shutil
import subprocess
from collections.abc import Callable
from pathlib import Path
from types import ModuleType

from nfvpermit_drivers.errors import DriverError
from nfvpermit_drivers.mock.fuse_operations import FuseOperations
from nfvpermit_drivers.mock.host import MockHost
from nfvpermit_drivers.mock.membership import Caller
from nfvpermit_drivers.mock.system_files import NODE_FOLDER
from nfvpermit_drivers.resctrl.mount import USUAL_PLACE
from nfvpermit_drivers.topology import CPU_FOLDER

_FUSE_DEVICE = Path("/dev/fuse")
_INSTALL_FUSE = "install the fuse3 package; run --dry-run and demo need no FUSE"
# Names come and go only through this mount, so the kernel may remember them. Contents it may not.
_NAME_CACHE_S = 3600


def fuse_problem() -> str | None:
    """Why this user cannot mount a FUSE file system here, with the remedy."""
    if os.geteuid() != 0 and not shutil.which("fusermount3"):
        return f"fusermount3 is missing; {_INSTALL_FUSE}"
    if not _FUSE_DEVICE.exists():
        return f"{_FUSE_DEVICE} is missing; run modprobe fuse, or pass the device to the container"
    if not os.access(_FUSE_DEVICE, os.R_OK | os.W_OK):
        return f"this user may not open {_FUSE_DEVICE}; run as root, or give it the usual mode 666"
    return None


def serve(host: MockHost, root: Path, on_ready: Callable[[Path], None]) -> None:
    """Be `host` under `root` until SIGTERM, SIGINT or SIGHUP. `on_ready` gets the mount point."""
    fuse = _load_fuse()
    root = root.resolve()
    place = root / USUAL_PLACE.lstrip("/")
    _prepare_mount_point(root, place)
    written = _write_system_files(host, root)

    def caller() -> Caller:
        uid, _, thread = fuse.fuse_get_context()
        return Caller(thread, uid)

    operations = FuseOperations(host, caller, lambda: on_ready(place))
    try:
        fuse.FUSE(
            operations,
            os.fspath(place),
            fsname="resctrl",
            foreground=True,
            nothreads=True,
            direct_io=True,
            default_permissions=True,
            allow_other=os.geteuid() == 0,
            entry_timeout=_NAME_CACHE_S,
            attr_timeout=_NAME_CACHE_S,
        )
    except RuntimeError:  # libfuse reports a stop by signal as a failure too
        if not operations.was_mounted:
            raise DriverError(
                f"FUSE could not mount {place}; use a folder of your own on a local disk, "
                "and in a container allow CAP_SYS_ADMIN"
            ) from None
    finally:
        if (table := root / "proc/mounts") in written and table.exists():
            table.write_text("")


def _load_fuse() -> ModuleType:
    try:
        import mfusepy
    except OSError as error:
        raise DriverError(f"cannot load libfuse ({error}); {_INSTALL_FUSE}") from None
    if problem := fuse_problem():
        raise DriverError(f"the mock needs FUSE, but {problem}")
    module: ModuleType = mfusepy
    return module


def _prepare_mount_point(root: Path, place: Path) -> None:
    kernel_folder = root / "sys/kernel"
    if kernel_folder.exists() and kernel_folder.stat().st_dev == place.parent.stat().st_dev:
        raise DriverError(
            f"{place.parent} is the kernel's own, and a mock there would mislead every program on "
            "this host; give an empty folder instead"
        )
    try:
        os.statvfs(place)
    except OSError as error:
        if error.errno == errno.ENOTCONN:  # left by a mock that was killed
            command = ["fusermount3", "-uz"] if shutil.which("fusermount3") else ["umount", "-l"]
            subprocess.run([*command, place], check=False)
    place.mkdir(parents=True, exist_ok=True)
    if place.is_mount():
        raise DriverError(f"{place} is already mounted; stop that mock, or give another folder")
    if any(place.iterdir()):
        raise DriverError(f"{place} is not empty; empty it, or give another folder")


def _write_system_files(host: MockHost, root: Path) -> dict[Path, str]:
    """Where `root` has the kernel's own CPU files or /proc, as "/" may, they stay."""
    cpus, nodes = (root / folder.lstrip("/") for folder in (CPU_FOLDER, NODE_FOLDER))
    signs = {cpus: "uevent", nodes: "uevent", root / "proc": "self"}
    real = [folder for folder, sign in signs.items() if (folder / sign).exists()]
    files = {root / path.lstrip("/"): text for path, text in host.system_files.items()}
    files = {path: text for path, text in files.items() if not any(map(path.is_relative_to, real))}
    for folder in {cpus, nodes}.difference(real):
        for of_earlier_host in folder.glob(f"{folder.name}[0-9]*"):
            shutil.rmtree(of_earlier_host)
    for folder in {path.parent for path in files}:
        folder.mkdir(parents=True, exist_ok=True)
    for path, text in files.items():
        path.write_text(text)
    return files
