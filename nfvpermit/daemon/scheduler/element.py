"""What the scheduler knows of one element from tick to tick."""

from dataclasses import dataclass, field

from nfvpermit.daemon.scheduler.meter import Meter, Reading
from nfvpermit.daemon.scheduler.settings import ElementSettings
from nfvpermit.daemon.status import ElementStatus
from nfvpermit_drivers.threads import Selector, ThreadFinder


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

    @property
    def name(self) -> str:
        return self.settings.name

    @property
    def need(self) -> float:
        """The CPU that it would take to keep up."""
        return self.reading.demand.share if self.reading.demand else 0.0

    @property
    def unmet(self) -> float:
        """The CPU that it needed and did not get."""
        return max(0.0, self.need - (self.reading.cpu_use or 0.0))

    def judge(self, max_loss_percent: float) -> None:
        """It is overloaded if it drops too much, or if too much waits."""
        demand, limit = self.reading.demand, self.settings.max_backlog_bytes
        drops = demand is not None and demand.loss * 100 > max_loss_percent
        waits = limit is not None and (self.reading.backlog_bytes or 0) >= limit
        self.overloaded = drops or waits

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
