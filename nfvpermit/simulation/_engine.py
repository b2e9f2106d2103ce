"""Requests on their way through the chains: arrive, run an endpoint, send, and so on."""

from __future__ import annotations

from collections.abc import Callable
from math import inf
from operator import attrgetter
from typing import Any, TypeVar

from msgspec import Struct

from nfvpermit.simulation._agenda import Agenda
from nfvpermit.simulation._cpu import Machine, Quota, ThreadKind
from nfvpermit.simulation._model import Chain, Service
from nfvpermit.simulation._network import Network, Pipe, Route
from nfvpermit.simulation._plan import Plan, batches

T = TypeVar("T")
Progress = Callable[[int, int], None]

_PROGRESS_REPORTS = 200
_ORDER = attrgetter("order")
_OLDEST_FIRST = attrgetter("request.order", "hop.stage.order")


class Replica(Struct, eq=False):
    """One copy of a service, on its host."""

    name: str
    service: Service
    host: str
    machine: Machine[Visit]
    quota: Quota
    egress: Pipe[Visit] | None
    ingress: Pipe[Visit] | None


class RoundRobin(Struct, eq=False):
    """One for each service, whichever chain or endpoint asks."""

    replicas: list[Replica]
    turn: int = 0


class Stage(Struct, eq=False):
    """A step of a chain, with the hops by which requests have come to it."""

    order: int
    endpoint: str
    size_bytes: float
    timeout_s: float | None
    service: RoundRobin
    next: list[Stage] = []
    hops: dict[tuple[Replica | None, Replica], Hop] = {}


class Hop(Struct, eq=False):
    """A stage as one replica serves it for one sender. On one host there is no route."""

    stage: Stage
    replica: Replica
    threads: list[ThreadKind[Visit]]
    route: Route[Visit] | None
    visits: int = 0


class Source(Struct, eq=False):
    """A chain's traffic, and each request's latency; None stands for one that timed out."""

    order: int
    chain: Chain
    stages: list[Stage]
    batches: int
    simulated_batches: int = 0
    latencies_s: list[float | None] = []


class Request(Struct, eq=False):
    """It ends when no branch is left. After a timeout its other branches start nothing new."""

    order: int  # among the requests of all chains
    source: Source
    number: int
    arrival_s: float
    branches: int = 1
    timed_out: bool = False


class Visit(Struct, eq=False):
    """A request at one hop: first in transit, then with threads running."""

    request: Request
    hop: Hop
    in_transit: bool = False
    threads_left: int = 0


