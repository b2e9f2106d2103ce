"""What the container runtimes share: from a container's pid to its cgroup and its interfaces."""

import os
import re
import time
from collections.abc import Awaitable, Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from nfvpermit_drivers.errors import DriverError
from nfvpermit_drivers.file_access import read_file
from nfvpermit_drivers.platforms.workload import Port, Workload
from nfvpermit_drivers.processes.threads import Part
from nfvpermit_drivers.processes.tree import ProcessTable

ANSWER_TIMEOUT_S = 5.0
MAX_ANSWER_BYTES = 16 * 2**20  # the kubelet's own limit
# A container that hangs its runtime is left for this long, so that the others are followed.
_RETRY_HUNG_AFTER_S = 30.0
_CGROUP_MOUNT = Path("/sys/fs/cgroup")
_MAX_CGROUP_DEPTH = 8
# The kernel puts these in every network namespace once their modules are loaded.
_NOT_PORTS = re.compile(r"lo|(tunl|sit|gre|gretap|erspan|ip_vti|ip6_vti|ip6tnl|ip6gre)0")


class NoAnswer(DriverError):
    """The runtime accepted a request and did not answer in time."""

    def __init__(self) -> None:
        super().__init__(f"no answer within {ANSWER_TIMEOUT_S:g} s")


class Inspection(NamedTuple):
    """What a runtime says of one running container."""

    pid: int
    vfs: Sequence[str] = ()
    rdt_class: str | None = None


@dataclass(frozen=True)
class _Container:
    part: Part
    inspection: Inspection
    shares_host_network: bool


class Containers:
    """Completes workloads with their containers' processes. Each run is inspected only once."""

    def __init__(self, inspect: Callable[[str], Awaitable[Inspection | None]]) -> None:
        """`inspect` takes a container's id, and gives None for one that has stopped."""
        self._inspect = inspect
        self._table = ProcessTable()
        self._known: dict[str, _Container] = {}
        self._hung_at: dict[str, float] = {}

    def keep_only(self, ids: Collection[str]) -> None:
        """Forget the containers that no longer run."""
        self._known = {key: known for key, known in self._known.items() if key in ids}
        self._hung_at = {key: when for key, when in self._hung_at.items() if key in ids}

    async def complete(self, workload: Workload, ids: dict[str, str]) -> Workload | None:
        """The workload with these containers (ids by name), or None if they have all stopped."""
        try:
            found = {name: c for name in sorted(ids) if (c := await self._container(ids[name]))}
        except DriverError as error:
            return replace(workload, unknown=str(error))
        if not found:
            return None
        first = next(iter(found.values()))
        inspections = [container.inspection for container in found.values()]
        ports = [Port("vf", vf) for vf in sorted({vf for one in inspections for vf in one.vfs})]
        if not first.shares_host_network:
            ports += (Port("inside", name) for name in interfaces_of(first.part.process.pid))
        rdt_class = next((one.rdt_class for one in inspections if one.rdt_class), None)
        return replace(
            workload,
            parts={name: container.part for name, container in found.items()},
            ports=tuple(ports),
            shares_host_network=first.shares_host_network,
            left_alone=workload.left_alone or (rdt_class and rdt_class_reason(rdt_class)),
        )

    async def _container(self, container_id: str) -> _Container | None:
        known = self._known.get(container_id)
        if known and self._table.find(known.part.process.pid) == known.part.process:
            return known
        if time.monotonic() < self._hung_at.get(container_id, -float("inf")) + _RETRY_HUNG_AFTER_S:
            raise NoAnswer
        try:
            inspection = await self._inspect(container_id)
        except NoAnswer:
            self._hung_at[container_id] = time.monotonic()
            raise
        if inspection is None:
            return None
        if (process := self._table.find(inspection.pid)) is None:
            if known and known.part.process.pid == inspection.pid:
                return None  # it has just exited, and the runtime has yet to notice
            raise DriverError(
                f"its process {inspection.pid} cannot be seen; run the daemon in the host's "
                "PID namespace (hostPID)"
            )
        part = Part(process, cgroup_of(process.pid, container_id))
        self._known[container_id] = _Container(part, inspection, shares_our_network(process.pid))
        return self._known[container_id]


def rdt_class_reason(name: str) -> str:
    """Why a workload with an RDT class of the runtime's is left alone."""
    return f"its runtime gives it the RDT class {name[:60]!r}; remove the class or our label"


def cgroup_of(
    pid: int, container_id: str, proc: str = "/proc", mount: Path = _CGROUP_MOUNT
) -> str | None:
    """The folder of the container's own cgroup, which also holds what `exec` starts in it.

    The path is cut at the container's id, since the process may have moved further down.
    """
    try:
        lines = [line.split(":", 2) for line in read_file(f"{proc}/{pid}/cgroup").splitlines()]
    except OSError:
        return None
    is_v2 = (mount / "cgroup.procs").exists()
    whole_id = re.compile(rf"(?<![0-9a-z]){re.escape(container_id)}(?![0-9a-z])")
    for _, controllers, path in lines:
        names = path.strip("/").split("/")
        own = next((at for at, name in enumerate(names) if whole_id.search(name)), None)
        if own is None:
            continue
        top = mount if is_v2 else mount / (controllers.removeprefix("name=") or "unified")
        tail = "/".join(name for name in names[: own + 1] if name != "..")
        # From a cgroup namespace, ".." leads to an ancestor of ours, whose depth is unknown.
        for depth in range(_MAX_CGROUP_DEPTH if names[0] == ".." else 1):
            for ancestor in top.glob("*/" * depth) if depth else [top]:
                if (ancestor / tail).is_dir():
                    return os.fspath(ancestor / tail)
    return None


def interfaces_of(pid: int) -> list[str]:
    """The interfaces in a process's network namespace, with a pod's extra networks first."""
    try:
        lines = read_file(f"/proc/{pid}/net/dev").splitlines()[2:]
    except (OSError, ValueError):
        return []
    names = (line.partition(":")[0].strip() for line in lines)
    # Multus names them net1, net2 and so on, and eth0 is then only for management.
    return sorted(
        (name for name in names if name.isprintable() and not _NOT_PORTS.fullmatch(name)),
        key=lambda name: (not name.startswith("net"), not name.startswith("eth"), len(name), name),
    )


def shares_our_network(pid: int) -> bool:
    """Whether a process is in our network namespace. Unlike `ns/net`, this needs no capability."""
    with suppress(OSError):
        return Path(f"/proc/{pid}/net/dev").samefile("/proc/self/net/dev")
    return False
