"""A scenario as typed values. Times are seconds, sizes bytes and CPU millicores."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Literal

from msgspec import Meta, Struct

MAX_HOSTS = 2_000
MAX_ROUTERS = 1_000
MAX_LINKS = 20_000
MAX_CORES = 1_024
MAX_SERVICES = 2_000
MAX_REPLICAS = 20_000
MAX_THREADS_PER_ENDPOINT = 1_024
MAX_CALLS_PER_CHAIN = 20_000
MAX_REQUESTS = 2_000_000
MAX_THREAD_RUNS = 10_000_000
MAX_SECONDS = 1e8
MAX_REPEATS = 1_000
MAX_AUTOSCALER_CHECKS = 1_000_000

CORE_MILLICORES = 1000.0
GIGABYTE = 2**30

Amount = Annotated[float, Meta(ge=0, le=1e18)]
Rate = Annotated[float, Meta(ge=1, le=1e18)]
Delay = Annotated[float, Meta(ge=0, le=MAX_SECONDS)]
Period = Annotated[float, Meta(gt=0, le=MAX_SECONDS)]
Millicores = Annotated[float, Meta(ge=1, le=1e9)]
Loss = Annotated[float, Meta(ge=0, lt=1)]
Coefficient = Annotated[float, Meta(ge=-100, le=100)]
Cores = Annotated[int, Meta(ge=1, le=MAX_CORES)]
Replicas = Annotated[int, Meta(ge=0, le=MAX_REPLICAS)]
Batch = Annotated[int, Meta(ge=1, le=MAX_REQUESTS)]
Algorithm = Literal["least-allocated", "first-fit", "first-fit-decreasing"]
Arrivals = Literal["even", "poisson", "bursty", "recorded"]
BurstFactor = Annotated[float, Meta(ge=1, le=1e6)]
ReplicaBound = Annotated[int, Meta(ge=1, le=MAX_REPLICAS)]
Utilisation = Annotated[float, Meta(ge=0.01, le=10)]
EndpointName = tuple[str, str]


class Thread(Struct, frozen=True, kw_only=True):
    """The work that one thread does for one request, as measured alone on a core."""

    instructions: Amount
    cpi: Amount = 1.0
    memory_accesses: Amount = 0.0
    cache_references: Amount = 0.0
    cache_misses: Amount = 0.0
    miss_penalty_cycles: Amount = 0.0
    disk_bytes: Amount = 0.0
    idle_s: Delay = 0.0
    cpu_usage: Amount = 1.0


class Endpoint(Struct, frozen=True, kw_only=True):
    """A function of a service. It starts all its threads at once and ends with the last."""

    threads: Annotated[Sequence[Thread], Meta(min_length=1, max_length=MAX_THREADS_PER_ENDPOINT)]
    timeout_s: Period | None = None


class Autoscaler(Struct, frozen=True, kw_only=True):
    """Changes a service's replicas during a run, like Kubernetes' Horizontal Pod Autoscaler.

    `target_utilisation` is a fraction of the CPU request, or of the limit if there is no request.
    """

    max_replicas: ReplicaBound
    min_replicas: ReplicaBound = 1
    target_utilisation: Utilisation = 0.8
    tolerance: Loss = 0.1
    period_s: Period = 15.0
    scale_down_window_s: Delay = 300.0
    startup_s: Delay = 0.0


class Service(Struct, frozen=True, kw_only=True):
    """A microservice: its endpoints, what each replica may use, and where replicas may go."""

    endpoints: Mapping[str, Endpoint]
    replicas: Replicas = 1
    cpu_request_millicores: Millicores | None = None
    cpu_limit_millicores: Millicores | None = None
    memory_bytes: Amount = 0.0
    storage_bytes: Amount = 0.0
    ingress_bytes_s: Rate | None = None
    egress_bytes_s: Rate | None = None
    ingress_latency_s: Delay = 0.0
    egress_latency_s: Delay = 0.0
    with_services: Sequence[str] = ()
    apart_from_services: Sequence[str] = ()
    on_hosts: Sequence[str] = ()
    off_hosts: Sequence[str] = ()
    disk_bytes_s: Rate | None = None
    autoscaler: Autoscaler | None = None


class Host(Struct, frozen=True, kw_only=True):
    """A machine. Without a figure, memory and storage are ample and the disk takes no time.

    `network_bytes_s` holds in each direction that has no bandwidth of its own.
    """

    cores: Cores
    clock_hz: Rate
    network_bytes_s: Rate = 1.25e9
    disk_bytes_s: Rate | None = None
    memory_bytes: Amount | None = None
    storage_bytes: Amount | None = None
    ingress_bytes_s: Rate | None = None
    egress_bytes_s: Rate | None = None


class Router(Struct, frozen=True, kw_only=True):
    """A router or switch. Its bandwidths are those of each port.

    `port_bytes_s` holds in each direction that has no bandwidth of its own.
    """

    latency_s: Delay = 0.0
    port_bytes_s: Rate | None = None
    ports: Annotated[int, Meta(ge=1)] | None = None
    ingress_bytes_s: Rate | None = None
    egress_bytes_s: Rate | None = None


class Link(Struct, frozen=True, kw_only=True):
    """One direction of a cable, between a router and a host or another router."""

    source: str
    target: str
    latency_s: Delay = 0.0


class Topology(Struct, frozen=True, kw_only=True):
    """Routers and links. The two errors are the fractions of replicas' bandwidth limits lost."""

    routers: Annotated[Mapping[str, Router], Meta(max_length=MAX_ROUTERS)]
    links: Annotated[Sequence[Link], Meta(max_length=MAX_LINKS)]
    egress_error: Loss = 0.0
    ingress_error: Loss = 0.0


