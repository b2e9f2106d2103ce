"""A host at work: the core and the share of each thread, and so its speed."""

from __future__ import annotations

from collections.abc import Callable
from math import log
from typing import Generic

from msgspec import Struct

from nfvpermit.simulation._agenda import Agenda, Job, Lane
from nfvpermit.simulation._balance import Balancer, Pile
from nfvpermit.simulation._model import CORE_MILLICORES, CacheModel, Host, Service, Thread

COMPAT_SPEED = 1.024
# Kubernetes gives all best-effort pods together the kernel's least weight.
_BEST_EFFORT_CLAIM = 2.0
_MIGRATIONS_PER_THREAD = 4
_LEAST_CYCLES = 1e-15
_LEAST_USAGE = 1e-6


class Quota:
    """The CPU that one replica claims, which its live threads divide."""

    __slots__ = ("is_limit", "millicores", "threads")

    def __init__(self, service: Service) -> None:
        self.is_limit = service.cpu_limit_millicores is not None
        self.millicores = service.cpu_limit_millicores or service.cpu_request_millicores or 0.0
        self.threads = 0


class ThreadKind(Struct, Generic[Job], eq=False):
    """One thread of one endpoint on one replica, with a lane on each core where it has run."""

    quota: Quota
    busy_cycles: float
    stall_cycles: float
    usage: float
    disk_s: float
    wait_s: float
    lanes: dict[int, CoreLane[Job]] = {}


class CoreLane(Lane[Job]):
    """The threads of one kind on one core. Each is one unit of work."""

    __slots__ = ("core", "kind", "machine", "millicores", "neighbours")

    def __init__(self, machine: Machine[Job], kind: ThreadKind[Job], core: int) -> None:
        super().__init__(machine.agenda)
        self.machine, self.kind, self.core = machine, kind, core
        self.millicores = 0.0
        self.neighbours = 0  # the threads on the core when the rate was set; 0 asks for a new rate

    def finish(self, job: Job) -> None:
        self.machine.release(self)
        self.machine.on_finish(job, self.kind.wait_s)


