"""A live host as a description, so that the mock can stand in for it."""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from nfvpermit_drivers.cpu_lists import format_cpu_list, parse_cpu_list
from nfvpermit_drivers.errors import DriverError
from nfvpermit_drivers.file_access import Files, RealFiles, read_optional
from nfvpermit_drivers.mock.description import DEFAULT_LINUX, HOST_FORMAT, HostDescription
from nfvpermit_drivers.mock.host import MockHost
from nfvpermit_drivers.mock.system_files import NODE_FOLDER
from nfvpermit_drivers.resctrl.discovery import parse_group, topology_of
from nfvpermit_drivers.resctrl.mount import Mount
from nfvpermit_drivers.resctrl.schemata import is_cache
from nfvpermit_drivers.topology import CPU_FOLDER

_GROUP_FILES = ("schemata", "mode", "size", "cpus_list")
# The Intel models on which Linux can lock a region: Broadwell Xeon and two Goldmont Atoms.
_LOCKING_MODELS = ("79", "92", "122")


def describe_host(root: Path = Path("/")) -> HostDescription:
    """The host under `root` with its control groups as they are, less their threads. Only reads."""
    mount = Mount(RealFiles(root))
    prefixes = ["", *(f"{group}/" for group in mount.control_groups())]
    paths = [prefix + name for prefix in prefixes for name in _GROUP_FILES]
    files = {}
    for path in [*paths, *_walk(mount, "info"), *_walk(mount, "mon_data")]:
        with suppress(DriverError):  # not on this kernel, or not in its present mode
            files[path] = mount.read(path)
    files["info/last_cmd_status"] = "ok\n"
    topology = topology_of(mount)
    values = parse_group(mount, "schemata", files.get("schemata", ""))
    ids = next((values[line].keys() for line in sorted(values, key=is_cache, reverse=True)), None)
    domains = topology.domains(ids) if ids else next(topology.groupings(), None)
    try:
        description = HostDescription(
            version=HOST_FORMAT,
            mount_options=mount.options,
            files=files,
            l3_cpus={str(d): format_cpu_list(c) for d, c in domains.items()} if domains else None,
            l3_bytes=topology.l3_bytes(),
            node_cpus=_node_cpus(mount.files, topology.online),
            smt_siblings=_shared_cores(mount.files, topology.online),
            pseudo_locking=_can_pseudo_lock(mount.files),
            linux=_linux_version(mount.files),
        )
        MockHost(description)
        return description
    except ValueError as error:
        raise DriverError(f"the mock cannot copy {mount.shown('')}: {error}") from None


def _node_cpus(files: Files, online: frozenset[int]) -> dict[str, str] | None:
    """The CPUs of each NUMA node that has some, if sysfs accounts for them all."""
    nodes = sorted(_listed(files, f"{NODE_FOLDER}/online"))
    cpus = {node: _listed(files, f"{NODE_FOLDER}/node{node}/cpulist") & online for node in nodes}
    if frozenset().union(*cpus.values()) != online:
        return None
    return {str(node): format_cpu_list(local) for node, local in cpus.items() if local}


def _shared_cores(files: Files, online: frozenset[int]) -> list[str] | None:
    paths = (f"{CPU_FOLDER}/cpu{cpu}/topology/thread_siblings_list" for cpu in sorted(online))
    cores = dict.fromkeys(_listed(files, path) & online for path in paths)
    return [format_cpu_list(core) for core in cores if len(core) > 1] or None


def _can_pseudo_lock(files: Files) -> bool:
    if (cpuinfo := read_optional(files, "/proc/cpuinfo")) is None:
        return True
    model = re.search(r"^cpu family\s*: 6\nmodel\s*: (\d+)$", cpuinfo, re.M)
    return model is not None and model[1] in _LOCKING_MODELS


def _linux_version(files: Files) -> str:
    release = read_optional(files, "/proc/sys/kernel/osrelease") or ""
    version = re.match(r"[0-9]{1,3}\.[0-9]{1,3}", release)
    return version[0] if version else DEFAULT_LINUX


def _listed(files: Files, path: str) -> frozenset[int]:
    return parse_cpu_list(read_optional(files, path) or "")


def _walk(mount: Mount, folder: str) -> Iterator[str]:
    folders = mount.folders(folder)
    for name in sorted(mount.listdir(folder)):
        if name in folders:
            yield from _walk(mount, f"{folder}/{name}")
        else:
            yield f"{folder}/{name}"
