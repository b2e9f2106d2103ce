"""A live host as a description, so that the mock can stand in for it."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from nfvpermit_drivers.cpu_lists import format_cpu_list
from nfvpermit_drivers.errors import DriverError
from nfvpermit_drivers.file_access import RealFiles
from nfvpermit_drivers.mock.description import HOST_FORMAT, HostDescription
from nfvpermit_drivers.mock.host import MockHost
from nfvpermit_drivers.resctrl.discovery import parse_group, topology_of
from nfvpermit_drivers.resctrl.mount import Mount
from nfvpermit_drivers.resctrl.schemata import settings_of

_GROUP_FILES = ("schemata", "mode", "size", "cpus_list")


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
    ids = settings_of(parse_group(mount, "schemata", files.get("schemata", ""))).keys()
    domains = topology.domains(ids) if ids else next(topology.groupings(), None)
    try:
        description = HostDescription(
            version=HOST_FORMAT,
            mount_options=mount.options,
            files=files,
            l3_cpus={str(d): format_cpu_list(c) for d, c in domains.items()} if domains else None,
            l3_bytes=topology.l3_bytes(),
        )
        MockHost(description)
        return description
    except ValueError as error:
        raise DriverError(f"the mock cannot copy {mount.shown('')}: {error}") from None


def _walk(mount: Mount, folder: str) -> Iterator[str]:
    folders = mount.folders(folder)
    for name in sorted(mount.listdir(folder)):
        if name in folders:
            yield from _walk(mount, f"{folder}/{name}")
        else:
            yield f"{folder}/{name}"
