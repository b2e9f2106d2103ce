"""Draws a daemon's status: a map of each domain's ways, and each VNF's SLA, grant and reason."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import cycle
from string import ascii_lowercase, ascii_uppercase

from rich.console import Console, ConsoleOptions, Group, RenderableType
from rich.text import Text

from nfvpermit._common.text import printable
from nfvpermit.cli._output import table
from nfvpermit.cli.status.vnf_table import Mark, number, vnf_lines
from nfvpermit.daemon.status import DomainStatus, ElementStatus, Status, VnfStatus

_COLOURS = ("cyan", "yellow", "green", "magenta", "bright_blue", "bright_red", "bright_white")
_BEST_EFFORT_STYLE = "white on bright_black"
_FEWEST_WARNING_LINES = 2
_COUNTER_HEADINGS = {
    "ipc": ("IPC", 1),
    "irt": ("Instr M/s", 1e6),
    "l2crd": ("L2 rd M/s", 1e6),
    "l2cwr": ("L2 wr M/s", 1e6),
    "memrd": ("Loads M/s", 1e6),
    "memwr": ("Stores M/s", 1e6),
    "wss": ("Working set MB", 1),
    "llc_occupancy_mbyte": ("In L3 MB", 1),
    "memory_bandwidth_mbyte_s": ("Memory GB/s", 1e3),
}


@dataclass
class StatusView:
    """One daemon's status, in at most `height` lines if that is given.

    If it is too tall, these are left out, in this order: counters and blank lines, the reasons
    of VNFs that meet their SLA, the other reasons, and the rows of VNFs that meet their SLA.
    """

    status: Status
    title: str = "nfvpermit"
    height: int | None = None

    def __rich_console__(
        self, console: Console, options: ConsoleOptions
    ) -> Iterator[RenderableType]:
        status, width = self.status, options.max_width
        marks = _marks(status.vnfs)
        headline = _headline(status, self.title)
        warnings = [line for text in _warnings(status) for line in text.wrap(console, width)]
        maps = [line for domain in status.domains for line in _domain(domain, marks, width)]
        elements = [_elements(status.elements)] if status.elements else []

        def height_of(*parts: RenderableType) -> int:
            return len(console.render_lines(Group(*parts), options.update(height=None)))

        vnfs = vnf_lines(status.vnfs, marks, console, width)
        blocks: list[Sequence[RenderableType]] = [
            [headline],
            warnings,
            maps,
            vnfs,
            _counters(status.vnfs),
            elements,
        ]
        whole = [part for block in blocks if block for part in ("", *block)][1:]
        if self.height is None or (len(vnfs) < self.height and height_of(*whole) <= self.height):
            yield from whole
            return
        if len(warnings) > (most := max(self.height // 6, _FEWEST_WARNING_LINES)):
            more = Text("... `nfvpermit status` shows all warnings", "yellow")
            warnings = [*warnings[: most - 1], more]
        above = [headline, *warnings, *(maps if len(maps) <= self.height // 3 else ())]
        for line in above:
            line.truncate(width, overflow="ellipsis")
        room = max(self.height - height_of(*above, *elements), self.height // 3)
        yield from (*above, *vnf_lines(status.vnfs, marks, console, width, room), *elements)


def _marks(vnfs: list[VnfStatus]) -> dict[str, Mark]:
    styles = (f"black on {colour}" for colour in cycle(_COLOURS))
    marks = map(Mark, cycle(ascii_uppercase + ascii_lowercase), styles)
    return dict(zip((vnf.name for vnf in vnfs), marks, strict=False))


def _headline(status: Status, title: str) -> Text:
    verdicts = [vnf.sla_met for vnf in status.vnfs if vnf.sla_met is not None]
    facts = [f"SLA met for {sum(verdicts)} of {len(verdicts)}"] if verdicts else []
    if unknown := len(status.vnfs) - len(verdicts):
        facts.append(f"{'' if verdicts else 'SLA '}unknown for {unknown}")
    facts.append("watching only" if status.backend == "none" else f"policy {status.policy}")
    facts.append(f"tick {status.tick}")
    facts += ["dry run"] if status.dry_run else []
    return Text.assemble((printable(title), "bold"), "  ", printable(", ".join(facts)))


def _domain(domain: DomainStatus, marks: Mapping[str, Mark], width: int) -> list[Text]:
    """A heading, and the ways from highest to lowest, as a mask is written."""
    best_effort = domain.best_effort
    shares = [f"{best_effort.llc_ways} way{'s' * (best_effort.llc_ways != 1)}"] * bool(domain.ways)
    shares += [f"{best_effort.mba_percent}% bandwidth"] * bool(domain.pool_percent)
    heading = f"L3 domain {domain.id}, CPUs {domain.cpus}. Best effort has {' and '.join(shares)}."
    if not domain.ways:
        return [Text(printable(heading))]
    cell = min(max((width + 1) // domain.ways - 1, 1), 3)
    ways = []
    for way in reversed(range(domain.ways)):
        owner = next((vnf for vnf in domain.vnfs if (vnf.mask or 0) >> way & 1), None)
        if owner is not None:
            letter, style = marks.get(owner.name) or ("?", "")
        elif (best_effort.mask or 0) >> way & 1:
            letter, style = "io" if domain.io_mask >> way & 1 else ".", _BEST_EFFORT_STYLE
        else:
            letter, style = "x", "dim"
        ways.append(Text(letter[:cell].center(cell), style))
    return [Text(printable(heading)), Text(" ").join(ways)]


def _counters(vnfs: list[VnfStatus]) -> list[RenderableType]:
    shown = {
        key: heading
        for key, heading in _COUNTER_HEADINGS.items()
        if any(vnf.counters.get(key) is not None for vnf in vnfs)
    }

    def cell(vnf: VnfStatus, key: str, unit: float) -> str:
        value = vnf.counters.get(key)
        return "missing" if value is None else f"{value / unit:.2f}"

    headings = ["VNF", *(f">{heading}" for heading, _ in shown.values())]
    rows = ([vnf.name, *(cell(vnf, key, unit) for key, (_, unit) in shown.items())] for vnf in vnfs)
    return [table(headings, rows)] if shown else []


def _elements(elements: list[ElementStatus]) -> RenderableType:
    return table(
        ["Element", ">Core", ">Share", ">CPU use", ">Backlog bytes", ">Dropped", "Why"],
        (
            [
                element.name,
                str(element.core),
                f"{element.share:.0%}",
                number(element.cpu_use, "{:.0%}"),
                number(element.backlog_bytes, "{:,}"),
                number(element.dropped_packets, "{:,}"),
                element.reason,
            ]
            for element in elements
        ),
    )


def _warnings(status: Status) -> list[Text]:
    warnings = [f"warning: {warning}" for warning in status.warnings]
    for group in status.foreign_groups:
        shared = [f"{o.mask:x} with {o.vnf} in domain {o.domain}" for o in group.shared]
        sharing = f"shares ways {', '.join(shared)}" if shared else "shares no way with a VNF"
        warnings.append(f"another tool's group: {group.name} {sharing}")
    return [Text(printable(text), "yellow") for text in warnings]
