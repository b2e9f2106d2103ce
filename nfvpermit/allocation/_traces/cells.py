"""A column of cells into numbers: plain ones in bulk, and the rest one by one."""

import math
from array import array
from collections.abc import Iterator, Sequence

from nfvpermit._common.errors import quoted
from nfvpermit._common.numbers import NumberStyle, split_suffix
from nfvpermit._common.units import Unit, parse_unit

MAX_VALUE = 2.0**64  # of a counter
# How Grafana, rrdtool, Prometheus, Excel and pandas write a sample that they do not have.
_UNKNOWN = {"", "-", "--", "u", "na", "n/a", "#n/a", "nan", "-nan", "+nan", "null", "none"}
_UNKNOWN |= {"undefined", "unknown", "unkn", "no data", "<nil>", "<na>", "\\n", "–", "—"}
_GRAFANA_SHORT = {"K": 1e3, "Mil": 1e6, "Bil": 1e9, "Tri": 1e12}
_SI_PREFIXES = {"k": 1e3, "M": 1e6, "G": 1e9, "T": 1e12}


def is_sample(cell: str) -> bool:
    """Whether a cell is a number or a gap, as opposed to a name."""
    digits, suffix = split_suffix(cell.strip())
    if suffix and not (parse_unit(suffix) or suffix in _GRAFANA_SHORT or suffix == "%"):
        return False
    try:
        NumberStyle(frozenset(","), is_settled=True).parse(digits)
    except ValueError:
        return digits.casefold() in _UNKNOWN
    return True


class CellReader:
    """Gathers one series. `unit` starts as its heading's, or is the first that a cell names."""

    def __init__(self, style: NumberStyle, unit: Unit | None) -> None:
        self.values = array("d")
        self.unit = unit
        self._style = style
        self._cells_name_units = False

    def add(self, cells: Sequence[str]) -> Iterator[tuple[int, str]]:
        """Take in the next cells, and yield the index of each bad one with what is wrong."""
        if (plain := self._plain_numbers(cells)) is not None:
            self.values.extend(plain)
            return
        for index, cell in enumerate(cells):
            try:
                self.values.append(self._parse(cell.strip()))
            except ValueError as error:
                self.values.append(math.nan)
                yield index, str(error)

    def _plain_numbers(self, cells: Sequence[str]) -> list[float] | None:
        text = "".join(cells)
        if self._cells_name_units or "_" in text or not text.isascii():
            return None
        if "," in self._style.marks:
            if "." in text or ("," in text and "." in self._style.marks):
                return None
            cells = [cell.replace(",", ".") for cell in cells]
        try:
            numbers = list(map(float, cells if all(cells) else (cell or "nan" for cell in cells)))
        except ValueError:
            return None
        known = [n for n in numbers if n == n] if math.isnan(sum(numbers)) else numbers
        return numbers if not known or (min(known) >= 0 and max(known) <= MAX_VALUE) else None

    def _parse(self, cell: str) -> float:
        if cell.casefold() in _UNKNOWN:
            return math.nan
        digits, suffix = split_suffix(cell)
        value = self._style.parse(digits)
        if not 0 <= value <= MAX_VALUE:
            bound = "0 or more" if value < 0 else f"at most {MAX_VALUE:.2g}"
            raise ValueError(f"{quoted(cell)} is out of range; it must be {bound}")
        if suffix in _GRAFANA_SHORT:
            return value * _GRAFANA_SHORT[suffix]
        # Under a heading such as kB/s, it is unclear whether 3M has the heading's prefix too.
        if suffix in _SI_PREFIXES and (self.unit is None or self.unit.size in (1, 8)):
            return value * _SI_PREFIXES[suffix]
        if suffix:
            return value * self._factor(cell, parse_unit(suffix))
        if value and self._cells_name_units:
            raise ValueError(f"{quoted(cell)} has no unit, but the cells above it do; add one")
        return value

    def _factor(self, cell: str, unit: Unit | None) -> float:
        if unit is None:
            raise ValueError(f"{quoted(cell)} is not in a unit of traffic; use one such as Mb/s")
        if self.unit is None or not self.unit.same_kind(unit):
            if any(value > 0 for value in self.values):
                above = f"are in {self.unit.name}" if self.unit else "have no unit"
                raise ValueError(f"{quoted(cell)} is unlike the cells above it, which {above}")
            self.unit, self._cells_name_units = unit, True
        return unit.size / self.unit.size
