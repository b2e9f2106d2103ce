"""The one reader and writer of CSV, as spreadsheets in any locale save it."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from typing import NamedTuple

from nfvpermit._common.errors import InputError, quoted, suggestion
from nfvpermit._common.text import StrPath, read_text, write_text

MAX_ROWS = 1_000_000
MAX_LINES_ABOVE_HEADER = 50
_MAX_PROBLEMS = 200
_DELIMITERS = ",;\t"
_SUMMARY_LABELS = {"total", "totals", "grand_total", "sum", "average", "mean"}
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")

_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_DECIMAL_COMMA = re.compile(r"[+-]?(\d*|\d{1,3}(\.\d{3})+),\d+([eE][+-]?\d+)?", re.ASCII)
_GROUPED_BY_COMMAS = re.compile(r"[+-]?\d{1,3}(,\d{3})+(\.\d*)?", re.ASCII)
_GROUPED_BY_SPACES = re.compile(r"[+-]?\d{1,3}([ '’]\d{3})+([.,]\d*)?", re.ASCII)
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)


class Row(NamedTuple):
    """One data row, and the line of the file on which it ends."""

    line: int
    cells: list[str]


@dataclass
class Sheet:
    """A table. Reading a bad cell notes a problem and goes on; `check` raises them all."""

    source: str
    columns: list[str]
    rows: list[Row]
    problems: list[str] = field(default_factory=list)
    _indexes: dict[str, int | None] = field(default_factory=dict)

    def has(self, column: str) -> bool:
        """Whether the header has this column, in any letter case or spacing."""
        return self._index(column) is not None

    def text(self, row: Row, column: str) -> str:
        """A cell without surrounding blanks; empty if the row or the header lacks it."""
        index = self._index(column)
        cell = "" if index is None or index >= len(row.cells) else row.cells[index].strip()
        return cell[1:] if cell[:1] == "'" and cell[1:2] in _FORMULA_STARTS else cell

    def number(
        self, row: Row, column: str, *, minimum: float = 0.0, maximum: float = 1e18
    ) -> float:
        """A cell as a finite number within the bounds; `minimum` stands in for a bad one."""
        cell = self.text(row, column)
        try:
            value = self._parse_number(cell)
        except ValueError as error:
            self.complain(row, column, str(error))
            return minimum
        if not minimum <= value <= maximum:
            bound = f"{minimum:g} or more" if value < minimum else f"at most {maximum:g}"
            self.complain(row, column, f"{quoted(cell)} is out of range; it must be {bound}")
            return minimum
        return value

    def integer(self, row: Row, column: str, *, minimum: int = 0, maximum: int = 10**15) -> int:
        """A cell as a whole number, which may be written 12.0."""
        value = self.number(row, column, minimum=minimum, maximum=maximum)
        if value != math.floor(value):
            self.complain(row, column, f"{quoted(self.text(row, column))} must be a whole number")
        return int(value)

    def complain(self, row: Row, column: str | None, message: str) -> None:
        """Note a mistake with its place."""
        place = f"line {row.line}" + (f", column {quoted(column)}" if column else "")
        self.problems.append(f"{self.source}: {place}: {message}")
        if len(self.problems) >= _MAX_PROBLEMS:
            self.check()

    def check(self) -> None:
        """Raise every mistake noted so far."""
        if self.problems:
            raise InputError(*self.problems)

    def _index(self, column: str) -> int | None:
        if column not in self._indexes:
            matches = _matching_columns(self.columns, column)
            if len(matches) > 1:
                raise InputError(
                    f"{self.source}: the header has column {quoted(column)} twice; rename one"
                )
            self._indexes[column] = matches[0] if matches else None
        return self._indexes[column]

    def _parse_number(self, cell: str) -> float:
        if not cell:
            raise ValueError("the cell is empty; give a number")
        text = cell if cell.isascii() else unicodedata.normalize("NFKC", cell).replace("−", "-")
        if _EITHER_WAY.fullmatch(text):
            return self._parse_either_way(text)
        if _PLAIN.fullmatch(text):
            return float(text)
        if _GROUPED_BY_SPACES.fullmatch(text):
            return float(re.sub("[ '’]", "", text).replace(",", "."))
        if _DECIMAL_COMMA.fullmatch(text):
            return float(text.replace(".", "").replace(",", "."))
        if _GROUPED_BY_COMMAS.fullmatch(text):
            return float(text.replace(",", ""))
        raise ValueError(f"{quoted(cell)} is not a number; give digits alone, without a unit")

    def _parse_either_way(self, text: str) -> float:
        """1,234 and 1.234 each have two readings, and the file's other numbers decide."""
        marks = self._decimal_marks
        if "." in text and "," not in marks:
            return float(text)
        if "," in text and marks == {","}:
            return float(text.replace(",", "."))
        raise ValueError(
            f"{quoted(text)} could hold a decimal mark or a thousands separator; "
            "save the numbers with decimal points and no separators"
        )

    @cached_property
    def _decimal_marks(self) -> set[str]:
        marks = set()
        for row in self.rows:
            for cell in map(str.strip, row.cells):
                if _EITHER_WAY.fullmatch(cell):
                    continue
                if "," in cell and _DECIMAL_COMMA.fullmatch(cell):
                    marks.add(",")
                elif "." in cell and _PLAIN.fullmatch(cell):
                    marks.add(".")
        return marks


