"""The `ingress` table of a VNF's config."""

import re
from typing import Annotated, Literal

from msgspec import Meta, Struct

from nfvpermit._common.schema import Positive, Text

MAX_FRAME_OVERHEAD = 1024
MAX_REFRESH_S = 300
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
    refresh: Annotated[float, Meta(ge=0, le=MAX_REFRESH_S)] | None = None
    bytes_include_missed: bool | None = None
    rx_dropped: bool | None = None
    socket_drops: bool | None = None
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
    unit: Text | None = None
    totals: bool | None = None
    value: Text | None = None
    repeat: bool | None = None
    simulate: Text | None = None
    push: bool | None = None
    stale_after: Positive | None = None


def pci_address(text: str) -> str | None:
    """An address as sysfs spells it, or None if it is none. `lspci` leaves out domain 0000."""
    found = re.fullmatch(r"([0-9a-f]{4,8}:)?([0-9a-f]{2}:[01][0-9a-f]\.[0-7])", text.lower())
    return (found[1] or "0000:") + found[2] if found else None
