"""One element's CPU use, backlog and drops, turned into what arrived at it in a period."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from nfvpermit.chains.internal import Demand, infer_demand
from nfvpermit.daemon.scheduler.settings import ElementSettings
from nfvpermit_drivers.errors import DriverError
from nfvpermit_drivers.network.socket_queues import SocketTables
from nfvpermit_drivers.processes.cpu import cpu_seconds

PUSH_STALE_AFTER_S = 10.0


class Backlog(NamedTuple):
    """An element's queues at one moment. `drops` holds a running count for each that has one."""

    queued_bytes: int
    payload_bytes: float
    drops: Mapping[int, int]


class Reading(NamedTuple):
    """One period of one element. `gap` says why its backlog is not known."""

    cpu_use: float | None = None
    demand: Demand | None = None
    backlog_bytes: int | None = None
    dropped_packets: int | None = None
    gap: str = ""


class Meter:
    """Remembers the last sample, so that the next gives rates."""

    def __init__(self, settings: ElementSettings) -> None:
        self._settings = settings
        self._cpu: tuple[float, dict[int, float]] | None = None
        self._pushed: Backlog | None = None
        self._backlog: tuple[float, Backlog] | None = None
        self._dropped_packets = 0
        self._growth_bytes_s = 0.0
        self._dropped_bytes_s = 0.0

    def push(self, backlog_bytes: int, dropped_packets: int | None) -> None:
        """Take the element's own report, for the next sample."""
        drops = {} if dropped_packets is None else {0: dropped_packets}
        self._pushed = Backlog(backlog_bytes, backlog_bytes, drops)

    def sample(self, now: float, pids: Collection[int], sockets: SocketTables) -> Reading:
        """The period since the last sample. Without a backlog, demand is the CPU in use."""
        cpu_use = self._cpu_use(now, pids)
        gap = self._read_backlog(now, pids, sockets)
        demand = None
        if cpu_use is not None:
            demand = infer_demand(
                self._settings.curve,
                cpu_use=cpu_use,
                growth_bytes_s=self._growth_bytes_s,
                dropped_bytes_s=self._dropped_bytes_s,
            )
        if self._backlog is None:
            return Reading(cpu_use, demand, gap=gap)
        backlog = self._backlog[1]
        dropped = self._dropped_packets if backlog.drops else None
        return Reading(cpu_use, demand, backlog.queued_bytes, dropped)

    def _cpu_use(self, now: float, pids: Collection[int]) -> float | None:
        times = {pid: seconds for pid in pids if (seconds := cpu_seconds(pid)) is not None}
        last, self._cpu = self._cpu, (now, times)
        if last is None or now <= last[0] or not times.keys() & last[1].keys():
            return None
        used = sum(max(0.0, seconds - last[1].get(pid, 0.0)) for pid, seconds in times.items())
        return min(1.0, used / (now - last[0]))

    def _read_backlog(self, now: float, pids: Collection[int], sockets: SocketTables) -> str:
        """Update the backlog's rates, or forget them and say why."""
        if self._settings.backlog == "push":
            pushed, self._pushed = self._pushed, None
            if pushed:
                self._advance(now, pushed)
            if self._backlog and now - self._backlog[0] <= PUSH_STALE_AFTER_S:
                return ""
            gap = f"no backlog was pushed in the last {PUSH_STALE_AFTER_S:g} s"
        else:
            try:
                self._advance(now, read_sockets(self._settings, pids, sockets))
                return ""
            except DriverError as error:
                gap = str(error)
        self._backlog = None
        self._growth_bytes_s = self._dropped_bytes_s = 0.0
        return gap

    def _advance(self, now: float, backlog: Backlog) -> None:
        last, self._backlog = self._backlog, (now, backlog)
        if last is None:
            self._dropped_packets = max(self._dropped_packets, sum(backlog.drops.values()))
        elif now > last[0]:
            before = last[1]
            # A count that fell belongs to a new socket, or to an element that has restarted.
            dropped = sum(
                count - earlier if count >= (earlier := before.drops.get(key, count)) else count
                for key, count in backlog.drops.items()
            )
            self._dropped_packets += dropped
            self._dropped_bytes_s = dropped * self._settings.packet_bytes / (now - last[0])
            self._growth_bytes_s = (backlog.payload_bytes - before.payload_bytes) / (now - last[0])


def read_sockets(element: ElementSettings, pids: Collection[int], sockets: SocketTables) -> Backlog:
    """The element's receive queues together. Raises DriverError if they cannot be seen."""
    queues = [queue for queue in sockets.queues(pids) if element.port in (None, queue.port)]
    if not queues:
        which = f"socket on port {element.port}" if element.port else "UDP, TCP or raw socket"
        raise DriverError(f'it has no {which}; if it reads otherwise, set backlog = "push"')
    if any(queue.has_ring for queue in queues):
        raise DriverError(
            "it reads a packet ring, whose backlog and drops the kernel does not show; "
            'set backlog = "push"'
        )
    return Backlog(
        queued_bytes=sum(queue.queued_bytes for queue in queues),
        payload_bytes=sum(queue.payload_bytes(element.packet_bytes) for queue in queues),
        drops={queue.inode: queue.drops for queue in queues if queue.drops is not None},
    )
