"""From evidence to two profiles: what is safe to rely on, and what is worth hoping for.

The safe profile has what was served, the table's rows as far as they have held true, and smaller
grants in proportion: half the resources for half the rate. The hopeful one also assumes that a
grant one step smaller serves as much, and that a larger one serves more. No measured capacity is
exceeded by either.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Sequence
from math import inf
from operator import mul
from statistics import fmean
from typing import NamedTuple

from nfvpermit.allocation._evidence import SMALLEST_FRAME, Evidence, Finding
from nfvpermit.allocation._grant import Grant, Pool
from nfvpermit.allocation._profiles import Profile

SLACK = 1.02  # a rate this close above one that was served counts as served
ALIKE = 0.97  # a capacity of at least this part of another is as good
_MOST_WAYS = 64
_FINEST_STEP = 10
# What we hope that capacity grows with: these powers of the ways and of the bandwidth.
_GAIN_FROM_WAYS, _GAIN_FROM_PERCENT = 0.5, 0.3
_LOSS_PAST_A_STEP = 0.5  # likewise, for grants more than one step smaller

Point = tuple[float, Grant]  # a rate, and a grant that serves it
Rates = list[list[float]]  # by ways, then percent


class Grid(NamedTuple):
    """The grants that the learner chooses among. A resource that is not managed has only 0."""

    ways: tuple[int, ...]
    percents: tuple[int, ...]

    @classmethod
    def of(cls, pool: Pool, least: Grant, percent_step: int) -> "Grid":
        """What a host can program within a pool: at least `least`, in steps of `percent_step`."""
        step = -(-_FINEST_STEP // percent_step) * percent_step
        percents = range(-(-max(least.percent, 1) // step) * step, min(pool.percent, 100) + 1, step)
        ways = range(max(least.ways, 1), min(pool.ways, _MOST_WAYS) + 1)
        return cls(tuple(ways) or (min(pool.ways, 1),), tuple(percents) or (pool.percent,))

    @property
    def step(self) -> int:
        return self.percents[1] - self.percents[0] if len(self.percents) > 1 else 0

    def above(self, ways: float, percent: float) -> Grant:
        """The smallest grant of at least this much, or else the largest."""
        return Grant(_at_least(self.ways, ways), _at_least(self.percents, percent))

    def within(self, grant: Grant, most: Grant) -> Grant:
        """A grant cut down to `most`, though not below the smallest."""
        return Grant(
            _at_most(self.ways, min(grant.ways, most.ways)),
            _at_most(self.percents, min(grant.percent, most.percent)),
        )


class Plateau(NamedTuple):
    """Two measurements which show that a much larger grant serves no more."""

    small: Finding
    large: Finding


class Surface(NamedTuple):
    """The profiles for one packet size. `proven` has no assumption in it."""

    proven: Profile
    safe: Profile
    hopeful: Profile
    plateau: Plateau | None


def surface_of(
    name: str,
    evidence: Evidence,
    table: Profile | None,
    grid: Grid,
    frame_bytes: float,
    *,
    may_try: bool,
    is_doubted: Callable[[Finding], bool] = lambda _: False,
) -> Surface | None:
    """None while nothing is known. Without `may_try`, no smaller grant is assumed to serve."""
    findings = list(evidence.findings)
    seen = _best_points((f.served_at(frame_bytes) * SLACK, f.grant) for f in findings)
    listed = table_points(table, findings, frame_bytes) if table else []
    points = _best_points([*seen, *listed])
    if not points:
        return None
    limits = _limits(grid, findings, frame_bytes)
    proven = _highest(grid, points, _if_covered, _if_covered, min)
    safe = (
        _higher(proven, _highest(grid, seen, _in_proportion, _in_proportion, min))
        if may_try
        else proven
    )
    plateau = _plateau(findings, grid, frame_bytes, max(rate for rate, _ in points))
    ceiling = plateau.large.limit_at(frame_bytes) * ALIKE if plateau else inf
    hoped = _higher(safe, _hopes(grid, points, may_try))
    firm = [finding for finding in findings if not is_doubted(finding)]
    return Surface(
        _profile(name, grid, proven, limits, ceiling),
        _profile(name, grid, safe, limits, ceiling),
        _profile(
            name, grid, hoped, _limits(grid, firm, frame_bytes) if may_try else limits, ceiling
        ),
        plateau,
    )


def table_points(table: Profile, findings: Sequence[Finding], frame_bytes: float) -> list[Point]:
    """A table's rows, lowered by as much as measurements have fallen short of it."""
    ladder, to_gbps = table.ladder, frame_bytes / SMALLEST_FRAME if table.by_packets else 1.0
    ratios = [
        min(finding.limit_at(frame_bytes) / (ladder.rates[level] * to_gbps), 1.0)
        for finding in findings
        if finding.capacity_gbps is not None and (level := ladder.level_of(finding.grant)) >= 0
    ]
    trust = fmean(ratios) if ratios else 1.0
    return [(ladder.rates[level] * to_gbps * trust, Grant(*g)) for g, level in ladder.rungs.items()]


