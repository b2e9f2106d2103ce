"""How much CPU an element needs for a rate (CoCo Eq. 2), and when CPU needs fit together."""

import math
import statistics
from collections.abc import Iterable, Sequence
from typing import Annotated, NamedTuple

from msgspec import Meta, Struct

BYTES_PER_MBYTE = 1e6
# Shares that add up to one core on paper can exceed it by a rounding error.
ROUNDING = 1e-9

Base = Annotated[float, Meta(ge=-1e6, le=1e6)]
Slope = Annotated[float, Meta(ge=0, le=1e9)]


class CpuCurve(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """An element's share of one core at a rate: `base + per_mbyte_s * rate`, and at least 0."""

    base: Base = 0.0
    per_mbyte_s: Slope

    def share_at(self, rate_mbyte_s: float) -> float:
        """The CPU needed to keep up with a rate; 1 is a whole core."""
        return max(0.0, self.base + self.per_mbyte_s * rate_mbyte_s)

    def rate_at(self, share: float) -> float:
        """The most MB/s that a share of the CPU serves."""
        if self.per_mbyte_s == 0:
            return math.inf if share >= self.base else 0.0
        return max(0.0, (share - self.base) / self.per_mbyte_s)


class CurveFit(NamedTuple):
    """A curve fitted to measurements, and how much of their variance it explains."""

    curve: CpuCurve
    r_squared: float


def fit_curve(rates_mbyte_s: Sequence[float], shares: Sequence[float]) -> CurveFit | None:
    """The least-squares line of share on rate, or None if more CPU bought no more throughput."""
    if len(set(rates_mbyte_s)) < 2 or len(set(shares)) < 2:
        return None
    slope, base = statistics.linear_regression(rates_mbyte_s, shares)
    if slope <= 0:
        return None
    r_squared = min(1.0, statistics.correlation(rates_mbyte_s, shares) ** 2)
    return CurveFit(CpuCurve(base=base, per_mbyte_s=slope), r_squared)


def fits(shares: Iterable[float], capacity: float) -> bool:
    """The one test of whether a core is overloaded (CoCo's constraint 3)."""
    return math.fsum(shares) <= capacity + ROUNDING
