"""CoCo Eq. 3 as bin packing: put loads in bins, and cut the least edge weight between bins."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

from nfvpermit.chains._curve import ROUNDING, fits

Assignment = list[int]  # the bin of each item
Edge = tuple[int, int, float]


@dataclass(frozen=True)
class Deadline:
    """A moment on the caller's clock."""

    clock: Callable[[], float]
    at: float

    def left(self) -> float:
        """The seconds that remain."""
        return max(0.0, self.at - self.clock())

    def part(self, fraction: float) -> "Deadline":
        """An earlier deadline, for a step that may take this much of the time left."""
        return Deadline(self.clock, self.clock() + fraction * self.left())


@dataclass(frozen=True)
class Packing:
    """Items with a load each, the weighted edges between them, and equal bins."""

    loads: Sequence[float]
    edges: Sequence[Edge]
    bins: int
    capacity: float

    @cached_property
    def neighbours(self) -> list[list[tuple[int, int]]]:
        """For each item, the (other item, edge index) of its edges."""
        around: list[list[tuple[int, int]]] = [[] for _ in self.loads]
        for index, (one, other, _) in enumerate(self.edges):
            around[one].append((other, index))
            around[other].append((one, index))
        return around

    def cost(self, assignment: Assignment) -> float:
        """The weight of the edges that cross between bins."""
        return math.fsum(w for a, b, w in self.edges if assignment[a] != assignment[b])

    def overloaded(self, assignment: Assignment) -> list[list[int]]:
        """The items of each bin that holds too much."""
        return [items for items in contents(assignment) if not self.holds(items)]

    def holds(self, items: Iterable[int]) -> bool:
        """Whether these items fit in one bin."""
        return fits((self.loads[item] for item in items), self.capacity)

    def least_bins(self) -> int:
        """A count that no packing can beat: by volume, and by how many large items share a bin."""
        room = self.capacity + ROUNDING
        least = math.ceil(math.fsum(self.loads) / room)
        for count, load in enumerate(sorted(self.loads, reverse=True), start=1):
            if room / count < load <= room:
                least = max(least, math.ceil(count / (room // load)))
        return max(least, 1)

    def clusters(self, joined: Iterable[int]) -> list[list[int]]:
        """The items that these edges join, taken in order and left out where they overfill."""
        cluster_of = [[item] for item in range(len(self.loads))]
        for index in joined:
            one, other = (cluster_of[item] for item in self.edges[index][:2])
            if one is not other and self.holds(one + other):
                one += other
                for item in other:
                    cluster_of[item] = one
        return [items for item, items in enumerate(cluster_of) if items[0] == item]

    def best_fit(self, clusters: list[list[int]]) -> Assignment:
        """Best fit decreasing, which may use more than `bins`. Clusters stay whole."""
        assignment = [0] * len(self.loads)
        used: list[float] = []
        sized = [(math.fsum(self.loads[item] for item in items), items) for items in clusters]
        for size, items in sorted(sized, reverse=True):
            room = self.capacity + ROUNDING / 2 - size
            roomy = (index for index, load in enumerate(used) if load <= room)
            chosen = max(roomy, key=used.__getitem__, default=len(used))
            if chosen == len(used):
                used.append(0.0)
            used[chosen] += size
            for item in items:
                assignment[item] = chosen
        return assignment


def contents(assignment: Assignment) -> list[list[int]]:
    """The items of each bin that is in use, ordered by their first item."""
    items_of: dict[int, list[int]] = {}
    for item, chosen in enumerate(assignment):
        items_of.setdefault(chosen, []).append(item)
    return list(items_of.values())


def renumbered(assignment: Assignment) -> Assignment:
    """The same packing, with bins numbered from 0 in the order that the items meet them."""
    numbers: dict[int, int] = {}
    return [numbers.setdefault(chosen, len(numbers)) for chosen in assignment]
