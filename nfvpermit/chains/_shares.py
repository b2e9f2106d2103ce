"""Dividing one core so that its elements fall behind in equal proportion (CoCo Eq. 6 to 9)."""

from collections.abc import Sequence
from typing import NamedTuple

from nfvpermit.chains._curve import BYTES_PER_MBYTE, CpuCurve


class Demand(NamedTuple):
    """What arrived at an element in one period, and what became of it."""

    curve: CpuCurve
    arriving_mbyte_s: float
    dropped_mbyte_s: float = 0.0

    @property
    def share(self) -> float:
        """The CPU that it would take to keep up."""
        return self.curve.share_at(self.arriving_mbyte_s)

    @property
    def loss(self) -> float:
        """The fraction of the arrivals that was dropped."""
        if self.dropped_mbyte_s == 0:
            return 0.0
        return self.dropped_mbyte_s / max(self.arriving_mbyte_s, self.dropped_mbyte_s)


def infer_demand(
    curve: CpuCurve, *, cpu_use: float, growth_bytes_s: float, dropped_bytes_s: float
) -> Demand:
    """CoCo Eq. 7, plus the drops: a full buffer stops growing however much arrives."""
    served = curve.rate_at(cpu_use) if cpu_use > 0 else 0.0
    growth = growth_bytes_s / BYTES_PER_MBYTE
    dropped = dropped_bytes_s / BYTES_PER_MBYTE
    return Demand(curve, max(0.0, served + growth + dropped), dropped)


def fair_shares(demands: Sequence[Demand], floor: float) -> list[float]:
    """Shares that add up to 1 and serve the same fraction of each element's arrivals.

    With linear curves, CoCo Eq. 8 is `base + work * served` where `served` is 1 / (C + 1), so Eq. 9
    solves for it directly. Whoever would get less than the floor gets the floor, and the rest
    is solved again.
    """
    floor = min(floor, 1 / len(demands))
    bases = [demand.curve.base for demand in demands]
    work = [demand.curve.per_mbyte_s * demand.arriving_mbyte_s for demand in demands]
    least = [max(base, floor) for base in bases]
    if sum(least) >= 1 or not any(work):
        total = sum(least) - floor * len(least)
        spare = 1 - floor * len(least)
        if total <= 1e-12 or not any(work):
            return [1 / len(demands)] * len(demands)
        return [floor + spare * (share - floor) / total for share in least]
    above = {index for index, amount in enumerate(work) if amount > 0}
    while True:
        fixed = sum(bases[i] if i in above else least[i] for i in range(len(demands)))
        served = (1 - fixed) / sum(work[i] for i in above)
        below = {i for i in above if bases[i] + work[i] * served < floor}
        if not below or below == above:
            return [max(floor, b + w * served) for b, w in zip(bases, work, strict=True)]
        above -= below
