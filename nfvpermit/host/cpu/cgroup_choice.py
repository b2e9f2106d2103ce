"""Which cgroup carries an element's weight.

Moving a process out of its cgroup under v2 would hide it from systemd or its container runtime,
and lift its memory limits. So an element that has a cgroup of its own is weighted where it is,
and only a loose process is moved into a group that we make. Under v1 the CPU hierarchy is
separate from the one that managers track by, so a move harms nothing.
"""

from collections.abc import Mapping
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from nfvpermit_drivers.errors import DriverError
from nfvpermit_drivers.processes.cgroup_tree import CgroupTree
from nfvpermit_drivers.processes.cpu_controller import CpuController
from nfvpermit_drivers.processes.threads import Selector

GROUP_PREFIX = "/nfvpermit-"


class Group(NamedTuple):
    """A cgroup, and whether it is ours to make, fill and remove."""

    path: str
    ours: bool


def choose_group(
    controller: CpuController, root: Path, name: str, selector: Selector, pid: int
) -> Group:
    """The group for the element of this process. Raises DriverError if it cannot be weighted."""
    path = _named_group(controller, root, selector)
    if path is None and controller.version == 2:
        current = controller.group_of(pid) or "/"
        path = None if _is_loose(current) else current
    if path is None:
        return Group(GROUP_PREFIX + name, ours=True)
    if path == "/":
        raise DriverError("the top cgroup holds the whole host; name one below it")
    if controller.read(path, controller.weight_control) is None:
        raise DriverError(
            f"cgroup {path} has no {controller.weight_control}; set CPUWeight=100 in its unit, "
            "or write +cpu to its parent's cgroup.subtree_control"
        )
    return Group(path, ours=False)


def rivalry_problem(groups: Mapping[str, str]) -> str | None:
    """Why the kernel would not compare the weights of these elements, which share a core."""
    first_in: dict[str, str] = {}
    for name, group in groups.items():
        if (other := first_in.setdefault(group, name)) != name:
            return f"{other} and {name} are both in cgroup {group}; run each in its own"
    by_parent = {PurePosixPath(group).parent: name for name, group in groups.items()}
    if len(by_parent) == 1:
        return None
    one, other = list(by_parent.values())[:2]
    return (
        f"the cgroups of {one} ({groups[one]}) and {other} ({groups[other]}) have different "
        "parents, so their weights are not compared; run a core's elements in one slice"
    )


def _named_group(controller: CpuController, root: Path, selector: Selector) -> str | None:
    tree = CgroupTree(root)
    folders = []
    if selector.cgroup is not None:
        folders = tree.of_cgroup(selector.cgroup)
    elif selector.unit is not None:
        folders = tree.of_unit(selector.unit)
    return next(filter(None, map(controller.group_at, folders)), None)


def _is_loose(group: str) -> bool:
    """Whether a process there was started by hand, rather than by something that manages it."""
    leaf = PurePosixPath(group).name
    from_login = group.startswith("/user.slice/") and leaf.endswith(".scope")
    in_container = leaf.startswith(("docker-", "libpod-"))
    return group == "/" or group.startswith(GROUP_PREFIX) or (from_login and not in_container)
