"""The VNFs of the status view. A reason stands beside its row, or below it on a narrow screen."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from rich.console import Console
from rich.text import Text

from nfvpermit._common.text import printable
from nfvpermit.daemon.status import VnfStatus

_GAP = "  "
_INDENT = "    "
_NARROWEST_REASON = 44
_WIDEST_CELL = 32
_NUMBER_WIDTH = 5  # so that a live view stands still
_USUAL_ORIGIN = "config"
_VERDICTS = {True: ("met", "green"), False: ("missed", "bold red"), None: ("?", "")}


class Mark(NamedTuple):
    """A letter as well as a colour, so that the map reads in a pipe too."""

    letter: str
    style: str


def vnf_lines(
    vnfs: Sequence[VnfStatus],
    marks: Mapping[str, Mark],
    console: Console,
    width: int,
    height: int | None = None,
) -> list[Text]:
    """The table, in at most `height` lines. The VNFs in most trouble get room first."""
    if not vnfs:
        return []
    heading, *rows = _rows(vnfs, marks, width)
    beside = width - heading.cell_len - len(_GAP)
    is_beside = beside >= _NARROWEST_REASON
    indent = " " * (width - beside) if is_beside else _INDENT
    by_trouble = sorted(range(len(vnfs)), key=lambda index: _trouble(vnfs[index]), reverse=True)
    shown = by_trouble if height is None or len(vnfs) < height else by_trouble[: max(height - 2, 1)]
    room = float("inf") if height is None else height - 1 - len(shown) - (len(shown) < len(vnfs))
    lines = {}
    for index in shown:
        reason = Text(printable(vnfs[index].reason), "" if is_beside else "dim")
        parts = list(reason.wrap(console, max(width - len(indent), 1)))
        is_cut = len(parts) - is_beside > room
        if is_cut:
            reason.truncate(beside, overflow="ellipsis")
            parts = [reason] if is_beside else []
        row = Text(_GAP).join([rows[index], parts.pop(0)]) if is_beside else rows[index]
        lines[index] = [row, *(Text.assemble(indent, part) for part in parts)]
        room = 0 if is_cut else room - len(parts)
    heading.append(f"{_GAP}Why" if is_beside else "")
    heading.stylize("bold underline")
    table = [heading, *(line for index in sorted(lines) for line in lines[index])]
    if hidden := len(vnfs) - len(shown):
        table.append(Text(f"... and {hidden} more; `nfvpermit status` shows all"))
    for line in table:
        line.rstrip()
        line.truncate(width, overflow="ellipsis")
    return table


def number(value: float | None, template: str) -> str:
    """A figure, or a question mark where it is not known."""
    return "?" if value is None else template.format(value)


def percent(ratio: float | None) -> str:
    """A loss ratio in a few characters. A small loss is never rounded to 0%."""
    if not ratio:
        return number(ratio, "0%")
    if ratio < 0.0001:
        return "<.01%"
    return f"{ratio:.{2 if ratio < 0.00995 else 1 if ratio < 0.0995 else 0}%}"


def _trouble(vnf: VnfStatus) -> tuple[bool, ...]:
    return vnf.sla_met is False, vnf.sla_met is None, not vnf.guaranteed, vnf.learning


def _rows(vnfs: Sequence[VnfStatus], marks: Mapping[str, Mark], width: int) -> list[Text]:
    """The heading and the rows, all of one width. Columns that do not fit are dropped."""

    def name(vnf: VnfStatus) -> Text:
        letter, style = marks[vnf.name]
        return Text.assemble((f" {letter} ", style), " ", printable(vnf.name))

    def gbps(vnf: VnfStatus) -> str:
        return number(vnf.rate_gbps, "{:.3f}" if 0 < (vnf.rate_gbps or 0) < 0.1 else "{:.2f}")

    def verdict(vnf: VnfStatus) -> Text:
        word, style = _VERDICTS[vnf.sla_met]
        return Text(word.ljust(len("missed")), style)

    columns = [
        _column("VNF", list(map(name, vnfs))),
        _column(">Gbps", list(map(gbps, vnfs))),
        _column(">Loss", [percent(vnf.loss_ratio) for vnf in vnfs]),
        _column("SLA", list(map(verdict, vnfs))),
        _column(">Ways", [str(vnf.llc_ways or "-") for vnf in vnfs]),
        _column(">Bandwidth", [f"{v.mba_percent}%" if v.mba_percent else "-" for v in vnfs]),
        _column("Profile", ["(learns)" if v.learning else v.profile or "-" for v in vnfs]),
    ]
    if any(vnf.origin != _USUAL_ORIGIN for vnf in vnfs):
        columns.append(_column("From", [vnf.origin for vnf in vnfs]))
    while len(columns) > 1 and sum(c[0].cell_len + len(_GAP) for c in columns) - len(_GAP) > width:
        columns.pop()
    return [Text(_GAP).join(cells) for cells in zip(*columns, strict=True)]


def _column(heading: str, values: Sequence[str | Text]) -> list[Text]:
    """Cells of one width. A heading that starts with ">" is aligned right."""
    is_number = heading.startswith(">")
    cells = [
        value if isinstance(value, Text) else Text(printable(value))
        for value in (heading.removeprefix(">"), *values)
    ]
    width = min(max(_NUMBER_WIDTH * is_number, *(cell.cell_len for cell in cells)), _WIDEST_CELL)
    for cell in cells:
        cell.truncate(width, overflow="ellipsis")
        cell.align("right" if is_number else "left", width)
    return cells
