"""The `ingress` table of a VNF's config."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from nfvpermit._common.schema import Positive, Text

MAX_FRAME_OVERHEAD = 1024
# Preamble, checksum and the gap between frames: on the wire, but not in a port's counters.
DEFAULT_FRAME_OVERHEAD = 24
DEFAULT_STALE_AFTER_S = 60.0
DEFAULT_OVS_DIR = "/run/openvswitch"


class IngressSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """Where one VNF's rate comes from. None stands for a key that was not given."""

    interface: Text | None = None
    netns: Text | None = None
    direction: Literal["rx", "tx"] | None = None
    frame_overhead: Annotated[int, Meta(ge=0, le=MAX_FRAME_OVERHEAD)] | None = None
    dpdk: Text | None = None
    port: Annotated[int, Meta(ge=0, le=65535)] | None = None
    ovs: Text | None = None
    ovs_dir: Text | None = None
    vf: Text | None = None
    prometheus: Text | None = None
    packets_metric: Text | None = None
    bytes_metric: Text | None = None
    drops_metric: Text | None = None
    trace: Text | None = None
    column: Text | None = None
    repeat: bool | None = None
    push: bool | None = None
    stale_after: Positive | None = None
