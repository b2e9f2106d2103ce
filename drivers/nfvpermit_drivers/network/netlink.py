"""Interface counters through RTM_GETSTATS, in this network namespace or another."""

import ctypes
import errno
import os
import socket
import struct
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, Literal

from pyroute2.netlink import NLM_F_REQUEST, NLMSG_ERROR
from pyroute2.netlink.rtnl import RTM_GETLINK, RTM_GETSTATS, RTMGRP_LINK
from pyroute2.netlink.rtnl.ifinfmsg import ifinfmsg
from pyroute2.netlink.rtnl.ifstatsmsg import ifstatsmsg
from pyroute2.netns import setns

from nfvpermit_drivers.errors import DriverError
from nfvpermit_drivers.network.port_counters import PortCounters

Direction = Literal["rx", "tx"]

NAMED_NAMESPACES = Path("/run/netns")
_ONLY_LINK_64 = 1  # IFLA_STATS_FILTER_BIT(IFLA_STATS_LINK_64)
_MAX_REPLY_BYTES = 1024  # of a longer reply, only the start is needed

# pyroute2 builds the requests, once for each interface. It would take 50 to 300 us to parse each
# reply, every tick, so the few fields that we need are read at their fixed offsets instead.
_REPLY = struct.Struct("=4xH10xiI")  # type; an error's code; the interface's index
_STATS = struct.Struct("=32x4Q24xQ56xQ")  # {rx,tx}_packets, {rx,tx}_bytes, tx_dropped, rx_missed


class Interfaces:
    """The interfaces of one network namespace: ours, a named one, or the one at a path.

    Nothing is opened until the first read, and a namespace is never created.
    """

    def __init__(self, netns: str | None = None) -> None:
        self._netns = netns
        self._path = None if netns is None else NAMED_NAMESPACES / netns
        self._inode = 0
        self._sockets: tuple[socket.socket, socket.socket] | None = None
        self._stats_requests: dict[str, bytes] = {}

    def read(self, name: str, direction: Direction = "rx") -> PortCounters:
        """The counters of the interface that has this name now."""
        queries, link_events = self._connect()
        if _drain(link_events):  # the name may have passed to another interface
            self._stats_requests.clear()
        try:
            if name not in self._stats_requests:
                index, _ = _ask(queries, _link_request(name))
                self._stats_requests[name] = _stats_request(index)
            index, reply = _ask(queries, self._stats_requests[name])
        except OSError as error:
            self._stats_requests.pop(name, None)
            raise self._interface_error(name, error) from None
        rx_packets, tx_packets, rx_bytes, tx_bytes, tx_dropped, rx_missed = _STATS.unpack_from(
            reply
        )
        if direction == "tx":
            return PortCounters(tx_packets, tx_bytes, tx_dropped, (self._inode, index))
        # Not rx_dropped: the kernel counts those packets in rx_packets too.
        return PortCounters(rx_packets, rx_bytes, rx_missed, (self._inode, index))

    def close(self) -> None:
        """Let go of the namespace, which our sockets would keep alive after its deletion."""
        for opened in self._sockets or ():
            opened.close()
        self._sockets = None
        self._stats_requests.clear()

    def _connect(self) -> tuple[socket.socket, socket.socket]:
        try:
            if self._path is not None and self._path.stat().st_ino != self._inode:
                self.close()
            if self._sockets is None:
                self._sockets = _open_sockets() if self._path is None else self._enter(self._path)
        except OSError as error:
            self.close()
            raise self._namespace_error(error) from None
        return self._sockets

    def _enter(self, path: Path) -> tuple[socket.socket, socket.socket]:
        def open_inside() -> tuple[socket.socket, socket.socket]:
            setns(descriptor, flags=0, libc=ctypes.CDLL(None, use_errno=True))
            return _open_sockets()

        descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
        try:
            self._inode = os.fstat(descriptor).st_ino
            # setns moves one thread, and sockets stay where they were made: no fork is needed.
            with ThreadPoolExecutor(max_workers=1) as visitor:
                return visitor.submit(open_inside).result()
        finally:
            os.close(descriptor)

    def _namespace_error(self, error: OSError) -> DriverError:
        subject = f"network namespace {self._netns!r}"
        if self._netns is None:
            message = f"cannot open a netlink socket: {error.strerror}; allow AF_NETLINK"
        elif error.errno == errno.ENOENT:
            message = f"{subject} does not exist; `ip netns list` shows those that do"
        elif error.errno in (errno.EPERM, errno.EACCES):
            message = f"not allowed to enter {subject}; run as root, with CAP_SYS_ADMIN"
        elif error.errno == errno.EINVAL:
            message = f"{self._path} is not a network namespace; make it with `ip netns add`"
        else:
            message = f"cannot enter {subject}: {os.strerror(error.errno or 0)}; check the name"
        return DriverError(message, error.errno)

    def _interface_error(self, name: str, error: OSError) -> DriverError:
        where = "" if self._netns is None else f" in network namespace {self._netns!r}"
        if error.errno == errno.ENODEV:
            remedy = "`ip link` there shows those that do" if where else "check `ip link`"
            return DriverError(f"interface {name!r} does not exist{where}; {remedy}", error.errno)
        return DriverError(f"cannot read interface {name!r}{where}: {error.strerror}", error.errno)


def _open_sockets() -> tuple[socket.socket, socket.socket]:
    """One socket for queries, and one that hears of every change to a link."""
    kind = socket.SOCK_RAW | socket.SOCK_NONBLOCK
    queries = socket.socket(socket.AF_NETLINK, kind, socket.NETLINK_ROUTE)
    link_events = socket.socket(socket.AF_NETLINK, kind, socket.NETLINK_ROUTE)
    # Only whether something happened matters, so let the kernel drop all but the first events.
    link_events.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1)
    link_events.bind((0, RTMGRP_LINK))
    return queries, link_events


def _drain(link_events: socket.socket) -> bool:
    """Whether any link has changed since the last call."""
    changed = False
    while True:
        try:
            link_events.recv(1)
        except BlockingIOError:
            return changed
        except OSError as error:
            if error.errno != errno.ENOBUFS:
                return True
        changed = True


def _ask(queries: socket.socket, request: bytes) -> tuple[int, bytes]:
    """The interface index in the kernel's reply, and the reply. It is there when `send` returns."""
    queries.send(request)
    reply = queries.recv(_MAX_REPLY_BYTES)
    kind, code, index = _REPLY.unpack_from(reply)
    if kind == NLMSG_ERROR:
        raise OSError(-code, os.strerror(-code))
    return index, reply


def _link_request(name: str) -> bytes:
    # Not if_nametoindex: for a missing name, its ioctl makes the kernel run modprobe.
    message = ifinfmsg()
    message["attrs"] = [("IFLA_IFNAME", name)]
    return _encode(message, RTM_GETLINK)


def _stats_request(index: int) -> bytes:
    message = ifstatsmsg()
    message["ifindex"] = index
    message["filter_mask"] = _ONLY_LINK_64
    return _encode(message, RTM_GETSTATS)


def _encode(message: Any, kind: int) -> bytes:
    message["header"]["type"] = kind
    message["header"]["flags"] = NLM_F_REQUEST
    message.encode()
    return bytes(message.data)
