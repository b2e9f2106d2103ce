"""Reads other tools' groups. Whatever cannot be read counts as empty, and stops nothing."""

import errno
from collections.abc import Mapping
from contextlib import suppress

from nfvpermit_drivers.cpu_lists import parse_cpu_list
from nfvpermit_drivers.errors import DriverError
from nfvpermit_drivers.rdt import ForeignGroup
from nfvpermit_drivers.resctrl.mount import Mount
from nfvpermit_drivers.resctrl.schemata import Values, parse_schemata, settings_of

MONITORING_FOLDER = "mon_groups"


def control_group(
    mount: Mount, folder: str, bandwidth_ids: Mapping[int, int] | None
) -> ForeignGroup | None:
    """Another tool's control group; None if it has just been removed."""
    try:
        mode = mount.read(f"{folder}/mode").strip()
    except DriverError as error:
        if error.errno in (errno.ENOENT, errno.ENODEV) and folder not in mount.control_groups():
            return None
        mode = ""
    settings = settings_of(readable_values(mount, folder), bandwidth_ids)
    if mode == "pseudo-locked":  # it lists the CPUs that share its cache, but holds none
        return ForeignGroup(folder, settings, True, frozenset(), frozenset(), has_closid=False)
    return ForeignGroup(folder, settings, mode == "exclusive", *_members(mount, folder))


def monitoring_groups(mount: Mount, prefix: str) -> list[ForeignGroup]:
    """The monitoring groups of the control group whose files start with `prefix`."""
    parent = prefix + MONITORING_FOLDER
    folders = [f"{parent}/{name}" for name in sorted(mount.folders(parent))]
    return [
        ForeignGroup(folder, {}, False, *_members(mount, folder), has_closid=False)
        for folder in folders
    ]


def readable_values(mount: Mount, folder: str) -> Values:
    """A group's L3 and MB lines; none if they cannot be read."""
    with suppress(DriverError, ValueError):
        return parse_schemata(mount.read(f"{folder}/schemata"))
    return {}


def _members(mount: Mount, folder: str) -> tuple[frozenset[int], frozenset[int]]:
    """The CPUs and threads. While a group is being pseudo-locked, even root cannot read them."""
    cpus = threads = frozenset[int]()
    with suppress(DriverError, ValueError):
        cpus = parse_cpu_list(mount.read(f"{folder}/cpus_list"))
    with suppress(DriverError, ValueError):
        threads = frozenset(map(int, mount.read(f"{folder}/tasks").split()))
    return cpus, threads
