"""Brings the host's groups to a plan: reads what is there, and writes only the difference.

A plan gives each VNF a grant in each L3 domain where it runs. The host knows only groups: each
has CPUs and threads, and a mask and a bandwidth for every domain. A VNF's `Placement` joins the
two: its group, and the domains in which that group's values are its own. VNFs with no domain in
common may be in one group. In a domain where a group serves no VNF, it is parked on the ways
that best effort always keeps.

Nothing is atomic, and the daemon may be killed between any two writes. So the writes come in an
order in which no VNF ever loses its ways to another while it may still use them:

1. Save the default group's values, so that they can be restored.
2. Move out of our groups whatever no longer belongs there, and remove the unneeded groups.
3. Move the VNFs that change groups. The new group gets the VNF's present values first.
4. Make the missing groups, parked.
5. Resize, domain by domain. Ways are taken from one group before they are given to the next.
6. Move the newcomers' CPUs and threads in.

Nothing depends on remembering a step: the groups' members show who is where. So a first start,
a restart after a crash, a repair and a retry are all the same code. `mirror` reads and writes,
`transition` has the steps, and this module decides when to run them and reports the result.
"""

import errno
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace

from nfvpermit._common.errors import HostError
from nfvpermit.allocation import Grant
from nfvpermit.host.cache.default_group import DefaultGroup
from nfvpermit.host.cache.drift import drift
from nfvpermit.host.cache.membership import available_tasks, recognised
from nfvpermit.host.cache.mirror import Mirror
from nfvpermit.host.cache.siblings import slowed_by_siblings
from nfvpermit.host.cache.snapshot import Snapshot, Tasks
from nfvpermit.host.cache.state import CacheUndo
from nfvpermit.host.cache.transition import Grants, Transition
from nfvpermit.host.members import Members
from nfvpermit.host.settings import PoolSettings
from nfvpermit_drivers.errors import DriverError, NotMounted
from nfvpermit_drivers.rdt import Backend, Setting

# A tick can try again, but the restoring has only one chance.
RESTORE_PATIENCE_S = 5.0


@dataclass
class Outcome:
    """What one apply did and found."""

    writes: int = 0
    ways_changed: int = 0
    repairs: list[tuple[str, str]] = field(default_factory=list)  # group, and what was wrong
    errors: list[DriverError | HostError] = field(default_factory=list)
    unmet: dict[str, str] = field(default_factory=dict)  # VNF, and why it lacks its grant
    slowed: dict[str, str] = field(default_factory=dict)  # those of `unmet` that a sibling slows


