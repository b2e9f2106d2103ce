"""An accelerator that serves its queues round robin, one request each (Tomur Eq. 2, 5, 6 and 8)."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Annotated, NamedTuple

from msgspec import Meta, Struct

from nfvpermit._common.schema import Finite
from nfvpermit.prediction._coverage import Covered, Ranges, coverage
from nfvpermit.prediction._inputs import MAX_KPPS, MIN_KPPS, AcceleratorUse, Queues, Traffic

Margin = Annotated[float, Meta(ge=0, le=20)]  # half of a 90% interval, in log throughput


class Demand(NamedTuple):
    """What one function asks of one accelerator. Times in ms make rates in kpps."""

    queues: int
    service_ms: float
    offered_kpps: float = math.inf

    @classmethod
    def of(cls, use: AcceleratorUse) -> "Demand":
        """A competitor's demand. Tomur Eq. 1's time per request is queues / T_solo."""
        service_ms = use.queues / use.solo_kpps if use.solo_kpps else (use.service_us or 0) / 1e3
        return cls(
            use.queues, service_ms, math.inf if use.offered_kpps is None else use.offered_kpps
        )


class Accelerator(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, dict=True):
    """A function's queues on an accelerator, and its time per request as a line (Tomur Eq. 5)."""

    queues: Queues
    base_ms: Finite
    per_mtbr_ms: Finite = 0.0
    per_byte_ms: Finite = 0.0
    least_ms: Annotated[float, Meta(ge=1 / MAX_KPPS, le=1e9)]  # keeps the line above 0
    margin: Margin
    ranges: Ranges

    @cached_property
    def covered(self) -> tuple[Covered, ...]:
        """The training data that a question is checked against. A line has no gaps."""
        return coverage(self.ranges, {}, self.slopes_ms())

    def slopes_ms(self) -> dict[str, float]:
        """The traffic attributes that matter, and the time that each unit of them adds."""
        slopes = {"mtbr": self.per_mtbr_ms, "packet_size": self.per_byte_ms}
        return {name: slope for name, slope in slopes.items() if slope}

    def service_ms(self, traffic: Traffic) -> float:
        """The time that one request takes."""
        line = (
            self.base_ms + self.per_mtbr_ms * traffic.mtbr + self.per_byte_ms * traffic.packet_size
        )
        return min(max(line, self.least_ms), 1 / MIN_KPPS)


def share_kpps(queues: int, service_ms: float, others: Sequence[Demand]) -> float:
    """The throughput of a function whose queues are never empty.

    Every busy queue gets one request a round (Tomur Eq. 6). A competitor that offers less than that
    takes only the time that it needs (Tomur Eq. 8), which speeds up the rounds for all the rest.
    """
    time_left = 1.0
    round_ms = queues * service_ms
    for other in others:
        round_ms += other.queues * other.service_ms
    for other in sorted(others, key=_offered_per_queue):
        if other.offered_kpps * round_ms >= other.queues * time_left:
            return max(queues * time_left / round_ms, MIN_KPPS)
        time_left -= other.offered_kpps * other.service_ms
        round_ms = max(round_ms - other.queues * other.service_ms, queues * service_ms)
    return max(time_left / service_ms, MIN_KPPS)


def _offered_per_queue(demand: Demand) -> float:
    return demand.offered_kpps / demand.queues
