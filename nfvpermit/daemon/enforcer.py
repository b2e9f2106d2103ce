"""Brings the host's groups to a plan: reads what is there, and writes only the difference.

The same steps serve a first start, a restart after a crash, a repair and a retry. They come in
an order that leaves the masks legal wherever it is cut short.
"""

import errno
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field

from nfvpermit._common.errors import HostError
from nfvpermit.allocation import Grant
from nfvpermit.allocation._layout import Geometry, placed
from nfvpermit.daemon.binding import Binder
from nfvpermit.daemon.capacity import Capacity
from nfvpermit.daemon.members import Members
from nfvpermit.daemon.originals import Originals
from nfvpermit.daemon.schemata import describe, overlaid, target_settings, writes
from nfvpermit.daemon.settings import PoolSettings
from nfvpermit.daemon.state import StateStore
from nfvpermit_drivers.errors import DriverError, NotMounted
from nfvpermit_drivers.rdt import DEFAULT_GROUP, Backend, ForeignGroup, Setting

Grants = Mapping[int, Mapping[str, Grant | None]]  # by domain, for each VNF that runs there

# A tick can try again, but the restoring has only one chance.
RESTORE_PATIENCE_S = 5.0


@dataclass
class Outcome:
    """What one survey and the apply after it did and found."""

    writes: int = 0
    ways_changed: int = 0
    repairs: list[tuple[str, str]] = field(default_factory=list)  # group, and what was wrong
    errors: list[DriverError | HostError] = field(default_factory=list)
    unmet: dict[str, str] = field(default_factory=dict)  # VNF, and why it lacks its grant


