"""A replay as one picture: the rates, then each policy over time, then the policies compared."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from math import isnan, nan
from statistics import fmean
from typing import TYPE_CHECKING

from nfvpermit._common.plots import figure
from nfvpermit._common.text import StrPath, printable
from nfvpermit.allocation._grant import NOTHING
from nfvpermit.allocation._replay import Score

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import SubFigure

_MOST_POINTS = 500  # A longer trace is drawn as the means of equal stretches.
_MOST_IN_LEGEND = 10  # After this many, the colours repeat.
_LONGEST_LABEL = 24
_INK = "#37474f"


def plot_replay(
    path: StrPath,
    *,
    title: str,
    names: Sequence[str],
    rates: Sequence[Sequence[float]],
    ways: int,
    scores: Mapping[str, Score],
) -> None:
    """Draw `rates[i]`, the series of `names[i]`, above each policy's ways and guarantees."""
    heights = [2.2, 0.5 + 1.15 * len(scores), 1 + 0.2 * len(scores)]
    with figure(path, width=12, height=sum(heights)) as drawing:
        drawing.suptitle(printable(title), x=0.01, ha="left", fontweight="bold")
        grid = drawing.add_gridspec(len(heights), height_ratios=heights)
        top, middle, bottom = (drawing.add_subfigure(grid[row]) for row in range(len(heights)))
        _draw_rates(top.subplots(), names, rates)
        rows = middle.subplots(len(scores), 2, sharex=True, squeeze=False)
        for (left, right), (policy, score) in zip(rows, scores.items(), strict=True):
            _draw_ways(left, policy, score, ways)
            _draw_guaranteed(right, policy, score)
        for axes in rows[-1]:
            axes.set(xlabel="row of the trace", xlim=(0, len(rates[0])))
        _draw_summary(bottom, scores)


def _steps(series: Sequence[float]) -> tuple[list[int], list[float]]:
    """The corners of a step curve, with the last value repeated to close its step."""
    stride = -(-len(series) // _MOST_POINTS)
    starts = range(0, len(series), stride)
    known = ([x for x in series[start : start + stride] if not isnan(x)] for start in starts)
    means = [fmean(values) if values else nan for values in known]
    return [*starts, len(series)], [*means, means[-1]]


def _draw_rates(axes: Axes, names: Sequence[str], rates: Sequence[Sequence[float]]) -> None:
    lines = [axes.step(*_steps(series), where="post", linewidth=1)[0] for series in rates]
    axes.set_title("Rates", loc="left")
    axes.set(ylabel="Gbps", xlim=(0, len(rates[0])), ylim=(0, None))
    if len(names) <= _MOST_IN_LEGEND:
        labels = [printable(name)[:_LONGEST_LABEL] for name in names]
        axes.legend(lines, labels, loc="upper left", bbox_to_anchor=(1, 1.1))


def _draw_ways(axes: Axes, policy: str, score: Score, ways: int) -> None:
    held = [
        _steps([(grant or NOTHING).ways for grant in grants])
        for grants in zip(*score.grants, strict=True)
    ]
    axes.stackplot(held[0][0], *(own for _, own in held), step="post", linewidth=0, alpha=0.85)
    axes.set_title(f"{policy}: ways held", loc="left")
    _count_up_to(axes, ways)


def _draw_guaranteed(axes: Axes, policy: str, score: Score) -> None:
    rows, counts = _steps([len(row) - row.count(False) for row in score.guaranteed])
    vnfs = len(score.guaranteed[0])
    axes.fill_between(rows, counts, step="post", color=_INK, alpha=0.2, linewidth=0)
    axes.fill_between(rows, counts, vnfs, step="post", color="tab:red", alpha=0.7, linewidth=0)
    good, bad = ("guaranteed", "not guaranteed")
    if score.loss_ratio is not None:
        good, bad = ("served", "losing packets")
    axes.set_title(f"{policy}: VNFs {good} (red: {bad})", loc="left")
    _count_up_to(axes, vnfs)


def _count_up_to(axes: Axes, most: int) -> None:
    axes.set(ylim=(0, max(most, 1)), yticks=sorted({0, most // 2, most}))


def _draw_summary(area: SubFigure, scores: Mapping[str, Score]) -> None:
    measures = {
        "ANSV": [score.ansv for score in scores.values()],
        "Ways changed a tick": [score.ways_changed_per_tick for score in scores.values()],
        "Share of ways used": [score.way_utilisation for score in scores.values()],
        "Share of bandwidth used": [s.bandwidth_utilisation for s in scores.values()],
    }
    if losses := [100 * s.loss_ratio for s in scores.values() if s.loss_ratio is not None]:
        measures = {"Traffic lost, %": losses, **measures}
    panels = area.subplots(1, len(measures), sharey=True, squeeze=False)[0]
    for axes, (name, values) in zip(panels, measures.items(), strict=True):
        axes.bar_label(axes.barh(list(scores), values, color=_INK), fmt="%.3f", padding=3)
        axes.set_title(name, loc="left")
        axes.set_xlim(0, max(1, *values) * 1.3)
        axes.grid(axis="y", visible=False)
    panels[0].invert_yaxis()
