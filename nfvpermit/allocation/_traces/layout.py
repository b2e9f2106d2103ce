"""Opening a trace that is a table: its header, and what each of its columns holds."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import islice
from operator import itemgetter
from typing import TextIO

from nfvpermit._common.csv_file import (
    MAX_LINES_ABOVE_HEADER,
    Row,
    cell_text,
    count_named,
    find_header,
    folded,
    matching_columns,
    records,
)
from nfvpermit._common.errors import InputError, quoted
from nfvpermit._common.numbers import NumberStyle
from nfvpermit._common.times import are_epoch_times, is_time_heading, looks_like_time
from nfvpermit._common.units import Unit, parse_unit, unit_in_heading
from nfvpermit.allocation._traces.cells import is_sample
from nfvpermit.allocation._traces.series import too_many_rows
from nfvpermit.allocation._traces.tool_output import tool_format

MAX_LINE_LENGTH = 2**20
_BATCH_CELLS = 16_384
_SERIES_HEADINGS = {"iface", "interface", "ifname", "ifdescr", "ifindex", "device", "series"}
_LABEL_HEADINGS = {"dev", "port", "vf", "name", "metric", "field", "instance", "host", "hostname"}
_NEVER_VALUES = {"interval", "step", "table"}


def name_of(cell: str) -> str:
    """A heading or a label, as a user would type it."""
    return unicodedata.normalize("NFC", cell_text(cell))


def heading_for(name: str, *, by_packets: bool) -> str:
    """The heading under which a series is read back by its name, and in the right unit."""
    is_plain = (
        name[:1].isalpha()
        and not (unit_in_heading(name) or is_time_heading(name) or looks_like_time(name))
        and folded(name).replace("_", "") not in _SERIES_HEADINGS | _LABEL_HEADINGS | _NEVER_VALUES
    )
    return f"{name} (Mpps)" if by_packets else name if is_plain else f"{name} (Gbps)"


class Layout:
    """A table whose first rows have been looked at. `batches` reads all of it."""

    def __init__(self, file: TextIO, source: str, wanted: Sequence[str], max_lines: int) -> None:
        self.source = source
        self._file = file
        self._wanted = wanted
        self._tool = tool_format(file.read(8192))
        self._measure(max_lines)
        if self._tool and not any(self._lines()):
            raise InputError(f"{source}: holds no report of network traffic; give sar -n DEV")

        def likeness(cells: Sequence[str]) -> int:
            # Where each row is one time and series, the wanted names are in the rows, not above.
            names = [name for cell in cells if (name := name_of(cell))]
            named = count_named(names, wanted)
            has_data = any(looks_like_time(name) for name in names[:4] if name not in wanted)
            has_time = len(names) > 2 and any(map(is_time_heading, names))
            return named + (len(wanted) + 1) * (has_time - has_data) if len(names) > 2 else named

        self.delimiter, self.header = find_header(self._lines, likeness, source)
        self.columns = [name_of(cell) for cell in self.header.cells]
        while len(self.columns) > 1 and not self.columns[-1]:
            self.columns.pop()
        self._last_heading_line = self.header.line
        self._units_row: list[str] = []
        self.sample = next(self.batches(), [])[:200]
        if self.sample and _is_units_row(self.sample[0].cells, self.columns):
            self._last_heading_line, self._units_row = self.sample.pop(0)
        if not self.sample:
            raise InputError(
                f"{source}: no rows below the header on line {self.header.line}; add some"
            )

    def _measure(self, max_lines: int) -> None:
        """Refuse a file that is too long before any of it is parsed."""
        self._file.seek(0)
        self.lines, self._may_have_commas = 0, False
        while block := self._file.read(MAX_LINE_LENGTH):
            if len(block) == MAX_LINE_LENGTH and "\n" not in block:
                raise InputError(
                    f"{self.source}: a line is longer than the limit of 1 MiB; split it"
                )
            self.lines += block.count("\n") - block.count("\n\n")
            self._may_have_commas = self._may_have_commas or '"' in block
            if self.lines > max_lines + MAX_LINES_ABOVE_HEADER + 1:
                raise too_many_rows(self.source, max_lines)

    def _lines(self) -> Iterable[str]:
        self._file.seek(0)
        return self._tool.rewrite(self._file) if self._tool else self._file

    def place(self, row: Row) -> str:
        """Where a row is, for a message."""
        return f"{self.source}: line {row.line - (self._tool.lines_added if self._tool else 0)}"

    def batches(self) -> Iterator[list[Row]]:
        """The rows below the header, each with at least a cell for every column."""
        width, heading = len(self.columns), self.header.cells
        rows = records(self._lines(), self.delimiter, self.source)
        while batch := list(islice(rows, max(_BATCH_CELLS // width, 64))):
            batch = [r for r in batch if r.line > self._last_heading_line and r.cells != heading]
            if batch and min(map(len, map(itemgetter(1), batch))) < width:
                for row in batch:
                    row.cells.extend([""] * (width - len(row.cells)))
            if batch:
                yield batch

    @cached_property
    def style(self) -> NumberStyle:
        """From the first rows that settle it. Times are left out, as they follow no locale."""
        if self.delimiter == "," and not self._may_have_commas:
            return NumberStyle(frozenset("."), is_settled=True)
        style = NumberStyle()
        others = [i for i in range(len(self.columns)) if i not in self.time_columns]
        for batch in self.batches():
            found = NumberStyle.of({row.cells[i] for row in batch for i in others}, self.delimiter)
            if found.marks:
                marks = style.marks | found.marks
                style = NumberStyle(
                    marks, len(marks) == 1 and (found.is_settled or bool(style.marks))
                )
            if style.is_settled or len(style.marks) > 1:
                break
        return style

    @cached_property
    def time_columns(self) -> list[int]:
        """The time's column; two where the date and the time of day are apart; or none."""
        first = self.sample[0].cells
        found = [
            index
            for index, name in enumerate(self.columns)
            if is_time_heading(name)
            and name not in self._wanted
            # Further right, `elapsed` or `seconds` is more often how long something took.
            and (index == 0 or folded(name) not in ("elapsed", "seconds", "t"))
        ]
        found = found or [i for i in range(len(self.columns)) if looks_like_time(first[i])]
        if not found and self.columns[0] not in self._wanted and are_epoch_times(self._cells(0)):
            return [0]
        clocks = [i for i in found if looks_like_time(first[i]) and ":" in first[i][:3]]
        dates = [i for i in found if looks_like_time(first[i]) and ":" not in first[i]]
        return [dates[0], clocks[0]] if dates and clocks else found[:1]

    @cached_property
    def label_columns(self) -> list[int]:
        """The columns that may name a row's series."""
        others = [
            index
            for index, name in enumerate(self.columns)
            if index not in self.time_columns
            and not is_time_heading(name)
            and not looks_like_time(self.sample[0].cells[index])
        ]
        labels = [i for i in others if self.is_named_label(i) or self._holds_text(i)]
        rest = [i for i in others if i not in labels]
        # Steady rates look like ids too, so ids count only where no name tells the rows apart.
        if len(rest) > 1 and all(len(set(self._cells(i))) == 1 for i in labels):
            labels += islice(filter(self._holds_ids, rest), 1)
        return sorted(labels)

    def _cells(self, index: int) -> list[str]:
        return [row.cells[index].strip() for row in self.sample]

    def _holds_text(self, index: int) -> bool:
        cells = list(filter(None, self._cells(index)))
        return sum(not is_sample(cell) for cell in cells) > len(cells) / 2

    def _holds_ids(self, index: int) -> bool:
        """Whether the same few whole numbers, such as VLANs, tell apart the rows of each time."""
        name, cells = self.columns[index], self._cells(index)
        if name in self._wanted or not all(map(str.isdigit, cells)) or unit_in_heading(name):
            return False
        times = list(zip(*map(self._cells, self.time_columns), strict=True))
        rows_at = Counter(times)
        return (
            len(rows_at) > 1
            and len(set(cells)) == max(rows_at.values()) > 1
            and len(set(zip(times, cells, strict=True))) == len(cells)
        )

    def has_alternating_names(self, index: int) -> bool:
        """Whether a label such as `host` goes through the same names again and again."""
        cells = self._cells(index)
        period = len(set(cells))
        is_periodic = 1 < period <= len(cells) / 2 and cells[period:] == cells[:-period]
        return is_periodic and self.is_named_label(index) and self._holds_text(index)

    def is_named_label(self, index: int) -> bool:
        """Whether the heading is one that tools give to a label, such as `host`."""
        heading = folded(self.columns[index])
        is_vnf_name = heading == "vnf" and self._holds_text(index)
        return self.names_series(index) or heading in _LABEL_HEADINGS or is_vnf_name

    def names_series(self, index: int) -> bool:
        """Whether the heading says that each value is another series, as `IFACE` does."""
        if folded(self.columns[index]).replace("_", "") not in _SERIES_HEADINGS:
            return False
        return not any(re.fullmatch(r"\d+[.,]\d+", row.cells[index]) for row in self.sample)

    @cached_property
    def value_columns(self) -> list[int]:
        """The columns that may hold traffic."""
        return [
            index
            for index, name in enumerate(self.columns)
            if name
            and index not in self.label_columns
            and not (is_time_heading(name) or folded(name) in _NEVER_VALUES)
            and is_sample(self.sample[0].cells[index])
            and any(row.cells[index] for row in self.sample)
        ]

    def find(self, name: str) -> int | None:
        """The column with this name, or with this label, as in Grafana's `{device="p1"}`."""
        for by_packets in (False, True):
            if self.columns.count(heading := heading_for(name, by_packets=by_packets)) == 1:
                return self.columns.index(heading)
        found = matching_columns(self.columns, name)
        found = found or [i for i, heading in enumerate(self.columns) if f'="{name}"' in heading]
        if len(found) > 1:
            raise InputError(
                f"{self.source}: the header has column {quoted(name)} twice, as "
                f"{quoted(self.columns[found[0]])} and {quoted(self.columns[found[1]])}; "
                "give the whole heading, or rename one"
            )
        return found[0] if found else None

    def unit_of(self, index: int) -> Unit | None:
        """What the heading says, or a row of units below it, or a title such as Cacti's label."""
        unit = unit_in_heading(self.columns[index])
        if self._units_row:
            unit = parse_unit(self._units_row[index].strip("()[] ")) or unit
        if unit is None or not unit.per_second:
            unit = self._unit_in_title or unit
        return unit.each_second() if unit and self._tool and self._tool.holds_rates else unit

    @cached_property
    def _unit_in_title(self) -> Unit | None:
        for line in islice(self._lines(), self.header.line - 1):
            if label := re.match(r"\W*(vertical label|units?)\b(.*)", line, re.IGNORECASE):
                return unit_in_heading(label[2].strip("\"',;:=\t "))
        return None


def _is_units_row(cells: Sequence[str], columns: Sequence[str]) -> bool:
    has_unit = any(parse_unit(cell.strip("()[] ")) for cell in cells if len(cell) > 2)
    has_no_time = is_time_heading(columns[0]) and not cells[0].strip()
    return (has_unit or has_no_time) and not any(re.search(r"\d", cell) for cell in cells)
