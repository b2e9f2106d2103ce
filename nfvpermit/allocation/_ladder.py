"""A profile's rows arranged for lookup: each step up in rate at which the choices change."""

from bisect import bisect_left
from collections.abc import Iterable
from itertools import groupby

from nfvpermit.allocation._grant import Grant

NO_LEVEL = -1


class Ladder:
    """Level i serves rates up to `rates[i]` with any one of `choices[i]`, fewest ways first."""

    def __init__(self, rows: Iterable[tuple[float, Grant]]) -> None:
        self.rates: list[float] = []
        self.choices: list[tuple[Grant, ...]] = []
        # From the top down, because a grant that serves a rate serves every lower one.
        above: tuple[Grant, ...] = ()
        for rate, same_rate in groupby(sorted(rows, reverse=True), key=lambda row: row[0]):
            here = minimal([*above, *(grant for _, grant in same_rate)])
            if here != above:
                self.rates.append(rate)
                self.choices.append(here)
                above = here
        self.rates.reverse()
        self.choices.reverse()
        self.top = len(self.rates) - 1
        # No choice has fewer ways than this, and none has less bandwidth.
        self.least = Grant(self.choices[0][0].ways, self.choices[0][-1].percent)
        # Every distinct choice, and the highest level that it serves.
        self.rungs: dict[tuple[int, int], int] = {
            grant: level for level, row in enumerate(self.choices) for grant in row
        }

    def level_for(self, rate_gbps: float) -> int:
        """The lowest level that serves a rate; `top + 1` if it is past the table."""
        return bisect_left(self.rates, rate_gbps)

    def level_of(self, grant: tuple[int, int] | None) -> int:
        """The highest level that a grant serves, or NO_LEVEL."""
        if grant is None:
            return NO_LEVEL
        if grant in self.rungs:
            return self.rungs[grant]
        ways, percent = grant
        for level in range(self.top, NO_LEVEL, -1):
            for choice in self.choices[level]:
                if choice.ways <= ways and choice.percent <= percent:
                    return level
        return NO_LEVEL


def minimal(grants: Iterable[Grant]) -> tuple[Grant, ...]:
    """The grants that cover no other, fewest ways first."""
    kept: list[Grant] = []
    for grant in sorted(grants):
        if not kept or grant.percent < kept[-1].percent:
            kept.append(grant)
    return tuple(kept)
