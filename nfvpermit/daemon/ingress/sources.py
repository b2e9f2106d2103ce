"""The four kinds of source. Each gives its VNF's rate once a tick, without waiting."""

import asyncio
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from nfvpermit.daemon.ingress.meter import Meter, Rate, Reading, unknown
from nfvpermit_drivers.errors import DriverError
from nfvpermit_drivers.network.dpdk import Telemetry

if TYPE_CHECKING:
    from nfvpermit_drivers.network.netlink import Direction, Interfaces

Clock = Callable[[], float]

# A DPDK port's last rate stands for this long while its next answer is awaited.
MAX_SILENCE_S = 0.25


class InterfaceSource:
    """A kernel interface."""

    def __init__(
        self, namespace: "Interfaces", name: str, direction: "Direction", meter: Meter, clock: Clock
    ) -> None:
        self.namespace = namespace
        self._name = name
        self._direction: Direction = direction
        self._meter = meter
        self._clock = clock

    def sample(self) -> Rate:
        """Read the counters, and give the rate since the last reading."""
        asked_s = self._clock()
        try:
            counters = self.namespace.read(self._name, self._direction)
        except DriverError as error:
            self._meter.fail(str(error))
        else:
            self._meter.add(Reading(counters, asked_s, self._clock()))
        return self._meter.rate


class DpdkSource:
    """A DPDK port. Its application may be slow to answer, so it is asked in the background."""

    def __init__(self, telemetry: Telemetry, port: int, meter: Meter, clock: Clock) -> None:
        self.telemetry = telemetry
        self._port = port
        self._meter = meter
        self._clock = clock
        self._question: asyncio.Task[None] | None = None
        self._asked_s = 0.0

    def ask(self) -> asyncio.Task[None] | None:
        """Start a reading, unless the last one is still unanswered."""
        if self._is_waiting():
            return None
        self._asked_s = self._clock()
        self._question = asyncio.create_task(self._read())
        return self._question

    def sample(self) -> Rate:
        """The rate up to the latest answer."""
        overdue = self._is_waiting() and self._clock() - self._asked_s > MAX_SILENCE_S
        if overdue and self._meter.rate.problem is None:
            self._meter.fail("the DPDK application has stopped answering on its telemetry socket")
        return self._meter.rate

    def cancel(self) -> None:
        """Give up the reading in progress."""
        if self._question is not None and self._is_waiting():
            self._question.cancel()

    def _is_waiting(self) -> bool:
        return self._question is not None and not self._question.done()

    async def _read(self) -> None:
        try:
            counters = await self.telemetry.read(self._port)
        except DriverError as error:
            self._meter.fail(str(error))
        else:
            self._meter.add(Reading(counters, self._asked_s, self._clock()))


class TraceSource:
    """A column of a trace. Past its end the last row stands, unless it is to repeat."""

    def __init__(self, rates_gbps: Sequence[float], repeat: bool) -> None:
        self.rates_gbps = rates_gbps
        self._repeat = repeat
        self._ticks = 0

    def sample(self) -> Rate:
        """The next row."""
        rows = len(self.rates_gbps)
        row = self._ticks % rows if self._repeat else min(self._ticks, rows - 1)
        self._ticks += 1
        return Rate(self.rates_gbps[row])


class PushSource:
    """Rates that arrive through the API."""

    def __init__(self, stale_after_s: float, clock: Clock) -> None:
        self._stale_after_s = stale_after_s
        self._clock = clock
        self._rate_gbps: float | None = None
        self._reported_s = 0.0

    def report(self, rate_gbps: float) -> None:
        """Take in a new rate."""
        self._rate_gbps, self._reported_s = rate_gbps, self._clock()

    def sample(self) -> Rate:
        """The latest report, while it is fresh."""
        if self._rate_gbps is None:
            return unknown("no rate has been reported yet")
        if self._clock() - self._reported_s > self._stale_after_s:
            return unknown(f"no rate has been reported for over {self._stale_after_s:g} s")
        return Rate(self._rate_gbps)


Source = InterfaceSource | DpdkSource | TraceSource | PushSource
