"""The two simple placers that the CoCo paper compares with (its section V-C)."""

import random
from collections.abc import Callable, Sequence

from nfvpermit.chains._curve import ROUNDING
from nfvpermit.chains._packing import Assignment, Packing

Walks = Sequence[Sequence[int]]  # the items of each chain, in order
_Choose = Callable[[list[int], int | None], int]


def place_greedily(packing: Packing, walks: Walks) -> Assignment | None:
    """Chain by chain: beside the element upstream if there is room, else on the first with room."""

    def choose(roomy: list[int], upstream: int | None) -> int:
        return upstream if upstream is not None and upstream in roomy else roomy[0]

    return _one_by_one(packing, walks, choose)


def place_randomly(packing: Packing, walks: Walks, seed: int) -> Assignment | None:
    """Chain by chain, on any core that still has room."""
    chance = random.Random(seed)
    return _one_by_one(packing, walks, lambda roomy, _: chance.choice(roomy))


def _one_by_one(packing: Packing, walks: Walks, choose: _Choose) -> Assignment | None:
    chosen: dict[int, int] = {}
    used = [0.0] * packing.bins
    for walk in (*walks, range(len(packing.loads))):  # last, the elements that are on no chain
        upstream = None
        for item in walk:
            if item not in chosen:
                room = packing.capacity + ROUNDING / 2 - packing.loads[item]
                roomy = [index for index, load in enumerate(used) if load <= room]
                if not roomy:
                    return None
                chosen[item] = choose(roomy, upstream)
                used[chosen[item]] += packing.loads[item]
            upstream = chosen[item]
    return [chosen[item] for item in range(len(packing.loads))]
