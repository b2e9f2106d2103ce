"""Simulation results as one picture: latency above, utilisation below."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from nfvpermit._common.plots import figure
from nfvpermit._common.text import printable
from nfvpermit.cli.simulate.report import duration, link_name
from nfvpermit.simulation import ChainResult, Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

T = TypeVar("T")

_MAX_LINES = 10
_MAX_BARS = 12
_MAX_POINTS = 4000
_MAX_LABEL_LENGTH = 32
_LOG_SCALE_SPREAD = 50


def draw(path: Path, results: Mapping[str, Result]) -> None:
    """Save the latency of each request, its summary, and the busiest hosts and links."""
    stems = {name.rpartition("=")[0] for name in results}
    sweep = stems.pop() if len(stems) == 1 else ""
    runs = {name.removeprefix(f"{sweep}="): result for name, result in results.items()}
    chains = {chain for result in runs.values() for chain in result.chains}
    series = {
        chain if len(runs) == 1 else f"{name}, {chain}" if len(chains) > 1 else name: found
        for name, result in runs.items()
        for chain, found in result.chains.items()
    }
    with figure(path, width=12, height=7.5) as drawing:
        panels = drawing.subplot_mosaic(
            [["requests"] * 3, ["summary", "hosts", "links"]], width_ratios=[3, 2, 2]
        )
        _requests(panels["requests"], _thinned(series, _MAX_LINES))
        _summary(panels["summary"], _thinned(series, _MAX_BARS))
        if len(runs) == 1:
            _one_run(panels["hosts"], panels["links"], *runs.values())
        else:
            _many_runs(panels["hosts"], panels["links"], _thinned(runs, _MAX_BARS))
        if sweep:
            drawing.suptitle(f"Scenario {printable(sweep).replace(' ', ', sweep of ', 1)}")


def _thinned(items: dict[str, T], most: int) -> dict[str, T]:
    """At most `most` items, evenly spread, with the first and the last."""
    names = list(items)
    if len(names) > most:
        names = [names[round(n * (len(names) - 1) / (most - 1))] for n in range(most)]
    return {name: items[name] for name in names}


def _label(name: str) -> str:
    text = printable(name)
    return text if len(text) <= _MAX_LABEL_LENGTH else "..." + text[3 - _MAX_LABEL_LENGTH :]


def _is_wide(series: dict[str, ChainResult]) -> bool:
    means = [chain.mean_latency_s for chain in series.values() if chain.mean_latency_s]
    return bool(means) and max(means) > _LOG_SCALE_SPREAD * min(means)


def _requests(axes: Axes, series: dict[str, ChainResult]) -> None:
    lines = []
    for chain in series.values():
        every = len(chain.latencies_s) // _MAX_POINTS + 1
        lines += axes.plot(chain.arrivals_s[::every], chain.latencies_s[::every], ".", markersize=4)
    axes.set(title="Latency of each request", xlabel="Arrival (s)", ylabel="Latency")
    if _is_wide(series):
        axes.set_yscale("log")
    else:
        axes.set_ylim(0, axes.get_ylim()[1] * 1.05)
    _tick_in_time_units(axes.yaxis)
    labels = [_label(name) for name in series]
    axes.legend(
        lines, labels, loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=5, markerscale=2
    )


def _summary(axes: Axes, series: dict[str, ChainResult]) -> None:
    rows = range(len(series))
    for offset, name, shade in ((-0.26, "mean", "0.25"), (0, "p95", "0.55"), (0.26, "p99", "0.8")):
        widths = [getattr(chain, f"{name}_latency_s") or 0 for chain in series.values()]
        axes.barh([row + offset for row in rows], widths, 0.26, label=name, color=shade)
    labels = [
        _label(name) + " (overloaded)" * chain.overloaded + " (timeouts)" * bool(chain.timed_out)
        for name, chain in series.items()
    ]
    axes.set_yticks(rows, labels)
    axes.set(title="Mean and tail")
    axes.set_ylim(max(len(series), 3) - 0.5, -0.5)
    if _is_wide(series):
        axes.set_xscale("log")
    else:
        axes.locator_params(axis="x", nbins=4)
    _tick_in_time_units(axes.xaxis)
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.08), ncols=3)


def _tick_in_time_units(axis: Axis) -> None:
    def label(seconds: float, _position: float) -> str:
        count, unit = duration(abs(seconds)).split()
        return f"{float(count.replace(',', '')):g} {unit}" if seconds else "0"

    axis.set_major_formatter(label)
    axis.set_minor_formatter("")


def _one_run(hosts: Axes, links: Axes, result: Result) -> None:
    cpu = {name: use.cpu_utilisation for name, use in result.hosts.items()}
    sent = {link_name(link): link.utilisation for link in result.links}
    for axes, shares, title in (
        (hosts, cpu, "CPU of the busiest hosts"),
        (links, sent, "Busiest links"),
    ):
        _shares(axes, dict(sorted(shares.items(), key=lambda item: -item[1])[:_MAX_BARS]), title)


def _many_runs(hosts: Axes, links: Axes, runs: dict[str, Result]) -> None:
    cpu = {name: max(use.cpu_utilisation for use in r.hosts.values()) for name, r in runs.items()}
    sent = {name: max(k.utilisation for k in r.links) for name, r in runs.items() if r.links}
    _shares(hosts, cpu, "CPU of the busiest host")
    _shares(links, sent, "Busiest link")


def _shares(axes: Axes, shares: dict[str, float], title: str) -> None:
    rows = range(len(shares))
    axes.barh(rows, [100 * share for share in shares.values()], 0.6, color="0.55")
    axes.set_yticks(rows, [_label(name) for name in shares])
    axes.set(title=title, xlabel="Mean utilisation (%)", xlim=(0, 100))
    axes.set_ylim(max(len(shares), 3) - 0.5, -0.5)
    if not shares:
        axes.text(0.5, 0.5, "No request leaves its host", ha="center", transform=axes.transAxes)
