"""What a cache and bandwidth backend offers, whether it is resctrl or libpqos."""

from collections.abc import Iterable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from enum import Enum
from typing import NamedTuple, Protocol

GROUP_PREFIX = "nfvpermit-"
DEFAULT_GROUP = ""
LOCK_PATIENCE_S = 0.1  # as long as libpqos waits


class BandwidthUnit(Enum):
    """What a number on the MB line means."""

    PERCENT = "percent"
    MIB_S = "MiB/s"
    EIGHTH_GB_S = "1/8 GB/s"


@dataclass(frozen=True)
class CacheControl:
    """How the L3 cache can be partitioned. Under CDP, code and data get the same mask."""

    ways: int
    min_ways: int  # at least 1, even where the host accepts an empty mask
    io_mask: int
    io_alloc_mask: int = 0  # the part of `io_mask` that AMD's io_alloc gives to devices


@dataclass(frozen=True)
class BandwidthControl:
    """How memory bandwidth can be throttled, in the host's own unit."""

    unit: BandwidthUnit
    minimum: int
    step: int
    unthrottled: int
    # Each domain's id on the MB line, where that line counts NUMA nodes and not L3 caches.
    ids: Mapping[int, int] | None = None
    # The other threads of each CPU's core, where a core runs at the lowest of their limits.
    siblings: Mapping[int, frozenset[int]] = field(default_factory=dict)

    def id_of(self, domain: int) -> int:
        """A domain's id on the MB line."""
        return self.ids.get(domain, domain) if self.ids else domain


@dataclass(frozen=True)
class Capabilities:
    """What a host can do. It has cache control, bandwidth control or both."""

    domains: Mapping[int, frozenset[int]]  # L3 id to its online CPUs
    cache: CacheControl | None
    bandwidth: BandwidthControl | None
    group_limit: int  # control groups beside the default one, other tools' included
    notes: tuple[str, ...] = ()  # what is missing or odd, each with its remedy

    def groups_left(self, foreign: Iterable["ForeignGroup"]) -> int:
        """How many groups we may have beside those of other tools."""
        return max(self.group_limit - sum(group.has_closid for group in foreign), 0)


class Setting(NamedTuple):
    """One group's values on one domain. None is absent on a read and untouched on a write."""

    mask: int | None = None
    bandwidth: int | None = None
    uneven: bool = False  # on a read: the code and data masks differ, and `mask` is their union


@dataclass(frozen=True)
class ForeignGroup:
    """A control or monitoring group that another tool made, and that we never change."""

    name: str
    settings: Mapping[int, Setting]
    exclusive: bool  # or pseudo-locked: the kernel lets no other mask touch its ways
    cpus: frozenset[int]
    threads: frozenset[int]
    has_closid: bool = True  # a monitoring group has none, nor has a pseudo-locked region


class Usage(NamedTuple):
    """A group's monitoring counters on one domain. None is a counter that gave no number."""

    occupancy_bytes: int | None
    total_bytes: int | None
    local_bytes: int | None


class Backend(Protocol):
    """One host's control groups. A group has a name without GROUP_PREFIX, or is DEFAULT_GROUP.

    Every method raises DriverError, with the kernel's errno and reason, when it is refused.
    """

    @property
    def capabilities(self) -> Capabilities:
        """What the host could do when it was opened or last refreshed.

        AMD's maximum bandwidth may be too low until a group has been made.
        """

    def refresh(self) -> bool:
        """Look for a remount or a change of online CPUs, cheaply; say if there was one."""

    def may_have_changed(self) -> bool:
        """False if it is certain, at almost no cost, that no group changed since the last call.

        Threads that were born or have exited are not counted.
        """

    def claim(self) -> None:
        """Become this host's only manager until `close`, across remounts, or refuse (EBUSY)."""

    def locked(
        self, *, shared: bool = False, patience_s: float = LOCK_PATIENCE_S
    ) -> AbstractContextManager[None]:
        """Hold resctrl's advisory lock, `shared` if only to read, or refuse (EAGAIN) in time."""

    def groups(self) -> list[str]:
        """Our groups that exist now, those of an earlier run included."""

    def foreign_groups(self) -> list[ForeignGroup]:
        """Other tools' control groups, and their monitoring groups in the default group."""

    def monitoring_groups(self, group: str) -> list[ForeignGroup]:
        """The monitoring groups that other tools have made inside a group."""

    def folder(self, group: str) -> str:
        """The name of a group's folder in resctrl."""

    def create(self, group: str) -> None:
        """Make an empty group. Its mask overlaps the others until it is written."""

    def remove(self, group: str) -> None:
        """Remove a group, if it exists; its threads and CPUs return to the default group."""

    def read(self, group: str) -> dict[int, Setting]:
        """A group's values by domain."""

    def write(self, group: str, settings: Mapping[int, Setting]) -> dict[int, Setting]:
        """Set a group's values on these domains alone, and return all its values as read back.

        The host may have rounded a bandwidth; any other difference is an error.
        """

    def cpus(self, group: str) -> frozenset[int]:
        """The CPUs of a group."""

    def set_cpus(self, group: str, cpus: Iterable[int]) -> None:
        """Replace the CPUs of a group."""

    def threads(self, group: str) -> frozenset[int]:
        """The threads of a group."""

    def add_threads(self, group: str, threads: Iterable[int]) -> None:
        """Move threads into a group, passing over those that have exited."""

    def usage(self, group: str, domains: Iterable[int] | None = None) -> dict[int, Usage]:
        """A group's monitoring counters on these domains, or on all; empty without monitoring."""

    def default_values(self) -> dict[str, dict[int, int]]:
        """The default group's L3 and MB values by schemata line (L3CODE too) and its own ids."""

    def restore_default(self, values: Mapping[str, Mapping[int, int]]) -> None:
        """Write back those of `default_values` that differ and still exist on the host."""

    def close(self) -> None:
        """Let go of the host, changing nothing."""
