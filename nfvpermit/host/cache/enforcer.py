"""Brings the host's groups to a plan: reads what is there, and writes only the difference.

The same steps serve a first start, a restart after a crash, a repair and a retry. They come in
an order that leaves the masks legal wherever it is cut short.
"""

import errno
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace

from nfvpermit._common.errors import HostError
from nfvpermit.allocation import Grant
from nfvpermit.host.cache.default_group import DefaultGroup
from nfvpermit.host.cache.membership import Membership
from nfvpermit.host.cache.schemata import describe, overlaid, target_settings, writes
from nfvpermit.host.cache.snapshot import Snapshot
from nfvpermit.host.cache.state import CacheUndo
from nfvpermit.host.capacity import Capacity
from nfvpermit.host.members import Members
from nfvpermit.host.settings import PoolSettings
from nfvpermit_drivers.errors import DriverError, NotMounted
from nfvpermit_drivers.rdt import DEFAULT_GROUP, Backend, Setting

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


class CacheEnforcer:
    """The only writer of our groups and of the default group."""

    def __init__(self, backend: Backend, undo: CacheUndo, reserved: PoolSettings) -> None:
        self.backend = backend
        # The host as last read or written.
        self.snapshot = Snapshot(Capacity(backend.capabilities, reserved))
        self._default_group = DefaultGroup(backend, undo, lambda d: self.snapshot.blocked(d))
        self._membership = Membership(backend, self._before_write, self._report_repair)
        self._targets: dict[int, dict[str, Setting]] = {}
        self._settled: Grants | None = None  # what the snapshot is known to match
        self._outcome = Outcome()
        self._lock = ExitStack()
        self._holds_lock = False
        self._lock_refusal: DriverError | None = None  # so that a tick waits only once
        self._default_group.assume_if_lost()

    def reserve(self, reserved: PoolSettings) -> None:
        """Change what best effort keeps, or take note of a changed host."""
        capacity = Capacity(self.backend.capabilities, reserved)
        self.snapshot, self._settled = replace(self.snapshot, capacity=capacity), None

    def survey(self) -> Snapshot:
        """Read the host, and note what others changed. Raises DriverError if it cannot be read."""
        capacity = self.snapshot.capacity
        try:
            if self.backend.refresh() or self.backend.capabilities != capacity.host:
                self.reserve(capacity.reserved)
            with self.backend.locked(shared=True):
                foreign = tuple(self.backend.foreign_groups())
                groups = [DEFAULT_GROUP, *self.backend.groups()]
                values = {group: self.backend.read(group) for group in groups}
        except DriverError as error:
            if error.errno != errno.EAGAIN or not self.snapshot.values:
                raise
            # Another tool holds the lock; what we last saw is still the best guess.
            self._outcome.errors.append(error)
            self._lock_refusal = error
            return self.snapshot
        if (foreign, values) != (self.snapshot.foreign, self.snapshot.values):
            self._note_tampering(values)
            self.snapshot = replace(self.snapshot, foreign=foreign, values=values)
            self._settled = None
        return self.snapshot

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
            self._default_group.forget()
            return []
        with self.backend.locked(patience_s=RESTORE_PATIENCE_S):
            self.snapshot = replace(self.snapshot, foreign=tuple(self.backend.foreign_groups()))
            groups = self.backend.groups()
            for group in groups:
                self.backend.remove(group)
            domains, assumed = sorted(self._default_group.domains), self._default_group.are_assumed
            self._default_group.give_all_back()
        self.snapshot, self._targets, self._settled = replace(self.snapshot, values={}), {}, None
        how = "found no saved state in state_dir, so gave everything to" if assumed else "restored"
        return [f"removed the group of {group}" for group in groups] + [
            f"{how} the default group in L3 domain {domain}" for domain in domains
        ]

    def _note_values(self, group: str, held: Mapping[int, Setting] | None) -> None:
        """Bring the snapshot up to date with a change of ours. None is a group that is gone."""
        values = {g: v for g, v in {**self.snapshot.values, group: held}.items() if v is not None}
        self.snapshot = replace(self.snapshot, values=values)

    def _reshape(self, grants: Grants, holders: list[str]) -> None:
        known_errors, self._settled = len(self._outcome.errors), None
        with self._attempt():
            self._take_lock()
            manages_bandwidth = self.snapshot.capacity.bandwidth is not None
            self._default_group.borrow(grants.keys(), bandwidth=manages_bandwidth)
            for group in [group for group in self.snapshot.groups if group not in holders]:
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
        groups = list(dict.fromkeys(self.snapshot.groups + holders))
        self._targets = {
            domain: target_settings(
                here,
                groups,
                self.snapshot.settings(domain),
                self.snapshot.geometry(domain),
                self.snapshot.capacity,
            )
            for domain, here in grants.items()
        }
        ready = set()
        for domain, target in self._targets.items():
            with self._attempt():
                for group, setting in writes(
                    self.snapshot.settings(domain), target, self.snapshot.geometry(domain)
                ):
                    self._write(group, {domain: setting})
                ready.add(domain)
        for name in holders:
            if name not in self.snapshot.values and all(
                d in ready for d in grants if name in grants[d]
            ):
                with self._attempt():
                    self._create(name)

    def _give_back(self, grants: Grants, manages_bandwidth: bool) -> None:
        """Undo our work in the domains that hold no VNF any more."""
        host = self.snapshot.capacity.host
        unthrottled = host.bandwidth.unthrottled if host.bandwidth else None
        for domain in (self._default_group.domains - grants.keys()) & host.domains.keys():
            unrestricted = Setting(self.snapshot.geometry(domain).span or None, unthrottled)
            for group in self.snapshot.groups:
                self._write(group, {domain: unrestricted})
        self._default_group.give_back(except_in=grants.keys(), bandwidth=manages_bandwidth)
        self._note_values(DEFAULT_GROUP, self.backend.read(DEFAULT_GROUP))

    def _create(self, name: str) -> None:
        self._before_write()
        self.backend.create(name)
        self._membership.forget(name)
        try:
            self._note_values(name, self.backend.read(name))
            first = {domain: target[name] for domain, target in self._targets.items()}
            if self.snapshot.capacity.bandwidth is None:  # it is born unthrottled
                first = {domain: Setting(setting.mask) for domain, setting in first.items()}
            self._write(name, first)
        except DriverError:
            with suppress(DriverError):  # as the kernel made it, it overlaps the others
                self._remove(name)
            raise

    def _remove(self, group: str) -> None:
        self._before_write()
        self.backend.remove(group)
        self._note_values(group, None)
        self._membership.forget(group)

    def _write(self, group: str, changes: Mapping[int, Setting]) -> None:
        self._before_write()
        self.backend.write(group, changes)
        held = dict(self.snapshot.values[group])
        for domain, change in changes.items():
            if change.mask and not change.mask & self.snapshot.geometry(domain).floor:
                before = held[domain].mask or 0
                owned = 0 if before & self.snapshot.geometry(domain).floor else before
                self._outcome.ways_changed += (change.mask & ~owned).bit_count()
            held[domain] = overlaid(held[domain], change)
        self._note_values(group, held)

    def _bind(self, name: str, members: Members) -> None:
        try:
            problem = self._membership.bind(name, members, self.snapshot.foreign)
        except DriverError as error:
            self._outcome.errors.append(error)
            problem = f"the host refused a write: {error}"
        if problem:
            self._outcome.unmet[name] = problem

    def _holds_its_grant(self, name: str, grants: Grants) -> bool:
        for domain, here in grants.items():
            if (grant := here.get(name)) is None:
                continue
            held = self.snapshot.holdings(domain).get(name)
            if held is None or held.ways < grant.ways or held.percent < grant.percent:
                return False
            masks = {
                group: setting.mask or 0
                for group, setting in self.snapshot.settings(domain).items()
            }
            if any(mask & masks[name] for group, mask in masks.items() if group != name):
                return False
        return True

    def _note_tampering(self, seen: Mapping[str, Mapping[int, Setting]]) -> None:
        for group, before in self.snapshot.values.items():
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
