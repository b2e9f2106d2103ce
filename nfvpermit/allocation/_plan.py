"""What goes into an allocation, and what comes out."""

from dataclasses import dataclass
from enum import StrEnum
from math import inf
from typing import NamedTuple

from nfvpermit._common.errors import InputError, quoted
from nfvpermit.allocation._grant import Grant
from nfvpermit.allocation._profiles import Profile

TOP_RATE_TOLERANCE = 0.02


class Advice(NamedTuple):
    """What a learner adds to a demand, whose `profile` is then its most hopeful estimate."""

    safe: Profile | None  # what the evidence supports; None while there is none
    wanted: Grant | None  # a larger grant to try, as far as other VNFs do not need it
    evidence: str


@dataclass(frozen=True, kw_only=True)
class Demand:
    """One VNF in one tick.

    `rate_gbps` is None when it cannot be read; the VNF then keeps `held`, its present grant.
    `priority` is strict: one VNF comes before any number with a lower one. The rows for
    `min_gbps` stay reserved whatever the rate, and resources are reserved for at most `sla_gbps`.
    A VNF that is not `running` keeps `held` only while no other needs it. One that is `losing`
    packets gets what no other needs, from an allocator that is `live`.
    """

    name: str
    profile: Profile
    rate_gbps: float | None
    held: Grant | None = None
    priority: int = 1
    min_gbps: float = 0.0
    sla_gbps: float | None = None
    running: bool = True
    losing: bool = False
    advice: Advice | None = None  # not part of the public API

    def __post_init__(self) -> None:
        for rate in (self.rate_gbps, self.min_gbps, self.sla_gbps):
            if rate is not None and not rate >= 0:  # NaN fails this too.
                raise InputError(f"VNF {quoted(self.name)}: a rate must be 0 or more, not {rate}")
        if self.held is not None and min(self.held) < 0:
            raise InputError(f"VNF {quoted(self.name)}: it must hold 0 or more, not {self.held}")


def owed_gbps(demand: Demand) -> float | None:
    """The rate that a grant must serve for the VNF to be guaranteed, if it is known."""
    if demand.rate_gbps is None or demand.sla_gbps is None:
        return demand.rate_gbps
    return min(demand.rate_gbps, demand.sla_gbps)


def tolerated(profile: Profile, rate_gbps: float, tolerance: float) -> float:
    """A rate just above the profile's maximum counts as the maximum: line rate is never exact."""
    top = profile.ladder.rates[-1]
    return top if top < rate_gbps <= top * (1 + tolerance) else rate_gbps


def guaranteed_gbps(
    demand: Demand, grant: Grant | None, tolerance: float = TOP_RATE_TOLERANCE
) -> float:
    """The highest rate at which a grant guarantees a VNF; negative if there is none."""
    profile = demand.profile if demand.advice is None else demand.advice.safe
    level = -1 if profile is None else profile.ladder.level_of(grant)
    if profile is None or level < 0:
        return -1.0
    limit = profile.ladder.rates[level]
    if level == profile.ladder.top and demand.advice is None:
        limit *= 1 + tolerance
    return inf if demand.sla_gbps is not None and demand.sla_gbps <= limit else limit


def owed_loss(rate_gbps: float, loss_ratio: float, sla_gbps: float | None) -> float:
    """The part of the owed traffic that was lost. Loss above `sla_gbps` breaks no promise."""
    if sla_gbps is None or rate_gbps <= sla_gbps:
        return loss_ratio
    return max(1 - rate_gbps * (1 - loss_ratio) / sla_gbps, 0.0)


class Category(StrEnum):
    """How what a VNF held compares with the choices for its rate."""

    NONE = "none"
    RELEASE = "release"
    ACQUIRE = "acquire"
    MIXED = "mixed"


@dataclass(frozen=True)
class Decision:
    """What one VNF gets, and why. With no `grant` it shares the best-effort ways."""

    name: str
    grant: Grant | None
    category: Category
    guaranteed: bool
    reason: str


@dataclass(frozen=True)
class Plan:
    """A decision for each demand, in their order, and what is left for best effort."""

    decisions: tuple[Decision, ...]
    free: Grant
