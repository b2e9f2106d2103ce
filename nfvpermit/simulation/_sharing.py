"""The two rules by which transfers share bandwidth: max-min fair, and the original PerfSim's.

Each takes the routes whose number of transfers has changed, and sets every rate that this affects.
"""

from __future__ import annotations

from heapq import heapify, heappop, heappush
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
    """Give each transfer the least of its parts of its pipes, as PerfSim's own simulator does.

    Every pipe is split equally. In a link, what transfers cannot use because they get less in
    another pipe is handed on once. But it goes only to transfers that are new or were faster than
    the equal part. One that has been slowed down recovers no further than that part, and so a link
    can have bandwidth to spare while a transfer waits for it.
    """
    # A change reaches the routes in its pipes, and through what they hand on, the routes in theirs.
    # The ring beyond those is needed only to know what it hands on.
    parts: dict[Pipe[Job], float] = {}
    rates: dict[Route[Job], float] = {}
    ring = _next_ring(_next_ring(changed, parts, rates), parts, rates)
    least = dict(rates)
    outer = _next_ring(ring, parts, least)
    pipes = list(parts)
    _next_ring(outer, parts, dict(least))
    for route in least:
        for pipe in route.pipes:
            if parts[pipe] < least[route]:
                least[route] = parts[pipe]
    for pipe in pipes:
        part = parts[pipe]
        extra = _handed_on(pipe, part, least) if pipe.is_link and len(pipe.routes) > 1 else 0.0
        for route in pipe.routes:
            most = part
            if extra and least[route] * _ROUNDING < part:
                most = least[route]  # it has given the rest away
            elif extra and (route.rate or inf) > part * _ROUNDING:
                most += extra
            if most < rates.get(route, 0.0):
                rates[route] = most
    for route, rate in rates.items():
        if rate != route.rate:
            route.set_rate(rate)


def _next_ring(
    ring: list[Route[Job]], parts: dict[Pipe[Job], float], seen: dict[Route[Job], float]
) -> list[Route[Job]]:
    """Note each transfer's equal part of the ring's pipes, and return the new routes in those.

    They are added to `seen`, with an infinite value.
    """
    found = []
    for route in ring:
        for pipe in route.pipes:
            if pipe.routes and pipe not in parts:
                transfers = 0
                for other in pipe.routes:
                    transfers += other.transfers
                    if other not in seen:
                        seen[other] = inf
                        found.append(other)
                parts[pipe] = pipe.bytes_s / transfers
    return found


def _handed_on(link: Pipe[Job], part: float, least: dict[Route[Job], float]) -> float:
    """What each transfer that could use more than its part of a link may get beyond it."""
    unused, takers = 0.0, 0
    for route in link.routes:
        if least[route] * _ROUNDING < part:
            unused += (part - least[route]) * route.transfers
        else:
            takers += route.transfers
    return unused / takers if takers else 0.0


def _add_dependents(group: dict[Route[Job], None], changed: list[Route[Job]]) -> None:
    """Add the changed routes, all that are held back in one of their pipes, and so on."""
    seen = set()
    for route in changed:  # grows as we go
        if route.transfers:
            group[route] = None
        for pipe in route.pipes:
            if pipe not in seen:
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
    shares = _first_shares(group)
    heapify(shares)
    unfixed = set(group)
    while unfixed:
        known, order, pipe = heappop(shares)
        if not pipe.waiting:
            continue
        share = pipe.spare / pipe.waiting
        if share > known:  # shares only grow, so a stale entry is never late
            heappush(shares, (share, order, pipe))
            continue
        fixed, greedy = [], []
        for route in pipe.routes:
            if route in unfixed:
                fixed.append(route)
            elif route.rate > share * _ROUNDING and route not in group:
                greedy.append(route)
        if greedy:
            return greedy
        unfixed.difference_update(fixed)
        for route in fixed:
            route.bottleneck = pipe
            if share != route.rate:
                route.set_rate(share)
            if unfixed:
                for crossed in route.pipes:
                    crossed.spare -= share * route.transfers
                    crossed.waiting -= route.transfers
    return []


def _first_shares(group: dict[Route[Job], None]) -> list[tuple[float, int, Pipe[Job]]]:
    """Set `spare` and `waiting` in the group's pipes, and list each behind its equal share."""
    shares: list[tuple[float, int, Pipe[Job]]] = []
    seen = set()
    for member in group:
        for pipe in member.pipes:
            if pipe not in seen:
                seen.add(pipe)
                spare, waiting = pipe.bytes_s, 0
                for route in pipe.routes:
                    if route in group:
                        waiting += route.transfers
                    else:
                        spare -= route.rate * route.transfers
                pipe.spare, pipe.waiting = spare, waiting
                shares.append((spare / waiting, len(shares), pipe))
    return shares
