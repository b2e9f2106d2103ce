"""What requests pass through: the hosts, the replicas on them, and the routes between those."""

from __future__ import annotations

from collections.abc import Callable
from math import inf
from typing import Generic

from msgspec import Struct

from nfvpermit.simulation._agenda import Agenda, Job, Lane
from nfvpermit.simulation._cpu import Machine, ThreadKind, thread_kind
from nfvpermit.simulation._model import Service, Thread
from nfvpermit.simulation._network import Network, Pipe, Route
from nfvpermit.simulation._plan import Plan
from nfvpermit.simulation._shares import Quota

_MEMORY_FOR_TRANSITIONS = 300_000  # over all hosts in use; about 50 MiB


class DiskLimit(Lane[tuple[Job, int]]):
    """A replica's disk bandwidth, which its threads share. None goes faster than the host's disk.

    A job here is a thread: its request's job, and its own number in the endpoint.
    """

    __slots__ = ("_disk_bytes_s", "_then", "bytes_s")

    def __init__(self, agenda: Agenda, bytes_s: float, disk_bytes_s: float) -> None:
        super().__init__(agenda)
        self.bytes_s, self._disk_bytes_s = bytes_s, disk_bytes_s
        self._then: dict[tuple[Job, int], Callable[[Job], None]] = {}

    def start(self, job: tuple[Job, int], size_bytes: float, then: Callable[[Job], None]) -> None:
        """Move a thread's bytes, and then call `then`."""
        self._then[job] = then
        self.add(job, size_bytes)
        self._share()

    def cancel(self, job: tuple[Job, int]) -> None:
        """Stop a thread, if it is here."""
        if self._then.pop(job, None):
            self.remove(job)
            self._share()

    def finish(self, job: tuple[Job, int]) -> None:
        self.agenda.unsettled.append(self._share)
        self._then.pop(job)(job[0])

    def _share(self) -> None:
        self.set_rate(min(self.bytes_s / max(len(self.jobs), 1), self._disk_bytes_s))


class Replica(Struct, Generic[Job], eq=False):
    """One copy of a service, on its host. `threads` holds each endpoint that has run here."""

    name: str
    service: Service
    host: str
    machine: Machine[Job]
    quota: Quota
    egress: Pipe[Job] | None
    ingress: Pipe[Job] | None
    disk_bytes_s: float
    disk_limit: DiskLimit[Job] | None
    threads: dict[str, list[ThreadKind[Job]]] = {}

    def cancel(self, kinds: list[ThreadKind[Job]], job: Job) -> None:
        """Stop a job's threads, on the cores and on the disk."""
        self.machine.cancel(kinds, job)
        if self.disk_limit is not None:
            for number in range(len(kinds)):
                self.disk_limit.cancel((job, number))


class RoundRobin(Struct, Generic[Job], eq=False):
    """The replicas that take a service's requests, whichever chain or endpoint asks."""

    replicas: list[Replica[Job]]
    turn: int = 0


class Deployment(Generic[Job]):
    """A plan's hosts and replicas. It reports the end of each transfer and of each thread."""

    def __init__(
        self,
        plan: Plan,
        agenda: Agenda,
        on_received: Callable[[Job], None],
        on_thread_end: Callable[[Job], None],
        *,
        compat: bool,
    ) -> None:
        scenario = plan.scenario
        self._plan, self._agenda, self._compat = plan, agenda, compat
        self._on_thread_end = on_thread_end
        self._network = Network(agenda, on_received, compat=compat)
        in_use = {host for hosts in plan.placement.values() for host in hosts}
        memory = _MEMORY_FOR_TRANSITIONS // len(in_use)
        self.machines: dict[str, Machine[Job]] = {
            name: Machine(host, scenario.cache_model, agenda, compat=compat, memory=memory)
            for name, host in scenario.hosts.items()
        }
        self.links: dict[tuple[str, str], Pipe[Job]] = {}
        self.routes: dict[tuple[Replica[Job], Replica[Job]], Route[Job]] = {}
        self.services = {
            name: RoundRobin([self.new_replica(name, host) for host in hosts])
            for name, hosts in plan.placement.items()
        }

    def new_replica(self, name: str, host: str) -> Replica[Job]:
        """A replica of a service on a host. It gets no requests until a round-robin lists it."""
        service, topology = self._plan.scenario.services[name], self._plan.paths.topology
        machine = self.machines[host]
        machine.is_metered |= service.autoscaler is not None
        disk_bytes_s = inf if self._compat else machine.host.disk_bytes_s or inf
        disk_limit = None if self._compat else service.disk_bytes_s

        def limit(way: str, bytes_s: float | None, error: float) -> Pipe[Job] | None:
            return Pipe(f"the {way} limit of {name}", bytes_s * (1 - error)) if bytes_s else None

        return Replica(
            name,
            service,
            host,
            machine,
            Quota(service),
            limit("egress", service.egress_bytes_s, topology.egress_error),
            limit("ingress", service.ingress_bytes_s, topology.ingress_error),
            disk_bytes_s,
            DiskLimit(self._agenda, disk_limit, disk_bytes_s) if disk_limit else None,
        )

    def threads(self, replica: Replica[Job], endpoint: str) -> list[ThreadKind[Job]]:
        """The threads of an endpoint on a replica."""
        if endpoint not in replica.threads:
            replica.threads[endpoint] = [
                thread_kind(thread, replica.quota, self._after_core(replica, thread, number))
                for number, thread in enumerate(replica.service.endpoints[endpoint].threads)
            ]
        return replica.threads[endpoint]

    def route(self, sender: Replica[Job], receiver: Replica[Job]) -> Route[Job]:
        """The route between two replicas on different hosts."""
        if (sender, receiver) not in self.routes:
            paths = self._plan.paths
            path = paths.between(sender.host, receiver.host)
            pipes = [pipe for pipe in (sender.egress, receiver.ingress) if pipe]
            for link in path:
                ends = link.source, link.target
                if ends not in self.links and (bytes_s := paths.bytes_s(link)) < inf:
                    self.links[ends] = Pipe(f"link {' -> '.join(ends)}", bytes_s, is_link=True)
                if ends in self.links:
                    pipes.append(self.links[ends])
            shaping_s = sender.service.egress_latency_s + receiver.service.ingress_latency_s
            delay_s = paths.delay_s(path) + shaping_s
            self.routes[sender, receiver] = Route(self._network, pipes, delay_s)
        return self.routes[sender, receiver]

    def _after_core(
        self, replica: Replica[Job], thread: Thread, number: int
    ) -> Callable[[Job], None]:
        """What a thread does after its CPU time: disk work, then idling (PerfSim Eq. 18, 19)."""
        agenda, end = self._agenda, self._on_thread_end
        limit = replica.disk_limit if thread.disk_bytes else None
        wait_s = thread.idle_s + (thread.disk_bytes / replica.disk_bytes_s if limit is None else 0)

        def wait(job: Job) -> None:
            agenda.at(agenda.now + wait_s, end, job)

        then = wait if wait_s else end
        if limit is None:
            return then
        return lambda job: limit.start((job, number), thread.disk_bytes, then)
