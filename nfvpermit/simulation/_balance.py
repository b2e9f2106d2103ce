"""Which threads change core: the paper's Algorithm 2, on counts of equal threads."""

from typing import Generic, TypeVar

from msgspec import Struct

Origin = TypeVar("Origin")

_ROUNDING = 1e-9


class Pile(Struct, Generic[Origin], eq=False):
    """`count` threads on one core, each of the same `load`. New ones have not run yet."""

    origin: Origin
    count: int
    load: float
    is_new: bool


class Balancer(Generic[Origin]):
    """Rearranges the piles of `cores` in place.

    Moving a thread that has run spends one of `allowance`. Without that bound a backlog of light
    threads would be swept to and fro whenever a heavy one came or went.
    """

    def __init__(self, cores: list[list[Pile[Origin]]], allowance: int) -> None:
        self.cores = cores
        self.allowance = allowance
        self._loads = [0.0] * len(cores)
        # No smaller excess can move anything, which spares most pairs a closer look.
        self._least_load = min([p.load for piles in cores for p in piles]) * (1 - 1e-5)
        for core, piles in enumerate(cores):
            for pile in piles:
                self._loads[core] += pile.count * pile.load

    def balance(self) -> None:
        """Even out each pair of cores, then the pairs, then give idle cores a thread."""
        every = range(len(self.cores))
        pairs = [every[first : first + 2] for first in every[::2]]
        for pair in pairs:
            self._balance_within(pair[0], pair[-1])
        if len(pairs) > 1:
            self._balance_between(pairs)
        self._feed_idle_cores()

    def _balance_within(self, one: int, other: int) -> None:
        excess = (self._loads[one] - self._loads[other]) / 2
        if excess > self._least_load:
            self._shift(one, other, excess)
        elif -excess > self._least_load:
            self._shift(other, one, -excess)

    def _balance_between(self, pairs: list[range]) -> None:
        """The lighter core of each pair pulls from the busiest pair."""
        loads = self._loads

        def mean_load(pair: range) -> float:
            return round(loads[pair[0]] + loads[pair[-1]], 6) / 2

        means = [mean_load(pair) for pair in pairs]
        top = means.index(max(means))
        for core in range(len(loads)):
            own = core // 2
            pair, busiest = pairs[own], pairs[top]
            excess = (means[top] - means[own]) / (1 / len(busiest) + 1 / len(pair))
            if excess < self._least_load or core != self._by_load(pair)[0]:
                continue
            for source in self._by_load(busiest, sign=-1):
                if self._shift(source, core, excess):
                    means[own], means[top] = mean_load(pair), mean_load(busiest)
                    top = means.index(max(means))
                    break

    def _feed_idle_cores(self) -> None:
        idle = [core for core, piles in enumerate(self.cores) if not piles]
        shared = [core for core in range(len(self.cores)) if idle and self._is_shared(core)]
        for core in idle:
            if not shared:
                return
            source = max(shared, key=lambda other: round(self._loads[other], 6))
            self._move(_lightest(self.cores[source]), 1, source, core)
            if not self._is_shared(source):
                shared.remove(source)

    def _is_shared(self, core: int) -> bool:
        piles = self.cores[core]
        return len(piles) > 1 or (len(piles) == 1 and piles[0].count > 1)

    def _by_load(self, pair: range, sign: int = 1) -> range:
        """A pair's cores, lighter first (or heavier, for sign -1); a tie keeps their order."""
        swap = sign * (self._loads[pair[0]] - self._loads[pair[-1]]) > 1e-6
        return pair[::-1] if swap else pair

    def _shift(self, source: int, target: int, excess: float) -> bool:
        """Move the lightest threads, up to a load of `excess`: more would reverse the imbalance."""
        moved = False
        while piles := [p for p in self.cores[source] if p.is_new or self.allowance]:
            pile = _lightest(piles)
            count = min(pile.count, int(excess / pile.load + 1e-6))
            if not pile.is_new:
                count = min(count, self.allowance)
                self.allowance -= count
            if count <= 0:
                break
            self._move(pile, count, source, target)
            excess = max(excess - count * pile.load, 0.0)
            moved = True
        return moved

    def _move(self, pile: Pile[Origin], count: int, source: int, target: int) -> None:
        self.cores[target].append(Pile(pile.origin, count, pile.load, pile.is_new))
        self._loads[target] += count * pile.load
        self._loads[source] -= count * pile.load
        pile.count -= count
        if not pile.count:
            self.cores[source] = [other for other in self.cores[source] if other.count]


def _lightest(piles: list[Pile[Origin]]) -> Pile[Origin]:
    """Of equally light piles, the last to come."""
    lightest = piles[0]
    for pile in piles:
        if pile.load <= lightest.load * (1 + _ROUNDING):
            lightest = pile
    return lightest
