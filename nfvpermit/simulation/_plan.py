"""Everything that is decided, and can be refused, before the first request arrives."""

from collections.abc import Collection, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

from nfvpermit._common.errors import quoted, suggestion
from nfvpermit._common.schema import KeyPath, Problem
from nfvpermit.simulation._arrivals import Traffic, traffic_mistakes, traffic_of
from nfvpermit.simulation._model import (
    MAX_AUTOSCALER_CHECKS,
    MAX_REPLICAS,
    MAX_REQUESTS,
    MAX_THREAD_RUNS,
    Call,
    EndpointName,
    Scenario,
    Topology,
)
from nfvpermit.simulation._placement import place
from nfvpermit.simulation._routing import Paths, ideal_switch

MAX_PROBLEMS = 200


class Step(NamedTuple):
    """One run of an endpoint within a request, after the step `parent` and the call `call`."""

    endpoint: EndpointName
    parent: int | None
    call: int | None


class Plan(NamedTuple):
    """A scenario that is known to run."""

    scenario: Scenario
    steps: dict[str, list[Step]]
    placement: dict[str, list[str]]
    paths: Paths
    traffic: dict[str, Traffic]

    @property
    def requests(self) -> int:
        """How many requests one run has; with random arrivals, on average."""
        chains = self.scenario.chains
        return sum(traffic.batches * chains[name].batch for name, traffic in self.traffic.items())


def make_plan(scenario: Scenario) -> Plan | list[Problem]:
    """The plan, or else every mistake, each with its path in the Scenario."""
    topology = scenario.topology or ideal_switch(scenario.hosts)
    steps = {name: unroll(chain.entry, chain.calls) for name, chain in scenario.chains.items()}
    checks = (
        _check_rules(scenario),
        _check_autoscalers(scenario),
        _check_chains(scenario, steps),
        _check_links(scenario, topology),
    )
    problems = [problem for check in checks for problem in islice(check, MAX_PROBLEMS)]
    if problems:
        return problems
    traffic = {name: traffic_of(chain) for name, chain in scenario.chains.items()}
    if problems := list(_check_size(scenario, steps, traffic)):
        return problems
    placement, problems = place(scenario)
    plan = Plan(scenario, steps, placement, Paths(scenario.hosts, topology), traffic)
    return [*problems, *_check_reach(plan)] or plan


def unroll(entry: EndpointName, calls: Sequence[Call]) -> list[Step]:
    """A chain as a tree (PerfSim's alternative graph), so that a cycle is walked once.

    Each call makes a new copy of its target, and leaves from the newest copy of its source. A call
    that is listed before its source is reached waits until it is.
    """
    steps = [Step(entry, None, None)]
    newest = {entry: 0}
    early: dict[EndpointName, list[int]] = {}
    for listed, call in enumerate(calls):
        if call.source not in newest:
            early.setdefault(call.source, []).append(listed)
            continue
        ready = [listed]
        for index in ready:
            source, target = calls[index].source, calls[index].target
            steps.append(Step(target, newest[source], index))
            newest[target] = len(steps) - 1
            ready.extend(early.pop(target, ()))
    return steps


def unknown(path: KeyPath, kind: str, name: str, known: Collection[str]) -> Problem:
    """The problem of a name that nothing defines."""
    return Problem(path, f"unknown {kind} {quoted(name)}; {suggestion(name, known)}")


def _check_rules(scenario: Scenario) -> Iterator[Problem]:
    rules: tuple[tuple[str, str, Collection[str]], ...] = (
        ("with_services", "service", scenario.services),
        ("apart_from_services", "service", scenario.services),
        ("on_hosts", "host", scenario.hosts),
        ("off_hosts", "host", scenario.hosts),
    )
    for name, service in scenario.services.items():
        for rule, kind, known in rules:
            for index, other in enumerate(getattr(service, rule)):
                if other not in known:
                    yield unknown(("services", name, rule, index), kind, other, known)


def _check_autoscalers(scenario: Scenario) -> Iterator[Problem]:
    for name, service in scenario.services.items():
        if (rule := service.autoscaler) is None:
            continue
        path = ("services", name, "autoscaler")
        if not (service.cpu_request_millicores or service.cpu_limit_millicores):
            message = f"{quoted(name)} has no CPU request or limit to compare its use with"
            yield Problem(path, f"{message}; give it one")
        if not rule.min_replicas <= service.replicas <= rule.max_replicas:
            yield Problem(
                path,
                f"{quoted(name)} starts with {service.replicas} replicas, which is not from "
                f"min_replicas ({rule.min_replicas}) to max_replicas ({rule.max_replicas}); "
                "change one of the three",
            )


