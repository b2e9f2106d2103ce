"""Finds each rate's minimal (ways, percent) choices in few measurements. Only computes.

More of a resource never lowers throughput. So a setting that reaches a rate settles it for every
larger setting, and one that falls short settles it for every smaller one.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import or_
from typing import NamedTuple

from nfvpermit.allocation import Grant
from nfvpermit.profiling.surface import MAX_REPEATS, Surface

MAX_RATES = 100
_MAX_DEFAULT_RATES = 12
_PILOT_READINGS = 2
_POINTS_TO_RULE_OUT_NOISE = 4
_NEAR_MISS_READINGS = 5
_CONTRADICTION_READINGS = 3
_HEADROOM = 1.04  # lets a noisy pilot still reach the round rate just above it


@dataclass(frozen=True)
class Table:
    """What a search found. A rate that no setting reached has no choices."""

    choices: dict[float, list[Grant]]
    surface: Surface
    # A setting that reached a rate, and a larger one that did not.
    contradictions: list[tuple[Grant, Grant]]
    complete: bool  # False if the quota ran out, so that smaller choices may exist


class _Border(NamedTuple):
    """Where one rate stands."""

    rate: float
    choices: list[Grant]  # the smallest points that reach it
    misses: list[Grant]  # the largest that do not
    overruled: list[Grant]  # those that reach it, although a larger one does not
    unsettled: int  # a bit for each point of the grid


def find_table(
    settings: Sequence[Grant],
    measure: Callable[[Grant], float],
    *,
    rates: Sequence[float] = (),
    quota: int | None = None,
    report: Callable[[float, float], None] = lambda done, total: None,
) -> Table:
    """Search a full grid of `settings` for `rates`, or for round rates up to the VNF's best.

    `quota` caps the settings tried; those tried are still repeated until they are sure.
    `report` is told the measurements made, and a guess at their final number.
    """
    grid = _Grid(settings)
    surface = Surface()
    for _ in range(_PILOT_READINGS):
        surface.add(grid.top, measure(grid.top))
    rates = sorted(set(rates)) or round_rates(surface.mean(grid.top) * _HEADROOM)
    while True:
        borders = grid.borders(surface, rates)
        unsettled = [border.unsettled for border in borders if border.unsettled]
        done = sum(map(surface.count, surface))
        report(done, done + _guess_remaining(surface, borders))
        may_explore = unsettled and (quota is None or len(surface) < quota)
        if may_explore:
            point: Grant | None = grid.most_telling(unsettled)
        else:
            point = _doubtful_choice(surface, borders) or _doubtful_miss(surface, borders)
        if point is None:
            choices = {border.rate: border.choices for border in borders}
            return Table(choices, surface, _contradictions(borders), not unsettled)
        surface.add(point, measure(point))


def round_rates(highest: float) -> list[float]:
    """The multiples up to `highest` of the smallest round step that gives a short table."""
    if highest < 1e-6:
        return []
    decade = 10.0 ** math.floor(math.log10(highest / _MAX_DEFAULT_RATES))
    steps = (factor * decade for factor in (1, 2, 2.5, 5, 10))
    step = next(step for step in steps if highest / step < _MAX_DEFAULT_RATES + 1)
    return [float(f"{step * count:.9g}") for count in range(1, int(highest / step + 1e-9) + 1)]


class _Grid:
    """The settings in ascending order, with sets of them as bit masks."""

    def __init__(self, settings: Sequence[Grant]) -> None:
        self.points = sorted(settings)
        self.top = self.points[-1]
        self._bit = {point: 1 << index for index, point in enumerate(self.points)}
        self._above = {p: sum(b for q, b in self._bit.items() if q.covers(p)) for p in self.points}
        self._below = {p: sum(b for q, b in self._bit.items() if p.covers(q)) for p in self.points}

    def borders(self, surface: Surface, rates: Sequence[float]) -> list[_Border]:
        credited = {point: surface.credited(point) for point in sorted(surface)}
        return [self._border(credited, rate) for rate in rates]

    def most_telling(self, unsettled: Sequence[int]) -> Grant:
        """The next point to try.

        The two far edges come first: they give the least of each resource that a rate needs.
        Where those two leasts meet is then the likeliest choice, and a pass there settles most.
        """
        open_points = [p for p in self.points if any(mask & self._bit[p] for mask in unsettled)]
        on_edges = (
            p for p in open_points if p.ways == self.top.ways or p.percent == self.top.percent
        )

        def settled_by_a_pass(point: Grant) -> int:
            masks = (mask for mask in unsettled if mask & self._bit[point])
            return sum((mask & self._above[point]).bit_count() for mask in masks)

        return next(on_edges, None) or max(open_points, key=settled_by_a_pass)

    def _border(self, credited: dict[Grant, float], rate: float) -> _Border:
        short = enough = 0
        misses, choices, overruled = [], [], []
        for point in reversed(credited):
            if credited[point] < rate and not short & self._bit[point]:
                misses.append(point)
                short |= self._below[point]
        for point in (point for point in credited if credited[point] >= rate):
            if short & self._bit[point]:
                overruled.append(point)
            elif not enough & self._bit[point]:
                choices.append(point)
                enough |= self._above[point]
        return _Border(rate, choices, misses, overruled, self._below[self.top] & ~(short | enough))


def _guess_remaining(surface: Surface, borders: Sequence[_Border]) -> float:
    open_points = reduce(or_, (border.unsettled for border in borders), 0).bit_count()
    unconfirmed = sum(all(surface.count(at) == 1 for at in border.choices) for border in borders)
    return 1 + open_points / 2 + (_NEAR_MISS_READINGS * unconfirmed if surface.noise else 0)


def _doubtful_choice(surface: Surface, borders: Sequence[_Border]) -> Grant | None:
    """A choice to measure again, because a lucky reading may have passed it."""
    seeking_noise = sum(surface.count(point) > 1 for point in surface) < _POINTS_TO_RULE_OUT_NOISE
    ceiling = surface.mean(max(surface))
    for border in reversed(borders):
        for point in border.choices:
            # A reading at the generator's own limit would not show noise if there were any.
            worth_a_second = surface.noise or (seeking_noise and surface.mean(point) != ceiling)
            if worth_a_second and surface.count(point) == 1:
                return point
            if surface.assured(point) < border.rate:
                return point
    return None


def _doubtful_miss(surface: Surface, borders: Sequence[_Border]) -> Grant | None:
    """A miss to measure again, because an unlucky reading may have failed it."""
    for border in borders:
        for point in border.misses:
            # A miss that overrules a pass costs the table most, so it gets every chance.
            overrules = any(map(point.covers, border.overruled))
            near = surface.plausible(point) >= border.rate
            if overrules:
                wanted = MAX_REPEATS if near else _CONTRADICTION_READINGS
            else:
                wanted = _NEAR_MISS_READINGS if near else 1
            if surface.count(point) < wanted:
                return point
    return None


def _contradictions(borders: Sequence[_Border]) -> list[tuple[Grant, Grant]]:
    pairs = (
        (point, next(miss for miss in border.misses if miss.covers(point)))
        for border in borders
        for point in border.overruled
    )
    return list(dict.fromkeys(pairs))
