"""Draws a daemon's status: a map of each domain's ways, beside rates and reasons."""

from collections.abc import Mapping
from itertools import cycle
from string import ascii_lowercase, ascii_uppercase
from typing import NamedTuple

from rich.console import Group, RenderableType
from rich.text import Text

from nfvpermit._common.text import printable
from nfvpermit.cli._output import table
from nfvpermit.daemon.status import DomainStatus, ElementStatus, Status, VnfStatus

_COLOURS = ("cyan", "yellow", "green", "magenta", "bright_blue", "bright_red", "bright_white")
_BEST_EFFORT_STYLE = "white on bright_black"
_WIDEST_ROOMY_CACHE = 20
_COUNTER_HEADINGS = {
    "ipc": ("IPC", 1),
    "irt": ("Instr M/s", 1e6),
    "l2crd": ("L2 rd M/s", 1e6),
    "l2cwr": ("L2 wr M/s", 1e6),
    "memrd": ("Loads M/s", 1e6),
    "memwr": ("Stores M/s", 1e6),
    "wss": ("Working set MB", 1),
    "llc_occupancy_mbyte": ("In L3 MB", 1),
    "memory_bandwidth_mbyte_s": ("Memory MB/s", 1),
}


class _Mark(NamedTuple):
    """A letter as well as a colour, so that the map reads in a pipe too."""

    letter: str
    style: str


def status_view(status: Status, title: str = "nfvpermit", *, brief: bool = False) -> RenderableType:
    """Everything that a person wants of one daemon; if `brief`, with one line for each VNF."""
    styles = (f"black on {colour}" for colour in cycle(_COLOURS))
    marks = dict(
        zip(
            (vnf.name for vnf in status.vnfs),
            map(_Mark, cycle(ascii_uppercase + ascii_lowercase), styles),
            strict=False,
        )
    )
    blocks: list[RenderableType] = [_headline(status, title)]
    if remarks := _remarks(status):
        blocks.append(Text("\n".join(map(printable, remarks)), style="yellow"))
    blocks += [_domain(domain, marks) for domain in status.domains]
    if status.vnfs:
        blocks.append(_vnfs(status, marks, brief))
    counts = (vnf.counters.get(key) for vnf in status.vnfs for key in _COUNTER_HEADINGS)
    if not brief and any(count is not None for count in counts):
        blocks.append(_counters(status.vnfs))
    if status.elements:
        blocks.append(_elements(status.elements))
    return Group(*[part for block in blocks for part in ("", block)][1:])


def _headline(status: Status, title: str) -> Text:
    facts = [f"tick {status.tick}"]
    if status.backend == "none":
        facts.append("watching only")
    else:
        guaranteed = sum(vnf.guaranteed for vnf in status.vnfs)
        facts += [f"policy {status.policy}", f"{guaranteed} of {len(status.vnfs)} guaranteed"]
    facts += ["dry run"] if status.dry_run else []
    return Text.assemble((printable(title), "bold"), "  ", printable(", ".join(facts)))


def _domain(domain: DomainStatus, marks: Mapping[str, _Mark]) -> Text:
    """The ways from highest to lowest, as a mask is written."""
    width = 4 if domain.ways <= _WIDEST_ROOMY_CACHE - 5 else 3
    best_effort = domain.best_effort
    text = Text(f"L3 domain {domain.id}, CPUs {domain.cpus}\n")
    for way in reversed(range(domain.ways)):
        owner = next((vnf for vnf in domain.vnfs if (vnf.mask or 0) >> way & 1), None)
        if owner is not None:
            letter, style = marks[owner.name]
        elif (best_effort.mask or 0) >> way & 1:
            letter, style = "io" if domain.io_mask >> way & 1 else ".", _BEST_EFFORT_STYLE
        else:
            letter, style = "x", "dim"
        text.append(letter.center(width - 1), style)
        text.append(" " if way else "  ")
    shares = [f"{best_effort.llc_ways} ways"] if domain.ways else []
    shares += [f"{best_effort.mba_percent}%"] if domain.pool_percent else []
    text.append(f"best effort: {', '.join(shares)}")
    return text


def _vnfs(status: Status, marks: Mapping[str, _Mark], brief: bool) -> RenderableType:
    def row(vnf: VnfStatus) -> list[str | Text]:
        letter, style = marks[vnf.name]
        verdict = Text("yes", "green") if vnf.guaranteed else Text("no", "bold red")
        return [
            Text.assemble((f" {letter} ", style), " ", printable(vnf.name)),
            _number(vnf.rate_gbps, "{:.3f}" if 0 < (vnf.rate_gbps or 0) < 0.1 else "{:.2f}"),
            str(vnf.llc_ways or "-"),
            f"{vnf.mba_percent}%" if vnf.mba_percent else "-",
            "-" if status.backend == "none" else verdict,
            vnf.category,
            Text(printable(vnf.reason), no_wrap=brief, overflow="ellipsis" if brief else "fold"),
        ]

    headings = ["VNF", ">Gbps", ">Ways", ">MBA", "SLA", "Need", "Why"]
    result = table(headings, map(row, status.vnfs))
    for column in result.columns[:-1]:
        column.no_wrap = True
    result.columns[0].min_width, result.columns[0].max_width = None, 32
    result.columns[-1].min_width = None
    result.columns[-2].min_width = len("acquire")  # so that a live view stands still
    return result


def _counters(vnfs: list[VnfStatus]) -> RenderableType:
    shown = {
        key: heading
        for key, heading in _COUNTER_HEADINGS.items()
        if any(vnf.counters.get(key) is not None for vnf in vnfs)
    }

    def cell(vnf: VnfStatus, key: str, unit: float) -> str:
        value = vnf.counters.get(key)
        return "missing" if value is None else f"{value / unit:.2f}"

    return table(
        ["VNF", *(f">{heading}" for heading, _ in shown.values())],
        ([vnf.name, *(cell(vnf, key, unit) for key, (_, unit) in shown.items())] for vnf in vnfs),
    )


def _elements(elements: list[ElementStatus]) -> RenderableType:
    return table(
        ["Element", ">Core", ">Share", ">CPU use", ">Backlog bytes", ">Dropped", "Why"],
        (
            [
                element.name,
                str(element.core),
                f"{element.share:.0%}",
                _number(element.cpu_use, "{:.0%}"),
                _number(element.backlog_bytes, "{:,}"),
                _number(element.dropped_packets, "{:,}"),
                element.reason,
            ]
            for element in elements
        ),
    )


def _remarks(status: Status) -> list[str]:
    remarks = [f"warning: {warning}" for warning in status.warnings]
    for group in status.foreign_groups:
        shared = [f"{o.mask:x} with {o.vnf} in domain {o.domain}" for o in group.shared]
        sharing = f"shares ways {', '.join(shared)}" if shared else "shares no way with a VNF"
        remarks.append(f"another tool's group: {group.name} {sharing}")
    return remarks


def _number(value: float | None, template: str) -> str:
    return "?" if value is None else template.format(value)
