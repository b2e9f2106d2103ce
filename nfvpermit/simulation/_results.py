"""What a run found."""

from collections.abc import Sequence
from math import fsum

from msgspec import Struct

from nfvpermit._common.errors import InputError, quoted
from nfvpermit.simulation._arrivals import is_random
from nfvpermit.simulation._autoscaler import ScalingEvent
from nfvpermit.simulation._engine import Engine, Source
from nfvpermit.simulation._model import CORE_MILLICORES
from nfvpermit.simulation._overload import overloads
from nfvpermit.simulation._statistics import (
    Interval,
    mean_interval,
    percentile_interval,
    percentile_of,
)

_PERCENTILES = {"p50_latency_s": 50, "p95_latency_s": 95, "p99_latency_s": 99}


class ChainResult(Struct, frozen=True, kw_only=True):
    """One chain's requests. Latencies are of those that completed, and None if none did.

    After repeated runs the lists hold one run after another, and `confidence_intervals` has the
    95% interval of the mean and of each percentile, by the name of its field.
    """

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
    confidence_intervals: dict[str, Interval] = {}

    def percentile(self, percent: float) -> float | None:
        """The latency at a percentile from 0 to 100, interpolated between neighbours."""
        if not 0 <= percent <= 100:
            raise InputError(f"percent: {percent} is out of range; give 0 to 100")
        return percentile_of(sorted(self.latencies_s), percent)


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
    """A run. `placement` lists the host of each replica; `links` holds those that were used.

    `seeds` has the seed of each run, if any arrivals are random. `scaling` is of the first run.
    """

    placement: dict[str, list[str]]
    chains: dict[str, ChainResult]
    hosts: dict[str, HostUse]
    links: list[LinkUse]
    duration_s: float
    warnings: list[str]
    seeds: list[int] = []
    scaling: list[ScalingEvent] = []


class Run(Struct, frozen=True):
    """One run's result, and for each overloaded chain the reason."""

    result: Result
    overloads: dict[str, str]


def collect(engine: Engine) -> Run:
    """What an engine found in its run."""
    machines = engine.deployment.machines.values()
    traffic_s = max(source.traffic.span_s for source in engine.sources.values())
    last_event_s = max(engine.end_s, *(machine.changed_s for machine in machines))
    duration_s = max(traffic_s, last_event_s + engine.skipped_s)
    reasons = overloads(engine)
    chains = {name: _requests_of(s, name in reasons) for name, s in engine.sources.items()}
    hosts = _host_use(engine, duration_s)
    result = Result(
        placement={name: where for name, where in engine.plan.placement.items() if where},
        chains=chains,
        hosts=hosts,
        links=_link_use(engine, duration_s),
        duration_s=duration_s,
        warnings=_warnings(reasons, chains, hosts, engine.autoscaling.events),
        seeds=[engine.seed] if any(is_random(s.chain) for s in engine.sources.values()) else [],
        scaling=engine.autoscaling.events,
    )
    return Run(result, reasons)


def pool(runs: Sequence[Run]) -> Result:
    """Runs of one plan as one result: all their requests, and the mean of everything else."""
    results = [run.result for run in runs]
    first, total_s = results[0], fsum(result.duration_s for result in results)
    if len(runs) == 1:
        return first
    chains = {name: _pooled_chain([r.chains[name] for r in results]) for name in first.chains}
    hosts = {
        name: HostUse(
            cpu_utilisation=fsum(r.hosts[name].cpu_utilisation * r.duration_s for r in results)
            / total_s,
            disk_utilisation=fsum(r.hosts[name].disk_utilisation * r.duration_s for r in results)
            / total_s,
        )
        for name in first.hosts
    }
    uses: dict[tuple[str, str], list[tuple[LinkUse, float]]] = {}
    for result in results:
        for link in result.links:
            uses.setdefault((link.source, link.target), []).append((link, result.duration_s))
    links = [
        LinkUse(
            source=source,
            target=target,
            sent_bytes=fsum(link.sent_bytes for link, _ in found) / len(runs),
            utilisation=fsum(link.utilisation * seconds for link, seconds in found) / total_s,
        )
        for (source, target), found in uses.items()
    ]
    reasons = {name: why for run in reversed(runs) for name, why in run.overloads.items()}
    return Result(
        placement=first.placement,
        chains=chains,
        hosts=hosts,
        links=links,
        duration_s=total_s / len(runs),
        warnings=_warnings(reasons, chains, hosts, [e for r in results for e in r.scaling]),
        seeds=[seed for result in results for seed in result.seeds],
        scaling=first.scaling,
    )


