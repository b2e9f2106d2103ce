"""Inequalities that every packing obeys, over one variable an edge: whether it is cut.

Take a tree of edges that carries more than a bin holds. Its root's bin keeps at most a binful,
so the branches that are cut off weigh at least the excess. These are the knapsack tree
inequalities of graph partitioning. They say nothing of which bin is which, so they give a strong
bound where the relaxation of CoCo Eq. 3 gives zero.
"""

import heapq
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from nfvpermit.chains._curve import ROUNDING
from nfvpermit.chains._highs import Constraint
from nfvpermit.chains._packing import Deadline, Packing

_MAX_BINFULS = 3.0
_GROWTH_BETWEEN_TRIES = 1.15
_LEAST_VIOLATION = 1e-3
_LEAST_COEFFICIENT = 1e-4  # rounding one up is safe, and HiGHS would round it down to zero


class _Branch(NamedTuple):
    item: int
    parent: int  # its place in the tree's list
    edge: int


def violated_cuts(packing: Packing, cut: Sequence[float], deadline: Deadline) -> list[Constraint]:
    """For each root, the inequality that these fractions of cut edges break the most."""
    found = {}
    for root in range(len(packing.loads)):
        if deadline.left() == 0:
            break
        candidates = (
            (sum(cut[edge] * factor for edge, factor in terms.items()), terms)
            for terms in _inequalities(packing, cut, root)
        )
        total, terms = min(candidates, key=lambda pair: pair[0], default=(1.0, {}))
        if total < 1 - _LEAST_VIOLATION:
            found[frozenset(terms.items())] = Constraint(terms, lower=1.0)
    return list(found.values())


def _inequalities(packing: Packing, cut: Sequence[float], root: int) -> Iterator[dict[int, float]]:
    """The left sides, scaled to be at least 1, of ever larger trees around the root."""
    tree: list[_Branch] = []
    load, next_try = 0.0, packing.capacity + 2 * ROUNDING
    for branch in _nearest_first(packing, cut, root):
        tree.append(branch)
        load += packing.loads[branch.item]
        if load > next_try:
            yield _terms(packing, tree, excess=load - packing.capacity - ROUNDING)
            next_try = load * _GROWTH_BETWEEN_TRIES
            if load > _MAX_BINFULS * packing.capacity:
                return


def _nearest_first(packing: Packing, cut: Sequence[float], root: int) -> Iterator[_Branch]:
    """Dijkstra's tree, as far as less than one whole cut; heavy items first among equals."""
    reached: set[int] = set()
    waiting = [(0.0, 0.0, root, -1, -1)]
    while waiting:
        distance, _, item, parent, edge = heapq.heappop(waiting)
        if item in reached:
            continue
        yield _Branch(item, parent, edge)
        for other, edge in packing.neighbours[item]:
            further = distance + cut[edge] + 1e-6
            if further < 1 and other not in reached:
                heapq.heappush(waiting, (further, -packing.loads[other], other, len(reached), edge))
        reached.add(item)


def _terms(packing: Packing, tree: list[_Branch], excess: float) -> dict[int, float]:
    below = [packing.loads[branch.item] for branch in tree]
    terms = {}
    for place in range(len(tree) - 1, 0, -1):
        _, parent, edge = tree[place]
        below[parent] += below[place]
        terms[edge] = min(1.0, max(below[place] / excess, _LEAST_COEFFICIENT))
    return terms
