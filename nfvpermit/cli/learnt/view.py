"""What was learnt, as tables for a person."""

import time
from collections.abc import Sequence

from rich.console import RenderableType

from nfvpermit.cli._output import table
from nfvpermit.cli.learnt.summary import Row, Seen, Summary
from nfvpermit.cli.status.vnf_table import percent

_LATEST_DATE = 2**35


def overview(summaries: Sequence[Summary]) -> list[RenderableType]:
    """A line for each VNF."""
    if not summaries:
        return [
            "Nothing has been learnt yet. A VNF learns if it has no `profile`, or has "
            "`learn = true`, once it has traffic and its ingress counts drops."
        ]
    headings = ["VNF", ">Serves Gbps", ">Packet bytes", ">Grants tried", "Updated"]
    rows = (
        [
            each.vnf,
            f"{each.top_gbps:.4g}",
            str(each.packet_bytes),
            str(len({(seen.llc_ways, seen.mba_percent) for seen in each.evidence})),
            _date(each.updated),
        ]
        for each in summaries
    )
    return [table(headings, rows), "", "`nfvpermit learnt show VNF` gives one VNF's table."]


def details(summary: Summary) -> list[RenderableType]:
    """One VNF's table, and the evidence for it."""
    basis = (
        "its evidence and its starting profile" if summary.has_starting_table else "its evidence"
    )
    parts: list[RenderableType] = [
        f"What {summary.vnf} serves in packets of {summary.packet_bytes} bytes, by {basis}:",
        "",
        table(
            [">Up to Gbps", ">Mpps", ">Ways", ">Bandwidth"],
            ([f"{r.rate_gbps:.4g}", f"{r.rate_mpps:.4g}", *_grant(r)] for r in summary.rows),
        )
        if summary.rows
        else "Nothing yet.",
        "",
        f"Evidence, last updated {_date(summary.updated)}:",
        "",
        table(
            [">Ways", ">Bandwidth", ">Packet bytes", "What happened"],
            ([*_grant(seen), str(seen.packet_bytes), _outcome(seen)] for seen in summary.evidence),
        ),
    ]
    if summary.more_did_not_help:
        parts += [
            "",
            f"More cache did not help above {summary.top_gbps:.3g} Gbps: look at its CPU.",
        ]
    return parts


def _grant(row: Row | Seen) -> list[str]:
    return [str(row.llc_ways or "-"), f"{row.mba_percent}%" if row.mba_percent else "-"]


def _outcome(seen: Seen) -> str:
    if seen.capacity_gbps is None:
        return f"served {seen.served_gbps:.3g} Gbps"
    ticks = "1 tick" if seen.lossy_ticks == 1 else f"{seen.lossy_ticks} ticks"
    return f"full at {seen.capacity_gbps:.3g} Gbps ({ticks}, last lost {percent(seen.loss_ratio)})"


def _date(seconds: float) -> str:
    if not 0 < seconds < _LATEST_DATE:
        return "?"
    return time.strftime("%Y-%m-%d %H:%M", time.localtime(seconds))
