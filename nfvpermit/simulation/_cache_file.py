"""A CSV file of miss rates, each measured at some CPU share and number of threads on the core."""

from statistics import fmean

from nfvpermit._common.csv_file import Row, Sheet, folded, read_csv
from nfvpermit._common.errors import InputError, quoted
from nfvpermit._common.text import StrPath
from nfvpermit.simulation._cache_fit import MAX_MEASUREMENTS, CacheMeasurement
from nfvpermit.simulation._model import CORE_MILLICORES

_COUNTS = ("cache_misses", "cache_references")
_LEAST_COUNT = 1e-6


def read_cache_measurements(path: StrPath) -> list[CacheMeasurement]:
    """Each row's miss rate, relative to that of its endpoint alone on a whole core."""
    sheet = read_csv(path, ["millicores", "threads"], max_rows=MAX_MEASUREMENTS)
    if not (sheet.has("miss_rate") or all(map(sheet.has, _COUNTS))):
        raise InputError(
            f"{path}: the header has no miss rate; add cache_misses and cache_references, or "
            "miss_rate"
        )
    rows = [
        (
            row,
            _setting(sheet, row, "millicores"),
            _setting(sheet, row, "threads"),
            _rate(sheet, row),
        )
        for row in sheet.rows
    ]
    sheet.check()
    alone: dict[str, list[float]] = {}
    for row, millicores, threads, rate in rows:
        if (millicores or CORE_MILLICORES) >= CORE_MILLICORES and (threads or 1) == 1:
            alone.setdefault(sheet.text(row, "endpoint"), []).append(rate)
    baselines = {endpoint: fmean(rates) for endpoint, rates in alone.items()}
    measurements = []
    for row, millicores, threads, rate in rows:
        endpoint = sheet.text(row, "endpoint")
        if sheet.text(row, "isolated_miss_rate"):
            baseline = _ratio(sheet, row, "isolated_miss_rate")
        elif (baseline := baselines.get(endpoint, 0.0)) == 0:
            raise InputError(
                f"{path}: no row{f' of {quoted(endpoint)}' if endpoint else ''} has 1000 "
                "millicores and 1 thread, to compare the others with; add one, or the column "
                "isolated_miss_rate"
            )
        if not 1e-3 <= rate / baseline <= 1e3:
            message = f"the miss rate is {rate / baseline:g} times that of the thread alone"
            sheet.complain(row, None, f"{message}; check the counts")
        share = millicores and min(millicores, CORE_MILLICORES)  # a thread has one core at most
        measurements.append(
            CacheMeasurement(relative_miss_rate=rate / baseline, millicores=share, threads=threads)
        )
    sheet.check()
    return measurements


def _setting(sheet: Sheet, row: Row, column: str) -> float | None:
    if not sheet.text(row, column):
        return None
    unit = "m" if column == "millicores" else ""  # as Kubernetes writes 500m
    return sheet.number(row, column, minimum=1, maximum=1e6, unit=unit)


def _ratio(sheet: Sheet, row: Row, column: str) -> float:
    is_percent = sheet.text(row, column).endswith("%") or "percent" in folded(sheet.heading(column))
    value = sheet.number(row, column, minimum=1e-12, maximum=100, unit="%")
    return value / 100 if is_percent else value


def _rate(sheet: Sheet, row: Row) -> float:
    if sheet.has("miss_rate"):
        return _ratio(sheet, row, "miss_rate")
    misses, references = (sheet.number(row, column, minimum=_LEAST_COUNT) for column in _COUNTS)
    if misses > references > _LEAST_COUNT:
        sheet.complain(row, None, "more cache misses than references; are the columns swapped?")
    return misses / references
