"""A plan's chains as plain routes, each through one replica of every element on its path."""

import math
from bisect import bisect_left
from collections.abc import Iterator, Mapping, Sequence
from itertools import accumulate, count, pairwise, product
from typing import NamedTuple

from nfvpermit.chains._curve import ROUNDING
from nfvpermit.chains._graph import REPLICA_MARK, ChainGraph
from nfvpermit.chains._plan import ChainPlan

MAX_COMBINATIONS = 64

_Steps = Sequence[Mapping[str, float]]
_Part = tuple[tuple[str, ...], float]  # a path, and the fraction of the chain that takes it


class Route(NamedTuple):
    """A part of a chain's traffic. A chain with only one route gives it its own name."""

    name: str
    chain: str
    path: tuple[str, ...]
    rate_mbyte_s: float


def routes_of(graph: ChainGraph, plan: ChainPlan) -> list[Route]:
    """Routes that together give each replica the rate that the plan gives it."""
    routes = []
    taken = set(plan.splits)
    for chain in graph.chains:
        steps = plan.splits[chain.name]
        is_small = math.prod(map(len, steps)) <= MAX_COMBINATIONS
        parts = list(_every_combination(steps) if is_small else _slices(steps))
        numbered = (f"{chain.name}{REPLICA_MARK}{number}" for number in count(1))
        for path, fraction in parts:
            name = next(n for n in numbered if n not in taken) if len(parts) > 1 else chain.name
            routes.append(Route(name, chain.name, path, fraction * chain.rate_mbyte_s))
    return routes


def _every_combination(steps: _Steps) -> Iterator[_Part]:
    """Each step balances its load on its own, as the plan assumes."""
    for path in product(*steps):
        yield path, math.prod(step[name] for step, name in zip(steps, path, strict=True))


def _slices(steps: _Steps) -> Iterator[_Part]:
    """No more routes than replicas: cut the traffic wherever one step changes replica."""
    names = [list(step) for step in steps]
    ends = [list(accumulate(step.values())) for step in steps]
    for low, high in pairwise(sorted({0.0}.union(*ends))):
        if high - low > ROUNDING:
            at = (bisect_left(step, (low + high) / 2) for step in ends)
            yield tuple(step[i] for step, i in zip(names, at, strict=True)), high - low
