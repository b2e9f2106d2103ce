"""The hosts as replicas fill them: which may take one more, and which the scheduler prefers."""

import operator
from collections.abc import Iterable
from functools import lru_cache
from math import inf
from typing import NamedTuple

from nfvpermit.simulation._model import CORE_MILLICORES, Host, Scenario, Service
from nfvpermit.simulation._routing import host_bandwidths

ROUNDING = 1 + 1e-9
_MAX_REMEMBERED_SCORES = 4096


class Amounts(NamedTuple):
    """Of each resource. Only the first three must fit; bandwidth counts towards the score."""

    cpu: float = 0.0
    memory: float = 0.0
    storage: float = 0.0
    ingress: float = 0.0
    egress: float = 0.0


class Cluster:
    """The host of each replica so far, and what those replicas reserve."""

    def __init__(self, scenario: Scenario) -> None:
        self.services = scenario.services
        self.placement: dict[str, list[str]] = {name: [] for name in scenario.services}
        self.needs = {name: _needs(service) for name, service in scenario.services.items()}
        self.capacity = {name: _capacity(host) for name, host in scenario.hosts.items()}
        self.used = dict.fromkeys(scenario.hosts, Amounts())
        self.tenants: dict[str, list[str]] = {host: [] for host in scenario.hosts}
        self.rivals = {name: set(s.apart_from_services) for name, s in self.services.items()}
        for name, service in self.services.items():
            for other in service.apart_from_services:
                self.rivals[other].add(name)
        self._scheduler = scenario.scheduler
        self._spreads = scenario.scheduler.algorithm == "least-allocated"
        self._score = lru_cache(_MAX_REMEMBERED_SCORES)(self._score_after_placing)

    def add(self, name: str, host: str) -> None:
        """Put one more replica of a service on a host."""
        self.placement[name].append(host)
        self.tenants[host].append(name)
        self.used[host] = Amounts(*map(operator.add, self.used[host], self.needs[name]))

    def remove_newest(self, name: str) -> None:
        """Take away the replica of a service that was added last."""
        host = self.placement[name].pop()
        self.tenants[host].remove(name)
        left = map(operator.sub, self.used[host], self.needs[name])
        self.used[host] = Amounts(*left) if self.tenants[host] else Amounts()

    def allowed(self, name: str) -> list[str]:
        """The hosts that the affinity rules leave. Anti-affinity binds both services."""
        service = self.services[name]
        hosts = list(self.capacity)
        beside = {host for other in service.with_services for host in self.placement[other]}
        own = set(self.placement[name]) if name in service.with_services else None
        for wanted in (set(service.on_hosts), beside, own):
            if wanted:
                hosts = [host for host in hosts if host in wanted]
        banned = set(service.off_hosts).union(*(self.placement[s] for s in self.rivals[name]))
        return [host for host in hosts if host not in banned]

    def candidates(self, name: str) -> list[str]:
        """The allowed hosts that have room for a replica, the scheduler's choice first."""
        return [host for *_, host in sorted(self.ranked(name, enumerate(self.allowed(name))))]

    def ranked(
        self, name: str, hosts: Iterable[tuple[int, str]]
    ) -> list[tuple[float, int, int, str]]:
        """The numbered hosts that have room, each behind a key that is least for the best."""
        needs = self.needs[name]
        return [
            (score, len(self.tenants[host]), order, host) if self._spreads else (0, 0, order, host)
            for order, host in hosts
            if (score := self._score(needs, self.used[host], self.capacity[host])) < inf
        ]

    def _score_after_placing(self, needs: Amounts, used: Amounts, capacity: Amounts) -> float:
        """PerfSim Eq. 4: the weighted share in use. It is infinite if the replica does not fit."""
        if lacking(needs, used, capacity):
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


def lacking(needs: Amounts, used: Amounts, capacity: Amounts) -> list[str]:
    """The resources of which a host has too little left."""
    amounts = zip(("CPU", "memory", "storage"), needs, used, capacity, strict=False)
    return [name for name, need, taken, most in amounts if need + taken > most * ROUNDING]


def _needs(service: Service) -> Amounts:
    return Amounts(
        service.cpu_limit_millicores or service.cpu_request_millicores or 0.0,
        service.memory_bytes,
        service.storage_bytes,
        service.ingress_bytes_s or 0.0,
        service.egress_bytes_s or 0.0,
    )


def _capacity(host: Host) -> Amounts:
    return Amounts(
        host.cores * CORE_MILLICORES,
        inf if host.memory_bytes is None else host.memory_bytes,
        inf if host.storage_bytes is None else host.storage_bytes,
        *host_bandwidths(host),
    )
