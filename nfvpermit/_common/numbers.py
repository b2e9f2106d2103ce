"""Numbers as any locale writes them.

Most spellings have one reading. `1,234` and `1.234` have two, and the file's other numbers decide:
`2.5` or `1,234,567` shows that its decimal mark is a point, and `2,5` or `1.234.567` a comma.
"""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass

from nfvpermit._common.errors import quoted

_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_DECIMAL_COMMA = re.compile(r"[+-]?(\d*|\d{1,3}(\.\d{3})+),\d+([eE][+-]?\d+)?", re.ASCII)
# India groups by two above the thousands: 12,34,567.
_GROUPED_BY_COMMAS = re.compile(r"[+-]?\d{1,3}(,\d\d)*(,\d{3})+(\.\d*)?", re.ASCII)
_GROUPED_BY_POINTS = re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3}){2,}", re.ASCII)
_GROUPED_BY_SPACES = re.compile(r"[+-]?\d{1,3}([ '’]\d{3})+([.,]\d*)?", re.ASCII)
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
_IP_ADDRESS = re.compile(r"[12]?\d?\d(\.[12]\d\d){3}", re.ASCII)
_WITH_SUFFIX = re.compile(r"([+-]?[\d.,][\d.,'’ ]*+(?:[eE][+-]?\d+)?+)\s*([A-Za-z%].*)", re.ASCII)


def split_suffix(cell: str) -> tuple[str, str]:
    """`3.2 Gb/s` as `3.2` and `Gb/s`. A cell without a unit comes back whole."""
    text = cell if cell.isascii() else unicodedata.normalize("NFKC", cell).replace("−", "-")
    match = _WITH_SUFFIX.fullmatch(text)
    return (match[1].rstrip(), match[2]) if match else (text, "")


@dataclass(frozen=True)
class NumberStyle:
    """The decimal marks that one file uses. `is_settled` if a number may rely on the only one."""

    marks: frozenset[str] = frozenset()
    is_settled: bool = False

    @classmethod
    def of(cls, cells: Iterable[str], delimiter: str) -> "NumberStyle":
        """The style that these cells show."""
        witnesses = {".": 0, ",": 0}
        for cell in cells:
            if "." not in cell and "," not in cell:
                continue
            text = split_suffix(cell.strip())[0]
            if _EITHER_WAY.fullmatch(text):
                continue
            if _GROUPED_BY_SPACES.fullmatch(text):
                text = re.sub("[ '’]", "", text)
            # One odd cell may be a slip, but nobody types both marks or two groups by mistake.
            weight = min(text.count(".") + text.count(","), 2)
            if _PLAIN.fullmatch(text):
                witnesses["."] += 2 * weight if delimiter == "," else weight
            elif _DECIMAL_COMMA.fullmatch(text):
                witnesses[","] += weight
            elif _GROUPED_BY_COMMAS.fullmatch(text):
                witnesses["."] += weight
            elif delimiter != "," and _GROUPED_BY_POINTS.fullmatch(text):
                witnesses[","] += 0 if _IP_ADDRESS.fullmatch(text) else weight
        marks = frozenset(mark for mark, count in witnesses.items() if count)
        return cls(marks, len(marks) == 1 and max(witnesses.values()) > 1)

    def for_small_units(self, delimiter: str) -> "NumberStyle":
        """Between semicolons, 3.000 Mbps is as likely to be 3,000 as 3, unless the file says."""
        return NumberStyle(frozenset(".,")) if delimiter == ";" and not self.marks else self

    def parse(self, text: str) -> float:
        """The number that `split_suffix` found. Raises ValueError, with the remedy."""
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
        if _GROUPED_BY_POINTS.fullmatch(text) and "." not in self.marks:
            return float(text.replace(".", ""))
        raise ValueError(f"{quoted(text)} is not a number; give one such as 2.5")

    def _parse_either_way(self, text: str) -> float:
        mark = text[-4]
        if self.marks == {mark} or (mark == "." and not self.marks):
            return float(text.replace(",", "."))
        if self.is_settled:
            return float(text.replace(mark, ""))
        raise ValueError(
            f"{quoted(text)} could hold a decimal mark or a thousands separator, and the other "
            "numbers do not settle which; save them with decimal points and no separators"
        )
