"""What the daemon says of itself: the result of the `status` operation, and its events.

Fields may be added here, but never renamed or removed. None means missing, not zero.
"""

from typing import Literal

from msgspec import Struct

from nfvpermit.daemon.counters.accuracy import PredictionStatus


class VnfStatus(Struct, kw_only=True):
    """What one VNF holds, and why."""

    name: str
    profile: str | None
    rate_gbps: float | None
    category: str
    guaranteed: bool
    llc_ways: int
    mba_percent: int
    reason: str
    rate_mpps: float | None = None
    domains: list[int] = []
    needs_migration: bool = False
    counters: dict[str, float | None] = {}
    origin: str = "config"
    loss_ratio: float | None = None  # of the packets offered in the last interval
    sla_met: bool | None = None  # whether the last interval was served
    lost_packets: int | None = None  # since the daemon first saw it
    missed_ticks: int = 0  # those in which `sla_met` was false
    learning: bool = False
    group: str | None = None  # its folder in resctrl, which VNFs of other domains may share
    mba_applied_percent: int | None = None  # `mba_percent` as the host rounded it
    prediction: PredictionStatus | None = None  # for a VNF that has a model


class Holding(Struct, kw_only=True):
    """One group's share of one domain. `mask` is None where cache is not managed."""

    name: str
    mask: int | None
    llc_ways: int
    mba_percent: int
    mba_applied_percent: int | None = None  # `mba_percent` as the host rounded it
    group: str | None = None  # its folder in resctrl; None for best effort


class DomainStatus(Struct, kw_only=True):
    """One L3 domain that holds a VNF."""

    id: int
    cpus: str
    ways: int
    io_mask: int
    pool_ways: int
    pool_percent: int
    free_ways: int
    free_percent: int
    best_effort: Holding
    vnfs: list[Holding]


class ForeignGroupStatus(Struct, kw_only=True):
    """Another tool's group, and the ways that it shares with one of our VNFs."""

    class Overlap(Struct, kw_only=True):
        vnf: str
        domain: int
        mask: int

    name: str
    shared: list[Overlap]


class ElementStatus(Struct, kw_only=True):
    """One chain element that shares a core."""

    name: str
    core: int
    share: float
    cpu_use: float | None
    backlog_bytes: int | None
    dropped_packets: int | None
    overloaded: bool
    reason: str


class Totals(Struct, kw_only=True):
    """Counts since the daemon started."""

    writes: int = 0
    ways_changed: int = 0
    repairs: int = 0
    late_ticks: int = 0
    reloads: int = 0
    tick_seconds: float = 0.0
    errors: dict[str, int] = {}  # by the step that failed


class Status(Struct, kw_only=True):
    """The daemon's view after its latest tick."""

    tick: int
    policy: str
    dry_run: bool
    domains: list[DomainStatus]
    vnfs: list[VnfStatus]
    version: str
    backend: str
    interval_s: float
    tick_s: float  # how long the latest tick took
    max_late_s: float  # the longest that any tick started after it was due
    totals: Totals
    foreign_groups: list[ForeignGroupStatus] = []
    elements: list[ElementStatus] = []
    warnings: list[str] = []


class Event(Struct, kw_only=True):
    """One announcement on the PUB stream, whose topic is `event`."""

    event: Literal["change", "migrate", "repair", "reload", "push-aside", "scale-out"]
    tick: int
    name: str | None  # of the VNF or element
    reason: str
    details: dict[str, object] = {}
