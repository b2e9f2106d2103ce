"""The host of each replica: PerfSim's Algorithm 1, and a search where that finds no room."""

from collections import Counter
from collections.abc import Iterator
from heapq import heapify, heappop, heappush
from math import inf

from msgspec.structs import replace

from nfvpermit._common.errors import quoted
from nfvpermit._common.schema import Problem
from nfvpermit.simulation._cluster import ROUNDING, Cluster, lacking
from nfvpermit.simulation._model import GIGABYTE, Scenario, Scheduler

MAX_HOSTS_TRIED = 100_000  # by one search, beyond those that its first descent looks at
_MAX_HOSTS_IN_A_DESCENT = 200_000
_RESOURCES = range(3)  # those that must fit


def place(scenario: Scenario) -> tuple[dict[str, list[str]], list[Problem]]:
    """The hosts of each service's replicas, and a problem for each service that does not fit."""
    cluster = Cluster(scenario)
    names = list(scenario.services)
    if scenario.scheduler.algorithm == "first-fit-decreasing":
        names.sort(key=cluster.needs.__getitem__, reverse=True)
    reasons = {
        name: _explain(cluster, name)
        for name in _partners_first(cluster, names)
        if not _place_greedily(cluster, name)
    }
    if not reasons:
        return cluster.placement, []
    found, is_proven = _rearrange(scenario, names)
    if found:
        return found.placement, []
    verdict = (
        "no other arrangement fits" if is_proven else "the search for another arrangement gave up"
    )
    remedy = "ask for less, loosen the rules or add a host"
    return cluster.placement, [
        Problem(("services", name, "replicas"), f"{reason}, and {verdict}; {remedy}")
        for name, reason in reasons.items()
    ]


def _rearrange(scenario: Scenario, names: list[str]) -> tuple[Cluster | None, bool]:
    """An arrangement of all replicas, or None; and whether that answer is certain."""
    for packs in (False, True):
        search = _Search(scenario, names, packs=packs)
        if search.run():
            return search.cluster, True
        if search.tries_left >= 0:
            return None, True
    # Too large to search, so try the one arrangement that most often fits.
    cluster = Cluster(replace(scenario, scheduler=Scheduler(algorithm="first-fit")))
    fits = all(_place_greedily(cluster, name) for name in search.order)
    return (cluster if fits else None), fits


def _partners_first(cluster: Cluster, names: list[str]) -> Iterator[str]:
    """The services in the given order, but each after those that it must be with."""
    seen = set()
    stack = [(name, False) for name in reversed(names)]
    while stack:
        name, is_ready = stack.pop()
        if is_ready:
            yield name
        elif name not in seen:
            seen.add(name)
            stack.append((name, True))
            stack.extend((other, False) for other in reversed(cluster.services[name].with_services))


def _place_greedily(cluster: Cluster, name: str) -> bool:
    """Put each replica of a service on the best host, and return whether all found one."""
    service = cluster.services[name]
    queue = cluster.ranked(name, enumerate(cluster.allowed(name)))
    heapify(queue)
    for _ in range(service.replicas):
        if not queue:
            return False
        *_, order, host = heappop(queue)
        cluster.add(name, host)
        if name in service.with_services:
            queue.clear()
        if name not in cluster.rivals[name]:
            for entry in cluster.ranked(name, [(order, host)]):
                heappush(queue, entry)
    return True


