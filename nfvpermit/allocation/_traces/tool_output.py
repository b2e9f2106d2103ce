"""What sysstat and rrdtool print, and columns between spaces, rewritten as CSV with semicolons.

A line that holds no sample becomes empty, so that messages keep the file's line numbers.
"""

import re
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

_SADF_HEADER = re.compile(r"^# ?hostname;interval;timestamp;", re.MULTILINE)
_SADF_FIELDS = re.compile(r"^[^\t\n]+\t\d+\t[^\t\n]+\t[^\t\n]+\t[rt]x\w+/s\t[\d.,]+$", re.MULTILINE)
_SAR_BANNER = re.compile(r"\s*Linux \S+ \(.*\(\d+ CPU\)|^\d\d:\d\d:\d\d.* IFACE +rx", re.MULTILINE)
_SAR_ROW = re.compile(r"(\d\d:\d\d:\d\d(?: [AP]M)?)\s+(.*)")
_RRD_FETCH = re.compile(r"\s*\w+(?:[ \t]+\w+)*[ \t]*\n\s*\d{9,11}: ")
_NAMES_ABOVE_NUMBERS = re.compile(r'\s*+#?([^\n,;\t|"]+)\n( *\d[\d.eE+ -]*)\n')


class ToolFormat(NamedTuple):
    """How to read one tool's text."""

    rewrite: Callable[[Iterable[str]], Iterable[str]]
    holds_rates: bool = False  # even where a column is named after a counter
    lines_added: int = 0


def tool_format(start: str) -> ToolFormat | None:
    """The format of a file that begins with `start`."""
    if _RRD_FETCH.match(start):
        return ToolFormat(_rrdtool_fetch, holds_rates=True)
    if _SADF_HEADER.search(start):
        return ToolFormat(_sadf)
    if _SADF_FIELDS.search(start):
        return ToolFormat(_sadf_fields, lines_added=1)
    if _SAR_BANNER.search(start):
        return ToolFormat(_sar)
    if _is_aligned_by_spaces(start):
        return ToolFormat(_split_at_spaces)
    return None


def _is_aligned_by_spaces(start: str) -> bool:
    """Whether a line of names stands above as many numbers, as in gnuplot's data files."""
    match = _NAMES_ABOVE_NUMBERS.match(start)
    if not match or re.fullmatch(r"\d{1,3}( \d{3})+(\.\d+)?", match[2].strip()):  # one number
        return False
    return len(match[1].split()) == len(match[2].split()) > 1


def _split_at_spaces(lines: Iterable[str]) -> Iterator[str]:
    return (";".join(line.lstrip("# ").split()) for line in lines)


def _rrdtool_fetch(lines: Iterable[str]) -> Iterator[str]:
    for line in lines:
        time, colon, values = line.rpartition(":")
        yield ";".join([time if colon else "time", *values.split()]) if line.strip() else ""


def _sadf(lines: Iterable[str]) -> Iterator[str]:
    return _traffic_report(line.lstrip("# ") for line in lines)


def _sadf_fields(lines: Iterable[str]) -> Iterator[str]:
    """`sadf -p` has one value on each line, and no header."""
    yield "hostname;interval;timestamp;IFACE;field;value"
    for line in lines:
        yield line.replace("\t", ";") if _SADF_FIELDS.match(line) else ""


def _sar(lines: Iterable[str]) -> Iterator[str]:
    def as_csv(line: str) -> str:
        row = _SAR_ROW.match(line)
        if not row:  # the banner, a blank line or an average
            return ""
        is_header = "/s" in line or "%" in line
        return ";".join(["timestamp" if is_header else row[1], *row[2].split()])

    return _traffic_report(map(as_csv, lines))


def _traffic_report(lines: Iterable[str]) -> Iterator[str]:
    """sysstat prints many reports in turn, each under its header, and again after a restart."""
    width, has_header = None, False
    for line in lines:
        if "timestamp;" in line:
            width = line.count(";") if ";iface;rxpck/s" in line.lower() else None
            yield line if width and not has_header else ""
            has_header = has_header or bool(width)
        else:
            yield line if line.count(";") == width else ""
