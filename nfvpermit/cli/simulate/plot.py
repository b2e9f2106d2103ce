"""Simulation results as one picture: of runs side by side, or of a sweep against its values."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from math import nan
from pathlib import Path
from random import Random
from typing import TYPE_CHECKING, TypeVar

from nfvpermit._common.plots import figure
from nfvpermit._common.text import printable
from nfvpermit.cli.simulate.report import duration, link_name
from nfvpermit.simulation import ChainResult, Result
from nfvpermit.simulation.internal import Sweep

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

T = TypeVar("T")

_MAX_LINES = 10
_MAX_BARS = 12
_MAX_POINTS = 4000
_MAX_LABEL_LENGTH = 32
_LOG_SCALE_SPREAD = 50
_MAX_SWEEP_PANELS = 6
_CURVES = {"mean": "C0", "p95": "C1", "p99": "C2"}


def draw(path: Path, runs: Mapping[str, Result]) -> None:
    """Save the latency of each request, its summary, and the busiest hosts and links."""
    chains = {chain for result in runs.values() for chain in result.chains}
    series = {
        chain if len(runs) == 1 else f"{name}, {chain}" if len(chains) > 1 else name: found
        for name, result in runs.items()
        for chain, found in result.chains.items()
    }
    scaled = {name: result for name, result in runs.items() if result.scaling}
    with figure(path, width=12, height=7.5 + 2 * bool(scaled)) as drawing:
        rows = [["requests"] * 3, *[["replicas"] * 3] * bool(scaled), ["summary", "hosts", "links"]]
        panels = drawing.subplot_mosaic(
            rows,  # type: ignore[arg-type]
            width_ratios=[3, 2, 2],
            height_ratios=[2, *[1] * bool(scaled), 2],
        )
        if scaled:
            panels["replicas"].sharex(panels["requests"])
            _replicas(panels["replicas"], scaled)
        _requests(panels["requests"], _thinned(series, _MAX_LINES))
        _summary(panels["summary"], _thinned(series, _MAX_BARS))
        if len(runs) == 1:
            _one_run(panels["hosts"], panels["links"], *runs.values())
        else:
            _many_runs(panels["hosts"], panels["links"], _thinned(runs, _MAX_BARS))


def draw_sweep(path: Path, runs: Mapping[str, Result], sweep: Sweep, ids: Sequence[str]) -> None:
    """Save each chain's latency, and the busiest host's and link's use, against the swept value."""
    numbers = sorted(value for value in sweep.values if not isinstance(value, str))
    is_numeric = len(numbers) == len(sweep.values)
    values = numbers if is_numeric else sweep.values
    places = numbers if is_numeric else list(range(len(values)))
    results = {name: [runs[sweep.run_name(name, value)] for value in values] for name in ids}
    series = {
        chain if len(ids) == 1 else f"{name}, {chain}": [result.chains[chain] for result in found]
        for name, found in results.items()
        for chain in found[0].chains
    }
    shown = _thinned(series, _MAX_SWEEP_PANELS)
    with figure(path, width=9, height=2.6 * len(shown) + 2.4) as drawing:
        ratios = [3] * len(shown) + [2]
        *above, below = drawing.subplots(len(ratios), sharex=True, height_ratios=ratios)
        for axes, (name, chains) in zip(above, shown.items(), strict=True):
            _latency_curves(axes, places, chains)
            axes.set(title=f"Latency: {_label(name)}")
        _utilisation_curves(below, places, _thinned(results, _MAX_SWEEP_PANELS))
        below.set_xlabel(printable(sweep.key))
        if not is_numeric:
            below.set_xticks(places, [_label(str(value)) for value in values])
        elif numbers[-1] > _LOG_SCALE_SPREAD * numbers[0] > 0 and _is_geometric(numbers):
            below.set_xscale("log")
        elif all(isinstance(number, int) for number in numbers):
            below.locator_params(axis="x", integer=True)
        title = f"Sweep of {printable(sweep.key)}"
        part = f" ({len(shown)} of {len(series)} chains)" * (len(shown) < len(series))
        drawing.suptitle(title + f" in scenario {_label(ids[0])}" * (len(ids) == 1) + part)