class Call(Struct, frozen=True, kw_only=True):
    """When the (service, endpoint) `source` ends, it sends `size_bytes` and `target` starts."""

    source: EndpointName
    target: EndpointName
    size_bytes: Amount = 0.0


class Chain(Struct, frozen=True, kw_only=True):
    """The path of a request from the (service, endpoint) `entry`, and how often one comes.

    Batches come `interval_s` apart: exactly if `arrivals` is "even", and on average if it is
    "poisson" or "bursty". A burst has `burst_factor` times the mean rate, for `burst_s` on average
    (by default, ten intervals). "recorded" batches come at `arrival_times_s`, and need neither an
    interval nor a duration.
    """

    entry: EndpointName
    calls: Annotated[Sequence[Call], Meta(max_length=MAX_CALLS_PER_CHAIN)] = ()
    interval_s: Annotated[float, Meta(ge=1e-9, le=MAX_SECONDS)] | None = None
    duration_s: Period | None = None
    batch: Batch = 1
    arrivals: Arrivals = "even"
    burst_factor: BurstFactor = 4.0
    burst_s: Period | None = None
    arrival_times_s: Annotated[Sequence[Delay], Meta(max_length=MAX_REQUESTS)] = ()


class Scheduler(Struct, frozen=True, kw_only=True):
    """How replicas are placed. Only least-allocated reads the weights."""

    algorithm: Algorithm = "least-allocated"
    cpu_weight: Amount = 1.0
    memory_weight: Amount = 1.0
    storage_weight: Amount = 0.0
    ingress_weight: Amount = 0.0
    egress_weight: Amount = 0.0


class CacheModel(Struct, frozen=True, kw_only=True):
    """Extra cache misses, each `intercept + slope * ln(x)` (PerfSim's Eq. 10 and 11).

    x is the thread's millicores for `share_*`, and the threads on its core for `threads_*`. The
    defaults are those that PerfSim's authors measured on their Core i7 hosts.
    """

    share_slope: Coefficient = -0.02509033
    share_intercept: Coefficient = 0.17859156
    threads_slope: Coefficient = 0.033420389
    threads_intercept: Coefficient = 0.003341528


class Scenario(Struct, frozen=True, kw_only=True):
    """A deployment and its traffic. Without a topology, one ideal switch joins the hosts."""

    hosts: Annotated[Mapping[str, Host], Meta(min_length=1, max_length=MAX_HOSTS)]
    services: Annotated[Mapping[str, Service], Meta(max_length=MAX_SERVICES)]
    chains: Annotated[Mapping[str, Chain], Meta(min_length=1)]
    topology: Topology | None = None
    scheduler: Scheduler = Scheduler()
    cache_model: CacheModel = CacheModel()
    network_timeout_s: Period | None = None
