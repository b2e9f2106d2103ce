"""A picture of the surface that the VNF profiler measured."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from nfvpermit._common.plots import figure
from nfvpermit.allocation import Grant
from nfvpermit.profiling.table import Measured

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.image import AxesImage

_WAYS, _PERCENT = "Cache ways", "Memory bandwidth (%)"
_MAX_CELLS_LABELLED = 400


def plot_surface(path: Path, measured: Measured, *, on_mock: bool) -> None:
    """Draw the grid with its readings and choices, beside each resource's own curve."""
    throughput = f"Throughput ({measured.experiment.unit})"
    surface, top = measured.table.surface, measured.settings[-1]
    ceiling = 1.08 * max(map(surface.mean, surface))
    with figure(path, width=12, height=6) as drawing:
        drawing.suptitle(measured.experiment.name + (" (on a mock host)" if on_mock else ""))
        panels = drawing.subplot_mosaic("GW;GP", width_ratios=[2.4, 1])
        drawing.colorbar(_draw_grid(panels["G"], measured), ax=panels["G"], label=throughput)
        for panel, varied, label in ((panels["W"], 0, _WAYS), (panels["P"], 1, _PERCENT)):
            edge = sorted(point for point in surface if point[1 - varied] == top[1 - varied])
            panel.plot([point[varied] for point in edge], list(map(surface.mean, edge)), "o-")
            held = f"{top.ways} ways" if varied else f"{top.percent}%"
            panel.set(xlabel=f"{label}, at {held}", ylabel=throughput, ylim=(0, ceiling))
            panel.locator_params(axis="x", integer=True)


def _draw_grid(axes: Axes, measured: Measured) -> AxesImage:
    from matplotlib.patches import Rectangle

    surface = measured.table.surface
    ways = sorted({setting.ways for setting in measured.settings})
    percents = sorted({setting.percent for setting in measured.settings})
    means = {point: surface.mean(point) for point in surface}

    def at_least(setting: Grant) -> float:
        beneath = (mean for point, mean in means.items() if setting.covers(point))
        return means.get(setting, max(beneath, default=float("nan")))

    cells = [[at_least(Grant(w, percent)) for w in ways] for percent in percents]
    highest = max(means.values())
    image = axes.imshow(cells, origin="lower", aspect="auto", cmap="YlGnBu", vmin=0, vmax=highest)
    chosen = {point for choices in measured.table.choices.values() for point in choices}
    for point, mean in means.items():
        x, y = ways.index(point.ways), percents.index(point.percent)
        if len(measured.settings) <= _MAX_CELLS_LABELLED:
            colour = "white" if mean > 0.55 * highest else "black"
            size = 9 if len(ways) <= 14 else 6
            axes.text(x, y, f"{mean:.3g}", ha="center", va="center", color=colour, size=size)
        if point in chosen:
            corner = (x - 0.45, y - 0.45)
            axes.add_patch(Rectangle(corner, 0.9, 0.9, fill=False, color="orangered", lw=2))
    axes.grid(visible=False)
    axes.set_xticks(range(len(ways)), map(str, ways))
    labelled = range(0, len(percents), len(percents) // 25 + 1)
    axes.set_yticks(labelled, [str(percents[row]) for row in labelled])
    axes.set(xlabel=_WAYS, ylabel=_PERCENT)
    axes.set_title(
        "Numbers were measured, and boxes are the table's choices. "
        "Other cells show the least that they can give.",
        size=9,
    )
    return image
