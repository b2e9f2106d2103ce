"""The table of the kinds of ingress: each one's keys, and how its source is opened."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import NamedTuple, Protocol, TypeVar, cast

from nfvpermit.daemon.ingress.meter import Meter
from nfvpermit.daemon.ingress.settings import (
    DEFAULT_FRAME_OVERHEAD,
    DEFAULT_STALE_AFTER_S,
    IngressSettings,
)
from nfvpermit.daemon.ingress.sources import (
    Clock,
    LocalPort,
    PushSource,
    RemotePort,
    Source,
    TraceSource,
)
from nfvpermit_drivers.network.dpdk import Telemetry


class Connection(Protocol):
    """A socket that several sources share."""

    def close(self) -> None: ...


C = TypeVar("C", bound=Connection)


@dataclass
class Context:
    """What opening one source takes. `used` notes the connections that it shares."""

    folder: Path
    clock: Clock
    connections: dict[Hashable, Connection]
    trace: Sequence[float] = ()
    used: set[Hashable] = field(default_factory=set)

    def share(self, connect: Callable[..., C], *address: Hashable) -> C:
        """The one connection of this kind to this address."""
        self.used.add(key := (connect, address))
        if key not in self.connections:
            self.connections[key] = connect(*address)
        return cast(C, self.connections[key])


class Kind(NamedTuple):
    """One kind of ingress."""

    example: str
    other_keys: tuple[str, ...]
    open: Callable[[IngressSettings, Context], Source]
    counts_loss: Callable[[IngressSettings], bool | None] = lambda _: True


def _open_interface(given: IngressSettings, context: Context) -> Source:
    # pyroute2 takes 12 MiB, which a daemon that watches no interface is spared.
    from nfvpermit_drivers.network.netlink import Interfaces

    namespace = context.share(Interfaces, given.netns)
    read = partial(namespace.read, given.interface or "", given.direction or "rx")
    return LocalPort(read, _meter(given), context.clock)


def _open_dpdk(given: IngressSettings, context: Context) -> Source:
    telemetry = context.share(Telemetry, context.folder / (given.dpdk or ""))
    silence = "the DPDK application has stopped answering on its telemetry socket"
    read = partial(telemetry.read, given.port or 0)
    return RemotePort(read, _meter(given), context.clock, silence)


def _open_trace(given: IngressSettings, context: Context) -> Source:
    return TraceSource(context.trace, bool(given.repeat))


def _open_push(given: IngressSettings, context: Context) -> Source:
    return PushSource(given.stale_after or DEFAULT_STALE_AFTER_S, context.clock)


def _meter(given: IngressSettings) -> Meter:
    return Meter(DEFAULT_FRAME_OVERHEAD if given.frame_overhead is None else given.frame_overhead)


# By the key that chooses each.
KINDS = {
    "interface": Kind('"NAME"', ("netns", "direction", "frame_overhead"), _open_interface),
    "dpdk": Kind('"SOCKET"', ("port", "frame_overhead"), _open_dpdk),
    "trace": Kind('"FILE"', ("column", "repeat"), _open_trace, lambda _: False),
    "push": Kind("true", (), _open_push, lambda _: None),
}


def kinds_named(given: IngressSettings) -> list[str]:
    """The kinds whose key is given; exactly one should be."""
    return [key for key in KINDS if getattr(given, key)]


def counts_loss(given: IngressSettings) -> bool | None:
    """Whether this source counts lost packets. None for `push`: only if the VNF reports them."""
    return KINDS[kinds_named(given)[0]].counts_loss(given)


def open_source(given: IngressSettings, context: Context) -> Source:
    """The source of settings that have no mistakes."""
    return KINDS[kinds_named(given)[0]].open(given, context)
