"""What a question is made of: traffic, and the competitors on the same NIC."""

from typing import Annotated

from msgspec import Meta, Struct, structs

from nfvpermit._common.errors import InputError, quoted
from nfvpermit._common.schema import NonNegative

MAX_COMPETITORS = 64
MAX_ACCELERATORS = 16
MAX_QUEUES = 1024
MIN_KPPS, MAX_KPPS = 1e-6, 1e9

Name = Annotated[str, Meta(min_length=1, max_length=128)]
Queues = Annotated[int, Meta(ge=1, le=MAX_QUEUES)]
Kpps = Annotated[float, Meta(ge=MIN_KPPS, le=MAX_KPPS)]


class _Figures(Struct, frozen=True, forbid_unknown_fields=True):
    """Refuses bad numbers from Python too, where msgspec checks only what it decodes."""

    def __post_init__(self) -> None:
        for index, value in enumerate(structs.astuple(self)):
            if value is not None and not 0 <= value <= 1e18:
                field = self.__struct_fields__[index]
                raise InputError(f"{field}: {quoted(value)} must be a finite number, 0 or more")


class Traffic(_Figures, frozen=True):
    """A function's traffic: concurrent flows, bytes a packet, and regex matches per MB."""

    flows: NonNegative
    packet_size: Annotated[float, Meta(gt=0, le=1e6)]
    mtbr: Annotated[float, Meta(ge=0, le=1e9)]


class Counters(_Figures, frozen=True, kw_only=True, omit_defaults=True):
    """The pressure on the memory system, as `status` gives it. None is not known.

    `irt` is instructions, `l2crd` and `l2cwr` L2 cache reads and writes, and `memrd` and `memwr`
    loads and stores, each per second. `wss` is the working set in MB. These and `ipc` add up
    across competitors. With huge pages, the working set lies between `wss` and `wss_max`, and
    `llc_occupancy_mbyte` places it there. No model reads the two bandwidths.
    """

    ipc: NonNegative | None = None
    irt: NonNegative | None = None
    l2crd: NonNegative | None = None
    l2cwr: NonNegative | None = None
    memrd: NonNegative | None = None
    memwr: NonNegative | None = None
    wss: NonNegative | None = None
    wss_max: NonNegative | None = None
    llc_occupancy_mbyte: NonNegative | None = None
    memory_bandwidth_mbyte_s: NonNegative | None = None
    local_bandwidth_mbyte_s: NonNegative | None = None


class AcceleratorUse(_Figures, frozen=True, kw_only=True, omit_defaults=True):
    """A competitor's use of one accelerator.

    Give `service_us`, the time that one request takes, or Tomur's `solo_kpps`, which is `queues`
    divided by that time. Without `offered_kpps` its queues are never empty.
    """

    queues: Queues
    solo_kpps: Kpps | None = None
    service_us: Annotated[float, Meta(ge=1e-6, le=1e9)] | None = None
    offered_kpps: NonNegative | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if bool(self.solo_kpps) == bool(self.service_us):
            raise InputError("give solo_kpps or service_us, above 0, and only one of them")
        if self.queues < 1:
            raise InputError(f"queues: {self.queues} must be 1 or more")


class Competitor(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, omit_defaults=True):
    """Something else on the NIC: a running `vnf`, a model `nf` with its `traffic`, or figures.

    Beside `vnf` or `nf`, `counters` and `accelerators` replace what would be measured or
    modelled. `name` labels it in a diagnosis.
    """

    name: Name | None = None
    vnf: Name | None = None
    nf: Name | None = None
    traffic: Traffic | None = None
    counters: Counters | None = None
    accelerators: Annotated[dict[Name, AcceleratorUse], Meta(max_length=MAX_ACCELERATORS)] = {}

    def __post_init__(self) -> None:
        if self.vnf and self.nf:
            raise InputError("give vnf or nf, not both")
        if self.nf and self.traffic is None:
            raise InputError("traffic is missing; a competitor given by nf needs it")
        if self.traffic and not (self.nf or self.vnf):
            raise InputError("nf is missing; traffic means nothing without a model")
        if not (self.vnf or self.nf or self.counters or self.accelerators):
            raise InputError("give vnf, nf with traffic, or counters and accelerators")


Competitors = Annotated[tuple[Competitor, ...], Meta(max_length=MAX_COMPETITORS)]

ATTRIBUTES: tuple[str, ...] = Traffic.__struct_fields__
COUNTERS = ("ipc", "irt", "l2crd", "l2cwr", "memrd", "memwr", "wss")  # what a model may read
CACHE_ACCESSES = "cache_accesses"  # l2crd + l2cwr, Tomur's cache access rate (CAR)
DEFAULT_TRAFFIC = Traffic(flows=16_000, packet_size=1500, mtbr=600)  # as in Tomur
