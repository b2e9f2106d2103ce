"""A chain plan as a scenario for the simulator, and the latency that it then finds.

Each core is a host, each replica a service on it, and each packet a request. The hosts are joined
by one switch whose latency is the hop delay. An element's `base` is CPU that it uses whatever the
traffic, so it slows its core; the rest of its share is divided among its packets.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from itertools import pairwise
from statistics import fmean, quantiles
from typing import Any, Literal, NamedTuple

from msgspec import Struct

from nfvpermit._common.errors import InputError, quoted
from nfvpermit.chains import ChainGraph, ChainPlan
from nfvpermit.chains.internal import Route, names_by_core, routes_of

DEFAULT_PACKETS = 20_000
MAX_PACKETS = 1_000_000
MAX_PACKET_BYTES = 2**20
SCENARIO_ID = "plan"
_DEFAULT_PACKET_BYTES = 512
_CLOCK_HZ = 1e9  # so an instruction is a nanosecond of a free core
_LEAST_SPEED = 1e-3  # of a core whose elements' bases fill it
_LONGEST_S = 1e7

ArrivalKind = Literal["even", "poisson", "bursty"]
Document = dict[str, Any]


class Traffic(NamedTuple):
    """The packets to simulate. Without `packet_bytes`, a chain's first element gives their size."""

    arrivals: ArrivalKind = "poisson"
    packets: int = DEFAULT_PACKETS
    packet_bytes: int | None = None
    seed: int = 0


class Latency(Struct, frozen=True, kw_only=True):
    """One chain's packets, over all its routes."""

    packets: int
    mean_latency_s: float
    p50_latency_s: float
    p99_latency_s: float
    overloaded: bool


Latencies = dict[str, Latency]


def latencies(
    graph: ChainGraph,
    plan: ChainPlan,
    traffic: Traffic,
    source: str = "the simulation",
    progress: Callable[[int, int], None] | None = None,
) -> Latencies:
    """Simulate a plan. A chain without traffic is left out."""
    from nfvpermit.simulation import simulate
    from nfvpermit.simulation.internal import load_plans

    loaded = load_plans(scenario_of(graph, plan, traffic), source, None).plans[SCENARIO_ID]
    result = simulate(loaded.scenario, seed=traffic.seed, progress=progress)
    by_chain = defaultdict(list)
    for route in _busy_routes(graph, plan):
        by_chain[route.chain].append(result.chains[route.name])
    found = {}
    for name, routes in by_chain.items():
        seconds = [latency for route in routes for latency in route.latencies_s]
        cuts = quantiles(seconds, n=100, method="inclusive") if len(seconds) > 1 else seconds * 99
        found[name] = Latency(
            packets=len(seconds),
            mean_latency_s=fmean(seconds),
            p50_latency_s=cuts[49],
            p99_latency_s=cuts[98],
            overloaded=any(route.overloaded for route in routes),
        )
    return found


def scenario_of(graph: ChainGraph, plan: ChainPlan, traffic: Traffic) -> Document:
    """The content of a scenario file that runs this plan."""
    routes = _busy_routes(graph, plan)
    if not routes:
        raise InputError("no chain has traffic, so there is nothing to simulate; give one a rate")
    first = {chain.name: chain.path[0] for chain in graph.chains}
    sizes = {r.name: traffic.packet_bytes or _packet_bytes(graph, first[r.chain]) for r in routes}
    packets_s = {route.name: route.rate_mbyte_s * 1e6 / sizes[route.name] for route in routes}
    duration_s = min(traffic.packets / math.fsum(packets_s.values()), _LONGEST_S)
    services, bases = _services(graph, plan, routes, sizes)
    hosts = {
        _host(core): _host_type(graph.cores_per_group, math.fsum(bases[name] for name in names))
        for core, names in names_by_core(plan).items()
    }
    traffics = {
        name: {
            "arrivals": traffic.arrivals,
            "arrival_interval_ns": 1e9 * min(1 / rate, _LONGEST_S),
            "duration": duration_s,
        }
        for name, rate in packets_s.items()
    }
    scenario = {
        "traffic_scenario": {"service_chains": {name: {"traffic_type": name} for name in traffics}},
        "affinity_scenarios": [
            {"microservice": {n: {"affinity_ruleset": _host(plan.placement[n])} for n in services}}
        ],
    }
    return {
        "version": 1,
        "comment": "A plan of nfvpermit chain: a host is a core, and a request is a packet.",
        "prototypes": {
            "microservices": services,
            "hosts": hosts,
            "routers": {"switch": {"latency": graph.hop_delay_ms * 1e6}},
            "traffics": traffics,
        },
        "equipments": {"hosts": {name: name for name in hosts}, "routers": {"switch": "switch"}},
        "topologies": {"cores": _star(list(hosts))},
        "service_chains": {r.name: _chain(r.path, _endpoint(sizes[r.name])) for r in routes},
        "affinity_rulesets": {name: {"affinity": {"host": [name]}} for name in hosts},
        "simulation_scenarios": {SCENARIO_ID: scenario},
    }


def _busy_routes(graph: ChainGraph, plan: ChainPlan) -> list[Route]:
    return [route for route in routes_of(graph, plan) if route.rate_mbyte_s > 0]


def _packet_bytes(graph: ChainGraph, element: str) -> float:
    size = graph.processes.get(element, {}).get("packet_bytes", _DEFAULT_PACKET_BYTES)
    if type(size) not in (int, float) or not 1 <= size <= MAX_PACKET_BYTES:
        raise InputError(
            f"processes: element {quoted(element)} has packet_bytes = {quoted(size)}; "
            f"give a number from 1 to {MAX_PACKET_BYTES:,}"
        )
    return float(size)


def _services(
    graph: ChainGraph, plan: ChainPlan, routes: Sequence[Route], sizes: dict[str, float]
) -> tuple[Document, dict[str, float]]:
    """Each replica's work for a packet of each size, and the CPU that it uses without packets."""
    bases = {name: graph.elements[element].share_at(0) for name, element in plan.elements.items()}
    rates: dict[str, float] = defaultdict(float)
    for route in routes:
        for name in route.path:
            rates[name] += route.rate_mbyte_s
    services: Document = defaultdict(dict)
    for route in routes:
        for name in route.path:
            seconds = (plan.shares[name] - bases[name]) / rates[name] * sizes[route.name] / 1e6
            services[name][_endpoint(sizes[route.name])] = {"instructions": [seconds * _CLOCK_HZ]}
    return dict(services), bases


def _host(core: int) -> str:
    return f"core{core}"


def _endpoint(packet_bytes: float) -> str:
    return f"{packet_bytes:.10g} bytes"


def _host_type(cores: int, base: float) -> Document:
    return {"cores_count": cores, "cpu_clock_rate": _CLOCK_HZ * max(1 - base / cores, _LEAST_SPEED)}


def _star(hosts: list[str]) -> Document:
    ends = [pair for host in hosts for pair in ([host, "switch"], ["switch", host])]
    return {
        "nodes": {"switch": {"type": "router"}} | {host: {"type": "host"} for host in hosts},
        "edges": {str(number): {"connection": pair} for number, pair in enumerate(ends)},
    }


def _chain(path: Sequence[str], endpoint: str) -> Document:
    """Its edges carry no bytes, as the hop delay is the whole cost of a hop."""
    return {
        "nodes": {name: {"microservice": name, "endpoint": endpoint} for name in path},
        "edges": {str(n): {"connection": list(pair)} for n, pair in enumerate(pairwise(path))},
    }
