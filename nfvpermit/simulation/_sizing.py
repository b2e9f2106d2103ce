"""The smallest CPU limits that meet a latency target, found by simulating candidates."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from heapq import heappop, heappush
from math import fsum, inf
from typing import NamedTuple

from msgspec import Struct
from msgspec.structs import replace

from nfvpermit._common.errors import InputError, quoted, suggestion
from nfvpermit.simulation._model import CORE_MILLICORES, Scenario
from nfvpermit.simulation._plan import Plan, make_plan
from nfvpermit.simulation._results import ChainResult
from nfvpermit.simulation._run import checked_plan, run_plan, seeds_of
from nfvpermit.simulation._statistics import (
    Interval,
    mean_interval,
    percentile_interval,
    percentile_of,
)

MAX_SIZED_SERVICES = 32
MAX_CLIMB_SIMULATIONS = 2_000

_WORTHWHILE = 1 - 1e-4
_Steps = tuple[int, ...]  # each service's limit, in steps


class Sizing(Struct, frozen=True, kw_only=True):
    """CPU limits for each replica. Unless `feasible`, they are the nearest to the target found.

    After repeated runs, `confidence_interval` is the 95% interval of `latency_s`.
    """

    feasible: bool
    limits_millicores: dict[str, int]
    total_millicores: int
    latency_s: float | None
    simulations: int
    confidence_interval: Interval | None = None


class _Outcome(NamedTuple):
    """Ordered from best to worst."""

    is_strained: bool  # overloaded, timing out, or not placed at all
    latency_s: float  # what is held to the target: of repeated runs, the interval's upper end


class _Estimate(NamedTuple):
    latency_s: float
    upper_s: float
    interval: Interval | None


_NOT_PLACED = _Outcome(True, inf)


def smallest_limits(
    scenario: Scenario,
    *,
    target_s: float,
    percentile: float | None = None,
    services: Sequence[str] | None = None,
    chains: Sequence[str] | None = None,
    step_millicores: int = 10,
    compat: bool = False,
    seed: int = 0,
    repeats: int = 1,
    progress: Callable[[int], None] | None = None,
) -> Sizing:
    """CPU limits of least total with which each chain's latency is at most `target_s`.

    The latency is the mean, or a `percentile` from 0 to 100; an overload or a timeout is a miss.
    By default every chain counts, and every service that they use is sized. No single limit of the
    answer can fall by a step. `progress` is called with the number of simulations so far.

    Every candidate meets the same random arrivals, those of `seed`. With `repeats`, the upper end
    of the latency's 95% confidence interval must meet the target.
    """
    plan = checked_plan(scenario)
    chains = list(chains or plan.steps)
    used = dict.fromkeys(step.endpoint[0] for c in chains for step in plan.steps.get(c, ()))
    services = list(dict.fromkeys(services or used))
    problems = _unknown("chain", chains, plan.steps) or _unknown("service", services, used)
    if not 0 < target_s < inf:
        problems.append(f"the target, {target_s} s, must be above 0 and finite")
    if percentile is not None and not 0 <= percentile <= 100:
        problems.append(f"the percentile, {percentile}, must be from 0 to 100")
    if not isinstance(step_millicores, int) or not 1 <= step_millicores <= CORE_MILLICORES:
        problems.append(f"the step, {step_millicores}, must be from 1 to 1000 whole millicores")
    if len(services) > MAX_SIZED_SERVICES:
        problems.append(
            f"{len(services)} services to size, and the limit is {MAX_SIZED_SERVICES}; name some"
        )
    if problems:
        raise InputError(*problems)

    seeds = seeds_of(plan, seed, repeats)

    def limits_of(steps: _Steps) -> dict[str, int]:
        return {name: n * step_millicores for name, n in zip(services, steps, strict=True)}

    def results_of(candidate: Plan) -> list[list[ChainResult]]:
        runs = [run_plan(candidate, compat=compat, seed=each).result for each in seeds]
        return [[run.chains[name] for run in runs] for name in chains]

    def measure(candidate: Plan) -> tuple[bool, _Estimate]:
        by_chain = results_of(candidate)
        results = [result for runs in by_chain for result in runs]
        is_strained = any(result.overloaded or result.timed_out for result in results)
        if any(result.timed_out for result in results):  # which hides how far off it is
            by_chain = results_of(_without_timeouts(candidate))
        estimates = (_estimate(runs, percentile) for runs in by_chain)
        return is_strained, max(estimates, key=lambda estimate: estimate.upper_s)

    def judge(candidate: Plan) -> _Outcome:
        is_strained, estimate = measure(candidate)
        if progress:
            progress(search.simulations)
        return _Outcome(is_strained, estimate.upper_s)

    replicas = [plan.scenario.services[name].replicas for name in services]
    search = _Search(lambda steps: _replan(plan.scenario, limits_of(steps)), judge, replicas)
    goal = _Outcome(False, target_s)
    steps = search.climb(goal)
    steps = search.descend(steps, goal) if search.outcome(steps) <= goal else steps
    final = _replan(plan.scenario, limits_of(steps))
    estimate = measure(final)[1] if final else None
    return Sizing(
        feasible=search.outcome(steps) <= goal,
        limits_millicores=limits_of(steps),
        total_millicores=search.cost(steps) * step_millicores,
        latency_s=estimate.latency_s if estimate else None,
        simulations=search.simulations * len(seeds),
        confidence_interval=estimate.interval if estimate else None,
    )


def _estimate(runs: list[ChainResult], percentile: float | None) -> _Estimate:
    """The latency of a chain over runs in which no request timed out."""
    samples = [sorted(run.latencies_s) for run in runs]
    pooled = sorted([latency for sample in samples for latency in sample])
    if percentile is None:
        latency_s, interval = fsum(pooled) / len(pooled), mean_interval(samples)
    else:
        latency_s = percentile_of(pooled, percentile) or 0.0
        interval = percentile_interval(samples, percentile)
    return _Estimate(latency_s, interval[1] if interval else latency_s, interval)


def _unknown(kind: str, names: Sequence[str], known: Collection[str]) -> list[str]:
    return [
        f"no {kind} {quoted(name)} carries this traffic; {suggestion(name, known)}"
        for name in names
        if name not in known
    ]


def _replan(scenario: Scenario, limits: Mapping[str, int]) -> Plan | None:
    """Limits are reserved, so new ones may move replicas, or not fit at all."""
    services = dict(scenario.services)
    for name, limit in limits.items():
        services[name] = replace(services[name], cpu_limit_millicores=limit)
    plan = make_plan(replace(scenario, services=services))
    return plan if isinstance(plan, Plan) else None


def _without_timeouts(plan: Plan) -> Plan:
    services = {
        name: replace(s, endpoints={k: replace(e, timeout_s=None) for k, e in s.endpoints.items()})
        for name, s in plan.scenario.services.items()
    }
    return plan._replace(scenario=replace(plan.scenario, services=services, network_timeout_s=None))


class _Search:
    """Climbs to limits that are enough, then gives back the CPU that buys the least latency."""

    def __init__(
        self,
        plan: Callable[[_Steps], Plan | None],
        judge: Callable[[Plan], _Outcome],
        replicas: list[int],
    ) -> None:
        self.simulations = 0
        self._plan, self._judge, self._replicas = plan, judge, replicas
        self._every = range(len(replicas))
        self._known: dict[_Steps, _Outcome] = {}

    def outcome(self, steps: _Steps) -> _Outcome:
        if steps not in self._known:
            plan = self._plan(steps) if min(steps) > 0 else None
            self.simulations += plan is not None
            self._known[steps] = self._judge(plan) if plan else _NOT_PLACED
        return self._known[steps]

    def cost(self, steps: _Steps) -> int:
        return sum(count * n for count, n in zip(self._replicas, steps, strict=True))

    def climb(self, goal: _Outcome) -> _Steps:
        """Limits that meet the goal, or else the best that fit the hosts."""
        steps = (1,) * len(self._replicas)
        while self.outcome(steps) > goal and self._plan(doubled := tuple(2 * n for n in steps)):
            steps = doubled
        while goal < self.outcome(steps) < _NOT_PLACED and self.simulations < MAX_CLIMB_SIMULATIONS:
            # The hosts are full, so free what does no good before raising each limit alone.
            now = self.outcome(steps)
            bar = _Outcome(now.is_strained, now.latency_s * _WORTHWHILE)
            steps = self._trim(steps, _Outcome(now.is_strained, now.latency_s * (1 + 1e-9)))
            better = min(self._raises(steps), key=self.outcome)
            if self.outcome(better) > goal and self.outcome(better) >= bar:
                break
            steps = better
        return steps

    def descend(self, steps: _Steps, goal: _Outcome) -> _Steps:
        """Greedy descent in ever finer strides.

        A coarse stride spends the slack on whichever limits come first, so each finer one starts
        by handing some back to all.
        """
        best, stride = steps, 1 << max(max(steps).bit_length() - 2, 0)
        while stride:
            steps = self._lower_greedily(steps, stride, goal)
            best = min(best, steps, key=self.cost)
            if stride > 1 and self.outcome(eased := _moved(steps, self._every, stride)) <= goal:
                steps = eased
            stride //= 2
        return self._trim(best, goal)

    def _raises(self, steps: _Steps) -> Iterator[_Steps]:
        """By each power of two: all limits, each alone, and each at the cost of the least hurt."""
        for stride in (1 << power for power in range(max(steps).bit_length() + 1)):
            yield _moved(steps, self._every, stride)
            cuts = [_moved(steps, [service], -stride) for service in self._every]
            giver = cuts.index(min(cuts, key=self.outcome))
            for service in self._every:
                yield _moved(steps, [service], stride)
                freed = stride * self._replicas[giver] // self._replicas[service]
                yield _moved(cuts[giver], [service], freed)

    def _lower_greedily(self, steps: _Steps, stride: int, goal: _Outcome) -> _Steps:
        """Harm grows as limits fall, so only the least harmful cut is tried again each time."""
        queue = [(-inf, service) for service in self._every]
        while queue:
            _, service = heappop(queue)
            lowered = _moved(steps, [service], -stride)
            if self.outcome(lowered) > goal:
                continue
            harm = self.outcome(lowered).latency_s - self.outcome(steps).latency_s
            harm /= self._replicas[service]
            if not queue or harm <= queue[0][0]:
                steps = lowered
            heappush(queue, (harm, service))
        return steps

    def _trim(self, steps: _Steps, goal: _Outcome) -> _Steps:
        """Lower limits until not one can fall by a step."""
        while True:
            before = steps
            for service in self._every:
                stride = 1
                while self.outcome(lowered := _moved(steps, [service], -stride)) <= goal:
                    steps, stride = lowered, 2 * stride
            if steps == before:
                return steps


def _moved(steps: _Steps, services: Sequence[int], stride: int) -> _Steps:
    return tuple(n + stride * (service in services) for service, n in enumerate(steps))
