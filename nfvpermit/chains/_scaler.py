"""The scaler: what to do when the chains' rates change under a placement (CoCo III)."""

import math
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import count
from typing import Literal

from msgspec import structs

from nfvpermit._common.errors import HostError, InputError, quoted, suggestion
from nfvpermit.chains._curve import ROUNDING, fits
from nfvpermit.chains._graph import (
    MAX_RATE_MBYTE_S,
    REPLICA_MARK,
    ChainGraph,
    capacity_of,
    checked,
    core_numbers,
)
from nfvpermit.chains._highs import load_solver
from nfvpermit.chains._packing import Deadline
from nfvpermit.chains._placer import DEFAULT_TIME_LIMIT_S, deadline_after, place_replicas
from nfvpermit.chains._plan import ChainPlan, plan_of
from nfvpermit.chains._relief import Layout, push_aside, tightest_core
from nfvpermit.chains._replicas import (
    Replica,
    Unplaceable,
    check_count,
    replicate,
    stages,
    usable_rate,
    whole_elements,
)


@dataclass(frozen=True, kw_only=True)
class ScalingStep:
    """One action that relieves the `overloaded` element.

    A "push-aside" moves its neighbour `element` from `source` to `core`. A "scale-out" starts the
    replica `element` on `core`. A "move" takes the overloaded element there whole.
    """

    action: Literal["push-aside", "scale-out", "move"]
    overloaded: str
    element: str
    source: int
    core: int
    reason: str


@dataclass(frozen=True, kw_only=True)
class ScalingPlan:
    """The placement at the new rates: untouched, after our `steps`, and with a new core a time."""

    before: ChainPlan
    steps: tuple[ScalingStep, ...]
    after: ChainPlan
    traditional_steps: tuple[ScalingStep, ...]
    traditional: ChainPlan


def scale_chains(
    graph: ChainGraph,
    rates_mbyte_s: Mapping[str, float],
    *,
    time_limit_s: float = DEFAULT_TIME_LIMIT_S,
    clock: Callable[[], float] = time.monotonic,
) -> ScalingPlan:
    """Relieve each core that overloads when the named chains take these rates.

    The elements start where `graph.placement` has them, or else where `place_chains` would put
    them within the time limit; HostError is raised if they fit nowhere to begin with.
    """
    graph = checked(graph)
    risen = at_rates(graph, rates_mbyte_s)
    if not graph.placement:
        load_solver()
    try:
        replicas, cores = _starting_point(graph, deadline_after(time_limit_s, clock))
        ours = _Scaling(graph, risen, replicas, cores, traditional=False)
        theirs = _Scaling(graph, risen, replicas, cores, traditional=True)
        before = ours.plan()
        ours.relieve_all()
        theirs.relieve_all()
    except Unplaceable as error:
        raise HostError(f"cannot scale: {error}") from None
    return ScalingPlan(
        before=before,
        steps=tuple(ours.steps),
        after=ours.plan(),
        traditional_steps=tuple(theirs.steps),
        traditional=theirs.plan(),
    )


def at_rates(graph: ChainGraph, rates: Mapping[str, float]) -> ChainGraph:
    """The graph with new rates for some of its chains."""
    names = [chain.name for chain in graph.chains]
    problems = [
        f"rate: unknown chain {quoted(name)}; {suggestion(name, names)}"
        for name in rates
        if name not in names
    ]
    problems += [
        f"rate: {quoted(name)}: {rate:g} must be from 0 to {MAX_RATE_MBYTE_S:,.0f} MB/s"
        for name, rate in rates.items()
        if not 0 <= rate <= MAX_RATE_MBYTE_S
    ]
    if problems:
        raise InputError(*problems)
    chains = (
        structs.replace(chain, rate_mbyte_s=float(rates.get(chain.name, chain.rate_mbyte_s)))
        for chain in graph.chains
    )
    return structs.replace(graph, chains=tuple(chains))


def _starting_point(graph: ChainGraph, deadline: Deadline) -> tuple[list[Replica], list[int]]:
    if not graph.placement:
        replicas = replicate(graph, deadline)
        plan = place_replicas(graph, replicas, deadline)
        if not plan.feasible:
            raise Unplaceable(f"at the rates in the file, {plan.reason}")
        return replicas, [plan.placement[replica.name] for replica in replicas]
    # Elements may be listed whole, even ones that are already too big, or as the placer's replicas.
    is_whole = graph.placement.keys() >= graph.elements.keys()
    replicas = whole_elements(graph) if is_whole else replicate(graph, deadline)
    if problems := list(_placement_problems(graph, [replica.name for replica in replicas])):
        raise InputError(*problems)
    return replicas, [graph.placement[replica.name] for replica in replicas]


def _placement_problems(graph: ChainGraph, names: list[str]) -> Iterator[str]:
    groups = graph.cores // graph.cores_per_group
    cores = set(graph.core_ids or range(groups))
    remedy = f"number the cores from 0 to {groups - 1}"
    if graph.core_ids:
        remedy = "that is not one of the cores to plan on; add it to them"
    for name, core in graph.placement.items():
        if name not in names:
            yield f"placement: unknown element {quoted(name)}; {suggestion(name, names)}"
        elif core not in cores:
            yield f"placement: {quoted(name)} is on {core}; {remedy}"
    for name in names:
        if name not in graph.placement:
            yield f"placement: {quoted(name)} is missing; give its core"


