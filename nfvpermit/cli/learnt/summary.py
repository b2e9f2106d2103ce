"""What one VNF's evidence proves for one packet size, as plain values and as a profile."""

from decimal import ROUND_DOWN, Context
from typing import Literal

from msgspec import Struct

from nfvpermit._common.errors import InputError, quoted
from nfvpermit.allocation import Profile
from nfvpermit.allocation.internal import (
    GBPS_PER_MPPS,
    MAX_TABLE_RATE,
    SMALLEST_FRAME,
    Evidence,
    surface_of,
)
from nfvpermit.daemon.learning.store import LearntVnf

Unit = Literal["gbps", "mpps"]

SMALLEST_PACKET = 64
_GAP_BYTES = SMALLEST_FRAME - SMALLEST_PACKET  # the preamble, and the gap between frames
_LEAST_GBPS = 1e-9
_FOUR_DIGITS_DOWN = Context(prec=4, rounding=ROUND_DOWN)


class Row(Struct, kw_only=True):
    """A grant, and the highest rate that it is known to serve."""

    llc_ways: int
    mba_percent: int
    rate_gbps: float
    rate_mpps: float


class Seen(Struct, kw_only=True):
    """What happened with one grant and one packet size."""

    llc_ways: int
    mba_percent: int
    packet_bytes: int
    served_gbps: float
    capacity_gbps: float | None  # None unless it lost packets
    loss_ratio: float
    lossy_ticks: int


class Summary(Struct, kw_only=True):
    """One VNF in `learnt show --json`. `rows` are for packets of `packet_bytes`."""

    vnf: str
    updated: float  # seconds since the epoch
    packet_bytes: int
    has_starting_table: bool
    more_did_not_help: bool
    ways: tuple[int, ...]
    percents: tuple[int, ...]
    rows: list[Row]
    evidence: list[Seen]

    @property
    def top_gbps(self) -> float:
        return max((row.rate_gbps for row in self.rows), default=0.0)

    @property
    def natural_unit(self) -> Unit:
        """Mpps for large packets, since their rate in Gbps would be too high for small ones."""
        return "mpps" if self.packet_bytes > SMALLEST_PACKET else "gbps"

    def gbps_with(self, ways: int, percent: int) -> float:
        """The highest rate that this grant is known to serve; 0 if none."""
        within = (row for row in self.rows if row.llc_ways <= ways and row.mba_percent <= percent)
        return max((row.rate_gbps for row in within), default=0.0)

    def as_profile(self, name: str, unit: Unit) -> Profile:
        """The rows as an ordinary profile. A resource that is not managed gets 1, not 0."""
        if not self.rows:
            raise InputError(
                f"{quoted(self.vnf)} has not been seen to serve any traffic yet; let it run longer"
            )
        rows = [
            (
                min(row.rate_mpps, MAX_TABLE_RATE) * GBPS_PER_MPPS
                if unit == "mpps"
                else min(row.rate_gbps, MAX_TABLE_RATE),
                (max(row.llc_ways, 1), max(row.mba_percent, 1)),
            )
            for row in self.rows
        ]
        return Profile.from_rows(name, rows, by_packets=unit == "mpps")


def summarise(name: str, record: LearntVnf, packet_bytes: int | None) -> Summary:
    """Without `packet_bytes`, for the size of the latest evidence."""
    latest = max(record.findings, key=lambda finding: finding.tick, default=None)
    frame_bytes = latest.frame_bytes if latest else SMALLEST_FRAME
    if packet_bytes is not None:
        frame_bytes = packet_bytes + _GAP_BYTES
    evidence, table = Evidence(record.findings), record.starting_table(name)
    surface = surface_of(name, evidence, table, record.grid, frame_bytes, may_try=False)
    return Summary(
        vnf=name,
        updated=record.seen,
        packet_bytes=_packet_bytes(frame_bytes),
        has_starting_table=table is not None,
        more_did_not_help=bool(surface and surface.plateau),
        ways=record.ways,
        percents=record.percents,
        rows=[
            Row(
                llc_ways=grant.ways,
                mba_percent=grant.percent,
                rate_gbps=_rounded_down(gbps),
                rate_mpps=_rounded_down(gbps * 1000 / 8 / frame_bytes),
            )
            for gbps, grant in sorted(surface.proven.rows if surface else ())
            if gbps >= _LEAST_GBPS
        ],
        evidence=[
            Seen(
                llc_ways=finding.ways,
                mba_percent=finding.percent,
                packet_bytes=_packet_bytes(finding.frame_bytes),
                served_gbps=finding.served_gbps,
                capacity_gbps=finding.capacity_gbps,
                loss_ratio=finding.loss_ratio if finding.capacity_gbps is not None else 0.0,
                lossy_ticks=finding.lossy_ticks,
            )
            for finding in sorted(record.findings, key=lambda f: (f.grant, f.frame_bytes))
        ],
    )


def _packet_bytes(frame_bytes: float) -> int:
    return max(round(frame_bytes - _GAP_BYTES), 1)


def _rounded_down(rate: float) -> float:
    return float(_FOUR_DIGITS_DOWN.create_decimal(f"{rate:.12g}"))
