"""The traffic counters of one port, whether the kernel or DPDK drives it."""

from typing import NamedTuple


class PortCounters(NamedTuple):
    """Running totals in one direction. `missed` packets are in neither `packets` nor `octets`."""

    packets: int
    octets: int
    missed: int
    # Changes when the port may be another one, whose totals cannot be compared with these.
    generation: tuple[int, ...] = ()