class Enforcer:
    """The only writer of our groups and of the default group."""

    def __init__(self, backend: Backend, store: StateStore, reserved: PoolSettings) -> None:
        self.backend = backend
        self.capacity = Capacity(backend.capabilities, reserved)
        self.foreign: list[ForeignGroup] = []
        self._originals = Originals(backend, store, self._blocked)
        self._binder = Binder(backend, self._before_write, self._report_repair)
        self._seen: dict[str, dict[int, Setting]] = {}  # the host, as last read or written
        self._targets: dict[int, dict[str, Setting]] = {}
        self._settled: Grants | None = None  # what `_seen` is known to match
        self._geometries: dict[int, Geometry] = {}
        self._outcome = Outcome()
        self._lock = ExitStack()
        self._holds_lock = False
        self._lock_refusal: DriverError | None = None  # so that a tick waits only once
        self._originals.assume_if_lost()

    def reserve(self, reserved: PoolSettings) -> None:
        """Change what best effort keeps, or take note of a changed host."""
        self.capacity = Capacity(self.backend.capabilities, reserved)
        self._geometries.clear()
        self._settled = None

    def survey(self) -> None:
        """Read the host, and note what others changed. Raises DriverError if it cannot be read."""
        try:
            if self.backend.refresh() or self.backend.capabilities != self.capacity.host:
                self.reserve(self.capacity.reserved)
            with self.backend.locked(shared=True):
                foreign = self.backend.foreign_groups()
                groups = [DEFAULT_GROUP, *self.backend.groups()]
                seen = {group: self.backend.read(group) for group in groups}
        except DriverError as error:
            if error.errno != errno.EAGAIN or not self._seen:
                raise
            # Another tool holds the lock; what we last saw is still the best guess.
            self._outcome.errors.append(error)
            self._lock_refusal = error
            return
        if foreign != self.foreign:
            self.foreign = foreign
            self.reserve(self.capacity.reserved)
        if seen != self._seen:
            self._note_tampering(seen)
            self._seen, self._settled = seen, None

    def geometry(self, domain: int) -> Geometry:
        """The ways of one domain that we may use."""
        if domain not in self._geometries:
            self._geometries[domain] = self.capacity.geometry(self._blocked(domain))
        return self._geometries[domain]

    @property
    def group_limit(self) -> int:
        """How many groups other tools leave us."""
        return self.capacity.host.groups_left(self.foreign)

    @property
    def groups(self) -> list[str]:
        """The VNFs that have a group."""
        return [group for group in self._seen if group != DEFAULT_GROUP]

    def settings(self, domain: int) -> dict[str, Setting]:
        """What each group, the default one too, holds in one domain."""
        return {group: held[domain] for group, held in self._seen.items() if domain in held}

    def holdings(self, domain: int) -> dict[str, Grant]:
        """The groups with resources of their own in one domain, as the host has them."""
        settings = {g: held for g, held in self.settings(domain).items() if g != DEFAULT_GROUP}
        masks = {group: setting.mask or 0 for group, setting in settings.items()}
        geometry = self.geometry(domain)
        return {
            group: Grant(mask.bit_count(), self.capacity.to_percent(settings[group].bandwidth))
            for group, mask in (placed(masks, geometry) if geometry.span else masks).items()
        }

    def apply(self, grants: Grants, members: Mapping[str, Members]) -> Outcome:
        """Write what differs. What is refused is in the outcome, and is tried again next time."""
        holders = {name: None for here in grants.values() for name in here if here[name]}
        try:
            if grants != self._settled:
                self._reshape(grants, list(holders))
            for name in holders:
                if name not in self._outcome.unmet:
                    self._bind(name, members[name])
        finally:
            self._lock.close()
            self._holds_lock, self._lock_refusal = False, None
        outcome, self._outcome = self._outcome, Outcome()
        return outcome

    def restore(self) -> list[str]:
        """Remove our groups, then give the default group back its values; say what was done."""
        try:
            self.backend.refresh()
        except NotMounted:  # which has undone everything
            self._originals.forget()
            return []
        with self.backend.locked(patience_s=RESTORE_PATIENCE_S):
            self.foreign, groups = self.backend.foreign_groups(), self.backend.groups()
            for group in groups:
                self.backend.remove(group)
            domains, assumed = sorted(self._originals.domains), self._originals.are_assumed
            self._originals.give_all_back()
        self._seen, self._targets, self._settled = {}, {}, None
        self._geometries.clear()
        how = "found no saved state in state_dir, so gave everything to" if assumed else "restored"
        return [f"removed the group of {group}" for group in groups] + [
            f"{how} the default group in L3 domain {domain}" for domain in domains
        ]

    def _blocked(self, domain: int) -> int:
        ways = 0
        for group in self.foreign:
            if group.exclusive and domain in group.settings:
                ways |= group.settings[domain].mask or 0
        return ways

    def _reshape(self, grants: Grants, holders: list[str]) -> None:
        known_errors, self._settled = len(self._outcome.errors), None
        with self._attempt():
            self._take_lock()
            manages_bandwidth = self.capacity.bandwidth is not None
            self._originals.borrow(grants.keys(), bandwidth=manages_bandwidth)
            for group in [group for group in self.groups if group not in holders]:
                with self._attempt():
                    self._remove(group)
            with self._attempt():
                self._give_back(grants, manages_bandwidth)
            self._program(grants, holders)
        refusals = self._outcome.errors[known_errors:]
        self._settled = None if refusals else grants
        for name in holders if refusals else ():
            if not self._holds_its_grant(name, grants):
                self._outcome.unmet[name] = f"the host refused a write: {refusals[-1]}"

    def _program(self, grants: Grants, holders: list[str]) -> None:
        groups = list(dict.fromkeys(self.groups + holders))
        self._targets = {
            domain: target_settings(
                here, groups, self.settings(domain), self.geometry(domain), self.capacity
            )
            for domain, here in grants.items()
        }
        ready = set()
        for domain, target in self._targets.items():
            with self._attempt():
                for group, setting in writes(self.settings(domain), target, self.geometry(domain)):
                    self._write(group, {domain: setting})
                ready.add(domain)
        for name in holders:
            if name not in self._seen and all(d in ready for d in grants if name in grants[d]):
                with self._attempt():
                    self._create(name)

    def _give_back(self, grants: Grants, manages_bandwidth: bool) -> None:
        """Undo our work in the domains that hold no VNF any more."""
        host = self.capacity.host
        unthrottled = host.bandwidth.unthrottled if host.bandwidth else None
        for domain in (self._originals.domains - grants.keys()) & host.domains.keys():
            unrestricted = Setting(self.geometry(domain).span or None, unthrottled)
            for group in self.groups:
                self._write(group, {domain: unrestricted})
        self._originals.give_back(except_in=grants.keys(), bandwidth=manages_bandwidth)
        self._seen[DEFAULT_GROUP] = self.backend.read(DEFAULT_GROUP)

    def _create(self, name: str) -> None:
        self._before_write()
        self.backend.create(name)
        self._binder.forget(name)
        try:
            self._seen[name] = self.backend.read(name)
            first = {domain: target[name] for domain, target in self._targets.items()}
            if self.capacity.bandwidth is None:  # it is born unthrottled
                first = {domain: Setting(setting.mask) for domain, setting in first.items()}
            self._write(name, first)
        except DriverError:
            with suppress(DriverError):  # as the kernel made it, it overlaps the others
                self._remove(name)
            raise

    def _remove(self, group: str) -> None:
        self._before_write()
        self.backend.remove(group)
        self._seen.pop(group, None)
        self._binder.forget(group)

    def _write(self, group: str, changes: Mapping[int, Setting]) -> None:
        self._before_write()
        self.backend.write(group, changes)
        held = self._seen[group] = dict(self._seen[group])
        for domain, change in changes.items():
            if change.mask and not change.mask & self.geometry(domain).floor:
                before = held[domain].mask or 0
                owned = 0 if before & self.geometry(domain).floor else before
                self._outcome.ways_changed += (change.mask & ~owned).bit_count()
            held[domain] = overlaid(held[domain], change)

    def _bind(self, name: str, members: Members) -> None:
        try:
            problem = self._binder.bind(name, members, self.foreign)
        except DriverError as error:
            self._outcome.errors.append(error)
            problem = f"the host refused a write: {error}"
        if problem:
            self._outcome.unmet[name] = problem

    def _holds_its_grant(self, name: str, grants: Grants) -> bool:
        for domain, here in grants.items():
            if (grant := here.get(name)) is None:
                continue
            held = self.holdings(domain).get(name)
            if held is None or held.ways < grant.ways or held.percent < grant.percent:
                return False
            masks = {group: setting.mask or 0 for group, setting in self.settings(domain).items()}
            if any(mask & masks[name] for group, mask in masks.items() if group != name):
                return False
        return True

    def _note_tampering(self, seen: Mapping[str, Mapping[int, Setting]]) -> None:
        for group, before in self._seen.items():
            if group not in seen:
                self._report_repair(group, "it had been removed, or resctrl mounted again")
                continue
            for domain, target in self._targets.items():
                found = seen[group].get(domain)
                if found is None or found == before.get(domain) or group not in target:
                    continue
                if overlaid(found, target[group]) != found:
                    self._report_repair(group, f"L3 domain {domain} had become {describe(found)}")

    def _report_repair(self, group: str, what: str) -> None:
        self._outcome.repairs.append((group, what))

    def _take_lock(self) -> None:
        if self._lock_refusal:
            raise self._lock_refusal
        if not self._holds_lock:
            try:
                self._lock.enter_context(self.backend.locked())
            except DriverError as error:
                self._lock_refusal = error
                raise
            self._holds_lock = True

    def _before_write(self) -> None:
        self._take_lock()
        self._outcome.writes += 1

    @contextmanager
    def _attempt(self) -> Iterator[None]:
        """Let a refusal end one step, and not those that do not depend on it."""
        try:
            yield
        except (DriverError, HostError) as error:
            self._outcome.errors.append(error)
