"""Which chains ask for more than something can give, and what that is."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator
from math import sqrt
from typing import NamedTuple

from nfvpermit.simulation._arrivals import dispersion, is_random
from nfvpermit.simulation._engine import Engine, Hop, Source
from nfvpermit.simulation._model import CORE_MILLICORES

_FULL = 1 + 1e-6
_LEAST_BATCHES_FOR_A_TREND = 12
_GROWTH = 1.5


class _Resource(NamedTuple):
    identity: object
    name: str


def overloads(engine: Engine) -> dict[str, str]:
    """The reason for each overloaded chain. A single batch is a burst, and never an overload."""
    streams = {name: source for name, source in engine.sources.items() if _is_stream(source)}
    demands = {name: _demand(source) for name, source in streams.items()}
    total: dict[_Resource, float] = defaultdict(float)
    for demand in demands.values():
        for resource, share in demand.items():
            total[resource] += share
    reasons = {}
    for name, demand in demands.items():
        worst = max(demand, key=total.__getitem__)
        # Even arrivals can use all of a resource. Random ones then queue without bound.
        if total[worst] > (1 / _FULL if is_random(streams[name].chain) else _FULL):
            reasons[name] = f"the traffic needs {total[worst]:.0%} of {worst.name}"
        elif _keeps_slowing(streams[name]):
            reasons[name] = f"it keeps slowing down, with {total[worst]:.0%} of {worst.name} needed"
    return reasons


def _is_stream(source: Source) -> bool:
    return source.batch_times_s[-1] > source.batch_times_s[0]


def _demand(source: Source) -> dict[_Resource, float]:
    """The share of each resource that a chain's traffic needs while it lasts.

    Random arrivals count at their mean rate, so that a run which drew a few more is no overload.
    """
    span_s = len(source.batch_times_s) * source.traffic.interval_s
    demand: dict[_Resource, float] = defaultdict(float)
    for stage in source.stages:
        for hop in stage.hops.values():
            for resource, seconds in _costs(hop):
                demand[resource] += hop.visits * seconds / span_s
    return demand


def _costs(hop: Hop) -> Iterator[tuple[_Resource, float]]:
    """For how long one undisturbed visit would fill each resource."""
    replica, machine, quota = hop.replica, hop.replica.machine, hop.replica.quota
    share = min(quota.millicores, CORE_MILLICORES) if quota.is_limit else CORE_MILLICORES
    millicore_s = share * sum(1 / machine.core_model.rate(kind, share, 1) for kind in hop.threads)
    host_millicores = len(machine.cores) * CORE_MILLICORES
    if quota.is_limit:
        yield _Resource(quota, f"the CPU limit of {replica.name}"), millicore_s / quota.millicores
    yield _Resource(machine, f"the cores of {replica.host}"), millicore_s / host_millicores
    if (limit := replica.disk_limit) is not None:
        disk_bytes = sum(kind.thread.disk_bytes for kind in hop.threads)
        yield _Resource(limit, f"the disk limit of {replica.name}"), disk_bytes / limit.bytes_s
    for pipe in hop.route.pipes if hop.route else ():
        yield _Resource(pipe, pipe.name), hop.stage.size_bytes / pipe.bytes_s


def _keeps_slowing(source: Source) -> bool:
    """Catches what the sums miss, such as threads that slow each other through the cache.

    A chain that is merely long also fills up at first, but its latency stays the same.
    """
    batch, times = source.chain.batch, source.batch_times_s
    latencies = [latency or 0.0 for latency in source.latencies_s]
    count = len(times)
    if count < _LEAST_BATCHES_FOR_A_TREND:
        return False
    if not latencies[len(latencies) // 2] > _GROWTH * latencies[0] > 0:
        return False
    ends = sorted([times[number // batch] + latency for number, latency in enumerate(latencies)])

    def backlog_before(number: int) -> int:
        time = times[number] if number < count else source.traffic.span_s
        return number * batch - bisect_right(ends, time)

    if source.chain.arrivals == "even":
        return backlog_before(count) > _GROWTH * backlog_before(count // 2) + batch
    # Uneven arrivals build backlogs that clear again, so compare the low points, with a margin
    # for a queue's random walk.
    early = min(map(backlog_before, range(count // 4, count // 2)))
    late = min(map(backlog_before, range(count - count // 4, count)))
    return (
        late > _GROWTH * early + 2 * sqrt(count * dispersion(source.chain, source.traffic)) * batch
    )
