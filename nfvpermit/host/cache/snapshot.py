"""The host's groups at one moment, as a frozen value. Planning and reporting see only this."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

from nfvpermit.allocation import Grant, Pool
from nfvpermit.allocation.internal import Geometry, placed
from nfvpermit.host.capacity import Capacity
from nfvpermit_drivers.rdt import DEFAULT_GROUP, ForeignGroup, Setting


@dataclass(frozen=True)
class Snapshot:
    """`values` has our groups and the default one, each with its setting by L3 domain."""

    capacity: Capacity
    foreign: tuple[ForeignGroup, ...] = ()
    values: Mapping[str, Mapping[int, Setting]] = field(default_factory=dict)

    @cached_property
    def groups(self) -> list[str]:
        """Our groups."""
        return [group for group in self.values if group != DEFAULT_GROUP]

    @cached_property
    def group_limit(self) -> int:
        """How many groups other tools leave us."""
        return self.capacity.host.groups_left(self.foreign)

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

    def holdings(self, domain: int) -> dict[str, Grant]:
        """The groups with resources of their own in one domain."""
        settings = {g: held for g, held in self.settings(domain).items() if g != DEFAULT_GROUP}
        masks = {group: setting.mask or 0 for group, setting in settings.items()}
        geometry = self.geometry(domain)
        return {
            group: Grant(mask.bit_count(), self.capacity.to_percent(settings[group].bandwidth))
            for group, mask in (placed(masks, geometry) if geometry.span else masks).items()
        }
