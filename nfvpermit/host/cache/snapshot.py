"""The host's groups at one moment, as a frozen value. Planning and reporting see only this."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from nfvpermit.allocation import Grant, Pool
from nfvpermit.allocation.internal import Geometry, placed
from nfvpermit.host.capacity import Capacity
from nfvpermit_drivers.rdt import DEFAULT_GROUP, ForeignGroup, Setting


class Tasks(NamedTuple):
    """The CPUs and threads of a group."""

    cpus: frozenset[int] = frozenset()
    threads: frozenset[int] = frozenset()


class Placement(NamedTuple):
    """The group that a VNF is in, and the L3 domains in which the group's values are the VNF's."""

    group: str
    domains: frozenset[int]


@dataclass(frozen=True)
class Snapshot:
    """`values` has our groups and the default one, each with its setting by L3 domain.

    Its bandwidths are those that we asked for. Where the host rounded one, `rounded` has the
    result, by group and domain.
    """

    capacity: Capacity
    foreign: tuple[ForeignGroup, ...] = ()
    values: Mapping[str, Mapping[int, Setting]] = field(default_factory=dict)
    rounded: Mapping[tuple[str, int], int] = field(default_factory=dict)
    tasks: Mapping[str, Tasks] = field(default_factory=dict)  # by group, without the default one
    folders: Mapping[str, str] = field(default_factory=dict)  # each group's name in resctrl
    placements: Mapping[str, Placement] = field(default_factory=dict)  # by VNF

    @cached_property
    def groups(self) -> list[str]:
        """Our groups. A group may hold several VNFs, and need not have the name of any."""
        return [group for group in self.values if group != DEFAULT_GROUP]

    @cached_property
    def group_limit(self) -> int:
        """How many groups other tools leave us."""
        return self.capacity.host.groups_left(self.foreign)

    def group_of(self, vnf: str) -> str | None:
        """The group that a VNF is in, if it has one."""
        placement = self.placements.get(vnf)
        return placement.group if placement else None

    def blocked(self, domain: int) -> int:
        """The mask of the ways that other tools' exclusive groups hold."""
        ways = 0
        for group in self.foreign:
            if group.exclusive and domain in group.settings:
                ways |= group.settings[domain].mask or 0
        return ways

    def geometry(self, domain: int) -> Geometry:
        """The ways of one domain that we may use."""
        return self.capacity.geometry(self.blocked(domain))

    def pool(self, domain: int) -> Pool:
        """What the VNFs of one domain share."""
        return self.capacity.pool(self.geometry(domain), self.group_limit)

    def settings(self, domain: int) -> dict[str, Setting]:
        """What each group, the default one too, holds in one domain."""
        return {group: held[domain] for group, held in self.values.items() if domain in held}

    def applied_percent(self, group: str, domain: int) -> int:
        """A group's bandwidth as the host applies it, which may differ from what was asked."""
        asked = self.values[group][domain].bandwidth
        return self.capacity.to_percent(self.rounded.get((group, domain), asked))

    def occupants(self, domain: int) -> dict[str, str]:
        """The VNF that each group serves in one domain.

        A group in which no VNF has been recognised is taken to serve the VNF of its name.
        """
        known = {name for vnf, at in self.placements.items() for name in (vnf, at.group)}
        return {group: group for group in self.groups if group not in known} | {
            at.group: vnf for vnf, at in self.placements.items() if domain in at.domains
        }

    def owners(self, domain: int) -> dict[str, str]:
        """The VNFs with resources of their own in one domain, each with its group."""
        if domain not in self._owners:
            occupants, geometry = self.occupants(domain), self.geometry(domain)
            masks = {g: s.mask or 0 for g, s in self.settings(domain).items() if g in occupants}
            groups = placed(masks, geometry) if geometry.span else masks
            self._owners[domain] = {occupants[group]: group for group in groups}
        return self._owners[domain]

    def holdings(self, domain: int) -> dict[str, Grant]:
        """What each of the `owners` holds."""
        held = {vnf: self.values[group][domain] for vnf, group in self.owners(domain).items()}
        return {
            vnf: Grant((mask or 0).bit_count(), self.capacity.to_percent(bandwidth))
            for vnf, (mask, bandwidth, _) in held.items()
        }

    @cached_property
    def _owners(self) -> dict[int, dict[str, str]]:
        return {}
