"""Keeps a snapshot equal to the host: it reads others' changes, and notes each write of ours."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace

import structlog

from nfvpermit.host.cache.schemata import overlaid
from nfvpermit.host.cache.snapshot import Placement, Snapshot, Tasks
from nfvpermit.host.capacity import Capacity
from nfvpermit.host.members import LOOKS_BETWEEN_FULL_READS
from nfvpermit.host.settings import PoolSettings
from nfvpermit_drivers.processes.births import Births
from nfvpermit_drivers.rdt import DEFAULT_GROUP, Backend, Setting

log = structlog.get_logger()


class Mirror:
    """`snapshot` is the host as last read or written, and stays the same object until it changes.

    Every method that touches the host raises DriverError when it is refused.
    """

    def __init__(self, backend: Backend, reserved: PoolSettings) -> None:
        self.snapshot = Snapshot(Capacity(backend.capabilities, reserved))
        self.writes = self.ways_changed = 0  # running totals
        self._backend = backend
        self._births = Births()
        self._is_stale = True
        self._looks = 0

    def reserve(self, reserved: PoolSettings) -> None:
        """Change what best effort keeps, or take note of a changed host."""
        capacity = Capacity(self._backend.capabilities, reserved)
        if capacity != self.snapshot.capacity:
            self.snapshot = replace(self.snapshot, capacity=capacity)

    def look(self, *, in_full: bool = False) -> None:
        """Read whatever may have changed."""
        self._looks += 1
        # It stays stale if this look fails, since the signs of change are given only once.
        was_stale, self._is_stale = self._is_stale, True
        if self._backend.refresh() or self._backend.capabilities != self.snapshot.capacity.host:
            self.reserve(self.snapshot.capacity.reserved)
            in_full = True
        in_full |= was_stale or self._looks % LOOKS_BETWEEN_FULL_READS == 0
        if self._backend.may_have_changed() or in_full:
            self._births.any_living()  # so that the next look counts from here
            with self._backend.locked(shared=True):
                self._read_all()
        elif any(t.threads for t in self.snapshot.tasks.values()) and self._births.any_living():
            self._read_threads()  # a new thread inherits its group with no write
        self._is_stale = False

    def read_without_lock(self) -> None:
        """Read all, when the lock was refused or a write may have been applied in part."""
        self._is_stale = True
        self._read_all()

    def forget(self) -> None:
        """Note that our groups are gone."""
        self.snapshot, self._is_stale = Snapshot(self.snapshot.capacity), True

    def place(self, placements: Mapping[str, Placement]) -> None:
        """Note which group each VNF is in."""
        if placements != self.snapshot.placements:
            self.snapshot = replace(self.snapshot, placements=placements)

    def create(self, group: str) -> None:
        """Make a group, with the values that the kernel chooses."""
        self.writes += 1
        self._backend.create(group)
        self.reserve(self.snapshot.capacity.reserved)  # a new group shows AMD's maximum
        self.snapshot = replace(
            self.snapshot,
            tasks={**self.snapshot.tasks, group: Tasks()},
            folders={**self.snapshot.folders, group: self._backend.folder(group)},
        )
        self.read_values(group)

    def remove(self, group: str) -> None:
        """Remove a group; its CPUs and threads go to the default one."""
        self.writes += 1
        with self._warn_of_monitors(group):
            self._backend.remove(group)
        old = self.snapshot
        self.snapshot = replace(
            old,
            values={name: held for name, held in old.values.items() if name != group},
            rounded={key: value for key, value in old.rounded.items() if key[0] != group},
            tasks={name: held for name, held in old.tasks.items() if name != group},
            folders={name: held for name, held in old.folders.items() if name != group},
            placements={vnf: at for vnf, at in old.placements.items() if at.group != group},
        )

    def read_values(self, group: str) -> None:
        """Read one group's values, after a write that did not go through `write`."""
        self._note_values({group: self._backend.read(group)}, keep_others=True)

    def write(self, group: str, changes: Mapping[int, Setting], *, is_warm: bool = False) -> None:
        """Change a group's values. Ways are `is_warm` if their VNF has them in another group."""
        self.writes += 1
        found = self._backend.write(group, changes)
        old = self.snapshot
        held, rounded = dict(old.values[group]), dict(old.rounded)
        for domain, change in changes.items():
            floor, before = old.geometry(domain).floor, held[domain].mask or 0
            if change.mask and not change.mask & floor and not is_warm:
                self.ways_changed += (change.mask & ~(0 if before & floor else before)).bit_count()
            held[domain] = overlaid(held[domain], change)
            if change.bandwidth is not None:
                rounded.pop((group, domain), None)
                if (applied := found[domain].bandwidth) not in (None, change.bandwidth):
                    rounded[group, domain] = applied or 0
        self.snapshot = replace(old, values={**old.values, group: held}, rounded=rounded)

    def set_tasks(self, group: str, wanted: Tasks) -> None:
        """Give a group just these CPUs and threads. The others go to the default group."""
        present = self.snapshot.tasks[group]
        if wanted == present:
            return
        if wanted.cpus != present.cpus:
            self.writes += 1
            with self._warn_of_monitors(group, cpus_only=True):
                self._backend.set_cpus(group, wanted.cpus)
        for destination, threads in (
            (DEFAULT_GROUP, present.threads - wanted.threads),
            (group, wanted.threads - present.threads),
        ):
            if threads:
                self.writes += 1
                self._backend.add_threads(destination, threads)
        tasks = {
            name: Tasks(held.cpus - wanted.cpus, held.threads - wanted.threads)
            for name, held in self.snapshot.tasks.items()
        }
        self.snapshot = replace(self.snapshot, tasks={**tasks, group: wanted})

    def _read_all(self) -> None:
        backend, old = self._backend, self.snapshot
        foreign, groups = tuple(backend.foreign_groups()), backend.groups()
        values = {group: backend.read(group) for group in (DEFAULT_GROUP, *groups)}
        tasks = {group: Tasks(backend.cpus(group), backend.threads(group)) for group in groups}
        self._note_values(values, keep_others=False)
        placements = {vnf: at for vnf, at in old.placements.items() if at.group in tasks}
        folders = {group: backend.folder(group) for group in groups}
        new = replace(
            self.snapshot, foreign=foreign, tasks=tasks, folders=folders, placements=placements
        )
        self.snapshot = old if new == old else new

    def _read_threads(self) -> None:
        tasks = {
            group: Tasks(held.cpus, self._backend.threads(group)) if held.threads else held
            for group, held in self.snapshot.tasks.items()
        }
        if tasks != self.snapshot.tasks:
            self.snapshot = replace(self.snapshot, tasks=tasks)

    def _note_values(self, read: dict[str, dict[int, Setting]], *, keep_others: bool) -> None:
        """A bandwidth that still reads as the host rounded it keeps the value that we asked for."""
        old, rounded = self.snapshot, {}
        for (group, domain), applied in old.rounded.items():
            found = read.get(group, {}).get(domain)
            if found and found.bandwidth == applied:
                asked = old.values[group][domain].bandwidth
                read[group][domain] = found._replace(bandwidth=asked)
                rounded[group, domain] = applied
            elif keep_others and group not in read:
                rounded[group, domain] = applied
        values = {**old.values, **read} if keep_others else read
        self.snapshot = replace(old, values=values, rounded=rounded)

    @contextmanager
    def _warn_of_monitors(self, group: str, *, cpus_only: bool = False) -> Iterator[None]:
        """The kernel empties the monitoring groups inside a group that we change or remove."""
        inside = self._backend.monitoring_groups(group)
        yield
        for monitor in inside:
            if monitor.cpus or not cpus_only:
                what = "emptied" if cpus_only else "removed"
                log.warning(
                    f"a change to our group {what} another tool's monitoring group inside it",
                    monitoring_group=monitor.name,
                )
