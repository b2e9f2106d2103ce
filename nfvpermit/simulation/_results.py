"""What a run found."""

from math import fsum

from msgspec import Struct

from nfvpermit._common.errors import InputError, quoted
from nfvpermit.simulation._engine import Engine, Source
from nfvpermit.simulation._model import CORE_MILLICORES
from nfvpermit.simulation._overload import overloads


class ChainResult(Struct, frozen=True, kw_only=True):
    """One chain's requests. Latencies are of those that completed, and None if none did."""

    requests: int
    timed_out: int
    overloaded: bool
    mean_latency_s: float | None
    p50_latency_s: float | None
    p95_latency_s: float | None
    p99_latency_s: float | None
    max_latency_s: float | None
    latencies_s: list[float]
    arrivals_s: list[float]
    timed_out_arrivals_s: list[float]

    def percentile(self, percent: float) -> float | None:
        """The latency at a percentile from 0 to 100, interpolated between neighbours."""
        if not 0 <= percent <= 100:
            raise InputError(f"percent: {percent} is out of range; give 0 to 100")
        return _percentile(sorted(self.latencies_s), percent)


class HostUse(Struct, frozen=True, kw_only=True):
    """The shares of a host's cores and disk in use, averaged over the run."""

    cpu_utilisation: float
    disk_utilisation: float


class LinkUse(Struct, frozen=True, kw_only=True):
    """What a directed link carried, and the share of its bandwidth that is over the run."""

    source: str
    target: str
    sent_bytes: float
    utilisation: float


class Result(Struct, frozen=True, kw_only=True):
    """A run. `placement` lists the host of each replica; `links` holds those that were used."""

    placement: dict[str, list[str]]
    chains: dict[str, ChainResult]
    hosts: dict[str, HostUse]
    links: list[LinkUse]
    duration_s: float
    warnings: list[str]


def collect(engine: Engine) -> Result:
    """The result of an engine that has run."""
    traffic_s = max(s.batches * s.chain.interval_s for s in engine.sources.values())
    last_event_s = max(engine.end_s, *(m.changed_s for m in engine.machines.values()))
    duration_s = max(traffic_s, last_event_s + engine.skipped_s)
    reasons = overloads(engine)
    chains = {name: _chain_result(s, name in reasons) for name, s in engine.sources.items()}
    hosts = _host_use(engine, duration_s)
    return Result(
        placement={name: where for name, where in engine.plan.placement.items() if where},
        chains=chains,
        hosts=hosts,
        links=_link_use(engine, duration_s),
        duration_s=duration_s,
        warnings=_warnings(reasons, chains, hosts),
    )


def _chain_result(source: Source, overloaded: bool) -> ChainResult:
    latencies, arrivals, failures = [], [], []
    for number, latency in enumerate(source.latencies_s):
        arrival_s = number // source.chain.batch * source.chain.interval_s
        if latency is None:
            failures.append(arrival_s)
        else:
            arrivals.append(arrival_s)
            latencies.append(latency)
    ordered = sorted(latencies)
    return ChainResult(
        requests=len(source.latencies_s),
        timed_out=len(failures),
        overloaded=overloaded,
        mean_latency_s=fsum(latencies) / len(latencies) if latencies else None,
        p50_latency_s=_percentile(ordered, 50),
        p95_latency_s=_percentile(ordered, 95),
        p99_latency_s=_percentile(ordered, 99),
        max_latency_s=_percentile(ordered, 100),
        latencies_s=latencies,
        arrivals_s=arrivals,
        timed_out_arrivals_s=failures,
    )


def _percentile(ordered: list[float], percent: float) -> float | None:
    if not ordered:
        return None
    index, fraction = divmod((len(ordered) - 1) * percent / 100, 1)
    low, high = ordered[int(index)], ordered[min(int(index) + 1, len(ordered) - 1)]
    return low + (high - low) * fraction


def _host_use(engine: Engine, duration_s: float) -> dict[str, HostUse]:
    disk_s = dict.fromkeys(engine.machines, 0.0)
    for hop in engine.hops():
        disk_s[hop.replica.host] += hop.visits * sum(kind.disk_s for kind in hop.threads)
    return {
        name: HostUse(
            cpu_utilisation=machine.used_millicore_s
            / (len(machine.cores) * CORE_MILLICORES * duration_s),
            disk_utilisation=disk_s[name] / duration_s,
        )
        for name, machine in engine.machines.items()
    }


def _link_use(engine: Engine, duration_s: float) -> list[LinkUse]:
    sent = dict.fromkeys(engine.links.values(), 0.0)
    for route in engine.routes.values():
        for pipe in route.pipes:
            if pipe in sent:
                sent[pipe] += route.sent_bytes
    return [
        LinkUse(
            source=source,
            target=target,
            sent_bytes=sent[pipe],
            utilisation=sent[pipe] / (pipe.bytes_s * duration_s),
        )
        for (source, target), pipe in engine.links.items()
    ]


def _warnings(
    reasons: dict[str, str], chains: dict[str, ChainResult], hosts: dict[str, HostUse]
) -> list[str]:
    warnings = [f"chain {quoted(name)} is overloaded: {why}" for name, why in reasons.items()]
    warnings += [
        f"chain {quoted(name)}: {chain.timed_out:,} of {chain.requests:,} requests timed out, "
        "and are left out of its latencies"
        for name, chain in chains.items()
        if chain.timed_out
    ]
    warnings += [
        f"the disk of {quoted(name)} is asked for {use.disk_utilisation:.0%} of its speed; the "
        "model does not queue disk work, so real latencies will be longer"
        for name, use in hosts.items()
        if use.disk_utilisation > 1
    ]
    return warnings
