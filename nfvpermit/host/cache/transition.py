"""The writes that take the host from what it holds to one plan. See `enforcer` for the theory."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import chain

from nfvpermit._common.errors import HostError
from nfvpermit.allocation import Grant
from nfvpermit.allocation.internal import assign_groups, domains_by_vnf
from nfvpermit.host.cache.default_group import DefaultGroup
from nfvpermit.host.cache.membership import is_free, joined
from nfvpermit.host.cache.mirror import Mirror
from nfvpermit.host.cache.schemata import overlaid, parked, target_settings, unrestricted, writes
from nfvpermit.host.cache.snapshot import Placement, Snapshot, Tasks
from nfvpermit_drivers.errors import DriverError
from nfvpermit_drivers.rdt import DEFAULT_GROUP, Setting

Grants = Mapping[int, Mapping[str, Grant | None]]  # by domain, for each VNF that runs there


class Transition:
    """One attempt at a plan. A refusal ends one step, and not those that do not depend on it.

    `tasks` has what belongs to each VNF that can be given a group. A thread in a group that is
    no VNF's is moved out if it is in `known_threads`; any other may be a VNF's newest.
    """

    def __init__(
        self,
        mirror: Mirror,
        default_group: DefaultGroup,
        grants: Grants,
        tasks: Mapping[str, Tasks],
        known_threads: frozenset[int],
    ) -> None:
        self.errors: list[DriverError | HostError] = []
        self.targets: dict[int, dict[str, Setting]] = {}  # by domain, then group
        self._mirror = mirror
        self._default_group = default_group
        self._grants = grants
        self._tasks = tasks
        self._known_threads = known_threads.union(*(mine.threads for mine in tasks.values()))
        self._untrimmed: set[str] = set()  # groups that we failed to take something out of
        self._wanted = self._assign(self._tasks.keys())

    def run(self) -> None:
        """Write what differs."""
        self._borrow()
        self._release()
        self._regroup()
        self._lift_unused_domains()
        for vnf, at in list(self._wanted.items()):
            if at.group not in self._host.values:
                with self._attempt():
                    self._create(at.group)
            if at.group not in self._host.values:
                del self._wanted[vnf]
        self._admit(self._resize())
        if left_out := self._wanted.keys() - self._host.placements.keys():
            # Best effort gets back what was taken for the VNFs that could not use it.
            self._wanted = {v: at for v, at in self._wanted.items() if v not in left_out}
            self._release()
            self._resize()

    @property
    def _host(self) -> Snapshot:
        return self._mirror.snapshot

    def _assign(self, candidates: Collection[str], *, renames: bool = True) -> dict[str, Placement]:
        granted = {vnf for here in self._grants.values() for vnf in here if here[vnf]}
        runs_in = {
            vnf: domains
            for vnf, domains in domains_by_vnf(self._grants).items()
            if vnf in granted and vnf in candidates
        }
        now = self._host.placements
        unmoved_first = sorted(now, key=lambda vnf: now[vnf].domains != runs_in.get(vnf))
        present = {vnf: now[vnf].group for vnf in unmoved_first}
        groups = assign_groups(runs_in, present, self._host.group_limit, renames=renames)
        return {v: Placement(groups[v], domains) for v, domains in runs_in.items() if v in groups}

    def _borrow(self) -> None:
        """Leave alone the domains whose original values cannot be saved."""
        bandwidth = self._host.capacity.bandwidth is not None
        try:
            self._default_group.borrow(self._grants.keys(), bandwidth=bandwidth)
        except HostError as error:
            self.errors.append(error)
            saved = self._default_group.saved_domains(bandwidth=bandwidth)
            self._grants = {d: here for d, here in self._grants.items() if d in saved}
            self._wanted = {vnf: at for vnf, at in self._wanted.items() if at.domains <= saved}

    def _release(self) -> None:
        """Take out of our groups whatever does not belong there, and remove the unneeded ones."""
        now = self._host.placements
        staying = {}
        for vnf, at in now.items():
            wanted = self._wanted.get(vnf)
            if wanted and wanted.domains == at.domains:
                staying[vnf] = at
        for vnf in now.keys() & self._wanted.keys() - staying.keys():  # it has other domains now
            wanted = self._wanted[vnf]
            if wanted.group == now[vnf].group and is_free(staying, vnf, wanted):
                staying[vnf] = wanted
        self._mirror.place(staying)
        for group in self._host.groups:
            self._trim(group)

    def _trim(self, group: str) -> None:
        placements = (*self._wanted.values(), *self._host.placements.values())
        present, own = self._host.tasks[group], self._tasks_of(group)
        strays = (present.threads - own.threads) & self._known_threads
        self._untrimmed.add(group)
        with self._attempt():
            if any(at.group == group for at in placements):
                kept = Tasks(present.cpus & own.cpus, present.threads - strays)
                self._mirror.set_tasks(group, kept)
            else:
                self._mirror.remove(group)
            self._untrimmed.remove(group)

    def _regroup(self) -> None:
        """Move the VNFs that change groups, each as soon as its new group has room.

        If they all wait for each other, one steps aside into any group with room. Failing that,
        moves that would only change a name are dropped, and then one VNF waits in best effort.
        """
        has_moved: set[str] = set()
        renames = True
        while moving := [v for v, at in self._host.placements.items() if at != self._wanted[v]]:
            direct = [(vnf, self._wanted[vnf].group) for vnf in moving]
            aside = ((vnf, g) for vnf in moving if vnf not in has_moved for g in self._host.groups)
            if move := next(filter(self._has_room, chain(direct, aside)), None):
                has_moved.add(move[0])
                self._move(*move)
            elif renames:
                renames = False
                self._wanted = self._assign(self._wanted.keys(), renames=False)
            else:
                self._move(moving[0], None)

    def _move(self, vnf: str, group: str | None) -> None:
        """Take a VNF to another group, or else out of its own, and park what it leaves."""
        old = self._host.placements[vnf]
        if group is not None:
            with self._attempt():
                self._hand_over(vnf, old, group)
        if self._host.placements[vnf] == old:
            self._mirror.place({v: at for v, at in self._host.placements.items() if v != vnf})
        self._trim(old.group)
        if old.group in self._host.values:
            with self._attempt():
                self._set(old.group, {domain: self._parked(domain) for domain in old.domains})

    def _has_room(self, move: tuple[str, str]) -> bool:
        (vnf, group), host = move, self._host
        if group not in host.values:
            return len(host.groups) < host.group_limit
        now = host.placements[vnf]
        if group == now.group or group in self._untrimmed:
            return False
        return is_free(host.placements, vnf, now._replace(group=group))

    def _hand_over(self, vnf: str, old: Placement, group: str) -> None:
        """The new group gets the VNF's present values first, so the VNF never lacks them."""
        if group not in self._host.values:
            self._create(group)
        held = self._host.values[old.group]
        values = {
            domain: Setting(held[domain].mask, held[domain].bandwidth) for domain in old.domains
        }
        self._mirror.write(group, values, is_warm=True)
        self._mirror.set_tasks(group, joined([self._host.tasks[group], self._tasks[vnf]]))
        self._mirror.place({**self._host.placements, vnf: old._replace(group=group)})

    def _lift_unused_domains(self) -> None:
        """Where no VNF runs, our groups restrict nothing and the default one is as we found it."""
        host = self._host
        unused = host.capacity.host.domains.keys() - self._grants.keys()
        lifted = {domain: unrestricted(host.geometry(domain), host.capacity) for domain in unused}
        self.targets |= {domain: dict.fromkeys(host.groups, lifted[domain]) for domain in unused}
        for group in host.groups:
            with self._attempt():
                self._set(group, lifted)
        with self._attempt():
            bandwidth = host.capacity.bandwidth is not None
            if self._default_group.give_back(except_in=self._grants.keys(), bandwidth=bandwidth):
                self._mirror.read_values(DEFAULT_GROUP)

    def _create(self, group: str) -> None:
        """Make a group that is in nobody's way. That tests the host before best effort shrinks."""
        try:
            self._mirror.create(group)
            host = self._host
            values = {
                domain: self._parked(domain)
                if domain in self._grants
                else unrestricted(host.geometry(domain), host.capacity)
                for domain in host.capacity.host.domains
            }
            self._set(group, values)
        except DriverError:
            if group in self._host.tasks:
                with suppress(DriverError):  # as the kernel made it, it overlaps the others
                    self._mirror.remove(group)
            raise

    def _resize(self) -> set[int]:
        """Give each domain its masks and bandwidths; return the domains that have them all."""
        ready = set()
        for domain, here in self._grants.items():
            host, geometry = self._host, self._host.geometry(domain)
            by_group = {self._wanted[vnf].group: here[vnf] for vnf in here if vnf in self._wanted}
            target = self.targets[domain] = target_settings(
                by_group, host.groups, host.settings(domain), geometry, host.capacity
            )
            with self._attempt():
                for group in host.groups:
                    if group not in by_group:
                        self._set(group, {domain: target[group]})
                for group, setting in writes(self._host.settings(domain), target, geometry):
                    self._mirror.write(group, {domain: setting})
                ready.add(domain)
        return ready

    def _admit(self, ready: set[int]) -> None:
        """Put the VNFs' CPUs and threads in their groups; a newcomer's once it has its ways."""
        for vnf, at in self._wanted.items():
            is_ready = at.domains <= ready and at.group not in self._untrimmed
            if is_ready or vnf in self._host.placements:
                with self._attempt():
                    present = self._host.tasks[at.group]
                    self._mirror.set_tasks(at.group, joined([present, self._tasks[vnf]]))
                    if vnf not in self._host.placements:
                        self._mirror.place({**self._host.placements, vnf: at})

    def _tasks_of(self, group: str) -> Tasks:
        placements = self._host.placements
        return joined(self._tasks[vnf] for vnf, at in placements.items() if at.group == group)

    def _parked(self, domain: int) -> Setting:
        return parked(self._host.geometry(domain), self._host.capacity)

    def _set(self, group: str, values: Mapping[int, Setting]) -> None:
        """Write those of these values that the group does not have yet."""
        held = self._host.values[group]
        changes = {
            domain: Setting(
                new.mask if new.mask != old.mask or old.uneven else None,
                new.bandwidth if new.bandwidth != old.bandwidth else None,
            )
            for domain, new in values.items()
            if (old := held.get(domain)) and overlaid(old, new) != old
        }
        if changes:
            self._mirror.write(group, changes)

    @contextmanager
    def _attempt(self) -> Iterator[None]:
        try:
            yield
        except (DriverError, HostError) as error:
            self.errors.append(error)
