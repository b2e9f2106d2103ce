"""What every platform reports: a workload that carries our labels, its processes and its ports."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, Protocol

from nfvpermit_drivers.processes.threads import Part

# The most labelled workloads that are looked into on one platform.
MAX_WORKLOADS = 512


@dataclass(frozen=True)
class Port:
    """A way for packets into a workload.

    `name` is an interface in the workload's network namespace ("inside"), an interface of the
    host ("tap", "macvtap"), a port of Open vSwitch ("ovs") or a PCI address ("vf").
    """

    kind: Literal["inside", "tap", "macvtap", "ovs", "vf"]
    name: str
    aliases: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Workload:
    """A pod, container or virtual machine. It holds nothing of the workload's environment."""

    id: str
    name: str
    namespaces: tuple[str, ...] = ()  # the names of its tenant; the first is the lasting one
    labels: Mapping[str, str] = field(default_factory=dict)  # ours alone, without their prefix
    software: str = ""  # the same for replicas
    flavor: str | None = None
    parts: Mapping[str, Part] = field(default_factory=dict)  # by container
    ports: tuple[Port, ...] = ()  # the likeliest ingress first
    shares_host_network: bool = False
    left_alone: str | None = None  # why it must not be managed
    unknown: str | None = None  # why its processes could not be found this time


class Platform(Protocol):
    """A container runtime or a hypervisor. It is only ever read."""

    async def workloads(self, path: Path) -> list[Workload]:
        """The labelled workloads that run now. Raises DriverError if the platform is down."""

    def close(self) -> None:
        """Let go of any connection."""


def our_labels(labels: Mapping[str, str], prefix: str) -> dict[str, str]:
    """The labels that start with `prefix`, without it."""
    return {key[len(prefix) :]: labels[key] for key in sorted(labels) if key.startswith(prefix)}
