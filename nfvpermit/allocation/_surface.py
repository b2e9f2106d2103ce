"""From evidence to two profiles: what is safe to rely on, and what is worth hoping for.

The safe profile has what was served, the table's rows as far as they have held true, and smaller
grants in proportion: half the resources for half the rate. The hopeful one also assumes that a
grant one step smaller serves as much, and that a larger one serves more. No measured capacity is
exceeded by either.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Sequence
from math import inf, sqrt
from statistics import fmean
from typing import NamedTuple

from nfvpermit.allocation._evidence import MOST_AVERAGED, SMALLEST_FRAME, Evidence, Finding
from nfvpermit.allocation._grant import Grant, Pool
from nfvpermit.allocation._profiles import Profile

SLACK = 1.02  # a rate this close above one that was served counts as served
ALIKE = 0.97  # a capacity of at least this part of another is as good
_DEVIATIONS = 2  # how many standard errors apart two capacities must be to differ
_LONE_LIMIT_TICKS = 200  # the hopeful profile ignores an older limit that was measured only once
_TABLE_ERROR = 0.15  # a table this close to every measurement is right
_MOST_WAYS = 64
_FINEST_STEP = 10
# What we hope that capacity grows with: these powers of the ways and of the bandwidth.
_GAIN_FROM_WAYS, _GAIN_FROM_PERCENT = 0.5, 0.3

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
    """Measurements which show that a much larger grant serves no more than a small one."""

    small: Finding
    large: Finding
    alike: list[Finding]  # all that are within noise of `gbps`
    gbps: float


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
    in_proportion: bool = False,
    may_try: bool = False,
    in_doubt: bool = False,
) -> Surface | None:
    """None while nothing is known.

    A smaller grant is assumed to serve only `in_proportion`, or if the learner `may_try` one.
    With `in_doubt`, the hopeful profile ignores the measured limits.
    """
    findings = list(evidence.findings)
    plateau = _plateau(findings, grid, frame_bytes, evidence.noise)
    ceiling, alike = (plateau.gbps * ALIKE, plateau.alike) if plateau else (inf, [])
    # On a plateau the measurements differ only by noise, so they count as one.
    apart = [finding for finding in findings if not any(finding is each for each in alike)]
    seen = _best_points(
        [
            *((f.served_at(frame_bytes) * (1 if f.lossy_ticks else SLACK), f.grant) for f in apart),
            *((ceiling, finding.grant) for finding in alike),
        ]
    )
    listed, is_table_right = _from_table(table, findings, frame_bytes) if table else ([], False)
    if is_table_right:  # then a rate that was served beyond a row of it was mostly luck
        seen = [(rate, grant) for rate, grant in seen if rate > max(listed)[0]]
    points = _best_points([*seen, *listed])
    is_open = in_doubt or not is_table_right
    if not points:
        return None
    proven = safe = _highest(grid, points, _if_covered, _if_covered, min)
    limits = firm_limits = _limits(grid, apart, frame_bytes)
    if in_proportion and not is_table_right:
        safe = _higher(proven, _highest(grid, seen, _in_proportion, _in_proportion, min))
    if may_try := may_try and is_open:
        since = evidence.tick - _LONE_LIMIT_TICKS
        firm = [f for f in apart if not in_doubt and (f.lossy_ticks > 1 or f.tick > since)]
        firm_limits = _limits(grid, firm, frame_bytes)
    hoped = _higher(safe, _hopes(grid, points, may_try)) if is_open else safe
    return Surface(
        _profile(name, grid, proven, limits, ceiling),
        _profile(name, grid, safe, limits, ceiling),
        _profile(name, grid, hoped, firm_limits, ceiling),
        plateau,
    )


def _from_table(
    table: Profile, findings: Sequence[Finding], frame_bytes: float
) -> tuple[list[Point], bool]:
    """The table's rows, lowered to fit the measurements; and whether they all agree with it."""
    ladder, to_gbps = table.ladder, frame_bytes / SMALLEST_FRAME if table.by_packets else 1.0
    ratios = [
        finding.limit_at(frame_bytes) / (ladder.rates[level] * to_gbps)
        for finding in findings
        if finding.capacity_gbps is not None and (level := ladder.level_of(finding.grant)) >= 0
    ]
    is_right = bool(ratios) and all(abs(ratio - 1) <= _TABLE_ERROR for ratio in ratios)
    scale = to_gbps * min([fmean(ratios) if is_right else 1.0, 1.0, *(() if is_right else ratios)])
    rows = [(ladder.rates[level] * scale, Grant(*grant)) for grant, level in ladder.rungs.items()]
    return rows, is_right


