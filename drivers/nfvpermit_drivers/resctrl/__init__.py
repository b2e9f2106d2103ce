"""Cache and bandwidth control through the kernel's resctrl file system."""

from pathlib import Path

from nfvpermit_drivers.file_access import RealFiles
from nfvpermit_drivers.rdt import Backend
from nfvpermit_drivers.resctrl import plain
from nfvpermit_drivers.resctrl.backend import ResctrlBackend
from nfvpermit_drivers.resctrl.mount import Mount

__all__ = ["open_resctrl"]


def open_resctrl(root: Path = Path("/")) -> Backend:
    """The host under `root`, or a DriverError with the remedy. Opening changes nothing."""
    mount = Mount(RealFiles(root))
    if plain.is_plain(mount.shown("")):
        return ResctrlBackend(plain.PlainFiles(root, mount.place), root, notes=(plain.NOTE,))
    return ResctrlBackend(mount.files, root)
