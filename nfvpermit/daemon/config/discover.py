"""The `[[discover]]` sections. They are here so that a daemon without any imports no discovery."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Annotated, Literal, NamedTuple

from msgspec import Meta, Struct

from nfvpermit._common.endpoints import MAX_SOCKET_PATH_BYTES
from nfvpermit._common.errors import quoted
from nfvpermit._common.schema import NonNegative, Problem, Text

MAX_SECTIONS = 16
PlatformName = Literal["cri", "docker", "libvirt"]


class PlatformFacts(NamedTuple):
    """Where a platform usually is, and how its users write a label."""

    usual_paths: tuple[str, ...]
    label_prefix: str
    remedy: str  # for when it cannot be reached


PLATFORMS: dict[PlatformName, PlatformFacts] = {
    "cri": PlatformFacts(
        (
            "/run/k3s/containerd/containerd.sock",
            "/run/crio/crio.sock",
            "/run/containerd/containerd.sock",  # last, since Docker has one that serves no pods
        ),
        "nfvpermit/",
        "start the runtime, or set `path` to its CRI socket",
    ),
    "docker": PlatformFacts(
        ("/run/docker.sock", "/run/podman/podman.sock"),
        "nfvpermit.",
        "start docker.service or podman.socket, or set `path` to the socket",
    ),
    "libvirt": PlatformFacts(
        ("/run/libvirt/qemu",), "", "start libvirt, or set `path` to its status folder"
    ),
}


class DiscoverSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """One platform to find VNFs on, and the most that their labels may claim."""

    platform: PlatformName
    path: Text | None = None
    namespaces: Annotated[tuple[Text, ...], Meta(min_length=1, max_length=1024)] | None = None
    max_priority: Annotated[int, Meta(ge=1, le=1000)] = 10
    max_min_gbps: NonNegative = 10.0
    flavors: Annotated[dict[Text, Text], Meta(max_length=1024)] = {}

    def paths(self, folder: Path) -> tuple[Path, ...]:
        """Where to look for the platform. The first that exists is used."""
        if self.path is None:
            return tuple(map(Path, PLATFORMS[self.platform].usual_paths))
        return (folder / self.path.removeprefix("unix://"),)


def discover_problems(sections: Sequence[DiscoverSettings], folder: Path) -> Iterator[Problem]:
    """Every mistake that needs neither the host nor the profile table to be seen."""
    watched: dict[Path, int] = {}
    for index, section in enumerate(sections):
        paths = section.paths(folder)
        if section.path is not None and (rule := _broken_path_rule(section, paths[0])):
            yield Problem((index, "path"), f"{quoted(section.path)} {rule}")
        if (first := min(watched.setdefault(path, index) for path in paths)) != index:
            message = f"discover[{first}] may watch the same place; give each its own `path`"
            yield Problem((index,), message)
        if section.namespaces is not None and section.platform == "docker":
            yield Problem((index, "namespaces"), "Docker and Podman have none; remove it")
        if section.flavors and section.platform != "libvirt":
            yield Problem((index, "flavors"), 'goes with platform = "libvirt"; remove it')


def _broken_path_rule(section: DiscoverSettings, path: Path) -> str | None:
    given = (section.path or "").removeprefix("unix://")
    if "://" in given or not given.isprintable():
        usual = PLATFORMS[section.platform].usual_paths[-1]
        return f'is not a path on this host; give one such as "{usual}"'
    if section.platform != "libvirt" and len(os.fsencode(path)) > MAX_SOCKET_PATH_BYTES:
        return f"is over {MAX_SOCKET_PATH_BYTES} bytes in full; use a symbolic link to the socket"
    return None
