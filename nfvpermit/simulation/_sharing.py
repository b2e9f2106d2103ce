"""The two rules by which transfers share bandwidth: max-min fair, and the original simulator's.

Each takes the routes whose number of transfers has changed, and sets every rate that this affects.
"""

from __future__ import annotations

from heapq import heapify, heappop, heapreplace
from math import inf
from typing import TYPE_CHECKING

from nfvpermit.simulation._agenda import Job

if TYPE_CHECKING:
    from nfvpermit.simulation._network import Pipe, Route

_ROUNDING = 1 + 1e-9


def share_max_min(changed: list[Route[Job]]) -> None:
    """Keep the rates max-min fair, solving again only for routes that a change can reach.

    Rates are max-min fair when each route has a bottleneck: a full pipe in which no route is
    faster. A route keeps its rate for as long as nothing in its bottleneck changes, and no slower
    route finds its own bottleneck in one of this route's pipes.
    """
    group: dict[Route[Job], None] = {}
    while changed:
        _add_dependents(group, changed)
        changed = _fill(group)


def share_as_original(changed: list[Route[Job]]) -> None:
    """Give each transfer the least of its parts of its pipes, as the original simulator does.

    A replica's limit is split equally. So is a link, and what transfers cannot use because of
    their replicas' limits is handed on once. But it goes only to transfers that are new or were
    faster than the equal part. One that has been slowed down recovers no further than that part,
    and so a link can have bandwidth to spare while a transfer waits for it.
    """
    pipes = {pipe: None for route in changed for pipe in route.pipes}
    limited = [route for pipe in pipes if not pipe.is_link for route in pipe.routes]
    pipes.update({pipe: None for route in limited for pipe in route.pipes})
    parts: dict[Pipe[Job], tuple[float, float]] = {}
    for route in {route: None for pipe in pipes for route in pipe.routes}:
        rate, before = inf, route.rate or inf
        for pipe in route.pipes:
            part, extra = parts.get(pipe) or _parts_of(pipe, parts)
            if extra and before > part * _ROUNDING:
                part += extra
            if part < rate:
                rate = part
        if rate != route.rate:
            route.set_rate(rate)


def _parts_of(pipe: Pipe[Job], parts: dict[Pipe[Job], tuple[float, float]]) -> tuple[float, float]:
    """A transfer's equal part of a pipe, and what may be handed on to it. Both go in `parts`."""
    transfers = 0
    for route in pipe.routes:
        transfers += route.transfers
    part, unused = pipe.bytes_s / transfers, 0.0
    for route in pipe.routes if pipe.is_link else ():
        if route.limits:
            allowed = min([(parts.get(p) or _parts_of(p, parts))[0] for p in route.limits])
            if allowed < part:
                unused += (part - allowed) * route.transfers
                transfers -= route.transfers
    parts[pipe] = part, unused / transfers if transfers else 0.0
    return parts[pipe]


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
