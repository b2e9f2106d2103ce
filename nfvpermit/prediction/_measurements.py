"""The CSV files that train and score a model. One row is one run of the function.

memory       flows, packet_size, [mtbr], the competitors' COUNTERS, throughput_kpps.
             A row of zero counters is a solo run. A counter that the host lacks is a column
             left wholly empty.
accelerator  [mtbr], [packet_size], and either solo_kpps with [queues], or co-runs from which
             both are inferred: NAME_load_ms (the competitors' sum of n^2 / T_solo, with T in
             kpps; 0 for none) and throughput_kpps.
co-runs      as memory, with mtbr and each accelerator's NAME_load_ms: contention on several
             resources at once, to detect the pattern or to score a model.
footprint    flows, packet_size, [mtbr], and the function's own COUNTERS when it runs alone.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from nfvpermit._common.csv_file import Row, Sheet, read_csv
from nfvpermit._common.errors import InputError
from nfvpermit._common.text import StrPath
from nfvpermit.prediction._inputs import COUNTERS, MAX_KPPS, MAX_QUEUES, MIN_KPPS

MAX_TRAINING_ROWS = 20_000
MAX_TEST_ROWS = 200_000
THROUGHPUT = "throughput_kpps"
SOLO = "solo_kpps"
MEMORY_COLUMNS = ("flows", "packet_size", *COUNTERS, THROUGHPUT)


class Run(NamedTuple):
    """One measurement. `values` holds the traffic attributes and counters that are known."""

    values: Mapping[str, float]
    throughput_kpps: float
    loads_ms: Mapping[str, float] = {}  # by accelerator


class AcceleratorRuns(NamedTuple):
    """An accelerator's file. With `queues`, throughputs are T_solo; without, they are co-runs."""

    source: str
    runs: Sequence[Run]
    queues: int | None


class CoRuns(NamedTuple):
    """Runs under any contention, and the file's columns of load on other accelerators."""

    runs: list[Run]
    unread_loads: list[str]


def load_column(accelerator: str) -> str:
    """The column that holds the competitors' load on an accelerator."""
    return f"{accelerator}_load_ms"


def read_memory_runs(path: StrPath, accelerators: Collection[str] = ()) -> list[Run]:
    """Runs under memory contention alone."""
    sheet = read_csv(path, MEMORY_COLUMNS, max_rows=MAX_TRAINING_ROWS)
    loaded = [name for name in accelerators if sheet.has(load_column(name))]
    runs = _runs(sheet, _filled(sheet), THROUGHPUT, loaded)
    for row, run in zip(sheet.rows, runs, strict=True):
        for name in (name for name, load in run.loads_ms.items() if load):
            remedy = "the memory model needs runs without it; give these with --co-runs"
            sheet.complain(row, load_column(name), f"the accelerator is contended; {remedy}")
    sheet.check()
    return runs


def read_co_runs(path: StrPath, inputs: Collection[str], accelerators: Collection[str]) -> CoRuns:
    """Runs under any contention, which must give `inputs` and may give any accelerator's load."""
    required = dict.fromkeys([*inputs, THROUGHPUT])
    sheet = read_csv(path, list(required), max_rows=MAX_TEST_ROWS)
    columns = list(dict.fromkeys([*inputs, *_filled(sheet)]))
    loaded = [name for name in accelerators if sheet.has(load_column(name))]
    runs = _runs(sheet, columns, THROUGHPUT, loaded)
    sheet.check()
    read = Sheet(sheet.source, [load_column(name) for name in loaded], [])
    loads = [column for column in sheet.columns if column.strip().endswith(load_column(""))]
    return CoRuns(runs, [column for column in loads if not read.has(column)])


def read_accelerator_runs(path: StrPath, name: str) -> AcceleratorRuns:
    """Solo rates or co-runs on one accelerator, whichever the file holds."""
    try:
        sheet = read_csv(path, [load_column(name), THROUGHPUT], max_rows=MAX_TRAINING_ROWS)
    except InputError as not_co_runs:
        try:
            sheet = read_csv(path, [SOLO], max_rows=MAX_TRAINING_ROWS)
        except InputError as not_solo:
            raise InputError(*dict.fromkeys(not_solo.problems + not_co_runs.problems)) from None
    columns = [column for column in ("mtbr", "packet_size") if sheet.has(column)]
    if sheet.has(load_column(name)) and sheet.has(THROUGHPUT):
        result = AcceleratorRuns(sheet.source, _runs(sheet, columns, THROUGHPUT, [name]), None)
    else:
        result = AcceleratorRuns(sheet.source, _runs(sheet, columns, SOLO, []), _queues(sheet))
    if not columns and len({run.throughput_kpps for run in result.runs}) > 1 and result.queues:
        sheet.problems.append(
            f"{path}: {SOLO} varies, but the header has no column 'mtbr' or 'packet_size'; add one"
        )
    sheet.check()
    return result


def read_footprint(path: StrPath) -> list[dict[str, float]]:
    """The function's own counters under each traffic profile."""
    sheet = read_csv(path, MEMORY_COLUMNS[:-1], max_rows=MAX_TRAINING_ROWS)
    columns = _filled(sheet)
    rows = [_values(sheet, row, columns) for row in sheet.rows]
    sheet.check()
    return rows


def _filled(sheet: Sheet) -> list[str]:
    """The columns to read: a wholly empty mtbr or counter was not measured."""
    optional = [c for c in ("mtbr", *COUNTERS) if any(sheet.text(row, c) for row in sheet.rows)]
    return [column for column in ("flows", "packet_size") if sheet.has(column)] + optional


def _runs(sheet: Sheet, columns: Sequence[str], result: str, loaded: Sequence[str]) -> list[Run]:
    return [
        Run(
            _values(sheet, row, columns),
            sheet.number(row, result, minimum=MIN_KPPS, maximum=MAX_KPPS),
            {name: sheet.number(row, load_column(name), maximum=1e9) for name in loaded},
        )
        for row in sheet.rows
    ]


def _values(sheet: Sheet, row: Row, columns: Sequence[str]) -> dict[str, float]:
    return {column: sheet.number(row, column) for column in columns}


def _queues(sheet: Sheet) -> int:
    if not sheet.has("queues"):
        return 1
    counts = [sheet.integer(row, "queues", minimum=1, maximum=MAX_QUEUES) for row in sheet.rows]
    for row, count in zip(sheet.rows, counts, strict=True):
        if count != counts[0]:
            sheet.complain(row, "queues", f"{count} differs from {counts[0]}; use one queue count")
    return counts[0]
