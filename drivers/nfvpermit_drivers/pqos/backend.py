"""The pqos backend: each VNF holds one of libpqos's numbered classes of service."""

import errno
import os
from collections.abc import Callable, Mapping
from pathlib import Path

from nfvpermit_drivers.errors import DriverError
from nfvpermit_drivers.file_access import RealFiles
from nfvpermit_drivers.pqos.library import Library
from nfvpermit_drivers.rdt import (
    DEFAULT_GROUP,
    GROUP_PREFIX,
    BandwidthControl,
    ForeignGroup,
    Setting,
)
from nfvpermit_drivers.resctrl.backend import ResctrlBackend
from nfvpermit_drivers.resctrl.schemata import BANDWIDTH_LINE, Values, parse_schemata

_L2_LINES = ("L2", "L2CODE", "L2DATA")
_AMD_MAXIMUM_OF_LIBRARY = 2048


class PqosBackend(ResctrlBackend):
    """`rdt.Backend` through libpqos, whose classes are resctrl's folders COS1, COS2 and so on.

    Grants, CPUs and threads go through the library. Reading, and putting values back, use the
    folders: the library has no cheap read, and refuses some values that a host may have had.
    """

    def __init__(
        self, classes: Mapping[str, int], remember: Callable[[dict[str, int]], None]
    ) -> None:
        super().__init__(RealFiles(), Path("/"))
        self._remember = remember
        self._started: Library | None = None
        self._classes = self._surviving(classes)
        try:
            self._check_room_for_classes()
        except DriverError:
            self.close()
            raise

    def refresh(self) -> bool:
        if not super().refresh():
            return False
        self._stop_library()  # it has kept the old CPUs and folders
        if (surviving := self._surviving(self._classes)) != self._classes:
            self._hold(surviving)
        return True

    def claim(self) -> None:
        super().claim()
        self._library()

    def groups(self) -> list[str]:
        return sorted(self._surviving(self._classes))

    def foreign_groups(self) -> list[ForeignGroup]:
        ours = set(map(_class_folder, self._classes.values()))
        others = self._describe(f for f in self._mount.control_groups() if f not in ours)
        return [group for group in others if not self._is_idle_class(group)]

    def create(self, group: str) -> None:
        if not group or group in self.groups():
            raise DriverError(f"the group {group!r} exists already", errno.EEXIST)
        if self._missing_classes():  # someone has removed one, and only starting makes them
            self._stop_library()
        self._library()
        with self.locked():
            kept = {name: cos for name, cos in self._classes.items() if name != group}
            taken = {*map(_class_folder, kept.values()), *(g.name for g in self.foreign_groups())}
            free = [cos for cos in self._all_classes() if _class_folder(cos) not in taken]
            if not free:
                raise DriverError(
                    f"no class of service is left for {group}: all {len(self._all_classes())} are "
                    "in use; free one that pqos -I -s shows, or manage fewer VNFs",
                    errno.ENOSPC,
                )
            # People who use the pqos command start from COS1.
            self._hold({**kept, group: max(free)})

    def remove(self, group: str) -> None:
        if group not in self._classes:
            return
        with self.locked():
            if group in self.groups():
                self.set_cpus(group, ())
                self.add_threads(DEFAULT_GROUP, self.threads(group))
                self._write_checked(group, self._idle_values(), self._write_schemata)
            self._hold({name: cos for name, cos in self._classes.items() if name != group})

    def close(self) -> None:
        self._stop_library()
        super().close()

    def _library(self) -> Library:
        if self._started is None:
            self._check_room_for_classes()
            self._started = Library(self._mount)
            self._learn_maximum()
        return self._started

    def _stop_library(self) -> None:
        if self._started:
            self._started.close()
            self._started = None

    def _check_room_for_classes(self) -> None:
        """libpqos would make some of its folders, fail for want of a CLOSID, and leave them."""
        classes = set(map(_class_folder, self._all_classes()))
        others = [folder for folder in self._mount.control_groups() if folder not in classes]
        if others and self._missing_classes():
            ours = all(folder.startswith(GROUP_PREFIX) for folder in others)
            remedy = "run nfvpermit reset with" if ours else "remove them, or set"
            raise DriverError(
                f"libpqos needs every CLOSID, but {self._mount.shown('')} has the groups "
                f'{", ".join(others)}; {remedy} backend = "resctrl"',
                errno.EBUSY,
            )

    def _all_classes(self) -> range:
        return range(1, self.capabilities.group_limit + 1)

    def _missing_classes(self) -> set[str]:
        return set(map(_class_folder, self._all_classes())) - set(self._mount.control_groups())

    def _surviving(self, classes: Mapping[str, int]) -> dict[str, int]:
        folders = self._mount.control_groups()
        return {name: cos for name, cos in classes.items() if _class_folder(cos) in folders}

    def _hold(self, classes: dict[str, int]) -> None:
        self._remember(dict(classes))
        self._classes = classes

    def _idle_setting(self) -> Setting:
        cache, bandwidth = self.capabilities.cache, self.capabilities.bandwidth
        return Setting(
            2**cache.ways - 1 if cache else None, bandwidth.unthrottled if bandwidth else None
        )

    def _idle_values(self) -> Values:
        return self._lines_of(dict.fromkeys(self.capabilities.domains, self._idle_setting()))

    def _is_idle_class(self, group: ForeignGroup) -> bool:
        if group.cpus or group.threads or group.name not in map(_class_folder, self._all_classes()):
            return False
        idle = self._idle_values()
        try:
            values = parse_schemata(self._mount.read(f"{group.name}/schemata"), [*idle, *_L2_LINES])
        except (DriverError, ValueError):
            return False
        for line in values.keys() & _L2_LINES:
            full = int(self._mount.read(f"info/{line}/cbm_mask"), 16)
            idle[line] = dict.fromkeys(values[line], full)
        return values == idle

    def _class_of(self, group: str) -> int:
        if group != DEFAULT_GROUP and group not in self._classes:
            raise DriverError(f"{group} holds no class of service", errno.ENOENT)
        return self._classes.get(group, 0)

    def folder(self, group: str) -> str:
        return _class_folder(self._class_of(group))

    def _send_values(self, group: str, values: Values) -> None:
        for domain, mask in values.get(self._cache_lines[0], {}).items():
            self._library().set_mask(self._class_of(group), domain, mask)
        for domain, value in values.get(BANDWIDTH_LINE, {}).items():
            self._send_bandwidth(group, domain, value)

    def _send_bandwidth(self, group: str, domain: int, value: int) -> None:
        control = self.capabilities.bandwidth
        if control is None or _is_beyond_library(control, value):
            self._write_schemata(group, {BANDWIDTH_LINE: {domain: value}})
            return
        # libpqos rounds to the nearest step, which may be less than a VNF was granted.
        value = -(-value // control.step) * control.step
        self._library().set_bandwidth(self._class_of(group), domain, value)

    def _send_cpus(self, group: str, cpus: frozenset[int]) -> None:
        present = self.cpus(group)
        for cpu in sorted(cpus - present):
            self._library().move_cpu(self._class_of(group), cpu)
        for cpu in sorted(present - cpus):
            self._library().move_cpu(0, cpu)

    def _send_thread(self, group: str, thread: int) -> None:
        cos, library = self._class_of(group), self._library()
        try:
            library.move_thread(cos, thread)
        except DriverError:
            if os.access(f"/proc/{thread}", os.F_OK):  # libpqos has no code for "it has exited"
                raise


def _is_beyond_library(control: BandwidthControl, value: int) -> bool:
    """Whether a limit must be written without libpqos.

    Its versions disagree on whether a host counts in MiB/s. 4.5 cannot lift such a limit, and
    takes a newer AMD host for one.
    """
    if value < control.minimum:  # on Intel CPUs it would round this up, and hide the mistake
        return True
    return control.unthrottled > _AMD_MAXIMUM_OF_LIBRARY


def _class_folder(cos: int) -> str:
    return f"COS{cos}"
