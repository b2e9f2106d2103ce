"""The sources of rates. Each gives its VNF's rate once a tick, without waiting."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Sequence

from nfvpermit.daemon.ingress.meter import GBPS_PER_MPPS, Meter, Rate, Reading, unknown
from nfvpermit_drivers.errors import DriverError
from nfvpermit_drivers.network.port_counters import PortCounters

Clock = Callable[[], float]

# A remote port's last rate stands for this long while its next answer is awaited.
MAX_SILENCE_S = 0.25


class Source(ABC):
    """What the sampler needs of every kind of ingress."""

    @abstractmethod
    def sample(self) -> Rate:
        """The rate for this tick."""

    def ask(self) -> asyncio.Task[None] | None:
        """Start a reading that takes a while. The sampler waits briefly for the task."""
        return None

    def prime(self) -> None:
        """Take a first reading, so that the next `sample` has a rate."""
        return

    async def probe(self) -> None:
        """Read once, for `check`. Raises DriverError, with the remedy, if that fails."""
        return

    def close(self) -> None:
        """Give up any reading in progress."""
        return


class LocalPort(Source):
    """Running totals that the kernel gives at once."""

    def __init__(self, read: Callable[[], PortCounters], meter: Meter, clock: Clock) -> None:
        self._read = read
        self._meter = meter
        self._clock = clock

    def prime(self) -> None:
        self.sample()

    async def probe(self) -> None:
        self._read()

    def sample(self) -> Rate:
        asked_s = self._clock()
        try:
            counters = self._read()
        except DriverError as error:
            self._meter.fail(str(error))
        else:
            self._meter.add(Reading(counters, asked_s, self._clock()))
        return self._meter.rate


class RemotePort(Source):
    """Running totals from another program. It may be slow, so it is asked in the background."""

    def __init__(
        self, read: Callable[[], Awaitable[PortCounters]], meter: Meter, clock: Clock, silence: str
    ) -> None:
        """`silence` is the problem to report while no answer comes."""
        self._read = read
        self._meter = meter
        self._clock = clock
        self._silence = silence
        self._question: asyncio.Task[None] | None = None
        self._asked_s = 0.0

    def ask(self) -> asyncio.Task[None] | None:
        if self._is_waiting():
            return None
        self._asked_s = self._clock()
        self._question = asyncio.create_task(self._take_reading())
        return self._question

    def sample(self) -> Rate:
        overdue = self._is_waiting() and self._clock() - self._asked_s > MAX_SILENCE_S
        if overdue and self._meter.rate.problem is None:
            self._meter.fail(self._silence)
        return self._meter.rate

    async def probe(self) -> None:
        await self._read()

    def close(self) -> None:
        if self._question is not None and self._is_waiting():
            self._question.cancel()

    def _is_waiting(self) -> bool:
        return self._question is not None and not self._question.done()

    async def _take_reading(self) -> None:
        try:
            counters = await self._read()
        except DriverError as error:
            self._meter.fail(str(error))
        else:
            self._meter.add(Reading(counters, self._asked_s, self._clock()))


class TraceSource(Source):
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


class PushSource(Source):
    """Rates that arrive through the API."""

    def __init__(self, stale_after_s: float, clock: Clock) -> None:
        self._stale_after_s = stale_after_s
        self._clock = clock
        self._rate: Rate | None = None
        self._reported_s = 0.0

    def report(self, gbps: float | None, mpps: float | None, began_s: float) -> None:
        """Take in a new rate. Packets whose size is not given count as 64-byte frames."""
        gbps = (mpps or 0) * GBPS_PER_MPPS if gbps is None else float(gbps)
        self._rate = Rate(gbps, None if mpps is None else float(mpps), began_s=began_s)
        self._reported_s = self._clock()

    def sample(self) -> Rate:
        """The latest report, while it is fresh."""
        if self._rate is None:
            return unknown("no rate has been reported yet")
        if self._clock() - self._reported_s > self._stale_after_s:
            return unknown(f"no rate has been reported for over {self._stale_after_s:g} s")
        return self._rate
