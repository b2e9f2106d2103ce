"""Puts functions on NICs one at a time, as they arrive (Tomur's section 7.5.1).

Trying every arrival on every NIC would take quadratic time. So a NIC remembers what it refused,
and one that has refused many different functions in a row is not asked again.
"""

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from enum import Enum
from typing import NamedTuple

from msgspec import Struct

from nfvpermit.prediction._outlook import Function, Outlook

MAX_OPEN_NICS = 200  # beyond this the oldest spare takes no more
MAX_REFUSALS = 32


class Strategy(Enum):
    """How to choose a function's NIC. Each takes a spare when no NIC in use will do."""

    CONTENTION_AWARE = "contention-aware"  # the fullest on which every SLA is predicted to hold
    GREEDY = "greedy"  # the one with the most free cores
    MONOPOLISE = "monopolise"  # an empty one


class Nic(NamedTuple):
    """A NIC before placement. `judge` tells how its functions would fare with these added."""

    name: str
    free_cores: int
    residents: int
    judge: Callable[[Sequence[Function]], Iterable[Outlook]]


class NicPlan(Struct, frozen=True):
    """The functions that one NIC gains, and the outlook of those and of its residents."""

    name: str
    placed: list[str]
    outlooks: list[Outlook]


class Plan(Struct, frozen=True):
    """One strategy's result. `violations` counts the functions predicted to miss their SLA."""

    nics_used: int
    violations: int
    placement: dict[str, str]
    unplaced: list[str]
    nics: list[NicPlan]


class _Bin:
    def __init__(self, nic: Nic) -> None:
        self.nic = nic
        self.free_cores = nic.free_cores
        self.placed: list[Function] = []
        self.is_empty = not nic.residents
        self.refusals = 0  # that took a prediction, since it last took a function
        self.loosest_refused: dict[int, float] = {}  # the SLA, by kind of function

    def add(self, function: Function) -> None:
        self.placed.append(function)
        self.free_cores -= function.cores
        self.is_empty, self.refusals, self.loosest_refused = False, 0, {}

    def accepts(self, function: Function, kind: int, headroom_percent: float | None) -> bool:
        """Whether every SLA would hold with this function added."""
        outlooks = self.nic.judge([*self.placed, function])
        missed = (each for each in outlooks if not each.has_headroom(headroom_percent))
        if self.is_empty or (first := next(missed, None)) is None:
            return True
        # Where another function's SLA is the obstacle, no SLA of this kind would do better.
        is_own = first.name == function.name
        self.loosest_refused[kind] = function.max_drop_percent if is_own else math.inf
        self.refusals += 1
        return False


def place(
    functions: Sequence[Function],
    strategy: Strategy,
    nics: Sequence[Nic],
    spares: Sequence[Nic] = (),
    *,
    headroom_percent: float | None = None,
    on_progress: Callable[[float, float], None] = lambda done, total: None,
) -> Plan:
    """Place on `nics`, and take the next of `spares` whenever none of those will do.

    Packing picks out the very predictions that are too hopeful, hence the headroom.
    """
    bins = [_Bin(nic) for nic in nics]
    open_bins, unused = list(bins), iter(spares)
    kinds: dict[Hashable, int] = {}
    # Where NICs could run out, none is given up on.
    max_refusals = MAX_REFUSALS if len(spares) >= len(functions) else math.inf
    placement, unplaced = {}, []
    for done, function in enumerate(functions):
        on_progress(done, len(functions))
        kind = kinds.setdefault(_kind(function), len(kinds))
        chosen = _choose(strategy, function, kind, open_bins, headroom_percent)
        if chosen is None and (spare := next(unused, None)):
            bins.append(_Bin(spare))
            open_bins = [*open_bins[-(len(nics) + MAX_OPEN_NICS) :], bins[-1]]
            chosen = _choose(strategy, function, kind, bins[-1:], headroom_percent)
        if chosen is None:
            unplaced.append(function.name)
            continue
        chosen.add(function)
        placement[function.name] = chosen.nic.name
        if not chosen.free_cores or strategy is Strategy.MONOPOLISE:
            open_bins.remove(chosen)
        open_bins = [b for b in open_bins if b.refusals < max_refusals]
    plans = [
        NicPlan(b.nic.name, [f.name for f in b.placed], list(b.nic.judge(b.placed))[::-1])
        for b in bins
        if not b.is_empty
    ]
    violations = sum(not outlook.within_sla for plan in plans for outlook in plan.outlooks)
    return Plan(len(plans), violations, placement, unplaced, plans)


def _kind(function: Function) -> Hashable:
    """All that a prediction knows of a function."""
    return function.nf, function.traffic, function.counters, *function.accelerators.items()


def _choose(
    strategy: Strategy,
    function: Function,
    kind: int,
    bins: Sequence[_Bin],
    headroom_percent: float | None,
) -> _Bin | None:
    cores, sla = function.cores, function.max_drop_percent
    roomy = [b for b in bins if b.free_cores >= cores and b.loosest_refused.get(kind, -1) < sla]
    match strategy:
        case Strategy.MONOPOLISE:
            return next((b for b in roomy if b.is_empty), None)
        case Strategy.GREEDY:
            return max(roomy, key=lambda b: b.free_cores, default=None)
        case Strategy.CONTENTION_AWARE:
            roomy.sort(key=lambda b: (b.is_empty, b.free_cores))
            return next((b for b in roomy if b.accepts(function, kind, headroom_percent)), None)
