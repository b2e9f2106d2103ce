"""What goes into an allocation, and what comes out."""

from dataclasses import dataclass
from enum import StrEnum

from nfvpermit._common.errors import InputError, quoted
from nfvpermit.allocation._grant import Grant
from nfvpermit.allocation._profiles import Profile


@dataclass(frozen=True, kw_only=True)
class Demand:
    """One VNF in one tick.

    `rate_gbps` is None when it cannot be read; the VNF then keeps `held`, its present grant.
    `priority` is strict: one VNF comes before any number with a lower one. The rows for
    `min_gbps` stay reserved whatever the rate, and nothing is owed above `sla_gbps`.
    """

    name: str
    profile: Profile
    rate_gbps: float | None
    held: Grant | None = None
    priority: int = 1
    min_gbps: float = 0.0
    sla_gbps: float | None = None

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
