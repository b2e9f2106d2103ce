"""The counters of kernel interfaces, in this network namespace or another.

Where a lost packet is counted depends on the interface. A sender counts it in tx_dropped, or in
its qdisc. A NIC counts it in rx_missed_errors, or with some drivers in rx_dropped. What a veth
could not take in is counted by its peer, as the sender; its own rx_dropped mixes some of those
packets with others that it did receive.
"""

import errno
import socket
import struct
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from pyroute2.netlink.rtnl import RTMGRP_LINK, RTMGRP_TC

from nfvpermit_drivers.errors import DriverError
from nfvpermit_drivers.network import link_stats, links, netlink
from nfvpermit_drivers.network.link_stats import TX_DROPPED, Stats
from nfvpermit_drivers.network.links import Link
from nfvpermit_drivers.network.port_counters import SOFTWARE_PORT, Direction, PortCounters, Reading
from nfvpermit_drivers.network.socket_drops import SocketDrops

LINK_CHECK_S = 0.1  # how often the namespace and its links are checked for changes, at most
_EVENT = struct.Struct("=20xI")  # the interface's index, in an event of a link or a qdisc
_EVENT_BUFFER_BYTES = 65536
# Asking for one interface costs about as much as this many in a dump of all.
_DUMPED_PER_QUESTION = 3


class _Port(NamedTuple):
    link: Link
    generation: tuple[int, ...]
    peer_drops: Callable[[], int] | None


