"""Units of traffic, as options, cells and column headings spell them."""

import re
import unicodedata
from typing import NamedTuple


class Unit(NamedTuple):
    """So many bits or packets; a rate if it is `per_second`, and otherwise an amount."""

    size: float
    counts_packets: bool
    per_second: bool
    name: str

    def same_as(self, other: "Unit") -> bool:
        """Whether the two differ at most in spelling."""
        return self[:3] == other[:3]

    def same_kind(self, other: "Unit") -> bool:
        """Whether a number converts from one to the other."""
        return self[1:3] == other[1:3]

    def each_second(self) -> "Unit":
        """The rate of this amount."""
        return self if self.per_second else self._replace(per_second=True, name=f"{self.name}/s")


GBPS = Unit(1e9, False, True, "Gbps")
MPPS = Unit(1e6, True, True, "Mpps")

_POWERS = {"k": 1, "m": 2, "g": 3, "t": 4, "kilo": 1, "mega": 2, "giga": 3, "tera": 4}
_PREFIX = r"(?:(?P<prefix>kilo|mega|giga|tera|[kmgt])(?P<binary>i)?)?"
_PER_SECOND = r"(?:\s*/\s*|[ _]per[ _])(?:second|sec|s)"
# The letters are those of Mb/s, Mp/s, Mfps and the French Mo/s.
_BASE = r"bits?|bytes?|octets?|packets?|pkts?|pck|frames?|[bp]|f(?=ps)|(?<=[kmgi])o(?=/s)"
_RATE = (
    rf"ps|{_PER_SECOND}|(?<=[a-z]{{3}})_(?:sec|s)(?!\d)"
    r"|(?:\s*/\s*|[ _]per[ _])(?:(?P<minute>minute|min)|(?P<hour>hour|hr|h))"
)
_UNIT = re.compile(rf"{_PREFIX}(?P<base>{_BASE})(?P<rate>{_RATE})?", re.IGNORECASE)
_DIRECTION = r"(?:rx|tx|(?:if(?:hc)?)?(?:in|out))?"
_IN_HEADING = re.compile(
    rf"(?<![A-Za-z\d]){_DIRECTION}({_UNIT.pattern})(?![A-Za-z])", re.IGNORECASE
)
# Where a word starts in camelCase, but not inside kB/s or MiBytes.
_WORD_START = re.compile(r"(?<=[a-z][a-z\d]|[A-Z][a-hj-z])(?=[A-Z])(?!(?<=k)B(?:/|ps))")
_AFTER_NUMBER = re.compile(r"(?:^|[\s(\[])[\d.]+\s?$|-[\d.]+$")  # a speed: "uplink 10 Gbps"
_SYSSTAT = re.compile(r"[rt]x(kB|pck)/s", re.IGNORECASE)
_PROMQL_RATE = re.compile(r"\bi?rate\s*\(.*\[.+\]")
_PROMQL_DETAIL = re.compile(r"\{[^{}]*\}|\[[^\[\]]*\]")
_MAX_HEADING_LENGTH = 1000


def parse_unit(text: str) -> Unit | None:
    """The unit that `text` is, such as `Mbps`, `kB/s`, `GiB` or `packets per second`.

    A capital B is a byte, but `GBPS`, all in capitals, is taken for Gbps. k is 1000 and Ki 1024.
    """
    match = _UNIT.fullmatch(text := text.strip())
    if not match:
        return None
    base = match["base"]
    is_bytes = base.lower().startswith(("by", "o")) or (base == "B" and match["rate"] != "PS")
    multiple = (1024 if match["binary"] else 1000) ** _POWERS.get(
        (match["prefix"] or "").lower(), 0
    )
    seconds = 60 if match["minute"] else 3600 if match["hour"] else 1
    size = multiple * (8.0 if is_bytes else 1.0) / seconds
    return Unit(size, base[0] in "pPfF", bool(match["rate"]), text)


def unit_in_heading(heading: str) -> Unit | None:
    """The unit that a heading states: `fw (Mbps)`, `rx_bytes_per_sec`, `ifHCInOctets`."""
    text = unicodedata.normalize("NFKC", heading[:_MAX_HEADING_LENGTH]).strip()
    if match := _SYSSTAT.fullmatch(text):  # sysstat's kB is 1,024 bytes
        return parse_unit("KiB/s" if match[1].lower() == "kb" else "packets/s")
    if _PROMQL_RATE.search(text):
        return _unit_of_query(text)
    found = _units_in(text)
    if rates := [unit for unit in found if unit.per_second]:
        return rates[-1]
    if found and re.search(rf"{_PER_SECOND}\W*$", text, re.IGNORECASE):  # "Bytes Received/sec"
        return found[-1].each_second()
    return found[-1] if found else None


def without_unit(heading: str) -> str:
    """A heading less the unit at its end: `fw` for `fw (Mbps)` and for `fw_mbps`."""
    heading = unicodedata.normalize("NFKC", heading)
    for match in _IN_HEADING.finditer(heading[:_MAX_HEADING_LENGTH]):
        if not heading[match.end() :].strip(" )]") and _is_clear(match):
            return heading[: match.start()].rstrip(" _,([") or heading
    return heading


def _units_in(text: str) -> list[Unit]:
    text = _WORD_START.sub("_", _PROMQL_DETAIL.sub(_unless_labels, text))
    units = (
        parse_unit(match[1])
        for match in _IN_HEADING.finditer(text)
        if _is_clear(match) and not _AFTER_NUMBER.search(text[: match.start()])
    )
    return [unit for unit in units if unit]


def _unless_labels(match: re.Match[str]) -> str:
    return "" if match[0].startswith("{") else match[0]


def _is_clear(match: re.Match[str]) -> bool:
    """`b` in `site-b` and `packet` in `packet-filter` are parts of names, not units."""
    is_bracketed = match.string[: match.start()].endswith(("(", "["))
    is_plural = match["base"].lower().endswith("s")
    return bool(match["rate"] or is_plural or (is_bracketed and match["prefix"]))


def _unit_of_query(query: str) -> Unit | None:
    """Grafana heads a column with its query. Of arithmetic, only `* 8` is understood."""
    text, times_eight = re.subn(r"\*\s*8\b(?!\.)|\b8\s*\*", "", _PROMQL_DETAIL.sub("", query))
    found = _units_in(text)
    if not found or re.search(r"[*/]", text) or times_eight > (found[-1].size == 8):
        return None
    return parse_unit("bit/s") if times_eight else found[-1].each_second()
