"""The sources of rates. Each gives its VNF's rate once a tick, without waiting."""

import asyncio
import math
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Sequence
from typing import NamedTuple

from nfvpermit.allocation.internal import GBPS_PER_MPPS
from nfvpermit.daemon.ingress.meter import Meter, Rate, unknown
from nfvpermit_drivers.errors import DriverError
from nfvpermit_drivers.network.port_counters import PortCounters, Reading

Clock = Callable[[], float]


class Source(ABC):
    """What the sampler needs of every kind of ingress."""

    @abstractmethod
    def sample(self) -> Rate:
        """The rate for this tick."""

    def prime(self) -> None:
        """Take a first reading, so that the next `sample` has a rate."""
        return

    async def probe(self) -> None:
        """Read once, for `check`. Raises DriverError, with the remedy, if that fails."""
        return

    def close(self) -> None:
        """Give up any reading in progress."""
        return


class Port(Source):
    """A source of running totals, which a meter turns into a rate."""

    def __init__(self, meter: Meter) -> None:
        self.meter = meter

    @abstractmethod
    def look(self) -> asyncio.Task[None] | None:
        """Take the reading between ticks that the meter wants, or start a task that does."""


class LocalPort(Port):
    """Running totals that the kernel gives at once."""

    def __init__(self, read: Callable[[], Reading], meter: Meter) -> None:
        super().__init__(meter)
        self._read = read

    def prime(self) -> None:
        self.sample()

    async def probe(self) -> None:
        self._read()

    def sample(self) -> Rate:
        try:
            self.meter.add(self._read())
        except DriverError as error:
            self.meter.fail(str(error))
        return self.meter.rate

    def look(self) -> None:
        try:
            self.meter.look(self._read())
        except DriverError as error:
            self.meter.fail(str(error))


class PollLimits(NamedTuple):
    """How often another program may be asked, and how long its answer may take."""

    no_answer: str  # the problem to report while no answer comes
    max_wait_s: float = 0.25  # the last rate stands for this long while an answer is awaited
    min_gap_s: float = 0.0  # if set, questions are costly, and none is asked between ticks


class RemotePort(Port):
    """Running totals from another program. It may be slow, so it is asked in the background."""

    def __init__(
        self,
        read: Callable[[], Awaitable[PortCounters]],
        meter: Meter,
        clock: Clock,
        limits: PollLimits,
    ) -> None:
        super().__init__(meter)
        self._read = read
        self._clock = clock
        self._limits = limits
        self._question: asyncio.Task[None] | None = None
        self._is_for_tick = False
        self._asked_s = -math.inf

    def ask(self) -> asyncio.Task[None] | None:
        """Start this tick's reading. The sampler waits briefly for the task."""
        if not self._is_waiting():
            is_due = self._clock() - self._asked_s >= self._limits.min_gap_s
            return self._start(is_for_tick=True) if is_due else None
        if self._is_for_tick:  # an earlier tick has waited for it already
            return None
        self._is_for_tick = True
        return self._question

    def look(self) -> asyncio.Task[None] | None:
        return None if self._is_waiting() else self._start(is_for_tick=False)

    def sample(self) -> Rate:
        overdue = self._is_waiting() and self._clock() - self._asked_s > self._limits.max_wait_s
        if overdue and self.meter.rate.problem is None:
            self.meter.fail(self._limits.no_answer)
        return self.meter.rate

    async def probe(self) -> None:
        await self._read()

    def close(self) -> None:
        if self._question is not None and self._is_waiting():
            self._question.cancel()

    def _is_waiting(self) -> bool:
        return self._question is not None and not self._question.done()

    def _start(self, *, is_for_tick: bool) -> asyncio.Task[None]:
        self._asked_s, self._is_for_tick = self._clock(), is_for_tick
        self._question = asyncio.create_task(self._take_reading())
        return self._question

    async def _take_reading(self) -> None:
        try:
            reading = Reading.between(await self._read(), self._asked_s, self._clock())
        except DriverError as error:
            self.meter.fail(str(error))
            return
        except Exception as error:  # nothing awaits this task, so the last rate would stand
            self.meter.fail(f"cannot read the counters: {type(error).__name__}: {error}")
            return
        (self.meter.add if self._is_for_tick else self.meter.look)(reading)
        if self._limits.min_gap_s:
            self.meter.look_at_s = math.inf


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
        if math.isnan(gbps := self.rates_gbps[row]):
            return unknown("its trace has a gap here")
        return Rate(gbps)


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