def _hopes(grid: Grid, points: list[Point], may_try: bool) -> Rates:
    def hope(gain: float, step: int) -> Callable[[int, int], float]:
        def factor(amount: int, known: int) -> float:
            if amount >= known:
                return float((amount / known) ** gain) if known else 1.0
            one_step = max(step, known // 4)
            return float(min((amount + one_step) / known, 1.0) ** _LOSS_PAST_A_STEP) * may_try

        return factor

    by_ways, by_percent = hope(_GAIN_FROM_WAYS, 1), hope(_GAIN_FROM_PERCENT, grid.step)
    # With no leave to try, hope only for rates that nothing is known to serve.
    return _highest(grid, points if may_try else [max(points)], by_ways, by_percent, mul)


def _plateau(findings: list[Finding], grid: Grid, frame_bytes: float, top: float) -> Plateau | None:
    measured = [f for f in findings if f.limit_at(frame_bytes) <= f.served_at(frame_bytes) * 1.1]
    if not measured:
        return None
    large = max(
        measured, key=lambda f: f.ways / (grid.ways[-1] or 1) + f.percent / (grid.percents[-1] or 1)
    )
    capacity = large.limit_at(frame_bytes)
    if capacity < top * 0.85:
        return None

    def is_much_less(amount: int, other: int, step: int) -> bool:
        return amount == other == 0 or amount <= min(other * 0.7, other - 2 * step)

    alike = [
        f
        for f in measured
        if f.limit_at(frame_bytes) >= capacity * ALIKE * ALIKE
        and is_much_less(f.ways, large.ways, 1)
        and is_much_less(f.percent, large.percent, grid.step)
    ]
    return Plateau(min(alike, key=lambda f: f.grant), large) if alike else None


def _best_points(points: Iterable[Point]) -> list[Point]:
    """Those that no other betters with as small a grant."""
    best: list[Point] = []
    for rate, grant in sorted(points, key=lambda point: (-point[0], point[1])):
        if rate > 0 and not any(grant.covers(other) for _, other in best):
            best.append((rate, grant))
    return best


def _if_covered(amount: int, known: int) -> float:
    return float(amount >= known)


def _in_proportion(amount: int, known: int) -> float:
    return 1.0 if amount >= known else amount / known


def _highest(
    grid: Grid,
    points: list[Point],
    by_ways: Callable[[int, int], float],
    by_percent: Callable[[int, int], float],
    combine: Callable[[float, float], float],
) -> Rates:
    """For each grant, the highest rate that any point implies for it."""
    rates = [[0.0] * len(grid.percents) for _ in grid.ways]
    for rate, known in points:
        factors = [by_percent(percent, known.percent) for percent in grid.percents]
        for row, ways in zip(rates, grid.ways, strict=True):
            if factor := by_ways(ways, known.ways):
                row[:] = map(max, row, [rate * combine(factor, other) for other in factors])
    return rates


def _higher(first: Rates, second: Rates) -> Rates:
    return [list(map(max, one, other)) for one, other in zip(first, second, strict=True)]


def _limits(grid: Grid, findings: list[Finding], frame_bytes: float) -> Rates:
    limits = [[inf] * len(grid.percents) for _ in grid.ways]
    for finding in findings:
        if (limit := finding.limit_at(frame_bytes)) < inf:
            columns = bisect_right(grid.percents, finding.percent)
            for row in limits[: bisect_right(grid.ways, finding.ways)]:
                row[:columns] = [min(other, limit) for other in row[:columns]]
    return limits


def _profile(name: str, grid: Grid, rates: Rates, limits: Rates, ceiling: float) -> Profile:
    """A row for each grant that serves more than the grants just below it."""
    rows, below = [], [0.0] * len(grid.percents)
    for ways, row, row_limits in zip(grid.ways, rates, limits, strict=True):
        served, left = (
            [min(rate, limit, ceiling) for rate, limit in zip(row, row_limits, strict=True)],
            0.0,
        )
        for percent, rate, under in zip(grid.percents, served, below, strict=True):
            if rate > left and rate > under:
                rows.append((rate, Grant(ways, percent)))
            left = rate
        below = served
    # A VNF that delivered nothing at all still needs a row to ask for.
    return Profile(name, tuple(rows) or ((1e-12, Grant(grid.ways[0], grid.percents[0])),))


def _at_least(values: Sequence[int], least: float) -> int:
    return values[min(bisect_left(values, least), len(values) - 1)]


def _at_most(values: Sequence[int], most: int) -> int:
    return values[max(bisect_right(values, most) - 1, 0)]