def read_csv(path: StrPath, required: Sequence[str], *, max_rows: int = MAX_ROWS) -> Sheet:
    """Read the table whose header holds the `required` columns, skipping any title above it."""
    text = read_text(path)
    source = str(path)
    delimiter, header = _find_header(text, required, source)
    sheet = Sheet(source, [cell.strip() for cell in header.cells], [])
    if missing := [column for column in required if not sheet.has(column)]:
        named = [column for column in sheet.columns if column]
        raise InputError(
            *(
                f"{source}: line {header.line}: the header has no column {quoted(column)}; "
                + suggestion(column, named)
                for column in missing
            )
        )
    width = max(index for index, column in enumerate(sheet.columns) if column) + 1
    for row in _records(text, delimiter, source):
        if row.line <= header.line:
            continue
        if len(sheet.rows) == max_rows:
            raise InputError(f"{source}: more than the limit of {max_rows:,} rows; split it")
        if any(cell.strip() for cell in row.cells[width:]):
            advice = "quote a number with a decimal comma, or use decimal points"
            sheet.complain(row, None, f"more cells than the header's {width}; {advice}")
        else:
            sheet.rows.append(row)
    if not sheet.rows:
        sheet.check()
        raise InputError(f"{source}: no rows below the header on line {header.line}; add some")
    if _folded((last := sheet.rows[-1]).cells[0]) in _SUMMARY_LABELS:
        sheet.complain(last, None, f"{quoted(last.cells[0])} marks a summary row; remove it")
    return sheet


def write_csv(path: StrPath, columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write a table in one step. Text that a spreadsheet would run as a formula stays text."""
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    writer.writerow(map(_inert, columns))
    writer.writerows(map(_inert, row) for row in rows)
    write_text(path, buffer.getvalue())


def _inert(cell: object) -> object:
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell


def _folded(name: str) -> str:
    return re.sub(r"[\W_]+", "_", unicodedata.normalize("NFKC", name).casefold()).strip("_")


def _matching_columns(columns: Sequence[str], wanted: str) -> list[int]:
    exact = [index for index, name in enumerate(columns) if name.strip() == wanted]
    folded = _folded(wanted)
    return exact or [i for i, name in enumerate(columns) if folded and _folded(name) == folded]


def _records(text: str, delimiter: str, source: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            if any(cell.strip() for cell in cells):
                yield Row(reader.line_num, cells)
    except csv.Error as error:
        raise InputError(
            f"{source}: line {reader.line_num}: {error}; look for an unclosed quote"
        ) from None


def _find_header(text: str, required: Sequence[str], source: str) -> tuple[str, Row]:
    """The delimiter and the early row that name the most required columns."""
    candidates = [
        (delimiter, row)
        for delimiter in _DELIMITERS
        for row in islice(_records(text, delimiter, source), MAX_LINES_ABOVE_HEADER + 1)
    ]

    def likeness(candidate: tuple[str, Row]) -> tuple[int, int, int]:
        cells = candidate[1].cells
        named = sum(bool(_matching_columns(cells, column)) for column in required)
        words = sum(any(map(str.isalpha, cell)) for cell in cells)
        return named, words, -candidate[1].line

    delimiter, header = max(candidates, key=likeness)
    # In a single column a comma can only be a decimal mark.
    return (";" if len(header.cells) == 1 else delimiter), header
