"""Puts functions on NICs one at a time, as they arrive (the paper's section 7.5.1)."""

from collections.abc import Callable, Iterable, Sequence
from enum import Enum
from typing import NamedTuple

from msgspec import Struct

from nfvpermit.prediction._outlook import Function, Outlook

MAX_OPEN_NICS = 200  # beyond this the oldest spare takes no more, so that time stays linear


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

    def is_empty(self) -> bool:
        return not (self.nic.residents or self.placed)

    def keeps_slas_with(self, function: Function, headroom_percent: float | None) -> bool:
        outlooks = self.nic.judge([*self.placed, function])
        return self.is_empty() or all(each.has_headroom(headroom_percent) for each in outlooks)


def place(
    functions: Sequence[Function],
    strategy: Strategy,
    nics: Sequence[Nic],
    spares: Iterable[Nic] = (),
    *,
    headroom_percent: float | None = None,
    on_progress: Callable[[float, float], None] = lambda done, total: None,
) -> Plan:
    """Place on `nics`, and take the next of `spares` whenever none of those will do.

    Packing picks out the very predictions that are too hopeful, hence the headroom.
    """
    bins = [_Bin(nic) for nic in nics]
    open_bins, unused = list(bins), iter(spares)
    placement, unplaced = {}, []
    for done, function in enumerate(functions):
        on_progress(done, len(functions))
        chosen = _choose(strategy, function, open_bins, headroom_percent)
        if chosen is None and (spare := next(unused, None)):
            bins.append(_Bin(spare))
            open_bins = [*open_bins[-(len(nics) + MAX_OPEN_NICS) :], bins[-1]]
            chosen = _choose(strategy, function, bins[-1:], headroom_percent)
        if chosen is None:
            unplaced.append(function.name)
            continue
        chosen.placed.append(function)
        chosen.free_cores -= function.cores
        placement[function.name] = chosen.nic.name
        if not chosen.free_cores:
            open_bins.remove(chosen)
    plans = [
        NicPlan(b.nic.name, [f.name for f in b.placed], list(b.nic.judge(b.placed))[::-1])
        for b in bins
        if not b.is_empty()
    ]
    violations = sum(not outlook.within_sla for plan in plans for outlook in plan.outlooks)
    return Plan(len(plans), violations, placement, unplaced, plans)


def _choose(
    strategy: Strategy, function: Function, bins: Sequence[_Bin], headroom_percent: float | None
) -> _Bin | None:
    roomy = [b for b in bins if b.free_cores >= function.cores]
    match strategy:
        case Strategy.MONOPOLISE:
            return next((b for b in roomy if b.is_empty()), None)
        case Strategy.GREEDY:
            return max(roomy, key=lambda b: b.free_cores, default=None)
        case Strategy.CONTENTION_AWARE:
            roomy.sort(key=lambda b: (b.is_empty(), b.free_cores))
            return next((b for b in roomy if b.keeps_slas_with(function, headroom_percent)), None)
