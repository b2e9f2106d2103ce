"""The guest's files, resctrl among them."""

import ctypes
import errno
import os
import shutil
from contextlib import suppress
from pathlib import Path

RESCTRL = Path("/sys/fs/resctrl")
CGROUPS = Path("/sys/fs/cgroup")
_libc = ctypes.CDLL(None, use_errno=True)


def read(path):
    return Path(path).read_text()


def write(path, text):
    """One write to a file of the kernel's."""
    descriptor = os.open(path, os.O_WRONLY)
    try:
        os.write(descriptor, text.encode())
    finally:
        os.close(descriptor)


def save(path, text, mode=0o644):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(text)
    Path(path).chmod(mode)


def exists(path):
    return Path(path).exists()


def mkdir(path):
    Path(path).mkdir()


def rmdir(path):
    Path(path).rmdir()


def remove_trees(*paths):
    for path in paths:
        shutil.rmtree(path, ignore_errors=True)


def unmount():
    """Raises EBUSY while a program has one of resctrl's files open."""
    if _libc.umount(bytes(RESCTRL)) and ctypes.get_errno() != errno.EINVAL:  # not mounted
        raise OSError(ctypes.get_errno(), "umount", RESCTRL)


def mount(options=""):
    if _libc.mount(b"resctrl", bytes(RESCTRL), b"resctrl", 0, options.encode()):
        raise OSError(ctypes.get_errno(), "mount", RESCTRL)


def control_groups():
    """The folder of each control group, by name. The default group's name is ""."""
    names = (entry.name for entry in os.scandir(RESCTRL) if entry.is_dir())
    return {n: RESCTRL / n for n in ["", *names] if n not in ("info", "mon_data", "mon_groups")}


def group_files():
    """What each group's schemata, cpus_list and tasks read; the default group has no tasks here."""
    groups = {}
    for name, folder in control_groups().items():
        with suppress(OSError):  # it has just been removed, or it is pseudo-locked
            texts = [read(folder / file) for file in ("schemata", "cpus_list")]
            groups[name] = [*texts, read(folder / "tasks") if name else ""]
    return groups


def set_online(cpus):
    """Have just these CPUs online. CPU 0 always is."""
    for switch in sorted(Path("/sys/devices/system/cpu").glob("cpu[1-9]*/online")):
        write(switch, str(int(int(switch.parent.name[3:]) in cpus)))


def remove_cgroups():
    for folder, _, _ in os.walk(CGROUPS, topdown=False):
        if folder != str(CGROUPS):
            rmdir(folder)
    write(CGROUPS / "cgroup.subtree_control", "-cpu -cpuset")
