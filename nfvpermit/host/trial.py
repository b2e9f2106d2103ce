"""One VNF held at grants of the caller's choosing, with the daemon's locks and saved state."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Literal

import structlog

from nfvpermit._common.errors import HostError
from nfvpermit.allocation import Grant, Pool
from nfvpermit.host.cache.enforcer import CacheEnforcer
from nfvpermit.host.members import MemberFinder, Members
from nfvpermit.host.settings import HostSettings
from nfvpermit.host.site import REAL_ROOT, Site, take_charge
from nfvpermit_drivers.processes.threads import Selector
from nfvpermit_drivers.rdt import DEFAULT_GROUP, Capabilities, Setting

log = structlog.get_logger()

Resource = Literal["cache", "bandwidth"]


class Trial:
    """A host on which one VNF is being measured."""

    def __init__(self, name: str, selector: Selector, enforcer: CacheEnforcer, site: Site) -> None:
        self.is_mock = site.dry_run or site.root != REAL_ROOT
        self.capacity = enforcer.snapshot.capacity
        self._name = name
        self._is_partial = False
        self._enforcer = enforcer
        self._finder = MemberFinder(site.root)
        self._finder.configure({name: selector})

    @property
    def capabilities(self) -> Capabilities:
        """What the host can do."""
        return self.capacity.host

    @property
    def pool(self) -> Pool:
        """The most that the VNF can be given; zero of a resource that is not managed."""
        pools = map(self._enforcer.snapshot.pool, self.capabilities.domains)
        return min(pools, key=lambda pool: pool.ways)

    def hold(self, grant: Grant | None) -> None:
        """Give the VNF exactly this, and best effort the rest. None leaves the host as found."""
        if self._is_partial:  # the enforcer does not know of those writes
            self._enforcer.restore()
            self._is_partial = False
        self._enforcer.survey()
        members = self._members() if grant else None
        outcome = self._enforcer.apply(
            {domain: {self._name: grant} for domain in members.domains} if members else {},
            {self._name: members} if members else {},
        )
        for reason in outcome.slowed.values():
            log.warning(f"{self._name} may be measured too low: {reason}")
        unmet = [reason for name, reason in outcome.unmet.items() if name not in outcome.slowed]
        for failure in [*outcome.errors, *unmet]:
            raise HostError(f"cannot isolate {self._name}: {failure}")

    def hold_only(self, resource: Resource, grant: Grant) -> None:
        """As `hold` for one resource. The VNF and best effort share the other, as it was found."""
        self.hold(None)
        found = self._enforcer.snapshot.values[DEFAULT_GROUP]
        self.hold(grant)
        placement = self._enforcer.snapshot.placements[self._name]
        shared = {
            domain: Setting(bandwidth=found[domain].bandwidth)
            if resource == "cache"
            else Setting(mask=found[domain].mask)
            for domain in placement.domains
        }
        self._is_partial = True
        with self._enforcer.backend.locked():
            for group in (placement.group, DEFAULT_GROUP):
                self._enforcer.backend.write(group, shared)

    def _members(self) -> Members:
        members = self._finder.find(self.capabilities.domains)[self._name]
        if members.problem:
            raise HostError(f"cannot isolate {self._name}: {members.problem}")
        return members


@contextmanager
def isolate(
    name: str, selector: Selector, site: Site, settings: HostSettings, folder: Path
) -> Iterator[Trial]:
    """Take charge of the host for an experiment, and restore it afterwards.

    A relative `state_dir` starts at `folder`.
    """
    if settings.backend == "none":
        raise HostError('backend = "none" partitions nothing; use "resctrl" or "pqos" to measure')
    state_dir = site.state_dir(settings.state_dir, folder)
    with take_charge(site, settings.backend, state_dir, settings.pool) as enforcer:
        if others := [group for group in enforcer.survey().groups if group != name]:
            raise HostError(
                f"an earlier run left groups for {', '.join(others)}; run nfvpermit reset first"
            )
        try:
            yield Trial(name, selector, enforcer, site)
        finally:
            enforcer.restore()
