"""A replay's scores as tables, or as JSON."""

from collections import Counter
from collections.abc import Iterator, Mapping

from rich.table import Table

from nfvpermit.allocation import Score
from nfvpermit.cli._output import show, table
from nfvpermit.cli._words import counted
from nfvpermit.cli.replay.comparison import SAMPLE_ROWS, Comparison
from nfvpermit.cli.replay.recommend import Recommendation
from nfvpermit.cli.replay.study import Study

_LEGEND = "ANSV: the share of VNFs guaranteed. Changed: ways gained or lost a tick."
_LEGEND_WITH_LOSS = "ANSV: the share of VNFs within max_loss. Changed: ways gained or lost a tick."
_GOOD_ANSV = 0.95
_TABLE_WIDTH = 60  # for the headings of the VNFs


def title_of(trace_name: str, study: Study) -> str:
    """The trace and the pool, in one line."""
    domains = f" in each of {len(study.domains)} L3 domains" * (len(study.domains) > 1)
    shares = [counted(study.pool.ways, "way")] * bool(study.pool.ways)  # 0 where not managed
    shares += [f"{study.pool.percent}% bandwidth"] * bool(study.pool.percent)
    return f"{trace_name} on {' and '.join(shares)}{domains}{', with foresight' * study.foresight}"


def show_comparison(
    title: str, reading: str, study: Study, result: Comparison, host_ways: int | None
) -> None:
    """The result, for a person. `host_ways` is the size of the config's cache."""
    names = [vnf.name for vnf in study.vnfs]
    legend = _LEGEND_WITH_LOSS if study.scores_loss else _LEGEND
    show(title, reading, "", _summary(result.scores, study.scores_loss), legend)
    if result.sampled:
        figures = ", ".join(f"{name} {ansv:.3f}" for name, ansv in result.sampled.items())
        show(f"ANSV on a sample of {SAMPLE_ROWS:,} rows: {figures}. --policy scores all rows.")
    advice = " ".join(_advice(result.recommendation, study, host_ways))
    show("", _by_vnf(names, result.scores, study.scores_loss), advice)


def _advice(advice: Recommendation, study: Study, host_ways: int | None) -> Iterator[str]:
    if not study.pool.ways:
        yield f"Recommended: {advice.policy}. This host has no cache ways to allocate."
        return
    change = advice.ways - study.pool.ways
    compared = f"{abs(change)} {'more' if change > 0 else 'fewer'} than now" if change else "as now"
    conditions = [f"under {advice.sized_with}"] * (advice.sized_with != advice.policy)
    conditions += ["by the true profiles"] * study.scores_loss
    conditions += ["on a sample"] * (advice.sized_on_rows < study.rows)
    yield (
        f"Recommended: {advice.policy} with {counted(advice.ways, 'way')} ({compared}), "
        f"{' '.join(['for ANSV', f'{advice.ansv:.3f}', *conditions])}."
    )
    if change and host_ways:
        yield f"Set best_effort_ways = {host_ways - advice.ways} in [pool]."
    if advice.ways_wanted > advice.ways:
        yield (
            f"The host has no more; {advice.ways_wanted} would give "
            f"{advice.ansv_with_ways_wanted:.3f}, so move a VNF elsewhere."
        )
    elif advice.ansv < _GOOD_ANSV:
        yield "More ways would not help: look at bandwidth, bursts and the profiles' top rates."


def _share_guaranteed(score: Score) -> list[float | None]:
    """For each VNF, over the rows in which its rate is known; None if there are none."""
    verdicts, shares = Counter(score.guaranteed).items(), []
    for vnf in range(len(score.guaranteed[0])):
        known = sum(n for row, n in verdicts if row[vnf] is not None)
        shares.append(sum(n for row, n in verdicts if row[vnf]) / known if known else None)
    return shares


def score_as_json(score: Score) -> dict[str, object]:
    """One policy's part of `--json`."""
    return vars(score) | {
        "guaranteed": [row.count(True) for row in score.guaranteed],
        "ansv_by_vnf": _share_guaranteed(score),
    }


def _summary(scores: Mapping[str, Score], with_loss: bool) -> Table:
    return table(
        [
            "Policy",
            ">ANSV",
            *[">Lost"] * with_loss,
            ">Ways used",
            ">Bandwidth used",
            ">Changed",
            ">Decision",
        ],
        (
            [
                name,
                f"{score.ansv:.3f}",
                *[f"{score.loss_ratio or 0:.2%}"] * with_loss,
                f"{score.way_utilisation:.0%}",
                f"{score.bandwidth_utilisation:.0%}",
                f"{score.ways_changed_per_tick:.2f}",
                f"{score.decide_us:,.0f} µs",
            ]
            for name, score in scores.items()
        ),
    )


def _by_vnf(names: list[str], scores: Mapping[str, Score], with_loss: bool) -> Table:
    """Each VNF under each policy. The VNFs are the columns, unless that is too wide."""

    def cells(score: Score) -> list[str]:
        if score.loss_by_vnf:
            return [f"{loss:.2%}" for loss in score.loss_by_vnf]
        return ["-" if share is None else f"{share:.0%}" for share in _share_guaranteed(score)]

    grid = [["", *names], *([policy, *cells(score)] for policy, score in scores.items())]
    if sum(max(len(name), 6) + 2 for name in names) > max(_TABLE_WIDTH, len("  ".join(scores))):
        grid = [list(column) for column in zip(*grid, strict=True)]
    headings = ["Lost" if with_loss else "Guaranteed", *(f">{name}" for name in grid[0][1:])]
    return table(headings, grid[1:])