class _Scaling:
    """A placement, changed a step at a time until no core is overloaded."""

    def __init__(
        self,
        old: ChainGraph,
        graph: ChainGraph,
        replicas: list[Replica],
        cores: list[int],
        *,
        traditional: bool,
    ) -> None:
        self._graph = graph
        self._traditional = traditional
        self._capacity = capacity_of(graph)
        self._replicas = {replica.name: replica for replica in replicas}
        self._cores = dict(zip(self._replicas, cores, strict=True))
        self._shares = {replica.name: replica.share(graph) for replica in replicas}
        self._growth = {r.name: self._shares[r.name] - r.share(old) for r in replicas}
        self.steps: list[ScalingStep] = []

    def plan(self) -> ChainPlan:
        """The placement as it stands. It is feasible if it is within the cores that there are."""
        plan = plan_of(self._graph, list(self._replicas.values()), list(self._cores.values()))
        if (core := self._overloaded_core()) is not None:
            busy = self._layout().loads()[core] / self._graph.cores_per_group
            reason = f"core {core} would be {busy:.0%} busy"
            return replace(plan, feasible=False, reason=reason)
        if plan.cores_used > self._graph.cores:
            reason = f"it takes {plan.cores_used} cores, and the file has {self._graph.cores}"
            return replace(plan, feasible=False, reason=reason)
        return plan

    def relieve_all(self) -> None:
        """Each step leaves less overload, and puts none on another core."""
        while (core := self._overloaded_core()) is not None:
            sharing = [name for name, at in self._cores.items() if at == core]
            hottest = max(sharing, key=self._urgency)
            needed = math.fsum(self._shares[name] for name in sharing) - self._capacity
            lack = f"core {core} lacks {needed:.1%} of a core"
            if self._traditional:
                self._scale_out(hottest, needed, lack)
                continue
            # Tracing the routes is slow among many replicas, and one that is too big needs none.
            paths = self._paths() if fits([self._shares[hottest]], self._capacity) else None
            pushes, obstacle = push_aside(self._layout(paths), hottest, needed)
            for name, target in pushes:
                self._put("push-aside", hottest, name, target, lack)
            if not pushes:
                self._scale_out(hottest, needed, f"{lack}, and {obstacle}")

    def _urgency(self, name: str) -> tuple[bool, bool, float, float]:
        """Sort key: an element too big for any core first, then the one that grew the most."""
        share = self._shares[name]
        return not fits([share], self._capacity), share > 0, self._growth[name], share

    def _scale_out(self, name: str, needed: float, reason: str) -> None:
        """Hand the excess to a replica: as much of it as one core can take."""
        replica = self._replicas[name]
        curve = self._graph.elements[replica.element]
        rate = replica.rate(self._graph)
        excess = needed / curve.per_mbyte_s if curve.per_mbyte_s else math.inf
        if fits([self._shares[name]], self._capacity) and (
            excess >= rate or needed >= self._shares[name]
        ):
            self._put("move", name, name, self._room_for(self._shares[name]), reason)
            return
        most = usable_rate(name, curve, self._capacity)
        check_count(len(self._replicas) + min(excess, rate) / most, name)
        part = min(excess, most) / rate
        copy = Replica(self._free_name(replica.element), replica.element, _scaled(replica, part))
        core = self._room_for(copy.share(self._graph))
        self._growth[copy.name] = 0.0
        for changed in (replace(replica, traffic=_scaled(replica, 1 - part)), copy):
            self._replicas[changed.name] = changed
            self._shares[changed.name] = changed.share(self._graph)
        self._put("scale-out", name, copy.name, core, reason)

    def _room_for(self, share: float) -> int:
        loads = self._layout().loads()
        core = None if self._traditional else tightest_core(loads, share + ROUNDING, self._capacity)
        unused = (number for number in core_numbers(self._graph) if number not in loads)
        return next(unused) if core is None else core

    def _put(
        self,
        action: Literal["push-aside", "scale-out", "move"],
        overloaded: str,
        name: str,
        core: int,
        reason: str,
    ) -> None:
        source = self._cores.get(name, self._cores[overloaded])
        self._cores[name] = core
        self.steps.append(
            ScalingStep(
                action=action,
                overloaded=overloaded,
                element=name,
                source=source,
                core=core,
                reason=reason,
            )
        )

    def _free_name(self, element: str) -> str:
        names = (f"{element}{REPLICA_MARK}{number}" for number in count(2))
        return next(name for name in names if name not in self._replicas)

    def _overloaded_core(self) -> int | None:
        loads = self._layout().loads()
        return next((c for c in sorted(loads) if not fits([loads[c]], self._capacity)), None)

    def _layout(self, paths: list[list[str]] | None = None) -> Layout:
        return Layout(self._cores, self._shares, paths or (), self._capacity)

    def _paths(self) -> list[list[str]]:
        """Enough routes through each chain to pass every one of its replicas."""
        names = list(self._replicas)
        return [
            [names[step[route % len(step)]] for step in steps]
            for steps in stages(self._graph, list(self._replicas.values()))
            for route in range(max(map(len, steps)))
        ]


def _scaled(replica: Replica, part: float) -> dict[int, float]:
    return {chain: fraction * part for chain, fraction in replica.traffic.items()}