class Engine:
    """One run of a plan. Call `agenda.run()`, then read the sources, machines and routes."""

    def __init__(self, plan: Plan, *, compat: bool, progress: Progress | None = None) -> None:
        scenario = plan.scenario
        self.plan = plan
        self.agenda = Agenda(self._move_on)
        self.network = Network(self.agenda, self._receive)
        self.machines = {
            name: Machine(host, scenario.cache_model, self.agenda, self._leave_core, compat=compat)
            for name, host in scenario.hosts.items()
        }
        self.links: dict[tuple[str, str], Pipe[Visit]] = {}
        self.routes: dict[tuple[Replica, Replica], Route[Visit]] = {}
        self.end_s = self.skipped_s = 0.0
        self.completed = self.timed_out = self._arrived = 0
        self._received: list[Visit] = []
        self._ended: list[Visit] = []
        self._due: list[Source] = []
        self._threads: dict[tuple[Replica, str], list[ThreadKind[Visit]]] = {}
        self._network_timeout_s = scenario.network_timeout_s
        self.services = {name: RoundRobin(self._replicas_of(name)) for name in scenario.services}
        self.sources = {name: self._source_of(name, n) for n, name in enumerate(scenario.chains)}
        self._progress = progress
        self._requests = sum(s.batches * s.chain.batch for s in self.sources.values())
        for source in self.sources.values():
            self.agenda.at(0.0, self._due.append, source)

    def hops(self) -> list[Hop]:
        """Every hop that a request has taken."""
        stages = (stage for source in self.sources.values() for stage in source.stages)
        return [hop for stage in stages for hop in stage.hops.values()]

    def _move_on(self) -> None:
        """Start what follows from this instant's events: for older requests first, then as listed.

        The order decides who gets which replica and which core, so it must not depend on the clock.
        """
        if self._received:
            for visit in _drain(self._received, _OLDEST_FIRST):
                self._run_endpoint(visit)
        if self._ended:
            for visit in _drain(self._ended, _OLDEST_FIRST):
                for stage in visit.hop.stage.next:
                    self._call(visit.request, visit.hop.replica, stage)
        if self._due:
            for source in _drain(self._due, _ORDER):
                self._arrive(source)

    def _arrive(self, source: Source) -> None:
        chain, latencies = source.chain, source.latencies_s
        if len(latencies) == source.batches * chain.batch:
            return
        for _ in range(chain.batch):
            self._arrived += 1
            request = Request(self._arrived, source, len(latencies), self.agenda.now)
            self._call(request, None, source.stages[0])
            latencies.append(None)
        source.simulated_batches += 1
        self.agenda.at(source.simulated_batches * chain.interval_s, self._due.append, source)

    def _call(self, request: Request, sender: Replica | None, stage: Stage) -> None:
        service = stage.service
        ends = sender, service.replicas[service.turn]
        service.turn = (service.turn + 1) % len(service.replicas)
        hop = stage.hops.get(ends) or self._add_hop(stage, *ends)
        hop.visits += 1
        visit = Visit(request, hop)
        if hop.route is None:
            self._run_endpoint(visit)
            return
        visit.in_transit = True
        self.network.open(hop.route)
        agenda = self.agenda
        agenda.at(agenda.now + hop.route.delay_s, self._send, visit)
        if self._network_timeout_s:
            self._set_deadline(self._network_timeout_s, self._time_out_transfer, visit)

    def _send(self, visit: Visit) -> None:
        hop = visit.hop
        if visit.in_transit and hop.route:
            hop.route.send(visit, hop.stage.size_bytes)

    def _receive(self, visit: Visit) -> None:
        visit.in_transit = False
        self._received.append(visit)

    def _run_endpoint(self, visit: Visit) -> None:
        if visit.request.timed_out:
            return
        hop = visit.hop
        visit.threads_left = len(hop.threads)
        hop.replica.machine.start(hop.threads, visit)
        if hop.stage.timeout_s:
            self._set_deadline(hop.stage.timeout_s, self._time_out_endpoint, visit)

    def _leave_core(self, visit: Visit, wait_s: float) -> None:
        if wait_s:
            self.agenda.at(self.agenda.now + wait_s, self._end_thread, visit)
        else:
            self._end_thread(visit)

    def _end_thread(self, visit: Visit) -> None:
        visit.threads_left -= 1
        request, hop = visit.request, visit.hop
        if visit.threads_left or request.timed_out:
            return
        request.branches += len(hop.stage.next) - 1
        if hop.stage.next:
            self._ended.append(visit)
        elif not request.branches:
            request.source.latencies_s[request.number] = self.agenda.now - request.arrival_s
            self.completed += 1
            self._end_request()

    def _set_deadline(
        self, timeout_s: float, action: Callable[[Visit], None], visit: Visit
    ) -> None:
        """Just past the timeout, in an instant of its own: ending on the dot is in time."""
        self.agenda.at((self.agenda.now + timeout_s) * (1 + 1e-12), action, visit)

    def _time_out_transfer(self, visit: Visit) -> None:
        if visit.in_transit and visit.hop.route:
            visit.in_transit = False
            visit.hop.route.cancel(visit)
            self._fail(visit.request)

    def _time_out_endpoint(self, visit: Visit) -> None:
        if visit.threads_left:
            visit.hop.replica.machine.cancel(visit.hop.threads, visit)
            self._fail(visit.request)

    def _fail(self, request: Request) -> None:
        if not request.timed_out:
            request.timed_out = True
            self.timed_out += 1
            self._end_request()

    def _end_request(self) -> None:
        self.end_s = self.agenda.now
        ended = self.completed + self.timed_out
        if self._progress and not ended % (self._requests // _PROGRESS_REPORTS + 1):
            self._progress(ended, self._requests)

    def _replicas_of(self, name: str) -> list[Replica]:
        service, topology = self.plan.scenario.services[name], self.plan.paths.topology

        def limit(way: str, bytes_s: float | None, error: float) -> Pipe[Visit] | None:
            return Pipe(f"the {way} limit of {name}", bytes_s * (1 - error)) if bytes_s else None

        return [
            Replica(
                name,
                service,
                host,
                self.machines[host],
                Quota(service),
                limit("egress", service.egress_bytes_s, topology.egress_error),
                limit("ingress", service.ingress_bytes_s, topology.ingress_error),
            )
            for host in self.plan.placement[name]
        ]

    def _source_of(self, name: str, order: int) -> Source:
        chain = self.plan.scenario.chains[name]
        stages: list[Stage] = []
        for (service, endpoint), parent, call in self.plan.steps[name]:
            size_bytes = 0.0 if call is None else chain.calls[call].size_bytes
            timeout_s = self.plan.scenario.services[service].endpoints[endpoint].timeout_s
            stages.append(
                Stage(len(stages), endpoint, size_bytes, timeout_s, self.services[service])
            )
            if parent is not None:
                stages[parent].next.append(stages[-1])
        return Source(order, chain, stages, batches(chain))

    def _add_hop(self, stage: Stage, sender: Replica | None, replica: Replica) -> Hop:
        key = replica, stage.endpoint
        if key not in self._threads:
            threads = replica.service.endpoints[stage.endpoint].threads
            self._threads[key] = [replica.machine.kind_of(t, replica.quota) for t in threads]
        route = None
        if sender and sender.host != replica.host:
            route = self.routes.get((sender, replica)) or self._add_route(sender, replica)
        hop = stage.hops[sender, replica] = Hop(stage, replica, self._threads[key], route)
        return hop

    def _add_route(self, sender: Replica, receiver: Replica) -> Route[Visit]:
        paths = self.plan.paths
        path = paths.between(sender.host, receiver.host)
        pipes = [pipe for pipe in (sender.egress, receiver.ingress) if pipe]
        for link in path:
            if (bytes_s := paths.bytes_s(link)) < inf:
                pipe: Pipe[Visit] = Pipe(f"link {link.source} -> {link.target}", bytes_s)
                pipes.append(self.links.setdefault((link.source, link.target), pipe))
        shaping_s = sender.service.egress_latency_s + receiver.service.ingress_latency_s
        route = Route(self.network, pipes, paths.delay_s(path) + shaping_s)
        self.routes[sender, receiver] = route
        return route


def _drain(waiting: list[T], key: Callable[[T], Any]) -> list[T]:
    """Empty a list, and return what it held in order."""
    items = sorted(waiting, key=key) if len(waiting) > 1 else waiting.copy()
    waiting.clear()
    return items
