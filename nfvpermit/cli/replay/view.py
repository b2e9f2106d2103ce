"""A replay's scores as tables, or as JSON."""

from collections import Counter
from collections.abc import Mapping

from rich.table import Table

from nfvpermit.allocation import (
    Score,
)
from nfvpermit.cli._output import show, table

_LEGEND = (
    "Means over the rows. ANSV: the fraction of VNFs guaranteed. MB: memory bandwidth. "
    "Changed: ways gained or lost a tick."
)


def show_scores(title: str, reading: str, names: list[str], scores: Mapping[str, Score]) -> None:
    """The result, for a person."""
    show(title, reading, "", _summary(scores), _LEGEND, "", _by_vnf(names, scores))


def _share_guaranteed(score: Score) -> list[float]:
    """For each VNF, over the rows in which its rate is known."""
    verdicts = Counter(score.guaranteed)
    return [
        sum(n for row, n in verdicts.items() if row[vnf])
        / (sum(n for row, n in verdicts.items() if row[vnf] is not None) or 1)
        for vnf in range(len(score.guaranteed[0]))
    ]


def score_as_json(score: Score) -> dict[str, object]:
    """One policy's part of `--json`."""
    return vars(score) | {
        "guaranteed": [row.count(True) for row in score.guaranteed],
        "ansv_by_vnf": _share_guaranteed(score),
    }


def _summary(scores: Mapping[str, Score]) -> Table:
    return table(
        [
            "Policy",
            ">ANSV",
            ">Ways used",
            ">MB used",
            ">Ways left",
            ">MB left",
            ">Changed",
            ">Decision",
        ],
        (
            [
                name,
                f"{score.ansv:.3f}",
                f"{score.way_utilisation:.0%}",
                f"{score.bandwidth_utilisation:.0%}",
                f"{score.ways_left:.1f}",
                f"{score.percent_left:.0f}%",
                f"{score.ways_changed_per_tick:.2f}",
                f"{score.decide_us:,.0f} µs",
            ]
            for name, score in scores.items()
        ),
    )


def _by_vnf(names: list[str], scores: Mapping[str, Score]) -> Table:
    """Each VNF under each policy, turned whichever way is narrower."""
    grid = [
        ["", *names],
        *([p, *(f"{share:.0%}" for share in _share_guaranteed(s))] for p, s in scores.items()),
    ]
    if len("  ".join(names)) > len("  ".join(scores)):
        grid = [list(column) for column in zip(*grid, strict=True)]
    return table(["Guaranteed", *(f">{heading}" for heading in grid[0][1:])], grid[1:])
