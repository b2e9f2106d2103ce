"""Which chains ask for more than something can give, and what that is."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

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
    streams = {name: source for name, source in engine.sources.items() if source.batches > 1}
    demands = {name: _demand(source) for name, source in streams.items()}
    total: dict[_Resource, float] = defaultdict(float)
    for demand in demands.values():
        for resource, share in demand.items():
            total[resource] += share
    reasons = {}
    for name, demand in demands.items():
        worst = max(demand, key=total.__getitem__)
        if total[worst] > _FULL:
            reasons[name] = f"the traffic needs {total[worst]:.0%} of {worst.name}"
        elif _keeps_slowing(streams[name]):
            reasons[name] = f"it keeps slowing down, with {total[worst]:.0%} of {worst.name} needed"
    return reasons


def _demand(source: Source) -> dict[_Resource, float]:
    """The share of each resource that a chain's traffic needs while it lasts."""
    span_s = source.batches * source.chain.interval_s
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
    millicore_s = share * sum(machine.seconds(kind, share, 1) for kind in hop.threads)
    host_millicores = len(machine.cores) * CORE_MILLICORES
    if quota.is_limit:
        yield _Resource(quota, f"the CPU limit of {replica.name}"), millicore_s / quota.millicores
    yield _Resource(machine, f"the cores of {replica.host}"), millicore_s / host_millicores
    for pipe in hop.route.pipes if hop.route else ():
        yield _Resource(pipe, pipe.name), hop.stage.size_bytes / pipe.bytes_s


def _keeps_slowing(source: Source) -> bool:
    """Catches what the sums miss, such as threads that slow each other through the cache.

    A chain that is merely long also fills up at first, but its latency stays the same.
    """
    chain = source.chain
    latencies = [latency or 0.0 for latency in source.latencies_s]

    def backlog_after(batches: int) -> int:
        return sum(
            latency > (batches - number // chain.batch) * chain.interval_s
            for number, latency in enumerate(latencies[: batches * chain.batch])
        )

    return (
        source.batches >= _LEAST_BATCHES_FOR_A_TREND
        and latencies[len(latencies) // 2] > _GROWTH * latencies[0] > 0
        and backlog_after(source.batches)
        > _GROWTH * backlog_after(source.batches // 2) + chain.batch
    )
