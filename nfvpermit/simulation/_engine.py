"""Requests on their way through the chains: arrive, run an endpoint, send, and so on."""

from __future__ import annotations

from collections.abc import Callable
from operator import attrgetter

from msgspec import Struct

from nfvpermit.simulation._agenda import Agenda
from nfvpermit.simulation._arrivals import Traffic, arrival_times
from nfvpermit.simulation._autoscaler import Autoscaling
from nfvpermit.simulation._cpu import ThreadKind
from nfvpermit.simulation._deployment import Deployment, Replica, RoundRobin
from nfvpermit.simulation._model import Chain
from nfvpermit.simulation._network import Route
from nfvpermit.simulation._plan import Plan

Progress = Callable[[int, int], None]

_PROGRESS_REPORTS = 200
_ORDER = attrgetter("order")
_OLDEST_FIRST = attrgetter("request.order", "hop.stage.order")


class Stage(Struct, eq=False):
    """A step of a chain, with the hops by which requests have come to it."""

    order: int
    endpoint: str
    size_bytes: float
    timeout_s: float | None
    service: RoundRobin[Visit]
    next: list[Stage] = []
    hops: dict[tuple[Replica[Visit] | None, Replica[Visit]], Hop] = {}


class Hop(Struct, eq=False):
    """A stage as one replica serves it for one sender. On one host there is no route."""

    stage: Stage
    replica: Replica[Visit]
    threads: list[ThreadKind[Visit]]
    route: Route[Visit] | None
    visits: int = 0


class Source(Struct, eq=False):
    """A chain's traffic, and each request's latency; None stands for one that timed out."""

    order: int
    chain: Chain
    stages: list[Stage]
    traffic: Traffic
    batch_times_s: list[float]
    simulated_batches: int = 0
    latencies_s: list[float | None] = []


class Request(Struct, eq=False, gc=False):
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
    threads_left: int = 0


