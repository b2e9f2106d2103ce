"""Every VNF's rate, once a tick."""

import asyncio
import time
from array import array
from collections.abc import Hashable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from nfvpermit._common.errors import InputError, quoted, suggestion
from nfvpermit.allocation import load_trace
from nfvpermit.daemon.ingress.kinds import Connection, Context, open_source
from nfvpermit.daemon.ingress.meter import MAX_RATE_GBPS, MAX_RATE_MPPS, Rate
from nfvpermit.daemon.ingress.reports import Reports
from nfvpermit.daemon.ingress.settings import DEFAULT_STALE_AFTER_S, IngressSettings
from nfvpermit.daemon.ingress.sources import Clock, PushSource, Source, TraceSource
from nfvpermit_drivers.errors import DriverError

# How long a tick waits for all DPDK applications together. A later answer serves the next tick.
MAX_DPDK_WAIT_S = 0.004


class IngressSampler:
    """Keeps one source for each VNF. A source that fails gives an unknown rate, never an error."""

    def __init__(self, clock: Clock = time.monotonic) -> None:
        self._clock = clock
        self._settings: dict[str, tuple[IngressSettings, Path]] = {}
        self._sources: dict[str, Source] = {}
        self._reports: dict[str, Reports] = {}
        self._sampled_s = clock()
        self._unread: list[Source] = []
        self._connections: dict[Hashable, Connection] = {}
        self._used_by: dict[str, set[Hashable]] = {}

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

    async def prime(self) -> None:
        """Take the first reading of new counters, so that the next tick has a rate."""
        unread, self._unread = self._unread, []
        await _ask_applications(unread)
        for source in unread:
            source.prime()

    async def sample(self) -> dict[str, Rate]:
        """Each VNF's rate for this tick."""
        await _ask_applications(self._sources.values())
        rates = {vnf: source.sample() for vnf, source in self._sources.items()}
        self._sampled_s = self._clock()
        for vnf, reports in self._reports.items():
            rates[vnf] = reports.overlay(rates[vnf], self._sampled_s)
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

        A rate starts afresh: loss and latency that do not come with it are no longer known.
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
            reports.set_latency_missed(bool(latency_missed))

    def close(self) -> None:
        """Let go of every socket."""
        self.configure({}, Path())


def host_problems(settings: IngressSettings, folder: Path) -> list[str]:
    """Why this source cannot be read on this host now, with the remedy. May take two seconds."""
    context = Context(folder, time.monotonic, {})
    try:
        # In a thread, since the caller may have an event loop of its own.
        with ThreadPoolExecutor(1) as pool:
            pool.submit(asyncio.run, open_source(settings, context).probe()).result()
    except DriverError as error:
        return [str(error)]
    finally:
        for connection in context.connections.values():
            connection.close()
    return []


def _require_range(field: str, value: float | None, most: float) -> None:
    if value is not None and not 0 <= value <= most:
        raise InputError(f"{field}: {quoted(value)} must be from 0 to {most:g}")


async def _ask_applications(sources: Iterable[Source]) -> None:
    if questions := [task for source in sources if (task := source.ask())]:
        await asyncio.wait(questions, timeout=MAX_DPDK_WAIT_S)


def load_traces(sources: Mapping[str, IngressSettings], folder: Path) -> dict[str, Sequence[float]]:
    """The trace of each VNF that has one, reading each file once."""
    columns_by_file: dict[str, dict[str, str]] = {}
    for vnf, settings in sources.items():
        if settings.trace:
            columns_by_file.setdefault(settings.trace, {})[vnf] = settings.column or vnf
    traces: dict[str, Sequence[float]] = {}
    for file, column_of in columns_by_file.items():
        table = load_trace(folder / file, list(dict.fromkeys(column_of.values())))
        traces |= {vnf: array("d", table[column]) for vnf, column in column_of.items()}
    return traces
