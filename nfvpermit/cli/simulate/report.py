"""Simulation results as tables and CSV."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from heapq import merge
from pathlib import Path

from rich.console import RenderableType

from nfvpermit._common.csv_file import write_csv
from nfvpermit.cli._output import table
from nfvpermit.simulation import ChainResult, LinkUse, Result

_MAX_ROWS_OF_DETAIL = 12
_LATENCY_COLUMNS = (">Requests", ">Mean", ">p50", ">p95", ">p99", ">Max")
_SUMMARY_FIELDS = (
    "requests",
    "timed_out",
    "overloaded",
    "mean_latency_s",
    "p50_latency_s",
    "p95_latency_s",
    "p99_latency_s",
    "max_latency_s",
)
_INTERVAL_FIELDS = ("mean_latency_s", "p50_latency_s", "p95_latency_s", "p99_latency_s")


def duration(seconds: float | None) -> str:
    """A latency in the unit that suits it, to four digits."""
    if seconds is None:
        return "-"
    for unit, size in (("s", 1), ("ms", 1e-3), ("us", 1e-6)):
        if seconds >= size * 0.99995:
            count = seconds / size
            return f"{count:,.0f} {unit}" if count >= 999.95 else f"{count:#.4g} {unit}"
    return f"{seconds * 1e9:.0f} ns"


def link_name(link: LinkUse) -> str:
    """A directed link as tables and plots name it."""
    return f"{link.source} -> {link.target}"


def tables(results: Mapping[str, Result]) -> Iterator[RenderableType]:
    """One run in detail, or several side by side."""
    if len(results) > 1:
        yield from _comparison(results)
    else:
        [(name, result)] = results.items()
        rows = (row for chain, found in result.chains.items() for row in _rows(chain, found))
        title = f"Latency in scenario {name}"
        yield table(["Chain", *_LATENCY_COLUMNS, "State"], rows, title=title)
        yield from _hosts(result)
        yield from _links(result)
        yield from _scaling(result)
    seeds = max((result.seeds for result in results.values()), key=len)
    if len(seeds) == 1:
        yield ""
        yield f"Random arrivals, seed {seeds[0]}. --repeats 10 shows how much the figures vary."
    elif seeds:
        yield ""
        yield f"Random arrivals, {len(seeds)} runs with the seeds {seeds[0]} to {seeds[-1]}."


def write_requests(path: Path, runs: Mapping[str, Sequence[Result]]) -> None:
    """A row for each request, in order of arrival. One that timed out has no latency."""
    has_seeds = any(results[0].seeds for results in runs.values())

    def rows(name: str, result: Result) -> Iterator[tuple[object, ...]]:
        seed = [next(iter(result.seeds), None)] * has_seeds
        for chain, found in result.chains.items():
            completed = zip(found.arrivals_s, found.latencies_s, strict=True)
            failed = ((arrival, None) for arrival in found.timed_out_arrivals_s)
            for arrival, latency in merge(completed, failed, key=lambda row: row[0]):
                yield name, chain, _cell(arrival), _cell(latency), int(latency is None), *seed

    columns = ["scenario", "chain", "arrival_s", "latency_s", "timed_out"] + ["seed"] * has_seeds
    every = (row for name, results in runs.items() for r in results for row in rows(name, r))
    write_csv(path, columns, every)


def write_summary(path: Path, results: Mapping[str, Result]) -> None:
    """A row for each run and chain. Repeated runs add the ends of each interval."""
    is_repeated = any(len(result.seeds) > 1 for result in results.values())
    ranged = _INTERVAL_FIELDS if is_repeated else ()
    rows = (
        [
            name,
            chain,
            *(_cell(getattr(found, field)) for field in _SUMMARY_FIELDS),
            _cell(max(use.cpu_utilisation for use in result.hosts.values())),
            _cell(max((link.utilisation for link in result.links), default=0.0)),
            *(
                _cell(end)
                for f in ranged
                for end in found.confidence_intervals.get(f, (None, None))
            ),
        ]
        for name, result in results.items()
        for chain, found in result.chains.items()
    )
    busiest = ["max_cpu_utilisation", "max_link_utilisation"]
    ends = [f"{f.removesuffix('_s')}_{end}_s" for f in ranged for end in ("low", "high")]
    write_csv(path, ["scenario", "chain", *_SUMMARY_FIELDS, *busiest, *ends], rows)


def _cell(value: float | None) -> float | None:
    """Twelve digits drop the rounding noise; a flag becomes 0 or 1."""
    if isinstance(value, float):
        return float(f"{value:.12g}")
    return None if value is None else int(value)


def _rows(name: str, chain: ChainResult) -> Iterator[list[str]]:
    """A chain's latencies, and below them the ends of their confidence intervals."""
    figures = (getattr(chain, field) for field in _SUMMARY_FIELDS if field.endswith("_s"))
    states = ["overloaded"] if chain.overloaded else []
    states += [f"{chain.timed_out:,} timed out"] if chain.timed_out else []
    yield [name, f"{chain.requests:,}", *map(duration, figures), ", ".join(states) or "ok"]
    if intervals := chain.confidence_intervals:
        for end, label in enumerate(("  95% from", "  95% to")):
            yield [label, "", *(duration(intervals[f][end]) for f in _INTERVAL_FIELDS), "", ""]


