"""The exact solver: a multiple-choice knapsack with two resources.

Each VNF has a menu of offers, each a grant with a value. We take at most one offer from each menu,
so that the grants fit the pool and their total value is greatest. That is NP-hard in general, but
a pool has few ways and few bandwidth steps, so dynamic programming is exact and quick. A table
holds the best value within each budget of (groups, ways, bandwidth steps). For each menu in turn:

    new[budget] = max(old[budget], old[budget - grant] + value for each offer)

Walking back through the tables then shows which offers were taken. Strict priorities become
values through `strict_weights`.

A loop over the budgets would be slow in Python, and the daemon imports no NumPy. So a table is one
integer with a fixed-width field for each budget. `old[budget - grant]` is then one shift for all
budgets, adding the value is one addition, and the maximum takes a subtraction and a mask.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from functools import lru_cache
from math import gcd
from typing import Any, TypeVar

from nfvpermit._common.errors import InputError
from nfvpermit.allocation._grant import Grant, Pool

MAX_TABLE_BYTES = 256 * 2**20
_WORKING_TABLES = 8
_CACHED_BYTES = 2**20  # for each grid

# Offers as (value, grant); of equal ones the first is preferred. Taking none is worth 0.
Menu = Sequence[tuple[int, Grant]]
Rank = TypeVar("Rank", bound=tuple[Any, ...])


def solve(menus: Sequence[Menu], pool: Pool) -> list[Grant | None]:
    """The grant taken from each menu. Offers worth 0 or less are never taken."""
    favourites: list[Grant | None] = []
    most = ways = percent = step = 0
    for menu in menus:
        best, favourite = 0, None
        for value, grant in menu:
            step = gcd(step, grant.percent)
            if value > best:
                best, favourite = value, grant
        favourites.append(favourite)
        if favourite is not None:
            most += best
            ways += favourite.ways
            percent += favourite.percent
    groups = None if pool.groups is None else _binding_groups(menus, pool.groups, pool.ways)
    if groups is None and ways <= pool.ways and percent <= pool.percent:
        return favourites
    width = most.bit_length() // 4 * 4 + 4  # Rounded up, so that few grids serve every tick.
    return _grid(groups, pool.ways, pool.percent, step or pool.percent + 1, width).solve(menus)


def strict_weights(ranks: Iterable[Rank], unit: int) -> tuple[dict[Rank, int], int]:
    """A weight for each rank that outweighs all lower ones together, and one above them all."""
    weights = {}
    for rank, count in sorted(Counter(ranks).items()):
        weights[rank] = unit
        unit *= count + 1
    return weights, unit


def _binding_groups(menus: Sequence[Menu], groups: int, ways: int) -> int | None:
    """The group limit, unless the VNFs or the ways run out first: that saves a dimension."""
    narrowest = sorted(min(grant.ways for _, grant in menu) for menu in menus if menu)
    return groups if len(narrowest) > groups and sum(narrowest[: groups + 1]) <= ways else None


class _Grid:
    """Where each budget's field lies in a table. A field's top bit is spare, for comparing."""

    def __init__(self, groups: int | None, ways: int, percent: int, step: int, width: int) -> None:
        self._step, self._width = step, width
        self._counts_groups = groups is not None
        self._shape = (1 + (groups or 0), 1 + ways, 1 + percent // step)
        self._bits = self._shape[0] * self._shape[1] * self._shape[2] * width
        self._check_size(_WORKING_TABLES)
        self._spare_bits = self._ones_from(0, 0, 0) << (width - 1)
        self._moves: dict[Grant, tuple[int, int, int]] = {}

    def solve(self, menus: Sequence[Menu]) -> list[Grant | None]:
        self._check_size(len(menus) + _WORKING_TABLES)
        spare, to_lowest_bit, moves = self._spare_bits, self._width - 1, self._moves
        tables = [0]
        table = 0
        for menu in menus:
            before = table
            for value, grant in menu:
                if value > 0:
                    shift, ones, fields = moves.get(grant) or self._learn_move(grant)
                    taken = (before << shift & fields) + ones * value
                    # table = max(table, taken) in every field: a spare bit that survives the
                    # subtraction marks a field in which the table was ahead, and by how much.
                    lead = (table | spare) - taken
                    ahead = lead & spare
                    table = taken + (lead & (ahead - (ahead >> to_lowest_bit)))
            tables.append(table)
        return self._trace_back(menus, tables)

    def _trace_back(self, menus: Sequence[Menu], tables: list[int]) -> list[Grant | None]:
        field = (1 << self._width) - 1
        place = self._bits - self._width
        left = tables.pop() >> place
        picks: list[Grant | None] = []
        for menu in reversed(menus):
            before = tables.pop()
            pick = None
            # Leaving a VNF out where that costs nothing favours those that come first.
            if before >> place & field != left:
                for value, pick in menu:
                    if value > 0:
                        shift, ones, _ = self._moves.get(pick) or self._learn_move(pick)
                        if ones >> place & 1 and before >> place - shift & field == left - value:
                            place -= shift
                            left -= value
                            break
            picks.append(pick)
        picks.reverse()
        return picks

    def _learn_move(self, grant: Grant) -> tuple[int, int, int]:
        """How far a grant shifts a table, and the budgets that afford it, as ones and as masks."""
        _, rows, columns = self._shape
        groups, steps = int(self._counts_groups), grant.percent // self._step
        ones = self._ones_from(groups, grant.ways, steps)
        shift = ((groups * rows + grant.ways) * columns + steps) * self._width if ones else 0
        if 2 * len(self._moves) * self._bits > _CACHED_BYTES * 8:
            self._moves.clear()
        move = self._moves[grant] = (shift, ones, (ones << self._width) - ones)
        return move

    def _ones_from(self, *least: int) -> int:
        """A 1 in the field of every budget with at least these groups, ways and steps."""
        ones, stride = 1, self._width
        for start, count in zip(reversed(least), reversed(self._shape), strict=True):
            copies = 1
            while copies < count - start:
                ones |= ones << copies * stride
                copies *= 2
            ones = (ones << min(start, count) * stride) & ((1 << count * stride) - 1)
            stride *= count
        return ones

    def _check_size(self, tables: int) -> None:
        if tables * self._bits > MAX_TABLE_BYTES * 8:
            raise InputError(
                f"an exact plan for this pool needs more than the limit of "
                f"{MAX_TABLE_BYTES // 2**20} MiB; use a smaller pool, fewer VNFs, or tables "
                "whose percentages are multiples of 10"
            )


_grid = lru_cache(maxsize=16)(_Grid)
