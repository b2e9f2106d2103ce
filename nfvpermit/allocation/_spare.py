"""The second half of a plan: what the needs leave over, lent to the VNFs that can use it.

Nothing here takes from a need, so all of it yields at once when one grows. In order:

1. A VNF that loses packets, or is past its profile's maximum, takes what it asks for.
2. A VNF that learns gets what has been shown to serve it, in place of a hopeful estimate.
3. A VNF keeps what its recent peak needed, and a stopped VNF what it had.
4. A VNF gets headroom above its peak. Those that hold it already come first, for a steady plan.
"""

from collections.abc import Sequence
from itertools import groupby
from math import gcd
from typing import NamedTuple

from nfvpermit.allocation._grant import NOTHING, Grant, Pool, beyond, left_of, size
from nfvpermit.allocation._ladder import NO_LEVEL, Ladder
from nfvpermit.allocation._needs import Grants

EVERYTHING = Grant(2**31, 100)


class Wish(NamedTuple):
    """What one VNF could use beyond its need. The levels are those of `ladder`."""

    ladder: Ladder
    priority: int
    present: int = NO_LEVEL
    peak: int = NO_LEVEL
    headroom: int = NO_LEVEL
    urgent: Grant | None = None
    keeps_held: bool = False  # whatever level that serves


def lend_spare(wishes: Sequence[Wish], needs: Grants, held: Grants, pool: Pool) -> Grants:
    """The needs, each raised as far as its wish and the pool allow."""
    spare = _Spare(wishes, needs, held, pool)
    order = sorted(range(len(wishes)), key=lambda index: -wishes[index].priority)
    for _, equals in groupby(order, lambda index: wishes[index].priority):
        spare.share_among([index for index in equals if wishes[index].urgent and needs[index]])
    calm = [index for index in order if not wishes[index].urgent]
    served = [index for index in calm if needs[index]]
    for index in served:
        spare.raise_to(index, wishes[index].present, or_towards=True)
    held_levels = {index: wishes[index].ladder.level_of(held[index]) for index in served}
    for index in served:
        spare.raise_to(index, min(wishes[index].peak, held_levels[index]))
    for index in calm:
        if wishes[index].keeps_held:
            spare.keep_held(index)
    for index in served:
        spare.raise_to(index, min(wishes[index].headroom, held_levels[index]))
    for index in served:
        spare.raise_to(index, wishes[index].headroom)
    return tuple(spare.grants)


class _Spare:
    """The grants so far, and what is still free."""

    def __init__(self, wishes: Sequence[Wish], needs: Grants, held: Grants, pool: Pool) -> None:
        self.grants = list(needs)
        self._wishes, self._held, self._pool = wishes, held, pool
        self._ways, self._percent = left_of(pool, needs)

    def share_among(self, urgent: list[int]) -> None:
        """Split what is free evenly, giving nobody more than it asks for."""
        urgent = sorted(urgent, key=lambda index: self._wishes[index].urgent or NOTHING)
        for done, index in enumerate(urgent):
            self._add_towards(index, self._wishes[index].urgent or NOTHING, len(urgent) - done)

    def raise_to(self, index: int, level: int, *, or_towards: bool = False) -> None:
        """Give a choice of this level, or else of the highest level below it that fits."""
        ladder, held, grant = self._wishes[index].ladder, self._held[index], self.grants[index]
        reached = ladder.level_of(grant)
        if level < reached or level == NO_LEVEL or (level == reached and grant == held):
            return
        for lower in range(level, reached - 1 if held else reached, -1):
            choices = ladder.choices[lower] if lower > reached else ()
            if lower >= 0 and held in ladder.choices[lower]:  # no write, and no cold ways
                choices = (held, *choices)
            if fitting := [choice for choice in choices if self._fits(index, choice)]:
                self._give(index, min(fitting, key=lambda choice: self._cost(choice, held)))
                return
            if or_towards and lower > reached:
                self._add_towards(index, min(choices, key=lambda c: self._cost(c, held)), 1)
                return

    def keep_held(self, index: int) -> None:
        """Leave a VNF what it holds, or as much of it as is free."""
        held, groups = self._held[index], self._pool.groups
        has_group = groups is None or sum(map(bool, self.grants)) < groups
        if held and self.grants[index]:
            self._add_towards(index, held, 1)
        elif held and self._fits(index, held) and has_group:
            self._give(index, held)

    def _cost(self, choice: Grant, held: Grant | None) -> tuple[bool, float, float]:
        return choice != held, size(beyond(choice, held), self._pool), size(choice, self._pool)

    def _add_towards(self, index: int, goal: Grant, parts: int) -> None:
        """Add up to one of so many parts of what is free, in percents that a host can program."""
        grant = self.grants[index] or NOTHING
        lacking, rows = beyond(goal, grant), self._wishes[index].ladder.rungs
        # The rows fit the host, and so does any goal but EVERYTHING.
        step = (
            gcd(*(percent for _, percent in rows), 0 if goal == EVERYTHING else goal.percent) or 1
        )
        ways = min(lacking.ways, -(-self._ways // parts))
        percent = min(lacking.percent, -(-(self._percent // step) // parts) * step)
        self._give(index, Grant(grant.ways + ways, grant.percent + percent))

    def _fits(self, index: int, grant: Grant) -> bool:
        ways, percent = self.grants[index] or NOTHING
        return grant.ways - ways <= self._ways and grant.percent - percent <= self._percent

    def _give(self, index: int, grant: Grant) -> None:
        ways, percent = self.grants[index] or NOTHING
        self._ways -= grant.ways - ways
        self._percent -= grant.percent - percent
        self.grants[index] = grant
