"""Which threads change core: PerfSim's Algorithm 2, on counts of equal threads."""

from functools import cache
from math import inf
from typing import Generic, TypeVar

from msgspec import Struct

Origin = TypeVar("Origin")

_ROUNDING = 1 + 1e-9
_TIE = 1e-6


class ThreadGroup(Struct, Generic[Origin], eq=False, gc=False):
    """`count` threads on one core, each of the same `load`. New ones have not run yet."""

    origin: Origin
    count: int
    load: float
    is_new: bool


class Balancer(Generic[Origin]):
    """Rearranges the groups of `cores` in place, and lists in `targets` the cores that got one.

    Moving a thread that has run spends one of `allowance`. Without that bound a backlog of light
    threads would be swept to and fro whenever a heavy one came or went.
    """

    __slots__ = ("_least_load", "_loads", "allowance", "cores", "targets")

    def __init__(self, cores: list[list[ThreadGroup[Origin]]], allowance: int) -> None:
        self.cores = cores
        self.allowance = allowance
        self.targets: set[int] = set()
        self._loads: list[float] = []
        least = inf
        for groups in cores:
            total = 0.0
            for group in groups:
                total += group.count * group.load
                if group.load < least:
                    least = group.load
            self._loads.append(total)
        # No smaller excess can move anything, which spares most pairs a closer look.
        self._least_load = least * (1 - 1e-5)

    def balance(self) -> None:
        """Even out each pair of cores, then the pairs, then give idle cores a thread."""
        loads, least = self._loads, self._least_load
        for second in range(1, len(loads), 2):
            excess = (loads[second - 1] - loads[second]) / 2
            if excess > least:
                self._shift(second - 1, second, excess)
            elif -excess > least:
                self._shift(second, second - 1, -excess)
        if len(loads) > 2:
            self._balance_between_pairs()
        if not all(self.cores):
            self._feed_idle_cores()

    def _balance_between_pairs(self) -> None:
        """The lighter core of each pair pulls from the busiest pair.

        The last of an odd number of cores is a pair by itself.
        """
        loads, pairs = self._loads, _pairs(len(self._loads))
        means = [round(loads[first] + loads[last], 6) / 2 for first, last, _ in pairs]
        top = _highest(means)
        for own, (first, last, weight) in enumerate(pairs):
            for core in range(first, last + 1):
                one, other, top_weight = pairs[top]
                excess = (means[top] - means[own]) / (top_weight + weight)
                if excess < self._least_load:
                    break
                if core != (last if loads[first] - loads[last] > _TIE else first):
                    continue
                heavy, light = (other, one) if loads[other] - loads[one] > _TIE else (one, other)
                if self._shift(heavy, core, excess) or self._shift(light, core, excess):
                    means[own] = round(loads[first] + loads[last], 6) / 2
                    means[top] = round(loads[one] + loads[other], 6) / 2
                    top = _highest(means)

    def _feed_idle_cores(self) -> None:
        cores = self.cores
        shared = [core for core, groups in enumerate(cores) if groups and _is_shared(groups)]
        for core, groups in enumerate(cores):
            if not shared:
                return
            if not groups:
                source = shared[_highest([self._loads[other] for other in shared])]
                self._move(self._lightest(source, any_thread=True), 1, source, core)
                if not _is_shared(cores[source]):
                    shared.remove(source)

    def _shift(self, source: int, target: int, excess: float) -> bool:
        """Move the lightest threads, up to a load of `excess`: more would reverse the imbalance."""
        moved = False
        while excess >= self._least_load and self.cores[source]:
            group = self._lightest(source, any_thread=self.allowance > 0)
            count = int(excess / group.load + 1e-6)
            if count > group.count:
                count = group.count
            if count and not group.is_new:
                count = min(count, self.allowance)
                self.allowance -= count
            if not count:
                break
            self._move(group, count, source, target)
            excess -= count * group.load
            moved = True
        return moved

    def _lightest(self, core: int, *, any_thread: bool) -> ThreadGroup[Origin]:
        """A core's lightest group, and of equals the last to come. New ones can be put first."""
        groups = self.cores[core]
        if not any_thread:
            groups = [group for group in groups if group.is_new] or groups
        lightest, bar = groups[0], inf
        for group in groups:
            if group.load <= bar:
                lightest, bar = group, group.load * _ROUNDING
        return lightest

    def _move(self, group: ThreadGroup[Origin], count: int, source: int, target: int) -> None:
        self._loads[target] += count * group.load
        self._loads[source] -= count * group.load
        self.targets.add(target)
        if count == group.count:
            self.cores[source].remove(group)
        else:
            group.count -= count
            group = ThreadGroup(group.origin, count, group.load, group.is_new)
        self.cores[target].append(group)


@cache
def _pairs(cores: int) -> list[tuple[int, int, float]]:
    """The first and last core of each pair, and one over its number of cores."""
    return [(n, n + 1, 0.5) if n + 1 < cores else (n, n, 1.0) for n in range(0, cores, 2)]


def _highest(loads: list[float]) -> int:
    """The index of the highest load; of loads that differ only by rounding, the first."""
    bar, index = max(loads) - _TIE / 2, 0
    while loads[index] < bar:
        index += 1
    return index


def _is_shared(groups: list[ThreadGroup[Origin]]) -> bool:
    return len(groups) > 1 or groups[0].count > 1
