"""Draws what each grant is known to serve, and marks the grants that were tried."""

from math import nan
from pathlib import Path

from nfvpermit._common.plots import figure
from nfvpermit._common.text import printable
from nfvpermit.cli.learnt.summary import Summary

_MOST_LABELLED_WAYS = 24
# By whether the grant lost packets: the marker, its colour, where in the cell, and its meaning.
_MARKS = {
    False: ("o", "white", -0.15, "tried: served its traffic"),
    True: ("X", "red", 0.15, "tried: lost packets, so this is its limit"),
}


def plot_surface(summary: Summary, path: Path) -> None:
    """A cell for each grant, coloured by its rate. Blank cells are not known to serve any."""
    ways, percents, top = summary.ways, summary.percents, summary.top_gbps or 1.0
    rates = [[summary.gbps_with(w, percent) or nan for w in ways] for percent in percents]
    with figure(path, width=max(8, min(len(ways) * 0.55, 16)), height=6) as drawing:
        axes = drawing.subplots()
        image = axes.imshow(rates, origin="lower", aspect="auto", cmap="Blues", vmin=0, vmax=top)
        drawing.colorbar(image, label="Gbps that the grant is known to serve")
        for y, row in enumerate(rates if len(ways) <= _MOST_LABELLED_WAYS else ()):
            for x, rate in enumerate(row):
                colour = "white" if rate > 0.6 * top else "black" if rate > 0 else "grey"
                label = f"{rate:.3g}" if rate > 0 else "?"
                axes.text(x, y + 0.12, label, ha="center", va="center", color=colour, fontsize=8)
        for has_lost, (marker, colour, shift, meaning) in _MARKS.items():
            tried = [
                (ways.index(seen.llc_ways) + shift, percents.index(seen.mba_percent) - 0.22)
                for seen in summary.evidence
                if (seen.capacity_gbps is not None) == has_lost
                and seen.llc_ways in ways
                and seen.mba_percent in percents
            ]
            xs, ys = [x for x, _ in tried], [y for _, y in tried]
            axes.scatter(xs, ys, 50, colour, marker=marker, edgecolors="black", label=meaning)
        axes.set_xticks(range(len(ways)), [str(w or "not managed") for w in ways])
        axes.set_yticks(range(len(percents)), [f"{p}%" if p else "not managed" for p in percents])
        axes.set(xlabel="Cache ways", ylabel="Memory bandwidth")
        axes.grid(visible=False)
        name = printable(summary.vnf)
        axes.set_title(f"What {name} serves, in packets of {summary.packet_bytes} bytes")
        drawing.legend(loc="outside lower center", ncols=2)
