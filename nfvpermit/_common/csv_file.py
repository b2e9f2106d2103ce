"""The one reader and writer of CSV, as spreadsheets in any locale save it."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from functools import cached_property, lru_cache
from itertools import islice
from typing import NamedTuple

from nfvpermit._common.errors import InputError, limit_text, quoted
from nfvpermit._common.numbers import NumberStyle, split_suffix
from nfvpermit._common.text import (
    LEGACY_ERRORS,
    MAX_FILE_BYTES,
    StrPath,
    open_text,
    printable,
    write_text,
)
from nfvpermit._common.units import Unit, parse_unit, unit_in_heading, without_unit

MAX_ROWS = 1_000_000
MAX_LINES_ABOVE_HEADER = 50
MAX_PROBLEMS = 200
SUMMARY_LABELS = frozenset({"total", "totals", "grand_total", "sum", "average", "mean"})
EXTRA_CELLS_ADVICE = "quote a number with a decimal comma, or use decimal points"
_DELIMITERS = ",;\t|"
_NOT_WESTERN = re.compile("[^\x00-\x7f]{3}|\ufffd")  # how other code pages look in that one
_MAX_HEADING_LENGTH = 1000
_WORD = re.compile(r"[^\W\d]")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


class Row(NamedTuple):
    """One data row, and the line of the file on which it ends."""

    line: int
    cells: list[str]


@dataclass
class Sheet:
    """A table. Reading a bad cell notes a problem and goes on; `check` raises them all.

    A column whose name ends in a unit of rate, such as `rate_gbps`, is also found under another
    unit, such as `Rate (Mbps)`, and its cells may name their own. Numbers come back converted.
    """

    source: str
    columns: list[str]
    rows: list[Row]
    problems: list[str] = field(default_factory=list)
    delimiter: str = ","
    is_legacy: bool = False
    _indexes: dict[str, int | None] = field(default_factory=dict)

    def has(self, column: str) -> bool:
        """Whether the header has this column, in any letter case or spacing."""
        return self._index(column) is not None

    def heading(self, column: str) -> str:
        """The header's own spelling of a column."""
        index = self._index(column)
        return column if index is None else self.columns[index]

    def text(self, row: Row, column: str) -> str:
        """A cell without surrounding blanks; empty if the row or the header lacks it."""
        index = self._index(column)
        text = "" if index is None or index >= len(row.cells) else cell_text(row.cells[index])
        if self.is_legacy and _NOT_WESTERN.search(text):
            problem = "is neither UTF-8 nor Windows-1252; save the file with the UTF-8 encoding"
            self.complain(row, column, f"{quoted(text)} {problem}")
        return text

    def number(
        self, row: Row, column: str, *, minimum: float = 0.0, maximum: float = 1e18, unit: str = ""
    ) -> float:
        """A cell as a finite number within the bounds; `minimum` stands in for a bad one.

        The cell may end in `unit`, which does not change its value.
        """
        cell = self.text(row, column)
        try:
            value = self._parse_number(cell.removesuffix(unit).rstrip(), column)
        except ValueError as error:
            self.complain(row, column, str(error))
            return minimum
        if not minimum <= value <= maximum:
            bound = f"{minimum:g} or more" if value < minimum else f"at most {limit_text(maximum)}"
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
        place = f"line {row.line}" + (f", column {quoted(self.heading(column))}" if column else "")
        self.problems.append(f"{self.source}: {place}: {message}")
        if len(self.problems) >= MAX_PROBLEMS:
            self.check()

    def check(self) -> None:
        """Raise every mistake noted so far."""
        if self.problems:
            raise InputError(*dict.fromkeys(self.problems))

    def _index(self, column: str) -> int | None:
        if column not in self._indexes:
            matches = matching_columns(self.columns, column)
            if len(matches) > 1:
                raise InputError(
                    f"{self.source}: the header has column {quoted(column)} twice; rename one"
                )
            self._indexes[column] = matches[0] if matches else None
        return self._indexes[column]

    def _parse_number(self, cell: str, column: str) -> float:
        if not cell:
            raise ValueError("the cell is empty; give a number")
        digits, suffix = split_suffix(cell)
        wanted = _rate_unit(column)
        if wanted is None:
            if suffix and not (suffix == "%" and column.endswith("percent")):
                raise ValueError(f"{quoted(cell)} is not a number; give digits without a unit")
            return self._style.parse(digits)
        unit = parse_unit(suffix) if suffix else _rate_unit(self.heading(column)) or wanted
        if unit is None or not unit.same_kind(wanted):
            raise ValueError(f"{quoted(cell)} is not a number of {wanted.name}; convert it")
        if unit.same_as(wanted):
            return self._style.parse(digits)
        value = self._style.for_small_units(self.delimiter).parse(digits)
        return float(f"{value * unit.size / wanted.size:.15g}")

    @cached_property
    def _style(self) -> NumberStyle:
        return NumberStyle.of((cell for row in self.rows for cell in row.cells), self.delimiter)