def _is_geometric(numbers: Sequence[float]) -> bool:
    """Whether most of the sorted values would crowd at the left of a linear axis."""
    return numbers[(len(numbers) - 1) // 2] < numbers[-1] / 4


def _latency_curves(axes: Axes, places: Sequence[float], chains: list[ChainResult]) -> None:
    for name, colour in _CURVES.items():
        field = f"{name}_latency_s"
        latencies = [getattr(chain, field) or nan for chain in chains]
        width = 3.5 if name == "mean" else 1.2  # it stays visible where the others lie on it
        axes.plot(places, latencies, ".-", color=colour, label=name, linewidth=width)
        ends = [chain.confidence_intervals.get(field, (nan, nan)) for chain in chains]
        lows, highs = zip(*ends, strict=True)
        axes.fill_between(places, lows, highs, color=colour, alpha=0.2, linewidth=0)
    if any(chain.confidence_intervals for chain in chains):
        axes.fill_between([], [], color="0.5", alpha=0.2, label="95% interval")
    for label, marker, flags in (
        ("overloaded", "x", [chain.overloaded for chain in chains]),
        ("timeouts", "v", [bool(chain.timed_out) for chain in chains]),
    ):
        if marked := [place for place, flag in zip(places, flags, strict=True) if flag]:
            top, heights = axes.get_xaxis_transform(), [0.97 - 0.05 * (marker == "v")] * len(marked)
            axes.plot(marked, heights, marker, color="C3", label=label, transform=top)
    axes.margins(y=0.15)
    if _is_wide(chains):
        axes.set_yscale("log")
    else:
        axes.set_ylim(0, axes.get_ylim()[1] * 1.1)
    _tick_in_time_units(axes.yaxis)
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1))


def _utilisation_curves(axes: Axes, places: Sequence[float], runs: dict[str, list[Result]]) -> None:
    for number, (name, results) in enumerate(runs.items()):
        cpu = [100 * max(use.cpu_utilisation for use in r.hosts.values()) for r in results]
        sent = [100 * max((link.utilisation for link in r.links), default=nan) for r in results]
        of, colour = (f", {_label(name)}", f"C{number}") if len(runs) > 1 else ("", "0.3")
        axes.plot(places, cpu, ".-", color=colour, label=f"CPU{of}")
        if any(result.links for result in results):
            axes.plot(places, sent, ".--", color=colour, label=f"link{of}")
    axes.set(title="The busiest host and link", ylabel="Mean utilisation (%)", ylim=(0, 105))
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1))


def _replicas(axes: Axes, runs: dict[str, Result]) -> None:
    lines = {
        service if len(runs) == 1 else f"{name}, {service}": (result, service)
        for name, result in runs.items()
        for service in dict.fromkeys(event.service for event in result.scaling)
    }
    drawn = []
    for result, service in (shown := _thinned(lines, _MAX_LINES)).values():
        events = [event for event in result.scaling if event.service == service]
        counts = [len(result.placement[service]), *(event.replicas for event in events)]
        times = [0, *(event.time_s for event in events), result.duration_s]
        drawn += axes.step(times, [*counts, counts[-1]], where="post")
    axes.set(title="Replicas", ylim=(0, None))
    axes.locator_params(axis="y", integer=True)
    axes.legend(drawn, list(map(_label, shown)), loc="best")


def _thinned(items: Mapping[str, T], most: int) -> dict[str, T]:
    """At most `most` items, evenly spread, with the first and the last."""
    names = list(items)
    if len(names) > most:
        names = [names[round(n * (len(names) - 1) / (most - 1))] for n in range(most)]
    return {name: items[name] for name in names}


def _label(name: str) -> str:
    text = printable(name)
    return text if len(text) <= _MAX_LABEL_LENGTH else "..." + text[3 - _MAX_LABEL_LENGTH :]


def _is_wide(chains: Iterable[ChainResult]) -> bool:
    means = [chain.mean_latency_s for chain in chains if chain.mean_latency_s]
    return bool(means) and max(means) > _LOG_SCALE_SPREAD * min(means)


def _requests(axes: Axes, series: dict[str, ChainResult]) -> None:
    lines = []
    for chain in series.values():
        # Every n-th request could miss a replica or a place in the batch, so the sample is random.
        count = len(chain.latencies_s)
        shown = Random(0).sample(range(count), min(count, _MAX_POINTS))
        arrivals = [chain.arrivals_s[n] for n in shown]
        lines += axes.plot(arrivals, [chain.latencies_s[n] for n in shown], ".", markersize=4)
    axes.set(title="Latency of each request", xlabel="Arrival (s)", ylabel="Latency")
    if _is_wide(series.values()):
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
        for row, chain in enumerate(series.values()):
            if interval := chain.confidence_intervals.get(f"{name}_latency_s"):
                axes.hlines(row + offset, *interval, color="C3")
    labels = [
        _label(name) + " (overloaded)" * chain.overloaded + " (timeouts)" * bool(chain.timed_out)
        for name, chain in series.items()
    ]
    axes.set_yticks(rows, labels)
    axes.set(title="Mean and tail")
    axes.set_ylim(max(len(series), 3) - 0.5, -0.5)
    if _is_wide(series.values()):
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
