"""Transfers in flight, which share links and replicas' bandwidth limits."""

from __future__ import annotations

from collections.abc import Callable
from operator import attrgetter
from typing import Generic

from nfvpermit.simulation._agenda import Agenda, Job, Lane
from nfvpermit.simulation._sharing import share_as_original, share_max_min

_MAX_TRANSFERS_IN_A_KNOWN_GROUP = 12
_MAX_KNOWN_GROUPS = 20_000


class Pipe(Generic[Job]):
    """Anything with a bandwidth: a directed link, or a replica's ingress or egress limit."""

    __slots__ = ("bytes_s", "is_link", "name", "routes", "spare", "waiting")

    def __init__(self, name: str, bytes_s: float, *, is_link: bool = False) -> None:
        self.name, self.bytes_s, self.is_link = name, bytes_s, is_link
        self.routes: dict[Route[Job], None] = {}  # those in use; a dict keeps runs repeatable
        # While rates are being set: the bandwidth left, and the transfers that have none yet.
        self.spare, self.waiting = bytes_s, 0


class Route(Lane[Job]):
    """The transfers from one replica to another. Work is bytes, and `rate` is that of each."""

    __slots__ = (
        "bottleneck",
        "delay_s",
        "delayed",
        "narrowest",
        "network",
        "pipes",
        "sent_bytes",
        "transfers",
    )

    def __init__(self, network: Network[Job], pipes: list[Pipe[Job]], delay_s: float) -> None:
        super().__init__(network.agenda)
        self.network, self.pipes, self.delay_s = network, pipes, delay_s
        self.bottleneck = self.narrowest = min(pipes, key=attrgetter("bytes_s"))
        self.transfers = 0  # with those still in their delay, which already hold their bandwidth
        self.delayed: dict[Job, float] = {}  # the sizes of those that wait outside the lane
        self.sent_bytes = 0.0

    def send(self, job: Job, size_bytes: float) -> None:
        """Start a transfer. It holds its bandwidth at once, and its bytes move after the delay."""
        self.sent_bytes += size_bytes
        self.transfers += 1
        start_s = self.agenda.now + self.delay_s
        if self.transfers > 1:
            self.delayed[job] = size_bytes
            self.agenda.at(start_s, self._end_delay, job)
        else:
            self.restart(job, size_bytes, start_s)
            is_alone = True
            for pipe in self.pipes:
                if pipe.routes:
                    is_alone = False
                pipe.routes[self] = None
            if is_alone:
                self.bottleneck = self.narrowest
                self.set_rate(self.narrowest.bytes_s)
                return
        self.network.note_change(self)

    def cancel(self, job: Job) -> bool:
        """Give up a transfer. Returns False if it had already ended."""
        if job not in self.jobs and job not in self.delayed:
            return False
        self.sent_bytes -= self.remove(job) if job in self.jobs else self.delayed.pop(job)
        self._close()
        return True

    def finish(self, job: Job) -> None:
        self._close()
        self.network.on_finish(job)

    def _end_delay(self, job: Job) -> None:
        if job in self.delayed:
            self.add(job, self.delayed.pop(job))
            self.set_rate(self.rate)

    def _close(self) -> None:
        self.transfers -= 1
        if not self.transfers:
            was_alone = True
            for pipe in self.pipes:
                del pipe.routes[self]
                if pipe.routes:
                    was_alone = False
            if was_alone:
                return
        self.network.note_change(self)


class Network(Generic[Job]):
    """Sets the routes' rates at the end of each instant in which their transfers changed.

    Routes that are joined by shared pipes form a group, whose rates depend only on how many
    transfers each of them has. Small groups come up again and again, so their rates are kept.
    By the original PerfSim's rule, which `compat` chooses, they depend on the last rates too.
    """

    __slots__ = ("_changed", "_compat", "_known", "_share", "agenda", "on_finish")

    def __init__(self, agenda: Agenda, on_finish: Callable[[Job], None], *, compat: bool) -> None:
        self.agenda = agenda
        self.on_finish = on_finish
        self._compat = compat
        self._share = share_as_original if compat else share_max_min
        self._changed: list[Route[Job]] = []
        self._known: dict[object, list[tuple[Route[Job], float, Pipe[Job]]]] = {}

    def note_change(self, route: Route[Job]) -> None:
        """Have the rates set again when this instant ends."""
        if not self._changed:
            self.agenda.unsettled.append(self._settle)
        self._changed.append(route)

    def _settle(self) -> None:
        changed, self._changed = self._changed, []
        group: dict[Route[Job], object] = {}
        reached, compat = changed.copy(), self._compat
        transfers = 0
        for route in reached:  # grows as we go
            for pipe in route.pipes:
                for other in pipe.routes:
                    if other not in group:
                        transfers += other.transfers
                        if transfers > _MAX_TRANSFERS_IN_A_KNOWN_GROUP:
                            self._share(changed)
                            return
                        group[other] = (other.transfers, other.rate) if compat else other.transfers
                        reached.append(other)
        key = frozenset(group.items())
        rates = self._known.get(key)
        if rates is None:
            self._share(reached if compat else changed)
            if len(self._known) >= _MAX_KNOWN_GROUPS:
                self._known.clear()
            self._known[key] = [(route, route.rate, route.bottleneck) for route in group]
            return
        for route, rate, bottleneck in rates:
            route.bottleneck = bottleneck
            if rate != route.rate:
                route.set_rate(rate)