def _hopes(grid: Grid, points: list[Point], may_try: bool) -> Rates:
    """The rate that each grant might serve: more if larger, and as much if a step smaller."""

    def hope(gain: float, step: int) -> Callable[[int, int], float]:
        def factor(amount: int, known: int) -> float:
            if amount >= known:
                return float((amount / known) ** gain) if known else 1.0
            one_step = max(step, known // 4)
            return min((amount + one_step) / known, 1.0) * may_try

        return factor

    by_ways, by_percent = hope(_GAIN_FROM_WAYS, 1), hope(_GAIN_FROM_PERCENT, grid.step)
    # Without trials, hope only for rates that nothing is known to serve.
    return _highest(grid, points if may_try else [max(points)], by_ways, by_percent, _both)


def _plateau(
    findings: list[Finding], grid: Grid, frame_bytes: float, noise: float
) -> Plateau | None:
    """Whether a much smaller grant has, within noise, the capacity of the largest one tried."""
    measured = [f for f in findings if f.limit_at(frame_bytes) <= f.served_at(frame_bytes) * 1.1]
    if len(measured) < 2:
        return None

    def is_near(finding: Finding, gbps: float, ticks: float) -> bool:
        """Whether a capacity may be as good as the mean of so many ticks."""
        error = noise * sqrt(1 / min(finding.lossy_ticks, MOST_AVERAGED) + 1 / ticks)
        return finding.limit_at(frame_bytes) >= gbps * (ALIKE - _DEVIATIONS * error)

    def is_much_less(amount: int, other: int, step: int) -> bool:
        return amount == other == 0 or amount <= min(other * 0.7, other - 2 * step)

    ways, percent = grid.ways[-1] or 1, grid.percents[-1] or 1
    large = max(measured, key=lambda finding: finding.ways / ways + finding.percent / percent)
    most = large.limit_at(frame_bytes)
    if any(
        f.served_at(frame_bytes) > most * (1 + _DEVIATIONS * 2 * noise) / ALIKE for f in findings
    ):
        return None
    alike = [f for f in measured if is_near(f, most, min(large.lossy_ticks, MOST_AVERAGED))]
    mean = fmean(finding.limit_at(frame_bytes) for finding in alike)
    alike = [finding for finding in measured if is_near(finding, mean, len(alike))]
    small = [
        finding
        for finding in alike
        if is_much_less(finding.ways, large.ways, 1)
        and is_much_less(finding.percent, large.percent, grid.step)
    ]
    return Plateau(min(small, key=lambda f: f.grant), large, alike, mean) if small else None


def _best_points(points: Iterable[Point]) -> list[Point]:
    """The points for which no grant as small serves as high a rate."""
    best: list[Point] = []
    for rate, grant in sorted(points, key=lambda point: (-point[0], point[1])):
        if rate > 0 and not any(grant.covers(other) for _, other in best):
            best.append((rate, grant))
    return best


def _both(by_ways: float, by_percent: float) -> float:
    """Gains multiply, but more of one resource is not hoped to make up for less of the other."""
    return by_ways * by_percent if by_ways >= 1 and by_percent >= 1 else min(by_ways, by_percent)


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