def _comparison(results: Mapping[str, Result]) -> Iterator[RenderableType]:
    chains = dict.fromkeys(chain for result in results.values() for chain in result.chains)
    for chain in chains:
        rows = (
            row
            for name, result in results.items()
            if chain in result.chains
            for row in _rows(name, result.chains[chain])
        )
        yield table(
            ["Scenario", *_LATENCY_COLUMNS, "State"], rows, title=f"Latency of chain {chain}"
        )
        yield ""
    columns = ["Scenario", "Busiest host", ">CPU", "Busiest link", ">Use"]
    yield table(columns, ([n, *_busiest(r)] for n, r in results.items()), title="Utilisation")


def _busiest(result: Result) -> list[str]:
    host = max(result.hosts, key=lambda name: result.hosts[name].cpu_utilisation)
    link = max(result.links, key=lambda link: link.utilisation, default=None)
    of_link = [link_name(link), f"{link.utilisation:.1%}"] if link else ["-", "-"]
    return [host, f"{result.hosts[host].cpu_utilisation:.1%}", *of_link]


def _hosts(result: Result) -> Iterator[RenderableType]:
    replicas_on: dict[str, Counter[str]] = defaultdict(Counter)
    for service, hosts in result.placement.items():
        for host in hosts:
            replicas_on[host][service] += 1
    for event in result.scaling:
        for host in event.hosts:
            if event.service not in replicas_on[host]:
                replicas_on[host][f"{event.service} (added)"] = 1
    rows = [
        [
            host,
            f"{use.cpu_utilisation:.1%}",
            f"{use.disk_utilisation:.1%}",
            ", ".join(s if n == 1 else f"{s} x{n}" for s, n in replicas_on[host].items()) or "-",
        ]
        for host, use in sorted(result.hosts.items(), key=lambda item: -item[1].cpu_utilisation)
    ]
    title = f"Hosts over {duration(result.duration_s)}"
    yield from _busiest_rows(["Host", ">CPU", ">Disk", "Replicas"], rows, title)


def _links(result: Result) -> Iterator[RenderableType]:
    rows = [
        [link_name(link), f"{link.utilisation:.1%}", f"{link.sent_bytes / 1e6:,.1f} MB"]
        for link in sorted(result.links, key=lambda link: -link.utilisation)
    ]
    if rows:
        yield from _busiest_rows(["Link", ">Use", ">Sent"], rows, "Links")


def _scaling(result: Result) -> Iterator[RenderableType]:
    rows = [
        [duration(e.time_s), e.service, f"{e.utilisation:.0%}", str(e.wanted), str(e.replicas)]
        for e in result.scaling[:_MAX_ROWS_OF_DETAIL]
    ]
    if rows:
        title = "Autoscaling" + " in the first run" * (len(result.seeds) > 1)
        yield ""
        yield table([">Time", "Service", ">CPU", ">Wanted", ">Replicas"], rows, title=title)
    if later := len(result.scaling) - len(rows):
        yield f"... and {later:,} later; --json lists them all"


def _busiest_rows(
    columns: list[str], rows: list[list[str]], title: str
) -> Iterator[RenderableType]:
    yield ""
    yield table(columns, rows[:_MAX_ROWS_OF_DETAIL], title=title)
    if len(rows) > _MAX_ROWS_OF_DETAIL:
        yield f"... and {len(rows) - _MAX_ROWS_OF_DETAIL:,} less busy; --json lists them all"
