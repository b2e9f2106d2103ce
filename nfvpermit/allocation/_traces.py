"""Traffic traces: CSV with one row a tick and one column a VNF, in Gbps."""

import math
from collections.abc import Iterable, Sequence

from nfvpermit._common.csv_file import read_csv
from nfvpermit._common.text import StrPath


def load_trace(path: StrPath, columns: Iterable[str]) -> dict[str, list[float]]:
    """The named columns of a CSV trace, in the file's order of rows. Others are not read.

    Raises InputError with every mistake in those columns.
    """
    wanted = list(dict.fromkeys(columns))
    sheet = read_csv(path, wanted)
    trace: dict[str, list[float]] = {column: [] for column in wanted}
    for row in sheet.rows:
        for column, rates in trace.items():
            rates.append(sheet.number(row, column))
    sheet.check()
    return trace


def scaled(rates: Sequence[float], *, percentile: float, top_gbps: float) -> list[float]:
    """The rates with their `percentile` moved to `top_gbps`, and clipped there."""
    ordered = sorted(rates)
    position = (len(ordered) - 1) * percentile / 100
    below, above = ordered[math.floor(position)], ordered[math.ceil(position)]
    peak = below + (above - below) * (position % 1)
    if peak == 0:  # A column that is nearly always idle: whatever it carries is past its peak.
        return [top_gbps if rate else 0.0 for rate in rates]
    return [min(rate / peak * top_gbps, top_gbps) for rate in rates]
