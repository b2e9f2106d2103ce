"""PerfSim's scenario JSON, key for key. Times are nanoseconds, but for `duration` and `*_s`."""

from collections import deque
from collections.abc import Iterator
from functools import cache
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct, field, inspect

from nfvpermit._common.schema import KeyPath
from nfvpermit.simulation._model import (
    MAX_CALLS_PER_CHAIN,
    MAX_LINKS,
    MAX_REQUESTS,
    MAX_SECONDS,
    MAX_SERVICES,
    MAX_THREADS_PER_ENDPOINT,
    Amount,
    Arrivals,
    Autoscaler,
    Batch,
    BurstFactor,
    CacheModel,
    Cores,
    Loss,
    Period,
    Rate,
    Replicas,
)

VERSION = 1
# The optional lists of an endpoint, and the field of a Thread that each fills.
THREAD_FIELDS = {
    "avg_cpi": "cpi",
    "memory_accesses": "memory_accesses",
    "single_core_isolated_cache_refs": "cache_references",
    "single_core_isolated_cache_misses": "cache_misses",
    "avg_cache_miss_penalty": "miss_penalty_cycles",
    "avg_cpu_usage": "cpu_usage",
    "avg_blkio_rw": "disk_bytes",
    "idle_time": "idle_s",
}

Nanoseconds = Annotated[float, Meta(ge=0, le=MAX_SECONDS * 1e9)]
Unsettable = Annotated[float, Meta(ge=-1, le=MAX_SECONDS * 1e9)] | None  # -1 stands for none
Bandwidth = Annotated[float, Meta(ge=-1, le=1e18)] | str | None
Id = str | int


class EndpointEntry(Struct):
    """Each list has one item for each thread."""

    instructions: Annotated[list[Amount], Meta(min_length=1, max_length=MAX_THREADS_PER_ENDPOINT)]
    avg_cpi: list[Amount] | None = None
    memory_accesses: list[Amount] | None = None
    single_core_isolated_cache_refs: list[Amount] | None = None
    single_core_isolated_cache_misses: list[Amount] | None = None
    avg_cache_miss_penalty: list[Amount] | None = None
    avg_cpu_usage: list[Amount] | None = None
    avg_blkio_rw: list[Amount] | None = None
    idle_time: list[Nanoseconds] | None = None
    request_timeout: Unsettable = None


class HostType(Struct):
    cores_count: Cores
    cpu_clock_rate: Rate
    network_bandwidth: Rate = 1.25e9
    memory_capacity: Amount | None = None
    storage_capacity: Amount | None = None
    storage_speed: Amount | None = None
    ingress_bw: Rate | None = None
    egress_bw: Rate | None = None
    ram_speed: Any = None


class RouterType(Struct):
    latency: Nanoseconds = 0.0
    bandwidth: Rate | None = None
    ports_count: Annotated[int, Meta(ge=1)] | None = None
    ingress_bw: Rate | None = None
    egress_bw: Rate | None = None


class LinkType(Struct):
    latency: Nanoseconds = 0.0


class TrafficType(Struct):
    arrival_interval_ns: Annotated[float, Meta(ge=1, le=MAX_SECONDS * 1e9)] | None = None
    duration: Period | None = None
    parallel_user: Batch = 1
    arrivals: Arrivals | None = None
    burst_factor: BurstFactor | None = None
    burst_s: Period | None = None
    arrival_times_s: Annotated[list[Amount], Meta(max_length=MAX_REQUESTS)] | None = None
    arrivals_file: str | None = None


class Prototypes(Struct):
    microservices: Annotated[dict[str, dict[str, EndpointEntry]], Meta(max_length=MAX_SERVICES)]
    hosts: dict[str, HostType]
    traffics: dict[str, TrafficType]
    routers: dict[str, RouterType] = {}
    links: dict[str, LinkType] = {}


class Equipments(Struct):
    hosts: dict[str, str]
    routers: dict[str, str] = {}


class TopologyNode(Struct):
    type: Literal["host", "router"]
    name: str | None = None


class TopologyEdge(Struct):
    connection: tuple[Id, Id]
    link_type: str | None = None


class TopologyEntry(Struct):
    nodes: dict[str, TopologyNode]
    edges: Annotated[dict[str, TopologyEdge], Meta(max_length=MAX_LINKS)] = {}
    egress_err: Loss = 0.0
    ingress_err: Loss = 0.0