def _requests_of(source: Source, overloaded: bool) -> ChainResult:
    latencies, arrivals, failures = [], [], []
    times, batch = source.batch_times_s, source.chain.batch
    for number, latency in enumerate(source.latencies_s):
        if latency is None:
            failures.append(times[number // batch])
        else:
            arrivals.append(times[number // batch])
            latencies.append(latency)
    return _chain_result(latencies, arrivals, failures, overloaded, {})


def _pooled_chain(runs: list[ChainResult]) -> ChainResult:
    samples = [sorted(run.latencies_s) for run in runs]
    intervals = {"mean_latency_s": mean_interval(samples)} | {
        field: percentile_interval(samples, percent) for field, percent in _PERCENTILES.items()
    }
    return _chain_result(
        [latency for run in runs for latency in run.latencies_s],
        [arrival for run in runs for arrival in run.arrivals_s],
        [arrival for run in runs for arrival in run.timed_out_arrivals_s],
        any(run.overloaded for run in runs),
        {field: interval for field, interval in intervals.items() if interval},
    )


def _chain_result(
    latencies: list[float],
    arrivals: list[float],
    failures: list[float],
    overloaded: bool,
    intervals: dict[str, Interval],
) -> ChainResult:
    ordered = sorted(latencies)
    return ChainResult(
        requests=len(latencies) + len(failures),
        timed_out=len(failures),
        overloaded=overloaded,
        mean_latency_s=fsum(latencies) / len(latencies) if latencies else None,
        p50_latency_s=percentile_of(ordered, 50),
        p95_latency_s=percentile_of(ordered, 95),
        p99_latency_s=percentile_of(ordered, 99),
        max_latency_s=percentile_of(ordered, 100),
        latencies_s=latencies,
        arrivals_s=arrivals,
        timed_out_arrivals_s=failures,
        confidence_intervals=intervals,
    )


def _host_use(engine: Engine, duration_s: float) -> dict[str, HostUse]:
    disk_s = dict.fromkeys(engine.deployment.machines, 0.0)
    for hop in engine.hops():
        disk_bytes = hop.visits * sum(kind.thread.disk_bytes for kind in hop.threads)
        disk_s[hop.replica.host] += disk_bytes / hop.replica.disk_bytes_s
    return {
        name: HostUse(
            cpu_utilisation=machine.used_millicore_s
            / (len(machine.cores) * CORE_MILLICORES * duration_s),
            disk_utilisation=disk_s[name] / duration_s,
        )
        for name, machine in engine.deployment.machines.items()
    }


def _link_use(engine: Engine, duration_s: float) -> list[LinkUse]:
    sent = dict.fromkeys(engine.deployment.links.values(), 0.0)
    for route in engine.deployment.routes.values():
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
        for (source, target), pipe in engine.deployment.links.items()
    ]


def _warnings(
    reasons: dict[str, str],
    chains: dict[str, ChainResult],
    hosts: dict[str, HostUse],
    scaling: list[ScalingEvent],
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
    short = {event.service: event for event in reversed(scaling) if event.replicas < event.wanted}
    warnings += [
        f"at {event.time_s:g} s the autoscaler of {quoted(name)} wanted {event.wanted} replicas, "
        f"and the hosts had room for {event.replicas}"
        for name, event in short.items()
    ]
    return warnings
