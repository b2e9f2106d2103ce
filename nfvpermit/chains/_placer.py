"""The placer: the fewest delayed bytes with no core overloaded (CoCo Eq. 3)."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import islice
from typing import Literal, get_args

from nfvpermit._common.errors import InputError, quoted, suggestion
from nfvpermit.chains._baselines import Walks, place_greedily, place_randomly
from nfvpermit.chains._curve import fits
from nfvpermit.chains._graph import (
    MAX_CORES,
    ChainGraph,
    capacity_of,
    checked,
    core_numbers,
    delayed_bytes,
)
from nfvpermit.chains._highs import load_solver
from nfvpermit.chains._packing import Assignment, Deadline, Packing, renumbered
from nfvpermit.chains._plan import ChainPlan, plan_of
from nfvpermit.chains._replicas import Replica, Unplaceable, hop_rates, replicate, stages
from nfvpermit.chains._solver import fewest_bins, solve

DEFAULT_TIME_LIMIT_S = 3.0
MAX_TIME_LIMIT_S = 86400.0
_LARGEST_NAMED = 5

Method = Literal["optimal", "greedy", "random"]


def place_chains(
    graph: ChainGraph,
    *,
    method: Method = "optimal",
    fewest_cores: bool = False,
    time_limit_s: float = DEFAULT_TIME_LIMIT_S,
    seed: int = 0,
    clock: Callable[[], float] = time.monotonic,
) -> ChainPlan:
    """Put each element on a core, replicating those that are too big for one.

    With `fewest_cores`, the least number of cores that fits replaces `graph.cores`. When
    `time_limit_s` has passed on `clock`, the result is the best plan so far, with its bound.
    `seed` is for the random method. A graph that does not fit gives a plan that says why.
    """
    graph = checked(graph)
    if method not in get_args(Method):
        raise InputError(f"method: {quoted(method)}; {suggestion(str(method), get_args(Method))}")
    if method == "optimal":
        load_solver()
    deadline = deadline_after(time_limit_s, clock)
    try:
        replicas = replicate(graph, deadline)
    except Unplaceable as error:
        return ChainPlan(feasible=False, proven=True, reason=str(error))
    return place_replicas(graph, replicas, deadline, method, fewest_cores, seed)


def deadline_after(time_limit_s: float, clock: Callable[[], float]) -> Deadline:
    """The end of a time limit that starts now."""
    if not 0 <= time_limit_s <= MAX_TIME_LIMIT_S:
        raise InputError(f"time limit: {time_limit_s} must be 0 to {MAX_TIME_LIMIT_S:g} seconds")
    return Deadline(clock, clock() + time_limit_s)


def place_replicas(
    graph: ChainGraph,
    replicas: Sequence[Replica],
    deadline: Deadline,
    method: Method = "optimal",
    fewest_cores: bool = False,
    seed: int = 0,
) -> ChainPlan:
    """`place_chains`, once the elements are replicated."""
    packing = Packing(
        loads=[replica.share(graph) for replica in replicas],
        edges=[(a, b, rate) for (a, b), rate in hop_rates(graph, replicas).items() if rate > 0],
        bins=min(
            MAX_CORES if fewest_cores else graph.cores // graph.cores_per_group, len(replicas)
        ),
        capacity=capacity_of(graph),
    )
    walks = [[item for step in steps for item in step] for steps in stages(graph, replicas)]
    if method != "optimal":
        if assignment := _baseline(packing, walks, method, fewest_cores, seed):
            return _plan(graph, replicas, renumbered(assignment))
        if packing.least_bins() > packing.bins:
            return _infeasible(graph, replicas, packing, deadline)
        reason = f"the {method} method met an element with no room left; try the optimal one"
        return ChainPlan(feasible=False, reason=reason)
    starts, least = [], 0
    if fewest_cores:
        tightest, least = fewest_bins(packing, deadline.part(0.5))
        packing = replace(packing, bins=max(tightest) + 1)
        starts.append(tightest)
    if greedy := place_greedily(packing, walks):
        starts.append(greedy)
    assignment, bound = solve(packing, deadline, starts)
    if assignment is None:
        if bound == math.inf:
            return _infeasible(graph, replicas, packing, deadline)
        return ChainPlan(feasible=False, reason=_out_of_time(graph, packing))
    plan = _plan(graph, replicas, assignment)
    doubts = []
    if bound < packing.cost(assignment) and plan.delayed_bytes:
        doubts.append("a placement with fewer delayed bytes may exist")
    if fewest_cores and least < len(set(assignment)):
        doubts.append(f"as few as {least * graph.cores_per_group} cores may fit")
    return replace(
        plan,
        bound_bytes=min(delayed_bytes(graph, bound), plan.delayed_bytes or 0.0),
        proven=not doubts,
        reason=f"the time limit came first: {' and '.join(doubts)}" if doubts else "",
    )


def _plan(graph: ChainGraph, replicas: Sequence[Replica], assignment: Assignment) -> ChainPlan:
    numbers = list(islice(core_numbers(graph), max(assignment) + 1))
    return plan_of(graph, replicas, [numbers[core] for core in assignment])


def _baseline(
    packing: Packing, walks: Walks, method: Method, fewest_cores: bool, seed: int
) -> Assignment | None:
    if method == "greedy":  # it opens a core only when it must, so it needs no search
        return place_greedily(packing, walks)
    bins = packing.least_bins() if fewest_cores else packing.bins
    while not (found := place_randomly(replace(packing, bins=bins), walks, seed)):
        if bins >= packing.bins:
            break
        bins += 1 + bins // 50
    return found


def _infeasible(
    graph: ChainGraph, replicas: Sequence[Replica], packing: Packing, deadline: Deadline
) -> ChainPlan:
    """Say how much CPU is lacking, or which elements keep it from being used."""
    total = math.fsum(packing.loads)
    largest = sorted(zip(packing.loads, replicas, strict=True), key=lambda pair: -pair[0])
    named = ", ".join(
        f"{quoted(replica.name)} ({share:.1%})" for share, replica in largest[:_LARGEST_NAMED]
    )
    cores = f"{graph.cores} core{'' if graph.cores == 1 else 's'}"
    usable = graph.cores * (1 - graph.headroom)
    headroom = f" with a headroom of {graph.headroom:g}" if graph.headroom else ""
    if fits([total], usable):
        cause = f"the elements need {total:.4g} cores of CPU, but cannot be divided among {cores}"
    else:
        lack = total - usable
        cause = (
            f"the elements need {total:.4g} cores of CPU, {lack:.3g} more than the {cores} given"
        )
    enough = (max(fewest_bins(packing, deadline.part(0.25))[0]) + 1) * graph.cores_per_group
    reason = f"{cause}{headroom}; the largest are {named}; {enough} cores would fit"
    return ChainPlan(feasible=False, proven=True, reason=reason)


def _out_of_time(graph: ChainGraph, packing: Packing) -> str:
    enough = (max(packing.best_fit(packing.clusters(()))) + 1) * graph.cores_per_group
    return (
        f"no placement was found within the time limit, though one may exist: the elements need "
        f"{math.fsum(packing.loads):.4g} of the {graph.cores} cores; allow more time, "
        f"or {enough} cores"
    )
