"""Packets that an interface delivered, and that a full socket then dropped."""

import socket
import struct
from contextlib import ExitStack
from pathlib import Path

from nfvpermit_drivers.network import netlink

_NETLINK_SOCK_DIAG = 4
# A header (SOCK_DIAG_BY_FAMILY, as a dump), then packet_diag_req with SHOW_INFO and SHOW_MEMINFO.
_PACKET_SOCKETS = struct.pack("=IHH8xB7xI8x", 36, 20, 0x301, socket.AF_PACKET, 0x11)
_SOCKET = struct.Struct("=20xI8x")  # the inode; attributes follow
_PACKET_DIAG_INFO, _PACKET_DIAG_MEMINFO = 0, 6
_IFINDEX_IN_INFO = struct.Struct("=I")
_DROPS_IN_MEMINFO = struct.Struct("=32xI")


class SocketDrops:
    """The drops of the sockets in the namespace of the thread that makes this object."""

    def __init__(self) -> None:
        with ExitStack() as opened:
            self._queries = opened.enter_context(netlink.open_socket(_NETLINK_SOCK_DIAG))
            paths = (Path("/proc/thread-self/net", name) for name in ("snmp", "snmp6"))
            self._files = [opened.enter_context(p.open("rb", 0)) for p in paths if p.exists()]
            self._opened = opened.pop_all()
        self._by_inode: dict[int, int] = {}
        self._by_ifindex: dict[int, int] = {}  # totals, which outlast the sockets

    def total(self, ifindex: int) -> int:
        """Drops at packet sockets bound to this interface, and at every UDP socket."""
        by_inode = {}
        for message in netlink.dump(self._queries, _PACKET_SOCKETS):
            [inode] = _SOCKET.unpack_from(message)
            found = dict(netlink.attributes(message, _SOCKET.size))
            [bound_to] = _IFINDEX_IN_INFO.unpack_from(found[_PACKET_DIAG_INFO])
            [by_inode[inode]] = _DROPS_IN_MEMINFO.unpack_from(found[_PACKET_DIAG_MEMINFO])
            new = (by_inode[inode] - self._by_inode.get(inode, 0)) % 2**32
            self._by_ifindex[bound_to] = self._by_ifindex.get(bound_to, 0) + new
        self._by_inode = by_inode
        return self._by_ifindex.get(ifindex, 0) + self._udp_drops()

    def close(self) -> None:
        """Let go of the namespace."""
        self._opened.close()

    def _udp_drops(self) -> int:
        drops = 0
        for file in self._files:
            file.seek(0)
            rows = [line.split() for line in file.read().splitlines() if line.startswith(b"Udp")]
            # IPv4 has a row of names and a row of values; IPv6 has a row for each name.
            table = [row for row in rows if row[0] == b"Udp:"]
            values = dict(zip(*table, strict=True)) if table else {row[0]: row[1] for row in rows}
            drops += int(values.get(b"RcvbufErrors", values.get(b"Udp6RcvbufErrors", 0)))
        return drops
