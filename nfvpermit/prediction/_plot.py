"""The plot of predicted against measured throughput."""

from nfvpermit._common.plots import figure
from nfvpermit._common.text import StrPath, printable
from nfvpermit.prediction._evaluate import Evaluation

_MAX_INTERVALS_DRAWN = 300


def plot_evaluation(name: str, evaluation: Evaluation, path: StrPath) -> None:
    """Draw each run with its interval, coloured by its predicted bottleneck."""
    measured, predicted = evaluation.measured, evaluation.predictions
    ends = [0.97 * min(measured + evaluation.low_kpps), 1.03 * max(measured + evaluation.high_kpps)]
    with figure(path, width=6.5, height=6.5) as drawing:
        axes = drawing.subplots()
        band = [0.95 * end for end in ends], [1.05 * end for end in ends]
        axes.fill_between(ends, *band, color="0.9", label="within 5%")
        axes.plot(ends, ends, color="0.4", linewidth=0.8)
        for colour, resource in enumerate(sorted(set(evaluation.bottlenecks))):
            rows = [row for row, each in enumerate(evaluation.bottlenecks) if each == resource]
            x, y, low, high = (
                [values[row] for row in rows]
                for values in (measured, predicted, evaluation.low_kpps, evaluation.high_kpps)
            )
            if len(measured) <= _MAX_INTERVALS_DRAWN:
                axes.vlines(x, low, high, color=f"C{colour}", alpha=0.4, linewidth=1)
            axes.scatter(x, y, s=16, color=f"C{colour}", label=f"bottleneck: {printable(resource)}")
        axes.set(xlim=ends, ylim=ends, xlabel="Measured (kpps)", ylabel="Predicted (kpps)")
        axes.set_title(
            f"{printable(name)}: {evaluation.mape_percent:.1f}% MAPE on {len(measured):,} runs; "
            f"the 90% interval holds in {evaluation.interval_coverage_percent:.0f}%",
            loc="left",
        )
        axes.legend(loc="upper left")
