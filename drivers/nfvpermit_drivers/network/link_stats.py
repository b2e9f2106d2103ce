"""The running totals of a namespace's interfaces and qdiscs, read in as few calls as possible."""

import socket
import struct
from collections.abc import Collection
from functools import lru_cache

from pyroute2.netlink.rtnl import RTM_GETQDISC, RTM_GETSTATS
from pyroute2.netlink.rtnl.ifstatsmsg import ifstatsmsg
from pyroute2.netlink.rtnl.tcmsg import tcmsg

from nfvpermit_drivers.network import netlink
from nfvpermit_drivers.network.links import ATTRIBUTES_OFFSET

# The index, then {rx,tx}_packets, {rx,tx}_bytes, {rx,tx}_dropped and rx_missed_errors.
Stats = tuple[int, int, int, int, int, int, int, int]
TX_DROPPED = 6

_STATS = struct.Struct("=20xI8x4Q16x2Q56xQ")
_ONLY_LINK_64 = 1  # IFLA_STATS_FILTER_BIT(IFLA_STATS_LINK_64)
_MAX_STATS_BYTES = 448
_IFLA_STATS64 = 23
_TX_DROPPED_IN_STATS64 = struct.Struct("=56xQ")
_QDISC = struct.Struct("=20xI4xI4x")  # the interface's index, the parent
_ROOT_QDISC = 0xFFFFFFFF
_TCA_STATS = 3
_DROPS_IN_TCA_STATS = struct.Struct("=12xI")


def all_stats(queries: socket.socket) -> dict[int, Stats]:
    """The totals of every interface, by index."""
    rows = map(_STATS.unpack_from, netlink.dump(queries, _stats_request(0)))
    return {row[0]: row for row in rows}


def one_stats(queries: socket.socket, ifindex: int) -> Stats:
    """The totals of one interface. Raises OSError if it is gone."""
    return _STATS.unpack_from(netlink.ask(queries, _stats_request(ifindex), _MAX_STATS_BYTES))


def foreign_tx_dropped(queries: socket.socket, question: bytes) -> int:
    """The tx_dropped of the link that a `foreign_link_request` names."""
    stats = netlink.attribute(netlink.ask(queries, question), ATTRIBUTES_OFFSET, _IFLA_STATS64)
    return int(_TX_DROPPED_IN_STATS64.unpack_from(stats)[0])


def qdisc_drops(queries: socket.socket, wanted: Collection[int]) -> dict[int, int]:
    """What the root qdisc of each of these interfaces has dropped, its children included."""
    drops = dict.fromkeys(wanted, 0)
    for qdisc in netlink.dump(queries, _qdiscs_request()):
        ifindex, parent = _QDISC.unpack_from(qdisc)
        if ifindex in drops and parent == _ROOT_QDISC:
            stats = netlink.attribute(qdisc, _QDISC.size, _TCA_STATS)
            drops[ifindex] = _DROPS_IN_TCA_STATS.unpack_from(stats)[0] if stats else 0
    return drops


@lru_cache(maxsize=4096)
def _stats_request(ifindex: int) -> bytes:
    return netlink.request(
        ifstatsmsg(), RTM_GETSTATS, is_dump=not ifindex, ifindex=ifindex, filter_mask=_ONLY_LINK_64
    )


@lru_cache(maxsize=1)
def _qdiscs_request() -> bytes:
    return netlink.request(tcmsg(), RTM_GETQDISC, is_dump=True)