class Machine(Generic[Job]):
    """One host. `on_finish` gets a thread's job, and the time it has yet to wait off the core."""

    def __init__(
        self,
        host: Host,
        cache: CacheModel,
        agenda: Agenda,
        on_finish: Callable[[Job, float], None],
        *,
        compat: bool,
    ) -> None:
        self.agenda = agenda
        self.on_finish = on_finish
        self.cores: list[list[CoreLane[Job]]] = [[] for _ in range(host.cores)]
        self.used_millicore_s = 0.0
        self._cache = cache
        self._millicore_hz = host.clock_hz * (COMPAT_SPEED if compat else 1) / CORE_MILLICORES
        self._disk_bytes_s = None if compat else host.disk_bytes_s
        self._new: dict[ThreadKind[Job], list[Job]] = {}
        self._threads = self._migrations_left = 0
        self._in_use = self.changed_s = 0.0
        self._is_settled = True

    def kind_of(self, thread: Thread, quota: Quota) -> ThreadKind[Job]:
        """What a thread costs on this host (Eq. 13, 18 and 19)."""
        references = thread.cache_references
        miss_rate = thread.cache_misses / references if references else 0.0
        disk_s = thread.disk_bytes / self._disk_bytes_s if self._disk_bytes_s else 0.0
        return ThreadKind(
            quota,
            busy_cycles=max(thread.instructions * thread.cpi, _LEAST_CYCLES),
            stall_cycles=thread.memory_accesses * miss_rate * thread.miss_penalty_cycles,
            usage=max(thread.cpu_usage, _LEAST_USAGE),
            disk_s=disk_s,
            wait_s=disk_s + thread.idle_s,
        )

    def seconds(self, kind: ThreadKind[Job], millicores: float, neighbours: int) -> float:
        """A whole thread's CPU time at a share, on a core of `neighbours` threads (Eq. 10-16)."""
        cache = self._cache
        by_share = 1 + cache.share_intercept + cache.share_slope * log(millicores)
        by_threads = 1 + cache.threads_intercept + cache.threads_slope * log(neighbours)
        cycles = kind.busy_cycles
        if by_share > 0 and by_threads > 0:
            cycles += kind.stall_cycles * by_share * by_threads
        return cycles / (self._millicore_hz * millicores)

    def start(self, kinds: list[ThreadKind[Job]], job: Job) -> None:
        """Start one thread of each kind. They get their cores when this instant ends."""
        for kind in kinds:
            kind.quota.threads += 1
            self._new.setdefault(kind, []).append(job)
        self._threads += len(kinds)
        self._migrations_left += _MIGRATIONS_PER_THREAD * len(kinds)
        if self._is_settled:
            self._unsettle()

    def cancel(self, kinds: list[ThreadKind[Job]], job: Job) -> None:
        """Stop those of a job's threads that are still running."""
        for kind in kinds:
            for lane in kind.lanes.values():
                if job in lane.jobs:
                    lane.remove(job)
                    self.release(lane)

    def release(self, lane: CoreLane[Job]) -> None:
        """Account for a thread that has left `lane` for good."""
        lane.kind.quota.threads -= 1
        self._threads -= 1
        if not lane.jobs:
            self.cores[lane.core].remove(lane)
        if self._is_settled:
            self._unsettle()

    def _unsettle(self) -> None:
        self._is_settled = False
        self.agenda.after_instant(self._settle)

    def _settle(self) -> None:
        now = self.agenda.now
        self.used_millicore_s += self._in_use * (now - self.changed_s)
        if self._threads > 1:
            self._balance()
        elif self._threads:
            for kind, (job,) in self._new.items():
                self._seat(kind, 0, job, 1.0)
        else:  # an idle host remembers nothing
            self._migrations_left = 0
        self._new.clear()
        in_use = 0.0
        for lanes in self.cores:
            if lanes:
                in_use += self._share(lanes)
        self._in_use, self.changed_s, self._is_settled = in_use, now, True

    def _balance(self) -> None:
        """New threads start on core 0. The load of the others is the share they last had."""
        piles: list[list[Pile[tuple[ThreadKind[Job], int]]]] = [
            [
                Pile((lane.kind, core), len(lane.jobs), lane.millicores * lane.kind.usage, False)
                for lane in lanes
            ]
            for core, lanes in enumerate(self.cores)
        ]
        for kind, jobs in self._new.items():
            share = (kind.quota.millicores or CORE_MILLICORES) / kind.quota.threads
            piles[0].append(
                Pile((kind, 0), len(jobs), min(share, CORE_MILLICORES) * kind.usage, True)
            )
        balancer = Balancer(piles, self._migrations_left)
        balancer.balance()
        self._migrations_left = balancer.allowance
        # Everyone leaves before anyone is seated, so that no thread is picked twice.
        moves = [
            (pile.origin[0], core, self._unseat(pile))
            for core in reversed(range(len(piles)))
            for pile in piles[core]
            if pile.is_new or pile.origin[1] != core
        ]
        for kind, core, threads in moves:
            for job, work in reversed(threads):
                self._seat(kind, core, job, work)

    def _unseat(self, pile: Pile[tuple[ThreadKind[Job], int]]) -> list[tuple[Job, float]]:
        """A pile's threads and the work they have left, taken newest first from their origin."""
        kind, core = pile.origin
        if pile.is_new:
            return [(self._new[kind].pop(), 1.0) for _ in range(pile.count)]
        lane = kind.lanes[core]
        threads = [lane.remove_newest() for _ in range(pile.count)]
        if not lane.jobs:
            self.cores[core].remove(lane)
        return threads

    def _seat(self, kind: ThreadKind[Job], core: int, job: Job, work: float) -> None:
        lane = kind.lanes.get(core)
        if lane is None:
            lane = kind.lanes[core] = CoreLane(self, kind, core)
        if not lane.jobs:
            self.cores[core].append(lane)
        lane.add(job, work)
        lane.neighbours = 0

    def _share(self, lanes: list[CoreLane[Job]]) -> float:
        """Divide one core, and return the millicores in use.

        Limited threads get their claim, and the others stretch theirs over what is left. If the
        claims exceed the core, all shrink alike.
        """
        threads = best_effort = 0
        limited = elastic = 0.0
        for lane in lanes:
            quota, count = lane.kind.quota, len(lane.jobs)
            threads += count
            if not quota.millicores:
                best_effort += count
            elif quota.is_limit:
                limited += count * min(quota.millicores / quota.threads, CORE_MILLICORES)
            else:
                elastic += count * min(quota.millicores / quota.threads, CORE_MILLICORES)
        if best_effort:
            elastic += _BEST_EFFORT_CLAIM
        claimed = limited + elastic
        shrink = CORE_MILLICORES / claimed if claimed > CORE_MILLICORES else 1.0
        stretch = (CORE_MILLICORES - limited * shrink) / elastic if elastic else 0.0
        for lane in lanes:
            quota = lane.kind.quota
            if quota.millicores:
                claim = min(quota.millicores / quota.threads, CORE_MILLICORES)
                millicores = claim * (shrink if quota.is_limit else stretch)
            else:
                millicores = _BEST_EFFORT_CLAIM / best_effort * stretch
            if threads != lane.neighbours or millicores != lane.millicores:
                lane.millicores, lane.neighbours = millicores, threads
                lane.set_rate(1 / self.seconds(lane.kind, millicores, threads))
        return CORE_MILLICORES if elastic else limited * shrink
