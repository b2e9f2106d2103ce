"""The host of each replica: the paper's Algorithm 1, with first-fit beside least-allocated."""

from collections import Counter
from collections.abc import Iterator
from functools import lru_cache
from heapq import heapify, heappop, heappush
from math import inf
from typing import NamedTuple

from nfvpermit._common.errors import quoted
from nfvpermit._common.schema import Problem
from nfvpermit.simulation._model import CORE_MILLICORES, GIGABYTE, Host, Scenario, Service

_ROUNDING = 1 + 1e-9
_MAX_REMEMBERED_SCORES = 4096


class _Amounts(NamedTuple):
    """Of each resource. Only the first three must fit; bandwidth counts towards the score."""

    cpu: float = 0.0
    memory: float = 0.0
    storage: float = 0.0
    ingress: float = 0.0
    egress: float = 0.0


def place(scenario: Scenario) -> tuple[dict[str, list[str]], list[Problem]]:
    """The hosts of each service's replicas, and a problem for each service that does not fit."""
    cluster = _Cluster(scenario)
    problems = []
    for name in _placing_order(scenario):
        if reason := cluster.place(name):
            problems.append(Problem(("services", name, "replicas"), reason))
    return cluster.placement, problems


def _placing_order(scenario: Scenario) -> Iterator[str]:
    """As listed, or largest first; but a service follows those that it must be with."""
    services = scenario.services
    names = list(services)
    if scenario.scheduler.algorithm == "first-fit-decreasing":
        names.sort(key=lambda name: _needs(services[name]), reverse=True)
    seen = set()
    stack = [(name, False) for name in reversed(names)]
    while stack:
        name, is_ready = stack.pop()
        if is_ready:
            yield name
        elif name not in seen:
            seen.add(name)
            stack.append((name, True))
            stack.extend((other, False) for other in reversed(services[name].with_services))


class _Cluster:
    """The hosts as they fill up."""

    def __init__(self, scenario: Scenario) -> None:
        self.placement: dict[str, list[str]] = {name: [] for name in scenario.services}
        self._services = scenario.services
        self._scheduler = scenario.scheduler
        self._capacity = {name: _capacity(host) for name, host in scenario.hosts.items()}
        self._used = dict.fromkeys(scenario.hosts, _Amounts())
        self._replicas = dict.fromkeys(scenario.hosts, 0)
        self._spreads = scenario.scheduler.algorithm == "least-allocated"
        self._score = lru_cache(_MAX_REMEMBERED_SCORES)(self._score_after_placing)
        self._rivals = {name: set(s.apart_from_services) for name, s in self._services.items()}
        for name, service in self._services.items():
            for other in service.apart_from_services:
                self._rivals[other].add(name)

    def place(self, name: str) -> str | None:
        """Place every replica of a service, or say why the next one fits nowhere."""
        service, chosen = self._services[name], self.placement[name]
        needs = _needs(service)
        queue = self._ranked(enumerate(self._allowed(name)), needs)
        heapify(queue)
        while len(chosen) < service.replicas:
            if not queue:
                return self._explain(name)
            *_, order, host = heappop(queue)
            chosen.append(host)
            self._used[host] = _Amounts(*map(sum, zip(self._used[host], needs, strict=True)))
            self._replicas[host] += 1
            if name in service.with_services:
                queue.clear()
            if name not in self._rivals[name]:
                for entry in self._ranked(iter([(order, host)]), needs):
                    heappush(queue, entry)
        return None

    def _allowed(self, name: str) -> list[str]:
        """The hosts that the affinity rules leave. Anti-affinity binds both services."""
        service = self._services[name]
        hosts = list(self._capacity)
        beside = {host for other in service.with_services for host in self.placement[other]}
        for wanted in (set(service.on_hosts), beside):
            if wanted:
                hosts = [host for host in hosts if host in wanted]
        banned = set(service.off_hosts).union(*(self.placement[s] for s in self._rivals[name]))
        return [host for host in hosts if host not in banned]

    def _ranked(
        self, hosts: Iterator[tuple[int, str]], needs: _Amounts
    ) -> list[tuple[float, int, int, str]]:
        """The hosts with room, each behind a key that is least for the best."""
        return [
            (score, self._replicas[host], order, host) if self._spreads else (0, 0, order, host)
            for order, host in hosts
            if (score := self._score(needs, self._used[host], self._capacity[host])) < inf
        ]

    def _score_after_placing(self, needs: _Amounts, used: _Amounts, capacity: _Amounts) -> float:
        """Eq. 4: the weighted share in use. It is infinite if the replica does not fit."""
        if _lacking(needs, used, capacity):
            return inf
        s = self._scheduler
        weights = (
            s.cpu_weight,
            s.memory_weight,
            s.storage_weight,
            s.ingress_weight,
            s.egress_weight,
        )
        terms = zip(weights, needs, used, capacity, strict=True)
        score = sum(weight * (need + taken) / most for weight, need, taken, most in terms if most)
        return round(score / (sum(weights) or 1), 12)

    def _explain(self, name: str) -> str:
        service = self._services[name]
        needs, hosts = _needs(service), self._allowed(name)
        reasons = Counter(
            f"{resource} is short on"
            for host in hosts
            for resource in _lacking(needs, self._used[host], self._capacity[host])
        )
        reasons["affinity rules bar"] = len(self._capacity) - len(hosts)
        causes = ", ".join(f"{reason} {count}" for reason, count in reasons.items() if count)
        sizes = (
            f"{needs.cpu:g}m of CPU",
            f"{needs.memory / GIGABYTE:g} GB of memory",
            f"{needs.storage / GIGABYTE:g} GB of storage",
        )
        wanted = ", ".join(size for size, need in zip(sizes, needs, strict=False) if need)
        return (
            f"replica {len(self.placement[name]) + 1} of {quoted(name)}"
            f"{f' ({wanted})' if wanted else ''} fits nowhere: {causes} of the "
            f"{len(self._capacity)} hosts; ask for less, loosen the rules or add a host"
        )


def _lacking(needs: _Amounts, used: _Amounts, capacity: _Amounts) -> list[str]:
    amounts = zip(("CPU", "memory", "storage"), needs, used, capacity, strict=False)
    return [name for name, need, taken, most in amounts if need + taken > most * _ROUNDING]


def _needs(service: Service) -> _Amounts:
    return _Amounts(
        service.cpu_limit_millicores or service.cpu_request_millicores or 0.0,
        service.memory_bytes,
        service.storage_bytes,
        service.ingress_bytes_s or 0.0,
        service.egress_bytes_s or 0.0,
    )


def _capacity(host: Host) -> _Amounts:
    return _Amounts(
        host.cores * CORE_MILLICORES,
        inf if host.memory_bytes is None else host.memory_bytes,
        inf if host.storage_bytes is None else host.storage_bytes,
        host.network_bytes_s,
        host.network_bytes_s,
    )
