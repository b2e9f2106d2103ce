"""Simulation results as tables and CSV."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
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
        return
    [(name, result)] = results.items()
    rows = ([chain, *_latency_cells(found)] for chain, found in result.chains.items())
    yield table(["Chain", *_LATENCY_COLUMNS, "State"], rows, title=f"Latency in scenario {name}")
    yield from _hosts(result)
    yield from _links(result)


def write_requests(path: Path, results: Mapping[str, Result]) -> None:
    """A row for each request, in order of arrival. One that timed out has no latency."""

    def rows() -> Iterator[tuple[object, ...]]:
        for name, result in results.items():
            for chain, found in result.chains.items():
                completed = zip(found.arrivals_s, found.latencies_s, strict=True)
                failed = ((arrival, None) for arrival in found.timed_out_arrivals_s)
                for arrival, latency in merge(completed, failed, key=lambda row: row[0]):
                    yield name, chain, _cell(arrival), _cell(latency), int(latency is None)

    write_csv(path, ["scenario", "chain", "arrival_s", "latency_s", "timed_out"], rows())


def write_summary(path: Path, results: Mapping[str, Result]) -> None:
    """A row for each run and chain."""
    rows = (
        [
            name,
            chain,
            *(_cell(getattr(found, field)) for field in _SUMMARY_FIELDS),
            _cell(max(use.cpu_utilisation for use in result.hosts.values())),
            _cell(max((link.utilisation for link in result.links), default=0.0)),
        ]
        for name, result in results.items()
        for chain, found in result.chains.items()
    )
    busiest = ["max_cpu_utilisation", "max_link_utilisation"]
    write_csv(path, ["scenario", "chain", *_SUMMARY_FIELDS, *busiest], rows)


def _cell(value: float | None) -> float | None:
    """Twelve digits drop the rounding noise; a flag becomes 0 or 1."""
    if isinstance(value, float):
        return float(f"{value:.12g}")
    return None if value is None else int(value)


def _latency_cells(chain: ChainResult) -> list[str]:
    figures = (getattr(chain, field) for field in _SUMMARY_FIELDS if field.endswith("_s"))
    states = ["overloaded"] if chain.overloaded else []
    states += [f"{chain.timed_out:,} timed out"] if chain.timed_out else []
    return [f"{chain.requests:,}", *map(duration, figures), ", ".join(states) or "ok"]


def _comparison(results: Mapping[str, Result]) -> Iterator[RenderableType]:
    chains = dict.fromkeys(chain for result in results.values() for chain in result.chains)
    for chain in chains:
        rows = (
            [name, *_latency_cells(result.chains[chain])]
            for name, result in results.items()
            if chain in result.chains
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
    tenants: dict[str, Counter[str]] = defaultdict(Counter)
    for service, hosts in result.placement.items():
        for host in hosts:
            tenants[host][service] += 1
    rows = [
        [
            host,
            f"{use.cpu_utilisation:.1%}",
            f"{use.disk_utilisation:.1%}",
            ", ".join(s if n == 1 else f"{s} x{n}" for s, n in tenants[host].items()) or "-",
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


def _busiest_rows(
    columns: list[str], rows: list[list[str]], title: str
) -> Iterator[RenderableType]:
    yield ""
    yield table(columns, rows[:_MAX_ROWS_OF_DETAIL], title=title)
    if len(rows) > _MAX_ROWS_OF_DETAIL:
        yield f"... and {len(rows) - _MAX_ROWS_OF_DETAIL:,} less busy; --json lists them all"
