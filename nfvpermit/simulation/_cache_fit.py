"""The coefficients of PerfSim's Eq. 10 and 11, fitted to measured miss rates.

The model is a product of two lines: (1 + b1 + a1 ln millicores) (1 + b2 + a2 ln threads). With one
of them held, the other is a linear regression, so they are fitted in turn until neither moves.
Errors count relative to the prediction, since a counter's noise grows with its value.
"""

from collections.abc import Sequence
from math import fsum, log, sqrt
from typing import Annotated, NamedTuple

from msgspec import Meta, Struct

from nfvpermit._common.errors import InputError
from nfvpermit._common.schema import convert
from nfvpermit.simulation._model import CORE_MILLICORES, CacheModel
from nfvpermit.simulation._run import plain_values

MAX_MEASUREMENTS = 10_000
_MAX_ROUNDS = 200
_SETTLED = 1e-10
_MOST_CORRELATION = 0.995
_POOR_FIT_PERCENT = 10
_LEAST_PREDICTION = 1e-3


class CacheMeasurement(Struct, frozen=True, kw_only=True):
    """A thread's miss rate as a multiple of the one in its profile, and the setting that gave it.

    Leave out `millicores` or `threads` for an experiment that measured the other effect alone.
    """

    relative_miss_rate: Annotated[float, Meta(ge=1e-3, le=1e3)]
    millicores: Annotated[float, Meta(ge=1, le=CORE_MILLICORES)] | None = None
    threads: Annotated[float, Meta(ge=1, le=1e6)] | None = None


class CacheFit(Struct, frozen=True, kw_only=True):
    """A fitted model, and the root mean square of its errors relative to its predictions."""

    model: CacheModel
    error_percent: float
    warnings: list[str]


class _Line(NamedTuple):
    """One factor of the model. An effect that was not measured has the factor 1."""

    slope: float
    intercept: float

    def at(self, log_x: float | None) -> float:
        return 1.0 if log_x is None else 1 + self.intercept + self.slope * log_x


def fit_cache_model(measurements: Sequence[CacheMeasurement]) -> CacheFit:
    """The CacheModel that best explains the measurements. Raises InputError if they are too few.

    An effect that the measurements do not vary keeps its default coefficients. If every
    measurement has both settings, only the product of the two intercepts' factors can be known, and
    `threads_intercept` is then 0: a thread alone on its core has no extra misses.
    """
    rows = convert(plain_values(list(measurements)), list[CacheMeasurement], "measurements")
    logs = [
        [None if row.millicores is None else log(row.millicores) for row in rows],
        [None if row.threads is None else log(row.threads) for row in rows],
    ]
    varied = [side for side in (0, 1) if len(set(logs[side]) - {None}) > 1]
    _check(rows, varied)
    rates, default = [row.relative_miss_rate for row in rows], CacheModel()
    lines = [
        _Line(default.share_slope, default.share_intercept),
        _Line(default.threads_slope, default.threads_intercept),
    ]
    for _ in range(_MAX_ROUNDS):
        before = lines.copy()
        for side in varied:
            others = [lines[1 - side].at(x) for x in logs[1 - side]]
            lines[side] = _regress(logs[side], others, rates, lines[side])
        if all(
            abs(a - b) < _SETTLED for n in varied for a, b in zip(before[n], lines[n], strict=True)
        ):
            break
    share, threads = lines
    if len(varied) == 2 and None not in logs[0] + logs[1] and (scale := 1 + threads.intercept):
        share = _Line(share.slope * scale, (1 + share.intercept) * scale - 1)
        threads = _Line(threads.slope / scale, 0.0)
    predictions = [share.at(m) * threads.at(n) for m, n in zip(*logs, strict=True)]
    if min(predictions) <= 0 or max(map(abs, (*share, *threads))) > 100:
        raise InputError("the miss rates do not fit the cache model; check the measurements")
    squares = fsum((rate / fit - 1) ** 2 for rate, fit in zip(rates, predictions, strict=True))
    error_percent = 100 * sqrt(squares / len(rows))
    model = CacheModel(
        share_slope=share.slope,
        share_intercept=share.intercept,
        threads_slope=threads.slope,
        threads_intercept=threads.intercept,
    )
    return CacheFit(
        model=model, error_percent=error_percent, warnings=_warnings(rows, varied, error_percent)
    )


def _check(rows: list[CacheMeasurement], varied: list[int]) -> None:
    if len(rows) > MAX_MEASUREMENTS:
        raise InputError(f"more than the limit of {MAX_MEASUREMENTS:,} measurements; give fewer")
    if not varied:
        raise InputError("the measurements vary neither millicores nor threads; vary one or both")
    settings = {(row.millicores, row.threads) for row in rows}
    if len(settings) < 2 * len(varied):
        raise InputError(
            f"{len(settings)} settings are too few to fit both effects; measure 4 or more"
        )
    both = [(m, n) for m, n in settings if m and n]
    if len(varied) == 2 and len(both) == len(settings):
        from statistics import correlation  # slow to import, and no simulation needs it

        spread = abs(correlation([log(m) for m, _ in both], [log(n) for _, n in both]))
        if spread > _MOST_CORRELATION:
            raise InputError(
                "millicores and threads change together, so their effects cannot be told apart; "
                "measure several limits for one number of threads"
            )


def _regress(
    logs: list[float | None], others: list[float], rates: list[float], line: _Line
) -> _Line:
    """Weighted least squares for one factor, given the other and the last estimate of this one."""
    points = [
        (x, rate / max(other, _LEAST_PREDICTION), max(line.at(x), _LEAST_PREDICTION) ** -2)
        for x, other, rate in zip(logs, others, rates, strict=True)
        if x is not None
    ]
    total = fsum(weight for _, _, weight in points)
    mean_x = fsum(weight * x for x, _, weight in points) / total
    mean_y = fsum(weight * y for _, y, weight in points) / total
    covariance = fsum(weight * (x - mean_x) * (y - mean_y) for x, y, weight in points)
    slope = covariance / fsum(weight * (x - mean_x) ** 2 for x, _, weight in points)
    return _Line(slope, mean_y - slope * mean_x - 1)


def _warnings(rows: list[CacheMeasurement], varied: list[int], error_percent: float) -> list[str]:
    warnings = [
        f"the measurements do not vary {setting}, so {prefix}_slope and {prefix}_intercept keep "
        "their defaults"
        for side, (setting, prefix) in enumerate((("millicores", "share"), ("threads", "threads")))
        if side not in varied
    ]
    if 0 < (partial := sum(None in (row.millicores, row.threads) for row in rows)) < len(rows):
        warnings.append(
            f"millicores or threads is left out in {partial} of {len(rows)} measurements, which "
            "count as measuring the other effect alone"
        )
    if error_percent > _POOR_FIT_PERCENT:
        warnings.append(
            f"the model is {error_percent:.0f}% off the measurements; measure for longer, on a "
            "quiet host"
        )
    return warnings