class _Search:
    """Backtracking over the replicas, the hardest to place first.

    It tries hosts in the scheduler's order or, if it `packs`, the fullest first. Three things keep
    it short. Of hosts that no rule or resource tells apart, only one is tried. A host that has
    failed for one replica is not tried for that service's later ones, which would only swap two.
    And a branch ends when the room that is still usable is less than the rest need.
    """

    def __init__(self, scenario: Scenario, names: list[str], *, packs: bool) -> None:
        self.cluster = cluster = Cluster(scenario)
        self._packs = packs
        services = scenario.services
        self._totals = [sum(c[r] for c in cluster.capacity.values()) for r in _RESOURCES]
        self.order = self._hardest_first(list(_partners_first(cluster, names)))
        self._replicas = [name for name in self.order for _ in range(services[name].replicas)]
        descent = len(self._replicas) * len(scenario.hosts)
        # A search that could not reach the last replica only checks whether there is room at all.
        is_small = descent <= _MAX_HOSTS_IN_A_DESCENT
        self.tries_left = MAX_HOSTS_TRIED + descent if is_small else len(scenario.hosts)
        self._in_rules = {name for name, rivals in cluster.rivals.items() if rivals}.union(
            *(service.with_services for service in services.values())
        )
        self._named_by: dict[str, tuple[tuple[str, bool], ...]] = dict.fromkeys(scenario.hosts, ())
        for name, service in services.items():
            for hosts, is_wanted in ((service.on_hosts, True), (service.off_hosts, False)):
                for host in hosts:
                    self._named_by[host] += ((name, is_wanted),)
        # From each replica on: the total need of each resource, and the least that one needs.
        self._rest = [([0.0] * 3, [inf] * 3)]
        for name in reversed(self._replicas):
            needs, (total, least) = cluster.needs[name], self._rest[-1]
            sums = [total[r] + needs[r] for r in _RESOURCES]
            self._rest.append((sums, [min(least[r], needs[r]) for r in _RESOURCES]))
        self._rest.reverse()

    def run(self) -> bool:
        """Whether every replica was placed. If not, `tries_left` is negative if it gave up."""
        replicas, cluster = self._replicas, self.cluster
        if not all(cluster.candidates(name) for name in dict.fromkeys(replicas)):
            return False
        stack = [self._choices(0, frozenset())]
        while stack and self.tries_left >= 0:
            depth = len(stack) - 1
            if (choice := next(stack[-1], None)) is None:
                stack.pop()
                if stack:
                    cluster.remove_newest(replicas[depth - 1])
                continue
            host, failed = choice
            cluster.add(replicas[depth], host)
            if depth + 1 == len(replicas):
                return True
            is_same_service = replicas[depth + 1] == replicas[depth]
            stack.append(self._choices(depth + 1, failed if is_same_service else frozenset()))
        return False

    def _hardest_first(self, order: list[str]) -> list[str]:
        """Services tied by affinity come first. They keep their order, which that rule needs."""
        services, needs = self.cluster.services, self.cluster.needs
        tied = {
            n for name, s in services.items() for other in s.with_services for n in (name, other)
        }

        def ease(name: str) -> tuple[float, ...]:
            if name in tied:
                return (0,)
            share = max(needs[name][r] / (self._totals[r] or 1) for r in _RESOURCES)
            return len(self.cluster.allowed(name)), -share, -len(self.cluster.rivals[name])

        return sorted(order, key=ease)

    def _choices(self, depth: int, failed: frozenset[str]) -> Iterator[tuple[str, frozenset[str]]]:
        """Each host worth trying for a replica, with the hosts that have failed before it."""
        cluster, name = self.cluster, self._replicas[depth]
        self.tries_left -= len(cluster.capacity)
        hosts = [host for host in cluster.candidates(name) if host not in failed]
        if not hosts or not self._has_room(depth, hosts):
            return
        if self._packs:
            hosts.sort(key=self._free_share)
        alike: dict[object, list[str]] = {}
        for host in hosts:
            tenants = frozenset(self._in_rules.intersection(cluster.tenants[host]))
            traits = cluster.capacity[host][:3], cluster.used[host][:3], self._named_by[host]
            alike.setdefault((traits, tenants), []).append(host)
        for group in alike.values():
            yield group[0], failed
            failed = failed.union(group)

    def _has_room(self, depth: int, hosts: list[str]) -> bool:
        """False if the replicas from `depth` on cannot fit, however they are arranged."""
        cluster, name = self.cluster, self._replicas[depth]
        unplaced = cluster.services[name].replicas - len(cluster.placement[name])
        if name in cluster.rivals[name] and len(hosts) < unplaced:
            return False
        total, least = self._rest[depth]
        room, places = [0.0] * 3, 0.0
        for host, capacity in cluster.capacity.items():
            used = cluster.used[host]
            free = [capacity[r] * ROUNDING - used[r] for r in _RESOURCES]
            fits = [free[r] // least[r] for r in _RESOURCES if least[r] and free[r] < inf]
            if most := min(fits, default=inf):
                places += most
                room = [room[r] + free[r] for r in _RESOURCES]
        is_enough = all(total[r] <= room[r] for r in _RESOURCES)
        return is_enough and places >= len(self._replicas) - depth

    def _free_share(self, host: str) -> float:
        used, capacity = self.cluster.used[host], self.cluster.capacity[host]
        return sum(1 - used[r] / capacity[r] for r in _RESOURCES if capacity[r])


def _explain(cluster: Cluster, name: str) -> str:
    """Why the next replica of a service fits nowhere."""
    needs, hosts = cluster.needs[name], cluster.allowed(name)
    reasons = Counter(
        f"{resource} is short on"
        for host in hosts
        for resource in lacking(needs, cluster.used[host], cluster.capacity[host])
    )
    reasons["affinity rules bar"] = len(cluster.capacity) - len(hosts)
    causes = ", ".join(f"{reason} {count}" for reason, count in reasons.items() if count)
    sizes = (
        f"{needs.cpu:g}m of CPU",
        f"{needs.memory / GIGABYTE:g} GB of memory",
        f"{needs.storage / GIGABYTE:g} GB of storage",
    )
    wanted = ", ".join(size for size, need in zip(sizes, needs, strict=False) if need)
    return (
        f"replica {len(cluster.placement[name]) + 1} of {quoted(name)}"
        f"{f' ({wanted})' if wanted else ''} fits nowhere: {causes} of the "
        f"{len(cluster.capacity)} hosts"
    )
