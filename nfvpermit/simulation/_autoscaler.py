"""Replicas that come and go during a run, by the rule of Kubernetes' Horizontal Pod Autoscaler."""

from __future__ import annotations

from collections import deque
from math import ceil
from typing import Generic

from msgspec import Struct

from nfvpermit.simulation._agenda import Agenda, Job
from nfvpermit.simulation._cluster import Cluster
from nfvpermit.simulation._deployment import Deployment, Replica, RoundRobin
from nfvpermit.simulation._model import Autoscaler
from nfvpermit.simulation._plan import Plan

_LEAST_STEP_UP = 4  # Kubernetes adds at most this many, or doubles, whichever is more
_ROUNDING = 1e-9


class ScalingEvent(Struct, frozen=True, kw_only=True):
    """A decision of an autoscaler. `replicas` is below `wanted` if the hosts had no more room."""

    time_s: float
    service: str
    utilisation: float
    wanted: int
    replicas: int
    hosts: list[str]


class _Scaled(Struct, Generic[Job], eq=False):
    """One service with an autoscaler."""

    name: str
    rule: Autoscaler
    serving: RoundRobin[Job]
    # Recent (time, replicas) that no later one exceeds, so the first is the window's highest.
    advice: deque[tuple[float, int]]
    wanted: int
    starting: list[Replica[Job]] = []
    checks: int = 0


class Autoscaling(Generic[Job]):
    """The autoscalers of a run. Each checks its service once a period, while traffic arrives."""

    def __init__(self, plan: Plan, deployment: Deployment[Job], agenda: Agenda) -> None:
        self.events: list[ScalingEvent] = []
        self._plan, self._deployment, self._agenda = plan, deployment, agenda
        services = plan.scenario.services
        scaled = [
            _Scaled(name, s.autoscaler, deployment.services[name], deque(), s.replicas)
            for name, s in services.items()
            if s.autoscaler
        ]
        self.is_active = bool(scaled)
        if not scaled:
            return
        self._end_s = max(traffic.span_s for traffic in plan.traffic.values())
        self._cluster = Cluster(plan.scenario)
        for name, hosts in plan.placement.items():
            for host in hosts:
                self._cluster.add(name, host)
        # A removed replica still finishes its requests, so its host must stay within reach.
        self._hosts_used = {name: list(hosts) for name, hosts in plan.placement.items()}
        chains = plan.scenario.chains.values()
        self._calls = {(call.source[0], call.target[0]) for c in chains for call in c.calls}
        for service in scaled:
            service.advice.append((0.0, service.wanted))
            self._plan_check(service)

    def _plan_check(self, service: _Scaled[Job]) -> None:
        service.checks += 1
        if (time := service.checks * service.rule.period_s) < self._end_s:
            self._agenda.at(time, self._check, service)

    def _check(self, service: _Scaled[Job]) -> None:
        utilisation = self._utilisation(service)
        count = len(service.serving.replicas) + len(service.starting)
        wanted = self._wanted(service, utilisation, count)
        for _ in range(count - wanted):
            self._remove_replica(service)
        for _ in range(wanted - count):
            if not self._add_replica(service):
                break
        hosts = list(self._cluster.placement[service.name])
        if len(hosts) != count or wanted not in (count, service.wanted):
            event = ScalingEvent(
                time_s=self._agenda.now,
                service=service.name,
                utilisation=utilisation,
                wanted=wanted,
                replicas=len(hosts),
                hosts=hosts,
            )
            self.events.append(event)
        service.wanted = wanted
        self._plan_check(service)

    def _utilisation(self, service: _Scaled[Job]) -> float:
        """The serving replicas' use since the last check, as a fraction of what they request."""
        replicas, used = service.serving.replicas, 0.0
        for machine in dict.fromkeys(replica.machine for replica in replicas):
            machine.meter()
        for replica in replicas:
            used += replica.quota.used_millicore_s
            replica.quota.used_millicore_s = 0.0
        request = replicas[0].service.cpu_request_millicores or replicas[0].quota.millicores
        return used / (service.rule.period_s * len(replicas) * request)

    def _wanted(self, service: _Scaled[Job], utilisation: float, count: int) -> int:
        """Replicas in proportion to the use. They fall only to the highest recent advice."""
        rule, advice, now = service.rule, service.advice, self._agenda.now
        ratio = utilisation / rule.target_utilisation
        needed = ratio * len(service.serving.replicas)
        advised = ceil(needed - _ROUNDING)
        # Replicas that are still starting count as idle, which can only cancel a rise.
        is_near = abs(ratio - 1) <= rule.tolerance + _ROUNDING
        if is_near or (ratio > 1 and needed / count <= 1 + rule.tolerance):
            advised = count
        while advice and advice[-1][1] <= advised:
            advice.pop()
        while advice and advice[0][0] <= now - rule.scale_down_window_s:
            advice.popleft()
        advice.append((now, advised))
        if advised > count:
            return min(advised, max(2 * count, count + _LEAST_STEP_UP), rule.max_replicas)
        return max(min(advice[0][1], count), rule.min_replicas)

    def _add_replica(self, service: _Scaled[Job]) -> bool:
        """Start one on the scheduler's best host, and return whether there was one."""
        name = service.name
        hosts = (host for host in self._cluster.candidates(name) if self._is_in_reach(name, host))
        if (host := next(hosts, None)) is None:
            return False
        self._cluster.add(name, host)
        if host not in self._hosts_used[name]:
            self._hosts_used[name].append(host)
        replica = self._deployment.new_replica(name, host)
        service.starting.append(replica)
        self._agenda.at(self._agenda.now + service.rule.startup_s, self._serve, (service, replica))
        return True

    def _is_in_reach(self, name: str, host: str) -> bool:
        first_gap, used = self._plan.paths.first_gap, self._hosts_used
        return not any(
            (sender == name and first_gap([host], used[receiver]))
            or (receiver == name and first_gap(used[sender], [host]))
            for sender, receiver in self._calls
        )

    def _serve(self, started: tuple[_Scaled[Job], Replica[Job]]) -> None:
        service, replica = started
        if replica in service.starting:
            service.starting.remove(replica)
            service.serving.replicas.append(replica)

    def _remove_replica(self, service: _Scaled[Job]) -> None:
        """The newest gets no more requests, and finishes those that it has."""
        serving = service.serving
        (service.starting or serving.replicas).pop()
        if serving.turn >= len(serving.replicas):
            serving.turn = 0
        self._cluster.remove_newest(service.name)