class Engine:
    """One run of a plan. Call `agenda.run()`, then read the sources and the deployment."""

    def __init__(
        self, plan: Plan, *, compat: bool, seed: int = 0, progress: Progress | None = None
    ) -> None:
        self.plan, self.seed = plan, seed
        self.agenda = Agenda(self._move_on)
        self.end_s = self.skipped_s = 0.0
        self.completed = self.timed_out = self._arrived = 0
        self._received: list[Visit] = []
        self._ended: list[Visit] = []
        self._due: list[Source] = []
        self._network_timeout_s = plan.scenario.network_timeout_s
        self.deployment = Deployment(
            plan, self.agenda, self._received.append, self._end_thread, compat=compat
        )
        self.sources = {name: self._source_of(name, n) for n, name in enumerate(plan.traffic)}
        self.autoscaling = Autoscaling(plan, self.deployment, self.agenda)
        self._progress = progress
        self._requests = sum(len(s.batch_times_s) * s.chain.batch for s in self.sources.values())
        for source in self.sources.values():
            self.agenda.at(source.batch_times_s[0], self._due.append, source)

    def hops(self) -> list[Hop]:
        """Every hop that a request has taken."""
        stages = (stage for source in self.sources.values() for stage in source.stages)
        return [hop for stage in stages for hop in stage.hops.values()]

    def _move_on(self) -> None:
        """Start what follows from this instant's events: for older requests first, then as listed.

        The order decides who gets which replica and which core, so it must not depend on the clock.
        """
        if received := self._received:
            if len(received) > 1:
                received.sort(key=_OLDEST_FIRST)
            for visit in received:
                self._run_endpoint(visit)
            received.clear()
        if ended := self._ended:
            if len(ended) > 1:
                ended.sort(key=_OLDEST_FIRST)
            for visit in ended:
                for stage in visit.hop.stage.next:
                    self._call(visit.request, visit.hop.replica, stage)
            ended.clear()
        if due := self._due:
            if len(due) > 1:
                due.sort(key=_ORDER)
            for source in due:
                self._arrive(source)
            due.clear()

    def _arrive(self, source: Source) -> None:
        batch, latencies, times = source.chain.batch, source.latencies_s, source.batch_times_s
        agenda, requests = self.agenda, len(times) * batch
        while len(latencies) < requests:
            if (time := times[source.simulated_batches]) > agenda.horizon:
                agenda.at(time, self._due.append, source)
                return
            source.simulated_batches += 1
            for _ in range(batch):
                self._arrived += 1
                request = Request(self._arrived, source, len(latencies), agenda.now)
                self._call(request, None, source.stages[0])
                latencies.append(None)

    def _call(self, request: Request, sender: Replica[Visit] | None, stage: Stage) -> None:
        service = stage.service
        replicas, turn = service.replicas, service.turn
        service.turn = (turn + 1) % len(replicas)
        hop = stage.hops.get((sender, replicas[turn]))
        if hop is None:
            hop = self._add_hop(stage, sender, replicas[turn])
        hop.visits += 1
        visit = Visit(request, hop)
        if hop.route is None:
            self._run_endpoint(visit)
            return
        hop.route.send(visit, stage.size_bytes)
        if self._network_timeout_s:
            self._set_deadline(self._network_timeout_s, self._time_out_transfer, visit)

    def _run_endpoint(self, visit: Visit) -> None:
        if visit.request.timed_out:
            return
        hop = visit.hop
        visit.threads_left = len(hop.threads)
        hop.replica.machine.start(hop.threads, visit)
        if hop.stage.timeout_s:
            self._set_deadline(hop.stage.timeout_s, self._time_out_endpoint, visit)

    def _end_thread(self, visit: Visit) -> None:
        visit.threads_left -= 1
        request = visit.request
        if visit.threads_left or request.timed_out:
            return
        if following := visit.hop.stage.next:
            request.branches += len(following) - 1
            self._ended.append(visit)
            return
        request.branches -= 1
        if not request.branches:
            request.source.latencies_s[request.number] = self.agenda.now - request.arrival_s
            self.completed += 1
            self._end_request()

    def _set_deadline(
        self, timeout_s: float, action: Callable[[Visit], None], visit: Visit
    ) -> None:
        """Just past the timeout, in an instant of its own: ending on the dot is in time."""
        self.agenda.at((self.agenda.now + timeout_s) * (1 + 1e-12), action, visit)

    def _time_out_transfer(self, visit: Visit) -> None:
        if visit.hop.route and visit.hop.route.cancel(visit):
            self._fail(visit.request)

    def _time_out_endpoint(self, visit: Visit) -> None:
        if visit.threads_left:
            visit.hop.replica.cancel(visit.hop.threads, visit)
            self._fail(visit.request)

    def _fail(self, request: Request) -> None:
        if not request.timed_out:
            request.timed_out = True
            self.timed_out += 1
            self._end_request()

    def _end_request(self) -> None:
        self.end_s = self.agenda.now
        if self._progress:
            ended = self.completed + self.timed_out
            if not ended % (self._requests // _PROGRESS_REPORTS + 1):
                self._progress(ended, self._requests)

    def _source_of(self, name: str, order: int) -> Source:
        chain, traffic = self.plan.scenario.chains[name], self.plan.traffic[name]
        stages: list[Stage] = []
        for (service, endpoint), parent, call in self.plan.steps[name]:
            size_bytes = 0.0 if call is None else chain.calls[call].size_bytes
            timeout_s = self.plan.scenario.services[service].endpoints[endpoint].timeout_s
            replicas = self.deployment.services[service]
            stages.append(Stage(len(stages), endpoint, size_bytes, timeout_s, replicas))
            if parent is not None:
                stages[parent].next.append(stages[-1])
        times = arrival_times(name, chain, traffic, self.seed)
        return Source(order, chain, stages, traffic, times)

    def _add_hop(self, stage: Stage, sender: Replica[Visit] | None, replica: Replica[Visit]) -> Hop:
        route = None
        if sender and sender.host != replica.host:
            route = self.deployment.route(sender, replica)
        threads = self.deployment.threads(replica, stage.endpoint)
        hop = stage.hops[sender, replica] = Hop(stage, replica, threads, route)
        return hop
