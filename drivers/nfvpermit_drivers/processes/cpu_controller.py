"""The cgroup CPU controller, v1 or v2: groups, their members, weights and quotas.

A group is named by its path within the hierarchy, as /proc/PID/cgroup gives it: "/a/b".
"""

import errno
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from nfvpermit_drivers.errors import DriverError

QUOTA_PERIOD_US = 20_000
MIN_QUOTA_US = 1000
# A whole core weighs as much as ten ordinary groups, so that a share has steps of 0.1% or finer.
_WEIGHT_OF_A_CORE = {1: 10_240, 2: 1000}
_LEAST_WEIGHT = {1: 2, 2: 1}
_REMEDIES = {
    errno.EACCES: "run as root",
    errno.EPERM: "run as root",
    errno.EROFS: "under systemd, add the drop-in chain-elements.conf to the service",
    errno.EINVAL: "a real-time thread, or a parent group with a smaller quota, causes this",
    errno.EBUSY: "a group that has processes of its own cannot also have weighted groups below it",
}


@dataclass(frozen=True)
class CpuController:
    """The hierarchy that holds the CPU controller."""

    version: int
    mount: Path
    proc: Path

    @property
    def weight_control(self) -> str:
        """The file that holds a group's weight."""
        return "cpu.shares" if self.version == 1 else "cpu.weight"

    def weight_for(self, share: float) -> dict[str, str]:
        """The control that gives a group this share of a core, against its siblings."""
        weight = max(round(share * _WEIGHT_OF_A_CORE[self.version]), _LEAST_WEIGHT[self.version])
        return {self.weight_control: str(weight)}

    def quota_for(self, share: float) -> dict[str, str]:
        """The controls that cap a group at this share of a core."""
        period = max(QUOTA_PERIOD_US, round(MIN_QUOTA_US / share))
        quota = max(MIN_QUOTA_US, round(share * period))
        if self.version == 2:
            return {"cpu.max": f"{quota} {period}"}
        return {"cpu.cfs_period_us": str(period), "cpu.cfs_quota_us": str(quota)}

    def folder(self, group: str) -> Path:
        """Where a group's files are."""
        if ".." in group.split("/"):
            raise DriverError(f"cgroup {group} is outside our cgroup namespace; run on the host")
        return self.mount / group.lstrip("/")

    def group_at(self, folder: str) -> str | None:
        """The group whose files are in a folder, or None for another hierarchy's."""
        path, mount = Path(folder).resolve(), self.mount.resolve()
        return str("/" / path.relative_to(mount)) if path.is_relative_to(mount) else None

    def group_of(self, pid: int) -> str | None:
        """The group of a process, or None if it has ended."""
        with suppress(FileNotFoundError, ProcessLookupError):
            for line in (self.proc / str(pid) / "cgroup").read_text().splitlines():
                number, controllers, group = line.split(":", 2)
                if "cpu" in controllers.split(",") if self.version == 1 else number == "0":
                    return group
        return None

    def members(self, group: str) -> set[int]:
        """The processes directly in a group; none if it is gone."""
        # Those of another pid namespace are listed as 0.
        return {int(pid) for pid in (self.read(group, "cgroup.procs") or "").split()} - {0}

    def throttling(self, group: str) -> tuple[int, int]:
        """The quota periods in which a group has run, and those in which it used its quota up."""
        lines = (self.read(group, "cpu.stat") or "").splitlines()
        counts = dict(line.partition(" ")[::2] for line in lines)
        return int(counts.get("nr_periods", 0)), int(counts.get("nr_throttled", 0))

    def read(self, group: str, control: str) -> str | None:
        """The value of a control, or None if the group or the control is not there."""
        path = self.folder(group) / control
        try:
            return path.read_text().strip()
        except OSError as error:
            if error.errno in (errno.ENOENT, errno.ENODEV):
                return None
            raise _refusal(f"read {path}", error) from None

    def write(self, group: str, control: str, value: str) -> None:
        """Set a control."""
        path = self.folder(group) / control
        try:
            path.write_text(f"{value}\n")
        except OSError as error:
            if error.errno != errno.ESRCH:  # a process that ended before it was moved
                raise _refusal(f"write {value} to {path}", error) from None

    def create(self, group: str) -> None:
        """Make a group directly below the top, with the CPU controller on."""
        if self.version == 2:
            enabled = self.read("/", "cgroup.subtree_control") or ""
            if "cpu" not in enabled.split():
                self.write("/", "cgroup.subtree_control", "+cpu")
        try:
            self.folder(group).mkdir(exist_ok=True)
        except OSError as error:
            raise _refusal(f"make {self.folder(group)}", error) from None

    def remove(self, group: str) -> None:
        """Remove an empty group, if it is there."""
        try:
            self.folder(group).rmdir()
        except FileNotFoundError:
            return
        except OSError as error:
            raise DriverError(
                f"cannot remove {self.folder(group)}: {error.strerror}; "
                "move out what is left in it, as root, and try again",
                error.errno,
            ) from None


def find_cpu_controller(root: Path) -> CpuController:
    """The CPU controller of the host whose /sys and /proc/mounts are below `root`."""
    mounts = root / "proc/mounts"
    try:
        lines = mounts.read_text(errors="replace").splitlines()
    except OSError as error:
        raise DriverError(f"cannot read {mounts}: {error.strerror}; check --root") from None
    proc = root / "proc" if (root / "proc/self").exists() else Path("/proc")
    for fields in map(str.split, lines):
        if len(fields) < 4 or fields[2] not in ("cgroup", "cgroup2"):
            continue
        version = 1 if fields[2] == "cgroup" else 2
        controller = CpuController(version, root / fields[1].lstrip("/"), proc)
        offered = (
            fields[3].split(",")
            if version == 1
            else (controller.read("/", "cgroup.controllers") or "").split()
        )
        if "cpu" in offered:
            return controller
    raise DriverError(
        f"{mounts} lists no cgroup hierarchy with the cpu controller; mount one, and boot a "
        "kernel with CONFIG_FAIR_GROUP_SCHED and without cgroup_disable=cpu"
    )


def _refusal(action: str, error: OSError) -> DriverError:
    remedy = _REMEDIES.get(error.errno or 0, "check that the cgroup still exists")
    return DriverError(f"cannot {action}: {error.strerror}; {remedy}", error.errno)
