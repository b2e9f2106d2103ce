"""A good packing quickly, by simulated annealing, for the solver to start from or fall back on."""

import math
import random

from nfvpermit.chains._curve import ROUNDING
from nfvpermit.chains._packing import Assignment, Deadline, Packing

_STAGES = 200
# Temperatures are in mean edge weights; the price of overload in edge weights per mean load.
_HOT, _COLD = 0.5, 0.07
_FIRST_PRICE, _WARY_PRICE = 1.0, 1000.0
_PRICE_STEP = 1.15
_MAX_STEPS_UNWATCHED = 2000
_MAX_RUN = 4


def anneal(
    packing: Packing, start: Assignment, *, steps: int, wary: bool, deadline: Deadline
) -> Assignment | None:
    """The best packing with no bin overloaded that a walk from `start` comes across.

    The walk may overload bins, at a price that rises while it does. A `wary` walk starts at a
    high price, for when there is so little room that it might never find its way back. It cools
    faster if the deadline would otherwise cut it short.
    """
    walk = _Walk(packing, start, random.Random(steps))
    walk.price = _WARY_PRICE if wary else _FIRST_PRICE
    allowed = deadline.left()
    taken = stage = 0
    while walk.best_cost > 0 and (left := deadline.left()) > 0 and taken < steps:
        progress = max(taken / steps, 1 - left / allowed)
        batch = min(_MAX_STEPS_UNWATCHED, steps // _STAGES + 20)
        walk.take(batch, temperature=_HOT * (_COLD / _HOT) ** progress)
        taken += batch
        if int(progress * _STAGES) > stage:
            stage = int(progress * _STAGES)
            walk.price *= _PRICE_STEP if walk.is_overloaded() else 1 / _PRICE_STEP
    return walk.best


class _Walk:
    """One packing, changed a move at a time. Loads and weights are scaled to a mean of 1."""

    def __init__(self, packing: Packing, start: Assignment, chance: random.Random) -> None:
        load_unit = sum(packing.loads) / len(packing.loads) or 1.0
        weight_unit = sum(edge[2] for edge in packing.edges) / max(len(packing.edges), 1) or 1.0
        self._packing = packing
        self._random = chance.random
        self._loads = [load / load_unit for load in packing.loads]
        self._around = [
            [(other, packing.edges[edge][2] / weight_unit) for other, edge in edges]
            for edges in packing.neighbours
        ]
        self._bin_of = [chosen % packing.bins for chosen in start]
        self._items: list[list[int]] = [[] for _ in range(packing.bins)]
        self._excess = [-(packing.capacity + ROUNDING / 2) / load_unit] * packing.bins
        for item, chosen in enumerate(self._bin_of):
            self._items[chosen].append(item)
            self._excess[chosen] += self._loads[item]
        self._cost = packing.cost(self._bin_of) / weight_unit
        self.price = _FIRST_PRICE
        self.best: Assignment | None = None
        self.best_cost = math.inf
        self._keep_if_best()

    def is_overloaded(self) -> bool:
        return max(self._excess) > 0

    def take(self, steps: int, temperature: float) -> None:
        """Try moving a run of joined items to another bin, alone or in exchange for another."""
        chance, bin_of, excess, loads = self._random, self._bin_of, self._excess, self._loads
        count, bins = len(bin_of), len(excess)
        for _ in range(steps):
            item = int(chance() * count)
            source, around = bin_of[item], self._around[item]
            if around and chance() < 0.8:
                target = bin_of[around[int(chance() * len(around))][0]]
            else:
                target = int(chance() * bins)
            if target == source:
                continue
            going = self._run_from(item)
            shift = sum([loads[one] for one in going])
            coming: list[int] = []
            if excess[target] + shift > 0 and self._items[target] and chance() < 0.7:
                others = self._items[target]
                coming = self._run_from(others[int(chance() * len(others))])
                shift -= sum([loads[one] for one in coming])
            here, there = excess[source], excess[target]
            overload = max(here - shift, 0) + max(there + shift, 0) - max(here, 0) - max(there, 0)
            change = self._relabel(going, target) + self._relabel(coming, source)
            if change + self.price * overload > -temperature * math.log(1 - chance()):
                for one in going:
                    bin_of[one] = source
                for one in coming:
                    bin_of[one] = target
                continue
            self._settle(source, target, going, coming)
            excess[source] -= shift
            excess[target] += shift
            self._cost += change
            self._keep_if_best()

    def _run_from(self, item: int) -> list[int]:
        """The item, and sometimes a few that are joined to it within its bin."""
        run = [item]
        while len(run) < _MAX_RUN and self._random() < 0.4 and (around := self._around[item]):
            item = around[int(self._random() * len(around))][0]
            if item in run or self._bin_of[item] != self._bin_of[run[0]]:
                break
            run.append(item)
        return run

    def _relabel(self, items: list[int], target: int) -> float:
        """Put items in a bin, and give the change in the weight that is cut."""
        bin_of, change = self._bin_of, 0.0
        for item in items:
            source = bin_of[item]
            for other, weight in self._around[item]:
                if bin_of[other] == source:
                    change += weight
                elif bin_of[other] == target:
                    change -= weight
            bin_of[item] = target
        return change

    def _settle(self, source: int, target: int, going: list[int], coming: list[int]) -> None:
        for chosen, joined in ((source, coming), (target, going)):
            stayed = [item for item in self._items[chosen] if self._bin_of[item] == chosen]
            self._items[chosen] = stayed + joined

    def _keep_if_best(self) -> None:
        better = self._cost < self.best_cost - 1e-12 and not self.is_overloaded()
        if better and not self._packing.overloaded(self._bin_of):
            self.best, self.best_cost = self._bin_of.copy(), self._cost
