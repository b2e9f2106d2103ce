"""A group's occupancy and bandwidth counters, from its `mon_data` folder."""

from collections.abc import Iterable

from nfvpermit_drivers.rdt import Usage
from nfvpermit_drivers.resctrl.mount import Mount

COUNTERS = ("llc_occupancy", "mbm_total_bytes", "mbm_local_bytes")  # in the order of Usage


class Monitors:
    """The counters that this host has. Every group has the same ones as the default group."""

    def __init__(self, mount: Mount) -> None:
        self._files = mount.files
        self._place = mount.place
        self._paths: dict[int, list[str | None]] = {}
        folders = mount.folders("mon_data")
        for name in sorted(mount.listdir("mon_data")):
            domain, path = name.removeprefix("mon_L3_"), f"mon_data/{name}"
            if not domain.isdecimal():
                continue
            if name in folders:
                present = mount.listdir(path)
                self._paths[int(domain)] = [
                    f"{path}/{c}" if c in present else None for c in COUNTERS
                ]
            else:  # an Arm vendor kernel: one flat file, with the occupancy
                self._paths[int(domain)] = [path, None, None]

    def usage(self, prefix: str, domains: Iterable[int] | None) -> dict[int, Usage]:
        """The counters of the group whose files start with `prefix`."""
        folder = f"{self._place}/{prefix}"
        return {
            domain: Usage(*[self._count(folder + p) if p else None for p in self._paths[domain]])
            for domain in (self._paths if domains is None else domains)
            if domain in self._paths
        }

    def _count(self, path: str) -> int | None:
        try:
            return int(self._files.read(path))
        except (OSError, ValueError):  # "Unavailable", "Error" or "Unassigned"
            return None
