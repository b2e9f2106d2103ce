"""Which CPUs are online, and which of them share an L3 cache."""

import platform
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from pathlib import Path

from nfvpermit_drivers.cpu_lists import parse_cpu_list
from nfvpermit_drivers.errors import DriverError
from nfvpermit_drivers.file_access import Files, RealFiles, read_optional

CPU_FOLDER = "/sys/devices/system/cpu"
ONLINE_FILE = f"{CPU_FOLDER}/online"

Domains = dict[int, frozenset[int]]


def online_cpus(root: Path = Path("/")) -> frozenset[int]:
    """The online CPUs of the host under `root`."""
    return Topology(RealFiles(root)).online


def l3_domains(root: Path = Path("/")) -> Domains:
    """The online CPUs by L3 id; one domain where the host names no caches, nodes or sockets."""
    topology = Topology(RealFiles(root))
    return next(topology.groupings(), {0: topology.online})


def l3_cache_bytes(root: Path = Path("/")) -> int | None:
    """The size of one L3 cache; None where sysfs does not tell, as in a copy of resctrl alone."""
    try:
        return Topology(RealFiles(root)).l3_bytes()
    except DriverError:
        return None


def is_arm() -> bool:
    """Whether this machine has an Arm CPU."""
    return platform.machine().startswith(("aarch64", "arm"))


class Topology:
    """A host's CPUs as they are now."""

    def __init__(self, files: Files, online: frozenset[int] | None = None) -> None:
        self._files = files
        try:
            self.online = online or parse_cpu_list(files.read(ONLINE_FILE))
        except (OSError, ValueError) as error:
            raise DriverError(
                f"cannot read the online CPUs from {files.shown(ONLINE_FILE)}: "
                f"{getattr(error, 'strerror', error)}; mount sysfs, or check --root",
                getattr(error, "errno", None),
            ) from None

    def groupings(self) -> Iterator[Domains]:
        """The CPUs by cache id, by NUMA node (as Arm vendor kernels count) and by socket."""
        return filter(None, map(self._grouped, (self._cache_id, self._node_id, self._socket_id)))

    def nodes(self) -> Domains:
        """The CPUs by NUMA node; empty if sysfs does not tell."""
        return self._grouped(self._node_id)

    def siblings(self) -> dict[int, frozenset[int]]:
        """The other online threads of its core, for each CPU that has some."""
        found = {}
        for cpu in sorted(self.online):
            with suppress(OSError, ValueError):
                listed = self._files.read(f"{CPU_FOLDER}/cpu{cpu}/topology/thread_siblings_list")
                if others := (parse_cpu_list(listed) & self.online) - {cpu}:
                    found[cpu] = others
        return found

    def domains(self, ids: Collection[int]) -> Domains | None:
        """The CPUs of the domains that resctrl calls `ids`, if sysfs can tell."""
        if len(ids) == 1:
            return dict.fromkeys(ids, self.online)
        return next((found for found in self.groupings() if found.keys() == set(ids)), None)

    def l3_bytes(self) -> int | None:
        """The size of one L3 cache."""
        folder = self._l3_folder(min(self.online, default=0))
        size = (folder and read_optional(self._files, f"{folder}/size")) or ""
        kibibytes = size.strip().removesuffix("K")
        return int(kibibytes) * 1024 if kibibytes.isdecimal() else None

    def _grouped(self, id_of: Callable[[int], int | None]) -> Domains:
        members: dict[int, set[int]] = {}
        for cpu in self.online:
            if (key := id_of(cpu)) is None:
                return {}
            members.setdefault(key, set()).add(cpu)
        return {key: frozenset(members[key]) for key in sorted(members)}

    def _l3_folder(self, cpu: int) -> str | None:
        folders = (f"{CPU_FOLDER}/cpu{cpu}/cache/index{index}" for index in (3, 2, 4, 1, 0))
        return next((folder for folder in folders if self._number(f"{folder}/level") == 3), None)

    def _cache_id(self, cpu: int) -> int | None:
        folder = self._l3_folder(cpu)
        return None if folder is None else self._number(f"{folder}/id")

    def _node_id(self, cpu: int) -> int | None:
        try:
            names = self._files.listdir(f"{CPU_FOLDER}/cpu{cpu}")
        except OSError:
            return None
        return next((int(n[4:]) for n in names if n[:4] == "node" and n[4:].isdecimal()), None)

    def _socket_id(self, cpu: int) -> int | None:
        return self._number(f"{CPU_FOLDER}/cpu{cpu}/topology/physical_package_id")

    def _number(self, path: str) -> int | None:
        try:
            return int(self._files.read(path))
        except (OSError, ValueError):  # not on this host, or the CPU has just gone offline
            return None