def read_csv(path: StrPath, required: Sequence[str], *, max_rows: int = MAX_ROWS) -> Sheet:
    """Read the table whose header holds the `required` columns, skipping any title above it."""
    with open_text(path, max_bytes=MAX_FILE_BYTES, legacy=True) as opened:
        file = io.StringIO(unicodedata.normalize("NFC", opened.read()))
        is_legacy = opened.errors == LEGACY_ERRORS
    source = str(path)

    def lines() -> Iterable[str]:
        file.seek(0)
        return file

    delimiter, header = find_header(lines, lambda cells: count_named(cells, required), source)
    sheet = Sheet(
        source,
        [cell.strip() for cell in header.cells],
        [],
        delimiter=delimiter,
        is_legacy=is_legacy,
    )
    if missing := [column for column in required if not sheet.has(column)]:
        taken = {index for column in required for index in matching_columns(sheet.columns, column)}
        spare = [name for index, name in enumerate(sheet.columns) if name and index not in taken]
        raise InputError(
            *(f"{source}: line {header.line}: {_missing(column, spare)}" for column in missing)
        )
    width = max(index for index, column in enumerate(sheet.columns) if column) + 1
    for row in records(lines(), delimiter, source):
        if row.line <= header.line:
            continue
        if len(sheet.rows) == max_rows:
            raise InputError(f"{source}: more than the limit of {max_rows:,} rows; split it")
        if any(cell.strip() for cell in row.cells[width:]):
            sheet.complain(row, None, f"more cells than the header's {width}; {EXTRA_CELLS_ADVICE}")
        else:
            sheet.rows.append(row)
    if not sheet.rows:
        sheet.check()
        raise InputError(f"{source}: no rows below the header on line {header.line}; add some")
    if folded((last := sheet.rows[-1]).cells[0]) in SUMMARY_LABELS:
        sheet.complain(last, None, f"{quoted(last.cells[0])} marks a summary row; remove it")
    return sheet


def write_csv(path: StrPath, columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write a table in one step. No text in it acts as a formula or a control character."""
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    writer.writerow(map(_inert, columns))
    writer.writerows(map(_inert, row) for row in rows)
    write_text(path, buffer.getvalue())


def _inert(cell: object) -> object:
    if not isinstance(cell, str):
        return cell
    text = printable(cell)
    return f"'{text}" if text.startswith(_FORMULA_STARTS) else text


def cell_text(cell: str) -> str:
    """A cell without surrounding blanks, or the quote that keeps it from being a formula."""
    text = cell.strip()
    return text[1:] if text[:1] == "'" and text[1:2] in _FORMULA_STARTS else text


def folded(name: str) -> str:
    """The same for `MBA (%)`, `MBA percent` and `mba_percent`."""
    text = unicodedata.normalize("NFKC", name).casefold().replace("%", " percent ")
    return re.sub(r"[\W_]+", "_", text).strip("_")


def count_named(cells: Sequence[str], wanted: Sequence[str]) -> int:
    """How many of the wanted columns a row would name, were it the header."""
    exact = set(map(cell_text, cells))
    # Matching other spellings is slow, and most of the rows that are tried hold only numbers.
    words = [cell for cell in cells if len(cell) <= _MAX_HEADING_LENGTH and _WORD.search(cell)]
    return sum(name in exact or bool(words and matching_columns(words, name)) for name in wanted)


def matching_columns(columns: Sequence[str], wanted: str) -> list[int]:
    """The columns with this name: exactly, else in another spelling, else in another unit."""
    if exact := [index for index, name in enumerate(columns) if cell_text(name) == wanted]:
        return exact
    key, unit = folded(wanted), _rate_unit(wanted)
    if alike := [index for index, name in enumerate(columns) if key and folded(name) == key]:
        return alike
    stem = folded(without_unit(wanted)) if unit else key

    def has_stem(name: str) -> bool:
        if not stem or not (text := folded(name)).startswith(stem):
            return False
        if unit is None:  # a bare name, and a heading that adds a unit
            return folded(without_unit(name)) == stem or text == f"{stem}_percent"
        other = _rate_unit(name)
        return other is not None and other.same_kind(unit) and folded(without_unit(name)) == stem

    letters = key.replace("_", "")
    return [index for index, name in enumerate(columns) if has_stem(name)] or [
        i for i, name in enumerate(columns) if letters and folded(name).replace("_", "") == letters
    ]


@lru_cache(256)
def _rate_unit(heading: str) -> Unit | None:
    unit = unit_in_heading(heading)
    return unit if unit and unit.per_second else None


def _missing(column: str, spare: Sequence[str]) -> str:
    by_folded = {folded(name[:200]): name for name in spare}
    nearest = get_close_matches(folded(column), by_folded, n=1, cutoff=0.7)
    rename = f", or rename {quoted(by_folded[nearest[0]])} if that is it" if nearest else ""
    return f"the column {column} is missing; add it{rename}"


def records(lines: Iterable[str], delimiter: str, source: str) -> Iterator[Row]:
    """The rows that are not blank."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            if cells and (cells[0].strip() or "".join(cells).strip()):
                yield Row(reader.line_num, cells)
    except csv.Error as error:
        raise InputError(
            f"{source}: line {reader.line_num}: {error}; look for an unclosed quote"
        ) from None


def find_header(
    lines: Callable[[], Iterable[str]], named: Callable[[Sequence[str]], int], source: str
) -> tuple[str, Row]:
    """The delimiter and the early row in which `named` counts the most wanted columns."""
    candidates = [
        (delimiter, row)
        for delimiter in _DELIMITERS
        for row in islice(records(lines(), delimiter, source), MAX_LINES_ABOVE_HEADER + 1)
    ]
    if not candidates:
        raise InputError(f"{source}: the file is empty; save or export it again")

    def likeness(candidate: tuple[str, Row]) -> tuple[int, int, int]:
        cells = candidate[1].cells
        words = sum(any(map(str.isalpha, cell)) for cell in cells)
        return named(cells), words, -candidate[1].line

    delimiter, header = max(candidates, key=likeness)
    # In a single column a comma can only be a decimal mark.
    return (";" if len(header.cells) == 1 else delimiter), header
