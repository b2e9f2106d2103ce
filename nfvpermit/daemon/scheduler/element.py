"""What the scheduler knows of one element from tick to tick."""

from collections import deque
from dataclasses import dataclass, field
from statistics import fmean
from typing import NamedTuple

from nfvpermit.daemon.scheduler.meter import Meter, Reading
from nfvpermit.daemon.scheduler.settings import ElementSettings, SchedulerSettings
from nfvpermit.daemon.status import ElementStatus
from nfvpermit_drivers.processes.threads import Selector, ThreadFinder

_MAX_PERIODS_KEPT = 200


class _Period(NamedTuple):
    ended: float
    need: float
    used: float


@dataclass
class Element:
    """`problem` says why it could not be scheduled in this tick."""

    settings: ElementSettings
    selector: Selector
    finder: ThreadFinder
    meter: Meter
    core: int
    running: bool = False
    share: float = 0.0
    reading: Reading = field(default_factory=Reading)
    overloaded: bool = False
    problem: str = ""
    lately: deque[_Period] = field(default_factory=lambda: deque(maxlen=_MAX_PERIODS_KEPT))

    @property
    def name(self) -> str:
        return self.settings.name

    @property
    def need(self) -> float:
        """The CPU that it would have taken to keep up lately; one period alone is too noisy."""
        return fmean(period.need for period in self.lately) if self.lately else 0.0

    @property
    def unmet(self) -> float:
        """The part of that which it did not get."""
        return max(0.0, self.need - fmean(p.used for p in self.lately)) if self.lately else 0.0

    def observe(self, now: float, reading: Reading, rules: SchedulerSettings) -> None:
        """Take a period's reading. It is overloaded if it drops too much, or too much waits."""
        self.reading = reading
        demand, limit = reading.demand, self.settings.max_backlog_bytes
        drops = demand is not None and demand.loss * 100 > rules.max_loss_percent
        waits = limit is not None and (reading.backlog_bytes or 0) >= limit
        self.overloaded = drops or waits
        while self.lately and now - self.lately[0].ended >= rules.overload_after:
            self.lately.popleft()
        if demand:
            self.lately.append(_Period(now, demand.share, reading.cpu_use or 0.0))

    def status(self) -> ElementStatus:
        """How it stands after this tick."""
        return ElementStatus(
            name=self.name,
            core=self.core,
            share=self.share,
            cpu_use=self.reading.cpu_use,
            backlog_bytes=self.reading.backlog_bytes,
            dropped_packets=self.reading.dropped_packets,
            overloaded=self.overloaded,
            reason=self._reason(),
        )

    def _reason(self) -> str:
        if self.problem:
            return self.problem
        if not self.running:
            return "not running"
        demand = self.reading.demand
        if demand is None:
            return "just found, and not yet measured"
        if self.reading.gap:
            return f"shared by its CPU use alone, since {self.reading.gap}"
        parts = [f"needs {demand.share:.0%} of a core for {demand.arriving_mbyte_s:,.2f} MB/s"]
        if demand.loss > 0:
            parts.append(f"drops {demand.loss:.1%}")
        if self.core != self.settings.core:
            parts.append(f"pushed aside from core {self.settings.core}")
        return "; ".join(parts)
