"""The rates of recent ticks, for the API's `rates`. Polling `status` would miss short ticks."""

import time
from collections import deque
from collections.abc import Mapping, Sequence
from itertools import islice
from typing import Annotated

from msgspec import Meta, Struct

from nfvpermit.daemon.api.operations import Operation
from nfvpermit.daemon.ingress import Rate
from nfvpermit.daemon.roster import Vnf

MAX_KEPT_RATES = 50_000  # ticks x VNFs
KEPT_AFTER_A_REQUEST_S = 60.0  # while nobody asks, only the latest tick is kept
_RATES_A_REPLY = 2000


class RatesRequest(Struct, frozen=True, forbid_unknown_fields=True):
    """The request of `rates`. Without `after`, it asks for the latest tick."""

    after: Annotated[int, Meta(ge=0)] | None = None


class TickRates(Struct, frozen=True):
    """What was offered in one tick. Each list has one item for each of `vnfs`."""

    tick: int
    time: float  # seconds since the epoch
    vnfs: list[str]
    rate_gbps: list[float | None]
    rate_mpps: list[float | None]
    by_packets: list[bool]  # whether the VNF's profile is in Mpps


class Rates(Struct, frozen=True):
    """The result of `rates`. `started` changes when the daemon restarts and counts from 1 again."""

    started: float
    latest_tick: int
    ticks: list[TickRates]


class RateHistory:
    """Call `add` once a tick."""

    def __init__(self) -> None:
        self._started = time.time()
        self._epoch = self._started - time.monotonic()  # a change of the clock reorders no rows
        self._ticks: deque[tuple[int, float, Sequence[Vnf], Mapping[str, Rate]]] = deque()
        self._keep_until = 0.0

    def add(self, tick: int, vnfs: Sequence[Vnf], rates: Mapping[str, Rate]) -> None:
        """Keep this tick's rates, and drop the oldest."""
        self._ticks.append((tick, self._epoch + time.monotonic(), vnfs, rates))
        is_wanted = time.monotonic() < self._keep_until
        most = MAX_KEPT_RATES // (len(vnfs) + 1) if is_wanted else 1
        while len(self._ticks) > most:
            self._ticks.popleft()

    def operations(self) -> dict[str, Operation]:
        """The API's `rates`."""
        return {"rates": Operation(RatesRequest, self._rates)}

    def _rates(self, request: RatesRequest) -> Rates:
        self._keep_until = time.monotonic() + KEPT_AFTER_A_REQUEST_S
        if not self._ticks:
            return Rates(self._started, 0, [])
        latest = self._ticks[-1][0]
        unseen = 1 if request.after is None else latest - request.after
        ticks, size = [], 0
        for tick, at, vnfs, rates in islice(self._ticks, max(len(self._ticks) - unseen, 0), None):
            names = [vnf.name for vnf in vnfs]
            gbps, mpps = [rates[n].gbps for n in names], [rates[n].mpps for n in names]
            by_packets = [bool(vnf.profile and vnf.profile.by_packets) for vnf in vnfs]
            ticks.append(TickRates(tick, at, names, gbps, mpps, by_packets))
            if (size := size + len(names) + 10) >= _RATES_A_REPLY:
                break
        return Rates(self._started, latest, ticks)