class Interfaces:
    """The interfaces of one network namespace: ours, a named one, or the one at a path.

    The first read after `expire` fetches the totals for all reads that follow it. Nothing is
    opened before then, and a namespace is never created. `home` is the daemon's own namespace,
    where the peer of a container's veth usually is.
    """

    def __init__(
        self, clock: Callable[[], float], netns: str | None = None, home: "Interfaces | None" = None
    ) -> None:
        self._clock = clock
        self._netns = netns
        self._where = "" if netns is None else f" in network namespace {netns!r}"
        self._home = home
        self._path = None if netns is None else netlink.NAMED_NAMESPACES / netns
        self._inode = 0
        self._sockets: tuple[socket.socket, socket.socket] | None = None
        self._socket_drops: SocketDrops | None = None
        # What is known of links stands until the kernel announces a change.
        self._ports: dict[str, _Port] = {}
        self._senders: dict[int, Link] = {}
        self._missing: dict[str, str] = {}
        self._interface_count = 0
        self._checked_s = 0.0
        # The totals of this round.
        self._queries: socket.socket | None = None  # None once they have expired
        self._stats: dict[int, Stats] = {}
        self._qdisc_drops: dict[int, int] = {}
        self._wanted: set[int] = set()
        self._at_s = self._timing_error_s = 0.0

    def expire(self) -> None:
        """Have the next read fetch new totals."""
        self._queries = None

    def read(self, name: str, direction: Direction = "rx", sockets: bool = False) -> Reading:
        """The counters of the interface that has this name; with `sockets`, their drops too."""
        queries = self._queries or self._fetch()
        try:
            link, generation, peer_drops = self._ports.get(name) or self._find(queries, name)
            _, rx_packets, tx_packets, rx_bytes, tx_bytes, rx_dropped, _, rx_missed = (
                self._stats_of(queries, link.ifindex)
            )
            if direction == "tx":
                missed = self._sender_drops(link.ifindex)
                counters = PortCounters(tx_packets, tx_bytes, missed, generation, link.tx_traits)
            elif peer_drops:
                counters = PortCounters(
                    rx_packets, rx_bytes, peer_drops(), generation, SOFTWARE_PORT
                )
            else:
                counters = PortCounters(
                    rx_packets, rx_bytes, rx_missed, generation, link.rx_traits, rx_dropped
                )
            if sockets:
                counters = counters._replace(discarded=self._discarded(link.ifindex))
        except OSError as error:
            self._ports.pop(name, None)
            raise self._interface_error(queries, name, error) from None
        return Reading(counters, self._at_s, self._timing_error_s)

    def close(self) -> None:
        """Let go of the namespace, which our sockets would keep alive after its deletion."""
        for opened in self._sockets or ():
            opened.close()
        if self._socket_drops:
            self._socket_drops.close()
        self._sockets = self._queries = self._socket_drops = None
        self._ports, self._senders, self._missing = {}, {}, {}

    def _fetch(self) -> socket.socket:
        """Start a round with the totals of the interfaces that the last round read."""
        if self._sockets is None or self._clock() - self._checked_s >= LINK_CHECK_S:
            self._checked_s = self._clock()
            self._sockets = self._connect()
            self._forget_changed_links(self._sockets[1])
        queries = self._sockets[0]
        wanted, self._wanted, self._stats, self._qdisc_drops = self._wanted, set(), {}, {}
        asked_s = self._clock()
        with suppress(OSError):  # the read that needs what is missing meets the error again
            if len(wanted) * _DUMPED_PER_QUESTION >= self._interface_count:
                self._stats = link_stats.all_stats(queries)
                self._interface_count = len(self._stats)
            else:
                for ifindex in wanted:
                    self._stats[ifindex] = link_stats.one_stats(queries, ifindex)
        self._timing_error_s = (self._clock() - asked_s) / 2
        self._at_s = asked_s + self._timing_error_s
        self._queries = queries
        return queries

    def _stats_of(self, queries: socket.socket, ifindex: int) -> Stats:
        self._wanted.add(ifindex)
        return self._stats.get(ifindex) or link_stats.one_stats(queries, ifindex)

    def _sender_drops(self, ifindex: int) -> int:
        """What an interface was given to send, and dropped."""
        queries = self._queries or self._fetch()
        if (link := self._senders.get(ifindex)) is None:
            link = self._senders[ifindex] = links.find_link(queries, ifindex)
        dropped = self._stats_of(queries, ifindex)[TX_DROPPED]
        if not link.has_qdisc:
            return dropped
        if ifindex not in self._qdisc_drops:
            self._qdisc_drops = link_stats.qdisc_drops(queries, self._senders)
        return dropped + self._qdisc_drops[ifindex]

    def _discarded(self, ifindex: int) -> int:
        if self._socket_drops is None:
            path = self._path
            self._socket_drops = netlink.inside(path, SocketDrops)[1] if path else SocketDrops()
        return self._socket_drops.total(ifindex)

    def _find(self, queries: socket.socket, name: str) -> _Port:
        link = links.find_link(queries, name)
        self._missing.pop(name, None)
        if link.down:  # not remembered, since the event of a carrier can come a second late
            raise DriverError(f"interface {name!r}{self._where} {link.down}", errno.ENETDOWN)
        port = _Port(link, (self._inode, link.ifindex), self._peer_drops(queries, link))
        self._ports[name] = port
        return port

    def _peer_drops(self, queries: socket.socket, link: Link) -> Callable[[], int] | None:
        """How to read what a veth's peer has dropped; None if that is not allowed."""
        if link.peer is None:
            return None
        if link.peer_nsid is None:
            return partial(self._sender_drops, link.peer)
        with suppress(OSError):
            if self._home and links.own_nsid(queries) == link.peer_nsid:
                return partial(self._home._sender_drops, link.peer)
            question = links.foreign_link_request(link.peer, link.peer_nsid)
            link_stats.foreign_tx_dropped(queries, question)
            return partial(link_stats.foreign_tx_dropped, queries, question)
        return None

    def _forget_changed_links(self, events: socket.socket) -> None:
        """Read the kernel's link events. After one, a name may belong to another interface."""
        changed: set[int | None] = set()
        while True:
            try:
                changed.add(_EVENT.unpack_from(events.recv(_EVENT.size).ljust(_EVENT.size))[0])
            except BlockingIOError:
                break
            except OSError as error:
                self._ports, self._senders = {}, {}
                if error.errno != errno.ENOBUFS:  # which says only that some events were lost
                    break
        if changed:
            self._senders = {i: link for i, link in self._senders.items() if i not in changed}
            self._ports = {
                name: port
                for name, port in self._ports.items()
                if changed.isdisjoint((port.link.ifindex, port.link.peer))
            }

    def _connect(self) -> tuple[socket.socket, socket.socket]:
        try:
            if self._path is not None and self._path.stat().st_ino != self._inode:
                self.close()
            if self._sockets is None:
                if self._path is None:
                    self._sockets = _open_sockets()
                else:
                    self._inode, self._sockets = netlink.inside(self._path, _open_sockets)
        except OSError as error:
            self.close()
            raise netlink.namespace_error(self._netns, error) from None
        return self._sockets

    def _interface_error(self, queries: socket.socket, name: str, error: OSError) -> DriverError:
        if error.errno != errno.ENODEV:
            return DriverError(
                f"cannot read interface {name!r}{self._where}: {error.strerror}", error.errno
            )
        if name not in self._missing:
            with suppress(OSError):
                self._missing[name] = links.nearest_name(queries, name)
        remedy = self._missing.get(name, "check `ip link`")
        return DriverError(f"interface {name!r} does not exist{self._where}; {remedy}", error.errno)


def _open_sockets() -> tuple[socket.socket, socket.socket]:
    """One socket for queries, and one that hears of every change to a link or a qdisc."""
    queries, events = netlink.open_socket(), netlink.open_socket()
    events.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _EVENT_BUFFER_BYTES)
    events.bind((0, RTMGRP_LINK | RTMGRP_TC))
    return queries, events
