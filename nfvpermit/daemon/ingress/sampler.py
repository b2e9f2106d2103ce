"""Every VNF's rate, once a tick."""

import asyncio
import math
import time
from collections.abc import Hashable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from nfvpermit._common.errors import InputError, quoted, suggestion
from nfvpermit.daemon.ingress.kinds import Batch, Connection, Context, open_source
from nfvpermit.daemon.ingress.meter import MAX_RATE_GBPS, MAX_RATE_MPPS, Rate
from nfvpermit.daemon.ingress.refresh import LOOK_EVERY_S
from nfvpermit.daemon.ingress.reports import Reports
from nfvpermit.daemon.ingress.settings import DEFAULT_STALE_AFTER_S, IngressSettings
from nfvpermit.daemon.ingress.sources import (
    Clock,
    Port,
    PushSource,
    RemotePort,
    Source,
    TraceSource,
)
from nfvpermit.daemon.ingress.traces import load_traces
from nfvpermit_drivers.errors import DriverError

# How long a tick waits for all other programs together. A later answer serves the next tick.
MAX_WAIT_S = 0.004
_FIRST_LOOKS = 3
_FIRST_LOOKS_EVERY_S = 0.005


class IngressSampler:
    """Keeps one source for each VNF. A source that fails gives an unknown rate, never an error."""

    def __init__(self, clock: Clock = time.monotonic, *, looks: bool = True) -> None:
        """With `looks`, counters that may refresh slowly are also read between ticks."""
        self._clock = clock
        self._looks = looks
        self._next_look: asyncio.TimerHandle | None = None
        self._settings: dict[str, tuple[IngressSettings, Path]] = {}
        self._sources: dict[str, Source] = {}
        self._reports: dict[str, Reports] = {}
        self._sampled_s = clock()
        self._unread: list[Source] = []
        self._connections: dict[Hashable, Connection] = {}
        self._used_by: dict[str, set[Hashable]] = {}
        self._ports: list[Port] = []
        self._remote_ports: list[RemotePort] = []
        self._batches: list[Batch] = []

    def configure(
        self,
        sources: Mapping[str, IngressSettings],
        folder: Path,
        traces: Mapping[str, Sequence[float]] | None = None,
    ) -> None:
        """Follow these sources from now on. Those that are unchanged go on where they were.

        Without `traces` from `load_traces`, it reads them; a mistake there changes nothing.
        """
        if traces is None:
            traces = load_traces(sources, folder)
        wanted = {vnf: (settings, folder) for vnf, settings in sources.items()}
        for vnf in [vnf for vnf in self._sources if wanted.get(vnf) != self._settings[vnf]]:
            self._sources.pop(vnf).close()
            self._reports.pop(vnf, None)
            del self._used_by[vnf]
        kept, self._sources, self._settings, self._unread = self._sources, {}, wanted, []
        for vnf, settings in sources.items():
            if (source := kept.get(vnf)) is None:
                context = Context(folder, self._clock, self._connections, traces.get(vnf, ()))
                source = open_source(settings, context)
                self._used_by[vnf] = context.used
                self._unread.append(source)
            elif isinstance(source, TraceSource):
                source.rates_gbps = traces[vnf]  # the file may have been edited
            self._sources[vnf] = source
        for key in self._connections.keys() - set().union(*self._used_by.values()):
            self._connections.pop(key).close()
        self._ports = [source for source in self._sources.values() if isinstance(source, Port)]
        self._remote_ports = [port for port in self._ports if isinstance(port, RemotePort)]
        self._batches = [each for each in self._connections.values() if isinstance(each, Batch)]

    async def prime(self) -> None:
        """Take the first reading of new counters, so that the next tick has a rate."""
        unread, self._unread = self._unread, []
        await _wait_briefly(port.ask() for port in unread if isinstance(port, RemotePort))
        self._expire()
        for source in unread:
            source.prime()
        new_ports = [port for port in unread if isinstance(port, Port) and self._looks]
        for _ in range(_FIRST_LOOKS):  # enough to show that a busy counter is live
            if any(port.meter.look_at_s < math.inf for port in new_ports):
                await asyncio.sleep(_FIRST_LOOKS_EVERY_S)
                await _wait_briefly(self._look(port for port in new_ports if port in self._ports))
        self._plan_look()

    async def sample(self) -> dict[str, Rate]:
        """Each VNF's rate for this tick."""
        if self._remote_ports:
            await _wait_briefly(port.ask() for port in self._remote_ports)
        self._expire()
        rates = {vnf: source.sample() for vnf, source in self._sources.items()}
        self._sampled_s = self._clock()
        for vnf, reports in self._reports.items():
            rates[vnf] = reports.overlay(rates[vnf], self._sampled_s)
        self._plan_look()
        return rates

    def report(
        self,
        vnf: str,
        rate_gbps: float | None = None,
        *,
        rate_mpps: float | None = None,
        loss_ratio: float | None = None,
        latency_missed: bool | None = None,
    ) -> None:
        """Take what a VNF says of itself. Only one whose ingress is `push` may give a rate.

        A new rate replaces the whole report: loss and latency that it lacks become unknown.
        """
        source = self._sources.get(vnf)
        if source is None:
            raise InputError(f"no VNF is named {quoted(vnf)}; {suggestion(vnf, self._sources)}")
        has_rate = rate_gbps is not None or rate_mpps is not None
        if not has_rate and loss_ratio is None and latency_missed is None:
            raise InputError("give rate_gbps, rate_mpps, loss_ratio or latency_missed")
        if has_rate and not isinstance(source, PushSource):
            raise InputError(
                f"VNF {quoted(vnf)} takes no reports of its rate; "
                "give it ingress = { push = true }, or report only loss_ratio and latency_missed"
            )
        _require_range("rate_gbps", rate_gbps, MAX_RATE_GBPS)
        _require_range("rate_mpps", rate_mpps, MAX_RATE_MPPS)
        _require_range("loss_ratio", loss_ratio, 1)
        stale_after_s = self._settings[vnf][0].stale_after or DEFAULT_STALE_AFTER_S
        reports = self._reports.setdefault(vnf, Reports(stale_after_s))
        began_s = reports.begin(self._clock(), self._sampled_s)
        if has_rate and isinstance(source, PushSource):
            source.report(rate_gbps, rate_mpps, began_s)
        if has_rate or loss_ratio is not None:
            reports.set_loss(loss_ratio)
        if has_rate or latency_missed is not None:
            reports.set_latency_missed(latency_missed)

    def close(self) -> None:
        """Close every socket."""
        self.configure({}, Path())
        self._plan_look()

    def _expire(self) -> None:
        for batch in self._batches:
            batch.expire()

    def _plan_look(self) -> None:
        """Set the timer for the next reading between ticks, if any meter wants one."""
        if self._next_look:
            self._next_look.cancel()
            self._next_look = None
        due_s = min([port.meter.look_at_s for port in self._ports], default=math.inf)
        if due_s < math.inf and self._looks:
            delay_s = max(due_s - self._clock(), LOOK_EVERY_S)
            self._next_look = asyncio.get_running_loop().call_later(delay_s, self._look_when_due)

    def _look_when_due(self) -> None:
        self._look(self._ports)
        self._plan_look()

    def _look(self, ports: Iterable[Port]) -> list[asyncio.Task[None] | None]:
        self._expire()
        soon_s = self._clock() + LOOK_EVERY_S / 2
        return [port.look() for port in ports if port.meter.look_at_s <= soon_s]


def host_problems(settings: IngressSettings, folder: Path) -> list[str]:
    """Why this source cannot be read on this host now, with the remedy. May take two seconds."""

    async def probe() -> None:
        context = Context(folder, time.monotonic, {})
        try:
            await open_source(settings, context).probe()
        finally:
            for connection in context.connections.values():
                connection.close()

    try:
        # In a thread, since the caller may have an event loop of its own.
        with ThreadPoolExecutor(1) as pool:
            pool.submit(asyncio.run, probe()).result()
    except DriverError as error:
        return [str(error)]
    return []


def _require_range(field: str, value: float | None, most: float) -> None:
    if value is not None and not 0 <= value <= most:
        raise InputError(f"{field}: {quoted(value)} must be from 0 to {most:g}")


async def _wait_briefly(questions: Iterable[asyncio.Task[None] | None]) -> None:
    if started := [question for question in questions if question]:
        await asyncio.wait(started, timeout=MAX_WAIT_S)