class CacheEnforcer:
    """The only writer of our groups and of the default group.

    Call `survey`, then find the members, then `adopt` them; and `apply` as often as needed.
    """

    def __init__(self, backend: Backend, undo: CacheUndo, reserved: PoolSettings) -> None:
        self.backend = backend
        self._mirror = Mirror(backend, reserved)
        self._default_group = DefaultGroup(backend, undo, lambda d: self.snapshot.blocked(d))
        self._default_group.assume_if_lost()
        self._surveyed = self.snapshot  # its threads were listed before the members were found
        self._lock_refusal: DriverError | None = None  # so that a tick waits only once
        self._adopted: tuple[Snapshot, Mapping[str, Members]] | None = None
        # The last apply: what it was given, what it aimed at, left and saw, and its outcome.
        self._asked: tuple[Grants, Mapping[str, Members]] | None = None
        self._targets: dict[int, dict[str, Setting]] = {}
        self._left = self.snapshot
        self._judged: Snapshot | None = None  # None when another apply is due anyway
        self._standing = Outcome()

    @property
    def snapshot(self) -> Snapshot:
        """The host as last read or written; the same object while nothing changes."""
        return self._mirror.snapshot

    def reserve(self, reserved: PoolSettings) -> None:
        """Change what best effort keeps."""
        self._mirror.reserve(reserved)

    def survey(self) -> Snapshot:
        """Look for others' changes. Raises DriverError if the host cannot be read."""
        before, self._lock_refusal = self._surveyed, None
        try:
            self._mirror.look()
        except DriverError as error:
            if error.errno != errno.EAGAIN:
                raise
            self._lock_refusal = error  # any user can take that lock, so we must see without it
            self._mirror.read_without_lock()
        self._surveyed = self.snapshot
        if self._lock_refusal or self._standing.errors or self._surveyed.tasks != before.tasks:
            self._judged = None
        return self.snapshot

    def adopt(self, members: Mapping[str, Members]) -> Snapshot:
        """Recognise the VNFs in the groups of an earlier run, so that `holdings` has them."""
        if self._adopted != (self.snapshot, members):
            self._mirror.place(recognised(self.snapshot, members))
            self._adopted = self.snapshot, members
        return self.snapshot

    def apply(self, grants: Grants, members: Mapping[str, Members]) -> Outcome:
        """Write what differs. What is refused is in the outcome, and is retried after a survey.

        While the arguments and the host stay the same, this does no I/O. The arguments are kept,
        and must not be modified afterwards.
        """
        if self.snapshot is self._judged and (grants, members) == self._asked:
            return self._standing
        mirror, outcome = self._mirror, Outcome()
        has_new_members = self._asked is None or members != self._asked[1]  # others may hold them
        self._judged, mirror.writes, mirror.ways_changed = None, 0, 0
        try:
            self._converge(grants, members, outcome, read_in_full=has_new_members)
        except DriverError as error:
            outcome.errors.append(error)
            self._lock_refusal = error if error.errno == errno.EAGAIN else None
        self._judge(grants, members, outcome)
        self._asked, self._judged = (grants, members), self.snapshot
        self._standing = replace(outcome, repairs=[])
        return replace(outcome, writes=mirror.writes, ways_changed=mirror.ways_changed)

    def restore(self) -> list[str]:
        """Remove our groups, then give the default group back its values; say what was done."""
        try:
            self.backend.refresh()
        except NotMounted:  # which has undone everything
            self._default_group.forget()
            return []
        with self.backend.locked(patience_s=RESTORE_PATIENCE_S):
            with suppress(DriverError):  # other tools' groups matter only if they are exclusive
                foreign = tuple(self.backend.foreign_groups())
                self._mirror.snapshot = replace(self.snapshot, foreign=foreign)
            groups = self.backend.groups()
            for group in groups:
                self._mirror.remove(group)
            domains, assumed = sorted(self._default_group.domains), self._default_group.are_assumed
            self._default_group.give_all_back()
        self._mirror.forget()
        self._judged, self._left = None, self.snapshot
        how = "found no saved state in state_dir, so gave everything to" if assumed else "restored"
        return [f"removed the group of {group}" for group in groups] + [
            f"{how} the default group in L3 domain {domain}" for domain in domains
        ]

    def _converge(
        self,
        grants: Grants,
        members: Mapping[str, Members],
        outcome: Outcome,
        *,
        read_in_full: bool,
    ) -> None:
        """Take the lock, look at the host once more, and write."""
        if self._lock_refusal:
            raise self._lock_refusal
        with self.backend.locked():
            self._mirror.look(in_full=read_in_full)
            self.adopt(members)
            tasks = {}
            for vnf, mine in members.items():
                available, problem = available_tasks(mine, self.snapshot)
                if available != Tasks() or not problem:
                    tasks[vnf] = available
            outcome.repairs += drift(self._left, self.snapshot, self._targets, tasks)
            listed = frozenset[int]().union(*(t.threads for t in self._surveyed.tasks.values()))
            transition = Transition(self._mirror, self._default_group, grants, tasks, listed)
            try:
                transition.run()
            finally:  # whatever was written is ours, even after a bug
                self._targets, self._left = transition.targets, self.snapshot
            outcome.errors += transition.errors
            if transition.errors:  # a refused write may have been applied in part
                self._mirror.read_without_lock()
                self._left = self.snapshot

    def _judge(self, grants: Grants, members: Mapping[str, Members], outcome: Outcome) -> None:
        """Find the VNFs that do not really have what the plan gives them."""
        host, errors = self.snapshot, outcome.errors
        cause = f"the host refused a write: {errors[0]}" if errors else "no group is left for it"
        for domain, here in grants.items():
            for vnf, grant in here.items():
                if grant is None or vnf in outcome.unmet:
                    continue
                available, problem = available_tasks(members[vnf], host)
                if problem:
                    outcome.unmet[vnf] = problem
                elif vnf not in host.placements or (
                    errors and not _really_holds(host, vnf, domain, grant, available)
                ):
                    outcome.unmet[vnf] = cause
        effective = {
            domain: {vnf: grant for vnf, grant in here.items() if vnf in host.placements}
            for domain, here in grants.items()
        }
        outcome.slowed = slowed_by_siblings(host.capacity, effective, members)
        outcome.unmet = outcome.slowed | outcome.unmet


def _really_holds(host: Snapshot, vnf: str, domain: int, grant: Grant, tasks: Tasks) -> bool:
    """Whether a VNF is in its group, which has at least its grant, on ways that no other has."""
    held = host.holdings(domain).get(vnf)
    if held is None or not held.covers(grant):
        return False
    group = host.owners(domain)[vnf]
    present = host.tasks[group]
    masks = {name: setting.mask or 0 for name, setting in host.settings(domain).items()}
    return (
        tasks.cpus <= present.cpus
        and tasks.threads <= present.threads
        and not any(mask & masks[group] for name, mask in masks.items() if name != group)
    )
