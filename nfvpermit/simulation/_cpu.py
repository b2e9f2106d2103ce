"""A host at work: the core and the share of each thread, and so its speed.

A host's *layout* is how many threads of each kind are on each core. The next layout, and every
speed in it, follows from the present one and from the threads that start and end in an instant. It
does not depend on how far any thread has come. A host keeps passing through the same few layouts
even when no stretch of the run repeats, so each *transition* is worked out once and then replayed.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Generic

from msgspec import Struct

from nfvpermit.simulation._agenda import Agenda, Job, Lane
from nfvpermit.simulation._balance import Balancer, ThreadGroup
from nfvpermit.simulation._model import CORE_MILLICORES, CacheModel, Host, Thread
from nfvpermit.simulation._shares import CoreModel, Quota, Speed

COMPAT_SPEED = 1.024
_MIGRATIONS_PER_THREAD = 4
_LEAST_CYCLES = 1e-15
_LEAST_USAGE = 1e-6
_MAX_THREADS_IN_A_KNOWN_LAYOUT = 24  # a longer backlog seldom comes back


class ThreadKind(Struct, Generic[Job], eq=False):
    """One thread of one endpoint on one replica, with a lane on each core where it has run."""

    thread: Thread
    quota: Quota
    busy_cycles: float
    stall_cycles: float
    usage: float
    on_finish: Callable[[Job], None]
    lanes: dict[int, CoreLane[Job]] = {}


class CoreLane(Lane[Job]):
    """The threads of one kind on one core. Each is one unit of work."""

    __slots__ = ("core", "kind", "machine", "millicores", "neighbours", "quota")

    def __init__(self, machine: Machine[Job], kind: ThreadKind[Job], core: int) -> None:
        super().__init__(machine.agenda)
        self.machine, self.kind, self.quota, self.core = machine, kind, kind.quota, core
        self.millicores = 0.0
        self.neighbours = 0  # the threads on the core when the rate was set

    def finish(self, job: Job) -> None:
        self.machine.release(self)
        self.kind.on_finish(job)


class _Layout(Struct, Generic[Job], eq=False):
    """The lanes in use on each core, and the known transitions by the changes that cause them."""

    cores: Sequence[Sequence[CoreLane[Job]]]
    used_millicores: float
    transitions: dict[object, _Transition[Job]] | None = None  # None if the layout is not kept


class _Transition(Struct, Generic[Job], eq=False):
    """A thread is taken from each lane of `leaving`, and joins the list of those that start.

    `entering` gives each thread of that list its lane, by index. `speeds` has those that change.
    `migrations` is what the balancer spent of its allowance.
    """

    leaving: list[CoreLane[Job]]
    entering: list[tuple[CoreLane[Job], int]]
    speeds: list[Speed[Job]]
    migrations: int
    layout: _Layout[Job]


class Machine(Generic[Job]):
    """One host. `memory` bounds the transitions it keeps, each counted by its threads."""

    def __init__(
        self, host: Host, cache: CacheModel, agenda: Agenda, *, compat: bool, memory: int
    ) -> None:
        self.host, self.agenda = host, agenda
        self.used_millicore_s = self.changed_s = self._metered_s = 0.0
        self.is_metered = False  # whether each replica's use is counted too
        self.core_model = CoreModel(host.clock_hz * (COMPAT_SPEED if compat else 1), cache)
        self._memory = memory
        self._layout: _Layout[Job] = _Layout([()] * host.cores, 0.0, {})
        self._layouts: dict[object, _Layout[Job]] = {(): self._layout}
        self._changes: list[ThreadKind[Job] | CoreLane[Job]] = []  # starts and ends
        self._starting: list[tuple[Job, float]] = []
        self._metered: list[tuple[Quota, float]] = []
        self._threads = self._migrations_left = 0

    @property
    def cores(self) -> Sequence[Sequence[CoreLane[Job]]]:
        """The lanes in use on each core, as of the last instant."""
        return self._layout.cores

    def start(self, kinds: list[ThreadKind[Job]], job: Job) -> None:
        """Start one thread of each kind. They get their cores when this instant ends."""
        if not self._changes:
            self.agenda.unsettled.append(self._settle)
        for kind in kinds:
            kind.quota.threads += 1
            self._threads += 1
            self._migrations_left += _MIGRATIONS_PER_THREAD
            self._changes.append(kind)
            self._starting.append((job, 1.0))

    def cancel(self, kinds: list[ThreadKind[Job]], job: Job) -> None:
        """Stop those of a job's threads that are still running."""
        for kind in kinds:
            for lane in kind.lanes.values():
                if job in lane.jobs:
                    lane.remove(job)
                    self.release(lane)

    def release(self, lane: CoreLane[Job]) -> None:
        """Account for a thread that has left `lane` for good."""
        lane.quota.threads -= 1
        self._threads -= 1
        if not self._changes:
            self.agenda.unsettled.append(self._settle)
        self._changes.append(lane)

    def meter(self) -> None:
        """Bring each replica's use up to the present."""
        self._meter_replicas(self._layout)

    def _meter_replicas(self, layout: _Layout[Job]) -> None:
        for quota, millicores in self._metered:
            quota.used_millicore_s += millicores * (self.agenda.now - self._metered_s)
        lanes = [lane for lanes in layout.cores for lane in lanes]
        self._metered = [(lane.quota, lane.millicores * len(lane.jobs)) for lane in lanes]
        self._metered_s = self.agenda.now

    def _settle(self) -> None:
        changes, layout = self._changes, self._layout
        cause = changes[0] if len(changes) == 1 else tuple(changes)
        known = layout.transitions.get(cause) if layout.transitions else None
        if known is None or known.migrations >= self._migrations_left:
            known = self._work_out(cause)
        else:
            starting = self._starting
            for lane in known.leaving:
                starting.append(lane.remove_newest())
            for lane, index in known.entering:
                job, work = starting[index]
                lane.add(job, work)
        for speed in known.speeds:
            lane = speed.lane
            lane.millicores, lane.neighbours = speed.millicores, speed.neighbours
            lane.set_rate(speed.rate)
        if self.is_metered:
            self._meter_replicas(known.layout)
        now = self.agenda.now
        self.used_millicore_s += layout.used_millicores * (now - self.changed_s)
        self.changed_s, self._layout = now, known.layout
        # An idle host starts with no allowance, so that it has no history.
        self._migrations_left = self._migrations_left - known.migrations if self._threads else 0
        changes.clear()
        self._starting.clear()

    def _work_out(self, cause: object) -> _Transition[Job]:
        """Move the threads to their cores, and return this transition. It is kept if it may be."""
        before, starting = self._layout, self._starting
        leaving, entering, migrations = self._balance()
        for lane in leaving:
            starting.append(lane.remove_newest())
        cores = list(before.cores)
        for change in self._changes + leaving:
            if isinstance(change, CoreLane) and not change.jobs:
                cores[change.core] = [lane for lane in cores[change.core] if lane.jobs]
        for lane, index in entering:
            if not lane.jobs:
                cores[lane.core] = [*cores[lane.core], lane]
            job, work = starting[index]
            lane.add(job, work)
            lane.neighbours = 0  # so that it gets a new rate
        speeds: list[Speed[Job]] = []
        used_millicores = 0.0
        for lanes in cores:
            if lanes:
                used_millicores += self.core_model.divide(lanes, speeds)
        after: _Layout[Job] = _Layout(cores, used_millicores)
        if self._threads <= _MAX_THREADS_IN_A_KNOWN_LAYOUT:
            key = tuple([(lane, len(lane.jobs)) for lanes in cores for lane in lanes])
            if key in self._layouts:
                after = self._layouts[key]
            elif self._memory > 0:
                self._memory -= len(cores) + self._threads
                self._layouts[key], after.transitions = after, {}
        transition = _Transition(leaving, entering, speeds, migrations, after)
        # One that used up the allowance might have gone further with more.
        is_general = migrations < self._migrations_left
        is_kept = after.transitions is not None and self._memory > 0
        if is_general and is_kept and before.transitions is not None:
            self._memory -= len(self._changes) + self._threads
            before.transitions[cause] = transition
        return transition

    def _balance(self) -> tuple[list[CoreLane[Job]], list[tuple[CoreLane[Job], int]], int]:
        """The `leaving`, `entering` and `migrations` of a transition.

        New threads start on core 0. The load of the others is the share that they last had.
        """
        new: dict[ThreadKind[Job], list[int]] = {}
        count = 0
        for change in self._changes:
            if isinstance(change, ThreadKind):
                new.setdefault(change, []).append(count)
                count += 1
        if self._threads <= 1 or self.host.cores == 1:
            return [], [(self._lane(kind, 0), n) for kind in new for n in new[kind]], 0
        groups: list[list[ThreadGroup[CoreLane[Job]]]] = []
        for lanes in self._layout.cores:
            groups.append(on_core := [])
            for lane in lanes:
                if lane.jobs:
                    load = lane.millicores * lane.kind.usage
                    on_core.append(ThreadGroup(lane, len(lane.jobs), load, False))
        for kind, indexes in new.items():
            share = (kind.quota.millicores or CORE_MILLICORES) / kind.quota.threads
            load = min(share, CORE_MILLICORES) * kind.usage
            groups[0].append(ThreadGroup(self._lane(kind, 0), len(indexes), load, True))
        balancer = Balancer(groups, self._migrations_left)
        balancer.balance()
        leaving: list[CoreLane[Job]] = []
        entering: list[tuple[CoreLane[Job], int]] = []
        for core in sorted(balancer.targets | {0}, reverse=True):
            for group in groups[core]:
                origin = group.origin
                if group.is_new:  # a group takes the newest threads, and adds the oldest first
                    taken = new[origin.kind][-group.count :]
                    del new[origin.kind][-group.count :]
                elif origin.core != core:
                    taken = list(range(count + group.count - 1, count - 1, -1))
                    count += group.count
                    leaving += [origin] * group.count
                else:
                    continue
                lane = self._lane(origin.kind, core)
                for index in taken:
                    entering.append((lane, index))
        return leaving, entering, self._migrations_left - balancer.allowance

    def _lane(self, kind: ThreadKind[Job], core: int) -> CoreLane[Job]:
        if core not in kind.lanes:
            kind.lanes[core] = CoreLane(self, kind, core)
        return kind.lanes[core]


def thread_kind(thread: Thread, quota: Quota, on_finish: Callable[[Job], None]) -> ThreadKind[Job]:
    """A thread's cycles on a core (PerfSim Eq. 13). `on_finish` gets its job when they end."""
    references = thread.cache_references
    miss_rate = thread.cache_misses / references if references else 0.0
    return ThreadKind(
        thread,
        quota,
        busy_cycles=max(thread.instructions * thread.cpi, _LEAST_CYCLES),
        stall_cycles=thread.memory_accesses * miss_rate * thread.miss_penalty_cycles,
        usage=max(thread.cpu_usage, _LEAST_USAGE),
        on_finish=on_finish,
    )
