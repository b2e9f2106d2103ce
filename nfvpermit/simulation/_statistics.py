"""Percentiles, and 95% confidence intervals from repeated runs.

Requests within a run are not independent: one that waits makes the next wait too. Runs are, so
every interval here comes from the spread between runs, with Student's t.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from math import fsum, sqrt

Interval = tuple[float, float]

_NORMAL_975 = 1.959964
_T_975 = {1: 12.7062, 2: 4.3027, 3: 3.1824, 4: 2.7764, 5: 2.5706, 6: 2.4469, 7: 2.3646}


def percentile_of(ordered: Sequence[float], percent: float) -> float | None:
    """A percentile of sorted values, interpolated between neighbours."""
    if not ordered:
        return None
    index, fraction = divmod((len(ordered) - 1) * percent / 100, 1)
    low, high = ordered[int(index)], ordered[min(int(index) + 1, len(ordered) - 1)]
    return low + (high - low) * fraction


def mean_interval(runs: Sequence[Sequence[float]]) -> Interval | None:
    """The interval of the mean of all runs' latencies. None unless two runs have some."""
    if sum(map(bool, runs)) < 2:
        return None
    mean, margin = _ratio([fsum(run) for run in runs], [len(run) for run in runs])
    return max(mean - margin, min(min(run) for run in runs if run)), mean + margin


def percentile_interval(runs: Sequence[Sequence[float]], percent: float) -> Interval | None:
    """The interval of a percentile of all runs' latencies. Each run's must be sorted.

    This is Woodruff's method. The share of requests below the percentile varies from run to run.
    The ends of that share's interval are turned back into latencies.
    """
    if sum(map(bool, runs)) < 2:
        return None
    pooled = sorted([latency for run in runs for latency in run])
    value = percentile_of(pooled, percent) or 0.0
    below = [(bisect_left(run, value) + bisect_right(run, value)) / 2 for run in runs]
    _, margin = _ratio(below, [len(run) for run in runs])
    low = percentile_of(pooled, max(percent - 100 * margin, 0))
    high = percentile_of(pooled, min(percent + 100 * margin, 100))
    return low or 0.0, high or 0.0


def student_t(freedom: int) -> float:
    """The 97.5th percentile of Student's t: a table, then Fisher's expansion in 1 / freedom."""
    z = _NORMAL_975
    terms = (
        z,
        (z**3 + z) / 4,
        (5 * z**5 + 16 * z**3 + 3 * z) / 96,
        (3 * z**7 + 19 * z**5 + 17 * z**3 - 15 * z) / 384,
    )
    return _T_975.get(freedom) or sum(term / freedom**power for power, term in enumerate(terms))


def _ratio(totals: list[float], counts: list[int]) -> tuple[float, float]:
    """The sum of the runs' totals over the sum of their counts, and its margin of error."""
    runs, ratio = len(counts), fsum(totals) / sum(counts)
    squares = fsum((total - ratio * n) ** 2 for total, n in zip(totals, counts, strict=True))
    return ratio, student_t(runs - 1) * sqrt(squares * runs / (runs - 1)) / sum(counts)
