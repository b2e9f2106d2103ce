"""Transfers in flight, which share links and replicas' bandwidth limits max-min fairly."""

from __future__ import annotations

from collections.abc import Callable
from heapq import heapify, heappop, heapreplace
from typing import Generic

from nfvpermit.simulation._agenda import Agenda, Job, Lane

_ROUNDING = 1 + 1e-9


class Pipe(Generic[Job]):
    """Anything with a bandwidth: a directed link, or a replica's ingress or egress limit."""

    __slots__ = ("bytes_s", "name", "routes")

    def __init__(self, name: str, bytes_s: float) -> None:
        self.name, self.bytes_s = name, bytes_s
        self.routes: dict[Route[Job], None] = {}  # those in use; a dict keeps runs repeatable


class Route(Lane[Job]):
    """The transfers from one replica to another. Work is bytes, and `rate` is that of each."""

    __slots__ = ("bottleneck", "delay_s", "network", "pipes", "sent_bytes", "transfers")

    def __init__(self, network: Network[Job], pipes: list[Pipe[Job]], delay_s: float) -> None:
        super().__init__(network.agenda)
        self.network, self.pipes, self.delay_s = network, pipes, delay_s
        self.transfers = 0  # with those still in their delay, which already hold their bandwidth
        self.sent_bytes = 0.0
        self.bottleneck: Pipe[Job] | None = None

    def send(self, job: Job, size_bytes: float) -> None:
        """Start moving the bytes of a transfer that `Network.open` has admitted."""
        self.sent_bytes += size_bytes
        self.add(job, size_bytes)
        self.set_rate(self.rate)

    def cancel(self, job: Job) -> None:
        """Give up a transfer, whether or not its bytes have started to move."""
        if job in self.jobs:
            self.sent_bytes -= self.remove(job)
        self.network.close(self)

    def finish(self, job: Job) -> None:
        self.network.close(self)
        self.network.on_finish(job)


class Network(Generic[Job]):
    """Keeps the rates max-min fair, solving again only for routes that a change can reach.

    Rates are max-min fair when each route has a bottleneck: a full pipe in which no route is
    faster. A route keeps its rate for as long as nothing in its bottleneck changes, and no slower
    route finds its own bottleneck in one of this route's pipes.
    """

    def __init__(self, agenda: Agenda, on_finish: Callable[[Job], None]) -> None:
        self.agenda = agenda
        self.on_finish = on_finish
        self._changed: list[Route[Job]] = []

    def open(self, route: Route[Job]) -> None:
        """Count one more transfer on a route."""
        if not route.transfers:
            for pipe in route.pipes:
                pipe.routes[route] = None
        route.transfers += 1
        if not self._changed:
            self.agenda.after_instant(self._settle)
        self._changed.append(route)

    def close(self, route: Route[Job]) -> None:
        """Count one transfer fewer."""
        route.transfers -= 1
        if not route.transfers:
            for pipe in route.pipes:
                del pipe.routes[route]
        if not self._changed:
            self.agenda.after_instant(self._settle)
        self._changed.append(route)

    def _settle(self) -> None:
        changed, self._changed = self._changed, []
        group: dict[Route[Job], None] = {}
        while changed:
            _add_dependents(group, changed)
            changed = [] if not group or _fill_alone(group) else _fill(group)


def _add_dependents(group: dict[Route[Job], None], changed: list[Route[Job]]) -> None:
    """Add the changed routes, all that are held back in one of their pipes, and so on."""
    seen = set()
    for route in changed:  # grows as we go
        if route.transfers:
            group[route] = None
        for pipe in route.pipes:
            if pipe.routes and pipe not in seen:
                seen.add(pipe)
                for other in pipe.routes:
                    if other.bottleneck is pipe and other not in group:
                        group[other] = None
                        changed.append(other)


def _fill_alone(group: dict[Route[Job], None]) -> bool:
    """The commonest case, in short: one route that shares no pipe gets all of its narrowest."""
    route = next(iter(group))
    narrowest = route.pipes[0]
    for pipe in route.pipes:
        if len(group) > 1 or len(pipe.routes) > 1:
            return False
        if pipe.bytes_s < narrowest.bytes_s:
            narrowest = pipe
    route.bottleneck = narrowest
    route.set_rate(narrowest.bytes_s / route.transfers)
    return True


def _fill(group: dict[Route[Job], None]) -> list[Route[Job]]:
    """Raise the group's rates together, and fix each route's when one of its pipes is full.

    The other routes keep what they have. If some of them turn out to have more than their share,
    this stops and returns them, so that they join the group.
    """
    spare, waiting = _room_in_pipes(group)
    shares = [(spare[pipe] / waiting[pipe], order, pipe) for order, pipe in enumerate(spare)]
    heapify(shares)
    unfixed = set(group)
    while unfixed:
        known, order, pipe = shares[0]
        if not waiting[pipe]:
            heappop(shares)
            continue
        share = spare[pipe] / waiting[pipe]
        if share > known:  # shares only grow, so a stale entry is never late
            heapreplace(shares, (share, order, pipe))
            continue
        if greedy := [r for r in pipe.routes if r not in group and r.rate > share * _ROUNDING]:
            return greedy
        for route in pipe.routes:
            if route in unfixed:
                unfixed.remove(route)
                route.bottleneck = pipe
                if share != route.rate:
                    route.set_rate(share)
                for crossed in route.pipes:
                    spare[crossed] -= share * route.transfers
                    waiting[crossed] -= route.transfers
    return []


def _room_in_pipes(
    group: dict[Route[Job], None],
) -> tuple[dict[Pipe[Job], float], dict[Pipe[Job], int]]:
    """For each pipe of the group: the bandwidth that others leave, and the group's transfers."""
    spare: dict[Pipe[Job], float] = {}
    waiting: dict[Pipe[Job], int] = {}
    for member in group:
        for pipe in member.pipes:
            if pipe not in spare:
                room, transfers = pipe.bytes_s, 0
                for route in pipe.routes:
                    if route in group:
                        transfers += route.transfers
                    else:
                        room -= route.rate * route.transfers
                spare[pipe], waiting[pipe] = room, transfers
    return spare, waiting