def _check_chains(scenario: Scenario, steps: dict[str, list[Step]]) -> Iterator[Problem]:
    for name, chain in scenario.chains.items():
        for field, message in traffic_mistakes(chain):
            yield Problem(("chains", name, field), message)
        uses: dict[EndpointName, KeyPath] = {chain.entry: ("chains", name, "entry")}
        reached = {step.call for step in steps[name]}
        for index, call in enumerate(chain.calls):
            path = ("chains", name, "calls", index)
            uses.setdefault(call.target, (*path, "target"))
            if index not in reached:
                yield Problem(
                    (*path, "source"),
                    f"no request gets to {quoted('.'.join(call.source))} from the entry, "
                    f"{quoted('.'.join(chain.entry))}; add a call to it, or remove this one",
                )
        for (service, endpoint), place_of_use in uses.items():
            found = scenario.services.get(service)
            if found is None:
                yield unknown(place_of_use, "service", service, scenario.services)
            elif endpoint not in found.endpoints:
                yield unknown(place_of_use, "endpoint", endpoint, found.endpoints)
            elif not found.replicas:
                message = f"chain {quoted(name)} uses {quoted(service)}, which has no replicas"
                yield Problem(("services", service, "replicas"), f"{message}; give it one or more")


def _check_links(scenario: Scenario, topology: Topology) -> Iterator[Problem]:
    nodes = {**scenario.hosts, **topology.routers}
    neighbours: dict[str, set[str]] = {node: set() for node in nodes}
    for index, link in enumerate(topology.links):
        path = ("topology", "links", index)
        if strangers := [end for end in (link.source, link.target) if end not in nodes]:
            yield unknown(path, "node", strangers[0], nodes)
        elif link.source in scenario.hosts and link.target in scenario.hosts:
            yield Problem(path, "joins two hosts; put a router between them")
        else:
            neighbours[link.source].add(link.target)
            neighbours[link.target].add(link.source)
    for name, router in topology.routers.items():
        path_of_router = ("topology", "routers", name)
        if name in scenario.hosts:
            yield Problem(path_of_router, "a host has the same name; rename one")
        elif router.ports and len(neighbours[name]) > router.ports:
            yield Problem(
                (*path_of_router, "ports"),
                f"router {quoted(name)} has {len(neighbours[name])} neighbours and only "
                f"{router.ports} ports; give it more",
            )


def _check_size(
    scenario: Scenario, steps: dict[str, list[Step]], traffic: dict[str, Traffic]
) -> Iterator[Problem]:
    services = scenario.services
    rules = {name: s.autoscaler for name, s in services.items() if s.autoscaler}
    peaks = {n: rules[n].max_replicas if n in rules else s.replicas for n, s in services.items()}
    if (replicas := sum(peaks.values())) > MAX_REPLICAS:
        message = f"the run has {replicas:,} replicas, and the limit is {MAX_REPLICAS:,}; use fewer"
        yield Problem(("services", max(peaks, key=peaks.__getitem__), "replicas"), message)
    span_s = max(each.span_s for each in traffic.values())
    checks = {name: span_s / rule.period_s * peaks[name] for name, rule in rules.items()}
    if sum(checks.values()) > MAX_AUTOSCALER_CHECKS:
        yield Problem(
            ("services", max(checks, key=checks.__getitem__), "autoscaler", "period_s"),
            f"the autoscalers would check replicas {sum(checks.values()):,.0f} times, and the "
            f"limit is {MAX_AUTOSCALER_CHECKS:,}; lengthen the period",
        )
    requests = {name: traffic[name].batches * c.batch for name, c in scenario.chains.items()}
    threads = {
        name: count * sum(len(services[s].endpoints[e].threads) for (s, e), _, _ in steps[name])
        for name, count in requests.items()
    }
    for unit, counts, limit in (
        ("requests", requests, MAX_REQUESTS),
        ("thread runs", threads, MAX_THREAD_RUNS),
    ):
        if (total := sum(counts.values())) > limit:
            yield Problem(
                ("chains", max(counts, key=counts.__getitem__), "duration_s"),
                f"the run has {total:,} {unit}, and the limit is {limit:,}; shorten the duration",
            )
            return


def _check_reach(plan: Plan) -> Iterator[Problem]:
    checked = set()
    for name, chain in plan.scenario.chains.items():
        for call in chain.calls:
            services = sender, receiver = call.source[0], call.target[0]
            if services in checked:
                continue
            checked.add(services)
            if gap := plan.paths.first_gap(plan.placement[sender], plan.placement[receiver]):
                yield Problem(
                    ("topology", "links"),
                    f"host {quoted(gap[1])} is unreachable from {quoted(gap[0])}, and chain "
                    f"{quoted(name)} sends from {quoted(sender)} to {quoted(receiver)}; add the "
                    "missing link (links are directed, so list both ways)",
                )
