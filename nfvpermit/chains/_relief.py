"""Relieving one overloaded core: push-aside scaling up, then greedy scaling out (CoCo III)."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, islice, pairwise
from typing import NamedTuple

from nfvpermit.chains._curve import ROUNDING, fits

# Of each size, and heaviest first, so that the cap only bites with dozens of border elements.
MAX_SUBSETS_TRIED = 2000


class Push(NamedTuple):
    """One border element, and the neighbouring core that takes it."""

    element: str
    core: int


class PushAside(NamedTuple):
    """The elements to move, or none and the step at which the search stopped."""

    pushes: tuple[Push, ...]
    obstacle: str = ""


@dataclass(frozen=True)
class Layout:
    """Where each element runs, the CPU that it needs, and the chains through them."""

    cores: Mapping[str, int]
    shares: Mapping[str, float]
    paths: Sequence[Sequence[str]]
    capacity: float = 1.0

    def loads(self) -> dict[int, float]:
        """The CPU needed on each working core."""
        loads = dict.fromkeys(self.cores.values(), 0.0)
        for name, core in self.cores.items():
            loads[core] += self.shares[name]
        return loads


def push_aside(layout: Layout, element: str, needed: float) -> PushAside:
    """The fewest border elements whose leaving frees `needed` CPU on the core of `element`."""
    if not fits([layout.shares[element]], layout.capacity):
        return PushAside((), f"it needs {layout.shares[element]:.0%} of a core by itself")
    borders = set(_borders(layout, element))
    if not borders:
        return PushAside((), "no element of its chains borders on another core")
    loads = layout.loads()
    movable = sorted(
        (push for push in borders if _have_room(layout, loads, [push])),
        key=lambda push: (-layout.shares[push.element], push),
    )
    if not movable:
        return PushAside((), "the neighbouring cores have no room for a border element")
    if pushes := _fewest(layout, loads, movable, needed):
        return PushAside(pushes)
    if not _frees(layout, movable, needed):
        return PushAside((), "the border elements that can move would free too little")
    return PushAside((), "moving enough border elements would add a hop or overload a neighbour")


def tightest_core(loads: Mapping[int, float], share: float, capacity: float) -> int | None:
    """The working core with the least room that still has enough for a replica."""
    roomy = (core for core in sorted(loads) if fits([loads[core], share], capacity))
    return max(roomy, key=loads.__getitem__, default=None)


def _borders(layout: Layout, element: str) -> Iterator[Push]:
    """Walk each of the element's chains both ways, to the last element on its core."""
    home = layout.cores[element]
    for path in layout.paths:
        if element not in path:
            continue
        at = path.index(element)
        for walk in (path[at:], path[at::-1]):
            for border, beyond in pairwise(walk):
                if layout.cores[beyond] != home:
                    if border != element:
                        yield Push(border, layout.cores[beyond])
                    break


def _fewest(
    layout: Layout, loads: Mapping[int, float], movable: list[Push], needed: float
) -> tuple[Push, ...]:
    """Among the smallest sets that do the job, the one that moves the least work."""
    heaviest = list({push.element: push for push in movable}.values())  # one may border two cores
    for size in range(1, len(heaviest) + 1):
        if not _frees(layout, heaviest[:size], needed):
            continue
        enough = [
            pushes
            for pushes in islice(combinations(movable, size), MAX_SUBSETS_TRIED)
            if len({push.element for push in pushes}) == size
            and _frees(layout, pushes, needed)
            and _have_room(layout, loads, pushes)
        ]
        enough.sort(key=lambda pushes: sum(layout.shares[push.element] for push in pushes))
        if found := next((pushes for pushes in enough if not _adds_hop(layout, pushes)), None):
            return found
    return ()


def _frees(layout: Layout, pushes: Sequence[Push], needed: float) -> bool:
    return sum(layout.shares[name] for name in dict(pushes)) >= needed - ROUNDING


def _have_room(layout: Layout, loads: Mapping[int, float], pushes: Sequence[Push]) -> bool:
    """CoCo Eq. 5, for all that each core would receive together."""
    after = {core: [loads[core]] for _, core in pushes}
    for name, core in pushes:
        after[core].append(layout.shares[name])
    return all(fits(shares, layout.capacity) for shares in after.values())


def _adds_hop(layout: Layout, pushes: Sequence[Push]) -> bool:
    """A border of one chain may sit in the middle of another, which moving it would cut."""
    moved = {**layout.cores, **dict(pushes)}
    return any(
        _hops(path, moved) > _hops(path, layout.cores)
        for path in layout.paths
        if any(push.element in path for push in pushes)
    )


def _hops(path: Sequence[str], cores: Mapping[str, int]) -> int:
    return sum(cores[upstream] != cores[downstream] for upstream, downstream in pairwise(path))
