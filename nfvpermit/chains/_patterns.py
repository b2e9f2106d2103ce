"""CoCo Eq. 3 as a choice among whole bins, for when there are few enough ways to fill one.

No bin has a number here, so there is no symmetry to break. Each pattern is known to fit before
the solver sees it, and the linear relaxation is all but exact.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from nfvpermit.chains._curve import ROUNDING
from nfvpermit.chains._highs import Constraint
from nfvpermit.chains._packing import Assignment, Packing

MAX_PATTERNS = 30_000
_MAX_VISITED = 100_000


class Pattern(NamedTuple):
    """The items of one bin, and half the weight that leaves it: other bins pay the other half."""

    items: tuple[int, ...]
    cost: float


def all_patterns(packing: Packing) -> list[Pattern] | None:
    """Every way to fill a bin that leaves room for the rest, or None if there are too many."""
    loads, room = packing.loads, packing.capacity + ROUNDING
    least = math.fsum(loads) - (packing.bins - 1) * room - ROUNDING
    order = sorted(range(len(loads)), key=loads.__getitem__)
    filled: list[tuple[int, ...]] = []
    waiting: list[tuple[tuple[int, ...], float, int]] = [((), 0.0, 0)]
    visited = 0
    while waiting:
        items, load, start = waiting.pop()
        if items and load >= least:
            filled.append(items)
        for at in range(start, len(order)):
            if (more := load + loads[order[at]]) > room + ROUNDING:
                break
            waiting.append(((*items, order[at]), more, at + 1))
            visited += 1
        if visited > _MAX_VISITED or len(filled) > MAX_PATTERNS:
            return None
    return [
        Pattern(items, _leaving(packing, items) / 2) for items in filled if packing.holds(items)
    ]


def partition_constraints(packing: Packing, patterns: Sequence[Pattern]) -> list[Constraint]:
    """Each item is in exactly one chosen pattern, and there is a bin for each of those."""
    holding: list[dict[int, float]] = [{} for _ in packing.loads]
    for variable, pattern in enumerate(patterns):
        for item in pattern.items:
            holding[item][variable] = 1.0
    every = dict.fromkeys(range(len(patterns)), 1.0)
    return [
        *(Constraint(terms, lower=1.0, upper=1.0) for terms in holding),
        Constraint(every, lower=packing.least_bins(), upper=packing.bins),
    ]


def chosen_packing(
    packing: Packing, patterns: Sequence[Pattern], values: Sequence[float]
) -> Assignment:
    """Each item goes to the most chosen pattern that has it; with whole values that is exact."""
    assignment = [0] * len(packing.loads)
    for variable in sorted((v for v, value in enumerate(values) if value), key=values.__getitem__):
        for item in patterns[variable].items:
            assignment[item] = variable
    return assignment


def _leaving(packing: Packing, items: tuple[int, ...]) -> float:
    edges, neighbours = packing.edges, packing.neighbours
    return sum(edges[e][2] for item in items for other, e in neighbours[item] if other not in items)
