"""A picture of a placement: a lane for each core, and the chains flowing from left to right."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from graphlib import TopologicalSorter
from typing import TYPE_CHECKING, NamedTuple

from nfvpermit._common.plots import figure
from nfvpermit._common.text import StrPath, printable
from nfvpermit.chains._curve import fits
from nfvpermit.chains._plan import ChainPlan, crossings, names_by_core

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLUMN_INCHES, _ROW_INCHES, _MAX_INCHES = 1.5, 0.55, 40.0
_MAX_LABEL = 16
_MAX_ARROWS = 2000
_WITHIN, _BETWEEN = "#7a8691", "#d9730d"


class _Grid(NamedTuple):
    """Each element's (column, row), and the rows that each core's lane spans."""

    places: dict[str, tuple[int, int]]
    lanes: dict[int, range]

    @property
    def columns(self) -> int:
        return max(column for column, _ in self.places.values()) + 1

    @property
    def rows(self) -> int:
        return max(lane.stop for lane in self.lanes.values())


def draw_plans(path: StrPath, plans: Mapping[str, ChainPlan], cores_per_group: int) -> None:
    """Draw plans one above the other, each under its title."""
    grids = [_grid(plan) for plan in plans.values()]
    columns = max(grid.columns for grid in grids)
    width = 1.5 + _COLUMN_INCHES * max(columns, 4)
    height = sum(0.45 + _ROW_INCHES * grid.rows for grid in grids) + 0.5
    scale = min(1.0, _MAX_INCHES / width, _MAX_INCHES / height)
    with figure(path, width=max(width * scale, 7), height=max(height * scale, 2)) as drawing:
        ratios = [grid.rows for grid in grids]
        panels = drawing.subplots(len(grids), squeeze=False, height_ratios=ratios)[:, 0]
        for axes, (title, plan), grid in zip(panels, plans.items(), grids, strict=True):
            axes.set(xlim=(-0.6, columns - 0.4), ylim=(grid.rows - 0.5, -0.5), xticks=[])
            axes.set_title(_heading(title, plan), loc="left")
            _draw_lanes(axes, plan, grid, cores_per_group, scale)
            _draw_elements(axes, plan, grid, scale)
        for colour, label in ((_WITHIN, "hop within a core"), (_BETWEEN, "hop between cores")):
            panels[0].plot([], [], color=colour, label=label)
        drawing.legend(loc="outside lower center", ncols=2)


def _heading(title: str, plan: ChainPlan) -> str:
    cores = f"{plan.cores_used} core{'' if plan.cores_used == 1 else 's'}"
    return f"{title}: {cores}, {plan.delayed_bytes:,.0f} delayed bytes"


def _grid(plan: ChainPlan) -> _Grid:
    upstream: dict[str, list[str]] = {name: [] for name in plan.placement}
    for sender, receiver in plan.hops:
        upstream[receiver].append(sender)
    depth: dict[str, int] = {}
    for name in TopologicalSorter(upstream).static_order():
        depth[name] = max((depth[sender] + 1 for sender in upstream[name]), default=0)
    grid, top = _Grid({}, {}), 0
    for core, names in names_by_core(plan).items():
        taken: Counter[int] = Counter()
        for name in names:
            grid.places[name] = depth[name], top + taken[depth[name]]
            taken[depth[name]] += 1
        grid.lanes[core] = range(top, top := top + max(taken.values()))
    return grid


def _draw_lanes(axes: Axes, plan: ChainPlan, grid: _Grid, capacity: int, scale: float) -> None:
    labels = []
    for core, names in names_by_core(plan).items():
        lane, shares = grid.lanes[core], [plan.shares[name] for name in names]
        colour = "#eef2f6" if fits(shares, capacity) else "#fbe3e3"
        axes.axhspan(lane.start - 0.46, lane.stop - 0.54, color=colour, linewidth=0)
        labels.append(f"{'core' if capacity == 1 else 'group'} {core}\n{sum(shares):.0%} CPU")
    middles = [(lane.start + lane.stop - 1) / 2 for lane in grid.lanes.values()]
    axes.set_yticks(middles, labels, fontsize=max(9 * scale, 1))
    axes.tick_params(length=0)
    axes.grid(visible=False)
    axes.spines[:].set_visible(False)


def _draw_elements(axes: Axes, plan: ChainPlan, grid: _Grid, scale: float) -> None:
    boxes = {}
    for name, (column, row) in grid.places.items():
        label = printable(name if len(name) <= _MAX_LABEL else f"{name[:8]}…{name[-7:]}")
        boxes[name] = axes.text(
            column,
            row,
            f"{label}\n{plan.shares[name]:.0%}",
            ha="center",
            va="center",
            fontsize=max(8 * scale, 1),
            bbox={"boxstyle": "round", "facecolor": "white", "edgecolor": "#33506b"},
            zorder=3,
            in_layout=False,
        )
    between = crossings(plan)
    heaviest = sorted(plan.hops.items(), key=lambda hop: -hop[1])[:_MAX_ARROWS]
    for (sender, receiver), rate in heaviest:
        start, end = grid.places[sender], grid.places[receiver]
        arrow = {
            "arrowstyle": "-|>",
            "color": _BETWEEN if (sender, receiver) in between else _WITHIN,
            "linewidth": scale * (0.6 + 1.8 * rate / (heaviest[0][1] or 1)),
            # A hop that skips a column bends, so as not to seem to pass through what is there.
            "connectionstyle": f"arc3,rad={-0.3 / span if (span := end[0] - start[0]) > 1 else 0}",
            "patchA": boxes[sender].get_bbox_patch(),
            "patchB": boxes[receiver].get_bbox_patch(),
        }
        axes.annotate("", end, start, arrowprops=arrow, zorder=4, in_layout=False)
