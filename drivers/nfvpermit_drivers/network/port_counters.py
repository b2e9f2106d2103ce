"""The traffic counters of one port, from any source, and how that kind of port counts."""

from typing import Literal, NamedTuple

Direction = Literal["rx", "tx"]

FRAME_HEADER_BYTES = 22  # Ethernet's header, a VLAN tag and the checksum


class PortTraits(NamedTuple):
    """How a kind of port counts. The defaults are those of a NIC of which nothing is known."""

    # The longest that counters may stand still under traffic. 0: they count each packet at once.
    refresh_s: float = 2.5
    bytes_include_missed: bool | None = None  # None: it depends on the driver
    dropped_is_missed: bool | None = False  # None: `dropped` may or may not be in `packets`
    counts_missed: bool = True
    counts_packets: bool = True
    largest_frame: int = 1500 + FRAME_HEADER_BYTES
    # Where traffic may bypass the counters: the problem to report until they have moved.
    never_moved: str | None = None


SOFTWARE_PORT = PortTraits(refresh_s=0, bytes_include_missed=False)


class PortCounters(NamedTuple):
    """Running totals in one direction."""

    packets: int
    octets: int
    missed: int  # lost before they could be counted in `packets`
    # Changes when the port may be another one, whose totals cannot be compared with these.
    generation: tuple[int, ...] = ()
    traits: PortTraits = PortTraits()
    dropped: int = 0  # an interface's rx_dropped; see `dropped_is_missed`
    discarded: int = 0  # lost after they were counted in `packets`


class Reading(NamedTuple):
    """Counters, which were read at a monotonic time that is known to within `timing_error_s`."""

    counters: PortCounters
    at_s: float
    timing_error_s: float = 0.0

    @classmethod
    def between(cls, counters: PortCounters, asked_s: float, answered_s: float) -> "Reading":
        """Counters that were read at some moment between two times."""
        return cls(counters, (asked_s + answered_s) / 2, (answered_s - asked_s) / 2)
