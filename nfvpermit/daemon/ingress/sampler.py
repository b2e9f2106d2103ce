"""Every VNF's rate, once a tick."""

import asyncio
import time
from array import array
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING

from nfvpermit._common.errors import InputError, quoted, suggestion
from nfvpermit.allocation._traces import load_trace
from nfvpermit.daemon.ingress.meter import MAX_RATE_GBPS, Meter, Rate
from nfvpermit.daemon.ingress.settings import (
    DEFAULT_FRAME_OVERHEAD,
    DEFAULT_STALE_AFTER_S,
    IngressSettings,
)
from nfvpermit.daemon.ingress.sources import (
    Clock,
    DpdkSource,
    InterfaceSource,
    PushSource,
    Source,
    TraceSource,
)
from nfvpermit_drivers.errors import DriverError
from nfvpermit_drivers.network.dpdk import Telemetry

if TYPE_CHECKING:
    from nfvpermit_drivers.network.netlink import Interfaces

# How long a tick waits for all DPDK applications together. A later answer serves the next tick.
MAX_DPDK_WAIT_S = 0.004


class IngressSampler:
    """Keeps one source for each VNF. A source that fails gives an unknown rate, never an error."""

    def __init__(self, clock: Clock = time.monotonic) -> None:
        self._clock = clock
        self._settings: dict[str, tuple[IngressSettings, Path]] = {}
        self._sources: dict[str, Source] = {}
        self._unread: list[Source] = []
        self._namespaces: dict[str | None, Interfaces] = {}
        self._applications: dict[Path, Telemetry] = {}

    def configure(self, sources: Mapping[str, IngressSettings], folder: Path) -> None:
        """Follow these sources from now on. Those that are unchanged go on where they were.

        Raises InputError, having changed nothing, if a trace cannot be read.
        """
        traces = load_traces(sources, folder)
        wanted = {vnf: (settings, folder) for vnf, settings in sources.items()}
        kept = {
            vnf: s for vnf, s in self._sources.items() if wanted.get(vnf) == self._settings[vnf]
        }
        for vnf, source in self._sources.items():
            if vnf not in kept and isinstance(source, DpdkSource):
                source.cancel()
            if vnf in kept and isinstance(source, TraceSource):
                source.rates_gbps = traces[vnf]  # the file may have been edited
        self._settings = wanted
        self._sources = {
            vnf: kept.get(vnf) or self._new_source(settings, folder, traces.get(vnf, ()))
            for vnf, settings in sources.items()
        }
        self._unread = [source for vnf, source in self._sources.items() if vnf not in kept]
        self._close_unused()

    async def prime(self) -> None:
        """Take the first reading of new counters, so that the next tick has a rate."""
        unread, self._unread = self._unread, []
        await _ask_applications(unread)
        for source in unread:
            if isinstance(source, InterfaceSource):
                source.sample()

    async def sample(self) -> dict[str, Rate]:
        """Each VNF's rate for this tick."""
        await _ask_applications(self._sources.values())
        return {vnf: source.sample() for vnf, source in self._sources.items()}

    def report(self, vnf: str, rate_gbps: float) -> None:
        """Set the rate of a VNF whose ingress is `push`."""
        source = self._sources.get(vnf)
        if source is None:
            raise InputError(f"no VNF is named {quoted(vnf)}; {suggestion(vnf, self._sources)}")
        if not isinstance(source, PushSource):
            raise InputError(
                f"VNF {quoted(vnf)} takes no reports; give it ingress = {{ push = true }}"
            )
        if not 0 <= rate_gbps <= MAX_RATE_GBPS:
            raise InputError(f"rate_gbps: {quoted(rate_gbps)} must be from 0 to {MAX_RATE_GBPS:g}")
        source.report(float(rate_gbps))

    def close(self) -> None:
        """Let go of every socket."""
        self.configure({}, Path())

    def _new_source(self, given: IngressSettings, folder: Path, trace: Sequence[float]) -> Source:
        if given.trace:
            return TraceSource(trace, bool(given.repeat))
        overhead = DEFAULT_FRAME_OVERHEAD if given.frame_overhead is None else given.frame_overhead
        meter = Meter(overhead)
        if given.interface:
            namespace = self._namespaces.setdefault(given.netns, _interfaces(given.netns))
            direction = given.direction or "rx"
            return InterfaceSource(namespace, given.interface, direction, meter, self._clock)
        if given.dpdk:
            path = folder / given.dpdk
            telemetry = self._applications.setdefault(path, Telemetry(path))
            return DpdkSource(telemetry, given.port or 0, meter, self._clock)
        return PushSource(given.stale_after or DEFAULT_STALE_AFTER_S, self._clock)

    def _close_unused(self) -> None:
        in_use = self._settings.values()
        for netns in self._namespaces.keys() - {s.netns for s, _ in in_use if s.interface}:
            self._namespaces.pop(netns).close()
        for path in self._applications.keys() - {base / s.dpdk for s, base in in_use if s.dpdk}:
            self._applications.pop(path).close()


def host_problems(settings: IngressSettings, folder: Path) -> list[str]:
    """Why this source cannot be read on this host now, with the remedy. May take two seconds."""
    try:
        if settings.interface:
            with closing(_interfaces(settings.netns)) as namespace:
                namespace.read(settings.interface)
        elif settings.dpdk:
            # In a thread, since the caller may have an event loop of its own.
            with closing(Telemetry(folder / settings.dpdk)) as app, ThreadPoolExecutor(1) as pool:
                pool.submit(asyncio.run, app.read(settings.port or 0)).result()
    except DriverError as error:
        return [str(error)]
    return []


async def _ask_applications(sources: Iterable[Source]) -> None:
    questions = [task for s in sources if isinstance(s, DpdkSource) and (task := s.ask())]
    if questions:
        await asyncio.wait(questions, timeout=MAX_DPDK_WAIT_S)


def _interfaces(netns: str | None) -> "Interfaces":
    # pyroute2 takes 12 MiB, which a daemon that watches no interface is spared.
    from nfvpermit_drivers.network.netlink import Interfaces

    return Interfaces(netns)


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
