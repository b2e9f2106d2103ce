"""The table of the kinds of ingress: each one's keys, and how its source is opened.

Each driver is imported where it is used, so that a daemon loads only those that it needs.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import NamedTuple, Protocol, TypeVar, cast, runtime_checkable

from nfvpermit.daemon.ingress.meter import Meter
from nfvpermit.daemon.ingress.settings import (
    DEFAULT_FRAME_OVERHEAD,
    DEFAULT_OVS_DIR,
    DEFAULT_STALE_AFTER_S,
    IngressSettings,
    pci_address,
)
from nfvpermit.daemon.ingress.sources import (
    Clock,
    LocalPort,
    PollLimits,
    PushSource,
    RemotePort,
    Source,
    TraceSource,
)
from nfvpermit_drivers.errors import DriverError


class Connection(Protocol):
    """A socket that several sources share."""

    def close(self) -> None: ...


@runtime_checkable
class Batch(Protocol):
    """A connection that reads the totals of all its sources at once."""

    def expire(self) -> None:
        """Have the next read fetch new totals."""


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
    from nfvpermit_drivers.network.interfaces import Interfaces

    namespace = context.share(Interfaces, context.clock)
    if given.netns:
        namespace = context.share(Interfaces, context.clock, given.netns, namespace)
    name, direction = given.interface or "", given.direction or "rx"
    return LocalPort(
        partial(namespace.read, name, direction, bool(given.socket_drops)), _meter(given)
    )


def _open_dpdk(given: IngressSettings, context: Context) -> Source:
    from nfvpermit_drivers.network.dpdk import Telemetry

    telemetry = context.share(Telemetry, context.folder / (given.dpdk or ""))
    limits = PollLimits("the DPDK application has stopped answering on its telemetry socket")
    return RemotePort(
        partial(telemetry.read, given.port or 0), _meter(given), context.clock, limits
    )


def _open_ovs(given: IngressSettings, context: Context) -> Source:
    from nfvpermit_drivers.network.ovs import Switch

    switch = context.share(Switch, context.folder / (given.ovs_dir or DEFAULT_OVS_DIR))
    read = partial(switch.read, given.ovs or "", given.direction or "tx")
    return RemotePort(
        read, _meter(given), context.clock, PollLimits("Open vSwitch has stopped answering")
    )


def _open_vf(given: IngressSettings, context: Context) -> Source:
    from nfvpermit_drivers.network.sriov import VirtualFunctions

    read = partial(context.share(VirtualFunctions).read, pci_address(given.vf or "") or "")
    limits = PollLimits("the PF's driver has stopped answering", max_wait_s=2.0, min_gap_s=0.09)
    return RemotePort(read, _meter(given), context.clock, limits)


def _vf_counts_loss(given: IngressSettings) -> bool:
    from nfvpermit_drivers.network.sriov import DRIVERS_THAT_COUNT_DROPS, locate

    try:
        return locate(pci_address(given.vf or "") or "").driver in DRIVERS_THAT_COUNT_DROPS
    except DriverError:
        return True  # it may, once it is there; `host_problems` says that it is not


def _open_prometheus(given: IngressSettings, context: Context) -> Source:
    from nfvpermit_drivers.network.prometheus import SCRAPE_TIMEOUT_S, Exporter, parse_selector

    metrics = given.packets_metric, given.bytes_metric, given.drops_metric
    packets, octets, drops = (parse_selector(metric or "") for metric in metrics)
    read = partial(context.share(Exporter, given.prometheus).read, packets, octets, drops)
    limits = PollLimits("the exporter has stopped answering", SCRAPE_TIMEOUT_S, min_gap_s=0.24)
    return RemotePort(read, _meter(given), context.clock, limits)


def _open_trace(given: IngressSettings, context: Context) -> Source:
    return TraceSource(context.trace, bool(given.repeat))


def _open_push(given: IngressSettings, context: Context) -> Source:
    return PushSource(given.stale_after or DEFAULT_STALE_AFTER_S, context.clock)


def _meter(given: IngressSettings) -> Meter:
    traits = {
        "refresh_s": given.refresh,
        "bytes_include_missed": given.bytes_include_missed,
        "dropped_is_missed": given.rx_dropped,
    }
    overhead = DEFAULT_FRAME_OVERHEAD if given.frame_overhead is None else given.frame_overhead
    return Meter(overhead, {trait: value for trait, value in traits.items() if value is not None})


_METER_KEYS = ("frame_overhead", "refresh", "bytes_include_missed")
METRIC_KEYS = ("packets_metric", "bytes_metric", "drops_metric")

# By the key that chooses each.
KINDS = {
    "interface": Kind(
        '"NAME"',
        ("netns", "direction", "rx_dropped", "socket_drops", *_METER_KEYS),
        _open_interface,
    ),
    "dpdk": Kind('"SOCKET"', ("port", *_METER_KEYS), _open_dpdk),
    "ovs": Kind('"PORT"', ("ovs_dir", "direction", *_METER_KEYS), _open_ovs),
    "vf": Kind('"PCI ADDRESS"', _METER_KEYS, _open_vf, _vf_counts_loss),
    "prometheus": Kind(
        '"URL"',
        (*METRIC_KEYS, *_METER_KEYS),
        _open_prometheus,
        lambda given: given.drops_metric is not None,
    ),
    "trace": Kind(
        '"FILE"',
        ("column", "unit", "totals", "value", "repeat", "simulate"),
        _open_trace,
        lambda given: bool(given.simulate),
    ),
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
