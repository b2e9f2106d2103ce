"""Elements as they run: one too big for a core becomes several replicas (CoCo II-C)."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import count, pairwise, product

from nfvpermit._common.errors import InputError, quoted
from nfvpermit.chains._curve import ROUNDING, CpuCurve, fits
from nfvpermit.chains._graph import REPLICA_MARK, ChainGraph, capacity_of
from nfvpermit.chains._packing import Deadline, Packing, contents
from nfvpermit.chains._solver import fewest_bins

MAX_REPLICAS = 2000
MAX_HOPS = 200_000


class Unplaceable(Exception):
    """No placement exists. The message says which element or how much CPU is the cause."""


@dataclass(frozen=True)
class Replica:
    """One running copy of an element. `traffic` is the fraction that it takes of each chain."""

    name: str
    element: str
    traffic: Mapping[int, float]

    def rate(self, graph: ChainGraph) -> float:
        """The MB/s through it."""
        return math.fsum(graph.chains[c].rate_mbyte_s * part for c, part in self.traffic.items())

    def share(self, graph: ChainGraph) -> float:
        """The CPU that it needs."""
        return graph.elements[self.element].share_at(self.rate(graph))


def whole_elements(graph: ChainGraph) -> list[Replica]:
    """Each element as a single copy that takes all of its chains."""
    traffic: dict[str, dict[int, float]] = {name: {} for name in graph.elements}
    for index, chain in enumerate(graph.chains):
        for name in chain.path:
            traffic[name][index] = 1.0
    return [Replica(name, name, chains) for name, chains in traffic.items()]


def replicate(graph: ChainGraph, deadline: Deadline) -> list[Replica]:
    """The copies to place, each of which fits in a group of cores. Raises Unplaceable."""
    replicas: list[Replica] = []
    for whole in whole_elements(graph):
        if fits([whole.share(graph)], capacity_of(graph)):
            replicas.append(whole)
        else:
            replicas += _split(graph, whole, deadline.part(0.1))
        check_count(len(replicas), whole.name)
    return replicas


def usable_rate(name: str, curve: CpuCurve, capacity: float) -> float:
    """The most MB/s that one copy serves. Raises Unplaceable if it would serve none."""
    if (most := curve.rate_at(capacity)) > 0:
        return most
    raise Unplaceable(
        f"element {quoted(name)} needs {curve.base:g} cores before it serves any traffic, and may "
        f"use {capacity:g}, so replicas would not help; lower its base or the headroom, or raise "
        "cores_per_group"
    )


def check_count(copies: float, name: str) -> None:
    """Refuse more copies than we place."""
    if copies > MAX_REPLICAS:
        raise InputError(
            f"with element {quoted(name)} there would be more than the limit of {MAX_REPLICAS:,} "
            "replicas; check that its rates are in MB/s, or plan the chains in parts"
        )


def stages(graph: ChainGraph, replicas: Sequence[Replica]) -> list[list[list[int]]]:
    """For each chain and each step of its path, the replicas that serve it."""
    serving = defaultdict(list)
    for index, replica in enumerate(replicas):
        for chain in replica.traffic:
            serving[chain, replica.element].append(index)
    return [[serving[c, name] for name in chain.path] for c, chain in enumerate(graph.chains)]


def hop_rates(graph: ChainGraph, replicas: Sequence[Replica]) -> dict[tuple[int, int], float]:
    """The MB/s from replica to replica, when each step balances its load on its own."""
    rates: dict[tuple[int, int], float] = defaultdict(float)
    for chain, steps in enumerate(stages(graph, replicas)):
        for senders, receivers in pairwise(steps):
            if len(rates) + len(senders) * len(receivers) > MAX_HOPS:
                raise InputError(
                    f"chain {quoted(graph.chains[chain].name)} brings the hops between replicas "
                    f"past the limit of {MAX_HOPS:,}; plan the chains in parts"
                )
            for one, other in product(senders, receivers):
                part = replicas[one].traffic[chain] * replicas[other].traffic[chain]
                rates[one, other] += part * graph.chains[chain].rate_mbyte_s
    return rates


def _split(graph: ChainGraph, whole: Replica, deadline: Deadline) -> Iterator[Replica]:
    """Divide each chain that is too big evenly, then pack the chains into the fewest copies."""
    most = usable_rate(whole.name, graph.elements[whole.name], capacity_of(graph))
    _refuse_hopeless(graph, whole, whole.rate(graph) / most)
    pieces: list[tuple[int, float]] = []
    for chain in whole.traffic:
        parts = max(1, math.ceil(graph.chains[chain].rate_mbyte_s / most - ROUNDING))
        pieces += [(chain, 1 / parts)] * parts
    sizes = [graph.chains[chain].rate_mbyte_s * part / most for chain, part in pieces]
    packed, _ = fewest_bins(Packing(sizes, (), len(sizes), 1.0), deadline)
    names = (f"{whole.name}{REPLICA_MARK}{number}" for number in count(1))
    free_names = (name for name in names if name not in graph.elements)
    for name, members in zip(free_names, contents(packed), strict=False):
        traffic: dict[int, float] = {}
        for chain, part in map(pieces.__getitem__, members):
            traffic[chain] = traffic.get(chain, 0.0) + part
        yield Replica(name, whole.name, traffic)


def _refuse_hopeless(graph: ChainGraph, whole: Replica, copies: float) -> None:
    """With too many replicas, report a lack of cores first: it is the more useful error."""
    if copies > max(MAX_REPLICAS, graph.cores):
        raise Unplaceable(
            f"element {quoted(whole.name)} alone needs {whole.share(graph):,.0f} cores of CPU for "
            f"{whole.rate(graph):,g} MB/s; check that the rates are in MB/s"
        )
    check_count(copies, whole.name)