class ChainNode(Struct):
    microservice: str
    endpoint: str


class ChainEdge(Struct):
    connection: tuple[Id, Id]
    request_size: Amount = 0.0


class ChainEntry(Struct):
    nodes: Annotated[dict[str, ChainNode], Meta(min_length=1)]
    edges: Annotated[dict[str, ChainEdge], Meta(max_length=MAX_CALLS_PER_CHAIN)] = {}
    entry: Id | None = None


class Allocation(Struct):
    cpu_requests: Annotated[float, Meta(ge=-1, le=1e9)] | None = None
    cpu_limits: Annotated[float, Meta(ge=-1, le=1e9)] | None = None
    memory_capacity: Amount = 0.0
    blkio_capacity: Amount = 0.0
    ingress_bw: Bandwidth = None
    egress_bw: Bandwidth = None
    ingress_latency: Nanoseconds = 0.0
    egress_latency: Nanoseconds = 0.0
    blkio_bw: Bandwidth = None


class Weights(Struct):
    w_cpu: Amount = 1.0
    w_mem: Amount = 1.0
    w_blkio: Amount = 0.0
    w_ingress: Amount = 0.0
    w_egress: Amount = 0.0


class PlacementEntry(Struct):
    algorithm_class: str | None = None
    classpath: str | None = None
    options: Weights | None = None


class Rule(Struct):
    microservice: list[str] = []
    host: list[Id] = []


class Ruleset(Struct):
    affinity: Rule = field(default_factory=Rule)
    anti_affinity: Rule = field(default_factory=Rule, name="anti-affinity")


class ChainTraffic(Struct):
    traffic_type: str


class TrafficScenario(Struct):
    service_chains: Annotated[dict[str, ChainTraffic], Meta(min_length=1)]
    name: Any = None


class Scaling(Struct):
    replica_count: Replicas | None = None
    resource_allocation_scenario: str | None = None
    autoscaler: Autoscaler | None = None


class ScalingEntry(Struct):
    microservice: dict[str, Scaling]


class AffinityChoice(Struct):
    affinity_ruleset: str | None = None


class AffinityEntry(Struct):
    microservice: dict[str, AffinityChoice]


class ScenarioEntry(Struct):
    traffic_scenario: TrafficScenario
    scaling_scenarios: list[ScalingEntry] | None = None
    affinity_scenarios: list[AffinityEntry] = []
    topology: str | None = None
    placement_algorithm: str | None = None
    network_timeout: Unsettable = None
    name: Any = None
    debug: Any = None


class ScenarioDocument(Struct):
    prototypes: Prototypes
    equipments: Equipments
    service_chains: dict[str, ChainEntry]
    simulation_scenarios: Annotated[dict[str, ScenarioEntry], Meta(min_length=1)]
    topologies: dict[str, TopologyEntry] = {}
    resource_allocation_scenarios: dict[str, Allocation] = {}
    placement_algorithms: dict[str, PlacementEntry] = {}
    affinity_rulesets: dict[str, Ruleset] = {}
    cache_model: CacheModel = CacheModel()
    storage_driver: Any = None
    version: Annotated[int, Meta(ge=1)] = VERSION


def unknown_keys(data: object) -> Iterator[tuple[KeyPath, list[str]]]:
    """Each key that the format does not have, with the keys that its table may hold."""
    queue: deque[tuple[Any, inspect.Type, KeyPath]] = deque([(data, _document_type(), ())])
    while queue:
        value, kind, path = queue.popleft()
        if isinstance(kind, inspect.UnionType):
            queue.extend((value, option, path) for option in kind.types)
        elif isinstance(kind, inspect.StructType) and isinstance(value, dict):
            fields = {known.encode_name: known.type for known in kind.fields}
            for key, item in value.items():
                if key not in fields:
                    yield (*path, key), list(fields)
                elif isinstance(item, dict) or key.endswith("_scenarios"):
                    queue.append((item, fields[key], (*path, key)))
        elif isinstance(kind, inspect.DictType) and isinstance(value, dict):
            queue.extend((item, kind.value_type, (*path, key)) for key, item in value.items())
        elif isinstance(kind, inspect.ListType) and isinstance(value, list):
            queue.extend((item, kind.item_type, (*path, i)) for i, item in enumerate(value))


@cache
def _document_type() -> inspect.Type:
    return inspect.type_info(ScenarioDocument)
