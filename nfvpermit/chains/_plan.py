"""What the placer and the scaler return."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from nfvpermit.chains._graph import ChainGraph, delayed_bytes
from nfvpermit.chains._replicas import Replica, hop_rates, stages


@dataclass(frozen=True, kw_only=True)
class ChainPlan:
    """Where each element or replica runs, and what that costs.

    `placement` and `shares` give each one's core (or group) and CPU, and `hops` the MB/s from one
    to the next. No placement has fewer delayed bytes than `bound_bytes`, where that is known.
    `elements` says which element each is a copy of. `splits` has, for each chain and each step of
    its path, the fraction of the chain that each copy takes.
    """

    feasible: bool
    delayed_bytes: float | None = None
    placement: dict[str, int] = field(default_factory=dict)
    shares: dict[str, float] = field(default_factory=dict)
    hops: dict[tuple[str, str], float] = field(default_factory=dict)
    cores_used: int = 0
    bound_bytes: float | None = None
    proven: bool = False
    reason: str = ""
    elements: dict[str, str] = field(default_factory=dict)
    splits: dict[str, Sequence[Mapping[str, float]]] = field(default_factory=dict)

    @property
    def gap_percent(self) -> float | None:
        """How much of `delayed_bytes` a better placement could save, at most."""
        if self.delayed_bytes is None or self.bound_bytes is None:
            return None
        return 100 * (1 - self.bound_bytes / self.delayed_bytes) if self.delayed_bytes else 0.0


def plan_of(graph: ChainGraph, replicas: Sequence[Replica], cores: Sequence[int]) -> ChainPlan:
    """The cost of running each replica on its core."""
    rates = hop_rates(graph, replicas)
    crossing = math.fsum(rate for (a, b), rate in rates.items() if cores[a] != cores[b])
    return ChainPlan(
        feasible=True,
        delayed_bytes=delayed_bytes(graph, crossing),
        placement={replica.name: core for replica, core in zip(replicas, cores, strict=True)},
        shares={replica.name: replica.share(graph) for replica in replicas},
        hops={(replicas[a].name, replicas[b].name): rate for (a, b), rate in rates.items()},
        cores_used=len(set(cores)) * graph.cores_per_group,
        elements={replica.name: replica.element for replica in replicas},
        splits={
            graph.chains[chain].name: [
                {replicas[i].name: replicas[i].traffic[chain] for i in step} for step in steps
            ]
            for chain, steps in enumerate(stages(graph, replicas))
        },
    )


def crossings(plan: ChainPlan) -> dict[tuple[str, str], float]:
    """The hops that go from one core to another."""
    core = plan.placement
    return {(a, b): rate for (a, b), rate in plan.hops.items() if core[a] != core[b]}


def names_by_core(plan: ChainPlan) -> dict[int, list[str]]:
    """What runs on each core, in the order of the cores."""
    names: dict[int, list[str]] = {core: [] for core in sorted(set(plan.placement.values()))}
    for name, core in plan.placement.items():
        names[core].append(name)
    return names
